"""A backward sweep that linearises a nonlinear answer's steps, and finds bases for derivatives.

The values are those of the answer's own strategy. The units that fit a function need not fit its
derivative, so the sweep also carries the derivatives along a few directions of the parameters, and
the units are chosen to fit those. The adjoint then uses them for every direction.

A step's unknown is the action `u` before its bounds. With `a` the action within them, `g` each
player's gradient in its own action and `D` its curvature, it solves `R = g(a) / D + u - a = 0`.
"""

import copy
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from pyg_ntm.fitting.least_squares import Targets, quadratic_terms
from pyg_ntm.fitting.regression import Regression
from pyg_ntm.model.distribution import middle
from pyg_ntm.model.parameters import Parameters
from pyg_ntm.model.stepper import Stepper
from pyg_ntm.nn.gabor_net import OUTPUTS, Features, GaborWeights
from pyg_ntm.runtime import memory
from pyg_ntm.solvers.derivatives.features import derivative_features
from pyg_ntm.solvers.induction.job import Job
from pyg_ntm.solvers.induction.operating_point import OperatingPoint
from pyg_ntm.solvers.nonlinear import targets
from pyg_ntm.solvers.nonlinear.bellman import Bellman, Stage, colour_classes
from pyg_ntm.solvers.nonlinear.next_value import NextValue
from pyg_ntm.solvers.nonlinear.rungs import network_rung, top_level
from pyg_ntm.solvers.nonlinear.sampling import Sampler, simulate

LINEAR = GaborWeights._fields[3:-2]  # the weights in which a network is linear

_DIRECTIONS = 2  # among which the parameters are dealt out; more gave no better bases
_OF_THE_VALUE = 0.1  # a derivative's size beside the value's, in the fit that they share
# The aims of the fits, over those of a solve. A derivative by the noise asks more of the values,
# since it has their third derivatives in it.
_OF_ACTIONS, _OF_VALUES, _BY_THE_NOISE = 15.0, 5.0, 0.3
_PATHS_FOR_A_WEIGHT = 3
_WIDER = 1.25  # than a solve's sample, since a derivative's fit is worst at the fringe
# A state counts for less if its action is further from the step's equilibrium than this share of
# its deviation, and this many times the median. The recursion would be unstable from there.
_OFF, _FAR_OFF = 0.1, 10
_SPREADS = 30  # what the values' misfit counts for beside the actions'
_HELD = 0.05  # the weight of a state at which a bound holds the action
_NEAR = 0.1  # of an action's deviation: within this of a bound, it matters whether the bound binds
_OUTLIER = 6.0  # mean deviations, beyond which a derivative counts by its relative error
_WHOLE = 4, 32  # actions, up to which the Jacobian is whole: if players act apart, and if jointly
# Beyond that, curvatures are measured in so many colour classes. One would not do even for players
# who act apart: over a long step, a neighbour's action moves a gradient as much as one's own.
_CLASSES = 4
_SINGULAR = 1e3  # an entry of the inverse of a Jacobian whose diagonal is 1
_RATE_ROUNDS = 2, 10  # to find the exponential's rate: from the later step's, and at the last step
_SPANS, _SETTLED = 1.3, 0.02  # without a horizon: the growth of spans, and the change over the last


class Fit(NamedTuple):
    """A regression and its states' weights. Unless it may `improve` its units, it is linear."""

    regression: Regression
    weight: Tensor  # [N, 1, P]
    rate: Tensor | None = None

    def __call__(self, features: Features, value: Tensor, improve: bool = False) -> GaborWeights:
        weights = self.regression.fit(features, Targets(value, *self[1:]), improve=improve)
        return weights._replace(radius=(features.node - weights.centre).abs().amax(2, True))

    def frozen(self) -> "Fit":
        return self._replace(regression=copy.copy(self.regression))


