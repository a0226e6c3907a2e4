"""Recording a game without its code, rebuilding a built-in one, and telling two games apart."""

import dataclasses
import inspect
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from pyg_ntm.equilibrium import fingerprints
from pyg_ntm.games import Cubic, LinearQuadratic, Portfolio
from pyg_ntm.graphs import as_graph
from pyg_ntm.graphs.laplacian import is_directed
from pyg_ntm.model import dynamics
from pyg_ntm.model.game import Game
from pyg_ntm.model.rules import as_float64, bound_functions, constant_bounds
from pyg_ntm.model.solution import Solution

# A file can name only these. Nothing that it names is ever imported.
_BUILT_IN: dict[str, type[Game]] = {c.__name__: c for c in (LinearQuadratic, Cubic, Portfolio)}
_SHAPE = ("horizon", "spread", "state_dim", "action_dim")
# What a record of an earlier format version leaves unsaid.
_UNSAID: dict[str, Any] = {
    "discount": 0.0,
    "directed": False,
    "noise_matrix": False,
    "period": None,
    "bounds_vary": False,
    "generator": "cpu torch.float32",
}
_RULES = ("discount", "passive", "state_bounds")
_COMPARED = {
    "graph.edge_index": "another graph",
    "graph.edge_weight": "other edge weights",
    "game.passive": "other passive nodes",
    **dict.fromkeys(("game.low", "game.high"), "other action_bounds"),
    **dict.fromkeys(("game.floor", "game.ceiling"), "other state_bounds"),
}


class AbsentGame(Game):
    """The graph and shapes of a game whose code a file does not hold, and what it says of it."""

    record: dict[str, Any]
    tensors: dict[str, Tensor]


def _encode_name(name: Any) -> Any:
    """JSON keeps numbers and text; a list stands for a tuple; anything else becomes its text."""
    name = name.item() if isinstance(name, np.generic) else name
    if isinstance(name, tuple):
        return [_encode_name(part) for part in name]
    return name if isinstance(name, str | int | float) else str(name)


def _decode_name(name: Any) -> Any:
    return tuple(map(_decode_name, name)) if isinstance(name, list) else name


def _declarations(game: Game) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """All that can be known of `game` without calling it."""
    rules, index, directed = game._declared, game.graph.edge_index, is_directed(game.graph)
    kept = (game.graph.edge_weight > 0) & (directed | (index[0] < index[1]))
    tensors = {
        "graph.edge_index": index[:, kept],
        "graph.edge_weight": game.graph.edge_weight[kept],
    }
    if limits := constant_bounds(game.action_bounds, game.action_shape):
        tensors |= {"game.low": limits[0], "game.high": limits[1]}
    if limits := rules.state_limits:
        tensors |= {"game.floor": limits[0], "game.ceiling": limits[1]}
    if rules.passive is not None:
        tensors["game.passive"] = rules.passive
    record = {name: getattr(game, name) for name in _SHAPE}
    record |= {"spread": as_float64(game.spread).item(), "period": rules.period}
    record["bounds_vary"] = any(bound_functions(game.action_bounds))
    record |= {"discount": rules.discount, "directed": directed, "noise_matrix": rules.mixes_noise}
    record |= {"name": type(game).__name__, "names": [_encode_name(name) for name in game.names]}
    return record, {name: tensor.detach().cpu().clone() for name, tensor in tensors.items()}


def describe(game: Game) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """A file's record of `game`, and its tensors. `visits` adds those that need a strategy."""
    if isinstance(game, AbsentGame):
        return game.record, dict(game.tensors)
    record, tensors = _declarations(game)
    record["generator"] = fingerprints.generator_kind(game)
    tensors["game.initial"] = fingerprints.initial_sample(game)
    changed = set(vars(game)) & {*dynamics.METHODS, "initial_state"} or record["bounds_vary"]
    if type(game) in _BUILT_IN.values() and not changed:
        names = list(inspect.signature(type(game)).parameters)[1:]
        values = {name: getattr(game, name) for name in names if name not in _RULES}
        values["spread"] = record["spread"]
        arrays = {name: value for name, value in values.items() if isinstance(value, Tensor)}
        record["parameters"] = {name: v for name, v in values.items() if name not in arrays}
        tensors |= {
            f"game.parameters.{name}": value.detach().clone() for name, value in arrays.items()
        }
    return record, tensors


