"""A game's affine drift and quadratic costs around one point, measured by finite differences.

Players with small stencils are all probed at once: a colouring gives the variables of each stencil
different colours, and a path moves one or two colours. A hub's cost is probed by its gradient,
along a few directions that it chooses itself. Variables are in units of `scale`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyg_ntm.graphs.neighbourhoods import disjoint_teams
from pyg_ntm.model.stepper import Stepper
from pyg_ntm.runtime import memory
from pyg_ntm.solvers.induction.forms import Quadratic
from pyg_ntm.solvers.induction.layout import Group, Layout

_ROUNDING = 1e-11  # of a cost's largest eigenvalue
# From moves `[variables, paths]` to `[N, d + 1, paths]`: the next states' moves, then the cost.
Outputs = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Expansion:
    """One group's, on its stencil."""

    drift: Tensor  # [n, d, S]: the next state's derivative
    offset: Tensor  # [n, d]: the next state at the point itself
    cost: Quadratic


class Expander:
    """`point` and `scale` have an entry for each variable; a probe moves by `stride` of `scale`."""

    def __init__(
        self,
        stepper: Stepper,
        layout: Layout,
        point: Tensor,
        scale: Tensor,
        stride: float,
        rank: int,
        dtype: torch.dtype,
    ) -> None:
        self.stepper, self.layout, self.point, self.scale = stepper, layout, point, scale
        self.stride, self.rank, self.dtype = stride, rank, dtype
        self.colours = self._colours()
        source = stepper.generator(0, "expansion")
        self.tries = stride * torch.randn(len(point), 4, generator=source, device=point.device)
        self.tries = self.tries.to(point.dtype).clamp(-stride, stride)
        self._known: tuple[Tensor, list[Expansion]] | None = None

    def _colours(self) -> Tensor:
        layout = self.layout
        if layout.whole:
            return torch.arange(layout.constant, device=layout.device)
        small = [group.players for group in layout.groups if group.coloured]
        players = torch.cat(small).cpu().numpy() if small else np.zeros(0, int)
        parts, first = [], 0
        for near, features in ((layout.near_states, layout.d), (layout.near_actions, layout.m)):
            nodes = disjoint_teams(sp.csr_array(near[players].T))
            parts.append(first + (nodes[:, None] * features + np.arange(features)).ravel())
            first = parts[-1].max() + 1
        return torch.as_tensor(np.concatenate(parts), device=layout.device)

    def _outputs(self, t: float | None) -> Outputs:
        stepper, states = self.stepper, self.layout.states
        point, scale = self.point[:, None], self.scale[:, None]

        def outputs(moves: Tensor) -> Tensor:
            z = torch.addcmul(point, scale, moves)
            x, action = (
                part.view(stepper.players, -1, z.shape[1]).movedim(-1, 0)
                for part in (z[:states], z[states:])
            )
            mean, cost = (
                (x, stepper.final_cost(x)) if t is None else stepper.move(t, x, action)[::3]
            )
            moved = (mean.movedim(0, -1).flatten(0, 1) - point[:states]) / scale[:states]
            cost = cost.T.where(stepper.active[:, None], 0.0)
            return torch.cat([moved.view(stepper.players, stepper.d, -1), cost[:, None]], 1)

        return outputs

    def final(self) -> list[Expansion]:
        return self._probe(self._outputs(None))

    def at(self, t: float) -> list[Expansion]:
        """Probed anew only if the game has changed, by more than a factor on each cost."""
        outputs = self._outputs(t)
        seen = outputs(self.tries)
        seen[:, -1] -= seen[:, -1, :1].clone()
        if self._known is not None:
            before, known = self._known
            if seen.equal(before):
                return known
            old, new = before[:, -1], seen[:, -1]
            factor = ((old * new).sum(1) / old.square().sum(1)).nan_to_num(1.0)
            slack = 1e3 * self.stepper.precision * new.abs().amax(1, keepdim=True)
            if seen[:, :-1].equal(before[:, :-1]) and (
                ((new - factor[:, None] * old).abs() <= slack).all()
            ):
                return [
                    Expansion(part.drift, part.offset, part.cost.scaled(factor[group.players]))
                    for group, part in zip(self.layout.groups, known, strict=True)
                ]
        self._known = seen, self._probe(outputs)
        return self._known[1]

    def _batch(self) -> int:
        return max(4, 4 * memory.batch_elements(self.point.device) // len(self.point))

    def _probe(self, outputs: Outputs) -> list[Expansion]:
        groups = self.layout.groups
        table = self._by_colour(outputs) if any(group.coloured for group in groups) else None
        result = []
        for group in groups:
            if table is not None and group.coloured:
                drift, offset, cost = self._read_colours(group, table)
            else:
                drift, offset, cost = self._by_gradient(group, outputs)
            if not group.dense or cost.signs is not None:
                cost = cost.as_vectors(cost.curve.shape[1], _ROUNDING)
            result.append(Expansion(drift.to(self.dtype), offset, cost.to(self.dtype)))
        return result

    def _by_colour(self, outputs: Outputs) -> Tensor:
        """The outputs at the point, a stride up and down each colour, and up each pair of them."""
        count = int(self.colours.max()) + 1
        unit = self.stride * torch.eye(count, dtype=self.point.dtype, device=self.point.device)
        later, earlier = torch.tril_indices(count, count, -1, device=unit.device)
        design = torch.cat([0 * unit[:, :1], unit, -unit, unit[:, later] + unit[:, earlier]], 1)
        return torch.cat([outputs(p[self.colours]) for p in design.split(self._batch(), 1)], 2)

    def _read_colours(self, group: Group, table: Tensor) -> tuple[Tensor, Tensor, Quadratic]:
        count, table = int(self.colours.max()) + 1, table[group.players]
        stencil = group.stencil.expand(len(table), -1)
        real, colour = stencil != self.layout.nothing, pad(self.colours, (0, 2))[stencil]
        middle = table[..., :1]
        up, down = (table.take_along_dim(k + colour[:, None], 2) - middle for k in (1, 1 + count))
        slopes = (up - down) * real[:, None] / (2 * self.stride)
        high = torch.maximum(colour[:, None], colour[:, :, None])
        low = torch.minimum(colour[:, None], colour[:, :, None])
        pair = (1 + 2 * count + high * (high - 1) // 2 + low).where(high > low, 0)
        both = table[:, -1].gather(1, pair.flatten(1)).view(pair.shape) - middle[:, -1:]
        curve = both - up[:, -1:] - up[:, -1:].mT
        curve.diagonal(dim1=1, dim2=2).copy_(up[:, -1] + down[:, -1])
        curve = curve * (real[:, None] & real[:, :, None]) / self.stride**2
        return slopes[:, :-1], middle[:, :-1, 0], Quadratic(slopes[:, -1], curve)

    def _by_gradient(self, group: Group, outputs: Outputs) -> tuple[Tensor, Tensor, Quadratic]:
        layout, count, size = self.layout, len(group.players), group.stencil.shape[1]
        stencil, device = group.stencil.expand(count, -1), layout.device
        real = (stencil != layout.nothing)[:, None]
        teams = torch.arange(count, device=device)
        if not layout.whole:
            near = layout.near_states[group.players.cpu().numpy()]
            teams = torch.as_tensor(disjoint_teams(near), device=device)

        def gradients(moves: Tensor, output: int) -> Tensor:
            """Each player's gradient of one of its outputs, after its own moves `[n, r, S]`."""
            result, each = torch.empty_like(moves), moves.shape[1]
            for some in torch.arange(int(teams.max()) + 1).split(max(1, self._batch() // each)):
                who = ((teams >= some[0]) & (teams <= some[-1])).nonzero()[:, 0]
                path = (teams[who, None] - some[0]) * each + torch.arange(each, device=device)
                index = (stencil[who, None], path[:, :, None])
                z = moves.new_zeros(layout.nothing + 1, len(some) * each)
                z = z.index_put_(index, moves[who]).requires_grad_()
                with torch.enable_grad():
                    total = outputs(z[: layout.constant])[group.players[who, None], output, path]
                    result[who] = torch.autograd.grad(total.sum(), z)[0][index]
            return result.nan_to_num(0, 0, 0)

        still = self.point.new_zeros(count, 1, size)
        rows = torch.cat([gradients(still, output) for output in range(layout.d + 1)], 1)
        offset = outputs(0 * self.point[:, None])[group.players, :-1, 0]

        def curved(directions: Tensor) -> Tensor:
            stride = self.stride / directions.abs().amax(2, keepdim=True).clamp(min=1e-12)
            return (gradients(stride * directions * real, layout.d) - rows[:, -1:]) / stride

        if size <= 2 * self.rank:
            curve = curved(torch.eye(size).to(still).expand(count, -1, -1))
            return rows[:, :-1], offset, Quadratic(rows[:, -1], (curve + curve.mT) / 2)
        # Exact if the rank is low, and otherwise along the player's own variables and their images.
        source = self.stepper.generator(0, "directions")
        own = torch.cat([layout.own_states(group), layout.own_actions(group)], 1)
        own = (stencil[:, None] == own[:, :, None]).to(still.dtype)
        random = torch.randn(count, self.rank, size, generator=source, device=device)
        images = curved(torch.cat([own, random.to(still.dtype)], 1))
        basis = torch.linalg.qr(torch.cat([own, images], 1).mT).Q.mT
        images = curved(basis)
        core = images @ basis.mT
        values, vectors = torch.linalg.eigh((core + core.mT) / 2)
        sizes = values.abs()
        known = sizes > 100 * self.stepper.precision**0.75 * sizes.amax(1, keepdim=True)
        cost = Quadratic(rows[:, -1], vectors.mT @ images, (1 / values).where(known, 0.0))
        return rows[:, :-1], offset, cost
