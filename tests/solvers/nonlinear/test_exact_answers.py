"""Whole solves of nonlinear games, against their exact equilibria."""

import math

import networkx as nx
import pytest
import torch
from suite import cases, exact
from suite.games import Plain

from pyg_ntm import Game, solve
from pyg_ntm.games import Cubic

pytestmark = pytest.mark.filterwarnings("ignore:.*grid", "ignore:.*coarse")


def relative(found, right):
    return float((found - right).square().sum() / right.square().sum())


@pytest.mark.parametrize("name", ["funds", "log-cost-1"])
def test_errors_do_not_add_up_over_fifty_steps(name):
    case = cases.GROUPS["nonlinear"][name]
    found = solve(game := case.game(), seed=0)
    assert found.converged, found.message
    assert exact.errors(found, case.exact(game, 50))[0] < 1e-3


class FishWar(Plain):
    """Levhari and Mirman (1980): each period, two fleets take shares of a stock (node 0)."""

    GROWTH = 0.6  # what is left of the stock is raised to this power

    def stock(self, x, action):
        left = x[:, :1] * (1 - action.sum(1, keepdim=True))
        return torch.cat([left**self.GROWTH, x[:, 1:]], 1)

    def drift(self, t, x, action):
        return self.stock(x, action) - x

    def volatility(self, t, x, action):
        return self.stock(x, action) * x.new_tensor([self.noise, 0, 0])

    def running_cost(self, t, x, action):
        return -(action + action.new_tensor([1.0, 0, 0])).log() - x[:, :1].log()


@pytest.mark.parametrize("objective", ["nash", "social"])
def test_a_game_with_no_horizon(objective):
    patience = 0.6
    frame = {"discount": -math.log(patience), "passive": [0], "action_bounds": (0.01, 0.49)}
    game = FishWar(nx.star_graph(2), horizon=math.inf, noise=0.05, start=[2.0, 0, 0], frame=frame)
    found = solve(game, dt=1, objective=objective, seed=0)
    # A fleet's value is linear in the stock's logarithm, and its first-order condition gives:
    kept = patience * FishWar.GROWTH
    share = (1 - kept) / (2 - kept * (objective == "nash"))
    played = found.simulate(64, steps=10, seed=0).action[..., 1:]
    assert found.converged, found.message
    assert relative(played, torch.full_like(played, share)) < 1e-3


class Window(Plain):
    """Actions move nothing, so `target` is best. For a short while it is nonlinear for some."""

    def drift(self, t, x, action):
        return 0 * action

    def target(self, t, x):
        mean = self.neighbour_mean(x)
        return mean + self.odd * torch.tanh(4 * mean) * (0.39 < t < 0.48)

    def running_cost(self, t, x, action):
        return (action - self.target(t, x)) ** 2 / 2


@pytest.mark.parametrize("who", [slice(None), 13], ids=["everyone", "one player"])
def test_a_nonlinear_moment_is_not_missed(who):
    odd, steps = torch.zeros(16), 5
    odd[who] = 2.0
    game = Window(nx.cycle_graph(16), noise=0.5, odd=odd)
    found = solve(game, steps=steps, seed=0)
    run = found.simulate(256, seed=0)
    right = torch.stack([game.target(step / steps, run.x[step]) for step in range(steps)])
    assert found.converged, found.message
    assert relative(run.action, right) < 1e-3
    assert relative(run.action[2, :, who], right[2, :, who]) < 1e-2


class Remeasured(Game):
    """`base`, with each of its states, actions and costs written as `zero + unit * old`."""

    def __init__(self, base, state=(0.0, 1.0), action=(0.0, 1.0), cost=(0.0, 1.0)):
        super().__init__(base.graph, horizon=base.horizon)
        self.base, self.of_x, self.of_action, self.of_cost = base, state, action, cost

    def old(self, x, action):
        pairs = (x, self.of_x), (action, self.of_action)
        return [(new - zero) / unit for new, (zero, unit) in pairs]

    def drift(self, t, x, action):
        return self.of_x[1] * self.base.drift(t, *self.old(x, action))

    def volatility(self, t, x, action):
        return self.of_x[1] * self.base.volatility(t, *self.old(x, action))

    def running_cost(self, t, x, action):
        return self.of_cost[0] + self.of_cost[1] * self.base.running_cost(t, *self.old(x, action))

    def terminal_cost(self, x):
        return self.of_cost[1] * self.base.terminal_cost(self.old(x, x)[0])

    def initial_state(self, paths, generator=None):
        return self.of_x[0] + self.of_x[1] * self.base.initial_state(paths, generator).double()


def random_measures(seed):
    """Units from 1e-4 to 1e4, and zeros up to a few hundred units away."""
    source = torch.Generator().manual_seed(seed)
    units = 10 ** (8 * torch.rand(3, generator=source) - 4)
    zeros = 100 * units * torch.randn(3, generator=source)
    pairs = zip(zeros.tolist(), units.tolist(), strict=True)
    return dict(zip(("state", "action", "cost"), pairs, strict=True))


@pytest.mark.parametrize("measures", [{"action": (30.0, 1.0)}, *map(random_measures, range(2))])
def test_the_answer_does_not_depend_on_zeros_or_units(measures):
    steps, base = 5, Cubic(nx.path_graph(2), a=2.0, horizon=0.1)
    game, run = Remeasured(base, **measures), base.exact(steps).simulate(256, seed=1)
    found = solve(game, steps=steps, seed=0)
    x = game.of_x[0] + game.of_x[1] * run.x.double()
    played = torch.stack([found.strategy(float(run.t[k]), x[k]) for k in range(steps)])
    assert found.converged, found.message
    assert relative(game.old(x, played)[1], run.action) < 1e-3
