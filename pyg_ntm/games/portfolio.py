"""The portfolio game: investors who compete with their peers."""

import math
from typing import Any

import torch
from torch import Tensor

from pyg_ntm.games.exact.applicability import require_unchanged
from pyg_ntm.games.exact.holdings import PortfolioSolution
from pyg_ntm.model.game import Game


class Portfolio(Game):
    r"""Each investor holds :math:`\alpha_i` of its own asset, and compares wealth with neighbours.

    .. math::
        dX^i = \alpha_i\,(\mu\,dt + \nu\,dW^i + \sigma\,dW^0), \qquad
        g^i = \exp\left(-\frac{(1 - \theta)\,x_i + \theta\,(Lx)_i}{\delta}\right).

    Each of ``mu``, ``nu``, ``sigma``, ``delta`` and ``theta`` is one number or one value a player.

    Args:
        graph: Anything that :func:`pyg_ntm.as_graph` takes.
        mu: The asset's mean return.
        nu: Its own volatility.
        sigma: Its volatility from the common noise.
        delta: The tolerance of risk.
        theta: How much the neighbours' wealth matters.
        horizon: The final time.
        spread: The initial wealth is uniform on plus or minus this.
        discount: The rate at which later costs count for less.
        passive: The names of nodes that have no player.
        state_bounds: ``(low, high)``, to which the states are cut.
    """

    def __init__(
        self,
        graph: Any,
        *,
        mu: Any = 0.075,
        nu: Any = 0.225,
        sigma: Any = 0.175,
        delta: Any = 1.0,
        theta: Any = 0.5,
        horizon: float = 1.0,
        spread: float = 0.3,
        discount: float = 0.0,
        passive: Any = None,
        state_bounds: tuple[Any, Any] | None = None,
    ) -> None:
        if isinstance(horizon, float) and horizon == math.inf:
            raise ValueError(
                "horizon must be a positive finite number: Portfolio's only cost falls at its end"
            )
        super().__init__(
            graph,
            horizon=horizon,
            spread=spread,
            discount=discount,
            passive=passive,
            state_bounds=state_bounds,
        )
        self.mu = self.per_player("mu", mu)
        self.nu = self.per_player("nu", nu)
        self.sigma = self.per_player("sigma", sigma)
        self.delta = self.per_player("delta", delta)
        self.theta = self.per_player("theta", theta)
        for name in ("nu", "sigma"):
            if torch.as_tensor(getattr(self, name) < 0).any():
                raise ValueError(f"{name} must not be negative")
        if torch.as_tensor(self.nu + self.sigma == 0).any():
            raise ValueError("nu and sigma must not both be zero: a riskless return has no optimum")
        if torch.as_tensor(self.delta <= 0).any():
            raise ValueError("delta, the tolerance of risk, must be positive")

    def drift(self, t: float, x: Tensor, action: Tensor) -> Tensor:
        return self.mu * action

    def volatility(self, t: float, x: Tensor, action: Tensor) -> Tensor:
        return self.nu * action

    def common_volatility(self, t: float, x: Tensor, action: Tensor) -> Tensor:
        return self.sigma * action

    def running_cost(self, t: float, x: Tensor, action: Tensor) -> float:
        return 0.0

    def terminal_cost(self, x: Tensor) -> Tensor:
        return torch.exp(-((1 - self.theta) * x + self.theta * self.laplacian(x)) / self.delta)

    def exact(self, steps: int | None = None) -> PortfolioSolution:
        """The exact equilibrium: constant holdings, whatever the number of ``steps``.

        Raises:
            ValueError: If the game has none, has a discount, passive nodes or bounds, or a
                subclass has changed it.
        """
        require_unchanged(self, Portfolio)
        return PortfolioSolution(self, steps)
