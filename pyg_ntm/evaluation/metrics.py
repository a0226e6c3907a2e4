"""How far a solution is from an exact one: our error, and the paper's RMSE and MRE."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.errors import DivergenceError
from pyg_ntm.evaluation.coupled_paths import Coupling, chunks, visits
from pyg_ntm.games import Cubic, LinearQuadratic, Portfolio
from pyg_ntm.games.exact import balls
from pyg_ntm.games.exact.applicability import departure, require_unchanged
from pyg_ntm.model.game import Game
from pyg_ntm.model.shapes import check_players
from pyg_ntm.model.solution import Solution
from pyg_ntm.model.stepper import add_cost
from pyg_ntm.runtime import checks, seeds
from pyg_ntm.runtime.simd import LANES

# Up to here the whole exact answer takes seconds. Up to the second, it is the last resort.
_WHOLE_IS_CHEAP, _WHOLE_IS_BEARABLE = 400, 1000
_SAMPLED_PLAYERS = 32


@dataclass(frozen=True)
class PathErrors:
    """The paper's RMSEs: means over the runs, and sample deviations (NaN for a single run)."""

    state: float
    action: float
    state_std: float
    action_std: float


@torch.no_grad()
def strategy_error(
    solution: Solution,
    exact: Solution | None = None,
    *,
    players: Iterable[int | str] | None = None,
    paths: int | None = None,
    seed: int = 0,
) -> float:
    r"""The error :math:`\sum (\alpha - \alpha^*)^2 / \sum \alpha^{*2}` of a solution's actions.

    The sums run over players, the solution's grid times and paths of the exact equilibrium, with
    both strategies evaluated at the same states.

    A linear-quadratic game of more than 400 players is measured on 32 players drawn at random,
    along the solution's own paths, with exact gains from a ball around each.

    Args:
        solution: What :func:`pyg_ntm.solve` or :meth:`Game.exact` returned.
        exact: The truth. By default, the exact equilibrium on the solution's own Euler grid.
        players: Measure only these: positions from 0, or names that are text.
        paths: How many paths. By default from 2,048 on a small graph down to 16 on a huge one.
        seed: Fixes the paths and the sample of players.

    Raises:
        ValueError: If the game has no exact answer, or the balls are too small to be trusted.
    """
    game, seed = _game_of(solution, exact), seeds.resolve(seed)
    if paths is None:
        paths = LANES * min(max(2**20 // game.num_players // LANES, 1), 2048 // LANES)
    paths = checks.count("paths", paths)
    chosen = None if players is None else np.sort(check_players(players, game.names))
    if exact is None and _is_large_and_linear(game):
        sample = _sample(game, seed) if chosen is None else chosen
        try:
            return _local_error(solution, sample, paths, seed)
        except balls.TooWide:
            if game.num_players > _WHOLE_IS_BEARABLE:
                raise
    exact = game.exact(solution.steps) if exact is None else exact
    columns = slice(None) if chosen is None else chosen
    sums = torch.zeros(2, dtype=torch.float64, device=game.device)
    for _, t, x, truth in visits(exact, solution.steps, paths, seed):
        sums += _squares(solution._act(t, x)[:, columns], truth[:, columns]).sum(1)
    return float(_ratio(sums))


def has_cheap_error(game: Game) -> bool:
    """Whether :func:`strategy_error` is likely to answer within a minute for this game.

    On a large graph this looks only at how widely players are tied, so with stiff parameters
    :func:`strategy_error` may still refuse.
    """
    if isinstance(game, LinearQuadratic) and not departure(game, LinearQuadratic):
        return game.num_players <= _WHOLE_IS_CHEAP or balls.look_small(game, _sample(game, 0))
    if isinstance(game, Portfolio) and not departure(game, Portfolio):
        return True
    if isinstance(game, Cubic) and not departure(game, Cubic):
        return game.num_players == 2 and bool(game.graph.edge_weight.any())
    return False


@torch.no_grad()
def rmse(
    solution: Solution,
    baseline: Solution | None = None,
    *,
    paths: int = 5000,
    runs: int = 20,
    baseline_steps: int | None = None,
    seed: int = 0,
) -> PathErrors:
    """The paper's relative mean-square errors of states and actions, with no square root.

    The solution and the baseline each follow their own paths, driven by the same noise. The
    solution's are held constant between its grid times, so most of the result is the grid's.

    Args:
        solution: The solution to judge.
        baseline: By default the continuous game's exact equilibrium. It may be a learned one.
        paths: Paths in each run.
        runs: Independent runs.
        baseline_steps: A multiple of the solution's steps. By default the first multiple from
            1,000 up for a continuous baseline, and any other baseline's own steps.
        seed: Fixes the noise.
    """
    paths, runs = checks.count("paths", paths), checks.count("runs", runs)
    game = _game_of(solution, baseline)
    pair = Coupling(solution, baseline, baseline_steps)
    sums = torch.zeros(2, 2, runs, dtype=torch.float64, device=game.device)
    for first, kept, x, source in chunks(pair.coarse, paths * runs, seeds.resolve(seed)):
        chunk = sums.new_zeros(2, 2, len(x))
        for ours, theirs in pair.walk(x, source):
            chunk[0] += _squares(ours.x, theirs.x)
            chunk[1] += _squares(ours.action, theirs.action)
        run = torch.arange(first, first + kept, device=sums.device) // paths
        sums.index_add_(2, run, chunk[..., :kept])
    errors = torch.stack([_ratio(part) for part in sums])
    deviations = errors.std(1).tolist() if runs > 1 else [math.nan, math.nan]
    return PathErrors(*errors.mean(1).tolist(), *deviations)


@torch.no_grad()
def mre(
    solution: Solution,
    baseline: Solution | None = None,
    *,
    paths: int = 25_000,
    baseline_steps: int | None = None,
    seed: int = 0,
) -> float:
    """The paper's maximum relative error: of a player's expected cost, against the baseline's.

    The arguments are those of :func:`rmse`, and both solutions meet the same noise.
    """
    paths, game = checks.count("paths", paths), _game_of(solution, baseline)
    pair = Coupling(solution, baseline, baseline_steps)
    costs = torch.zeros(2, game.num_players, dtype=torch.float64, device=game.device)
    for _, kept, x, source in chunks(pair.coarse, paths, seeds.resolve(seed)):
        ours = theirs = x.new_zeros(())
        for coarse, fine in pair.walk(x, source, costs=True):
            theirs = add_cost(pair.fine, theirs, fine)
            if fine.number * solution.steps == coarse.number * pair.fine.steps:
                ours = add_cost(pair.coarse, ours, coarse)
        costs += torch.stack([ours, theirs])[:, :kept].double().sum(1)
    return float(_ratio(torch.stack([costs[0] - costs[1], costs[1]]).abs()).max())


def _local_error(solution: Solution, players: np.ndarray, paths: int, seed: int) -> float:
    game = solution.game
    assert isinstance(game, LinearQuadratic)
    require_unchanged(game, LinearQuadratic)
    truth = balls.LocalGains(game, players, solution.steps)
    sums = torch.zeros(2, dtype=torch.float64, device=game.device)
    for step, _, x, action in visits(solution, solution.steps, paths, seed):
        sums += _squares(action[:, players], truth.actions(step, x)).sum(1)
    error = float(_ratio(sums))
    truth.require_finer_than(error)
    return error


def _squares(ours: Tensor, truth: Tensor) -> Tensor:
    """`[2, paths]`: the squared error and the squared truth."""
    axes = tuple(range(1, truth.dim()))
    return torch.stack([(ours - truth).square_().sum(axes), truth.square().sum(axes)])


def _ratio(sums: Tensor) -> Tensor:
    if not sums.isfinite().all():
        raise DivergenceError("the simulation blew up, so there is no error to report: raise steps")
    return torch.where(sums[0] == 0, 0, sums[0] / sums[1])


def _game_of(solution: Solution, other: Solution | None) -> Game:
    for given in (solution, solution if other is None else other):
        if not isinstance(given, Solution):
            raise ValueError(
                f"expected what solve or game.exact() returns, got {type(given).__name__}"
            )
    game = solution.game
    if other is not None:
        for name in ("state_shape", "action_shape", "horizon", "names", "device"):
            if getattr(game, name) != getattr(other.game, name):
                raise ValueError(f"the two solutions are of different games: check their {name}")
    return game


def _is_large_and_linear(game: Game) -> bool:
    # A subclass with an `exact` of its own knows better.
    return type(game).exact is LinearQuadratic.exact and game.num_players > _WHOLE_IS_CHEAP


def _sample(game: Game, seed: int) -> np.ndarray:
    source = np.random.default_rng(seeds.derive(seed, "metric players"))
    return source.choice(game.num_players, _SAMPLED_PLAYERS, replace=False)
