"""A game's affine drift and quadratic costs around one point, measured by finite differences.

Players with small stencils are all probed at once: a colouring gives the variables of each stencil
different colours, and a path moves one or two colours. A hub's cost is probed by its gradient,
along a few directions that it chooses itself. The results of `population_mean` are probed as free
variables, and their own derivatives are taken apart. Variables are in units of `scale`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyg_ntm.graphs.neighbourhoods import disjoint_teams
from pyg_ntm.model.stepper import Stepper
from pyg_ntm.runtime import memory
from pyg_ntm.runtime.devices import eigh
from pyg_ntm.solvers.induction.forms import Quadratic
from pyg_ntm.solvers.induction.layout import Group, Layout
from pyg_ntm.solvers.induction.structure import Structure, common_factor, same

_FINE_STRIDE = 0.05  # of the scales: how far a probe moves in a game that is not quadratic
_TRIES = 4  # random points, at which the game is compared with its last expansion
_ROUNDING = 1e-11  # of a cost's largest eigenvalue
# From moves `[variables, paths]` to `[N, d + 1, paths]`: the next states' moves, then the cost.
Outputs = Callable[[Tensor], Tensor]


class Expansion(NamedTuple):
    """One group's, on its stencil."""

    drift: Tensor  # [n, d, S]: the next state's derivative
    offset: Tensor  # [n, d]: the next state at the point itself
    cost: Quadratic


class Model(NamedTuple):
    """The game at one time."""

    parts: list[Expansion]  # by group
    means: Tensor  # [means, N d + N m]: their derivatives by the states and the actions


