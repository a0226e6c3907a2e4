"""A game's tensors keep their gradients, held against finite differences."""

import networkx as nx
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close
from torch_geometric.data import Data

import pyg_ntm
from pyg_ntm import as_graph
from pyg_ntm.games import LinearQuadratic, Portfolio
from pyg_ntm.model.stepper import Stepper

# A repeated edge, a loop, one-way edges, unequal directions, and a component of its own.
EDGES = torch.tensor([[0, 1, 1, 2, 2, 2, 3, 0, 3, 4], [1, 0, 2, 3, 3, 2, 0, 2, 1, 5]])
WEIGHTS = torch.tensor([1.0, 2, 0.5, 1, 3, 9, 1.5, 0.7, 0.2, 1], dtype=torch.float64)
OPTIONS = [{}, {"directed": True}, {"reverse": True, "largest_component": True}]


def operators(weights, x, **options):
    data = Data(edge_index=EDGES, edge_weight=weights, num_nodes=6)
    game = pyg_ntm.Game(as_graph(data, weight=True, **options))
    x = x[:, : game.num_players]
    return game.laplacian(x).sin() + game.neighbour_mean(x) ** 2


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_edge_weights_have_first_and_second_derivatives(options):
    x = torch.linspace(-1, 1, 24, dtype=torch.float64).view(2, 6, 2).cos().requires_grad_()
    inputs = WEIGHTS.clone().requires_grad_(), x
    assert_close(operators(*inputs, **options), operators(WEIGHTS, x, **options))
    assert gradcheck(lambda *args: operators(*args, **options), inputs, fast_mode=True)
    assert gradgradcheck(lambda *args: operators(*args, **options), inputs, fast_mode=True)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_an_edge_of_weight_zero_has_its_derivative(options):
    x, step = torch.arange(6.0, dtype=torch.float64)[None].cos(), 1e-7 * torch.eye(10)[8]
    weights = WEIGHTS.where(step == 0, 0.0)
    moved = operators(weights + step, x, **options) - operators(weights, x, **options)
    (grad,) = torch.autograd.grad(operators(weights.requires_grad_(), x, **options).sum(), weights)
    assert grad[8] != 0 and float(grad[8]) == pytest.approx(float(moved.sum()) / 1e-7, rel=1e-4)


@pytest.mark.parametrize("family", [LinearQuadratic, Portfolio])
def test_a_simulation_is_differentiable_in_all_that_a_game_is_given(family):
    def cost(gain, sigma, spread, discount, floor, bound, matrix):
        graph = as_graph(matrix.triu(1) + matrix.triu(1).T, weight=True)
        rules = {"spread": spread, "discount": discount, "state_bounds": (floor, None)}
        game = family(graph, sigma=sigma, **rules)
        game.action_bounds = None, [bound, 9.0, 9.0]
        x0 = game.initial_state(16, torch.Generator().manual_seed(0)).double()
        run = pyg_ntm.simulate(game, lambda t, x: 0.3 - gain * x, 16, steps=3, seed=0, x0=x0)
        return run.cost.mean() + run.x[-1].mean() + run.action.mean()

    values = [1.0, 0.4, 0.5, 0.3, -0.3, 0.35, [[1.0, 2, 3]] * 3]
    inputs = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values]
    assert gradcheck(cost, inputs, eps=1e-4, atol=1e-3, rtol=1e-2)


def test_one_game_serves_many_backward_passes():
    weights, rate = WEIGHTS.float().requires_grad_(), torch.tensor(0.2, requires_grad=True)
    graph = as_graph(Data(edge_index=EDGES, edge_weight=weights, num_nodes=6), weight=True)
    game = LinearQuadratic(graph, a=[rate] * 6, discount=rate, spread=rate)
    eq = pyg_ntm.solve(game, steps=20, seed=0, differentiable=True)
    first, second = (
        torch.autograd.grad(eq.simulate(4, seed=0).cost.sum(), (weights, rate)) for _ in range(2)
    )
    assert first[0].any() and first[1] != 0
    assert_close(first, second)


def test_a_solver_sees_constants_unless_it_asks():
    game = LinearQuadratic(nx.path_graph(2), sigma=torch.tensor(0.3, requires_grad=True))
    assert Stepper(game, 3, differentiable=True).uses_gradients
    assert not Stepper(game, 3).uses_gradients
    assert not game.exact(3).simulate(2).cost.requires_grad


def test_a_large_simulation_takes_its_steps_again_for_the_same_derivative(monkeypatch):
    gain, sigma = torch.tensor([1.0, 0.4], requires_grad=True)
    game = LinearQuadratic(nx.cycle_graph(5), sigma=sigma)

    def derivatives():
        run = pyg_ntm.simulate(game, lambda t, x: -gain * x, 8, steps=4, seed=0)
        return torch.autograd.grad(run.cost.sum() + run.x.square().sum(), (gain, sigma))

    kept = derivatives()
    monkeypatch.setattr("pyg_ntm.model.simulation._MOST_STATES_ON_THE_GRAPH", 0)
    assert_close(derivatives(), kept)
