"""The linear-quadratic game: banks that lend to their neighbours."""

from typing import Any

from torch import Tensor

from pyg_ntm.games.exact.applicability import require_unchanged
from pyg_ntm.games.exact.linear import LinearSolution, equilibrium
from pyg_ntm.games.interbank import Interbank
from pyg_ntm.runtime import checks


class LinearQuadratic(Interbank):
    r"""Each player pays for its effort, and for its gap to a weighted sum of its neighbours.

    With :math:`m = -(I - (I - L)^{\mathrm{hops}})\,x` that gap,

    .. math::
        dX^i = (a\,m_i + \alpha_i)\,dt + \sigma\,dW^i, \qquad
        f^i = \frac{\alpha_i^2}{2} - q\,\alpha_i m_i + \frac{\varepsilon}{2} m_i^2, \qquad
        g^i = \frac{c}{2} m_i^2.

    :math:`L` is the normalised Laplacian, so equal states leave a gap wherever degrees differ.
    Each of ``a``, ``sigma``, ``q``, ``eps`` and ``c`` is one number or one value a player.

    Args:
        graph: Anything that :func:`pyg_ntm.as_graph` takes.
        a: The speed of mean reversion.
        sigma: The volatility.
        q: The reward for acting to close the gap; ``q**2`` may not exceed ``eps``.
        eps: The running penalty on the gap.
        c: The final penalty on the gap.
        hops: How far the neighbourhood reaches.
        horizon: The final time, or ``math.inf`` with a discount; ``c`` then plays no part.
        spread: The initial states are uniform on plus or minus this.
        discount: The rate at which later costs count for less.
        passive: The names of nodes that have no player.
        state_bounds: ``(low, high)``, to which the states are cut.
    """

    def __init__(
        self,
        graph: Any,
        *,
        a: Any = 0.1,
        sigma: Any = 0.5,
        q: Any = 0.0,
        eps: Any = 1.0,
        c: Any = 1.0,
        hops: int = 1,
        horizon: float = 1.0,
        spread: float = 0.5,
        discount: float = 0.0,
        passive: Any = None,
        state_bounds: tuple[Any, Any] | None = None,
    ) -> None:
        self.hops = checks.count("hops", hops)
        super().__init__(
            graph,
            a=a,
            sigma=sigma,
            q=q,
            eps=eps,
            c=c,
            horizon=horizon,
            spread=spread,
            discount=discount,
            passive=passive,
            state_bounds=state_bounds,
        )

    def excess(self, x: Tensor) -> Tensor:
        excess = self.laplacian(x)
        for _ in range(self.hops - 1):
            excess = excess + self.laplacian(x - excess)
        return excess

    def drift(self, t: float, x: Tensor, action: Tensor) -> Tensor:
        return action - self.a * self.excess(x)

    def exact(self, steps: int | None = None) -> LinearSolution:
        """The exact equilibrium: of the continuous game, or of the Euler grid with ``steps``.

        Its ``gain(t)`` is the ``[N, N]`` matrix for which the action is ``-gain(t) @ x``.

        Raises:
            ValueError: Beyond 2,000 players, with a discount, passive nodes or bounds, or if a
                subclass has changed the game.
        """
        require_unchanged(self, LinearQuadratic)
        return equilibrium(self, steps)
