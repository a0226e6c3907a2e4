"""The Nash equilibrium of the linear-quadratic game on an Euler grid, by backward induction."""

from collections.abc import Callable

import torch
from torch import Tensor

from pyg_ntm.games.exact.values import Matrices, Values, flush


def nash_gains(
    game: Matrices, steps: int, complete: Callable[[Tensor], Tensor] | None = None
) -> Tensor:
    """The gains `[steps, N, N]`. `complete` may fill in rows of G that symmetry gives."""
    h, identity = game.horizon / steps, game.identity
    reward, penalty = game.q * game.excess, game.penalty
    uncontrolled = identity - h * game.a * game.excess
    gains = identity.new_empty(steps, *identity.shape)
    values = Values(game)
    for step in reversed(range(steps)):
        gradients = flush(values.own_gradients())
        if complete:
            gradients = complete(gradients)
        gains[step] = gain = stage_gain(gradients, uncontrolled, reward, h)
        if step:
            costs = torch.stack([gain - reward, penalty], dim=1)
            values.step_back(uncontrolled - h * gain, h**0.5 * costs)
    return gains


def stage_gain(gradients: Tensor, uncontrolled: Tensor, reward: Tensor, h: float) -> Tensor:
    """Solve the players' first-order conditions for one step, all at once."""
    system = (
        torch.eye(len(gradients), dtype=gradients.dtype, device=gradients.device) + h * gradients
    )
    gain, singular = torch.linalg.solve_ex(system, reward + gradients @ uncontrolled)
    if singular or not gain.isfinite().all():
        raise ValueError("the game has no unique equilibrium on so coarse a grid: raise steps")
    return flush(gain)
