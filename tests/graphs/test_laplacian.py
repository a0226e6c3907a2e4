from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest
import torch

from pyg_ntm import as_graph
from pyg_ntm.graphs.laplacian import Laplacian, is_directed, laplacian_matrix, normalised_adjacency

GRAPH = nx.karate_club_graph()
GRAPH.add_node("alone")
DENSE = torch.tensor(nx.normalized_laplacian_matrix(GRAPH).toarray())
LAPLACIAN = Laplacian(as_graph(GRAPH, weight="weight"))


@pytest.mark.parametrize("weight", [None, "weight"])
def test_the_matrix_is_the_normalised_laplacian(weight):
    matrix = laplacian_matrix(as_graph(GRAPH, weight=weight)).toarray()
    truth = nx.normalized_laplacian_matrix(GRAPH, weight=weight).toarray()
    np.testing.assert_allclose(matrix, truth, atol=1e-15)
    assert not matrix[-1].any()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(3, 35), (32, 35), (16, 35, 3), (5, 35, 2), (0, 35)])
def test_values_and_two_derivatives_match_the_dense_product(shape, dtype):
    x = torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0)).requires_grad_()
    results = []
    for product in LAPLACIAN(x), torch.einsum("ij,pj...->pi...", DENSE.to(dtype), x):
        (first,) = torch.autograd.grad(product.sin().sum(), x, create_graph=True)
        results.append((product, first, torch.autograd.grad(first.square().sum(), x)[0]))
    torch.testing.assert_close(*results, atol=1e-5, rtol=1e-5)


def test_vmap_and_the_meta_device():
    x = torch.randn(2, 16, 35, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(torch.func.vmap(LAPLACIAN)(x), x @ DENSE.float())
    assert LAPLACIAN(x[0].to("meta")).is_meta


@pytest.mark.parametrize("paths", [1, 16])
def test_a_graph_with_no_edges_gives_zero(paths):
    assert not Laplacian(as_graph(nx.empty_graph(3)))(torch.ones(paths, 3)).any()


def test_states_of_the_wrong_shape_are_refused():
    with pytest.raises(ValueError, match="N = 35"):
        LAPLACIAN(torch.zeros(35, 4))


def one_way_weights(size=7):
    """Row u, column v is the edge u to v. The last node is unseen, and the first sees none."""
    weights = np.random.default_rng(0).integers(0, 3, (size, size)) * (1.0 - np.eye(size))
    weights[:, 0] = weights[-1] = 0
    return weights


def test_the_directed_matrix_is_the_stated_one():
    weights = one_way_weights()
    truth = np.diag(weights.any(0) * 1.0)
    for u, v in np.argwhere(weights):
        truth[v, u] = -weights[u, v] / np.sqrt(weights[:, v].sum() * weights[u].sum())
    graph = as_graph(weights, weight=True, directed=True)
    assert is_directed(graph)
    np.testing.assert_allclose(laplacian_matrix(graph).toarray(), truth, atol=1e-15)
    undirected = normalised_adjacency(as_graph(weights, weight=True))
    assert np.array_equal(normalised_adjacency(graph).toarray(), undirected.toarray())


def test_two_way_edges_give_the_undirected_matrix():
    graph = as_graph(GRAPH.to_directed(), weight="weight", directed=True)
    assert not is_directed(graph)
    assert np.array_equal(laplacian_matrix(graph).toarray(), LAPLACIAN.matrix.toarray())


@pytest.mark.parametrize("shape", [(7, 3), (7, 2, 3), (7, 1)])
def test_every_mode_of_differentiation_on_a_directed_graph(shape):
    laplacian = Laplacian(as_graph(one_way_weights(), weight=True, directed=True))
    x = torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    x = x.movedim(-1, 0).requires_grad_()
    truth = torch.einsum("ij,pj...->pi...", torch.tensor(laplacian.matrix.toarray()), x)
    torch.testing.assert_close(laplacian(x), truth)
    assert torch.autograd.gradcheck(laplacian, x, check_forward_ad=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(lambda x: laplacian(x).sin(), x, check_fwd_over_rev=True)
    torch.testing.assert_close(torch.func.jvp(laplacian, (x,), (x,))[1], truth)


@pytest.mark.parametrize(("paths", "dtype"), [(64, torch.float32), (61, torch.float64)])
def test_threads_may_share_it(paths, dtype):
    weights = one_way_weights(150)
    laplacian = Laplacian(as_graph(weights, weight=True, directed=True))
    matrix = torch.tensor(laplacian.matrix.toarray(), dtype=dtype)

    def check(seed):
        x = torch.randn(150, paths, dtype=dtype, generator=torch.Generator().manual_seed(seed))
        x = x.T.requires_grad_()
        product = laplacian(x)
        torch.testing.assert_close(product, x @ matrix.T)
        torch.testing.assert_close(torch.autograd.grad(product, x, x)[0], x @ matrix)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(check, range(24)))
