"""Who moves at each gradient step: everyone, or the players of a round of fictitious play."""

from dataclasses import dataclass

import numpy as np

from pyg_ntm.fitting.trainer import Stage
from pyg_ntm.runtime import seeds
from pyg_ntm.solvers.settings import Settings

_ROUNDS = 12  # of fictitious play, before the first test
_STEPS_IN_A_TURN = {"alternating": 10, "simultaneous": 15}
_PAPER_HALVING = 30  # rounds between halvings of the paper's learning rate


@dataclass(frozen=True)
class Turn:
    player: int | None = None  # the only one who moves
    new_round: bool = False
    decay: float | None = None  # the factor on the learning rate, if the schedule sets it


class Schedule:
    def __init__(self, settings: Settings, players: int, seed: int) -> None:
        self.settings, self.seed = settings, seed
        self.turns = players if settings.schedule == "alternating" else 1

    def first_length(self) -> int:
        """The gradient steps of the first stage of fictitious play."""
        s = self.settings
        each = s.round_iterations or _STEPS_IN_A_TURN[s.schedule]
        return s.iterations or (s.rounds or _ROUNDS) * self.turns * each

    def turn(self, stage: Stage, position: int, iteration: int) -> Turn:
        s = self.settings
        if s.schedule == "joint":
            return Turn()
        each = s.round_iterations or max(
            1, stage.iterations // ((s.rounds or _ROUNDS) * self.turns)
        )
        round_, within = divmod(position, each * self.turns)
        rounds = -(-stage.iterations // (each * self.turns))
        decay = 0.5 ** (round_ // _PAPER_HALVING) if s.paper else (1 - round_ / rounds) ** 2
        if s.schedule == "simultaneous":
            return Turn(None, within == 0, decay)
        shuffle = np.random.default_rng(seeds.derive(self.seed, "order", iteration - within))
        return Turn(int(shuffle.permutation(self.turns)[within // each]), within == 0, decay)
