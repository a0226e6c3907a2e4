"""How large the network is, and what each round of training does.

Each round takes twice the steps of the last. Where Gauss-Newton steps apply, the first rounds move
few weights, whose noise averages away soonest, and later ones free the rest.
"""

import math

from pyg_ntm.fitting.trainer import (
    ADAM,
    APPROACH,
    EVERYTHING,
    OFFSETS,
    PAPER,
    READOUT,
    SETTLE,
    Stage,
)
from pyg_ntm.model.game import Game
from pyg_ntm.model.probes import FARTHEST
from pyg_ntm.policies.architecture import Architecture
from pyg_ntm.runtime.simd import LANES
from pyg_ntm.solvers.gradient.schedules import Schedule
from pyg_ntm.solvers.settings import Settings

_FULL_BATCH = 14_000  # states at one time, below which PyTorch's calls cost more than the work
_SMALL = 20_000  # edges and nodes, below which more layers cost next to nothing
_WIDTHS = {"fnn": 32, "cheb": 8, "gcn": 8}
_APPROACH_STEPS, _NEWTON_STEPS, _ADAM_STEPS = 8, 24, 150


def default_architecture(game: Game, settings: Settings, reach: int) -> Architecture:
    """The user's sizes, and for the rest ones that suit a game that reaches `reach` hops."""
    s, size = settings, math.prod(game.state_shape)
    small = (game.graph.num_edges + game.num_players) * (game.state_dim or 1) < _SMALL
    has_room = size <= {"ntm": 1000 * small, "ntm-per-player": 40}.get(s.policy, 0)
    depth = 2 if s.policy == "fnn" else min(2 * max(reach, 1), FARTHEST) + has_room
    width, knots = _WIDTHS.get(s.policy, 3), min(s.steps, 6 if small else 4)
    return Architecture(s.policy, s.depth or depth, s.width or width, s.knots or knots, s.paper)


class Rounds:
    """Round 0 is an untested approach by full Gauss-Newton steps, and is empty under Adam.

    Attributes:
        fixed: Whether the user chose the length, so that round 1 is the last.
        rules: What moves in rounds 1, 2 and so on. The last rule holds from there on.
    """

    def __init__(self, game: Game, settings: Settings, schedule: Schedule, jittery: bool) -> None:
        """A gradient is `jittery` if actions scale the noise: it then needs far more paths."""
        s = self.settings = settings
        self.schedule, self.size = schedule, math.prod(game.state_shape)
        self.fixed = bool(s.iterations or s.rounds)
        self.newton = s.policy.startswith("ntm") and (s.method, s.schedule, s.learning_rate) == (
            "dp",
            "joint",
            None,
        )
        self.rules = [PAPER if s.paper else ADAM]
        if self.newton:
            self.rules = [*([OFFSETS] * 4 if jittery else [SETTLE]), READOUT, EVERYTHING]

    def stage(self, number: int) -> Stage:
        return self._by_newton(number) if self.newton else self._by_adam(number)

    def _paths(self, states: float, fewest: int) -> int:
        """The user's choice, or a power of two that makes about `states` states at a time."""
        wanted = 2 ** round(math.log2(max(min(states, _FULL_BATCH) / self.size, 1)))
        return self.settings.paths or min(max(wanted, fewest), 4096)

    def _by_newton(self, number: int) -> Stage:
        total = self.settings.iterations
        approach = min(_APPROACH_STEPS, math.ceil((total or 1e9) / 3))
        if number == 0:
            return Stage(APPROACH, approach, self._paths(_FULL_BATCH, LANES))
        if total:  # the one round moves what a round of its length would
            steps = total - approach
            number = 1 if steps <= 4 else max(2, 1 + int(math.log2(steps / _NEWTON_STEPS)))
        else:
            steps = _NEWTON_STEPS * 2 ** (number - 1)
        rule = self.rules[min(number, len(self.rules)) - 1]
        paths = self._paths(_FULL_BATCH, LANES if rule == SETTLE else 4 * LANES)
        return Stage(rule, steps, paths, 0.04 / 2 ** (max(number - len(self.rules), 0) / 2))

    def _by_adam(self, number: int) -> Stage:
        s, growth = self.settings, 2 ** max(number - 1, 0)
        if s.schedule != "joint":
            steps, rate = self.schedule.first_length(), 0.03
            paths = self._paths(growth * (4000 if s.schedule == "alternating" else 1000), LANES)
        else:
            # Other networks than an NTM cost more a path.
            rate, states = (0.1, 4000) if s.policy.startswith("ntm") else (0.02, 2000)
            steps, paths = s.iterations or _ADAM_STEPS, self._paths(growth * states, 2 * LANES)
        steps = steps * growth if number else 0
        return Stage(self.rules[0], steps, paths, (s.learning_rate or rate) / growth)
