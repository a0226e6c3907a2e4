"""Affine games with means over the players, and games in periods, against exact answers."""

import math
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import torch
from suite import exact
from suite.games import ManyBanks, Plain

import pyg_ntm
from pyg_ntm import DivergenceError, solve
from pyg_ntm.graphs.balls import links
from pyg_ntm.model.stepper import Stepper
from pyg_ntm.runtime.distributed import ALONE
from pyg_ntm.solvers.induction import balls
from pyg_ntm.solvers.induction.affine import affine_sweep
from pyg_ntm.solvers.induction.domain import action_domain
from pyg_ntm.solvers.induction.job import Job
from pyg_ntm.solvers.induction.operating_point import starting_point

pytestmark = pytest.mark.filterwarnings("ignore:.*grid")


class Market(Plain):
    """The price follows the mean purchase, which also moves everyone's stock."""

    def drift(self, t, x, action):
        return action - self.leak * x + 0.3 * self.population_mean(action)

    def common_volatility(self, t, x, action):
        return self.leak

    def running_cost(self, t, x, action):
        price = math.sin(3 * t) + 2 * self.population_mean(action)
        return price * action + self.fee * action**2 + (x - 1) ** 2


class Regions(Plain):
    """Each follows its neighbours and its own region's mean, and pays for the other's actions."""

    def running_cost(self, t, x, action):
        east = (torch.arange(self.num_players) % 3 == 0).to(x)
        regions = torch.stack([east, 1 - east], 1) * self.size[:, None]
        states, actions = (self.population_mean(z, regions) for z in (x, action))
        near = east * states[:, :1] + (1 - east) * states[:, 1:]
        far = east * actions[:, 1:] + (1 - east) * actions[:, :1]
        return action**2 + action * far + (x - 0.7 * near) ** 2 + self.laplacian(x) ** 2


def unlike(players, seed):
    return np.random.default_rng(seed).uniform(0.3, 2, players)


def games(n):
    return {
        "like": ManyBanks(nx.empty_graph(n), noise=1.0, a=1, eps=10),
        "unlike": ManyBanks(nx.empty_graph(n), noise=1.0, a=unlike(n, 0), eps=5 * unlike(n, 1)),
        "market": Market(nx.empty_graph(n), noise=0.5, leak=unlike(n, 2), fee=unlike(n, 3)),
        "regions": Regions(nx.cycle_graph(n), noise=0.5, size=unlike(n, 4) ** 3),
    }


@pytest.fixture
def on_balls(monkeypatch):
    """Makes a game that is small enough for a dense answer take the large games' way."""
    for name in ("_ALWAYS_WHOLE", "MOST_WHOLE"):
        monkeypatch.setattr(balls, name, 0)


@pytest.mark.parametrize("name", ["unlike", "market", "regions"])
def test_means_on_balls_give_the_dense_answer(name, on_balls, tmp_path):
    """With 30 players, leaving out a player's own effect on a mean is an error of about 1e-3."""
    game = games(30)[name]
    found = solve(game, steps=6, seed=0)
    assert found.converged and exact.errors(found, exact.affine(game, 6))[0] < 2e-5
    slopes = torch.autograd.functional.jacobian(lambda x: found.strategy(0.5, x), torch.zeros(30))
    assert torch.allclose(found.influence(0.5).to_dense(), slopes, atol=1e-5)
    found.save(tmp_path / "means.safetensors")
    x = found.simulate(3, seed=0).x[2]
    assert (
        pyg_ntm.load(tmp_path / "means.safetensors").strategy(0.5, x).equal(found.strategy(0.5, x))
    )


def test_the_planner_sees_the_means(monkeypatch):
    game = games(30)["market"]
    whole = solve(game, steps=6, objective="social", seed=0)
    for name in ("_ALWAYS_WHOLE", "MOST_WHOLE"):
        monkeypatch.setattr(balls, name, 0)
    found = solve(game, steps=6, objective="social", seed=0)
    assert exact.errors(found, lambda step, x: whole.strategy(step / 6, x))[0] < 1e-4


def test_thousands_of_banks_see_their_mean():
    game = games(2000)["like"]
    found = solve(game, steps=6, seed=0)
    assert found.converged and exact.errors(found, exact.many_banks(game, 6))[1] < 1e-5
    assert found.num_parameters < 10 * game.num_players


