"""Which variables each player's quadratic is kept on, in groups of players that run as one batch.

Variables are numbered in this order: the states, the actions, the results of `population_mean`, the
factors (see `aggregates`), the constant 1, and `nothing`, which pads. A player's *stencil* is the
variables that its dynamics and costs read. Its *ball* is the states and factors that its value
depends on. In a small game both are everything, and there are no means or factors.
"""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from pyg_ntm.graphs.balls import ranked_balls, within
from pyg_ntm.model.stepper import Stepper
from pyg_ntm.runtime import memory
from pyg_ntm.solvers.induction.products import product
from pyg_ntm.solvers.induction.structure import Structure, hops

_LARGEST_DENSE = 96  # states in a ball; beyond this a value is kept as a few vectors
_LARGEST_DENSE_WHOLE = 80  # the same where a ball is everyone, and there are as many balls
_LARGEST_COLOURED = 24  # nodes in a stencil; beyond this a player is probed by itself
_LARGEST_COLOURED_WHOLE = 64  # variables
_ORDINARY_STENCIL = 7  # nodes; a larger stencil gets a ball that is larger in proportion
_LEAST_BALL = 2.5  # times the stencil
# The sizes of balls, in nodes. They are few, so that the groups are few.
_SIZES = np.array([1, 4, 6, 9, 12, 16, 20, 25, 32, 42, 56, 72, 96, *(2 ** np.arange(7, 31))])