class Step(NamedTuple):
    """What the adjoint needs of a step."""

    stage: Stage
    x: Tensor
    defined: Tensor  # [P]: the states at which the game is
    raw: Tensor  # `u`
    curvature: Tensor  # `D`
    inverse: Tensor  # [P, 1, N m, N m] or [P, N, m, m]: of R's Jacobian, in `Tangent.unit`s
    action_fit: Fit
    value_fit: Fit
    zero: GaborWeights  # with the units of the strategy's derivative
    correction: GaborWeights | None  # of `u` near its bounds, which decides where they bind


class Tangent:
    """`steps` are in the order of time, and `end` has the states and the fit that follow them.

    `singular` is the largest share of a step's states at which its Jacobian is. The fits are a
    level smaller than those of the answer, which is the `point`'s strategy.
    """

    def __init__(self, job: Job, point: OperatingPoint, parameters: Parameters) -> None:
        stepper, structure, self.job = job.stepper, point.structure, job
        self.policy, self.unit = point.strategy, point.distribution.action_scale.to(stepper.dtype)
        self._stride, level = stepper.precision**0.25, 0  # of all differences
        width = getattr(point.strategy, "width", 1)
        while level < top_level(job) and network_rung(job, level + 1).actions.units < width:
            level += 1
        rung = network_rung(job, level, structure.controls_noise)
        self.projection = projection = derivative_features(job, point)
        self._whole = self.unit.numel() <= _WHOLE[structure.joint or structure.controls_noise]
        units, source = rung.values.units, stepper.generator(0, "units")
        terms = quadratic_terms(projection.size) + OUTPUTS * units
        count = max(rung.paths, _PATHS_FOR_A_WEIGHT * terms // 2 * 2)
        block = stepper.m * (stepper.players if self._whole else 1)
        each = stepper.d + 2 + stepper.m * (2 + block)  # a player's part of a `Step`, at a state
        kept = count * stepper.players * each * (1 if stepper.endless else stepper.steps)
        what = f"the derivative of a nonlinear game of {stepper.players:,} players"
        memory.require(8.0 * kept, what, "lower steps, or use fewer players", stepper.device)
        blocks = projection.blocks(count * terms, count * units)
        steppers = stepper, *parameters.directions(self._stride, _DIRECTIONS)
        self._bellmans = [
            Bellman(job, structure, NextValue(one, projection, blocks)) for one in steppers
        ]
        finer = _BY_THE_NOISE if _differ_in_noise(steppers, point) else _OF_VALUES
        self._values, self._actions, self._corrections = (
            Regression(projection, replace(budget, aim=by * budget.aim), source, job.ranks)
            for budget, by in ((rung.values, finer), (rung.actions, _OF_ACTIONS), (rung.actions, 1))
        )
        self._classes = torch.eye(stepper.players).to(self.unit)
        if not self._whole:
            self._classes = colour_classes(job, stepper, _CLASSES, 1)
        paths = simulate(stepper, point, self.policy, count, 0)
        self._sampler = Sampler(stepper, point, paths, _WIDER * paths.width(point), count, 0)
        self._exponential = structure.controls_noise or bool(point.transform.logged.any())
        self._rate: Tensor | None = None
        self.singular, self.settled, self.misfits = 0.0, True, list[float]()
        self.steps = self._sweep()
        paths.states.clear()

    def features(self, x: Tensor) -> Features:
        return self.projection(self.projection.standardised(x.permute(1, 2, 0)))

    def _sweep(self) -> list[Step]:
        stepper, found = self.job.stepper, []
        x = self._sampler.draw(0 if stepper.endless else stepper.steps)
        costs = [bellman.stepper.final_cost(x) for bellman in self._bellmans]
        fit, later = self._fit_values(
            self.features(x), torch.stack(costs), self._sampler.weight, True
        )
        self.end = x, fit
        if not stepper.endless:
            for number in reversed(range(stepper.steps)):
                step, later, _ = self._step(number * stepper.h, self._sampler.draw(number), later)
                found.append(step)
            return found[::-1]
        due, before = 1, x.new_zeros(())
        for done in itertools.count():
            self.singular, self.misfits = 0.0, []  # only the limit matters
            step, later, change = self._step(0.0, x, later, done == due)
            if done == due:
                self.settled = bool((change - before).norm() <= _SETTLED * change.norm())
                if self.settled or done > stepper.steps:
                    break
                due, before = math.ceil(_SPANS * done) + 2, change
        return [step]

    def _step(
        self, t: float, x: Tensor, later: list[GaborWeights], improve: bool = True
    ) -> tuple[Step, list[GaborWeights], Tensor]:
        """From the next values in each game. Also its own, and how its actions differ in them."""
        stepper, features, raw = self.job.stepper, self.features(x), self.policy(t, x)
        stage, action = Stage(t, later[0]), stepper.clip(t, x, raw)
        gradient, value = self._bellmans[0].gradients(stage, x, action)
        curvature, inverse = self._jacobian(stage, x, action, gradient, action == raw)

        def newton(gradient: Tensor, action: Tensor) -> Tensor:
            residual = (gradient / curvature + raw - action).nan_to_num(0, 0, 0)
            return -self.unit * times(inverse, residual / self.unit)

        miss, values, changes = newton(gradient, action), [value], []
        for bellman, weights in zip(self._bellmans[1:], later[1:], strict=True):
            other, moved = Stage(t, weights), bellman.stepper.clip(t, x, raw)
            changes.append(newton(bellman.gradients(other, x, moved)[0], moved) - miss)
            values.append(bellman.values(other, x, bellman.stepper.clip(t, x, raw + changes[-1])))
        defined = stepper.move(t, x, action).total().isfinite().all(1)
        sound = defined[:, None] & (value + gradient.sum(2)).isfinite()
        spread = raw.std(0).maximum(self._stride * self.unit)
        off = (stepper.clip(t, x, raw + miss) - action).abs()
        off = (off / (_OFF * spread).maximum(_FAR_OFF * middle(off))).amax(2)
        weight = (sound / (1 + off.square())).nan_to_num(0).T[:, None] * self._sampler.weight
        change, trust, _ = self._standardised(
            torch.cat([part / self.unit for part in changes], 2).permute(1, 2, 0),
            weight * (action == raw).any(2).to(x).clamp(min=_HELD).T[:, None],
        )
        fit = Fit(self._actions, trust)
        zero = _outputs(fit(features, change, improve), x.new_zeros(stepper.m, change.shape[1]))
        correction = None
        if self.job.domain.is_bounded or stepper.bounds_vary:
            near = _NEAR * spread
            far = torch.stack([(raw - end).abs() for end in stepper.bounds(t, x)]).amin(0) / near
            close = weight / (1 + (far / 2).amin(2).T[:, None].square()).nan_to_num(1)
            miss = (miss / near).clamp(-1, 1).permute(1, 2, 0)
            correction = Fit(self._corrections, close)(features, miss, improve)
            correction = correction.scaled(near[..., None])
        value_fit, now = self._fit_values(
            features, torch.stack(values).where(sound, torch.nan), weight, improve
        )
        self.misfits.append(float(self._actions.error + _SPREADS * self._values.error))
        parts = curvature, inverse, fit.frozen(), value_fit, zero, correction
        return Step(stage, x, defined, raw, *parts), now, change * trust

    def _jacobian(
        self, stage: Stage, x: Tensor, action: Tensor, gradient: Tensor, free: Tensor
    ) -> tuple[Tensor, Tensor]:
        """By differences: each action's own curvature, and the inverse of R's Jacobian."""
        domain, (low, high) = self.job.domain, self.job.stepper.bounds(stage.t, x)
        room = self.unit.minimum((action - domain.low).where(domain.open_low, torch.inf))
        room = room.minimum((domain.high - action).where(domain.open_high, torch.inf))
        columns = []
        for signs, component in itertools.product(self._classes, torch.eye(action.shape[2]).to(x)):
            nudge = self._stride * room * signs[:, None] * component * (low < high)
            nudge = nudge.where((action + nudge > low) & (action + nudge < high), -nudge)
            change = self._bellmans[0].gradients(stage, x, action + nudge)[0] - gradient
            size = (nudge / self.unit).sum((1, 2) if self._whole else 2, keepdim=True)
            columns.append((change / size).nan_to_num(0, 0, 0))
        matrix = torch.stack(columns, 3)
        if self._whole:
            matrix = matrix.flatten(1, 2)[:, None]
        else:
            matrix = matrix.unflatten(3, (len(self._classes), -1)).sum(3)
        pivots = matrix.diagonal(dim1=2, dim2=3).abs()
        pivots, free = pivots.where(pivots > 0, 1.0), (free & (low < high)).reshape(pivots.shape)
        free &= gradient.isfinite().reshape(pivots.shape)
        matrix = matrix / pivots[..., None] * free[:, :, None] + torch.diag_embed(~free)
        inverse = torch.linalg.inv_ex(matrix).inverse
        singular = ~(inverse.abs().amax((2, 3)) < _SINGULAR)
        inverse[singular] = torch.linalg.pinv(matrix[singular], rtol=1 / _SINGULAR)
        self.singular = max(self.singular, float(singular.float().mean(0).max()))
        return pivots.reshape(action.shape) / self.unit, inverse

    def _fit_values(
        self, features: Features, values: Tensor, weight: Tensor, improve: bool
    ) -> tuple[Fit, list[GaborWeights]]:
        """Of `[games, P, N]`. What the others add to the first is fitted in units of its own."""
        precision = self.job.stepper.precision
        first, unit = targets.value_targets(values[0], weight, self._rate, precision)
        change = (values[1:] - values[0]).permute(2, 0, 1) / unit
        change, weight, size = self._standardised(change - change.nanmean(2, True), first.weight)
        wanted = torch.cat([first.value, _OF_THE_VALUE * change], 1)
        mixes = torch.block_diag(size.new_ones(1), torch.diag(size.flatten() / _OF_THE_VALUE))
        mixes[:, 0] = 1
        rate = self._rate
        if self._exponential:
            if rate is None:
                rough = self._values.fit(features, first, improve=False)
                rate = targets.exponential_rate(rough, features)
            rounds = _RATE_ROUNDS[self._rate is None]
            rate, exact = targets.exact_rate(first._replace(rate=rate), features, rounds)
        fit = Fit(self._values, weight, rate)
        weights = fit(features, wanted, improve)._replace(radius=unit[:, :0])
        if rate is not None:
            rough = _outputs(weights, mixes[:1])
            self._rate = rate.where(exact, targets.exponential_rate(rough, features))
        return fit.frozen(), [_outputs(weights, mix[None]).scaled(unit) for mix in mixes]

    def _standardised(self, change: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`[N, out, P]` over each output's size, `weight` lowered at outliers, and those sizes.

        A change as small as the stride's square is mostly the error of the differences.
        """
        weight, change = weight * change.isfinite().all(1, True), change.nan_to_num(0, 0, 0)
        size = ((change.abs() * weight).sum((0, 2), True) / weight.sum()).nan_to_num(0)
        size = size.clamp(min=10 * self._stride**2)
        outlying = (change / size).abs().amax(1, True)
        outlying = outlying / (_OUTLIER * outlying.mean(2, True).clamp(min=1))
        return change / size, weight * (1 + outlying.square()).rsqrt(), size


def _differ_in_noise(steppers: Sequence[Stepper], point: OperatingPoint) -> bool:
    x = point.distribution.states[0]
    first, *others = (one.move(0.0, x, steppers[0].act(point.strategy, 0.0, x)) for one in steppers)
    pairs = (pair for move in others for pair in zip(first[1:3], move[1:3], strict=True))
    return any(old is not None and new is not None and not old.equal(new) for old, new in pairs)


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """`Step.inverse`, or its transpose, times `[P, N, m]`."""
    return (matrices * vectors.reshape(*matrices.shape[:2], 1, -1)).sum(3).reshape(vectors.shape)


def _outputs(weights: GaborWeights, mixes: Tensor) -> GaborWeights:
    """Of the functions that `mixes` `[new, out]` makes of these."""
    return weights._replace(**{name: mixes @ getattr(weights, name) for name in LINEAR})
