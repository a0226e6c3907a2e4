"""The derivative of a nonlinear game's equilibrium, by the implicit function theorem.

With its sample and units held still, a step is a smooth map. Given the weights `w` of the next
values, its actions `u` solve `R(u, w, p) = 0` at each state, its values are `Q(u, w, p)`, and both
are then fitted linearly. So for cotangents `c` of the actions and `v` of the values,

    R_u' l = -(c + Q_u' v),    by w: Q_w' v + R_w' l,    by the parameters p: Q_p' v + R_p' l.

The transposed fit turns the first of those into the next step's `v`, forwards in time.
"""

import functools
import statistics
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from pyg_ntm.fitting.anderson import Anderson
from pyg_ntm.model.dynamics import paths_innermost
from pyg_ntm.model.parameters import Parameters
from pyg_ntm.model.stepper import Strategy
from pyg_ntm.nn.gabor_net import NET, Features, GaborWeights
from pyg_ntm.policies.gabor import ActionMap, GaborPolicy
from pyg_ntm.runtime import memory, modes
from pyg_ntm.solvers.derivatives.adjoint import NOT_UNIQUE, Adjoint, added, pull
from pyg_ntm.solvers.derivatives.tangent import LINEAR, Fit, Step, Tangent, times
from pyg_ntm.solvers.induction.affine import grid_times
from pyg_ntm.solvers.induction.job import Job
from pyg_ntm.solvers.induction.operating_point import OperatingPoint
from pyg_ntm.solvers.nonlinear.bellman import colour_classes
from pyg_ntm.solvers.nonlinear.moments import Moments, next_moments
from pyg_ntm.solvers.nonlinear.next_value import NextValue

_CLASSES = 12, 64  # of players who share a backward pass: if they act apart, and if jointly
_APART = 3  # hops, within which the members of a class avoid each other
_ACCURACY, _MOST_ROUNDS = 0.02, 30  # of the multipliers
_SINGULAR = 0.1  # of a step's states: with more singular than this, the equilibrium is not unique
_ROUGH = 0.03  # a misfit at which derivatives were seen to miss by more than a tenth
_FADED = 3e-3  # of its largest size: without a horizon, the adjoint ends here


class _NextFeatures(NextValue):
    def features(self, moments: Moments, edges: bool) -> Features:
        tables = {k: self._table(k, part) for k, part in enumerate(moments) if part is not None}
        projection = self.projection
        sites = [self._sites_of(0, kind) for kind in range(1 + edges)]
        (node, covariance), *rest = (
            some.moments({k: some.rows(k)(table) for k, table in tables.items()}) for some in sites
        )
        edge, edge_covariance = rest[0] if rest else (node[:0], None)
        share = projection.share.to(node)
        return Features(
            node, edge, projection.owner, share, covariance, edge_covariance, self._bend
        )


