"""The backward sweep for affine dynamics and quadratic costs, where it is algebra.

A player's value is a quadratic on its ball, and its action is affine there. Both are in the
expansion's units, and in the states' distance from a centre, so that a ball leaves out little.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from pyg_ntm.fitting.anderson import Anderson
from pyg_ntm.runtime.distributed import Ranks
from pyg_ntm.solvers.induction.expansion import Expander, Expansion
from pyg_ntm.solvers.induction.forms import Quadratic
from pyg_ntm.solvers.induction.layout import Group, Map

_MOST_ROUNDS = 60
_FLAT = 1e-11  # of the largest curvature in a player's conditions: less is none


@dataclass(frozen=True)
class Trouble:
    """A step whose game has no single solution. `kind` is one of the four below."""

    kind: str
    step: int
    player: int


UNBOUNDED, NONE, SEVERAL, INFINITE = "unbounded", "none", "several", "infinite"


@dataclass(frozen=True)
class _Conditions:
    """A group's marginal costs, as linear forms in its stencil and in its ball's next states."""

    by_stencil: Tensor  # [n, m, S]
    by_next: Tensor  # [n, m, K]
    constant: Tensor  # [n, m]
    curvature: Tensor  # [n, m, m], in its own actions


class QuadraticSweep:
    """Holds the values after a step. Where `free` `[N, m]` is false, an action stays put."""

    def __init__(
        self, expander: Expander, free: Tensor, social: bool, accuracy: float, ranks: Ranks
    ) -> None:
        self.expander, self.layout, self.stepper = expander, expander.layout, expander.stepper
        self.groups, self.dtype = self.layout.groups, expander.dtype
        self.social, self.accuracy, self.ranks = social, accuracy, ranks
        self.free = [free[group.players].to(self.dtype) for group in self.groups]
        self.shapes = [(len(g.players), self.layout.m, g.ball.shape[1] + 1) for g in self.groups]
        self.sizes = [a * b * c for a, b, c in self.shapes]
        self.mine = range(ranks.rank, len(self.groups), ranks.size)
        self.gains = self.earlier = self.free[0].new_zeros(sum(self.sizes))
        self.values: dict[int, Quadratic] = {}
        self.trouble: Trouble | None = None
        self._steps_done = 0

    def blocks(self, store: Tensor) -> list[Tensor]:
        """A store of gains as `[n, m, K + 1]` for each group."""
        return [
            p.view(shape) for p, shape in zip(store.split(self.sizes), self.shapes, strict=True)
        ]

    def _inputs(self, centre: Tensor, gains: Tensor) -> Tensor:
        return torch.cat([gains.new_zeros(1), gains.new_ones(1), centre.to(self.dtype), gains])

    def _kept(self, group: Group, form: Quadratic) -> Quadratic:
        if group.dense:
            return form.as_matrix()
        rank = self.expander.rank
        return form.as_vectors(rank) if form.curve.shape[1] >= 1.6 * rank else form

    def begin(self, centre: Tensor) -> None:
        """Start from the terminal costs."""
        inputs, parts = self._inputs(centre, self.gains), self.expander.final()
        for k in self.mine:
            group = self.groups[k]
            self.values[k] = self._kept(group, parts[k].cost.through(group.to_stencil.onto(inputs)))

    def step(self, step: int, centre: Tensor, next_centre: Tensor) -> Tensor:
        """Solve one step's game and move the values back over it. Returns the store of gains."""
        parts = self.expander.at(step * self.stepper.h)
        if self.stepper.decay != 1:
            self.values = {k: value.scaled(self.stepper.decay) for k, value in self.values.items()}
        offsets = [
            (part.offset - next_centre.view(-1, self.layout.d)[group.players]).to(self.dtype)
            for group, part in zip(self.groups, parts, strict=True)
        ]
        drifts = torch.cat([self.gains.new_zeros(1), *(part.drift.flatten() for part in parts)])
        conditions = {k: self._conditions(k, parts[k], drifts) for k in self.mine}
        if self.layout.whole:
            gains = self._solve_whole(step, centre, parts[0], offsets[0], conditions[0])
            values = self._round(centre, gains, parts, offsets, {})[1]
        else:
            gains, values = self._iterate(step, centre, parts, offsets, conditions)
        self.earlier, self.gains = (self.gains if self._steps_done else gains), gains
        self.values = {k: self._kept(self.groups[k], value) for k, value in values.items()}
        self._steps_done += 1
        return gains

    def size(self) -> float:
        """A norm of all the values."""
        total = sum(
            (value.sizes().sum() for value in self.values.values()), self.gains.new_zeros(())
        )
        self.ranks.add_up(total)
        return float(total)

    def largest(self) -> int:
        """The player whose value is the largest."""
        sizes = self.gains.new_zeros(self.layout.players)
        for k, value in self.values.items():
            sizes[self.groups[k].players] = value.sizes()
        self.ranks.add_up(sizes)
        return int(sizes.nan_to_num(torch.inf).argmax())

    def _conditions(self, k: int, part: Expansion, drifts: Tensor) -> _Conditions:
        group, value, free = self.groups[k], self.values[k], self.free[k][..., None]
        own = one_hot(group.own, group.stencil.shape[1]).to(self.dtype) * free
        moved = drifts.index_select(0, group.moved.flatten()).view(group.moved.shape) * free
        by_stencil, by_next = part.cost.times(own), value.times(moved)
        constant = (own * part.cost.slope[:, None]).sum(2) + (moved * value.slope[:, None]).sum(2)
        curvature = (by_stencil[:, :, None] * own[:, None]).sum(3)
        curvature += (by_next[:, :, None] * moved[:, None]).sum(3)
        return _Conditions(by_stencil, by_next, constant, curvature + (1 - free).mT * self._eye())

    def _eye(self) -> Tensor:
        return torch.eye(self.layout.m, dtype=self.dtype, device=self.layout.device)

    def _maps(
        self, centre: Tensor, gains: Tensor, parts: list[Expansion], offsets: list[Tensor]
    ) -> Iterator[tuple[int, Map, Map]]:
        """Under `gains`: each group's maps from its ball to its stencil, and to its next states."""
        inputs, rows = self._inputs(centre, gains), [gains.new_zeros(1)]
        stencils = {k: self.groups[k].to_stencil.onto(inputs) for k in self.mine}
        for k, (count, _, columns) in enumerate(self.shapes):
            if k in stencils:
                closed = stencils[k].pull(parts[k].drift)
                closed[..., -1] += offsets[k]
            else:
                closed = gains.new_zeros(count, self.layout.d, columns)
            rows.append(closed.flatten())
        store = torch.cat(rows)
        self.ranks.add_up(store)
        for k in self.mine:
            yield k, stencils.pop(k), self.groups[k].to_next.onto(store)

    def _round(
        self,
        centre: Tensor,
        gains: Tensor,
        parts: list[Expansion],
        offsets: list[Tensor],
        conditions: dict[int, _Conditions],
    ) -> tuple[Tensor, dict[int, Quadratic]]:
        """The marginal costs under `gains`, as a store like theirs, and the values."""
        marginal, values = torch.zeros_like(gains), {}
        blocks = self.blocks(marginal)
        for k, to_stencil, to_next in self._maps(centre, gains, parts, offsets):
            values[k] = self.values[k].through(to_next).plus(parts[k].cost.through(to_stencil))
            if mine := conditions.get(k):
                torch.add(
                    to_stencil.pull(mine.by_stencil), to_next.pull(mine.by_next), out=blocks[k]
                )
                blocks[k][..., -1] += mine.constant
        if self.social and conditions:
            with torch.enable_grad():
                maps = self._maps(centre, gains := gains.detach().requires_grad_(), parts, offsets)
                total = sum(parts[k].cost.trace(a) + self.values[k].trace(b) for k, a, b in maps)
                marginal = torch.autograd.grad(total, gains)[0]  # type: ignore[arg-type]
        return marginal, values

    def _iterate(
        self,
        step: int,
        centre: Tensor,
        parts: list[Expansion],
        offsets: list[Tensor],
        conditions: dict[int, _Conditions],
    ) -> tuple[Tensor, dict[int, Quadratic]]:
        """Each player responds to the others' gains, from a guess that follows the later steps."""
        inverses = self._inverses(step, conditions)
        gains, mixer = 2 * self.gains - self.earlier, Anderson()
        for _ in range(_MOST_ROUNDS):
            change, values = self._round(centre, gains, parts, offsets, conditions)
            for k, inverse in inverses.items():
                block = self.blocks(change)[k]
                block.copy_(-(inverse[..., None] * block[:, None]).sum(2))
            self.ranks.add_up(change)
            if not change.norm() > self.accuracy * gains.norm():
                break
            gains = mixer.next(gains, change)
        return gains + change, values

    def _inverses(self, step: int, conditions: dict[int, _Conditions]) -> dict[int, Tensor]:
        """Each group's, with a note of any player who has no best action."""
        inverses, lost = {}, self.gains.new_zeros(self.layout.players)
        for k, mine in conditions.items():
            inverses[k], lost[self.groups[k].players] = self._inverse(k, mine)
        self.ranks.add_up(lost)
        if self.trouble is None and not self.social and lost.any():
            self.trouble = Trouble(UNBOUNDED, step, int(lost.argmax()))
        return inverses

    def _inverse(self, k: int, mine: _Conditions) -> tuple[Tensor, Tensor]:
        """Of each player's own curvature, taken as positive. A flat direction stays as it is."""
        size = mine.by_stencil.abs().amax(2) + mine.by_next.abs().amax(2)
        root = size.where(size > 0, 1.0).rsqrt()
        scaled = mine.curvature * root[:, None] * root[:, :, None]
        if self.layout.m == 1:
            values, vectors = scaled[:, 0], torch.ones_like(scaled)
        else:
            values, vectors = torch.linalg.eigh(scaled.nan_to_num(0, 0, 0))
        flat = values.abs() <= max(_FLAT, 10 * self.stepper.precision)
        pushed = ((mine.constant.abs() + size) > 0).any(1) & flat.all(1)
        lost = (pushed | ((values < 0) & ~flat).any(1)).to(self.dtype)
        vectors = vectors * root[:, :, None] * self.free[k][..., None]
        return (vectors * (1 / values.abs()).where(~flat, 0.0)[:, None]) @ vectors.mT, lost

    def _solve_whole(
        self, step: int, centre: Tensor, part: Expansion, offset: Tensor, mine: _Conditions
    ) -> Tensor:
        """All players' conditions as one linear system."""
        states, free = self.layout.states, self.free[0].flatten()
        drift, offset = part.drift.flatten(0, 1), offset.flatten()
        if self.social:
            (slope, curve), (later_slope, later) = part.cost.total(), self.values[0].total()
            by_next, by_stencil = drift[:, states:].T @ later, curve[states:]
            constant = slope[states:] + later_slope @ drift[:, states:]
        else:
            self._inverses(step, {0: mine})
            by_next, by_stencil = mine.by_next.flatten(0, 1), mine.by_stencil.flatten(0, 1)
            constant = mine.constant.flatten()
        rows = (by_stencil + by_next @ drift) * free[:, None]
        constant = (constant + by_next @ offset) * free + rows[:, :states] @ centre.to(self.dtype)
        size = rows.abs().amax(1, keepdim=True)
        size = size.where(size > 0, 1.0)
        matrix = rows[:, states:] * free / size + torch.diag(1 - free)
        right = -torch.cat([rows[:, :states], constant[:, None]], 1) / size
        if self.social and self.trouble is None:
            convex = rows[:, states:] * free + torch.diag(1 - free + 1e-9 * size[:, 0])
            if first := int(torch.linalg.cholesky_ex(convex).info):
                self.trouble = Trouble(UNBOUNDED, step, (first - 1) // self.layout.m)
        factors, pivots, _ = torch.linalg.lu_factor_ex(matrix)
        flat = max(_FLAT, 10 * self.stepper.precision, 10 * torch.finfo(self.dtype).eps)
        if factors.diagonal().abs().min() > flat or not matrix.isfinite().all():
            return torch.linalg.lu_solve(factors, pivots, right).flatten()
        gains = torch.linalg.pinv(matrix, rtol=flat) @ right
        miss = (matrix @ gains - right).abs().amax(1)
        if self.trouble is None or self.trouble.kind == SEVERAL:
            if miss.max() > 1e-5 * right.abs().max():
                self.trouble = Trouble(NONE, step, int(miss.argmax()) // self.layout.m)
            elif self.trouble is None:
                loose = int(factors.diagonal().abs().argmin()) // self.layout.m
                self.trouble = Trouble(SEVERAL, step, loose)
        return gains.flatten()