def visits(solution: Solution) -> dict[str, Tensor]:
    """Tensors by which `difference` compares games where the states of `solution` go."""
    return {} if isinstance(solution._game, AbsentGame) else fingerprints.take(solution)


def rebuild(record: dict[str, Any], tensors: dict[str, Tensor]) -> Game:
    """The built-in game that `describe` saw, or a stand-in for the user's own."""
    said = _UNSAID | record
    index, weight = tensors["graph.edge_index"], tensors["graph.edge_weight"]
    if not said["directed"]:
        index, weight = torch.cat([index, index.flip(0)], 1), weight.repeat(2)
    source = Data(edge_index=index, edge_weight=weight, num_nodes=len(record["names"]))
    graph = as_graph(source, weight="edge_weight", directed=said["directed"])
    graph.names = [_decode_name(name) for name in record["names"]]

    def pair(low: str, high: str) -> tuple[Tensor, Tensor] | None:
        return (tensors[low], tensors[high]) if low in tensors else None

    rules = {"discount": said["discount"], "state_bounds": pair("game.floor", "game.ceiling")}
    if "parameters" in record:
        prefix = "game.parameters."
        arrays = {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}
        game = _BUILT_IN[record["name"]](graph, **record["parameters"] | arrays | rules)
    else:
        game = AbsentGame(
            graph, **{name: record[name] for name in _SHAPE} | rules, dt=said["period"]
        )
        game.record = record
        game.tensors = {k: v for k, v in tensors.items() if k.startswith(("game.", "graph."))}
    game.action_bounds = pair("game.low", "game.high")
    if (passive := tensors.get("game.passive")) is not None:
        # By position, since two names may have been saved as the same text.
        game._declared = dataclasses.replace(
            game._declared, passive=passive.bool().view(game.num_players)
        )
    return game


def difference(
    game: Game, record: dict[str, Any], tensors: dict[str, Tensor], *, start: bool = False
) -> str | None:
    """How `game` differs from the one that `describe` saw, if it does.

    With `start`, its initial states count too.
    """
    if game.num_players != len(record["names"]):
        return f"it has {len(record['names'])} players, not {game.num_players}"
    (my_record, mine), record = _declarations(game), _UNSAID | record
    for name in (*_SHAPE, "discount", "period"):
        if my_record[name] != record[name]:
            return f"its {name} is {record[name]}, not {my_record[name]}"
    if my_record["names"] != record["names"]:
        return "its players have other names, or another order"
    if my_record["directed"] != record["directed"]:
        return f"it has another graph, {'with' if record['directed'] else 'without'} directions"
    if my_record["noise_matrix"] != record["noise_matrix"]:
        return f"its noise is a {'noise_matrix' if record['noise_matrix'] else 'volatility'}"
    if my_record["bounds_vary"] != record["bounds_vary"]:
        return "it has other action_bounds"
    for key, other in _COMPARED.items():
        if (key in mine) != (key in tensors) or key in mine and not _same(mine[key], tensors[key]):
            return f"it has {other}"
    if method := fingerprints.changed_method(game, tensors):
        return f"its {method} gives other values (it was saved for a {record['name']})"
    sample = tensors.get("game.initial") if start else None
    if sample is not None and not fingerprints.starts_alike(game, sample, record["generator"]):
        return "its initial_state gives other values"
    return None


def _same(mine: Tensor, saved: Tensor) -> bool:
    """Up to float32's rounding, since the default dtype may have changed."""
    if mine.shape != saved.shape or not mine.is_floating_point():
        return mine.equal(saved)
    return torch.allclose(mine.double(), saved.double(), rtol=2e-7, atol=0)
