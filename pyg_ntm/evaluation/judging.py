"""The test of equilibrium: how much would each player still like to change its actions?

In a Markov perfect equilibrium nobody gains by changing one step's action, at any state. Let
`Q(t, x, a)` be a player's cost-to-go if it takes the action `a` and everyone then follows the
strategy. Its best-response step is `-Q_a / Q_aa`, cut to the bounds, and its residual is that
step's mean square over time and states, divided by `Scales.action_size`.

The test only calls the strategy, so what a network cannot see or represent counts in full. It goes
in rounds. The first covers every player and step cheaply. Further rounds settle the mean if that is
unclear, and then look again, at fresh states, at the players who are still in doubt.
"""

import functools
import math
import time
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from pyg_ntm.evaluation import scans
from pyg_ntm.evaluation.best_response import best_response_steps
from pyg_ntm.evaluation.branches import (
    FEWEST,
    Branches,
    choose_steps,
    draw_branches,
    even_steps,
    survey,
)
from pyg_ntm.evaluation.classes import FEWEST_CLASSES, Classes, colour_classes, usual_number
from pyg_ntm.evaluation.far_bounds import better_bounds
from pyg_ntm.evaluation.gradients import Sampler
from pyg_ntm.evaluation.kinks import share_before_kink
from pyg_ntm.evaluation.residual import BLIND, Estimate, Evidence
from pyg_ntm.evaluation.scales import BROKEN, COST_DIGITS, take_stock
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
_FOR_ONE_OF_MANY = 5  # times `_ALL_ROUNDS`, since a player's rollouts move the whole crowd
_EXTRA_PASS = 0.4  # the work of one more backward pass along the same paths
_GROWTH = 16  # the most work in a round, over all that came before
_STATES_AT_A_STEP = 4  # at which a player is seen, where its own game or strategy changes abruptly
_MOST_BRANCHES = 300  # in the first round, unless the steps are more than half as many

_CURVATURE_DOUBT, _CURVATURE_SAMPLES = 0.05, 8  # the relative variance that calls for this many
_THINNED_SAMPLES, _THINNED_BRANCHES = 2400, 48  # with more of both, fewer branches are kept
_EVENLY, _SPARE = 0.3, 1.3  # the share of samples spread evenly; the margin on their number
_MOST_COLOURS = 32
_ONE_BY_ONE = 4000  # players, up to whom each one's running cost may be differentiated by itself
_FROM_OTHERS = 0.01  # the most noise that others in a class add to a sample, as a residual
_CLEAR = 1.5  # standard errors below its limit, at which the mean needs no more evidence
_EXACT = 0.25  # of a limit: at this standard error the estimate decides, however near it is
_FINEST_IN_FLOAT32 = 1e-7  # a tol
_REMEMBERED = 256  # players who fail, and who are in doubt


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
) -> Verdict:
    """Test `strategy` until it is clear whether it is within `tol`, or the work allowed is done.

    Args:
        strategy: It must take float32 as well as the stepper's dtype.
        effort: Multiplies the most work that is allowed.
        previous: The verdict on an earlier strategy. If that failed, this test starts from the
            same states and looks twice at the players who failed, so that luck cannot mend them.
            Its rollouts have fresh noise, so that bad luck does not last either.
        deadline: The `time.monotonic()` at which the test ends with what it has.
    """
    if previous is not None and (previous.passed(tol) or previous.seed is None):
        previous = None
    with torch.inference_mode(False), torch.no_grad():
        return _Test(stepper, strategy, social, tol, seed, ranks, deadline, previous).run(effort)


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
        act, seed = as_strategy(stepper, strategy), seeds.resolve(seed)
        return _Test(stepper, act, False, 1e-3, seed, everyone=True).run().players


class _BlownUp(Exception):
    """Too many of the strategy's paths or rollouts left the numbers."""


