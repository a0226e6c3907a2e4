"""The linear-quadratic game's costs, with a mean reversion that grows as the gap's cube."""

from torch import Tensor

from pyg_ntm.games.exact.applicability import require_unchanged
from pyg_ntm.games.exact.pair import PairSolution
from pyg_ntm.games.interbank import Interbank


class Cubic(Interbank):
    r"""A nonlinear variant of :class:`LinearQuadratic`, with the same costs and arguments.

    With :math:`m = -Lx`, and no ``hops``,

    .. math:: dX^i = (a\,m_i^3 + \alpha_i)\,dt + \sigma\,dW^i.
    """

    def drift(self, t: float, x: Tensor, action: Tensor) -> Tensor:
        return action - self.a * self.excess(x) ** 3

    def exact(self, steps: int | None = None) -> PairSolution:
        """The equilibrium of two neighbours: from their PDE, or on the Euler grid with ``steps``.

        Raises:
            ValueError: For any other graph, or if a subclass has changed the game.
        """
        require_unchanged(self, Cubic)
        if self.num_players != 2 or (self.graph.edge_weight > 0).sum() != 2:
            raise ValueError(
                "the cubic game's exact equilibrium is known only for two players joined by an "
                "edge that runs both ways: solve it, and judge the answer with nash_gap"
            )
        return PairSolution(self, steps)
