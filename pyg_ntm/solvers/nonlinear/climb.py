"""One sweep of a nonlinear game, and a line search on the paths that its strategy leads to.

A sweep's strategy is right only near the paths that it was fitted on. So, as in iterative
linear-quadratic games, a strategy that takes the states far from those is held back.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyg_ntm.model.boundaries import LogTransform
from pyg_ntm.model.distribution import middle
from pyg_ntm.model.precision import choose_precision
from pyg_ntm.model.stepper import Stepper, Strategy
from pyg_ntm.nn.gabor_net import OUTPUTS
from pyg_ntm.policies.gabor import GaborPolicy
from pyg_ntm.policies.projection import Projection
from pyg_ntm.runtime import memory, threads
from pyg_ntm.solvers.induction.affine import grid_times
from pyg_ntm.solvers.induction.job import Job, Report
from pyg_ntm.solvers.induction.operating_point import OperatingPoint
from pyg_ntm.solvers.induction.quadratic import Trouble
from pyg_ntm.solvers.nonlinear.features import choose_features
from pyg_ntm.solvers.nonlinear.rungs import Rung, network_rung, quadratic_rung
from pyg_ntm.solvers.nonlinear.sampling import Paths, Sampler, drift, simulate, stored_states
from pyg_ntm.solvers.nonlinear.sweep import Sweep

_ALWAYS_FLOAT64 = 12  # states, up to which the time goes to Python whatever the precision
_FINEST_IN_FLOAT32 = 1e-8  # an aim for the values
_FEWEST_PATHS = 128  # fewer would make the paths of some of many players stray by chance
_CHECKED_PATHS = 64
_FURTHEST = 2.0  # how far a sweep may move the mean path, in its own ranges
_LONE_MOVE, _OF_THE_USUAL = 0.5, 1.5  # one player's may be this, or so many times the median
_HIDES_ONE = 16  # players, beyond which their mean move says little of any one's
_NEAR = 0.25  # a move that a slightly wider sample will cover
_SMALL_MOVE = 0.2  # one that needs no damping
_OF_VALUES, _OF_ACTIONS = 100, 4  # what a fit's relative error typically adds to the residual
_HALVINGS = 8
_MORE_DIVERGED = 0.05  # the share of paths by which a strategy may lose more than the last did
_LEAST_SHARE, _GROWTH = 1 / 8, 1.5  # of the share of a sweep's change that is tried first
_WIDEST = 0.3  # of the states' scale: the least width of a sample, while the paths move most
_STRETCH = 0.5  # of a path's deviation: a network's sample reaches so much further along it
_NUMBERS_FOR_A_STATE = 80  # held at once in a step's game, besides a node's features


class Pace(NamedTuple):
    """What the line search carries from one sweep to the next."""

    share: float = 1.0  # of a sweep's change that is tried first
    move: float = 1e9  # how far the last sweep asked the paths to move, in their ranges
    moves: Sequence[float] = ()  # the same for each component of the state

    def after(self, moves: Tensor, drift: float) -> "Pace":
        """Moves that do not shrink are swinging about the answer, which smaller shares damp."""
        move = _size(moves)
        share = min(1.0, _GROWTH * self.share) if move < self.move else self.share / 2
        share = 1.0 if drift < 1 or move < _SMALL_MOVE else max(share, _LEAST_SHARE)
        return Pace(share, move, moves.tolist())


class Climbed(NamedTuple):
    policy: GaborPolicy | None  # None if no share of it keeps the states sound
    pace: Pace
    drift: float  # of its paths from the sample, in widths
    trouble: Trouble | None
    foreseen: float = 0.0  # the residual that the fits' own errors suggest
    held_back: bool = False
    strayed: bool = False  # whether some players had to be held back more than the others

    @property
    def has_found_paths(self) -> bool:
        """Whether they lie within a width of the sample, or two after a small move."""
        return not self.strayed and self.drift < (2 if self.pace.move < _NEAR else 1)


class Climber:
    """Sweeps depend on their arguments alone. What is kept between them only saves time."""

    def __init__(self, job: Job, seed: int) -> None:
        self.job, self.seed = job, seed
        self._sweep: Sweep | None = None
        self._paths: tuple[Strategy, Paths] | None = None
        self.cost = math.nan  # the players' mean, under the strategy that guides the sweep

    def quadratic(
        self, point: OperatingPoint, guide: Strategy, pace: Pace, report: Report
    ) -> Climbed:
        paths = self.paths(point, guide)
        assert self._sweep is not None
        return self._climb(self._sweep, point, guide, paths, pace, report)

    def paths(self, point: OperatingPoint, guide: Strategy) -> Paths:
        """Those along which a quadratic sweep would follow `guide`."""
        job, rung = self.job, _for_states(quadratic_rung(self.job), point)
        count = max(rung.paths, _FEWEST_PATHS)
        if self._sweep is None or self._sweep.point is not point:
            features = choose_features(job, point, rung.features, None)
            self._sweep = Sweep(job, self._stepper(point, rung), point, features, rung, 0, None)
        if self._paths is None or self._paths[0] is not guide:
            self._paths = guide, simulate(self._sweep.stepper, point, guide, count, self.seed)
        return self._paths[1]

    def network(
        self,
        point: OperatingPoint,
        earlier: GaborPolicy | None,
        level: int,
        pace: Pace,
        seed: int,
        report: Report,
    ) -> Climbed:
        """Along the paths of the point's strategy. An `earlier` answer lends its units."""
        self._sweep = self._paths = None
        job, rung = self.job, network_rung(self.job, level, point.structure.controls_noise)
        require_memory(job, rung := _for_states(rung, point))
        inherited = None if earlier is None else _in_coordinates_of(earlier.projection, point)
        point = inherited or point
        stepper = self._stepper(point, rung)
        projection = choose_features(
            job, point, rung.features, level, earlier.projection if inherited and earlier else None
        )
        if not (inherited and earlier and _alike(earlier.projection, projection)):
            earlier = None
        paths = simulate(stepper, point, point.strategy, rung.paths, self.seed)
        sweep = Sweep(job, stepper, point, projection, rung, seed, earlier)
        return self._climb(sweep, point, point.strategy, paths, pace, report)

    def _stepper(self, point: OperatingPoint, rung: Rung) -> Stepper:
        """In float32 where that is both quicker and fine enough."""
        stepper = self.job.stepper
        threads.adapt(stepper.players * rung.paths * (rung.features**2 + rung.values.units))
        fine = 0 < rung.values.aim < _FINEST_IN_FLOAT32
        if stepper.players * stepper.d <= _ALWAYS_FLOAT64 or fine or not point.suits_float32():
            return stepper
        dtype = choose_precision(stepper.game, stepper.steps, stepper.h, point.strategy).result
        return Stepper(stepper.game, stepper.steps, stepper.h, dtype)

    def _climb(
        self,
        sweep: Sweep,
        point: OperatingPoint,
        guide: Strategy,
        paths: Paths,
        pace: Pace,
        report: Report,
    ) -> Climbed:
        stepper, rung, self.cost = sweep.stepper, sweep.rung, paths.cost
        moved = paths.mean.new_tensor(pace.moves or pace.move)
        width = paths.width(point).maximum((moved / 2).clamp(max=_WIDEST) * paths.ranges(point))
        stretch = 0.0 if rung.convex else _STRETCH
        sampler = Sampler(stepper, point, paths, width, rung.paths, self.seed, stretch)
        policy, self._paths = sweep.run(sampler, guide, report), None
        paths.states.clear()
        if (found := self._line_search(sweep, point, paths, policy, pace.share)) is None:
            return Climbed(None, Pace(1.0, 0.0), math.inf, sweep.trouble)
        policy, new, share, strayed = found
        self._paths = policy, new
        moves, away = _moves(point, paths, new) / share, drift(paths, new, width) / share
        values, actions = middle(torch.stack(sweep.misfits)).tolist()
        foreseen = _OF_VALUES * values + _OF_ACTIONS * actions
        pace = pace.after(moves, away)
        return Climbed(policy, pace, away, sweep.trouble, foreseen, share < 1, strayed)

    def _line_search(
        self, sweep: Sweep, point: OperatingPoint, paths: Paths, policy: GaborPolicy, first: float
    ) -> tuple[GaborPolicy, Paths, float, bool] | None:
        """The largest share of the change to `policy` that keeps the paths sound and near.

        A mean over many players hides a few who overshoot, and who would take many sweeps to come
        back. Those get a smaller share, and the last result says whether there were any.
        """
        count = paths.count if sweep.rung.convex else min(paths.count, _CHECKED_PATHS)
        outputs = functools.cache(lambda: _outputs(policy, point.transform, paths))

        def damped(shares: Tensor | float, feedback: float) -> tuple[GaborPolicy, Paths]:
            tried = policy
            if isinstance(shares, Tensor) or shares < 1:
                old, new = outputs()
                tried = policy.scaled(feedback, old + shares * (new - old) - feedback * new)
            return tried, simulate(sweep.stepper, point, tried, count, self.seed)

        # The new feedback is kept whole, unless it alone leads the paths too far.
        shares = [first / 2**k for k in range(_HALVINGS)]
        for share, feedback in [*((s, 1.0) for s in shares), *((s / 2, s / 2) for s in shares)]:
            tried, new = damped(share, feedback)
            is_sound = new.diverged <= paths.diverged + _MORE_DIVERGED
            if is_sound and _size(_moves(point, paths, new)) < _FURTHEST:
                moves = _moves(point, paths, new, (0, 2))
                most = (_OF_THE_USUAL * -middle(-moves)).clamp(min=_LONE_MOVE)
                if not (sweep.rung.convex and len(moves) > _HIDES_ONE and (moves > most).any()):
                    return tried, new, share, False
                own = share * (most / moves).clamp(max=1)
                return *damped(own[:, None, None], feedback), share, True
        return None


