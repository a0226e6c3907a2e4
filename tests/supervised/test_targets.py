import networkx as nx
import numpy as np
import pytest
import torch
from numpy.linalg import det, inv, matrix_power, norm
from scipy.integrate import solve_ivp
from scipy.stats import chisquare, qmc

from pyg_ntm.supervised import benchmark_graph, target

GRAPH = nx.lollipop_graph(4, 3)
N = len(GRAPH)
L = nx.normalized_laplacian_matrix(GRAPH).toarray()
EYE = np.eye(N)
X = np.random.default_rng(0).random((20, N))


def assert_target(name, expected, tolerance=1e-10):
    np.testing.assert_allclose(target(name, GRAPH)(torch.tensor(X)), expected, atol=tolerance)


@pytest.mark.parametrize("name, hops", [("lq", 1), ("lqmh", 3)])
def test_linear_targets_solve_the_riccati_system(name, hops):
    gaps = EYE - matrix_power(EYE - L, hops)
    costs = np.einsum("ia,ib->iab", gaps, gaps)

    def slope(t, flat):
        values = flat.reshape(N, N, N)
        gain = np.einsum("iia->ia", values)
        drift = -0.1 * gaps - gain
        return -(values @ drift + drift.T @ values + np.einsum("ia,ib->iab", gain, gain) + costs)

    path = solve_ivp(lambda t, y: slope(t, y).ravel(), (1, 0), costs.ravel(), rtol=1e-9, atol=1e-11)
    assert_target(name, -X @ path.y[:N, -1], 1e-6)


@pytest.mark.parametrize(
    "name, inner",
    [
        ("nl", np.log(1 + X)),
        ("quad", X**2),
        ("rq", X**2 / (1 + X)),
        ("kink", np.maximum(X - 0.5, 0)),
    ],
)
def test_interactions_follow_their_formulas(name, inner):
    matrix = det(EYE / 2 + L) * L + norm(inv(EYE + L)) * L @ L
    assert_target(name, 3 * inner @ matrix[0] / norm(matrix))


def test_mixture_follows_its_formula():
    total = 0
    for i in range(1, N + 1):
        matrix = det(EYE / 2 + L) * matrix_power(L, i)
        matrix += np.trace(inv(EYE + i * L)) * matrix_power(L, N + 1 - i)
        total += (np.sin(2 * np.pi * X) * (1 + X) ** (i / N)) @ matrix[i - 1] / norm(matrix)
    assert_target("nlm", 10 * total)


@pytest.mark.parametrize(
    "name, plateau", [("lq", 0.143), ("lqmh", 0.143), ("nl", 0.115), ("nlm", 0.970)]
)
def test_best_constant_scores_as_the_papers_stalled_runs_on_the_star(name, plateau):
    y = target(name, benchmark_graph("star"))(qmc.Sobol(10, rng=0).random(2**14))
    assert (y.var() / y.square().mean()).item() == pytest.approx(plateau, rel=0.015)


def test_large_graph_does_not_overflow():
    # Here the squares of L^N and of the determinant are past float64.
    y = target("nlm", nx.star_graph(900))(torch.linspace(0, 1, 901)[None])
    assert y.isfinite().all() and y.abs().min() > 1e-3


def test_target_keeps_dtype_and_checks_shape():
    function = target("quad", GRAPH)
    assert function(torch.ones(5, N)).dtype == torch.float32
    torch.testing.assert_close(function(torch.ones(5, N, dtype=int)), function(torch.ones(5, N)))
    with pytest.raises(ValueError, match=r"\[samples, 7\], got \[7, 5\]"):
        function(torch.ones(N, 5))
    with pytest.raises(ValueError, match="unknown target 'cubic'.*'kink'"):
        target("cubic", GRAPH)
    with pytest.raises(ValueError, match="no edges"):
        target("nl", nx.empty_graph(3))
    with pytest.raises(ValueError, match="at most 2,000"):
        target("nl", nx.path_graph(2001))


@pytest.mark.parametrize(
    "name, degrees", [("cycle", [2] * 10), ("star", [9] + [1] * 9), ("bipartite", [5] * 10)]
)
def test_benchmark_graphs(name, degrees):
    assert benchmark_graph(name).edge_index[0].bincount().tolist() == degrees


def test_trees_are_uniform():
    drawn = [benchmark_graph("tree", 4, seed=seed).edge_index.flatten() for seed in range(160)]
    trees, counts = torch.stack(drawn).unique(dim=0, return_counts=True)
    assert all(nx.is_tree(nx.Graph(tree.view(2, -1).T.tolist())) for tree in trees)
    assert len(trees) == 16  # Cayley's formula
    assert chisquare(counts).pvalue > 0.001


@pytest.mark.parametrize(("name", "stalled"), [("lq", 0.563), ("lqmh", 0.567), ("nl", 0.529)])
def test_the_best_constant_on_the_inferred_tree_has_the_papers_stalled_error(name, stalled):
    x = torch.quasirandom.SobolEngine(10, scramble=True, seed=0).draw(2**14, dtype=torch.double)
    y = target(name, benchmark_graph("inferred-tree"))(x)
    assert float(y.var() / y.square().mean()) == pytest.approx(stalled, abs=2e-3)


def test_the_inferred_tree_has_one_size():
    with pytest.raises(ValueError, match="has 10 players"):
        benchmark_graph("inferred-tree", 12)
