"""A backward sweep: solve each step's game at sampled states, and fit its strategy and values."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyg_ntm.fitting.regression import CROWD, Regression
from pyg_ntm.model.distribution import middle
from pyg_ntm.model.stepper import Stepper, Strategy
from pyg_ntm.nn.gabor_net import OUTPUTS, Features, GaborWeights, Units
from pyg_ntm.policies.gabor import ActionMap, GaborPolicy
from pyg_ntm.policies.projection import Projection
from pyg_ntm.runtime import threads
from pyg_ntm.runtime.distributed import ALONE
from pyg_ntm.solvers.induction.affine import grid_times
from pyg_ntm.solvers.induction.job import Job, Report
from pyg_ntm.solvers.induction.operating_point import OperatingPoint
from pyg_ntm.solvers.induction.quadratic import INFINITE, UNBOUNDED, Trouble
from pyg_ntm.solvers.nonlinear import targets
from pyg_ntm.solvers.nonlinear.bellman import Bellman, Stage
from pyg_ntm.solvers.nonlinear.guesses import Guesses
from pyg_ntm.solvers.nonlinear.next_value import NextValue
from pyg_ntm.solvers.nonlinear.rungs import Rung
from pyg_ntm.solvers.nonlinear.sampling import Sampler
from pyg_ntm.solvers.nonlinear.step_game import Play, Search, StepGame

_COLD_ROUNDS, _WARM_ROUNDS = 40, 10  # of Newton's method, without and with a later step to follow
_RATE_ROUNDS = 2, 10  # to find an exponential's rate: from the later step's, and at the last step
_ROOM = 2.0  # of the range of the actions found: how far beyond it a strategy may go

# An action's unit is its spread over the sample but, much as in the test, at least these shares:
_OF_THE_LATER = 0.9  # of the later step's unit,
_OF_ALL_STEPS = 0.5  # of its spread over all steps,
_OF_THE_LEVEL = 0.8  # of its distance from the myopic action, up to the action scale,
_OF_THE_SCALE, _AT_FIRST = 0.05, 0.3  # and of that scale, later and at first.

# Actions are sought no further from the guide's than moves the next state by so many of its
# sample's widths, or by so many of this share of its spread.
_REACH, _NARROWEST = 2.0, 0.2
_RUNAWAY = 0.25  # if this share of a player's states press on that limit, it is too near,
_FURTHER, _EXTENSIONS = 5.0, 6  # and is moved out by this factor, where the values allow it

# Without a horizon, the strategy is looked at after spans that grow by this factor.
_SPANS, _FIRST_SPAN = 1.3, 3
_SETTLED = 0.3  # of the square root of tol: a change over a span that ends the repetition
_PATIENCE = 4  # times the steps that the discount allows
_FIRST_STAKE = 20  # steps' worth of an action's cost, for which a stock counts at first


class _Step(NamedTuple):
    """What is found at one step."""

    actions: GaborWeights
    limits: Tensor  # [2, N, m, 1]
    fitted: Tensor  # [P, N, m]: the strategy's actions at the sampled states
    value: Tensor  # [P, N]: their cost-to-go


class _Sample(NamedTuple):
    x: Tensor
    features: Features
    usual: Tensor  # the guide's actions


class Sweep:
    """The units of an `earlier` answer are tried at each step, before any new ones are sought.

    Attributes:
        trouble: A step and a player for whom no best action or no finite value was found.
        misfits: `[2]` for each step: the relative errors of the values' fit and the strategy's.
    """

    def __init__(
        self,
        job: Job,
        stepper: Stepper,
        point: OperatingPoint,
        projection: Projection,
        rung: Rung,
        seed: int,
        earlier: GaborPolicy | None,
    ) -> None:
        self.job, self.stepper, self.point, self.projection = job, stepper, point, projection
        self.rung, self.earlier, units = rung, earlier, rung.values.units
        sizes = rung.paths * (OUTPUTS * units + projection.size**2), rung.paths * units
        self.ranks = job.ranks if stepper.players > CROWD else ALONE
        next_value = NextValue(stepper, projection, projection.blocks(*sizes))
        self.bellman = Bellman(job, point.structure, next_value)
        source = stepper.generator(seed, "units")
        self.values, self.actions = (
            Regression(projection, budget, source, self.ranks)
            for budget in (rung.values, rung.actions)
        )
        domain = job.domain
        side = domain.open_low.to(domain.low) - (domain.open_high & ~domain.open_low).to(domain.low)
        end = domain.low.where(domain.open_low, domain.high.where(domain.open_high, 0.0))
        self.action_map = ActionMap(end[..., None], side[..., None])
        self._is_bounded = domain.is_bounded or stepper.bounds_vary
        self._scale = point.distribution.action_scale.to(stepper.dtype)

    def run(self, sampler: Sampler, guide: Strategy, report: Report) -> GaborPolicy:
        """`guide` is the strategy whose paths the `sampler` follows."""
        self.trouble: Trouble | None = None
        self.misfits: list[Tensor] = []
        self._sampler, self._guide, self._unit = sampler, guide, _AT_FIRST * self._scale
        self._extended = torch.ones_like(self._scale)
        self._rate: Tensor | None = None
        self._covered = self._scale.new_ones(1, 1)  # how far the last step's next values held
        self._guesses = Guesses(self._scale)
        self.game = StepGame(self.job, self.point.structure, self.bellman)
        found = self._repeat(report) if self.stepper.endless else self._backwards(report)
        weights, limits, units = zip(*found, strict=True)
        return GaborPolicy(
            grid_times(self.job),
            self.projection,
            self.action_map,
            weights,
            torch.stack(limits),
            units,
        )

    def _backwards(self, report: Report) -> list[tuple[GaborWeights, Tensor, Units]]:
        steps, knots = self.stepper.steps, set(grid_times(self.job).knots)
        x, found, later = self._sampler.draw(steps), [], None
        features, value = self._features(x), self.stepper.final_cost(x)
        for step in reversed(range(steps)):
            stage = Stage(step * self.stepper.h, self._fit_values(step, features, value))
            sample = self._sample(step)
            later = self._step(step, stage, sample, later and self._follow(later, sample.features))
            features, value = sample.features, later.value
            if step in knots:
                found.append((later.actions, later.limits, stage.next_value.units))
            report(steps - 1 - step, steps)
        return found[::-1]

    def _repeat(self, report: Report) -> list[tuple[GaborWeights, Tensor, Units]]:
        """Without a horizon: value iteration on one sample, until the strategy stays as it is."""
        sample, last = self._sample(0), None
        size: Tensor | None = None
        value, before = self._first_value(sample), sample.usual
        accuracy = max(_SETTLED * math.sqrt(self.job.settings.tol), self.rung.accuracy / 4)
        due, most = _FIRST_SPAN, _PATIENCE * self.stepper.steps + 100
        for done in itertools.count():
            improve = done < _FIRST_SPAN or done == due
            stage = Stage(0.0, self._fit_values(0, sample.features, value, improve))
            self.trouble, self.misfits = None, []  # only the limit need be an equilibrium
            last = self._step(0, stage, sample, last and last.fitted, improve)
            value = last.value
            if done != due:
                continue
            report(done, None)
            change = ((last.fitted - before) / self._unit).nan_to_num(0).square().mean().sqrt()
            earlier, size = size, (value - middle(value)).abs().nanmean(0)
            growing = earlier is None or bool((size > _SPANS**0.5 * earlier).any())
            if change < accuracy and not growing or done > most:
                break
            before, due = last.fitted, math.ceil(_SPANS * done) + _FIRST_SPAN
        assert last is not None and size is not None
        if growing:
            self.trouble = Trouble(INFINITE, 0, int(size.nan_to_num(math.inf).argmax()))
        return [(last.actions, last.limits, stage.next_value.units)]

    def _first_value(self, sample: _Sample) -> Tensor:
        """One that cares for positive stocks keeps the first actions from spending them all."""
        (x, _, usual), stepper, transform = sample, self.stepper, self.point.transform
        other = self.job.domain.toward(usual, usual + _OF_THE_SCALE * self._scale)
        change = stepper.move(0.0, x, other).cost - stepper.move(0.0, x, usual).cost
        stocks = (transform(x) * transform.logged).sum(2)
        if self.point.structure.moves_others:
            stocks = stocks + stepper.game.neighbour_mean(stocks)
        return -_FIRST_STAKE / _OF_THE_SCALE * middle(change.abs()).nan_to_num(0, 0, 0) * stocks

    def _features(self, x: Tensor, edges: bool = True) -> Features:
        y = self.projection.standardised(x.permute(1, 2, 0))
        return self.projection(y, edges=edges and self.rung.values.units > 0)

    def _sample(self, step: int) -> _Sample:
        x = self._sampler.draw(step)
        usual = self.stepper.act(self._guide, step * self.stepper.h, x)
        usual = usual.where(usual.isfinite(), self._sampler.paths.action[step])
        return _Sample(x, self._features(x), usual)

    def _act(self, features: Features, weights: GaborWeights, limits: Tensor) -> Tensor:
        output = self.projection.evaluate(features, weights).clamp(*limits)
        return self.action_map.action(output).permute(2, 0, 1)

    def _follow(self, later: _Step, features: Features) -> Tensor:
        """The later step's strategy at these states, as a first guess."""
        weights = later.actions._replace(radius=_ROOM * later.actions.radius)
        return self._act(features, weights, later.limits)

    def _step(
        self, step: int, stage: Stage, sample: _Sample, guess: Tensor | None, improve: bool = True
    ) -> _Step:
        """The value is that of the fitted strategy, so the others' values allow for its errors."""
        domain, (x, features, usual) = self.job.domain, sample
        ends = self.stepper.bounds(stage.t, x)
        low, high = (end.clamp(domain.low, domain.high).to(x) for end in ends)
        rounds = _COLD_ROUNDS if guess is None else _WARM_ROUNDS
        guess = usual if guess is None else guess.where(guess.isfinite(), usual)
        guess = self._guesses.first(usual, guess.clamp(low, high))
        guess = domain.toward(usual, guess, 0.999).clamp(low, high)
        search = Search(low, high, usual, self._unit, self.rung.accuracy, rounds, self.rung.spared)
        target, settled = self._play(step, stage, x, guess, search)
        action = target.clamp(low, high)
        self._guesses.learn(action, settled)
        if not self.rung.convex:  # a quadratic means as much far from its sample as near it
            after = self.stepper.move(stage.t, x, action, costs=False).mean
            self._covered = targets.coverage(
                self._features(self.stepper.inside(after), False), self._next
            )
        trust = settled * self._covered
        weights, limits = self._fit_actions(step, features, target, trust, search, improve)
        action = self._act(features, weights, limits).clamp(low, high)
        self.misfits.append(torch.stack([self.values.error, self.actions.error]))
        threads.adapt()
        (value,) = self.ranks.by_paths(lambda *at: [self.bellman.values(stage, *at)], x, action)
        return _Step(weights, limits, action, value)

    def _play(
        self, step: int, stage: Stage, x: Tensor, guess: Tensor, search: Search
    ) -> tuple[Tensor, Tensor]:
        """The step's game, among the actions whose next states the next values can judge.

        A quadratic means as much far from its sample as near it, and so do values that are to be
        found by repetition. For those, the limit only holds back a few stray states.
        """
        width = self._sampler.width[min(step + 1, len(self._sampler.width) - 1)]
        widths = (width / self.point.distribution.spread.to(width)).amax(1, True)
        reach = _REACH * self.stepper.steps * self._scale * widths.clamp(min=_NARROWEST)
        extends = self.rung.convex or self.stepper.endless

        def solve(x: Tensor, guess: Tensor, low: Tensor, high: Tensor, usual: Tensor) -> Play:
            return self.game.solve(
                stage, x, guess, search._replace(low=low, high=high, usual=usual)
            )

        for _ in range(_EXTENSIONS if extends else 1):
            far = reach * self._extended
            low, high = ((search.usual + side * far).clamp(*search[:2]) for side in (-1, 1))
            target, settled = self.ranks.by_paths(solve, x, guess, low, high, search.usual)
            ran = (target <= low) & (low > search.low) | (target >= high) & (high < search.high)
            runs = ran.to(x.dtype).mean(0) > _RUNAWAY
            self._extended = self._extended.where(~runs, _FURTHER * self._extended)
            if not runs.float().mean() > search.spared:
                break
            guess, search = target, search._replace(rounds=_COLD_ROUNDS)
        else:
            ahead = search.high.where(target >= high, search.low)  # a bound would be a best action
            if (runaway := (ran & ahead.isinf()).to(x.dtype).mean(0)).max() > _RUNAWAY:
                player = int(runaway.amax(1).argmax())
                self.trouble = self.trouble or Trouble(UNBOUNDED, step, player)
            self._extended = torch.ones_like(self._scale)
        return target.where(~ran, target.clamp(low, high)), settled

    def _earlier(self, step: int) -> tuple[Units | None, Units | None]:
        """The units of the earlier answer's actions and next values, at this part of its time."""
        if (earlier := self.earlier) is None:
            return None, None
        times = earlier.times
        knot = times.locate(step / self.stepper.steps * times.steps * times.h)[0]
        return earlier.weights[knot].units, earlier.value_units[knot]

    def _fit_values(
        self, step: int, features: Features, value: Tensor, improve: bool = True
    ) -> GaborWeights:
        rung, self._next = self.rung, features
        weight = self._sampler.weight * self._covered.T[:, None]
        wanted, unit = targets.value_targets(value, weight, self._rate, self.stepper.precision)
        if rung.exponential and self._rate is None:
            rough = self.values.fit(features, wanted, improve=False)
            wanted = wanted._replace(rate=targets.exponential_rate(rough, features))
        if rung.exponential:
            rate, exact = targets.exact_rate(wanted, features, _RATE_ROUNDS[self._rate is None])
            wanted = wanted._replace(rate=rate)
        weights = self.values.fit(features, wanted, earlier=self._earlier(step)[1], improve=improve)
        if rung.exponential:
            self._rate = rate.where(exact, targets.exponential_rate(weights, features))
        if rung.convex:
            weights = targets.convex(weights, features)
        return weights.scaled(unit)

    def _fit_actions(
        self,
        step: int,
        features: Features,
        target: Tensor,
        trust: Tensor,
        search: Search,
        improve: bool,
    ) -> tuple[GaborWeights, Tensor]:
        """The action is fitted before its bounds, which then make its kinks exactly."""
        to_output, action = self.action_map.output, target.clamp(*search[:2]).permute(1, 2, 0)
        output, inside = to_output(target.permute(1, 2, 0)), to_output(action)
        trust = trust.where((trust > 0.5).any(0), 1.0).T[:, None]
        known = (trust > 0.5) & output.isfinite()
        action = action.where(known, torch.nan)
        mean, centre = action.nanmean(2, True), inside.where(known, torch.nan).nanmean(2, True)
        self._update_unit(mean[..., 0], (action - mean).abs().nanmean(2))
        unit, centre = self.action_map.unit(self._unit[..., None], mean), centre.nan_to_num(0)
        value, excess = (output - centre) / unit, (output - inside) / unit
        wanted = targets.action_targets(
            value, excess, trust * self._sampler.weight, self._is_bounded
        )
        weights = self.actions.fit(
            features, wanted, earlier=self._earlier(step)[0], improve=improve
        )
        # Units on edges may cancel much of the quadratic, so neither can be held still alone.
        if not weights.edge_units.numel():
            weights = weights._replace(radius=(features.node - weights.centre).abs().amax(2, True))
        least, most = inside.where(known, centre).aminmax(dim=2, keepdim=True)
        # Actions that all press on a bound still need room for their feedback, far from here.
        pressure = (output - inside).where(known, 0.0).abs().mean(2, True)
        room = _ROOM * (most - least + pressure) + unit
        limits = torch.stack([least - room, most + room])
        return weights.scaled(unit, centre), limits

    def _update_unit(self, mean: Tensor, spread: Tensor) -> None:
        level = (mean - self.job.domain.start).abs().to(spread).minimum(self._scale)
        floors = [
            spread,
            _OF_THE_LATER * self._unit,
            _OF_ALL_STEPS * self.point.distribution.action_spread.to(spread),
            _OF_THE_LEVEL * level,
            _OF_THE_SCALE * self._scale,
        ]
        self._unit = torch.stack(floors).nan_to_num(0).amax(0)