class Entries:
    """Finds numbers by (row, column) in a sparse table. A pair that is absent gives 0."""

    def __init__(self, rows: Tensor, columns: Tensor, numbers: Tensor, width: int) -> None:
        self.width = width
        self.keys, order = (rows * width + columns).sort()
        self.numbers = numbers[order].int()

    def find(self, rows: Tensor, columns: Tensor) -> Tensor:
        keys = (rows * self.width + columns).contiguous()
        at = torch.searchsorted(self.keys, keys).clamp_(max=len(self.keys) - 1)
        return self.numbers[at] * (self.keys[at] == keys)

    def of_rows(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Every entry of `rows`: its row's position among them, its column and its number."""
        first, last = (torch.searchsorted(self.keys, (rows + k) * self.width) for k in (0, 1))
        which = torch.repeat_interleave(last - first)
        at = torch.arange(len(which), device=rows.device) + (last - (last - first).cumsum(0))[which]
        return which, self.keys[at] % self.width, self.numbers[at]


class Window:
    """For each player of a group, the part of a sparse matrix in its `rows` and `columns`."""

    def __init__(self, entries: Entries, rows: Tensor, columns: Tensor, dense: bool) -> None:
        self.columns, self.starts = columns.shape[1], None
        if dense:
            self.source = entries.find(rows[:, :, None], columns[:, None])
            return
        player = torch.arange(len(rows), device=rows.device)[:, None].expand_as(columns)
        slots = torch.arange(1, columns.numel() + 1, device=rows.device)
        mine = Entries(player.flatten(), columns.flatten(), slots, entries.width)
        row, column, source = entries.of_rows(rows.flatten())
        slot, order = mine.find(row // rows.shape[1], column).sort(stable=True)
        order = order[slot > 0]
        self.rows, self.source = row[order].int(), source[order]
        self.starts = torch.searchsorted(slot[slot > 0], slots.int()).int()

    def onto(self, values: Tensor) -> "Map":
        """The windows' contents, where the matrix's entry number n is `values[n]`."""
        return Map(self, values.index_select(0, self.source.flatten()).view(self.source.shape))


@dataclass
class Map:
    """Each player's affine map from its ball, with a constant last, to some other variables."""

    window: Window
    values: Tensor

    def pull(self, forms: Tensor) -> Tensor:
        """Linear forms `[n, r, rows]` in those variables, as forms `[n, r, ball + 1]`."""
        window = self.window
        if window.starts is None:
            return product(forms, self.values)
        table = forms.mT.flatten(0, 1).contiguous()
        out = embedding_bag(
            window.rows, table, window.starts, mode="sum", per_sample_weights=self.values
        )
        return out.view(len(forms), window.columns, -1).mT


@dataclass
class Group:
    """Index tensors are padded with `Layout.nothing`. If all share one, it has a single row."""

    players: Tensor  # [n]
    ball: Tensor  # [n, K]
    stencil: Tensor  # [n, S]
    matrices: bool  # whether a value is kept as a matrix
    coloured: bool  # whether it is probed together with the other players
    own: Tensor = field(init=False)  # [n, m]: where its own actions are in the stencil
    moved: Tensor = field(init=False)  # [n, m, K]: how they move the ball, in the drifts' store
    to_stencil: Window = field(init=False)  # on that of 0, 1, the states' and means' tails, gains
    to_next: Window = field(init=False)  # on the store of 0, the factors' tails and the closed loop


class Layout:
    """`size` is the nodes in an ordinary player's ball, or `None` for everyone.

    With `matrices`, even a hub's value is kept as a matrix, which has a derivative. With `dense`
    its maps are matrices too, which have a second one.
    """

    def __init__(
        self,
        stepper: Stepper,
        structure: Structure,
        adjacency: sp.csr_array,
        size: int | None,
        radius: int,
        factors: int = 0,
        matrices: bool = False,
        dense: bool = False,
    ) -> None:
        self.device, self.d, self.m = stepper.device, stepper.d, stepper.m
        self.players, self.whole = stepper.players, size is None
        self.states, self.actions = self.players * self.d, self.players * self.m
        self.means, self.factors = (0, 0) if self.whole else (structure.means, factors)
        self.probed = self.states + self.actions + self.means  # the variables that the game reads
        self.constant = self.probed + self.factors
        self.nothing = self.constant + 1
        if size is None:
            everyone, everything = self._range(self.players), self._range(self.constant)[None]
            small = self.states <= _LARGEST_DENSE_WHOLE or matrices
            few = self.constant <= _LARGEST_COLOURED_WHOLE
            self.groups = [Group(everyone, everything[:, : self.states], everything, small, few)]
        else:
            self.near_states = within(adjacency, hops(structure.reach))
            self.near_actions = within(adjacency, hops(structure.action_reach))
            self.groups = self._groups(adjacency, size, radius, matrices)
        self._order = torch.cat([group.players for group in self.groups]).argsort()
        self._connect(dense or self.whole)

    def _range(self, count: int) -> Tensor:
        return torch.arange(count, device=self.device)

    def _groups(
        self, adjacency: sp.csr_array, size: int, radius: int, matrices: bool
    ) -> list[Group]:
        stencils = np.diff(self.near_states.indptr)
        wanted = np.maximum(size, stencils * max(_LEAST_BALL, size / _ORDINARY_STENCIL))
        sizes = _SIZES[np.searchsorted(_SIZES, wanted * 0.9)]
        balls = ranked_balls(adjacency, self.near_states, sizes, radius if size > 1 else 0)
        lengths = np.diff(balls.indptr)
        kinds = 2 * np.searchsorted(_SIZES, lengths) + (stencils > _LARGEST_COLOURED)
        groups = []
        for kind in np.unique(kinds):
            members = np.flatnonzero(kinds == kind)
            # Players with like stencils go together, so that little of a batch is padding.
            members = members[np.argsort(stencils[members], kind="stable")]
            width = int(lengths[members].max()) * self.d
            batch = memory.batch_elements(self.device) // (width * min(width, _LARGEST_DENSE))
            for part in np.array_split(members, -(-len(members) // max(batch, 1))):
                states = self._variables(self.near_states[part], self.d, 0)
                actions = self._variables(self.near_actions[part], self.m, self.states)
                means = self.states + self.actions + self._range(self.means)
                stencil = torch.cat([states, actions, means.expand(len(part), -1)], 1)
                players = torch.as_tensor(part, device=self.device)
                factors = (self.probed + self._range(self.factors)).expand(len(part), -1)
                ball = torch.cat([self._variables(balls[part], self.d, 0), factors], 1)
                small = width <= _LARGEST_DENSE or matrices
                groups.append(Group(players, ball, stencil, small, kind % 2 == 0))
        return groups

    def _variables(self, nodes: sp.csr_array, features: int, first: int) -> Tensor:
        lengths = np.diff(nodes.indptr)
        padded = np.full((len(lengths), lengths.max(), features), self.nothing)
        real = np.arange(lengths.max()) < lengths[:, None]
        padded[real] = first + nodes.indices[:, None] * np.int64(features) + np.arange(features)
        return torch.as_tensor(padded, device=self.device).flatten(1)

    def own_states(self, group: Group) -> Tensor:
        return group.players[:, None] * self.d + self._range(self.d)

    def own_actions(self, group: Group) -> Tensor:
        return self.states + group.players[:, None] * self.m + self._range(self.m)

    def columns(self, group: Group) -> Tensor:
        return torch.nn.functional.pad(group.ball, (0, 1), value=self.constant)

    def tails(self, blocks: list[Tensor]) -> Tensor:
        """From each group's `[n, f, K + 1]`, the columns that all balls share: the factors' and the
        constant's. The result is `[N f, factors + 1]`, in the players' order."""
        rows = torch.cat([block[..., -self.factors - 1 :] for block in blocks])
        return rows[self._order].flatten(0, 1)

    def store(
        self, rows: list[Tensor], columns: list[Tensor], first: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The entries of a store that holds a block `[n, rows, columns]` for each group."""
        pairs = [
            torch.broadcast_tensors(r[:, :, None], c[:, None])
            for r, c in zip(rows, columns, strict=True)
        ]
        row, column = (torch.cat([pair[k].flatten() for pair in pairs]) for k in (0, 1))
        real = (column != self.nothing).nonzero()[:, 0]
        return row[real], column[real], real + first

    def _connect(self, all_dense: bool) -> None:
        groups, width, every = self.groups, self.nothing + 1, self._range(self.states)
        states, actions = ([f(g) for g in groups] for f in (self.own_states, self.own_actions))
        columns = [self.columns(group) for group in groups]
        drifts = Entries(*self.store(states, [group.stencil for group in groups], 1), width)
        tail = (self.probed + self._range(self.factors + 1))[None]
        means = (self.states + self.actions + self._range(self.means))[None]
        closed = Entries(*self.store([tail[:, :-1], *states], [tail, *columns], 1), width)
        parts = (
            (every, every, torch.ones_like(every)),
            self.store([every[None], means, *actions], [tail, tail, *columns], 2),
        )
        row, column, number = (torch.cat(part) for part in zip(*parts, strict=True))
        inputs = Entries(row, column, number, width)
        for group, own, across in zip(groups, actions, columns, strict=True):
            dense = all_dense or group.ball.shape[1] <= _LARGEST_DENSE + self.factors
            group.own = (group.stencil[:, None] == own[:, :, None]).byte().argmax(2)
            group.moved = drifts.find(group.ball[:, None], own[:, :, None])
            group.to_stencil = Window(inputs, group.stencil, across, dense)
            group.to_next = Window(closed, group.ball, across, dense)
