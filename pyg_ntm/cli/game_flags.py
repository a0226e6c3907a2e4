"""From --game, --set and --players to a game."""

import argparse
import ast
import importlib
import inspect
import os
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyg_ntm.cli.graph_flags import add_players_flags, players_options, players_table

if TYPE_CHECKING:
    from torch_geometric.data import Data

    from pyg_ntm.model.game import Game

_BUILT_IN = {"lq": "LinearQuadratic", "cubic": "Cubic", "portfolio": "Portfolio"}
_OF_THE_WHOLE_GAME = ("horizon", "spread", "hops", "state_dim", "action_dim", "action_bounds")
# A subclass may declare a parameter of one of these names, with a value for each player.
_UNLESS_ITS_OWN = ("discount", "passive", "state_bounds", "dt")


def add_game_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the game")
    group.add_argument(
        "--game",
        default="lq",
        metavar="NAME",
        help="lq (linear-quadratic, the default), cubic, portfolio, or your own subclass of Game "
        "as module:Class or path/file.py:Class",
    )
    group.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a parameter for all players; repeat it for more. lq has a, sigma, q, eps, c and "
        "hops; cubic the same but hops; portfolio has mu, nu, sigma, delta and theta; all have "
        "horizon, spread, discount, passive and state_bounds, as in horizon=inf, "
        "passive=NODE,NODE and 'state_bounds=(0,None)'",
    )
    add_players_flags(parser)


def build_game(
    args: argparse.Namespace, graph: "Data", notes: list[str]
) -> "tuple[Game, dict[str, Any]]":
    """The game, and a record of how it was set up. Notes on the table are added to `notes`."""
    import torch

    family = _game_class(args.game)
    parameters = _parameters(family)
    rules = set(_UNLESS_ITS_OWN) - _own_parameters(family)
    nodes = graph.names if "passive" in rules else None
    given = _assignments(args.set, family.__name__, parameters, nodes)
    table = {}
    if args.players is not None:
        whole = {*_OF_THE_WHOLE_GAME, *rules}
        by_player = [name for name in parameters if name not in whole]
        if not by_player:
            raise ValueError(
                f"{family.__name__} has no parameter that --players could set: "
                "make it a keyword of __init__"
            )
        table = players_table(args, graph, by_player, notes)
    elif players_options(args):
        raise ValueError("the --players-* flags describe a table: name it with --players")
    for name, required in parameters.items():
        if name in given and name in table:
            raise ValueError(f"{name} is in both --set and {args.players}: give it once")
        if required and name not in given and name not in table:
            raise ValueError(f"{family.__name__} needs {name}: pass --set {name}=VALUE")
    tensors: dict[str, Any] = {name: torch.tensor(values) for name, values in table.items()}
    game = family(graph, **given, **tensors)
    return game, {"name": family.__name__, "set": given, "by_player": list(table)}


def import_named(reference: str, flag: str) -> Any:
    """What `module:name` or `path/file.py:name` stands for. The working folder is tried first."""
    place, _, name = reference.rpartition(":")
    if not place or not name or place.startswith(".") and not place.endswith(".py"):
        raise ValueError(f"{flag} {reference}: write it as module:name or path/file.py:name")
    path = Path(place)
    folder, module = (path.parent, path.stem) if path.suffix == ".py" else (Path(), place)
    if path.suffix == ".py" and not path.is_file():
        raise ValueError(f"{flag} {reference}: there is no file {place}")
    entry = os.path.abspath(folder)
    sys.path.insert(0, entry)
    try:
        importlib.invalidate_caches()
        found = importlib.import_module(module)
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):
            raise  # the module is there, but something that it imports is not
        raise ValueError(
            f"{flag} {reference}: no module {module!r} is in this folder or installed"
        ) from None
    finally:
        sys.path.remove(entry)
    if not hasattr(found, name):
        origin = getattr(found, "__file__", None) or module
        raise ValueError(f"{flag} {reference}: {origin} defines no {name!r}")
    return getattr(found, name)


def _game_class(name: str) -> "type[Game]":
    from pyg_ntm import games

    if name.lower() in _BUILT_IN:
        return getattr(games, _BUILT_IN[name.lower()])
    if ":" not in name:
        raise ValueError(
            f"unknown game {name!r}: choose from {', '.join(_BUILT_IN)}, or write module:Class"
        )
    family = import_named(name, "--game")
    if not (isinstance(family, type) and issubclass(family, games.Game)):
        raise ValueError(f"--game {name} is not a subclass of pyg_ntm.Game")
    return family


def _parameters(family: type) -> dict[str, bool]:
    """The constructor's keywords, and whether each is required. `**options` leads to the base's."""
    found: dict[str, bool] = {}
    constructors = [vars(base)["__init__"] for base in family.__mro__ if "__init__" in vars(base)]
    for depth, constructor in enumerate(constructors):
        declared = list(inspect.signature(constructor).parameters.values())
        for parameter in declared[2:]:  # after self and the graph
            if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
                found.setdefault(parameter.name, not depth and parameter.default is parameter.empty)
        if declared[-1].kind is not declared[-1].VAR_KEYWORD:
            break
    return found


def _own_parameters(family: type) -> set[str]:
    """The keywords that the user's own constructors declare."""
    own = (vars(base) for base in family.__mro__[:-1] if not base.__module__.startswith("pyg_ntm."))
    constructors = (members["__init__"] for members in own if "__init__" in members)
    return {name for init in constructors for name in inspect.signature(init).parameters}


def _assignments(
    flags: list[str], game: str, parameters: dict[str, bool], nodes: list[Any] | None
) -> dict[str, Any]:
    """The values of --set. With `nodes`, that of `passive` is a list of their names."""
    given: dict[str, Any] = {}
    for assignment in (part for flag in flags for part in re.split(r"[,\s]+(?=\w+=)", flag)):
        name, _, text = (part.strip() for part in assignment.partition("="))
        if not text:
            raise ValueError(f"--set takes NAME=VALUE, as in a=0.2; got {assignment!r}")
        if name not in parameters:
            choices = ", ".join(parameters) or "none"
            raise ValueError(f"{game} has no parameter {name!r}: it has {choices}")
        if name in given:
            raise ValueError(f"--set gives {name} twice: give it once")
        if name == "passive" and nodes is not None:
            given[name] = _node_names(text, nodes)
            continue
        if re.fullmatch(r"[-+]?[\d.]*,[\d.,]*", text):
            raise ValueError(
                f"--set {assignment}: write a decimal with a point, or a list in brackets"
            )
        given[name] = _value(text)
    return given


def _node_names(text: str, nodes: list[Any]) -> Any:
    """One name as it is written, or several between commas, with or without brackets and quotes."""
    if text in map(str, nodes):
        return [text]
    value = _value(text)
    if value is None or isinstance(value, list | tuple):
        return value
    return [part.strip(" '\"") for part in text.strip("[]").split(",")]


def _value(text: str) -> Any:
    """A Python literal, or else the text itself."""
    words = {"true": True, "false": False, "none": None}
    if text.lower() in words:
        return words[text.lower()]
    for read in (int, float, ast.literal_eval):
        try:
            return read(text)
        except (SyntaxError, TypeError, ValueError):
            continue
    return text
