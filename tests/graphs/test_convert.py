import logging
import warnings

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch_geometric import EdgeIndex
from torch_geometric.data import Batch, Data
from torch_geometric.loader import DataLoader

from pyg_ntm import as_graph
from pyg_ntm.graphs import read_graph, real_network

MATRIX = np.array([[0, 2, 0, 0], [2, 0, 3, 0], [0, 3, 0, 0], [0, 0, 0, 0.0]])
EDGE_INDEX = torch.tensor([[2, 1, 1, 0], [1, 2, 0, 1]])
WEIGHTS = torch.tensor([3.0, 3, 2, 2])


def dense(graph):
    matrix = np.zeros((graph.num_nodes, graph.num_nodes))
    np.add.at(matrix, tuple(graph.edge_index.numpy()), graph.edge_weight.numpy())
    return matrix


@pytest.mark.parametrize(
    ("source", "weight"),
    [
        (nx.from_numpy_array(MATRIX), "weight"),
        (nx.from_numpy_array(MATRIX, create_using=nx.DiGraph), True),
        (MATRIX, True),
        (MATRIX.astype(np.uint8), "weight"),
        (sp.csr_matrix(MATRIX), True),
        (sp.dok_array(MATRIX), True),
        (torch.tensor(MATRIX, dtype=torch.bfloat16), True),
        (torch.tensor(MATRIX).to_sparse(), True),
        (Data(edge_index=EDGE_INDEX, edge_weight=WEIGHTS, num_nodes=4), "edge_weight"),
        (Data(torch.ones(4, 1), EDGE_INDEX, edge_attr=WEIGHTS[:, None]), True),
        (EdgeIndex(EDGE_INDEX, sparse_size=(4, 4)), WEIGHTS),
    ],
)
def test_every_source_gives_the_same_graph_and_weights_only_when_asked(source, weight):
    graph = as_graph(source, weight=weight)
    assert graph.edge_index.tolist() == [[0, 1, 1, 2], [1, 0, 2, 1]]
    assert graph.edge_index.dtype == torch.long and graph.edge_weight.dtype == torch.float64
    assert graph.edge_weight.tolist() == [2, 2, 3, 3]
    assert graph.num_nodes == 4 and graph.names == [0, 1, 2, 3]
    assert as_graph(source).edge_weight.tolist() == [1, 1, 1, 1]


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4), st.integers(0, 5)), max_size=20))
def test_any_edges_follow_the_documented_rule(edges):
    expected = np.zeros((5, 5))
    for source, target, weight in edges:
        expected[source, target] += weight * (source != target)
    expected = np.maximum(expected, expected.T)
    columns = torch.tensor(edges, dtype=torch.long).reshape(-1, 3).T
    graph = as_graph(columns[:2], weight=columns[2], num_nodes=5)
    assert np.array_equal(dense(graph), expected)
    assert graph.edge_index.T.tolist() == np.argwhere(expected).tolist()
    again, notes = read_graph(graph)
    assert np.array_equal(dense(again), expected) and not notes


def test_its_own_result_keeps_weights_and_names():
    lattice = nx.grid_2d_graph(2, 3)
    nx.set_edge_attributes(lattice, {edge: k + 1 for k, edge in enumerate(lattice.edges)}, "w")
    graph = as_graph(lattice, weight="w")
    for copy in (graph, graph.clone(), graph.clone().to("cpu")):
        again = as_graph(copy)
        assert again.names == list(lattice)
        assert np.array_equal(dense(again), nx.to_numpy_array(lattice, weight="w"))
    assert as_graph(graph, weight=False).edge_weight.max() == 1
    assert as_graph(graph.clone().to("meta")).edge_weight.is_meta


def test_the_result_shares_no_memory_with_its_source():
    matrix = sp.csr_array(MATRIX)
    graph = as_graph(matrix, weight=True)
    as_graph(graph).edge_weight.zero_()
    assert graph.edge_weight.tolist() == [2, 2, 3, 3]
    graph.edge_weight.zero_()
    assert np.array_equal(matrix.toarray(), MATRIX)


def test_it_batches_like_any_data():
    graph = as_graph(MATRIX, weight=True)
    assert [batch.num_nodes for batch in DataLoader([graph] * 3, batch_size=2)] == [8, 4]
    batch = Batch.from_data_list([graph, graph])
    assert batch[1].names == graph.names
    assert np.array_equal(dense(as_graph(batch)), np.kron(np.eye(2), MATRIX))


