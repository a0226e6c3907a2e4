"""What exact answers share: each is of the continuous game or of an Euler grid."""

from pyg_ntm.model.game import Game
from pyg_ntm.model.grid import DEFAULT_STEPS
from pyg_ntm.model.solution import Solution
from pyg_ntm.runtime import checks


class ExactSolution(Solution):
    """A strategy that was computed, not learned.

    Attributes:
        continuous: Whether it is of the continuous game. It then simulates 50 steps by default.
    """

    def __init__(self, game: Game, steps: int | None) -> None:
        super().__init__(game, DEFAULT_STEPS if steps is None else checks.count("steps", steps))
        self.continuous = steps is None

    def __repr__(self) -> str:
        grid = "continuous" if self.continuous else f"steps={self.steps}"
        return f"{type(self).__name__}({self.game!r}, {grid})"


def step_at(t: float, horizon: float, steps: int) -> int:
    """The step that holds `t`. A grid time that float32 has rounded down stays in its own step."""
    return min(int((t / horizon + 4e-7) * steps), steps - 1)
