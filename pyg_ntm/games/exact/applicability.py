"""Which games an exact answer is an answer to, and their parameters in full precision."""

import torch
from torch import Tensor

from pyg_ntm.model import dynamics
from pyg_ntm.model.game import Coefficient, Game

_RULES = (
    "drift",
    "volatility",
    "common_volatility",
    "running_cost",
    "terminal_cost",
    "excess",
    "laplacian",
)


def departure(game: Game, original: type[Game]) -> str | None:
    """What makes `game` another game than `original`, if anything does."""
    for name in _RULES:
        inherited = getattr(type(game), name, None) is getattr(original, name, None)
        if hasattr(original, name) and (name in vars(game) or not inherited):
            return f"overrides {name}"
    if game.action_bounds is not None:
        return "bounds its actions"
    if used := dynamics.features(game):
        return f"uses {' and '.join(used)}"
    if game.state_dim or game.action_dim:
        return "has vector states or actions"
    return None


def require_unchanged(game: Game, original: type[Game]) -> None:
    if change := departure(game, original):
        raise ValueError(
            f"this {type(game).__name__} {change}, so the exact equilibrium of {original.__name__} "
            "is not its own: solve it, and judge the answer with nash_gap"
        )


def by_player(game: Game, value: Coefficient) -> Tensor:
    """A parameter as `[N]` in float64 on the CPU, where exact answers are computed."""
    return torch.as_tensor(value, dtype=torch.float64).detach().cpu().expand(game.num_players)


def spread_of(game: Game) -> float:
    return by_player(game, game.spread)[0].item()
