"""The test of equilibrium: how much would each player still like to change its actions?

In a Markov perfect equilibrium nobody gains by changing one step's action, at any state. Let
`Q(t, x, a)` be a player's cost-to-go if it takes the action `a` and everyone then follows the
strategy. Its best-response step is `-Q_a / Q_aa`, cut to the bounds, and its residual is that
step's mean square over time and states, divided by `Scales.action_size`.

The test only calls the strategy, so what a network cannot see or represent counts in full. It goes
in rounds. The first covers every player and step cheaply. Further rounds settle the mean if that is
unclear, and then look again at the players who are still in doubt, at the times that are suspect.
"""

import functools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from pyg_ntm.evaluation.best_response import best_response_steps
from pyg_ntm.evaluation.branches import Branches, choose_steps, draw_branches, survey
from pyg_ntm.evaluation.classes import FEWEST_CLASSES, Classes, colour_classes, usual_number
from pyg_ntm.evaluation.far_bounds import better_bounds
from pyg_ntm.evaluation.gradients import Sampler
from pyg_ntm.evaluation.residual import Estimate, Evidence
from pyg_ntm.evaluation.scales import BROKEN, take_stock
from pyg_ntm.evaluation.strategies import as_strategy, stepper_for
from pyg_ntm.evaluation.verdict import MARGIN, WORST, Verdict
from pyg_ntm.graphs.laplacian import normalised_adjacency
from pyg_ntm.model.game import Game
from pyg_ntm.model.solution import Solution
from pyg_ntm.model.stepper import Stepper, Strategy
from pyg_ntm.runtime import seeds, threads
from pyg_ntm.runtime.distributed import ALONE, Ranks

# Work is counted in states, once for each step that they are simulated.
_FIRST_ROUND, _ALL_ROUNDS = 400_000, 30_000_000
_FIRST_ROUNDS = 6  # the budget of a game so large that `_ALL_ROUNDS` is less than this many of them
_EXTRA_PASS = 0.4  # the work of one more backward pass along the same paths
_GROWTH = 16  # the most work in a round, over that in the one before
_FEWEST_BRANCHES, _BRANCHES_FOR_A_STEP = 12, 2  # in the first round: at least, and at most
_FEW_STEPS = 32  # a game with fewer steps, or with no horizon, has as many branches as with these

_CURVATURE_DOUBT, _CURVATURE_SAMPLES = 0.05, 8  # the relative variance that calls for this many
_CROWD = 2000  # players, among whom a few are always in doubt at first, mostly for nothing
_THINNED = 24  # samples at a branch, above which fewer branches are kept
_EVENLY, _SPARE = 0.3, 1.3  # the share of samples spread evenly; the margin on their number
_MOST_COLOURS = 32
_FROM_OTHERS = 0.01  # the most noise that others in a class add to a sample, as a residual
_EXACT = 0.25  # of tol: at this standard error the estimate decides, however near tol it is
# A few rollouts at a branch can agree by chance, and the next test repeats a failed one's draws. So
# a failure must stand this many standard errors of the rollouts' noise above tol.
_BEYOND_NOISE = 4
_FINEST_IN_FLOAT32 = 1e-7  # a tol
_REMEMBERED = 256  # players who fail, and who are in doubt
_SECONDS_BETWEEN_TICKS = 1.0


def judge(
    stepper: Stepper,
    strategy: Strategy,
    *,
    social: bool,
    tol: float,
    seed: int,
    effort: float = 1.0,
    ranks: Ranks = ALONE,
    previous: Verdict | None = None,
    deadline: float | None = None,
    tick: Callable[[], None] | None = None,
) -> Verdict:
    """Test `strategy` until it is clear whether it is within `tol`, or the work allowed is done.

    Args:
        strategy: It must take float32 as well as the stepper's dtype.
        effort: Multiplies the most work that is allowed.
        previous: The verdict on an earlier strategy. If that failed, this test takes the same
            draws, and looks twice at the players who failed, so that luck cannot mend them.
        deadline: The `time.monotonic()` after which no more rollouts are begun.
        tick: Called about once a second.
    """
    if previous is not None and (previous.passed(tol) or previous.seed is None):
        previous = None
    seed = seed if previous is None or previous.seed is None else previous.seed
    with torch.inference_mode(False), torch.no_grad():
        test = _Test(stepper, strategy, social, tol, seed, effort, ranks, deadline, tick)
        return test.run(previous)


