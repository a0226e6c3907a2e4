"""Each kind of nonlinear game over a few steps, against its exact equilibrium on that grid."""

import networkx as nx
import pytest
from suite import cases, exact, games

from pyg_ntm import load, solve
from pyg_ntm.games import Cubic

STEPS = 4
SUITE = cases.GROUPS["nonlinear"]
QUICK = {
    "controlled volatility": SUITE["funds-unlike"],
    "bounds and positive states": SUITE["consumption"],
    "periodic": SUITE["kuramoto"],
    "vector states": SUITE["flock"],
    "one controller": SUITE["log-cost-1"],
    "products": cases.interbank(games.Geared, lambda: nx.path_graph(3), unlike=True),
    "nonlinear on edges": cases.interbank(games.Coupled, lambda: nx.path_graph(3)),
    "portfolio": cases.built_in(games.paper_portfolio, lambda: nx.path_graph(3)),
    "cubic": cases.built_in(Cubic, lambda: nx.path_graph(2), a=2),
}


@pytest.mark.filterwarnings("ignore:.*grid")
@pytest.mark.parametrize("kind", QUICK)
def test_a_nonlinear_game_is_solved_to_the_tolerance(kind):
    game = QUICK[kind].game()
    game.horizon *= STEPS / 50  # keeps the length of a step, on which an equilibrium depends
    found = solve(game, steps=STEPS, seed=0)
    error, worst = exact.errors(found, QUICK[kind].exact(game, STEPS))
    assert error < 1e-3 and worst < 1e-2
    assert found.converged, found.message


@pytest.mark.filterwarnings("ignore:.*grid")
def test_a_small_change_is_followed_from_a_saved_start(tmp_path):
    old, new = (Cubic(nx.path_graph(2), a=a, horizon=0.08) for a in (2.0, 2.2))
    first = solve(old, steps=STEPS, seed=0)
    first.save(tmp_path / "file")
    found = solve(new, steps=STEPS, seed=0, tol=2e-4, start=load(tmp_path / "file"))
    truth = exact.built_in(new, STEPS)
    assert found.converged and exact.errors(found, truth)[0] < exact.errors(first, truth)[0] / 5


@pytest.mark.filterwarnings("ignore:.*grid")
def test_investors_in_cliques_do_not_take_each_others_noise_for_their_own():
    game = games.paper_portfolio(nx.ring_of_cliques(6, 5))
    game.horizon *= STEPS / 50
    found = solve(game, steps=STEPS, seed=0)
    assert exact.errors(found, exact.built_in(game, STEPS))[1] < 1e-4


@pytest.mark.filterwarnings("ignore:.*grid")
def test_many_players_with_forces_on_their_edges():
    case = cases.interbank(games.Coupled, lambda: nx.cycle_graph(30), unlike=True)
    game = case.game()
    game.horizon *= STEPS / 50
    found = solve(game, steps=STEPS, seed=0)
    assert found.converged and exact.errors(found, case.exact(game, STEPS))[0] < 1e-3
