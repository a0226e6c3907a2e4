"""Budgets, markets, unstable dynamics and values that span decades, against independent truth."""

import math

import networkx as nx
import numpy as np
import pytest
import scipy.optimize
import torch
from suite.games import Plain

from pyg_ntm import solve

pytestmark = pytest.mark.filterwarnings("ignore:.*grid", "ignore:.*coarse")


def relative(found, right):
    return float((found - right).square().sum() / right.square().sum())


class Saver(Plain):
    """It cannot borrow, and its income jumps halfway."""

    def __init__(self, h, **frame):
        frame |= {"discount": 0.05, "action_bounds": (0, self.cash)}
        super().__init__(nx.empty_graph(1), horizon=10, frame=frame)
        self.h = h

    def income(self, t):
        return 0.5 if t < 4.9 else 2.0

    def cash(self, t, x):
        return x / self.h + self.income(t)

    def drift(self, t, x, action):
        return self.income(t) - action

    def running_cost(self, t, x, action):
        return -action.log()

    def initial_state(self, paths, generator=None):
        return 8 * torch.rand(paths, 1, generator=generator)

    def best(self, t, x):
        """The least of the consumptions that would use up its wealth by each later date."""
        later = self.h * torch.arange(round((10 - t) / self.h))
        income = torch.tensor([self.income(t + s) for s in later]).cumsum(0)
        return ((x / self.h + income) / (-0.05 * later).exp().cumsum(0)).amin(1, True)


@pytest.mark.parametrize("h, frame", [(1.0, {"dt": 1.0}), (0.5, {})], ids=["periods", "steps"])
def test_a_saver_who_cannot_borrow(h, frame):
    found = solve(game := Saver(h, **frame), dt=h, seed=0)
    run = found.simulate(200, seed=0)
    right = torch.stack([game.best(step * h, x) for step, x in enumerate(run.x[:-1])])
    assert found.converged, found.message
    assert relative(run.action, right) < 1e-3
    assert run.x.min() > -1e-6


class Market(Plain):
    """Batteries that cannot be overfilled buy at a price that follows their mean action."""

    PRICES, SLOPE = (0.1, 0.15, 0.3, 0.4, 0.2, 0.3), 0.05

    def __init__(self, size, wear):
        bounds = (lambda t, x: -x), (lambda t, x: self.size - x)
        frame = {"dt": 1.0, "action_bounds": bounds}
        graph = nx.empty_graph(len(size))
        super().__init__(graph, horizon=6, start=0.5, frame=frame, size=size, wear=wear)

    def running_cost(self, t, x, action):
        price = self.PRICES[round(t)] + self.SLOPE * self.population_mean(action)
        return price * action + self.wear * action**2


def test_a_market_of_unlike_batteries():
    count, source = 60, np.random.default_rng(0)
    size, wear = source.uniform(1, 4, count), source.uniform(0.01, 0.03, count)
    found = solve(Market(size, wear), seed=0)

    def actions(charge):
        return torch.cat([torch.full((1, count), 0.5), charge.view(6, count)]).diff(dim=0)

    # Plans that are best against each other minimise this. Feedback adds a term of order 1/N.
    def potential(charge):
        action = actions(charge := torch.tensor(charge, requires_grad=True))
        impact = Market.SLOPE / (2 * count) * (action.sum(1).square().sum() + action.square().sum())
        total = (
            impact
            + (action * (torch.tensor(Market.PRICES)[:, None] + torch.tensor(wear) * action)).sum()
        )
        return total.item(), torch.autograd.grad(total, charge)[0].numpy()

    bounds = [(0, most) for most in np.tile(size, 6)]
    plan = scipy.optimize.minimize(potential, np.ones(6 * count), jac=True, bounds=bounds).x
    run = found.simulate(2, seed=0)
    assert found.converged, found.message
    assert relative(run.action[:, 0], actions(torch.tensor(plan))) < 1e-3
    assert run.x.min() > -1e-5 and (run.x - torch.tensor(size)).max() < 1e-5


class Pendulums(Plain):
    def drift(self, t, x, action):
        angle, spin = x.unbind(-1)
        return torch.stack([spin, 4 * angle.sin() + action - 0.5 * self.laplacian(angle)], -1)

    def volatility(self, t, x, action):
        return x.new_tensor([0, 0.3])

    def running_cost(self, t, x, action):
        return 0.1 * action**2 + 4 * (1 - x[..., 0].cos()) + 0.1 * x[..., 1] ** 2


def test_inverted_pendulums_are_held_upright():
    frame = {"state_dim": 2, "action_bounds": (-6, 6)}
    game = Pendulums(nx.path_graph(2), horizon=3, start=[[0.6, 0], [-0.3, 0.5]], frame=frame)
    found = solve(game, steps=20, seed=1)
    assert found.converged, found.message
    assert found.simulate(200, seed=0).x[..., 0].abs().max() < math.pi / 3


class Insurers(Plain):
    """Each keeps a share of its risk, and has an exponential utility of its lead over the other."""

    def drift(self, t, x, action):
        return 2 * action

    def volatility(self, t, x, action):
        return 3 * action

    def running_cost(self, t, x, action):
        return 0 * action

    def terminal_cost(self, x):
        return (-self.aversion * (x - 0.4 * self.neighbour_mean(x))).exp()


def test_values_that_span_decades():
    game = Insurers(nx.path_graph(2), horizon=5, start=[5.0, 8.0], aversion=[0.5, 0.3])
    found = solve(game, steps=10, seed=0)
    played = found.simulate(500, seed=0).action
    assert found.converged, found.message
    assert relative(played, (2 / 3**2 / game.aversion).expand_as(played)) < 1e-4


def test_an_investor_under_stochastic_variance_holds_mertons_share():
    """The premium follows the variance. At its bound of zero, any share is as good as any other."""

    class Investor(Plain):
        def drift(self, t, x, action):
            wealth, variance = x.unbind(-1)
            return torch.stack([1.5 * wealth * action * variance, 2 * (0.04 - variance)], -1)

        def volatility(self, t, x, action):
            scale = torch.stack([x[..., 0] * action, torch.full_like(action, 0.2)], -1)
            return scale * x[..., 1:].clamp(min=1e-6).sqrt()

        def running_cost(self, t, x, action):
            return 0.0

        def terminal_cost(self, x):
            return x[..., 0] ** -2

    frame = {"state_dim": 2, "state_bounds": ([-math.inf, 0], None)}
    game = Investor(nx.empty_graph(1), start=[[100.0, 0.04]], frame=frame)
    found = solve(game, steps=15, seed=0)
    assert found.converged
    assert abs(float(found.simulate(200, seed=0).action.mean()) - 1.5 / 3) < 0.01
