"""The exact gains of a few players of a large linear-quadratic game, from balls around them.

A ball holds the players most strongly tied to its centre, however many hops away they are, and is
cut from the whole graph's Laplacian. What the gains would send over its rim estimates what is lost.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from pyg_ntm.games.exact.applicability import by_player, spread_of
from pyg_ntm.games.exact.euler import nash_gains
from pyg_ntm.games.exact.twins import Twins
from pyg_ntm.games.exact.values import Matrices
from pyg_ntm.games.interbank import Interbank
from pyg_ntm.graphs.laplacian import is_directed, laplacian_matrix

# Balls grow until they lose less than this share of the squared gains.
_TOLERANCE = 1e-5
_SIZES = (32, 64, 128, 256, 512)
# The work of growing, as the sum of the sizes' cubes, for each player asked for and at least.
_WORK_FOR_A_PLAYER, _LEAST_WORK = 200**3, 600**3
# How a tie weakens with each hop, beyond the Laplacian's own weights: a little slower than gains.
_DECAY = 0.6
_OUTSIDE_A_SMALL_BALL = 1e-5


class TooWide(ValueError):
    """The players' gains reach further than any ball that can be solved."""


@dataclass(frozen=True)
class _Row:
    ball: np.ndarray
    gains: np.ndarray  # [steps, len(ball)]
    lost: float  # sums over the steps of mean squares: of the action's error, and of the action
    kept: float
    size: int