def test_a_price_may_follow_the_total_of_a_thousand_firms():
    """Simultaneous best responses overshoot several hundred times."""

    class Cournot(Plain):
        def running_cost(self, t, x, action):
            return action**2 / 2 - action * (100 - 1000 * self.population_mean(action) - x)

    game = Cournot(nx.empty_graph(1000), noise=0.3)
    stepper, settings = (
        Stepper(game, 2),
        SimpleNamespace(tol=1e-3, depth=None, knots=None, social=False),
    )
    with torch.no_grad():
        job = Job(stepper, settings, action_domain(stepper), links(game.graph), ALONE)
        point = starting_point(job, 0)
        policy = affine_sweep(job, point, balls.ball_sizes(job, point, 0), lambda *_: None).policy
    x = stepper.initial(4, 1)
    action, total = policy(0.5, x), (100 - x).sum(1, keepdim=True) / 1002  # a static game by then
    assert torch.allclose(action, (100 - x - total) / 2, atol=5e-3)
    assert torch.allclose(action.sum(1, keepdim=True), total, atol=1e-2)


def test_a_large_plain_mean_is_named_before_the_first_step():
    class Dense(ManyBanks):
        def population_mean(self, values):
            return values.mean(1, keepdim=True)

    def stop(entry):
        raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="population_mean"), pytest.raises(KeyboardInterrupt):
        solve(Dense(nx.empty_graph(2000), noise=1.0, a=1, eps=10), steps=3, progress=stop)


class Outbidding(Plain):
    """With `pull` 1, each wants to be one above the others, which cannot be."""

    def running_cost(self, t, x, action):
        others = self.population_mean if self.everyone else self.neighbour_mean
        return (action - self.pull * others(action) - 1) ** 2 + x**2 * self.care


@pytest.mark.parametrize(
    ("graph", "everyone"),
    [(nx.cycle_graph(200), 0), (nx.barabasi_albert_graph(300, 2, 0), 0), (nx.empty_graph(2000), 1)],
)
def test_a_large_game_with_no_equilibrium_is_refused(graph, everyone):
    with pytest.raises(DivergenceError, match="never meet"):
        solve(Outbidding(graph, noise=0.5, pull=1, care=0, everyone=everyone), steps=3, seed=0)


def test_one_pair_with_no_equilibrium_is_found_in_a_crowd():
    graph = nx.disjoint_union(nx.cycle_graph(2000), nx.path_graph(2))
    game = Outbidding(graph, noise=0.5, pull=[0.3] * 2000 + [1, 1], care=1, everyone=0)
    with pytest.raises(DivergenceError, match="player 200[01]"):
        solve(game, steps=3, seed=0)


def test_strong_ties_are_not_taken_for_no_equilibrium():
    graph = nx.barabasi_albert_graph(200, 1, 0)
    found = solve(Outbidding(graph, noise=0.5, pull=0.95, care=0, everyone=0), steps=3, seed=0)
    assert found.strategy(0.0, torch.zeros(200)).tolist() == pytest.approx([20] * 200, rel=1e-2)


class Regulator(Plain):
    def drift(self, t, x, action):
        return 0.2 * x + action

    def running_cost(self, t, x, action):
        return action**2 + 2 * x**2 + self.rent


def test_a_regulator_in_periods_with_no_discount_solves_its_riccati_equation():
    game = Regulator(nx.empty_graph(1), horizon=math.inf, rent=0, frame={"dt": 1.0})
    value = scipy.linalg.solve_discrete_are([[1.2]], [[1.0]], [[2.0]], [[1.0]]).item()
    action = solve(game, seed=0).strategy(0.0, torch.ones(1, dtype=torch.float64))
    assert action.item() == pytest.approx(-1.2 * value / (1 + value), rel=1e-7)


@pytest.mark.parametrize("lasting", [{"noise": 0.1, "rent": 0}, {"rent": 1}])
def test_a_cost_that_never_dies_away_needs_a_discount(lasting):
    game = Regulator(nx.empty_graph(1), horizon=math.inf, frame={"dt": 1.0}, **lasting)
    with pytest.raises(DivergenceError, match="no horizon and no discount"):
        solve(game, seed=0)