def _for_states(rung: Rung, point: OperatingPoint) -> Rung:
    """Values take an exponential where investors' utilities, or powers of a stock, are likely."""
    wanted = point.structure.controls_noise or bool(point.transform.logged.any())
    return dataclasses.replace(rung, exponential=wanted)


def _moves(point: OperatingPoint, old: Paths, new: Paths, over: tuple[int, int] = (0, 1)) -> Tensor:
    """The distances between the mean paths `[steps, N, d]`, in the `old` one's ranges."""
    return ((new.mean - old.mean) / old.ranges(point)).square().mean(over).sqrt()


def _size(moves: Tensor) -> float:
    return float(moves.square().mean().sqrt())


def _outputs(policy: GaborPolicy, transform: LogTransform, paths: Paths) -> tuple[Tensor, Tensor]:
    """`[knots, N, m, 1]`: the outputs that the mean of `paths` had, and those of `policy` there."""
    times, to_output = policy.times, policy.action_map.output
    centres = transform.inverse(paths.mean)
    new = torch.cat([policy(knot * times.h, centres[knot][None]) for knot in times.knots])
    old, new = (to_output(action[..., None]) for action in (paths.action[list(times.knots)], new))
    known = (new - old).isfinite()
    return old.where(known, 0.0), new.where(known, 0.0)


