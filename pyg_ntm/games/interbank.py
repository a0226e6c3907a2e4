"""What the linear-quadratic and cubic games have in common."""

import math
from typing import Any

import torch
from torch import Tensor

from pyg_ntm.model.game import Coefficient, Game


class Interbank(Game):
    """The noise and the costs that the linear-quadratic and cubic games share."""

    hops = 1

    def __init__(
        self,
        graph: Any,
        *,
        a: Any = 0.1,
        sigma: Any = 0.5,
        q: Any = 0.0,
        eps: Any = 1.0,
        c: Any = 1.0,
        horizon: float = 1.0,
        spread: float = 0.5,
        discount: float = 0.0,
        passive: Any = None,
        state_bounds: tuple[Any, Any] | None = None,
    ) -> None:
        super().__init__(
            graph,
            horizon=horizon,
            spread=spread,
            discount=discount,
            passive=passive,
            state_bounds=state_bounds,
        )
        self.a = self.per_player("a", a)
        self.sigma = self.per_player("sigma", sigma)
        self.q = self.per_player("q", q)
        self.eps = self.per_player("eps", eps)
        self.c = self.per_player("c", c)
        for name in ("a", "sigma", "eps", "c"):
            if torch.as_tensor(getattr(self, name) < 0).any():
                raise ValueError(f"{name} must not be negative")
        if math.isinf(self.horizon) and not discount and torch.as_tensor(self.sigma > 0).any():
            raise ValueError(
                "horizon must be a positive finite number unless discount is positive or sigma is "
                "0: noise that never ends has no finite cost"
            )
        if torch.as_tensor(self.q**2 > self.eps * (1 + 1e-6)).any():
            raise ValueError(
                "q² must not exceed eps, or the cost is not convex: lower q or raise eps"
            )

    def excess(self, x: Tensor) -> Tensor:
        """Minus the gap m: a player's state less a weighted sum of its neighbours'."""
        return self.laplacian(x)

    def volatility(self, t: float, x: Tensor, action: Tensor) -> Coefficient:
        return self.sigma

    def running_cost(self, t: float, x: Tensor, action: Tensor) -> Tensor:
        excess = self.excess(x)
        cost = 0.5 * (action * action + self.eps * (excess * excess))
        return cost + self.q * action * excess if isinstance(self.q, Tensor) or self.q else cost

    def terminal_cost(self, x: Tensor) -> Tensor:
        return (0.5 * self.c) * self.excess(x).square()

    def hamiltonian_minimizer(self, t: float, x: Tensor, gradient: Tensor) -> Tensor:
        return -gradient - self.q * self.excess(x)
