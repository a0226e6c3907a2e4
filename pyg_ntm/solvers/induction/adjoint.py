"""The derivative of an affine game's equilibrium, by the implicit function theorem.

Given the model `M_k` and the next values `V_k+1`, a step's gains solve `F(G_k, V_k+1, M_k) = 0`,
and its values are `V_k = B(G_k, V_k+1, M_k)`. So for a loss with cotangents `g_k` of the gains, and
`v_0 = 0`, the adjoint runs forwards in time:

    F_G' l = -(g_k + B_G' v_k),    v_k+1 = B_V' v_k + F_V' l,    m_k = B_M' v_k + F_M' l.

The `m_k` go back through the game's methods to its parameters. No iteration is differentiated.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from pyg_ntm.equilibrium.result import Equilibrium
from pyg_ntm.fitting.anderson import Anderson
from pyg_ntm.graphs.balls import links
from pyg_ntm.model.game import Game
from pyg_ntm.model.parameters import parameters, substituted
from pyg_ntm.model.stepper import Stepper
from pyg_ntm.policies.affine import AffinePolicy, DifferentiablePolicy
from pyg_ntm.runtime.distributed import ALONE
from pyg_ntm.solvers.induction.affine import AffineSweep, require_memory
from pyg_ntm.solvers.induction.balls import ball_sizes
from pyg_ntm.solvers.induction.domain import action_domain
from pyg_ntm.solvers.induction.expansion import Model
from pyg_ntm.solvers.induction.job import Job
from pyg_ntm.solvers.induction.operating_point import starting_point
from pyg_ntm.solvers.induction.quadratic import MOST_ROUNDS, Stage, Values
from pyg_ntm.solvers.settings import Settings

_BESIDE = 0.05  # of a parameter, or of 1 if it is 0: how far it is moved to show what it multiplies
_MORE_HOPS = 2  # in a ball, since a derivative reaches farther than the strategy
# Up to so many states it is cheap to keep balls of so many, and to iterate so much more finely.
_MOST_FINE, _FINE_BALL, _FINER = 1000, 96, 10
_MULTIPLIERS = 3  # times the gains' accuracy, for the multipliers before their last correction
_GRAPH_COPIES = 25  # of the values, in one step's autograd graph
_FADED = 1e-7  # of its largest size: without a horizon, the adjoint ends here
_MOST_ENDLESS = 100_000  # steps of it


class Adjoint:
    """Made before a solve, so that a game without such a derivative is refused at once."""

    @torch.enable_grad()
    def __init__(self, game: Game, settings: Settings) -> None:
        self.stepper = stepper = Stepper(game, settings.steps, settings.dt, differentiable=True)
        self.parameters, self.decay = (
            parameters(stepper),
            torch.as_tensor(stepper.decay, dtype=stepper.dtype),
        )
        self.gains: dict[int, Tensor] = {}  # by step, once a backward pass has needed them
        self.checkpoints: dict[int, Values] = {}
        self.stride = math.ceil(math.sqrt(stepper.steps))
        # Copies, so that the derivative is this answer's even after an optimiser's step.
        self.copies = [tensor.detach().clone().requires_grad_() for tensor in self.parameters]
        with torch.no_grad():
            source = stepper.generator(0, "parameters")
            moved = substituted(stepper, self.parameters, [_beside(p, source) for p in self.copies])
            ties = links(game.graph, weighted=not game.graph.edge_weight.requires_grad)
            self.job = Job(moved, settings, action_domain(moved), ties, ALONE)
            # A term that vanishes at these parameters still has a derivative by them.
            self.point = starting_point(self.job, 0)
        self.balls = balls = ball_sizes(self.job, self.point, int(self.point.structure.means > 0))
        self.fine = stepper.players * stepper.d <= _MOST_FINE
        if balls.size is not None and balls.size > 1:
            size = max(balls.size, self.fine * _FINE_BALL // stepper.d)
            self.balls = replace(balls, size=size, radius=balls.radius + _MORE_HOPS)
        if obstacle := self._obstacle():
            raise ValueError(
                "differentiable=True needs affine dynamics, quadratic costs, additive noise and no "
                f"bounds, at these parameters and near them; but this game {obstacle}"
            )
        require_memory(self.job, self.balls, _GRAPH_COPIES + 2 * self.stride)

    def _obstacle(self) -> str | None:
        stepper, structure = self.stepper, self.point.structure
        bounded = self.job.domain.is_bounded or stepper.bounds_vary or stepper.bounds_states
        if bounded or stepper.low.requires_grad or stepper.high.requires_grad:
            return "has bounds"
        if not structure.quadratic or structure.varies_noise:
            return "has noise that varies" if structure.quadratic else "is nonlinear"
        if self.balls.size is not None and (structure.means or math.isinf(structure.reach)):
            return "ties everyone to everyone, and is too large for that: use fewer players"
        return None

    @torch.enable_grad()
    def attach(self, answer: Equilibrium) -> None:
        """Put the strategy of `answer` on the autograd graph."""
        policy = answer._policy
        if not isinstance(policy, AffinePolicy):
            raise ValueError("differentiable=True needs an affine answer, and none was found")
        job = replace(self.job, stepper=substituted(self.stepper, self.parameters, self.copies))
        with torch.no_grad():
            point = replace(self.point, strategy=policy)
            self.affine = affine = AffineSweep(job, point, self.balls, False, True, matrices=True)
        self.sweep, self.converged = affine.sweep, answer.converged
        self.sweep.accuracy /= _FINER if self.fine else 1
        changes = _Implicit.apply(self, self.decay, *self.parameters)
        centres = affine.centres[[min(k, len(affine.centres) - 1) for k in affine.times.knots]]
        answer._policy = DifferentiablePolicy(policy, affine.layer, centres, changes)
        answer._differentiable = True

    def gradients(self, cotangents: Sequence[Tensor | None]) -> list[Tensor]:
        """By the decay and the parameters, from those by each knot's gains and then offsets."""
        affine, sweep, stepper = self.affine, self.sweep, self.stepper
        self._solve()
        given = dict(zip(affine.times.knots, cotangents, strict=True))
        decay = self.decay.detach().to(stepper.device).requires_grad_()
        totals = [torch.zeros_like(tensor) for tensor in (decay, *self.copies)]
        by_values: list[Tensor] = []
        by_model: list[Tensor] = []
        largest = 0.0
        for step, values in self._next_values():
            t = step * stepper.h
            model, later, gains = _leaves((sweep.expander.at(t), values, self.gains[step]))
            with torch.enable_grad():
                stage = sweep.stage(
                    model, later, affine.centre(step), affine.centre(step + 1), decay
                )
                residuals, now = sweep.evaluate(stage, gains)
            inputs, count = _tensors((decay, later, model.parts)), len(_tensors(later))
            by_gains, *direct = _pull(_tensors(now), [gains, *inputs], by_values)
            if (cotangent := given.pop(step, None)) is not None:
                by_gains = by_gains + affine.cotangent_of_store(cotangent)
            multipliers = self._multipliers(stage, residuals, gains, by_gains)
            found = _added(direct, _pull([residuals], inputs, [multipliers]))
            totals[0], by_values = totals[0] + found[0], found[1 : 1 + count]
            by_model = _added(by_model, found[1 + count :])
            if sweep.expander.varies:  # otherwise one call of the game serves all steps
                totals[1:], by_model = _added(totals[1:], self._by_parameters(t, by_model)), []
            if stepper.endless:
                largest = max(largest, size := float(sum(part.norm() for part in by_values)))
                if not size > _FADED * largest:
                    break
        totals[1:] = _added(totals[1:], self._by_parameters(0.0, by_model))
        with torch.enable_grad():
            final = sweep.final_values(sweep.expander.probe(None), affine.centre(stepper.steps))
            final = sweep.kept(final)
        return [
            totals[0].to(self.decay),
            *_added(totals[1:], _pull(_tensors(final), self.copies, by_values)),
        ]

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
            warnings.warn(
                "the equilibrium is not locally unique, so this derivative is one of many",
                stacklevel=2,
            )
        if not self.converged:
            warnings.warn("this is the derivative of an answer that did not converge", stacklevel=2)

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

    def _multipliers(self, stage: Stage, residuals: Tensor, gains: Tensor, pull: Tensor) -> Tensor:
        """The `l` for which `F_G' l = -pull`, where `F` is the `residuals`."""
        sweep = self.sweep
        if sweep.layout.whole:
            matrix, _, size = sweep.whole_system(stage)
            inverse = torch.linalg.pinv(matrix) if sweep.trouble else torch.linalg.inv_ex(matrix)[0]
            return -(
                inverse.T @ pull.view(len(matrix), -1) / size * sweep.free[0].view(-1, 1)
            ).flatten()
        inverses, mixer = sweep.inverses(stage)[0], Anderson()
        found = sweep.responses(inverses, pull)
        for _ in range(MOST_ROUNDS):
            change = sweep.responses(inverses, pull + _pull([residuals], [gains], [found])[0])
            if not change.norm() > _MULTIPLIERS * sweep.accuracy * found.norm():
                break
            found = mixer.next(found, change)
        return found + sweep.damping * change

    def _by_parameters(self, t: float, cotangents: list[Tensor]) -> list[Tensor]:
        with torch.enable_grad():
            parts = self.sweep.expander.probe(t).parts if cotangents else []
        return _pull(_tensors(parts), self.copies, cotangents)