def _in_coordinates_of(projection: Projection, point: OperatingPoint) -> OperatingPoint | None:
    """`point` with an earlier answer's coordinates, unless the game's boundaries are others."""
    parts = *projection.transform, projection.centre, projection.scale
    boundary, width, centre, scale = (part[..., 0].to(point.scale) for part in parts)
    mine = point.transform
    moved = (boundary - mine.boundary).abs() > mine.width.abs()
    if ((width.sign() != mine.width.sign()) | moved).any():
        return None
    transform = LogTransform(boundary, width)
    return dataclasses.replace(point, transform=transform, centre=centre, scale=scale)


def _alike(old: Projection, new: Projection) -> bool:
    return old.size == new.size and bool(len(old.owner)) == bool(len(new.owner))


def require_memory(job: Job, rung: Rung) -> None:
    """For a sweep in float32, which is the least that it can take."""
    stepper, size = job.stepper, rung.features
    working = rung.paths * stepper.players * (size + _NUMBERS_FOR_A_STATE * stepper.d)
    each = stepper.m * (size**2 + OUTPUTS * rung.actions.units) + 4 * size
    strategy = stepper.players * each * len(grid_times(job).knots)
    memory.require(
        torch.float32.itemsize * (working + strategy + stored_states(stepper, rung.paths)),
        f"a sweep of {stepper.players:,} players at {rung.paths:,} states a step",
        "give fewer knots, which shrinks the strategy, or fewer paths, which shrinks a step's work"
        if strategy > working
        else "give fewer paths or a smaller width, which shrink a step's work, or use fewer "
        "players or a machine with more memory",
        stepper.device,
    )
