"""Derivatives of nonlinear equilibria, against differences of exact ones."""

import gc
import math
import weakref

import networkx as nx
import pytest
import torch
from suite import exact
from suite.games import Geared, Plain
from suite.sensitivities import CASES, PAIR, Case, Rivals, errors, gap_programme, weighted

import pyg_ntm
from pyg_ntm import solve
from pyg_ntm.games import Cubic
from pyg_ntm.runtime import memory

pytestmark = pytest.mark.filterwarnings("ignore:.*grid")


def parameters(*values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize("name", ["squeezed", "planner", "cubic-at-0", "funds"])
def test_the_strategy(name):
    case = CASES[name]
    theta = parameters(*case.at)
    found = solve(case.build(theta), steps=6, seed=0, differentiable=True, **case.options)
    # The aim is 1e-2. Sixteen probes measure an error to within about a third of itself.
    assert errors(found, theta, case, torch.eye(len(theta)).double(), 16).max() < 1.5e-2


def test_edge_weights_where_the_strategy_reads_only_means():
    graph = nx.circulant_graph(20, [1, 2])
    case = Case(lambda p: Geared(weighted(graph, p)), [0.0] + [1.0] * 39, exact.interbank)
    theta, changes = parameters(*case.at), torch.eye(40).double()[[0, 7]]
    found = solve(case.build(theta), steps=2, seed=0, differentiable=True)
    assert errors(found, theta, case, changes, 1).max() < 1e-2


def test_a_derivative_that_cannot_fit_does_not_lose_the_answer(monkeypatch):
    def run_out(entry):
        if "residual" in entry:
            monkeypatch.setattr(memory, "available_bytes", lambda device: 0)

    game = Cubic(PAIR, a=parameters(1.0)[0])
    with pytest.raises(ValueError, match="the derivative of.*equilibrium") as refusal:
        solve(game, steps=3, seed=0, differentiable=True, progress=run_out)
    assert refusal.value.equilibrium.converged


def test_the_cost_without_a_horizon():
    def build(p):
        return Rivals({"horizon": math.inf}, rate=p[0], care=p[1], noise=p[2])

    def exact_cost(p):
        act = gap_programme(build(p), 20, 0.25)
        run = pyg_ntm.simulate(build(p), lambda t, x: act(0, x), 64, dt=0.25, steps=6, seed=0)
        return run.cost[:, 0].double().mean().item()

    theta = parameters(2.0, 2.0, 0.5)
    found = solve(build(theta), dt=0.25, seed=0, differentiable=True)
    found.simulate(64, steps=6, seed=0).cost[:, 0].mean().backward()
    right = [
        (exact_cost(theta.detach() + d) - exact_cost(theta.detach() - d)) / 0.02
        for d in torch.eye(3) / 100
    ]
    assert theta.grad.tolist() == pytest.approx(right, rel=0.01)


def test_an_answer_keeps_its_derivative_and_is_freed(tmp_path):
    a, x = parameters(1.0), torch.tensor([0.5, -0.3])
    first = solve(Cubic(PAIR, a=a[0]), steps=3, seed=0, differentiable=True)
    second = solve(Cubic(PAIR, a=a[0]), steps=3, seed=0, differentiable=True, start=first)
    (before,) = torch.autograd.grad(first.strategy(0.0, x)[0], a)
    with pytest.raises(RuntimeError, match="only first derivatives"):
        torch.autograd.grad(first.strategy(0.0, x)[0], a, create_graph=True)
    first.save(tmp_path / "answer.safetensors")
    loaded = pyg_ntm.load(tmp_path / "answer.safetensors").strategy(0.0, x)
    assert not loaded.requires_grad and loaded.equal(first.strategy(0.0, x))
    with torch.no_grad():
        a += 1
    assert torch.autograd.grad(first.strategy(0.0, x)[0], a)[0].equal(before)
    assert torch.autograd.grad(second.strategy(0.0, x)[0], a)[0] == pytest.approx(before, rel=0.1)
    gone = weakref.ref(first._policy), weakref.ref(first._change)
    del first
    gc.collect()
    assert not any(part() for part in gone)


@pytest.mark.filterwarnings("ignore:.*several", "ignore::pyg_ntm.ConvergenceWarning")
def test_an_equilibrium_that_is_not_unique_says_so():
    class Meeting(Plain):
        def running_cost(self, t, x, action):
            return (action - action.flip(1)) ** 2 + self.theta * x**4

    found = solve(
        Meeting(nx.path_graph(2), theta=parameters(0.0, 0.0)), steps=2, seed=0, differentiable=True
    )
    with pytest.warns(UserWarning, match="not locally unique"):
        found.strategy(0.0, torch.ones(2)).sum().backward()
