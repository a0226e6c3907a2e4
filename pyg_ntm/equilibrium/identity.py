"""Recording a game without its code, rebuilding a built-in one, and telling two games apart."""

import inspect
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from pyg_ntm.games import Cubic, LinearQuadratic, Portfolio
from pyg_ntm.graphs import as_graph
from pyg_ntm.model import dynamics
from pyg_ntm.model.dynamics import METHODS, arguments
from pyg_ntm.model.game import Game

# A file can name only these. Nothing that it names is ever imported.
_BUILT_IN: dict[str, type[Game]] = {c.__name__: c for c in (LinearQuadratic, Cubic, Portfolio)}
_SHAPE = ("horizon", "spread", "state_dim", "action_dim")
_TIMES = (0.0, 0.23, 0.51, 0.77, 0.98)


class AbsentGame(Game):
    """The graph and shapes of a game whose code a file does not hold, and what it says of it."""

    record: dict[str, Any]
    signature: Tensor


def _parameter_names(family: type[Game]) -> list[str]:
    return [
        name
        for name in inspect.signature(family).parameters
        if name not in ("graph", "discount", "passive", "state_bounds")
    ]


def _encode_name(name: Any) -> Any:
    """JSON keeps numbers and text; a list stands for a tuple; anything else becomes its text."""
    name = name.item() if isinstance(name, np.generic) else name
    if isinstance(name, tuple):
        return [_encode_name(part) for part in name]
    return name if isinstance(name, str | int | float) else str(name)


def _decode_name(name: Any) -> Any:
    return tuple(map(_decode_name, name)) if isinstance(name, list) else name


@torch.no_grad()
def signature(game: Game) -> Tensor:
    """`[methods, N]`: what each method returns for each player, at fixed states and actions.

    Saved files hold this, so the states, actions and times below must never change.
    """
    if isinstance(game, AbsentGame):
        return game.signature
    game = game.to(dtype=torch.float32)

    def wave(shape: tuple[int, ...], phase: float) -> Tensor:
        index = torch.arange(2 * math.prod(shape), dtype=torch.float64)
        values = torch.sin(phase + 2.399963 * index + 0.37 * (index % 7) ** 2).view(2, *shape)
        # One path is positive throughout, for games that are undefined below zero.
        return torch.stack([0.6 + 0.4 * values[0], 1.5 * values[1]]).to(game.device, torch.float32)

    x, action = wave(game.state_shape, 0.0), wave(game.action_shape, 1.0)
    sums = x.new_zeros(len(METHODS), game.num_players)
    for row, method in enumerate(METHODS):
        like = x if row < 3 else sums[:2]
        for k, time in enumerate(_TIMES if method != "terminal_cost" else _TIMES[:1]):
            value = getattr(game, method)(*arguments(method, time * game.horizon, x, action))
            value = (torch.zeros_like(like) + (0.0 if value is None else value)).nan_to_num(0, 0, 0)
            sums[row] += (1 + 0.3 * k) * value.reshape(2, game.num_players, -1).sum((0, 2))
    return sums.cpu()


def describe(game: Game) -> tuple[dict[str, Any], dict[str, Tensor]]:
    index = game.graph.edge_index
    upper = index[0] < index[1]
    tensors = {
        "graph.edge_index": index[:, upper],
        "graph.edge_weight": game.graph.edge_weight[upper],
        "game.signature": signature(game),
    }
    if limits := dynamics.action_limits(game):
        tensors |= {"game.low": limits[0].clone(), "game.high": limits[1].clone()}
    if isinstance(game, AbsentGame):
        return game.record, tensors
    record = {name: getattr(game, name) for name in _SHAPE}
    record |= {"name": type(game).__name__, "names": [_encode_name(name) for name in game.names]}
    if type(game) in _BUILT_IN.values() and not set(vars(game)) & {*METHODS, "initial_state"}:
        values = {name: getattr(game, name) for name in _parameter_names(type(game))}
        arrays = {name: value for name, value in values.items() if isinstance(value, Tensor)}
        record["parameters"] = {name: v for name, v in values.items() if name not in arrays}
        tensors |= {f"game.parameters.{name}": value.clone() for name, value in arrays.items()}
    return record, tensors


def rebuild(record: dict[str, Any], tensors: dict[str, Tensor]) -> Game:
    """The built-in game that `describe` saw, or a stand-in for the user's own."""
    index, weight = tensors["graph.edge_index"], tensors["graph.edge_weight"]
    source = Data(edge_index=torch.cat([index, index.flip(0)], 1), num_nodes=len(record["names"]))
    source.edge_weight = weight.repeat(2)
    graph = as_graph(source, weight="edge_weight")
    graph.names = [_decode_name(name) for name in record["names"]]
    bounds = (tensors["game.low"], tensors["game.high"]) if "game.low" in tensors else None
    if "parameters" not in record:
        absent = AbsentGame(graph, **{name: record[name] for name in _SHAPE}, action_bounds=bounds)
        absent.record, absent.signature = record, tensors["game.signature"]
        return absent
    family, prefix = _BUILT_IN[record["name"]], "game.parameters."
    arrays = {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}
    game = family(graph, **record["parameters"] | arrays)
    game.action_bounds = bounds
    return game


def difference(game: Game, record: dict[str, Any], tensors: dict[str, Tensor]) -> str | None:
    """How `game` differs from the one that `describe` saw, if it does."""
    if game.num_players != len(record["names"]):
        return f"it has {len(record['names'])} players, not {game.num_players}"
    my_record, mine = describe(game)
    for name in _SHAPE:
        if my_record[name] != record[name]:
            return f"its {name} is {record[name]}, not {my_record[name]}"
    if my_record["names"] != record["names"]:
        return "its players have other names, or another order"
    labels = {"graph.edge_index": "graph", "graph.edge_weight": "edge weights"}
    for key, label in (labels | dict.fromkeys(("game.low", "game.high"), "action_bounds")).items():
        if (
            (key in mine) != (key in tensors)
            or key in mine
            and not mine[key].cpu().equal(tensors[key])
        ):
            return f"it has another {label}".replace("another edge", "other edge")
    for method, new, old in zip(
        METHODS, mine["game.signature"], tensors["game.signature"], strict=True
    ):
        if not torch.allclose(new, old, rtol=1e-5, atol=1e-5 * float(old.abs().mean())):
            return f"its {method} gives other values (it was saved for a {record['name']})"
    return None
