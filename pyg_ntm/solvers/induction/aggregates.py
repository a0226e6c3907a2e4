"""The few weighted means of the states that every player of a large game needs to see.

A mean `y = w·x` is no state by itself: under the closed loop `x' = A x` it becomes `(w A)·x`, which
is another mean unless the players are alike. So strategies see *factors* `z = U'x / (N d)`, where
the columns of `U` span the rows `w, w A, w A A, ...` that matter. Balls then hold `x - U z`.
"""

import torch
from torch import Tensor

from pyg_ntm.model.stepper import Stepper, Strategy

_MOST_STEPS = 200  # that are followed without a horizon
_NEGLIGIBLE = 1e-3  # of the heaviest direction's weight


def mean_directions(
    stepper: Stepper, strategy: Strategy, x: Tensor, scale: Tensor, means: int, rank: int
) -> Tensor:
    """`[r, N d]`: orthogonal directions, in units of `scale`, along which the states at any step
    move that step's means or later ones. Their lengths are their weights, and at most 1."""
    steps = min(stepper.steps, _MOST_STEPS) if stepper.endless else stepper.steps
    # Path k follows the k-th mean of this step, and path `means + k` those of all later steps too.
    adjoint, rows = x.new_zeros(2 * means, *x.shape), x.new_zeros(0, x.numel())
    for step in reversed(range(steps + 1)):
        t, states = step * stepper.h, x.expand_as(adjoint).clone().requires_grad_()
        with torch.enable_grad(), stepper.recording_means() as calls:
            if step == steps:
                total = 0 * stepper.final_cost(states).sum() + 0 * states.sum()
            else:
                total = (stepper.move(t, states, strategy(t, states)).mean * adjoint).sum()
            if calls:
                results = torch.cat([call.result.flatten(1) for call in calls], 1)
                total = total + results.diagonal().sum() + results[means:].diagonal().sum()
        gradient = torch.autograd.grad(total, states)[0].nan_to_num(0, 0, 0)
        adjoint[means:] = gradient[means:]
        rows = torch.cat(
            [rows, torch.nn.functional.normalize((gradient * scale).flatten(1), eps=1e-150)]
        )
        if len(rows) > 4 * rank or step == 0:
            rows = torch.linalg.eigh(rows @ rows.T).eigenvectors[:, -2 * rank :].T @ rows
    weights = rows.norm(dim=1)
    return (rows / weights.max())[weights > _NEGLIGIBLE * weights.max()][-rank:]


def basis_of(directions: Tensor) -> Tensor:
    """`U`, whose columns have a mean square of 1."""
    return (directions / directions.square().mean(1, keepdim=True).sqrt()).T


def spans(basis: Tensor, directions: Tensor) -> bool:
    """Whether `basis` leaves little of `directions` out."""
    rest = directions - directions @ basis @ basis.T / len(basis)
    return bool(rest.norm() <= 3 * _NEGLIGIBLE)