def test_each_change_is_one_note():
    source = nx.MultiDiGraph([("b", "a"), ("b", "a"), ("a", "a"), ("a", "c"), ("c", "a")])
    source.edges["a", "c", 0]["weight"] = 4
    graph, notes = read_graph(source)
    assert graph.names == ["b", "a", "c"]
    assert notes == [
        "edge weights ignored: weight='weight' (--weight weight) uses them",
        "1 self-loop removed",
        "1 repeated edge merged",
        "directions dropped: 1 one-way edge made two-way; directed=True (--directed) keeps them",
    ]
    graph, notes = read_graph(source, weight="weight")
    assert dense(graph)[1].tolist() == [2, 0, 4]
    assert "4 edges without a weight" in notes[0] and "larger weight" in notes[-1]


def test_ignored_weights_do_not_nag(caplog):
    with warnings.catch_warnings(), caplog.at_level(logging.INFO, "pyg_ntm.graphs"):
        warnings.simplefilter("error")
        as_graph(nx.karate_club_graph())
        as_graph(nx.Graph([(0, 0)]))
    assert [record.levelname for record in caplog.records] == ["INFO", "WARNING"]


def test_isolated_players_and_components():
    source = nx.Graph([("x", "y"), ("c", "b"), ("b", "a")])
    source.add_node("alone")
    assert as_graph(source).names == ["x", "y", "c", "b", "a", "alone"]
    graph, notes = read_graph(source, largest_component=True)
    assert graph.names == ["c", "b", "a"]
    assert graph.edge_index.tolist() == [[0, 1, 1, 2], [1, 0, 2, 1]]
    assert "3 players in 2 other components" in notes[0]


@pytest.mark.parametrize("source", [nx.empty_graph(1), np.zeros((1, 1)), Data(num_nodes=1)])
def test_a_single_player(source):
    graph = as_graph(source, largest_component=True)
    assert graph.num_nodes == 1 and graph.edge_index.shape == (2, 0)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (nx.Graph(), {}, "empty"),
        (np.zeros((0, 0)), {}, "empty"),
        (torch.empty(2, 0, dtype=torch.long), {}, "empty"),
        (Data(), {}, "empty"),
        (nx.Graph([("a", "b", {"w": np.nan})]), {"weight": "w"}, "'a' - 'b' has a NaN weight"),
        (nx.Graph([("a", "b", {"w": -1})]), {"weight": "w"}, "negative weight"),
        (nx.Graph([("a", "b", {"w": np.inf})]), {"weight": "w"}, "infinite weight"),
        (nx.Graph([("a", "b", {"w": "x"})]), {"weight": "w"}, "not a number"),
        (nx.Graph([("a", "b", {"w": 1})]), {"weight": "v"}, "no attribute 'v'.*'w'"),
        (-MATRIX, {}, "negative weight"),
        (MATRIX * np.nan, {}, "NaN weight"),
        (np.ones((2, 3)), {}, "square"),
        (MATRIX * 1j, {}, "real numbers"),
        (-EDGE_INDEX, {}, "negative index"),
        (EDGE_INDEX, {"num_nodes": 2}, "num_nodes is 2"),
        (EDGE_INDEX, {"weight": WEIGHTS[:3]}, "each of the 4 edges"),
        (EDGE_INDEX, {"weight": "w"}, "no weights"),
        (EDGE_INDEX * 10**12, {}, "limit"),
        (Data(edge_index=EDGE_INDEX, names=["a", "b", "a"]), {}, "two players are named 'a'"),
        (MATRIX, {"wieght": True}, "unknown option 'wieght'.*'weight'"),
        ([(0, 1)], {}, "cannot make a graph from list"),
    ],
)
def test_bad_input_is_refused_by_name(source, options, message):
    with pytest.raises(ValueError, match=message):
        as_graph(source, **options)


def test_real_networks_carry_their_credit():
    network = real_network("les-miserables")
    assert (len(network), network.number_of_edges()) == (77, 254)
    assert "Knuth" in network.graph["credit"]
    with pytest.raises(ValueError, match="'karate'"):
        real_network("judo")
