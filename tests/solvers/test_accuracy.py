"""Solves against exact answers. Coarse grids keep them quick: the truth is of the same grid."""

import random

import networkx as nx
import numpy as np
import pytest
import torch
from suite import comparisons
from torch_geometric.nn import SAGEConv

from pyg_ntm import ConvergenceWarning, as_graph, solve
from pyg_ntm.evaluation import strategy_error
from pyg_ntm.games import Cubic, LinearQuadratic, Portfolio
from pyg_ntm.solvers.gradient import rounds

pytestmark = pytest.mark.filterwarnings("error::pyg_ntm.ConvergenceWarning")
TREE = nx.random_labeled_tree(6, seed=0)
both_methods = pytest.mark.parametrize("method", ["induction", "dp"])


def test_finds_the_markovian_equilibrium_and_no_other(cycle_equilibrium):
    game = cycle_equilibrium.game
    assert cycle_equilibrium.converged
    assert strategy_error(cycle_equilibrium) < 5e-4
    assert strategy_error(cycle_equilibrium, comparisons.open_loop_equilibrium(game)) > 3e-3
    assert strategy_error(cycle_equilibrium, comparisons.social_optimum(game)) > 0.05


@pytest.mark.parametrize(
    "parameters",
    [
        {"q": 0.7},
        {"hops": 2},
        {"eps": np.geomspace(0.3, 3, 6), "c": np.geomspace(3, 0.3, 6)},
        {"a": 3.0},
        {"sigma": 0.01},
        {"sigma": 5e-4, "spread": 5e-4},
        {"sigma": 500.0, "spread": 500.0},
        {"c": 20.0},
    ],
    ids=lambda parameters: "-".join(parameters),
)
@both_methods
def test_linear_quadratic(parameters, method):
    equilibrium = solve(LinearQuadratic(TREE, **parameters), method=method, steps=10, seed=0)
    assert strategy_error(equilibrium) < 1.5e-3


def test_isolated_players_components_and_weights():
    graph = nx.Graph([(0, 1, {"w": 3.0}), (1, 2, {"w": 0.5}), (3, 4, {"w": 1.0})])
    graph.add_node(5)
    equilibrium = solve(LinearQuadratic(as_graph(graph, weight="w")), steps=10, seed=0)
    assert strategy_error(equilibrium) < 1e-3


def test_a_single_player_does_nothing(states):
    equilibrium = solve(LinearQuadratic(nx.empty_graph(1)), steps=5, seed=0)
    assert equilibrium.converged
    assert not equilibrium.strategy(0.5, states(8, 1)).any()


def test_a_hub_is_solved_as_well_as_its_leaves():
    equilibrium = solve(LinearQuadratic(nx.star_graph(300)), steps=10, seed=0)
    exact = equilibrium.game.exact(10)
    assert strategy_error(equilibrium, exact, paths=128) < 1e-3
    assert strategy_error(equilibrium, exact, players=[0], paths=128) < 2e-3


@both_methods
def test_social_optimum(method):
    game = LinearQuadratic(nx.cycle_graph(6))
    planner = solve(game, method=method, objective="social", steps=10, seed=0)
    assert strategy_error(planner, comparisons.social_optimum(game, 10)) < 1e-3


@both_methods
def test_portfolio(method):
    game = Portfolio(nx.path_graph(4), mu=[0.05, 0.07, 0.08, 0.1], theta=[0.6, 0.5, 0.5, 0.4])
    assert strategy_error(solve(game, method=method, steps=4, seed=0)) < 1.5e-3


def test_cubic_pair_needs_and_gets_a_nonlinear_strategy():
    equilibrium = solve(Cubic(nx.path_graph(2), a=0.7), method="dp", steps=15, tol=3e-3, seed=0)
    linear = next(entry["residual"] for entry in equilibrium.history if "residual" in entry)
    assert strategy_error(equilibrium) < 3e-3 < linear


