from types import SimpleNamespace

import torch

from pyg_ntm.solvers.induction.domain import Domain
from pyg_ntm.solvers.induction.step_game import UNSETTLED, Stage, StepGame

PLAYERS, PATHS = 2000, 8


class NearOne:
    """Everyone pays the square of its action's distance from 1."""

    stepper = SimpleNamespace(players=PLAYERS, m=1, precision=1e-7, bounds_states=False)

    def __call__(self, stage, x, action):
        return 2 * (action - 1), (action - 1).square().sum(2)


def test_one_player_among_many_is_not_left_unsettled():
    one = torch.ones(PLAYERS, 1)
    domain = Domain(one, -torch.inf * one, torch.inf * one, one < 0, one < 0)
    draws = SimpleNamespace(weight=torch.ones(1))
    guess = torch.ones(PATHS, PLAYERS, 1)
    guess[:, 7] = 0.8

    play = StepGame(NearOne(), domain, one.T, accuracy=1e-2).solve(
        Stage(0.0, None, draws, draws), torch.zeros_like(guess), guess, one / 10, 30 * one, 12
    )

    assert play.unsettled.max() < UNSETTLED
    torch.testing.assert_close(play.action, torch.ones_like(guess), atol=1e-3, rtol=0)
