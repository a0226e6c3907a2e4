"""Affine games on coarse grids, against dense backward induction on the same grid."""

import networkx as nx
import numpy as np
import pytest
import torch
from suite import cases, exact, games

from pyg_ntm import solve
from pyg_ntm.games import LinearQuadratic
from pyg_ntm.solvers.induction.products import product

pytestmark = pytest.mark.filterwarnings("ignore:.*grid")


@pytest.mark.parametrize("name", cases.GROUPS["affine"])
def test_a_game_from_the_literature_is_solved_exactly(name):
    case = cases.GROUPS["affine"][name]
    game = case.game()
    game.horizon /= 5  # keeps the length of a step: with longer ones, some have no equilibrium
    found = solve(game, steps=10, seed=0)
    error, worst = exact.errors(found, case.exact(game, 10))
    assert error < 1e-5 and worst < 1e-4
    assert found.converged, found.message


@pytest.mark.parametrize(("height", "width"), [(1, 17), (6, 16), (17, 43)])
def test_small_products_equal_pytorchs(height, width):
    source = torch.Generator().manual_seed(height)
    rows, matrices = (torch.randn(400, 9, size, generator=source) for size in (height, width))
    torch.testing.assert_close(product(rows.mT, matrices), rows.mT @ matrices)


def test_a_sparse_graph_with_a_hub_and_unlike_players():
    graph = nx.barabasi_albert_graph(160, 1, seed=0)
    graph.add_edges_from((0, node) for node in range(1, 160, 3))
    game = cases.interbank(LinearQuadratic, lambda: graph, unlike=True).game()
    found = solve(game, steps=6, seed=0)
    error, worst = exact.errors(found, exact.interbank(game, 6))
    assert found.converged and error < 1e-4 and worst < 1e-2


def test_the_planner_solves_its_riccati_equation():
    graph, eps, steps = nx.star_graph(4), np.linspace(0.5, 3, 5), 6
    game = LinearQuadratic(graph, a=0.3, eps=eps, c=2.0)
    laplacian, h, one = nx.normalized_laplacian_matrix(graph).toarray(), 1 / steps, np.eye(5)
    free, value, gains = one - 0.3 * h * laplacian, 2 * laplacian @ laplacian, []
    for _ in range(steps):
        gains.insert(0, np.linalg.solve(one + h * value, value @ free))
        value = h * laplacian @ np.diag(eps) @ laplacian + free @ value @ (free - h * gains[0])

    def planned(step, x):
        return -x @ torch.tensor(gains[step]).T

    found = solve(game, objective="social", steps=steps, seed=0)
    assert found.converged and exact.errors(found, planned)[1] < 1e-6
    assert exact.errors(solve(game, steps=steps, seed=0), planned)[0] > 1e-2


def test_a_state_may_have_more_components_than_an_action():
    game = games.Flock(nx.path_graph(2), horizon=2, noise=0.3, beta=0, frame={"state_dim": 2})
    found = solve(game, steps=5, seed=0)
    assert found.converged and exact.errors(found, exact.affine(game, 5))[1] < 1e-6


def test_dt_gives_the_grid():
    game = LinearQuadratic(nx.path_graph(3), horizon=2)
    found = solve(game, dt=0.25, seed=0)
    assert (found.steps, found.dt) == (8, 0.25)
    assert exact.errors(found, exact.affine(game, 8))[1] < 1e-6
    with pytest.raises(ValueError, match="dt"):
        solve(game, dt=0.25, steps=5)
