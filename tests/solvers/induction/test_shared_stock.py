"""Games without noise in which every action moves a state that all share, against closed forms."""

import math

import networkx as nx
import pytest
import torch
from suite import exact
from suite.games import Plain

from pyg_ntm import solve
from pyg_ntm.evaluation import residuals

pytestmark = pytest.mark.filterwarnings("ignore:.*grid")
STEPS, H, GROWTH = 20, 0.1, 0.1


class FishWar(Plain):
    """After Levhari and Mirman (1980). Each state is a copy of the stock."""

    def __init__(self):
        super().__init__(nx.path_graph(2), horizon=STEPS * H, start=100.0)

    def drift(self, t, x, action):
        return GROWTH * x - action.sum(1, keepdim=True)

    def running_cost(self, t, x, action):
        return -action.log()

    def terminal_cost(self, x):
        return -x.log()

    def equilibrium(self, step, x):
        # The value after the step is -(1 + time left) log x, plus a constant.
        return x * (1 + GROWTH * H) / (1 + (STEPS - 1 - step) * H + 2 * H)


class Advertising(Plain):
    """After Sorger (1989). A state is a market share, and the two add up to one."""

    def __init__(self):
        frame = {"action_bounds": (0, None)}
        super().__init__(nx.path_graph(2), horizon=STEPS * H, start=[0.3, 0.7], frame=frame)

    def drift(self, t, x, action):
        return action * (1 - x).sqrt() - action.flip(1) * x.sqrt()

    def running_cost(self, t, x, action):
        return action**2 / 2 - x

    def equilibrium(self, step, x):
        worth = 0.0  # of a unit of share after the step
        for _ in range(STEPS - 1 - step):
            worth += H * (1 - 1.5 * worth**2)
        return worth * (1 - x).sqrt()


@pytest.mark.parametrize("family", [FishWar, Advertising])
def test_the_closed_form_is_found(family):
    game = family()
    found = solve(game, steps=STEPS, seed=0)
    assert found.converged, found.message
    assert exact.errors(found, game.equilibrium)[1] < 1e-3


def test_a_strategy_whose_cost_is_undefined_is_refuted():
    """Below zero a logarithm has no value, but autograd still gives it a slope."""
    greedy = residuals(FishWar(), lambda t, x: torch.full_like(x, 200.0), steps=STEPS, seed=0)
    assert greedy.tolist() == [math.inf] * 2
