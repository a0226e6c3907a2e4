"""The linear-quadratic game as matrices, and a compact form of every player's value."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import hardshrink

from pyg_ntm.games.exact.applicability import by_player
from pyg_ntm.games.interbank import Interbank
from pyg_ntm.graphs.laplacian import laplacian_matrix
from pyg_ntm.runtime import memory

# The time grows as N³: seconds at 500 players, and hours at 5,000.
MAX_PLAYERS = 2000
# Matrices of N × N that the solvers hold while they work, besides the answer.
_WORKING_MATRICES = 160
# Far gains would sink into denormal numbers, which some processors multiply very slowly.
_NEGLIGIBLE = 1e-100
_ROWS_BETWEEN_COMPRESSIONS = 8


@dataclass(frozen=True)
class Matrices:
    """`excess` is M = I - (I - L)^hops. The parameters are columns, `[N, 1]`."""

    excess: Tensor
    a: Tensor
    q: Tensor
    eps: Tensor
    c: Tensor
    horizon: float

    @classmethod
    def of(cls, game: Interbank) -> "Matrices":
        identity = torch.eye(game.num_players, dtype=torch.float64, device="cpu")
        average = identity - torch.from_numpy(laplacian_matrix(game.graph).toarray())
        excess = identity - torch.linalg.matrix_power(average, game.hops)
        a, q, eps, c = (by_player(game, p)[:, None] for p in (game.a, game.q, game.eps, game.c))
        return cls(excess, a, q, eps, c, game.horizon)

    @property
    def identity(self) -> Tensor:
        return torch.eye(len(self.excess), dtype=torch.float64, device="cpu")

    @property
    def penalty(self) -> Tensor:
        """Twice the running cost is (action + q * excess @ x)² + (penalty @ x)²."""
        return (self.eps - self.q**2).clamp(min=0).sqrt() * self.excess


def require_room(players: int, kept: int) -> None:
    """Refuse an answer of `kept` gain matrices that is too large to compute or to hold."""
    remedy = "strategy_error measures a larger game on a sample of players, without exact()"
    if players > MAX_PLAYERS:
        raise ValueError(
            f"the exact equilibrium of {players:,} players is too large: it takes dense N × N "
            f"matrices, and the limit is {MAX_PLAYERS:,} players. {remedy}"
        )
    memory.require(
        8 * players**2 * (kept + _WORKING_MATRICES),
        f"the exact equilibrium of {players:,} players at {kept:,} times",
        f"lower steps; {remedy}",
    )


class Values:
    """Every player's value x'Px/2, with P = rows[i]' rows[i] for player i.

    Each P is a sum of squares along smooth paths, so its numerical rank is a dozen or two whatever
    N is. That turns N³ numbers into a few N².
    """

    def __init__(self, matrices: Matrices) -> None:
        self.rows = (matrices.c.sqrt() * matrices.excess)[:, None]
        self._rank = 1

    def own_gradients(self) -> Tensor:
        """G, whose row i is row i of player i's P."""
        own = self.rows.diagonal(dim1=0, dim2=2).T
        return torch.bmm(own[:, None], self.rows)[:, 0]

    def step_back(self, transition: Tensor, costs: Tensor) -> None:
        """P <- transition' P transition + costs[i]' costs[i], for `costs` of `[N, any, N]`."""
        rows = torch.cat([self.rows @ flush(transition), costs], dim=1)
        if rows.shape[1] >= self._rank + _ROWS_BETWEEN_COMPRESSIONS:
            gram = rows @ rows.mT
            if not gram.isfinite().all():
                raise ValueError(
                    "the exact equilibrium overflows: raise steps, or lower a, c or the horizon"
                )
            size, basis = torch.linalg.eigh(gram)
            self._rank = max(1, int((size > 1e-14 * size[:, -1:]).sum(1).max()))
            rows = basis[:, :, -self._rank :].mT @ rows
        self.rows = flush(rows)


def flush(matrix: Tensor) -> Tensor:
    return hardshrink(matrix, _NEGLIGIBLE)