class _Implicit(torch.autograd.Function):
    """For each knot, zeros that have the derivatives of its gains and offsets."""

    @staticmethod
    def forward(ctx: Any, adjoint: Adjoint, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.adjoint, affine = adjoint, adjoint.affine
        ctx.set_materialize_grads(False)
        size = len(affine.place) + affine.layout.actions
        return tuple(affine.to_units.new_zeros(1).expand(size) for _ in affine.times.knots)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "an equilibrium has only first derivatives by the game's parameters: leave out "
                "create_graph=True"
            )
        return None, *ctx.adjoint.gradients(cotangents)


def _beside(tensor: Tensor, source: torch.Generator) -> Tensor:
    """Nearer to zero, where a game is likelier to be defined; but away from zero itself."""
    share = _BESIDE * (1 + torch.rand(tensor.shape, generator=source, device=source.device)) / 2
    return torch.where(tensor == 0, share.to(tensor), tensor * (1 - share.to(tensor)))


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if leaf is not None]


def _leaves(tree: tuple[Model, Values, Tensor]) -> tuple[Model, Values, Tensor]:
    return tree_map_only(Tensor, lambda tensor: tensor.detach().requires_grad_(), tree)


def _added(first: list[Tensor], second: list[Tensor]) -> list[Tensor]:
    return [a + b for a, b in zip(first, second, strict=True)] if first else second


def _pull(outputs: list[Tensor], inputs: list[Tensor], cotangents: list[Tensor]) -> list[Tensor]:
    """A vector-Jacobian product, which is zero without `cotangents` or a path to the inputs."""
    pairs = [pair for pair in zip(outputs, cotangents, strict=False) if pair[0].requires_grad]
    if not pairs or not inputs:
        return [torch.zeros_like(tensor) for tensor in inputs]
    outputs, cotangents = map(list, zip(*pairs, strict=True))
    return list(torch.autograd.grad(outputs, inputs, cotangents, True, materialize_grads=True))