class FittedAdjoint(Adjoint):
    def __init__(self, job: Job, point: OperatingPoint, parameters: Parameters) -> None:
        super().__init__(parameters)
        self.tangent = tangent = Tangent(job, point, parameters)
        if tangent.singular > _SINGULAR:
            self.doubts.add(NOT_UNIQUE)
        if not (tangent.settled and statistics.fmean(tangent.misfits) < _ROUGH):
            self.doubts.add(
                "this derivative is rough, since its own fits missed their aim by far: raise width "
                "or paths, or smooth any kink or jump in the game"
            )
        stepper, self.social = self.stepper, job.settings.social
        everyone = [slice(0, stepper.players)]
        self.next_value = _NextFeatures(stepper, tangent.projection, everyone)
        self.classes = torch.ones_like(tangent.unit.T[:1])
        if not self.social:
            self.classes = colour_classes(job, stepper, _CLASSES[point.structure.joint], _APART)
        self.times = grid_times(job)
        self.knots = [tangent.steps[knot] for knot in self.times.knots]

    def zeros(self) -> list[Tensor]:
        return [part.clone() for step in self.knots for part in _linear(step.zero)]

    def strategy(self, zeros: Sequence[Tensor]) -> Strategy:
        parts = iter(zeros)
        change = self._policy([_with_linear(step.zero, parts) for step in self.knots])
        corrections = [step.correction for step in self.knots if step.correction]
        correction = self._policy(corrections) if corrections else None

        def strategy(t: float, x: Tensor) -> Tensor:
            # Its graph would hold every unit at every state. `torch.func` takes no checkpoint.
            call = functools.partial(change, t, x)
            zero = (
                checkpoint(call, use_reentrant=False, preserve_rng_state=False)
                if modes.is_plain(x)
                else call()
            )
            return zero if correction is None else zero + correction(t, x.detach())

        return strategy

    def _policy(self, weights: list[GaborWeights]) -> GaborPolicy:
        unit, projection = self.tangent.unit[..., None], self.tangent.projection
        limits = torch.stack([-unit, unit]).expand(len(weights), -1, -1, -1, -1)
        return GaborPolicy(self.times, projection, ActionMap(unit, 0 * unit), weights, limits, [])

    def gradients(self, cotangents: Sequence[Tensor | None]) -> list[Tensor]:
        tangent, stepper, count = self.tangent, self.stepper, len(LINEAR)
        given = {
            knot: cotangents[count * k : count * (k + 1)] for k, knot in enumerate(self.times.knots)
        }
        totals = [torch.zeros_like(tensor) for tensor in self.copies]
        by_weights: list[Tensor] = []
        largest, steps = 0.0, tangent.steps * (stepper.steps if stepper.endless else 1)
        for number, step in enumerate(steps):
            by_actions = self._transposed(step.action_fit, step.x, given.get(number, []), stepper.m)
            by_values = self._transposed(step.value_fit, step.x, by_weights, 1)[..., 0]
            largest = max(largest, size := float(by_values.norm()))
            if stepper.endless and size < _FADED * largest:
                return totals
            if size or by_actions.any():
                found = self._step(number, step, by_actions, by_values)
                by_weights, totals = found[:count], added(totals, found[count:])
        x, fit = tangent.end
        by_values = self._transposed(fit, x, by_weights, 1)[..., 0]
        defined = stepper.final_cost(x).isfinite().all(1)
        with torch.enable_grad():
            final = stepper.final_cost(x[defined])
        return added(totals, pull([final], self.copies, [by_values[defined]]))

    def _transposed(
        self, fit: Fit, x: Tensor, cotangents: Sequence[Tensor | None], outputs: int
    ) -> Tensor:
        """`[P, N, outputs]`: the cotangents of a fit's targets, from those of its weights."""
        value = x.new_zeros(x.shape[1], outputs, len(x), requires_grad=True)
        if all(part is None for part in cotangents):
            return value.detach().permute(2, 0, 1)
        with torch.enable_grad():
            parts = _linear(fit(self.tangent.features(x), value))
        pairs = zip(parts, cotangents, strict=True)
        given = [torch.zeros_like(part) if by is None else by for part, by in pairs]
        return pull(parts, [value], given)[0].permute(2, 0, 1)

    def _step(self, number: int, step: Step, by_actions: Tensor, by_values: Tensor) -> list[Tensor]:
        """The cotangents of the next values' weights, and then of the parameters."""
        leaves = [part.detach().requires_grad_() for part in _linear(step.stage.next_value)]
        weights = _with_linear(step.stage.next_value, leaves)
        projection, unit = self.tangent.projection, self.tangent.unit
        size = (len(unit) + len(projection.owner)) * (projection.size + sum(weights.units.counts))
        source, totals = self.stepper.generator(number, "signs"), list[Tensor]()
        batch = max(16, memory.batch_elements(unit.device) // size)
        for paths in step.defined.nonzero()[:, 0].split(batch):
            x, raw = (paths_innermost(part[paths]) for part in (step.x, step.raw))
            with torch.enable_grad():
                action = self.stepper.clip(step.stage.t, x, raw.requires_grad_())
                value, gradient = self._bellman(step.stage.t, x, action, weights, source)
                residual = (gradient / step.curvature[paths] + raw - action) / unit
            # The tangent's Jacobian may lack what players do to each other, so it is iterated.
            inverse, mixer, known = step.inverse[paths].mT, Anderson(), by_values[paths]
            by_raw = pull([value], [raw], [known])[0]
            multipliers = -times(inverse, unit * (by_raw + by_actions[paths]))
            for _ in range(_MOST_ROUNDS):
                inputs = [raw, *leaves, *self.copies]
                by_raw, *found = pull([value, residual], inputs, [known, multipliers])
                change = -times(inverse, unit * (by_raw + by_actions[paths]))
                if not change.norm() > _ACCURACY * multipliers.norm():
                    break
                multipliers = mixer.next(multipliers.flatten(), change.flatten()).view(raw.shape)
            else:
                self.doubts.add(NOT_UNIQUE)
            totals = added(totals, found)
        return totals

    def _bellman(
        self, t: float, x: Tensor, action: Tensor, weights: GaborWeights, source: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """As `Bellman.gradients`, but on the autograd graph. Players of one class get random signs
        at each state, so that what they do to each other's values averages out in the fits."""
        stepper, projection = self.stepper, self.tangent.projection
        move = stepper.move(t, x, action)
        moments = next_moments(stepper, projection, move)
        features = self.next_value.features(moments, weights.edge_units.numel() > 0)
        later = stepper.decay * NET(features, weights)[:, 0].T * stepper.active
        players = torch.arange(stepper.players, device=x.device)
        owned = zip((*features[:2], *features[4:6]), (players, features.owner) * 2, strict=True)
        sites = [(part, owner) for part, owner in owned if part is not None and _varies(part, x)]
        parts = [part for part, _ in sites]
        slopes = pull([later], parts, [torch.ones_like(later)])
        flips = torch.randn(later.shape, generator=source, device=x.device).sign()
        gradient = torch.zeros_like(action)
        for signs in self.classes[:, None] * (torch.ones_like(flips) if self.social else flips):
            signed = [
                slope * signs.T[owner, None]
                for slope, (_, owner) in zip(slopes, sites, strict=True)
            ]
            found = pull([move.cost, *parts], [action], [signs, *signed])[0]
            gradient = gradient + found * signs[..., None]
        return move.cost + later, gradient


def _varies(part: Tensor, x: Tensor) -> bool:
    """Whether actions may move these features. A constant noise has one entry for all states."""
    return part.requires_grad and part.numel() > 0 and part.shape[2] == len(x)


def _linear(weights: GaborWeights) -> list[Tensor]:
    return [getattr(weights, name) for name in LINEAR]


def _with_linear(weights: GaborWeights, parts: Iterable[Tensor]) -> GaborWeights:
    return weights._replace(**dict(zip(LINEAR, parts, strict=False)))