def test_dp_tests_as_soon_as_its_steps_are_noise_and_goes_on_if_that_was_too_soon(monkeypatch):
    game = LinearQuadratic(nx.cycle_graph(10))
    quick = solve(game, method="dp", steps=10, seed=0)
    assert len(quick.history) < 12 and strategy_error(quick) < 5e-4
    monkeypatch.setattr(rounds, "_ARRIVED", 1e9)
    monkeypatch.setattr(rounds, "_SETTLED", 1e9)
    hasty = solve(game, method="dp", steps=10, tol=1e-4, seed=0)
    tested = [entry["iteration"] for entry in hasty.history if "residual" in entry]
    assert tested[:2] == [3, 26] and strategy_error(hasty) < 1e-4


def test_a_tighter_tolerance_gives_a_better_answer():
    equilibrium = solve(LinearQuadratic(TREE), steps=10, tol=1e-4, seed=0)
    assert strategy_error(equilibrium) < 1e-4


@pytest.mark.parametrize(
    ("options", "bound"),
    [
        ({"policy": "ntm-per-player"}, 1e-3),
        ({"method": "dp", "fused": False}, 1e-3),
        ({"knots": 3, "iterations": 40}, 1e-3),
        ({"method": "bsde", "iterations": 150}, 5e-3),
        ({"method": "bsde", "policy": "fnn", "iterations": 150}, 3e-2),
        ({"policy": "fnn", "iterations": 100}, 1e-2),
        ({"policy": "cheb", "iterations": 80}, 2e-2),
        ({"policy": "gcn", "iterations": 80}, 0.2),
        ({"policy": SAGEConv, "learning_rate": 0.1, "iterations": 60}, 5e-2),
        ({"policy": "ntm-per-player", "schedule": "alternating", "rounds": 8}, 1e-2),
        ({"policy": "ntm-per-player", "schedule": "simultaneous", "rounds": 8}, 1e-2),
        ({"policy": "ntm-per-player", "schedule": "simultaneous", "method": "bsde"}, 2e-2),
    ],
    ids=lambda value: "-".join(map(str, value.values()))[:30] if isinstance(value, dict) else "",
)
def test_every_method_policy_and_schedule(brief, options, bound):
    game = LinearQuadratic(nx.cycle_graph(4), q=0.3)
    equilibrium = brief(game, **{"steps": 3, "iterations": None, "paths": None} | options)
    assert strategy_error(equilibrium) < bound


def test_the_papers_preset_has_the_papers_settings_and_learns():
    game = LinearQuadratic(nx.cycle_graph(10))
    options = {"preset": "paper", "steps": 3, "seed": 0, "rounds": 1}
    with pytest.warns(ConvergenceWarning):
        start, later = (solve(game, round_iterations=n, **options) for n in (1, 25))
        dense = solve(game, policy="fnn", round_iterations=1, **options)
    assert strategy_error(later) < strategy_error(start)
    assert dense.num_parameters == 10 * 385
    assert start.num_parameters == 10 * (3 * (3 * 3 + 7) + 4)
    expected = {"schedule": "alternating", "paths": 256, "learning_rate": 1e-3, "knots": 3}
    assert expected.items() <= start.settings.items()


def test_the_residual_estimates_the_error(brief):
    game = LinearQuadratic(nx.cycle_graph(10))
    shallow = brief(game, depth=1, steps=20, iterations=30, paths=256)
    assert shallow.residual == pytest.approx(strategy_error(shallow), rel=0.5)
    assert not shallow.converged


def test_a_gradient_method_reports_what_the_default_does():
    game = LinearQuadratic(TREE)
    with pytest.warns(UserWarning, match="coarse"):
        descended, induced = (solve(game, method=m, steps=3, seed=0) for m in ("dp", "induction"))
    assert descended.grid_error == pytest.approx(induced.grid_error, rel=0.3)
    assert descended.residuals.shape == (6,) and 0 < descended.residuals.max() < 1e-2


def test_the_seed_decides_and_the_global_state_is_left_alone(brief, states):
    game, x = LinearQuadratic(TREE), states(4, 6)
    before = (torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate())
    threads = torch.get_num_threads()
    for options in ({}, {"policy": "cheb"}, {"method": "bsde"}):
        first, again, other = (
            brief(game, seed=s, **options).strategy(0.3, x) for s in (1, 1, None)
        )
        assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(before[0], torch.get_rng_state())
    assert (before[1] == np.random.get_state()[1]).all() and before[2] == random.getstate()
    assert torch.get_num_threads() == threads