class Expander:
    """`point` and `scale` have an entry for each state and action.

    If gradients are enabled, what it returns is on the graph of the game's parameters.
    """

    def __init__(
        self,
        stepper: Stepper,
        layout: Layout,
        structure: Structure,
        point: Tensor,
        scale: Tensor,
        rank: int,
        dtype: torch.dtype,
    ) -> None:
        self.stepper, self.layout, self.point, self.scale = stepper, layout, point, scale
        self.stride = 1.0 if structure.quadratic else _FINE_STRIDE
        self.varies, self.rank, self.dtype = structure.varies_in_time, rank, dtype
        self.colours = self._colours()
        self.count = int(self.colours.max()) + 1
        source = stepper.generator(0, "expansion")
        tries = torch.rand(len(point), _TRIES, generator=source, device=point.device)
        self._tries = self.stride * (2 * tries.to(point) - 1)
        self._known: tuple[Tensor, Model] | None = None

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
        parts.append(first + np.arange(layout.means))
        return torch.as_tensor(np.concatenate(parts), device=layout.device)

    def _outputs(self, t: float | None, moves: Tensor) -> Tensor:
        """The game's, or without `t` its terminal cost's."""
        stepper, states = self.stepper, self.layout.states
        point, scale = self.point[:, None], self.scale[:, None]
        z = torch.addcmul(point, scale, moves)
        x, action = (
            part.view(stepper.players, -1, z.shape[1]).movedim(-1, 0)
            for part in (z[:states], z[states:])
        )
        mean, cost = (x, stepper.final_cost(x)) if t is None else stepper.move(t, x, action)[::3]
        moved = (mean.movedim(0, -1).flatten(0, 1) - point[:states]) / scale[:states]
        return torch.cat([moved.view(stepper.players, stepper.d, -1), cost.T[:, None]], 1)

    def _with_free_means(self, t: float | None) -> tuple[Outputs, Tensor]:
        """Outputs whose last variables stand in for the means, and the true means' derivatives."""
        count, size = self.layout.means, len(self.point)
        moves, calls = self.point.new_zeros(size, count, requires_grad=True), []
        if count:
            with torch.enable_grad(), self.stepper.recording_means() as calls:
                self._outputs(t, moves)
                results = [call.result.flatten(1).to(moves) for call in calls]
                means = torch.cat([*results, 0 * moves[:1].T.expand(-1, count)], 1).diagonal()
        if not calls:
            return lambda z: self._outputs(t, z[:size]), moves.detach().T
        followed = torch.is_grad_enabled()
        rows = torch.autograd.grad(means, moves, torch.ones_like(means), create_graph=followed)[0].T
        means, unit = means if followed else means.detach(), rows.detach().abs().sum(1, True)
        unit, sizes = unit.where(unit > 0, 1.0), [result.shape[1] for result in results]

        def outputs(z: Tensor) -> Tensor:
            given = (means[:, None] + unit * z[size:])[: sum(sizes)].split(sizes)
            with self.stepper.recording_means(given=lambda k, true: given[k].T.reshape(true.shape)):
                return self._outputs(t, z[:size])

        return outputs, rows / unit

    def at(self, t: float) -> Model:
        """Probed anew only if the game has changed, by more than a factor on each cost."""
        if self._known is not None and not self.varies:
            return self._known[1]
        seen, precision = self._outputs(t, self._tries).movedim(-1, 0), self.stepper.precision
        if self._known is not None:
            before, known = self._known
            factor, alike = common_factor(before[..., -1], seen[..., -1], precision)
            if alike.all() & same(before[..., :-1], seen[..., :-1], precision).all():
                parts = zip(self.layout.groups, known.parts, strict=True)
                scaled = [p._replace(cost=p.cost.scaled(factor[g.players])) for g, p in parts]
                return Model(scaled, known.means)
        self._known = seen, self.probe(t)
        return self._known[1]

    def _batch(self) -> int:
        return max(4, 4 * memory.batch_elements(self.point.device) // len(self.point))

    def probe(self, t: float | None) -> Model:
        """The game at time `t`, or without one its terminal cost."""
        groups, (outputs, means) = self.layout.groups, self._with_free_means(t)
        table = self._by_colour(outputs) if any(group.coloured for group in groups) else None
        parts = []
        for group in groups:
            if table is not None and group.coloured:
                drift, offset, cost = self._read_colours(group, table)
            else:
                drift, offset, cost = self._by_gradient(group, outputs)
            if not group.matrices or cost.signs is not None:
                cost = cost.as_vectors(cost.curve.shape[1], _ROUNDING)
            parts.append(Expansion(drift.to(self.dtype), offset, cost.to(self.dtype)))
        return Model(parts, means.to(self.dtype))

    def _by_colour(self, outputs: Outputs) -> Tensor:
        """The outputs at the point, a stride up and down each colour, and up each pair of them."""
        count = self.count
        unit = self.stride * torch.eye(count, dtype=self.point.dtype, device=self.point.device)
        later, earlier = torch.tril_indices(count, count, -1, device=unit.device)
        design = torch.cat([0 * unit[:, :1], unit, -unit, unit[:, later] + unit[:, earlier]], 1)
        return torch.cat([outputs(p[self.colours]) for p in design.split(self._batch(), 1)], 2)

    def _read_colours(self, group: Group, table: Tensor) -> tuple[Tensor, Tensor, Quadratic]:
        count, table = self.count, table[group.players]
        stencil = group.stencil.expand(len(table), -1)
        real = stencil != self.layout.nothing
        colour = pad(self.colours, (0, self.layout.factors + 2))[stencil]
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
        real, followed = (stencil != layout.nothing)[:, None], torch.is_grad_enabled()
        classes = torch.arange(count, device=device)
        if not (layout.whole or layout.means):  # a mean is in every stencil
            near = layout.near_states[group.players.cpu().numpy()]
            classes = torch.as_tensor(disjoint_teams(near), device=device)

        def gradients(moves: Tensor, output: int) -> Tensor:
            """Each player's gradient of one of its outputs, after its own moves `[n, r, S]`."""
            result, each = torch.empty_like(moves), moves.shape[1]
            step, total_classes = max(1, self._batch() // each), int(classes.max()) + 1
            for first in range(0, total_classes, step):
                who = ((classes >= first) & (classes < first + step)).nonzero()[:, 0]
                path = (classes[who, None] - first) * each + torch.arange(each, device=device)
                index = (stencil[who, None], path[:, :, None])
                z = moves.new_zeros(layout.nothing + 1, min(step, total_classes - first) * each)
                z = z.index_put_(index, moves[who]).requires_grad_()
                with torch.enable_grad():
                    total = outputs(z[: layout.probed])[group.players[who, None], output, path]
                    slopes = torch.autograd.grad(total.sum(), z, create_graph=followed)[0]
                result[who] = slopes[index]
            return result.nan_to_num(0, 0, 0)

        still = self.point.new_zeros(count, 1, size)
        rows = torch.cat([gradients(still, output) for output in range(layout.d + 1)], 1)
        offset = outputs(self.point.new_zeros(layout.probed, 1))[group.players, :-1, 0]

        def curved(directions: Tensor) -> Tensor:
            stride = self.stride / directions.abs().amax(2, keepdim=True).clamp(min=1e-12)
            return (gradients(stride * directions * real, layout.d) - rows[:, -1:]) / stride

        if size <= 2 * self.rank or group.matrices:
            curve = curved(torch.eye(size, device=device).to(still).expand(count, -1, -1))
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
        values, vectors = eigh((core + core.mT) / 2)
        sizes = values.abs()
        known = sizes > 100 * self.stepper.precision**0.75 * sizes.amax(1, keepdim=True)
        cost = Quadratic(rows[:, -1], vectors.mT @ images, (1 / values).where(known, 0.0))
        return rows[:, :-1], offset, cost
