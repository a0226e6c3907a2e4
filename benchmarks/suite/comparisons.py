"""Exact costs and gaps of linear strategies, and two answers that are not the Nash equilibrium.

All are of the linear-quadratic game on an Euler grid, and meant for small games.
"""

import torch
from torch import Tensor

from pyg_ntm.games.exact.applicability import by_player, require_unchanged, spread_of
from pyg_ntm.games.exact.euler import stage_gain
from pyg_ntm.games.exact.linear import LinearSolution
from pyg_ntm.games.exact.values import Matrices, require_room
from pyg_ntm.games.linear_quadratic import LinearQuadratic
from pyg_ntm.model.game import Game
from pyg_ntm.runtime import checks, memory


class _Grid:
    def __init__(self, game: Game, steps: int) -> None:
        if not isinstance(game, LinearQuadratic):
            raise ValueError(f"this needs a LinearQuadratic game, got {type(game).__name__}")
        require_unchanged(game, LinearQuadratic)
        require_room(game.num_players, checks.count("steps", steps))
        self.h = game.horizon / steps
        self.matrices = matrices = Matrices.of(game)
        self.uncontrolled = matrices.identity - self.h * matrices.a * matrices.excess
        self.reward, self.penalty = matrices.q * matrices.excess, matrices.penalty
        self.final = matrices.c.sqrt() * matrices.excess
        self.noise = self.h * by_player(game, game.sigma) ** 2


def _initial_variance(game: Game) -> float:
    if type(game).initial_state is not Game.initial_state:
        raise ValueError("exact costs need the default initial states, and this game draws its own")
    return spread_of(game) ** 2 / 3


def expected_costs(solution: LinearSolution) -> Tensor:
    """Each player's expected cost, `[N]`, on the grid of `solution.steps`."""
    grid = _Grid(solution.game, solution.steps)
    covariance = _initial_variance(solution.game) * grid.matrices.identity

    def mean_square(rows: Tensor) -> Tensor:
        return (rows @ covariance * rows).sum(1)

    total = torch.zeros_like(grid.noise)
    for step in range(solution.steps):
        gain = solution.gain(step * grid.h).cpu()
        total += grid.h * (mean_square(gain - grid.reward) + mean_square(grid.penalty))
        transition = grid.uncontrolled - grid.h * gain
        covariance = transition @ covariance @ transition.T + grid.noise.diag()
    return (total + mean_square(grid.final)) / 2


def nash_gap(solution: LinearSolution, player: int) -> float:
    """What `player` saves by its best response, while the others keep their feedback."""
    grid = _Grid(solution.game, solution.steps)
    h, reward, penalty = grid.h, grid.reward[player], grid.penalty[player]
    value, from_noise = grid.final[player].outer(grid.final[player]), grid.noise.new_zeros(())
    for step in reversed(range(solution.steps)):
        from_noise += value.diagonal() @ grid.noise
        gain = solution.gain(step * h).cpu()
        gain[player] = 0
        others = grid.uncontrolled - h * gain
        gain[player] = (reward + value[player] @ others) / (1 + h * value[player, player])
        transition, effort = grid.uncontrolled - h * gain, gain[player] - reward
        value = transition.T @ value @ transition
        value += h * (effort.outer(effort) + penalty.outer(penalty))
    best = (_initial_variance(solution.game) * value.trace() + from_noise) / 2
    return float(expected_costs(solution)[player] - best)


def do_nothing(game: LinearQuadratic, steps: int = 50) -> LinearSolution:
    """The strategy whose every action is zero."""
    zero = torch.zeros((), dtype=torch.float64)
    return LinearSolution.on_grid(game, zero.expand(steps, game.num_players, game.num_players))


def social_optimum(game: LinearQuadratic, steps: int = 50) -> LinearSolution:
    """The strategy that minimises the sum of all players' costs."""
    grid = _Grid(game, steps)
    value, gains = grid.final.T @ grid.final, []
    for _ in range(steps):
        gains.append(gain := stage_gain(value, grid.uncontrolled, grid.reward, grid.h))
        transition, effort = grid.uncontrolled - grid.h * gain, gain - grid.reward
        value = transition.T @ value @ transition
        value += grid.h * (effort.T @ effort + grid.penalty.T @ grid.penalty)
    return LinearSolution.on_grid(game, torch.stack(gains[::-1]))


def open_loop_equilibrium(game: LinearQuadratic, steps: int = 50) -> LinearSolution:
    """The equilibrium in which no player expects the others to react, written as feedback."""
    grid = _Grid(game, steps)
    memory.require(32 * game.num_players**3, "the open-loop equilibrium", "use fewer players")
    matrices, gains = grid.matrices, []
    # Player i's adjoint is adjoints[i] @ x. It travels back through the uncontrolled dynamics.
    adjoints = grid.final[:, :, None] * grid.final[:, None]
    for _ in range(steps):
        own = adjoints.diagonal(dim1=0, dim2=1).T
        gains.append(gain := stage_gain(own, grid.uncontrolled, grid.reward, grid.h))
        marginal = matrices.eps * matrices.excess - matrices.q * gain
        adjoints = grid.uncontrolled.T @ adjoints @ (grid.uncontrolled - grid.h * gain)
        adjoints += grid.h * matrices.excess[:, :, None] * marginal[:, None]
    return LinearSolution.on_grid(game, torch.stack(gains[::-1]))
