import networkx as nx
import numpy as np
import pytest
import torch

from pyg_ntm.games import Cubic, Portfolio
from pyg_ntm.model.rollout import Rollout
from pyg_ntm.model.scenarios import Colourings, block_mirrors, chunk_sizes, draw_scenario


def strategy(t, x):
    return 0.5 + torch.tanh(x.roll(1, 1) - (1 + t) * x)


@pytest.mark.parametrize("family", [Cubic, Portfolio])
def test_signs_pick_out_each_players_own_derivative(family, as_feedback):
    game, steps = family(nx.complete_graph(4)), 5
    rollout, h = Rollout(game, steps), 1 / steps
    # Four copies of one path, whose signs are orthogonal.
    scenario = draw_scenario(rollout.stepper, 1, np.ones((steps, 4), np.float32), seed=0)
    signs = Colourings(game).patterns(1, 4).t()
    feedback = as_feedback(strategy)
    sweep = rollout.sweep(feedback, scenario, rollout.states(feedback, scenario), signs)
    slopes = torch.stack([visit.gradient.mean(0) for visit in sweep]).flip(0)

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
        assert float(slopes[step, player]) * h == pytest.approx(float(difference), abs=1e-5)


def test_every_member_of_a_group_is_a_true_sample():
    game = Cubic(nx.path_graph(2))
    scenario = draw_scenario(Rollout(game, 10).stepper, 4000, block_mirrors(10, 8), seed=0)
    total = sum(scenario.noise(step)[0] / 10**0.5 for step in range(10)).unflatten(0, (4000, 8))
    assert total.mean(0).abs().max() < 0.06
    assert (total.var(0) - 1).abs().max() < 0.08
    assert total.sum(1).abs().max() < 1e-5  # and the group's noise cancels


def test_chunks_cover_the_paths():
    sizes = chunk_sizes(Cubic(nx.cycle_graph(3000)), 1000)
    assert sum(sizes) == 1008 and len(sizes) > 1 and not any(size % 16 for size in sizes)
