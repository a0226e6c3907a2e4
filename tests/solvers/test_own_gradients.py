import math

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import torch

from pyg_ntm.games import Cubic, Portfolio
from pyg_ntm.model.stepper import Stepper
from pyg_ntm.solvers.gradient.own_gradients import sweep
from pyg_ntm.solvers.gradient.sampling import block_mirrors, chunk_sizes, draw_scenario


def strategy(t, x):
    return 0.5 + torch.tanh(x.roll(1, 1) - (1 + t) * x)


@pytest.mark.parametrize("bulk", [0, math.inf], ids=["kept", "taken again"])
@pytest.mark.parametrize("family", [Cubic, Portfolio])
def test_signs_pick_out_each_players_own_derivative(family, bulk):
    game, steps, h = family(nx.complete_graph(4)), 5, 0.2
    # Four copies of one path, whose signs are orthogonal.
    scenario = draw_scenario(Stepper(game, steps), 1, np.ones((steps, 4), np.float32), seed=0)
    signs = torch.from_numpy(scipy.linalg.hadamard(4, float))
    found = sweep(strategy, scenario, signs, bulk)
    slopes = torch.stack([(by[..., 0] * signs).mean(0) for _, _, (by,) in found]).flip(0)

    def costs(change):
        x, total = scenario.x0[..., 0].double(), 0
        for step in range(steps):
            action = strategy(step * h, x) + change[step]
            total = total + h * game.running_cost(step * h, x, action)
            own, common = (h**0.5 * draws[..., 0] for draws in scenario.noise(step))
            at = step * h, x, action
            x = x + h * game.drift(*at) + game.volatility(*at) * own
            x = x + (game.common_volatility(*at) * common if family is Portfolio else 0)
        return (total + game.terminal_cost(x))[0]

    for step, player in np.ndindex(steps, 4):
        change = torch.zeros(steps, 4, dtype=torch.float64)
        change[step, player] = 1e-5
        difference = (costs(change) - costs(-change))[player] / 2e-5
        assert float(slopes[step, player]) == pytest.approx(float(difference), abs=1e-5)


def test_every_member_of_a_group_is_a_true_sample():
    game = Cubic(nx.path_graph(2))
    scenario = draw_scenario(Stepper(game, 10), 4000, block_mirrors(10, 8), seed=0)
    total = sum(scenario.noise(step)[0] / 10**0.5 for step in range(10)).unflatten(0, (4000, 8))
    assert total.mean(0).abs().max() < 0.06
    assert (total.var(0) - 1).abs().max() < 0.08
    assert total.sum(1).abs().max() < 1e-5  # and the group's noise cancels


def test_chunks_cover_the_paths():
    sizes = chunk_sizes(3000, 1000)
    assert sum(sizes) == 1008 and len(sizes) > 1 and not any(size % 16 for size in sizes)
