"""How large the network is, and what each round of training does.

Each round takes twice the steps of the last. Where Gauss-Newton steps apply, the first rounds move
few weights, whose noise averages away soonest, and later ones free the rest.
"""

import math
from typing import NamedTuple

from torch import Tensor

from pyg_ntm.fitting.trainer import (
    ADAM,
    APPROACH,
    EVERYTHING,
    HIDDEN,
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
from pyg_ntm.solvers.induction.structure import Structure
from pyg_ntm.solvers.settings import Settings

_FULL_BATCH = 14_000  # states at one time, below which PyTorch's calls cost more than the work
_SMALL = 20_000  # edges and nodes, below which more layers cost next to nothing
_WIDTHS = {"fnn": 32, "cheb": 8, "gcn": 8}
_MOST_PATHS = 4096
_APPROACH_STEPS, _NEWTON_STEPS, _ADAM_STEPS = 8, 24, 150  # of the first round, at most
# The approach has arrived when a full step changes the actions by this relative mean square.
_ARRIVED = 2e-3
_SETTLED = 1 / 12  # of the tolerance: the noise that the mean of a round's steps may keep
_SHORT_ROUND = 100  # Gauss-Newton steps
_NOISY_ROUNDS = 4  # that only average, where actions scale the noise
_HIDDEN_RATE = 0.04  # Adam's, beside Gauss-Newton steps for the readout


class _AdamRound(NamedTuple):
    """The first round under Adam. Each later one doubles the states and halves the rate."""

    rate: float
    states: int  # at one time, in a gradient step
    fewest_paths: int


_ADAM_ROUNDS = {
    "alternating": _AdamRound(0.03, 4000, LANES),
    "simultaneous": _AdamRound(0.03, 1000, LANES),  # each player has paths of its own
    "ntm": _AdamRound(0.1, 4000, 2 * LANES),
    "other": _AdamRound(0.02, 2000, 2 * LANES),  # these networks cost more a path
}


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

    def __init__(
        self, game: Game, settings: Settings, schedule: Schedule, structure: Structure
    ) -> None:
        s = self.settings = settings
        self.schedule, self.size = schedule, math.prod(game.state_shape)
        self.fixed = bool(s.iterations or s.rounds)
        is_joint_dp = s.method == "dp" and s.schedule == "joint"
        self.newton = is_joint_dp and s.policy.startswith("ntm") and s.learning_rate is None
        self.rules = [PAPER if s.paper else ADAM]
        if self.newton and structure.controls_noise:
            self.rules = [*[OFFSETS] * _NOISY_ROUNDS, READOUT, EVERYTHING]
        elif self.newton:
            # A nonlinear game gains more from the hidden layers than from each player's readout.
            hidden = [] if structure.quadratic or self.fixed else [HIDDEN]
            self.rules = [SETTLE, *hidden, READOUT, EVERYTHING]

    def stage(self, number: int) -> Stage:
        return self._by_newton(number) if self.newton else self._by_adam(number)

    def is_short(self, number: int) -> bool:
        """Whether a round is worth taking only to improve a strategy that has passed."""
        return not self.newton or self.stage(number).iterations <= _SHORT_ROUND

    def ends_early(self, stage: Stage, steps: int, size: Tensor | None) -> bool:
        """Whether more than `steps` would add nothing. `size` is the last Gauss-Newton step's."""
        if self.fixed or size is None:
            return False
        if stage.rule == SETTLE:  # each step is by now mostly noise, and the round averages them
            return bool(size / (steps + 1) < _SETTLED * self.settings.tol)
        return stage.rule == APPROACH and bool(size < _ARRIVED)

    def _paths(self, states: float, fewest: int) -> int:
        """The user's choice, or a power of two that makes about `states` states at a time."""
        wanted = 2 ** round(math.log2(max(min(states, _FULL_BATCH) / self.size, 1)))
        return self.settings.paths or min(max(wanted, fewest), _MOST_PATHS)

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
        paths = self._paths(_FULL_BATCH, LANES if rule in (SETTLE, HIDDEN) else 4 * LANES)
        rate = _HIDDEN_RATE / 2 ** (max(number - len(self.rules), 0) / 2)
        return Stage(rule, steps, paths, rate, 0 if total else steps - _NEWTON_STEPS)

    def _by_adam(self, number: int) -> Stage:
        s, growth = self.settings, 2 ** max(number - 1, 0)
        if s.schedule == "joint":
            first = _ADAM_ROUNDS["ntm" if s.policy.startswith("ntm") else "other"]
            steps = s.iterations or _ADAM_STEPS
        else:
            first, steps = _ADAM_ROUNDS[s.schedule], self.schedule.first_length()
        paths = self._paths(growth * first.states, first.fewest_paths)
        rate = (s.learning_rate or first.rate) / growth
        return Stage(self.rules[0], steps * growth if number else 0, paths, rate)
