"""Refusals, warnings and blow-ups all say what to change."""

import math

import networkx as nx
import pytest
import torch

import pyg_ntm
from pyg_ntm import ConvergenceWarning, DivergenceError, solve
from pyg_ntm.games import Cubic, LinearQuadratic, Portfolio

GAME = LinearQuadratic(nx.cycle_graph(8))
both_methods = pytest.mark.parametrize("method", ["induction", "dp"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "pde"}, "'dp', 'bsde'"),
        ({"policy": "gat"}, "'ntm-per-player'"),
        ({"schedule": "random"}, "'alternating'"),
        ({"objective": "greedy"}, "'social'"),
        ({"preset": "fast"}, "'paper'"),
        ({"steps": 0}, "steps"),
        ({"steps": 2.5}, "steps"),
        ({"tol": math.nan}, "tol"),
        ({"paths": -1}, "paths"),
        ({"seed": -1}, "seed"),
        ({"knots": 51}, "knots"),
        ({"device": "abacus"}, "device"),
        ({"progress": "yes"}, "progress"),
        ({"schedule": "alternating"}, "shared by all"),
        ({"rounds": 3}, "fictitious play"),
        ({"objective": "social", "method": "bsde"}, "'dp'"),
        ({"policy": lambda: None}, "factory takes"),
        ({"steps": 10**9}, "memory.*lower steps"),
        ({"paths": 10**10}, "lower paths"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        solve(GAME, **options)


def test_a_graph_is_not_a_game():
    with pytest.raises(ValueError, match="LinearQuadratic"):
        solve(nx.path_graph(3))


@pytest.mark.parametrize("policy", ["fnn", "ntm-per-player"])
def test_a_network_too_large_is_refused(policy):
    hub = torch.stack([torch.zeros(100_000, dtype=torch.long), torch.arange(1, 100_001)])
    with pytest.raises(ValueError, match="memory.*policy='ntm'"):
        solve(LinearQuadratic(hub), policy=policy, steps=2)


def test_bsde_points_to_dp(herding):
    for game, cause in ((Portfolio(GAME.graph), "volatility"), (herding(GAME.graph), "minimizer")):
        with pytest.raises(ValueError, match=f"{cause}.*'dp'"):
            solve(game, method="bsde")


@pytest.mark.parametrize("method", ["dp", "bsde"])
def test_a_gradient_method_refuses_an_endless_game(method):
    with pytest.raises(ValueError, match=f"'{method}' cannot take .*horizon=inf.*induction"):
        solve(LinearQuadratic(GAME.graph, horizon=math.inf, discount=0.5), method=method, dt=0.1)


@pytest.mark.parametrize(
    ("game", "options", "message"),
    [
        (LinearQuadratic(GAME.graph, hops=3), {"depth": 1}, "too shallow"),
        (LinearQuadratic(GAME.graph, hops=3), {"depth": 1, "method": "dp"}, "too shallow"),
        (LinearQuadratic(GAME.graph, a=4.0), {}, "raise steps"),
        (LinearQuadratic(GAME.graph, a=4.0), {"iterations": 8}, "raise steps"),
        (GAME, {"iterations": 1}, "raise iterations"),
    ],
)
def test_a_shortfall_is_flagged(game, options, message):
    with pytest.warns(ConvergenceWarning, match=message):
        equilibrium = solve(game, steps=5, seed=0, **options)
    assert not equilibrium.converged and message in equilibrium.message


@both_methods
def test_a_blow_up_names_the_time_step(method):
    with pytest.raises(DivergenceError, match="raise steps"):
        solve(Cubic(nx.path_graph(2), a=500.0), method=method, steps=10, seed=0)


@both_methods
def test_a_nan_names_the_method(herding, method):
    class Root(herding):
        def terminal_cost(self, x):
            return x.sqrt()

    with pytest.raises(DivergenceError, match="Root.terminal_cost"):
        solve(Root(GAME.graph), method=method, steps=5)


def test_the_last_good_checkpoint_survives_a_blow_up(herding, tmp_path, states):
    factor = [1.0]

    class Sours(herding):
        def terminal_cost(self, x):
            return factor[0] * super().terminal_cost(x)

    def sour(entry):
        factor[0] = math.nan if entry["iteration"] == 3 else 1.0

    with pytest.raises(DivergenceError):
        solve(Sours(GAME.graph), steps=5, iterations=20, progress=sour, checkpoint=tmp_path / "c")
    kept = pyg_ntm.load(tmp_path / "c")
    assert len(kept.history) == 3 and not kept.converged
    assert kept.strategy(0, states(4, 8)).abs().min() > 0


def test_a_stationary_point_that_is_no_minimum_is_flagged_or_left(herding, states):
    class TwoWells(herding):
        def running_cost(self, t, x, action):
            return (action**2 - 1) ** 2

        def terminal_cost(self, x):
            return 0.0

    with pytest.warns(ConvergenceWarning, match="no minimum"):
        assert not solve(TwoWells(GAME.graph), method="dp", steps=5, seed=0).converged
    induced = solve(TwoWells(GAME.graph), steps=5, seed=0)
    assert induced.converged and (induced.strategy(0.4, states(4, 8)).abs() - 1).abs().max() < 1e-3