class _Test:
    """Tensors by player are `[N]` or `[N, m]`, and are zero at a passive node.

    With `everyone`, it goes on until each player's own figure is exact, whatever the verdict.

    Attributes:
        mean, own: The latest estimates of the mean residual, and of each player's.
        failing: Whose residual is surely above the limit.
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
        ranks: Ranks = ALONE,
        deadline: float | None = None,
        previous: Verdict | None = None,
        everyone: bool = False,
    ) -> None:
        self.stepper, self.strategy, self.social = stepper, strategy, social
        self.tol, self.limit, self.everyone = tol, WORST * tol, everyone
        self.ranks, self.deadline, self.previous = ranks, deadline, previous
        self.noise_seed = seed
        self.seed = seed if previous is None or previous.seed is None else previous.seed
        self.active, self.failing = stepper.active.nonzero()[:, 0], stepper.active & False
        self.own = Estimate(*stepper.low.new_zeros(4, stepper.players, dtype=torch.float64))
        self.work, self.budget, self.rounds = 0.0, 0.0, 0
        self.no_minimum: tuple[int, float] | None = None

    def run(self, effort: float = 1.0) -> Verdict:
        try:
            first = self._first_round()
            if not first.measured.all():
                return self._verdict(complete=self._mean_fails(first))
            self.budget = max(effort * _ALL_ROUNDS, _FIRST_ROUNDS * self.work)
            self.sampler.deadline = self.deadline or math.inf
            evidence = self._settle(first, of_mean=True)
            value, stderr = max(float(self.mean.value), 0), float(self.mean.stderr)
            if self.everyone or (value <= self.tol and value + 2 * stderr <= MARGIN * self.tol):
                # However dear the mean was, one player takes more rollouts than the mean of many.
                least = effort * _ALL_ROUNDS * (_FOR_ONE_OF_MANY if self.sparse else 1)
                self.budget = max(self.budget, least, _FIRST_ROUNDS * self.work * (effort >= 1))
                self._settle_players(evidence)
                self._try_bounds(first)
        except _BlownUp:
            players = torch.where(self.stepper.active, math.inf, 0.0)
            return Verdict(math.inf, 0.0, players, math.inf, int(players.argmax()), math.nan)
        return self._verdict()

    def _first_round(self) -> Evidence:
        stepper, colours = self.stepper, usual_number(len(self.active))
        rollouts = 2 * (2 + stepper.m) * (1 + _EXTRA_PASS * colours)  # of a branch, about
        affordable = _FIRST_ROUND / (rollouts * stepper.players * stepper.steps / 2)
        count = int(min(max(affordable, FEWEST), max(_MOST_BRANCHES, 2 * stepper.steps)))
        self.sparse = count < _STATES_AT_A_STEP * stepper.steps and not stepper.endless
        steps = choose_steps(stepper, count, self.seed)
        steps = even_steps(stepper, count) if self.sparse else steps
        branches = self._prepare(steps, is_large=affordable < FEWEST)
        classes = self._classes(self.active, colours)
        evidence = Evidence(self.stepper, branches, np.full(count, 2), classes)
        # The late branches have short rollouts, and may show a clear failure for little work.
        if self._work(evidence) > 4 * _FIRST_ROUND and self.sampler.noisy and not self.everyone:
            self._measure(evidence, np.arange(count // 2, count))
            if self._mean_fails(evidence) or self._late():
                return evidence
        self._measure(evidence)
        goes_on = evidence.measured.all() and (self.everyone or not self._mean_fails(evidence))
        missing = np.setdiff1d(
            self._rough.steps if count < stepper.steps and goes_on else [], steps
        )
        if len(missing):
            evidence = evidence.widened(self._branches(missing))
            self._measure(evidence)
        return evidence

    def _prepare(self, steps: np.ndarray, is_large: bool) -> Branches:
        """Take the strategy's measure, and draw the first branches."""
        strategy, seed = self.strategy, self.seed
        digits = COST_DIGITS * (self.tol >= _FINEST_IN_FLOAT32)
        distribution, scales = take_stock(self.stepper, strategy, steps, seed, self.social, digits)
        if distribution.diverged > BROKEN:
            raise _BlownUp
        self.scales, self.stepper = scales, scales.stepper
        self.cost = float(distribution.cost[self.active].mean())
        kept = even_steps(self.stepper).tolist() * (not self.stepper.endless)
        self.visited = {step: distribution.states[step][: scans.PATHS] for step in kept}
        branches = draw_branches(distribution, strategy, steps, seed)
        still = is_large and scans.noise_averages_out(scales, strategy, branches.x, seed)
        if (stepper := self.stepper).endless:
            length = scans.steps_remembered(scales, strategy, branches.x, self.tol, seed)
            stepper = Stepper(stepper.game, length, stepper.h, stepper.dtype)
        self.sampler = Sampler(scales, stepper, strategy, self.social, self.ranks, noisy=not still)
        return branches

    @functools.cached_property
    def _rough(self) -> scans.Rough:
        scales = self.scales
        return scans.rough_steps(scales, self.strategy, self.visited, self._per_action, self.tol)

    def _settle(self, evidence: Evidence, of_mean: bool) -> Evidence:
        """More rounds, until the mean or each player is clearly within its limit, or one is not."""
        while True:
            players = evidence.players
            figures = self.mean if of_mean else Estimate(*(part[players] for part in self.own))
            sought = self._sought(figures, of_mean)
            fails = self.failing.any() or (of_mean and self._mean_fails(evidence))
            unclear = (figures.stderr > sought) & (not (of_mean if self.everyone else fails))
            among = unclear.expand(len(players)) | of_mean
            thorough = evidence.classes.apart and evidence.samples.mean() >= _CURVATURE_SAMPLES
            bearable = _CURVATURE_DOUBT if not thorough else 1 if of_mean else BLIND
            rough = evidence.curvature_doubt(among) > bearable
            if not (rough or unclear.any()):
                return evidence
            excess, noisy = (_usual(part / sought * unclear) for part in figures[1:3])
            if not rough and (excess > 2 * noisy or noisy <= 1):
                larger = self._more_states(evidence, among)
            else:
                larger = self._more_samples(evidence, among, noisy, rough)
            if larger is None or not self._measure(larger):
                return evidence
            evidence = larger

    def _sought(self, figures: Estimate, of_mean: bool) -> Tensor:
        """For each figure, the standard error at which it would be clear which way it falls."""
        value, limit = figures.value.clamp(min=0), self.tol if of_mean else self.limit
        if self.everyone:
            return (value / 4).clamp(min=self.tol)
        within = (limit - value) / _CLEAR if of_mean else _clear_for_a_player(value, limit)
        # Much of a figure that is within its own error may be luck, which more evidence removes.
        beyond = ((value - figures.stderr - limit) / 4).minimum(figures.stderr / 2)
        return within.maximum(beyond).clamp(min=_EXACT * limit)

    def _more_states(self, evidence: Evidence, among: Tensor) -> Evidence | None:
        """Twice as many, if that is allowed. Half of the new ones are at the suspect times."""
        share = min(1, self._allowance() / self._work(evidence))
        if share < 0.25:
            return None
        self._blame(evidence, evidence.players[among])
        count = math.ceil(share * len(evidence.branches))
        steps = choose_steps(self.stepper, count, self._key(), self.by_time)
        return evidence.widened(self._branches(steps))

    def _more_samples(
        self, evidence: Evidence, among: Tensor, noisy: float, rough: bool
    ) -> Evidence | None:
        """At the same states, to divide the noise by `noisy` and to mend a `rough` curvature."""
        branches, samples, classes = evidence.branches, evidence.samples, evidence.classes
        players = evidence.players[among]
        if rough and not classes.apart:
            return self._affordable(branches, samples, self._classes(players, classes.number, True))
        shared = self.scales.coupled and not self.social and classes.number < len(players)
        if rough and shared and len(players) <= _ONE_BY_ONE and not self.sampler.one_by_one:
            self.sampler.one_by_one = True
            return self._affordable(branches, samples, classes)
        # A branch's noise falls as 1 / samples, so their sum of squares is least with this `need`.
        # A quiet branch may not have met its rare paths yet, and gets some in any case.
        squares, noises = (part[:, among] for part in evidence.weighed(self.per_size))
        single = (evidence.shares * noises.norm(dim=1)).cpu().numpy() * samples + 1e-300
        need = (1 - _EVENLY) * single ** (2 / 3) / (single ** (2 / 3)).mean() + _EVENLY
        kept = np.linalg.norm(single / need) / np.linalg.norm(single / samples)
        wanted = need * max(_SPARE * kept * noisy, 2 * samples.mean(), _CURVATURE_SAMPLES * rough)
        if wanted.sum() > _THINNED_SAMPLES and len(branches) > _THINNED_BRANCHES:
            # Where noise takes the work, a third of the states settle it for less. A state that
            # has shown a fault stays too, and stands for no others.
            shown = evidence.shares * (squares - 3 * noises).mean(1) > _EXACT * self.tol
            weight = branches.weight.where(~shown, branches.weight / 3)
            stay = shown.cpu().numpy() | np.isin(branches.steps, self._rough.steps)
            rows = np.flatnonzero(stay | (np.arange(len(branches)) % 3 == 0))
            branches = Branches(branches.steps, branches.x, weight)[rows]
            wanted = wanted[rows] * (len(wanted) / len(rows)) ** 0.5
        colours = min(2 * classes.number, _MOST_COLOURS)
        if not self.scales.coupled and float(noises.mean()) * samples.mean() > _FROM_OTHERS:
            colours = classes.number  # the noise is the game's own, and not the others'
            colours = colours if colours == len(self.active) else min(colours, FEWEST_CLASSES)
        larger = self._affordable(branches, wanted, self._classes(players, colours, classes.apart))
        return larger if larger and larger.samples.mean() >= 1.5 * samples.mean() else None

    def _settle_players(self, evidence: Evidence) -> None:
        """The doubtful start afresh: among many, some have an unlucky state or unlucky noise."""
        previous = self.previous
        doubtful = self.own.stderr > _clear_for_a_player(self.own.value, self.limit)
        if self.everyone:
            doubtful = self.own.stderr > self._sought(self.own, of_mean=False)
        if self.sparse:  # a small game has had many states at each step
            doubtful |= self._rough.lone_players
            doubtful[previous.failing + previous.doubtful if previous else []] = True
        players, stepper = doubtful.nonzero()[:, 0], self.stepper
        if len(players) and (self.everyone or not self.failing.any()):
            self._blame(evidence, players)
            if previous is not None and previous.steps and previous.h == stepper.h:
                self.by_time[previous.steps] += self.by_time.sum() / len(previous.steps) + 1e-30
            steps = choose_steps(stepper, len(evidence.branches), self._key(), self.by_time)
            steps = np.r_[steps, self._rough.lone_steps.repeat(_STATES_AT_A_STEP * self.sparse)]
            steps = np.sort(np.r_[steps, np.setdiff1d(self._rough.steps, steps)])
            samples = np.full(len(steps), round(evidence.samples.mean()))
            apart = evidence.classes.apart or self.no_minimum is not None
            classes = self._classes(players, evidence.classes.number, apart)
            fresh = self._affordable(self._branches(steps), samples, classes)
            if fresh is not None and self._measure(fresh):
                evidence = self._settle(fresh, of_mean=False)
        if (bad := self._worst() > self.limit).any():
            self._blame(evidence, bad.nonzero()[:, 0])

    def _try_bounds(self, evidence: Evidence) -> None:
        """A better action at a bound counts as a step that long, or as one that gains as much."""
        for leap in better_bounds(self.scales, self.strategy, evidence, self.social, self.seed):
            entry = leap.player, leap.component
            square = (2 * leap.gain / self.curvature[entry]).clamp(max=leap.distance**2)
            value = leap.share * square * self._per_action[entry]
            if value > self.own.value[leap.player].clamp(min=self.tol):
                self.own.value[leap.player], self.failing[leap.player] = value, value > self.limit
                self.no_minimum = leap.player, leap.step * self.stepper.h

    def _mean_fails(self, evidence: Evidence) -> bool:
        """Whether it surely does, even if the branches that are not yet measured show nothing."""
        share = evidence.branches.shares(self.stepper)[evidence.measured].sum()
        everybody = self.stepper.active[evidence.players]
        sound = evidence.measured.all() or evidence.curvature_doubt(everybody) <= _CURVATURE_DOUBT
        return bool(sound and self.mean.least() * share > self.tol)

    def _worst(self) -> Tensor:
        value = self.own.value.clamp(min=0)
        return value.maximum((self.own.value + 2 * self.own.stderr) / MARGIN)

    def _blame(self, evidence: Evidence, players: Tensor) -> None:
        """Note when the residuals of these `players` arise."""
        theirs = torch.zeros_like(self.per_size).index_copy(0, players, self.per_size[players])
        self.by_time = evidence.by_time(theirs)

    def _allowance(self) -> float:
        """The work that the next round may take."""
        most = min(self.budget - self.work, _GROWTH * max(self.work, _FIRST_ROUND) / 2)
        return 0.0 if self._late() else most

    def _affordable(
        self, branches: Branches, samples: np.ndarray, classes: Classes
    ) -> Evidence | None:
        """A round with whole samples, cut to the allowance if it can be."""
        evidence, most = Evidence(self.stepper, branches, samples, classes), self._allowance()
        share = min(most / self._work(evidence), 1)
        evidence.samples = np.ceil(samples * share).clip(min=2).astype(int)
        return evidence if self._work(evidence) <= 1.5 * most else None

    def _work(self, evidence: Evidence, rows: np.ndarray | slice = slice(None)) -> float:
        stepper, classes = self.sampler.stepper, evidence.classes
        lengths = stepper.steps - evidence.branches.steps * (not stepper.endless)
        passes = 1 + _EXTRA_PASS * (0 if classes.apart else classes.number - 1)
        paths = (self.sampler.paths(evidence.samples, classes) * lengths)[rows]
        return float(paths.sum() * passes * stepper.players * math.sqrt(stepper.d))

    def _key(self) -> int:
        return seeds.derive(self.seed, "branches", self.rounds)

    def _branches(self, steps: np.ndarray) -> Branches:
        distribution = survey(self.stepper, self.strategy, steps, self._key())
        return draw_branches(distribution, self.strategy, steps, self._key())

    def _measure(self, evidence: Evidence, rows: np.ndarray | None = None) -> bool:
        """The branches `rows`, or all that are left, from the last back. False if time ran out."""
        rows = np.flatnonzero(~evidence.measured) if rows is None else rows
        sampler, classes, self.rounds = self.sampler, evidence.classes, self.rounds + 1
        paths = sampler.paths(evidence.samples[rows], classes).cumsum()
        batches = math.ceil(paths[-1] / (sampler.paths_at_once * self.ranks.size))
        batch = (paths - 1) * batches // paths[-1]
        for part in np.split(rows, np.flatnonzero(np.diff(batch)) + 1)[::-1]:
            seed = seeds.derive(self.noise_seed, self.rounds, int(part[0]))
            branches, running = evidence.branches[part], None
            sums = sampler.sums(branches, evidence.samples[part], classes, seed)
            if sampler.one_by_one:
                pairs = zip(branches.steps.tolist(), branches.x, strict=True)
                running = torch.stack([sampler.running(*pair, classes.players) for pair in pairs])
            if (late := self._late()) and self.budget:  # a later round may have left samples out
                return False
            kept = functools.partial(
                share_before_kink, self.scales, self.strategy, branches, classes
            )
            bounded = self.stepper.bounds_actions
            evidence.add(
                part, best_response_steps(sums, bounded, running, kept if sampler.noisy else None)
            )
            self.work += self._work(evidence, part)
            if late:
                break
        self._update(evidence)
        return not late

    def _update(self, evidence: Evidence) -> None:
        players, stepper = evidence.players, self.stepper
        of_all = len(players) == len(self.active)
        if of_all:
            if evidence.lost > BROKEN:
                raise _BlownUp
            square = self.scales.unit.double().square()
            curvature = torch.zeros_like(square).index_copy(0, players, evidence.curvature())
            self.curvature = curvature / square / self.scales.weight[:, None]
            size = self.scales.action_size(self.curvature).maximum(square * stepper.precision**2)
            movable = stepper.low < stepper.high
            self._per_action = movable / movable.sum(1, keepdim=True).clamp(min=1) / size
            self.per_size = self._per_action * square
        own, mean = evidence.estimates(self.per_size, self.tol)
        for whole, part in zip(self.own, own, strict=True):
            whole[players] = part
        self.failing[players] = own.least(len(players)) > self.limit
        if of_all:
            self.mean, self.by_time = mean, evidence.by_time(self.per_size)
        self.no_minimum = evidence.no_minimum() or (None if of_all else self.no_minimum)

    @functools.cached_property
    def _adjacency(self) -> sp.csr_array:
        return normalised_adjacency(self.stepper.game.graph)

    def _classes(self, players: Tensor, number: int, apart: bool = False) -> Classes:
        return colour_classes(self.scales, self._adjacency, players, number, apart or self.social)

    def _late(self) -> bool:
        late = time.monotonic() > (self.deadline or math.inf)
        return self.deadline is not None and any(self.ranks.gather(late))

    def _verdict(self, complete: bool = True) -> Verdict:
        worst, value = self._worst(), self.own.value.clamp(min=0)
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
            _largest(value, self.failing),
            _largest(worst, (worst > self.limit) & ~self.failing),
            [] if self.stepper.endless else np.flatnonzero(suspect).tolist(),
            complete,
            self.seed,
            self.stepper.h,
        )


def _clear_for_a_player(value: Tensor, limit: float) -> Tensor:
    """The largest standard error that leaves no doubt. A figure far below `limit` may have more."""
    return (torch.where(value <= limit / 3, 2 * limit, limit) - value) / 2


def _usual(ratios: Tensor) -> float:
    """The upper quartile of those that are not zero, since one round must serve them all."""
    ratios = ratios.nan_to_num(0, 1e9)
    return float(ratios[ratios > 0].quantile(0.75)) if ratios.any() else 0.0


def _largest(figures: Tensor, among: Tensor) -> list[int]:
    return figures.where(among, -1.0).topk(min(_REMEMBERED, int(among.sum()))).indices.tolist()
