"""A user's game and strategy, checked and put in the form that the tests of them take."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pyg_ntm.model import dynamics
from pyg_ntm.model.game import Game, check_game
from pyg_ntm.model.grid import DEFAULT_STEPS, time_grid
from pyg_ntm.model.shapes import by_feature, check_result, probe_paths
from pyg_ntm.model.solution import Solution
from pyg_ntm.model.stepper import Stepper, Strategy


def _owner(strategy: Any) -> Any:
    """The solution whose `strategy` method this is, or else itself."""
    is_method = getattr(strategy, "__func__", None) is Solution.strategy
    return strategy.__self__ if is_method else strategy


def stepper_for(game: Game, strategy: Any, steps: int, dt: float | None) -> Stepper:
    game = check_game(game)
    if dt is None and math.isinf(game.horizon) and isinstance(_owner(strategy), Solution):
        dt = _owner(strategy).dt
    # The default is no request for that many steps, which a game in periods would refuse.
    given = dt is None and steps != DEFAULT_STEPS
    return Stepper(game, *time_grid(game, steps if given else None, dt))


def as_strategy(stepper: Stepper, strategy: Any) -> Strategy:
    """`strategy` for states `[paths, N, d]` of either precision, whichever it takes itself."""
    game, owner = stepper.game, _owner(strategy)
    function = owner._act if isinstance(owner, Solution) else strategy
    if not callable(function):
        raise ValueError(f"strategy must be a function strategy(t, x), got {strategy!r:.80}")
    checked = owner.strategy if isinstance(owner, Solution) else function
    paths = probe_paths(game)
    x, shape = dynamics.draw_initial(game, paths, 0), (paths, *game.action_shape)
    # It may hold matrices of one precision. If it takes neither, the next call names the fault.
    dtypes = [dtype for dtype in (torch.float32, torch.float64) if _takes(checked, x.to(dtype))]
    x = x.to(dtypes[0] if dtypes else torch.float32)
    with torch.enable_grad():
        action = check_result("strategy", lambda: checked(0.0, x.requires_grad_()), shape)
    if not action.requires_grad and not torch.equal(action, checked(0.0, x.detach() * 1.5 + 0.1)):
        raise ValueError(
            "strategy depends on x but is not differentiable in it, so the others' reaction to a "
            "deviation cannot be followed: write it in PyTorch, without detach or no_grad"
        )
    any_layout = _takes(function, dynamics.paths_innermost(x.detach()))

    def act(t: float, x: Tensor) -> Tensor:
        given = x if game.state_dim else x[..., 0]
        given = given if given.dtype in dtypes else given.to(dtypes[0])
        action = function(t, given if any_layout else given.contiguous())
        return by_feature(action.expand(len(x), *game.action_shape)).to(x.dtype)

    return act


def _takes(function: Callable[[float, Tensor], Tensor], x: Tensor) -> bool:
    try:
        function(0.0, x)
    except (RuntimeError, IndexError):
        return False
    return True
