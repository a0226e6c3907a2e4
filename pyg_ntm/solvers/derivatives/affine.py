"""The derivative of an affine game's equilibrium, by the implicit function theorem.

Given the model `M_k` and the next values `V_k+1`, a step's gains solve `F(G_k, V_k+1, M_k) = 0`,
and its values are `V_k = B(G_k, V_k+1, M_k)`. So for a loss with cotangents `g_k` of the gains, and
`v_0 = 0`, the adjoint runs forwards in time:

    F_G' l = -(g_k + B_G' v_k),    v_k+1 = B_V' v_k + F_V' l,    m_k = B_M' v_k + F_M' l.

The `m_k` go back through the game's methods to its parameters. No iteration is differentiated.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from pyg_ntm.fitting.anderson import Anderson
from pyg_ntm.model.parameters import Parameters
from pyg_ntm.model.stepper import Strategy
from pyg_ntm.nn.edge_sum import EdgeSum
from pyg_ntm.policies.stepwise import InducedPolicy
from pyg_ntm.solvers.derivatives.adjoint import BESIDE, NOT_UNIQUE, Adjoint, added, pull
from pyg_ntm.solvers.induction.affine import AffineSweep, require_memory
from pyg_ntm.solvers.induction.aggregates import basis_of, mean_directions
from pyg_ntm.solvers.induction.balls import ball_sizes
from pyg_ntm.solvers.induction.expansion import Model
from pyg_ntm.solvers.induction.job import Job
from pyg_ntm.solvers.induction.operating_point import OperatingPoint
from pyg_ntm.solvers.induction.quadratic import MOST_ROUNDS, Stage, Values

_MORE_HOPS = 2  # in a ball, since a derivative reaches farther than the strategy
# Up to so many states it is cheap to keep balls of so many, and to iterate so much more finely.
_MOST_FINE, _FINE_BALL, _FINER = 1000, 72, 10
_HUB, _BALL_AMONG_HUBS = 3, 128  # times the mean degree; a hub brings many more nodes near
_MULTIPLIERS = 3  # times the gains' accuracy, for the multipliers before their last correction
_GRAPH_COPIES = 25  # of the values, in one step's autograd graph
_FADED = 1e-7  # of its largest size: without a horizon, the adjoint ends here
_MOST_ENDLESS = 100_000  # steps of it


class AffineAdjoint(Adjoint):
    def __init__(self, job: Job, point: OperatingPoint, parameters: Parameters) -> None:
        super().__init__(parameters)
        stepper, balls = self.stepper, ball_sizes(job, point, int(point.structure.means > 0))
        self.gains: dict[int, Tensor] = {}  # by step, once a backward pass has needed them
        self.checkpoints: dict[int, Values] = {}
        self.stride = math.ceil(math.sqrt(stepper.steps))
        fine = stepper.players * stepper.d <= _MOST_FINE
        if balls.size is not None and balls.size > 1:
            degrees = np.diff(job.links.indptr)
            least = _BALL_AMONG_HUBS if degrees.max() > _HUB * degrees.mean() else _FINE_BALL
            size = max(balls.size, fine * least // stepper.d)
            balls = replace(balls, size=size, radius=balls.radius + _MORE_HOPS)
        require_memory(job, balls, _GRAPH_COPIES + 2 * self.stride)
        job = replace(job, stepper=stepper)
        basis = None
        if (means := point.structure.means) and balls.size is not None:
            at = parameters.beside(BESIDE), point.strategy, *point.point()
            basis = basis_of(mean_directions(*at, means, balls.rank + 3 * means))
        self.affine = AffineSweep(job, point, balls, False, True, basis, matrices=True, dense=fine)
        self.sweep = self.affine.sweep
        self.sweep.accuracy /= _FINER if fine else 1

    def zeros(self) -> list[Tensor]:
        """For each knot, its gains on the edges, its offsets, and its loadings on the factors."""
        affine = self.affine
        size = len(affine.place) + affine.layout.actions * (1 + affine.layout.factors)
        return [affine.to_units.new_zeros(1).expand(size) for _ in affine.times.knots]

    def strategy(self, zeros: Sequence[Tensor]) -> Strategy:
        return _Change(self.affine, zeros)

    def gradients(self, cotangents: Sequence[Tensor | None]) -> list[Tensor]:
        affine, sweep, stepper = self.affine, self.sweep, self.stepper
        self._solve()
        given = dict(zip(affine.times.knots, cotangents, strict=True))
        totals, count = [torch.zeros_like(tensor) for tensor in self.copies], len(self.copies)
        by_values: list[Tensor] = []
        by_model: list[Tensor] = []
        largest = 0.0
        for step, values in self._next_values():
            t = step * stepper.h
            model, later, gains = _leaves((sweep.expander.at(t), values, self.gains[step]))
            with torch.enable_grad():
                stage = sweep.stage(
                    model, later, affine.centre(step), affine.centre(step + 1), stepper.decay
                )
                residuals, now = sweep.evaluate(stage, gains)
            inputs, last = _tensors((self.copies, later, model)), count + len(_tensors(later))
            by_gains, *direct = pull(_tensors(now), [gains, *inputs], by_values)
            if (cotangent := given.pop(step, None)) is not None:
                by_gains = by_gains + self._by_store(cotangent)
            multipliers = self._multipliers(stage, residuals, gains, by_gains)
            found = added(direct, pull([residuals], inputs, [multipliers]))
            totals, by_values = added(totals, found[:count]), found[count:last]
            by_model = added(by_model, found[last:])
            if sweep.expander.varies:  # otherwise one call of the game serves all steps
                totals, by_model = added(totals, self._by_parameters(t, by_model)), []
            if stepper.endless:
                largest = max(largest, size := float(sum(part.norm() for part in by_values)))
                if not size > _FADED * largest:
                    break
        totals = added(totals, self._by_parameters(0.0, by_model))
        with torch.enable_grad():
            final = sweep.final_values(sweep.expander.probe(None), affine.centre(stepper.steps))
            final = sweep.kept(final)
        return added(totals, pull(_tensors(final), self.copies, by_values))

    def _solve(self) -> None:
        """Sweep once more, and keep the gains, and the values at every `stride` steps."""
        affine, sweep, steps = self.affine, self.sweep, self.stepper.steps
        if 0 not in self.gains:
            self.checkpoints[steps] = sweep.kept(
                sweep.final_values(sweep.expander.probe(None), affine.centre(steps))
            )
            for step in affine.steps():
                self.gains[step] = sweep.gains
                if step % self.stride == 0:
                    self.checkpoints[step] = sweep.values
        if affine.failed:
            raise RuntimeError("the equilibrium has no derivative: a step's game has no solution")
        if sweep.trouble is not None:
            self.doubts.add(NOT_UNIQUE)

    def _next_values(self) -> Iterator[tuple[int, Values]]:
        """Each step and the values after it, forwards in time, worked out from the checkpoints."""
        affine, sweep, stepper = self.affine, self.sweep, self.affine.job.stepper
        if stepper.endless:
            yield from [(0, self.checkpoints[0])] * _MOST_ENDLESS
            return
        for first in range(0, stepper.steps, self.stride):
            last = min(first + self.stride, stepper.steps)
            values = [self.checkpoints[last]]
            for step in range(last - 1, first, -1):
                centres = affine.centre(step), affine.centre(step + 1)
                stage = sweep.stage(
                    sweep.expander.at(step * stepper.h), values[-1], *centres, stepper.decay
                )
                values.append(sweep.evaluate(stage._replace(conditions={}), self.gains[step])[1])
            yield from ((step, values.pop()) for step in range(first, last))

    def _multipliers(self, stage: Stage, residuals: Tensor, gains: Tensor, right: Tensor) -> Tensor:
        """The `l` for which `F_G' l = -right`, where `F` is the `residuals`."""
        sweep = self.sweep
        if sweep.layout.whole:
            matrix, _, size = sweep.whole_system(stage)
            inverse = torch.linalg.pinv(matrix) if sweep.trouble else torch.linalg.inv_ex(matrix)[0]
            return -(
                inverse.T @ right.view(len(matrix), -1) / size * sweep.free[0].view(-1, 1)
            ).flatten()
        inverses, mixer = sweep.inverses(stage)[0], Anderson()
        found = sweep.responses(inverses, right)
        for _ in range(MOST_ROUNDS):
            change = sweep.responses(inverses, right + pull([residuals], [gains], [found])[0])
            if not change.norm() > _MULTIPLIERS * sweep.accuracy * found.norm():
                break
            found = mixer.next(found, change)
        return found + sweep.damping * change

    def _by_store(self, cotangent: Tensor) -> Tensor:
        """By the sweep's own gains, from one by a knot's `zeros`."""
        self.sweep.gains = gains = torch.zeros_like(self.sweep.gains, requires_grad=True)
        with torch.enable_grad():
            flat = torch.cat([part.flatten() for part in self.affine._in_units()])
        return pull([flat], [gains], [cotangent.to(flat)])[0]

    def _by_parameters(self, t: float, cotangents: list[Tensor]) -> list[Tensor]:
        with torch.enable_grad():
            model = self.sweep.expander.probe(t) if cotangents else []
        return pull(_tensors(model), self.copies, cotangents)


class _Change(InducedPolicy):
    """Its edges may be more than the answer's own, since a gain that is 0 can have a derivative."""

    def __init__(self, affine: AffineSweep, zeros: Sequence[Tensor]) -> None:
        super().__init__(affine.times, affine.layer, 1)
        self.centres, self.zeros, layout = affine.centres, zeros, affine.layout
        self.sizes = [len(affine.place), layout.actions, layout.actions * layout.factors]
        self.factors = affine.sweep.basis.T / layout.states / affine.state_scale.flatten()

    def _at(self, knot: int, x: Tensor) -> Tensor:
        gain, offset, loading = self.zeros[knot].to(x).split(self.sizes)
        centre = self.centres[min(self.times.knots[knot], len(self.centres) - 1)]
        apart = (x - centre.to(x)[..., None]).flatten(0, 1)
        change = _ZeroLayer.apply(apart, gain, self.layer) + offset[:, None]
        if len(self.factors):
            change = change.addmm(loading.view(len(offset), -1), self.factors.to(x) @ apart)
        return change.unflatten(0, (len(x), -1))


class _ZeroLayer(torch.autograd.Function):
    """`layer(x, weight)` for weights that are all 0. It keeps no message for the backward pass."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, layer: EdgeSum) -> Tensor:
        ctx.layer = layer
        ctx.save_for_backward(x, weight)
        return x.new_zeros(layer.size[1], x.shape[1])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor, None]:
        x, weight = ctx.saved_tensors
        if torch.is_grad_enabled():  # the derivative by x is 0, but has one by the weights
            source, target = ctx.layer.edge_index.to(x.device, torch.long)
            by_x = torch.zeros_like(x).index_add(0, source, weight[:, None] * grad[target])
            return by_x, (grad[target] * x[source]).sum(1), None
        with torch.enable_grad():
            weight = weight.detach().contiguous().requires_grad_()
            return (
                None,
                torch.autograd.grad(ctx.layer.fused(x, weight, False), weight, grad)[0],
                None,
            )


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if leaf is not None]


def _leaves(tree: tuple[Model, Values, Tensor]) -> tuple[Model, Values, Tensor]:
    return tree_map_only(Tensor, lambda tensor: tensor.detach().requires_grad_(), tree)
