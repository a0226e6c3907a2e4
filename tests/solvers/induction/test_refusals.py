"""A game with no answer, and a device that cannot work, are named."""

import math

import networkx as nx
import pytest
from suite.games import Plain

from pyg_ntm import DivergenceError, solve
from pyg_ntm.games import LinearQuadratic
from pyg_ntm.runtime import memory

PAIR = nx.path_graph(["calm", "wild"])


class Escape(Plain):
    def running_cost(self, t, x, action):
        return action**2 / 2

    def terminal_cost(self, x):
        return self.pull * x**2 / 2


class Runaway(Plain):
    """No action slows the growth."""

    def drift(self, t, x, action):
        return self.growth * x

    def running_cost(self, t, x, action):
        return (action - 1) ** 2 + x**2


def test_no_equilibrium_names_the_player_and_the_time():
    # The value's curvature is 1 / (1 / pull + 1 - t), and a step has no minimum below -1 / dt.
    game = Escape(PAIR, noise=0.1, pull=[1.0, -1 / 0.35])
    with pytest.raises(DivergenceError, match=r"no equilibrium.*t = 0\.6, player 'wild'"):
        solve(game, steps=10, seed=0)


def test_an_infinite_discounted_cost_is_named():
    game = Runaway(PAIR, horizon=math.inf, noise=0.1, growth=[-1, 0.3], frame={"discount": 0.2})
    with pytest.raises(DivergenceError, match="discounted cost of player 'wild' is not finite"):
        solve(game, dt=0.5, seed=0)


def test_mps_is_refused_by_name():
    with pytest.raises(ValueError, match="'mps'.*float64"):
        solve(LinearQuadratic(PAIR), device="mps")


def test_a_sweep_that_cannot_fit_is_refused_with_the_remedy_that_helps(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda device: 2**25)
    game = LinearQuadratic(nx.cycle_graph(300))
    with pytest.raises(ValueError, match="300 players.*pass knots=200"):
        solve(game, steps=1000, seed=0)
