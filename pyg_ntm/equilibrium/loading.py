"""An equilibrium from its file."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pyg_ntm.equilibrium import container, identity
from pyg_ntm.equilibrium.result import Equilibrium, Outcome
from pyg_ntm.model.game import Game, check_game
from pyg_ntm.policies import induced
from pyg_ntm.policies.architecture import (
    CUSTOM,
    INDUCED,
    MAX_DEPTH,
    MAX_WIDTH,
    POLICIES,
    Architecture,
    action_frame,
    build_policy,
)
from pyg_ntm.policies.modules import Factory
from pyg_ntm.runtime import checks, seeds
from pyg_ntm.runtime.memory import MemoryRefusal


def load(
    path: str | os.PathLike[str],
    game: Game | None = None,
    *,
    policy: Factory | None = None,
    device: Any = None,
) -> Equilibrium:
    """Open a saved equilibrium, or a checkpoint. This runs and imports nothing that the file names.

    Args:
        path: The file.
        game: The game that was solved, if it is your own. Without it only ``strategy`` works.
        policy: The factory that was solved with, if the policy is your own module.
        device: Where to put it. The default is the game's device, or the CPU.

    Raises:
        ValueError: If the file is cut, damaged, foreign or too new, or is for another game.
    """
    game = None if game is None else check_game(game)
    record, tensors = container.read(Path(path))
    try:
        if game is not None and (reason := identity.difference(game, record["game"], tensors)):
            raise _Mismatch(f"{path} is the equilibrium of another game: {reason}")
        if record["architecture"]["kind"] == CUSTOM and policy is None:
            raise _Mismatch(
                f"{path} holds the weights of your own module: pass its factory as policy="
            )
        game = identity.rebuild(record["game"], tensors) if game is None else game
        return assemble(game.to(device), record, tensors, policy)
    except (_Mismatch, MemoryRefusal):
        raise
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} does not hold a usable equilibrium: {error!r}") from error


class _Mismatch(ValueError):
    pass


def assemble(
    game: Game, record: dict[str, Any], tensors: dict[str, Tensor], factory: Factory | None
) -> Equilibrium:
    residuals = tensors["residuals"].to(game.device) if "residuals" in tensors else None
    outcome = Outcome(**record["outcome"], residuals=residuals)
    architecture = Architecture(**record["architecture"])
    if architecture.kind == INDUCED:
        weights = {k[7:]: v.to(game.device) for k, v in tensors.items() if k.startswith("policy.")}
        sizes = game.num_players, game.state_dim or 1, game.action_dim or 1
        return Equilibrium(
            game, induced.restore(record["policy"], weights, sizes), architecture, outcome
        )
    checks.option("policy", architecture.kind, (*POLICIES, CUSTOM))
    steps, knots = len(tensors["policy.common"]), len(tensors["policy.own"])
    if not (0 < architecture.depth <= MAX_DEPTH and 0 < architecture.width <= MAX_WIDTH):
        raise ValueError("the network's depth or width is out of range")
    seed = seeds.derive(outcome.settings["seed"], "weights")
    frame = action_frame(game, checks.count("steps", steps), knots)
    classes = tensors["classes"].numpy() if architecture.is_ntm else None
    if classes is not None and (
        classes.shape != (game.num_players,)
        or not 0 <= classes.min() <= classes.max() < len(classes)
    ):
        raise ValueError("the players' classes are out of range")
    with torch.inference_mode(False):
        policy = build_policy(
            game.graph, frame, architecture, seed, factory=factory, classes=classes
        )
        policy.restore({k.removeprefix("policy."): v for k, v in tensors.items()})
    return Equilibrium(game, policy, architecture, outcome)