class Neighbourhoods:
    """Finds balls in a game, and solves the game cut down to one."""

    def __init__(self, game: Interbank) -> None:
        self._hops, self._horizon = game.hops, game.horizon
        self._initial, self._noise = spread_of(game) ** 2 / 3, by_player(game, game.sigma) ** 2
        self._parameters = [by_player(game, p) for p in (game.a, game.q, game.eps, game.c)]
        average = sp.csr_array(sp.eye_array(game.num_players) - laplacian_matrix(game.graph))
        self.twins = Twins(average, [p.numpy() for p in self._parameters])
        self._average = sp.csr_array(self.twins.basis @ average @ self.twins.basis.T)
        ends, weights = game.graph.edge_index[0].cpu(), game.graph.edge_weight.detach().cpu()
        self._level = self.twins.basis @ np.sqrt(np.bincount(ends, weights, game.num_players))

    def ties(self, centre: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Coordinates near `centre` and the strength of their ties to it, strongest first."""
        nodes, strength = front, amount = np.array([centre]), np.ones(1)
        for _ in range(size):
            for _ in range(self._hops):
                strongest = np.argsort(-amount, kind="stable")[: 2 * size]
                rows = self._average[front[strongest]]
                spread = rows.data * np.repeat(amount[strongest], np.diff(rows.indptr))
                front, amount = _add_up(rows.indices, spread)
            amount *= _DECAY
            nodes, strength = _add_up(np.r_[nodes, front], np.r_[strength, amount])
            weakest = np.sort(strength)[-size] if len(nodes) >= size else 0
            if amount.max() < max(weakest, 1e-8):
                break
        order = np.argsort(-np.where(nodes == centre, np.inf, strength), kind="stable")
        return nodes[order], strength[order]

    def row(self, centre: int, size: int, steps: int) -> _Row:
        ball = self.ties(centre, size)[0][:size]
        ball = np.union1d(ball, self.twins.partner[ball])
        reach = self._average[ball]
        for _ in range(self._hops - 1):
            reach = reach @ self._average
        # Only the columns that the ball touches, so that nothing below is as wide as the graph.
        columns, position = np.unique(np.r_[ball, reach.indices], return_inverse=True)
        inside = position[: len(ball)]
        reach = sp.csr_array(
            (reach.data, position[len(ball) :], reach.indptr), shape=(len(ball), len(columns))
        )
        excess = torch.from_numpy(np.eye(len(ball)) - reach[:, inside].toarray())
        a, q, eps, c = (p[self.twins.owner[ball], None] for p in self._parameters)
        cut = Matrices(excess, a, q, eps, c, self._horizon)
        gains = nash_gains(cut, steps, self.twins.completion(ball))
        own = gains[:, int(np.searchsorted(ball, centre))].numpy().copy()
        rim = reach[:, np.setdiff1d(np.arange(len(columns)), inside)]
        leaks = np.sum(own * (own @ (rim @ rim.T)), axis=1)
        # The true gains ignore a level state, so any response to one is error too.
        level = self._level[ball]
        leaks += (own @ level) ** 2 / (level @ level or 1.0)

        # What is lost is smooth, so it meets the states' slow modes, which nobody pulls back.
        h, noise = self._horizon / steps, self._noise[self.twins.owner[ball]]
        initial = self._initial if self._initial or noise.any() else 1.0
        lost = leaks @ (initial + float(noise.max()) * h * np.arange(steps))
        covariance, uncontrolled, kept = initial * cut.identity, cut.identity - h * a * excess, 0.0
        for gain, row in zip(gains, own, strict=True):
            kept += row @ covariance.numpy() @ row
            transition = uncontrolled - h * gain
            covariance = transition @ covariance @ transition.T + (h * noise).diag()
        return _Row(ball, own, float(lost), float(kept), size)


def look_small(game: Interbank, players: np.ndarray) -> bool:
    """Whether modest balls hold nearly all of these players' ties. Nothing is solved."""
    if is_directed(game.graph):
        return False
    near, size = Neighbourhoods(game), _SIZES[-2]
    shares = []
    for centre in near.twins.coordinate[near.twins.first[players]]:
        squares = near.ties(centre, size)[1] ** 2
        shares.append(squares[size:].sum() / squares.sum())
    return bool(np.mean(shares) < _OUTSIDE_A_SMALL_BALL)


def _add_up(nodes: np.ndarray, amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, position = np.unique(nodes, return_inverse=True)
    return distinct, np.bincount(position, amounts)


class LocalGains:
    """The equilibrium's actions for `players`, on an Euler grid.

    Attributes:
        lost: An estimate of their relative mean-square error.
    """

    def __init__(self, game: Interbank, players: np.ndarray, steps: int) -> None:
        if is_directed(game.graph):
            raise TooWide(
                "exact gains from balls need an undirected graph: judge the answer by its "
                "residuals, or with nash_gap"
            )
        near = Neighbourhoods(game)
        centres, which, copies = np.unique(
            near.twins.coordinate[near.twins.first[players]],
            return_inverse=True,
            return_counts=True,
        )
        rows = [near.row(centre, _SIZES[0], steps) for centre in centres]
        work = max(_WORK_FOR_A_PLAYER * len(rows), _LEAST_WORK)
        while True:
            lost = copies * np.array([row.lost for row in rows])
            total = copies @ np.array([row.kept for row in rows]) + lost.sum()
            self.lost = float(lost.sum() / total) if total else 0.0
            cost = np.array([(2 * row.size) ** 3 for row in rows])
            worth = np.where(cost <= min(work, _SIZES[-1] ** 3), lost / cost, 0)
            if self.lost <= _TOLERANCE or lost[worth > 0].sum() <= 0.1 * lost.sum():
                break
            best = int(worth.argmax())
            rows[best] = near.row(centres[best], 2 * rows[best].size, steps)
            work -= cost[best]
        self._worst = game.names[players[lost[which].argmax()]]
        rows = [rows[k] for k in which]
        parts = [near.twins.readout(row.ball, p) for row, p in zip(rows, players, strict=True)]
        readout = sp.csr_array(sp.vstack(parts))
        self._seen = np.unique(readout.indices).astype(np.int64)
        self._readout = readout[:, self._seen]
        self._gains = np.concatenate([row.gains for row in rows], axis=1)
        self._starts = np.cumsum([0] + [len(row.ball) for row in rows[:-1]])

    def require_finer_than(self, error: float) -> None:
        """Refuse to vouch for an error that the balls' own could spoil."""
        if self.lost > max(_TOLERANCE, error / 10):
            raise TooWide(
                f"the exact gains reach too many players, above all those of {self._worst!r}: the "
                f"balls may be off by {self.lost:.0e}, too much to measure an error near "
                f"{error:.0e}. Choose players further from hubs, or judge the answer with nash_gap"
            )

    def actions(self, step: int, x: Tensor) -> Tensor:
        """`[paths, players]` for all the game's states `[paths, N]`."""
        states = self._readout @ x.T[self._seen].cpu().numpy()
        total = np.add.reduceat(self._gains[step, :, None] * states, self._starts)
        return -torch.from_numpy(total).T.to(x)