def residuals(
    game: Game,
    strategy: Callable[[float, Tensor], Tensor] | Solution,
    *,
    steps: int = 50,
    seed: int | None = None,
    dt: float | None = None,
) -> Tensor:
    """Each player's own estimate of its relative error, as a tensor ``[N]``.

    It is the mean square of the change of action that the player would want, at states on the
    strategy's paths and beside them, over the square of the action's size: see :doc:`checking`.
    It is 0 at a passive node, and infinite if the states blow up.

    Args:
        game: The game.
        strategy: Any differentiable ``strategy(t, x)`` from ``[paths, N]`` states to actions.
        steps: The Euler grid's number of steps.
        seed: Makes the result repeatable.
        dt: The grid's step, in place of ``steps``. A game without a horizon needs it, unless
            ``strategy`` is a solution that has one.
    """
    with torch.inference_mode(False), torch.no_grad(), threads.sharing_cores():
        stepper = stepper_for(game, strategy, steps, dt)
        threads.adapt(64 * stepper.players)
        test = _Test(stepper, as_strategy(stepper, strategy), False, 1e-3, seeds.resolve(seed))
        return test.run(everyone=True).players


class _Round(NamedTuple):
    branches: Branches
    samples: np.ndarray  # at each branch
    classes: Classes


class _BlownUp(Exception):
    """Too many of the strategy's paths or rollouts left the numbers."""


