"""The built-in games on a graph with directions."""

import networkx as nx
import pytest
import torch
from torch.testing import assert_close

from pyg_ntm import as_graph
from pyg_ntm.evaluation import residuals, strategy_error
from pyg_ntm.games import Cubic, LinearQuadratic, Portfolio, Solution


def directed(*edges):
    graph = nx.DiGraph()
    graph.add_weighted_edges_from(edges)
    return as_graph(graph, weight="weight", directed=True)


GRAPH = directed((0, 1, 100), (1, 0, 5), (2, 1, 300), (1, 3, 20))


class Idle(Solution):
    def _act(self, t, x):
        return 0 * x


def test_a_node_sees_those_whose_edges_reach_it():
    x = torch.tensor([[4.0, 2, 8, 1]], dtype=torch.float64, requires_grad=True)
    game = LinearQuadratic(GRAPH)
    assert game.neighbour_mean(x).tolist() == [[2, 7, 8, 2]]
    assert torch.autograd.gradcheck(game.neighbour_mean, x)
    rows = [4 - 2 * 5 / 125**0.5, 2 - 4 * 100 / 200 - 8 * 300 / 120_000**0.5, 0, 1 - 40 / 500**0.5]
    assert_close(game.laplacian(x)[0], x.new_tensor(rows))


@pytest.mark.parametrize(
    ("game", "tolerance"),
    [
        (LinearQuadratic(GRAPH, a=0.4, q=0.3, hops=2), 1e-6),
        (Portfolio(GRAPH), 1e-3),
        (Cubic(directed((0, 1, 100), (1, 0, 5))), 1e-3),
    ],
    ids=str,
)
def test_exact_answers_follow_directions(game, tolerance):
    assert residuals(game, game.exact(5).strategy, steps=5, seed=0).max() < tolerance


def test_the_continuous_answer_is_the_limit_of_the_grids():
    game = LinearQuadratic(GRAPH, a=0.4, q=0.3)
    assert_close(game.exact().gain(0), game.exact(500).gain(0), atol=2e-3, rtol=0)


def test_exact_answers_that_need_symmetry_are_refused():
    with pytest.raises(ValueError, match="both ways"):
        Cubic(directed((0, 1, 1))).exact()
    ring = LinearQuadratic(as_graph(nx.cycle_graph(1200, nx.DiGraph), directed=True))
    with pytest.raises(ValueError, match="undirected"):
        strategy_error(Idle(ring, 2))
