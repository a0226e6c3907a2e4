import networkx as nx
import pytest
import torch
from suite import comparisons

from pyg_ntm import nash_gap
from pyg_ntm.games import LinearQuadratic, Portfolio


def do_nothing(t, x):
    return torch.zeros_like(x)


@pytest.mark.parametrize(
    ("graph", "parameters", "idle", "social"),
    [
        (nx.cycle_graph(10), {}, 0.115190, 0.0101021),
        (
            nx.path_graph(6),
            {"a": 0.3, "q": 0.4, "eps": 0.7, "c": 2, "hops": 2},
            0.039722,
            0.0023178,
        ),
    ],
)
def test_matches_the_exact_gap(graph, parameters, idle, social):
    game = LinearQuadratic(graph, **parameters)
    for strategy, exact in (
        (do_nothing, idle),
        (comparisons.social_optimum(game).strategy, social),
    ):
        gap = nash_gap(game, strategy, [0], seed=0)
        assert float(gap.gain) == pytest.approx(exact, rel=0.08)
        assert 0 < float(gap.stderr) < 0.04 * exact


def test_our_own_solution_leaves_next_to_nothing(cycle_equilibrium):
    gap = cycle_equilibrium.nash_gap([7, 2], seed=0)
    assert gap.players.tolist() == [7, 2]
    assert gap.relative.max() < 1e-3
    assert gap.cost.tolist() == pytest.approx([0.1761] * 2, rel=0.1)


def test_a_large_graph_is_sampled_with_its_hubs():
    graph = nx.barabasi_albert_graph(150, 1, seed=0)
    game = LinearQuadratic(graph)
    gap = nash_gap(game, do_nothing, steps=8, seed=0)
    assert max(graph, key=graph.degree) in gap.players and 5 < len(gap.players) < 30
    idle = comparisons.do_nothing(game, 8)
    exact = torch.tensor([comparisons.nash_gap(idle, int(i)) for i in gap.players])
    assert ((gap.gain - exact).abs() < 0.05 * exact + 4 * gap.stderr).all()


def test_a_portfolio_that_holds_nothing_has_the_closed_form_gap():
    game = Portfolio(nx.path_graph(3), spread=0)
    gap = nash_gap(game, do_nothing, steps=5, seed=0)
    exact = 1 - torch.exp(torch.tensor(-(0.075**2) / (0.225**2 + 0.175**2) / 2))
    assert gap.gain.tolist() == pytest.approx([float(exact)] * 3, rel=0.1)


def test_takes_names_and_float64_strategies_and_is_repeatable():
    game = LinearQuadratic(nx.path_graph("abc"))
    gain = game.exact(3).gain(0)
    first, second = (nash_gap(game, lambda t, x: -x @ gain.T, "b", steps=3, seed=1) for _ in "12")
    assert first.players.tolist() == [1] and torch.equal(first.gain, second.gain)


@pytest.mark.parametrize(
    ("strategy", "players", "message"),
    [
        (lambda t, x: -x.detach(), None, "not differentiable"),
        (lambda t, x: x.sum(1), None, "strategy must return shape"),
        (None, None, "must be a function"),
        (do_nothing, [3], "unknown player 3"),
    ],
)
def test_bad_input(strategy, players, message):
    with pytest.raises(ValueError, match=message):
        nash_gap(LinearQuadratic(nx.path_graph(3)), strategy, players)