class _Test:
    """Tensors by player are `[N]` or `[N, m]`, and are zero at a passive node.

    Attributes:
        mean, own: The latest estimates of the mean residual, and of each player's.
        per_size: What multiplies a squared best-response step, to give its part in a residual.
        curvature: The mean curvature of a step's cost-to-go in each action.
        by_time: `[steps]`, where the last round found the residual.
    """

    def __init__(
        self,
        stepper: Stepper,
        strategy: Strategy,
        social: bool,
        tol: float,
        seed: int,
        effort: float = 1.0,
        ranks: Ranks = ALONE,
        deadline: float | None = None,
        tick: Callable[[], None] | None = None,
    ) -> None:
        self.stepper, self.strategy, self.social = stepper, strategy, social
        self.tol, self.limit, self.seed, self.effort = tol, WORST * tol, seed, effort
        self.ranks, self.deadline, self.callback = ranks, deadline, tick
        self.active = stepper.active.nonzero()[:, 0]
        self.own = Estimate(*stepper.low.new_zeros(3, stepper.players, dtype=torch.float64))
        self.work, self.rounds, self.last_tick = 0.0, 0, time.monotonic()
        self.no_minimum: tuple[int, float] | None = None

    def run(self, previous: Verdict | None = None, everyone: bool = False) -> Verdict:
        """With `everyone`, go on until each player's own figure is exact, whatever the verdict."""
        try:
            first, evidence = self._first_round(everyone)
            bends = evidence.direct.curvature
            if not evidence.measured.all():
                return self._verdict(complete=self._mean_fails(evidence))
            self.budget = max(self.effort * _ALL_ROUNDS, _FIRST_ROUNDS * self.work)
            plan, evidence = self._settle_mean(first, evidence, everyone)
            if everyone or self._mean_passes():
                self._settle_players(plan, evidence, previous, everyone)
                self._try_bounds(first, bends)
        except _BlownUp:
            players = torch.where(self.stepper.active, math.inf, 0.0)
            return Verdict(math.inf, 0.0, players, math.inf, int(players.argmax()), math.nan)
        return self._verdict()

    def _first_round(self, everyone: bool) -> tuple[_Round, Evidence]:
        stepper, colours = self.stepper, usual_number(len(self.active))
        rollouts = 2 * (2 + stepper.m) * (1 + _EXTRA_PASS * colours)  # of a branch, about
        affordable = _FIRST_ROUND / (rollouts * stepper.players * stepper.steps / 2)
        most = _BRANCHES_FOR_A_STEP * max(stepper.steps * (not stepper.endless), _FEW_STEPS)
        count = int(min(max(affordable, _FEWEST_BRANCHES), most))
        steps = choose_steps(stepper, count, self.seed)
        digits = {} if self.tol >= _FINEST_IN_FLOAT32 else {"cost_digits": 0.0}
        distribution, self.scales = take_stock(
            stepper, self.strategy, steps, self.seed, self.social, **digits
        )
        if distribution.diverged > BROKEN:
            raise _BlownUp
        self.stepper, self.cost = self.scales.stepper, float(distribution.cost[self.active].mean())
        self.sampler = Sampler(self.scales, self.strategy, self.social, self.ranks, self._tick)
        branches = draw_branches(distribution, self.strategy, steps, self.seed)
        del distribution
        plan = _Round(branches, np.full(count, 2), self._classes(self.active, colours))
        evidence = Evidence(self.scales, branches, plan.samples, self.active)
        # The late branches have short rollouts, and may show a clear failure for little work.
        middle = count // 2 if self._work(plan) > 4 * _FIRST_ROUND and not everyone else 0
        for first, last in [(middle, count), (0, middle)][: 1 + bool(middle)]:
            self._measure(plan, evidence, first, last)
            self._update(evidence)
            if self._mean_fails(evidence) or self._late():
                break
        return plan, evidence

    def _settle_mean(
        self, plan: _Round, evidence: Evidence, everyone: bool
    ) -> tuple[_Round, Evidence]:
        """Rounds for everyone, until the mean is clearly within `tol` or clearly not."""
        first = plan
        while True:
            value, stderr, noise = (float(part) for part in self.mean)
            rough = not self._curvature_is_sound(plan, evidence)
            within = value + stderr <= self.tol and value + 2 * stderr <= 1.5 * self.tol
            within &= self._mean_passes()
            # A gross fault at a few states fails, however uncertain it is how rare they are.
            gross = plan is not first and value - 3 * noise > self.limit
            exact = stderr <= _EXACT * self.tol
            clear = within or exact or gross or self._mean_fails(evidence) or everyone
            if clear and not rough:
                break
            larger = plan._replace(classes=self._classes(self.active, plan.classes.number, True))
            if plan.classes.apart or not rough:
                larger = self._more_evidence(plan, evidence, rough)
            if (found := self._run(larger, plan)) is None:
                break
            plan, evidence = found
        return plan, evidence

    def _more_evidence(self, plan: _Round, evidence: Evidence, rough: bool) -> _Round:
        """More states, or more rollouts at the same ones, whichever the error comes from."""
        value, stderr, noise = (float(part) for part in self.mean)
        sought = max((value - stderr - self.tol) / 2, (self.tol - value + stderr) / 2.5)
        sought = max(min(sought, max(value - stderr, self.tol) / 2), _EXACT * self.tol)
        branches, least = plan.branches, _CURVATURE_SAMPLES if rough else 2
        if stderr > sought and (stderr > 2 * noise or noise <= sought):
            more = min(max((stderr / sought) ** 2 - 1, 1), 3) * len(branches)
            branches = branches + self._fresh_branches(int(more))
            each = max(plan.samples.mean(), least)
            return _Round(branches, np.full(len(branches), each), plan.classes)
        # A branch's noise falls as 1 / samples, so their sum of squares is least with this `need`.
        # A quiet branch may not have met its rare paths yet, and gets some in any case.
        noises = (evidence.direct.noise * self.per_size[self.active]).sum(-1)
        single = (evidence.shares * noises.norm(dim=1)).cpu().numpy() * plan.samples + 1e-300
        need = (1 - _EVENLY) * single ** (2 / 3) / (single ** (2 / 3)).mean() + _EVENLY
        kept = np.linalg.norm(single / need) / np.linalg.norm(single / plan.samples)
        samples = max(_SPARE * kept * noise / sought, 2 * plan.samples.mean(), least) * need
        if samples.mean() > _THINNED and len(branches) > 2 * _THINNED:
            # Where noise takes the work, a third of the states settle it for less.
            branches, samples = branches[::3], samples[::3] * 3**0.5
        colours = min(2 * plan.classes.number, _MOST_COLOURS)
        if not self.scales.coupled and float(noises.mean()) * plan.samples.mean() > _FROM_OTHERS:
            colours = plan.classes.number  # the noise is the game's own, and not the others'
            colours = colours if colours == len(self.active) else min(colours, FEWEST_CLASSES)
        return _Round(branches, samples, self._classes(self.active, colours, plan.classes.apart))

    def _settle_players(
        self, plan: _Round, evidence: Evidence, previous: Verdict | None, everyone: bool
    ) -> None:
        """Rounds for the doubtful alone, at fresh states: one unlucky state condemns nobody."""
        doubtful = self._doubtful(everyone)
        # However dear the mean was, a single player takes more rollouts than the mean of many.
        self.budget = max(self.budget, _FIRST_ROUNDS * self.work * (self.effort >= 1))
        if previous is not None and len(plan.branches) < self.stepper.steps:
            doubtful[previous.failing + previous.doubtful] = True
        # Among many players, some have the luck that their noise looks like a fault.
        sure = len(self.active) == plan.classes.number
        while doubtful.any() and (everyone or not (sure and self._some_player_fails())):
            players = doubtful.nonzero()[:, 0]
            self.by_time = evidence.by_time((self.per_size * doubtful[:, None])[evidence.players])
            if previous is not None and previous.steps and previous.h == self.stepper.h:
                self.by_time[previous.steps] += self.by_time.sum() / len(previous.steps) + 1e-30
            value, stderr, noise = (part[players] for part in self.own)
            sought = ((value - self.limit).abs() / 3).clamp(min=self.limit / 4)
            sought = (value / 4).clamp(min=self.tol) if everyone else sought
            noisy = float((noise / sought).quantile(0.75))
            samples = plan.samples.mean() * min(max(noisy, 1), _GROWTH)
            first = len(evidence.players) == len(self.active) > _CROWD
            count = len(plan.branches) * (1 if noisy > 2 or first else 2)
            apart = plan.classes.apart or self.no_minimum is not None
            classes = self._classes(players, plan.classes.number, apart)
            larger = _Round(self._fresh_branches(count), np.full(count, samples), classes)
            if (found := self._run(larger, plan)) is None:
                break
            (plan, evidence), previous, sure = found, None, True
            doubtful &= self._doubtful(everyone)
        bad = self._worst() > self.limit
        if bad.any():
            self.by_time = evidence.by_time((self.per_size * bad[:, None])[evidence.players])

    def _try_bounds(self, plan: _Round, bends: Tensor) -> None:
        """A better action at a bound counts as a step that long, or as one that gains as much."""
        scales, strategy = self.scales, self.strategy
        for leap in better_bounds(
            scales, strategy, plan.branches, plan.classes, bends, self.social, self.seed
        ):
            entry = leap.player, leap.component
            square = (2 * leap.gain / self.curvature[entry]).clamp(max=leap.distance**2)
            value = leap.share * square / scales.unit[entry] ** 2 * self.per_size[entry]
            if value > self.own.value[leap.player].clamp(min=self.tol):
                self.own.value[leap.player] = value
                self.no_minimum = leap.player, leap.step * self.stepper.h

    def _mean_fails(self, evidence: Evidence) -> bool:
        """Whether it surely does, even if the branches that are not yet measured show nothing."""
        share = evidence.branches.shares(self.stepper)[evidence.measured].sum()
        value, stderr, noise = (float(part) for part in self.mean)
        least = (value - max(2 * stderr, _BEYOND_NOISE * noise)) * share
        sound = evidence.measured.all() or evidence.curvature_doubt <= _CURVATURE_DOUBT
        return bool(least > self.tol and sound)

    def _mean_passes(self) -> bool:
        value, stderr, _ = self.mean
        # An estimate below zero is luck, and earns no room for its own error.
        return bool(value <= self.tol and value.clamp(min=0) + 2 * stderr <= MARGIN * self.tol)

    def _some_player_fails(self) -> bool:
        return bool((self.own.value - 3 * self.own.stderr > self.limit).any())

    def _doubtful(self, everyone: bool) -> Tensor:
        value, stderr, _ = self.own
        if everyone:
            return stderr > (value / 4).clamp(min=self.tol)
        bound = value + 2 * stderr
        return ~((bound <= self.limit) | (value <= self.limit / 3) & (bound <= 2 * self.limit))

    def _worst(self) -> Tensor:
        value = self.own.value.clamp(min=0)
        return value.maximum((self.own.value + 2 * self.own.stderr) / MARGIN)

    def _curvature_is_sound(self, plan: _Round, evidence: Evidence) -> bool:
        thorough = plan.classes.apart and plan.samples.mean() >= _CURVATURE_SAMPLES
        return thorough or evidence.curvature_doubt <= _CURVATURE_DOUBT

    def _affordable(self, plan: _Round, last: _Round) -> _Round | None:
        """`plan` with whole samples, cut to the budget; `None` if that leaves little of it."""
        most = min(self.budget - self.work, _GROWTH * max(self._work(last), _FIRST_ROUND / 2))
        share = min(most / self._work(plan), 1)
        cut = plan._replace(samples=np.ceil(plan.samples * share).clip(min=2).astype(int))
        gains = share == 1 or cut.samples.mean() >= 1.5 * last.samples.mean()
        gains |= len(cut.branches) > len(last.branches)
        return cut if gains and self._work(cut) <= 1.5 * most else None

    def _work(self, plan: _Round) -> float:
        stepper, classes = self.stepper, plan.classes
        lengths = stepper.steps - plan.branches.steps * (not stepper.endless)
        passes = 1 + _EXTRA_PASS * (0 if classes.apart else classes.number - 1)
        paths = self.sampler.paths(plan.samples, classes)
        return float((paths * lengths).sum() * passes * stepper.players * math.sqrt(stepper.d))

    def _fresh_branches(self, count: int) -> Branches:
        seed = seeds.derive(self.seed, "branches", self.rounds)
        steps = choose_steps(self.stepper, count, seed, self.by_time)
        distribution = survey(self.stepper, self.strategy, steps, seed)
        return draw_branches(distribution, self.strategy, steps, seed)

    def _run(self, wanted: _Round, last: _Round) -> tuple[_Round, Evidence] | None:
        """A whole round, or `None` if the budget or the deadline leaves no room for one."""
        plan = self._affordable(wanted, last)
        if plan is None or self._late():
            return None
        evidence = Evidence(self.scales, plan.branches, plan.samples, plan.classes.players)
        self._measure(plan, evidence, 0, len(plan.branches))
        if not evidence.measured.all():
            return None
        self._update(evidence)
        return plan, evidence

    def _measure(self, plan: _Round, evidence: Evidence, first: int, last: int) -> None:
        """The branches from `last` back to `first`, a batch at a time, until the deadline."""
        sampler, self.rounds = self.sampler, self.rounds + 1
        paths = sampler.paths(plan.samples, plan.classes)[first:last].cumsum()
        batch = (paths - 1) // (sampler.paths_at_once * self.ranks.size)
        edges = first + np.r_[0, np.flatnonzero(np.diff(batch)) + 1, last - first]
        for low, high in zip(edges[-2::-1].tolist(), edges[:0:-1].tolist(), strict=True):
            which, seed = slice(low, high), seeds.derive(self.seed, self.rounds, low)
            branches = plan.branches[which]
            sums = sampler.sums(branches, plan.samples[which], plan.classes, evidence.window, seed)
            evidence.add(which, best_response_steps(sums, self.stepper.bounds_actions))
            self.work += self._work(_Round(branches, plan.samples[which], plan.classes))
            if self._late():
                break

    def _update(self, evidence: Evidence) -> None:
        players, stepper = evidence.players, self.stepper
        of_all = len(players) == len(self.active)
        if of_all:
            if evidence.lost > BROKEN:
                raise _BlownUp
            square = self.scales.unit.double().square()
            curvature = torch.zeros_like(square).index_copy(0, players, evidence.curvature())
            self.curvature = curvature / square / self.scales.weight[:, None]
            size = self.scales.action_size(self.curvature)
            movable = stepper.low < stepper.high
            self.per_size = movable / movable.sum(1, keepdim=True).clamp(min=1) * square
            self.per_size /= size.maximum(square * stepper.precision**2)
        own, mean = evidence.estimates(self.per_size[players], self.tol)
        for whole, part in zip(self.own, own, strict=True):
            whole[players] = part
        if of_all:
            self.mean, self.by_time = mean, evidence.by_time(self.per_size[players])
        self.no_minimum = evidence.no_minimum() or (None if of_all else self.no_minimum)

    @functools.cached_property
    def _adjacency(self) -> sp.csr_array:
        return normalised_adjacency(self.stepper.game.graph)

    def _classes(self, players: Tensor, number: int, apart: bool = False) -> Classes:
        return colour_classes(self.scales, self._adjacency, players, number, apart or self.social)

    def _tick(self) -> None:
        threads.adapt()
        if self.callback is not None and time.monotonic() > self.last_tick + _SECONDS_BETWEEN_TICKS:
            self.last_tick = time.monotonic()
            self.callback()

    def _late(self) -> bool:
        return self.deadline is not None and self.ranks.from_first(time.monotonic() > self.deadline)

    def _verdict(self, complete: bool = True) -> Verdict:
        worst, value = self._worst(), self.own.value.clamp(min=0)
        failing, bad = value - 2 * self.own.stderr > self.limit, worst > self.limit
        suspect = self.by_time > max(self.by_time.max() / 5, self.by_time.mean())
        return Verdict(
            max(float(self.mean.value), 0.0),
            float(self.mean.stderr),
            value.float(),
            float(worst.max()),
            int(worst.argmax()),
            self.cost,
            self.no_minimum,
            self.work,
            _largest(value, failing),
            _largest(worst, bad & ~failing),
            [] if self.stepper.endless else np.flatnonzero(suspect).tolist(),
            complete,
            self.seed,
            self.stepper.h,
        )


def _largest(figures: Tensor, among: Tensor) -> list[int]:
    return figures.where(among, -1.0).topk(min(_REMEMBERED, int(among.sum()))).indices.tolist()
