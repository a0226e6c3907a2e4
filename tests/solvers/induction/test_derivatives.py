"""Derivatives of affine equilibria, against differences of exact ones."""

import gc
import math
import weakref

import networkx as nx
import pytest
import torch
from suite import exact
from suite.games import Plain
from suite.sensitivities import weighted

import pyg_ntm
from pyg_ntm import solve
from pyg_ntm.games import LinearQuadratic
from pyg_ntm.solvers.induction import balls, layout

pytestmark = pytest.mark.filterwarnings("ignore:.*grid")
STEPS = 5


def random(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


class Rich(Plain):
    """`theta` is a drift, a tie between actions, a tie to the neighbours, and a tax at one step."""

    def __init__(self, graph, theta, **options):
        super().__init__(graph, noise=0.3, **options)
        self.theta = theta

    def drift(self, t, x, action):
        return action + self.theta[0] * (1 - x)

    def running_cost(self, t, x, action):
        tie, pull, tax = self.theta[1:]
        gap = x - pull * self.neighbour_mean(x)
        taxed = tax * action * (round(t * STEPS) == 2)
        return action**2 + tie * action * self.neighbour_mean(action) + gap**2 + taxed

    def terminal_cost(self, x):
        return (1 + self.theta[0]) * (x - 1) ** 2


def error(build, theta, truth=lambda game: exact.affine(game, STEPS), **options):
    """Of the derivatives of random sums of actions, along a random change of `theta`."""
    theta = theta.double().requires_grad_()
    game, change = build(theta), random(*theta.shape, seed=1).abs()
    found = solve(game, seed=0, differentiable=True, **({"steps": STEPS} | options))
    x = random(4, *game.state_shape)
    ends = [truth(build(theta.detach() + k * 1e-5 * change)) for k in (0, 1, 2)]
    miss = size = 0
    for step in (0, 1, 3):
        weights = random(*x.shape, seed=step + 2)
        (ours,) = torch.autograd.grad(
            (found.strategy(step * found.dt, x) * weights).sum(), theta, retain_graph=True
        )
        a, b, c = (end(step, x) for end in ends)
        right = (4 * b - 3 * a - c) / 2e-5
        miss, size = (
            miss + ((ours * change).sum() - (right * weights).sum()) ** 2,
            size + right.square().sum(),
        )
    return float(miss / size)


@pytest.fixture(params=["whole", "balls", "hubs"])
def graph(request, monkeypatch):
    """Small, but made to take the way of each kind of game."""
    if request.param != "whole":
        for name in ("_ALWAYS_WHOLE", "MOST_WHOLE"):
            monkeypatch.setattr(balls, name, 0)
    if request.param == "hubs":
        monkeypatch.setattr(layout, "_LARGEST_DENSE", 4)
        monkeypatch.setattr(layout, "_LARGEST_COLOURED", 4)
    return nx.barabasi_albert_graph(12, 1, seed=0)


def test_parameters_even_where_they_are_zero(graph):
    assert error(lambda theta: Rich(graph, theta), torch.tensor([0.3, 0.0, 0.0, 0.0])) < 1e-5


def test_edge_weights_even_where_they_are_zero(graph):
    graph.add_edge(10, 11)
    weight = torch.tensor(
        [1.0 + k % 3 if edge != (10, 11) else 0 for k, edge in enumerate(graph.edges)]
    )
    assert error(lambda w: LinearQuadratic(weighted(graph, w), a=0.5, q=0.3), weight) < 1e-5


def test_means_on_balls(monkeypatch):
    class Banks(Rich):
        def drift(self, t, x, action):
            return action + self.theta[0] * (self.population_mean(x) - x)

        def running_cost(self, t, x, action):
            gap = x - 1 - self.population_mean(self.theta[1] * x)
            return action**2 + self.theta[2] * action * self.population_mean(action) + gap**2

    for name, value in (("_ALWAYS_WHOLE", 0), ("MOST_WHOLE", 0)):
        monkeypatch.setattr(balls, name, value)
    assert error(lambda theta: Banks(nx.empty_graph(12), theta), torch.tensor([0.3, 0.8, 0])) < 1e-5


def solved(**options):
    """The solver's own answer to a small game is exact to rounding, which other tests hold."""

    def truth(game):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(balls, "_ALWAYS_WHOLE", 80)
            found = solve(game, seed=0, **options)
        return lambda step, x: found.strategy(step * found.dt, x)

    return truth


@pytest.mark.parametrize("graph", ["whole", "hubs"], indirect=True)
def test_the_planner(graph):
    truth, theta = solved(steps=STEPS, objective="social"), torch.tensor([0.3, 0.4, 0.8, 0.5])
    assert error(lambda theta: Rich(graph, theta), theta, truth, objective="social") < 1e-5


@pytest.mark.parametrize("horizon", [1.0, math.inf])
def test_a_discount_and_a_passive_node(horizon):
    def build(theta):
        options = {"horizon": horizon, "discount": theta[0], "passive": [0]}
        return LinearQuadratic(nx.path_graph(3), a=theta[1], eps=theta[2:], **options)

    theta = torch.tensor([4, 0.3, 1, 2, 3])
    assert error(build, theta, solved(dt=0.2), steps=None, dt=0.2) < 1e-5


def test_the_total_cost_by_a_module_and_by_tensors_made_from_each_other():
    class Learned(Plain):
        def volatility(self, t, x, action):
            return self.sigma

        def running_cost(self, t, x, action):
            return (
                action**2
                + self.twice * self.net(self.population_mean(x)[..., None])[..., 0] * x
                + 2 * x**2
            )

    def cost(sigma, net, **options):
        game = Learned(nx.path_graph(3))
        game.sigma, game.twice, game.net = sigma, 2 * sigma, net
        x0 = random(3)
        return solve(game, steps=STEPS, seed=0, **options).simulate(8, seed=0, x0=x0).cost.sum()

    sigma, net = (
        torch.tensor(0.4, dtype=torch.float64, requires_grad=True),
        torch.nn.Linear(1, 1).double(),
    )
    torch.nn.init.constant_(net.weight, 0.5), torch.nn.init.constant_(net.bias, 0.2)
    cost(sigma, net, differentiable=True).backward()
    with torch.no_grad():
        for tensor in (sigma, net.weight):
            tensor += 1e-4
            above = cost(sigma, net)
            tensor -= 2e-4
            assert tensor.grad.item() == pytest.approx(
                (above - cost(sigma, net)).item() / 2e-4, rel=1e-5
            )
            tensor += 1e-4


def test_an_answer_keeps_its_derivative_and_is_freed(tmp_path):
    eps = torch.tensor([1.0, 2.0], dtype=torch.float64, requires_grad=True)
    game, x = LinearQuadratic(nx.path_graph(2), eps=eps), random(2)
    first = solve(game, steps=3, seed=0, differentiable=True)
    second = solve(game, steps=3, seed=0, differentiable=True, start=first)
    (before,) = torch.autograd.grad(first.strategy(0.0, x)[0], eps)
    with pytest.raises(RuntimeError, match="only first derivatives"):
        torch.autograd.grad(first.strategy(0.0, x)[0], eps, create_graph=True)
    first.save(tmp_path / "answer.safetensors")
    loaded = pyg_ntm.load(tmp_path / "answer.safetensors").strategy(0.0, x)
    assert not loaded.requires_grad and loaded.equal(first.strategy(0.0, x))
    assert first.influence(0.0).shape == (2, 2)
    with torch.no_grad():
        eps += 1
    for answer in (first, second):
        assert torch.allclose(torch.autograd.grad(answer.strategy(0.0, x)[0], eps)[0], before)
    gone = weakref.ref(first._change)
    del first
    gc.collect()
    assert gone() is None


def test_what_cannot_be_differentiated_is_refused_and_the_flag_is_named():
    zero, pair = torch.zeros((), requires_grad=True), nx.path_graph(2)
    with pytest.raises(ValueError, match="only induction"):
        solve(LinearQuadratic(pair, a=zero), method="dp", differentiable=True)
    with pytest.warns(UserWarning, match="differentiable=True"):
        found = solve(LinearQuadratic(pair, a=zero), steps=2)
    assert not found.strategy(0.0, torch.ones(2)).requires_grad


def test_a_doubtful_derivative_says_why():
    class Meeting(Plain):
        def running_cost(self, t, x, action):
            return (action - action.flip(1)) ** 2 + 0 * self.theta * x

    one = torch.ones((), requires_grad=True)
    with pytest.warns(UserWarning, match="several equilibria"):
        found = solve(Meeting(nx.path_graph(2), theta=one), steps=2, seed=0, differentiable=True)
    with pytest.warns(UserWarning, match="not locally unique"):
        found.strategy(0.0, torch.ones(2)).sum().backward()
    game = LinearQuadratic(nx.path_graph(6), a=one, eps=20)
    with pytest.warns(pyg_ntm.ConvergenceWarning):
        found = solve(game, steps=2, depth=1, tol=1e-6, seed=0, differentiable=True)
    with pytest.warns(UserWarning, match="did not converge"):
        found.strategy(0.0, torch.ones(6)).sum().backward()
