"""The portfolio game's equilibrium: constant holdings, from one sparse linear system."""

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import gmres, splu
from torch import Tensor

from pyg_ntm.games.exact.applicability import by_player
from pyg_ntm.games.exact.time_grid import ExactSolution
from pyg_ntm.graphs.laplacian import laplacian_matrix
from pyg_ntm.model.game import Game
from pyg_ntm.model.shapes import check_time

# Beyond this, the factors of a graph with short cuts fill in.
_MAX_PLAYERS_TO_FACTOR = 2000


class PortfolioSolution(ExactSolution):
    """Constant holdings, the same in continuous time and on every Euler grid.

    Attributes:
        holding: What each player holds, ``[N]`` in float64.
    """

    def __init__(self, game: Game, steps: int | None) -> None:
        super().__init__(game, steps)
        mu, nu, sigma, delta, theta = (
            by_player(game, getattr(game, name)).numpy()
            for name in ("mu", "nu", "sigma", "delta", "theta")
        )
        diagonal = sp.diags_array
        # The terminal cost is exp(-relative @ x / delta).
        relative = diagonal(1 - theta) + diagonal(theta) @ laplacian_matrix(game.graph)
        own = relative.diagonal()
        if not own.all():
            raise ValueError(
                f"player {game.names[int(np.argmin(own != 0))]!r} has no neighbour and theta = 1, "
                "so its cost does not depend on its holding: change its theta"
            )
        system = diagonal(own * nu**2) + diagonal(sigma) @ relative @ diagonal(sigma)
        holding = _solve(diagonal(1 / system.diagonal()) @ system, delta * mu / system.diagonal())
        variance = relative.power(2) @ (nu * holding) ** 2 + (relative @ (sigma * holding)) ** 2
        growth = variance / (2 * delta**2) - relative @ (mu * holding) / delta
        self.holding = torch.tensor(holding, device=game.device)
        self._growth = torch.tensor(growth, device=game.device)

    def rho(self, t: float) -> Tensor:
        """Each player's value at time ``t`` over its terminal cost at the same states, ``[N]``."""
        horizon = self.game.horizon
        return torch.exp(self._growth * (horizon - check_time(t, horizon)))

    def _act(self, t: float, x: Tensor) -> Tensor:
        return torch.add(self.holding.to(x), x, alpha=0)  # so that autograd finds a zero slope


def _solve(system: sp.sparray, target: np.ndarray) -> np.ndarray:
    if len(target) > _MAX_PLAYERS_TO_FACTOR:
        holding, failed = gmres(sp.csr_array(system), target, rtol=1e-11, restart=30, maxiter=30)
    else:
        try:
            holding, failed = splu(sp.csc_array(system)).solve(target), False
        except RuntimeError:
            holding, failed = target, True
    if failed or not np.abs(holding).max() <= 1e10 * np.abs(target).max():
        raise ValueError(
            "the portfolio game has no unique equilibrium, or is too near one that has none: the "
            "players outbid each other without bound. Lower theta or raise nu"
        )
    return holding
