"""Directions, from every kind of source. An edge from u to v is the entry in row u, column v."""

import json

import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import torch
from torch_geometric.data import Batch, Data

from pyg_ntm import as_graph
from pyg_ntm.games import LinearQuadratic
from pyg_ntm.graphs import read_graph

MATRIX = np.array([[0, 100, 0], [5, 0, 2], [0, 0, 0.0]])
NETWORK = nx.from_numpy_array(MATRIX, create_using=nx.DiGraph)
INDEX, WEIGHTS = torch.tensor([[1, 0, 1], [2, 1, 0]]), torch.tensor([2.0, 100, 5])
WRITERS = {
    "gml": nx.write_gml,
    "graphml": nx.write_graphml,
    "gexf": nx.write_gexf,
    "net": nx.write_pajek,
    "txt": nx.write_weighted_edgelist,
    "mtx": lambda graph, path: scipy.io.mmwrite(path, nx.to_scipy_sparse_array(graph)),
    "json": lambda graph, path: path.write_text(json.dumps(nx.node_link_data(graph))),
    "npy": lambda graph, path: np.save(path, nx.to_numpy_array(graph)),
    "csv": lambda graph, path: np.savetxt(path, nx.to_numpy_array(graph), delimiter=","),
}


def dense(graph):
    matrix = np.zeros((graph.num_nodes, graph.num_nodes))
    np.add.at(matrix, tuple(graph.edge_index.numpy()), graph.edge_weight.numpy())
    return matrix.tolist()


def check_each_way(source, weight=True):
    graph, notes = read_graph(source, weight=weight, directed=True)
    assert graph.edge_index.tolist() == [[0, 1, 1], [1, 0, 2]]
    assert dense(graph) == MATRIX.tolist() and "direct" not in str(notes)
    turned = as_graph(source, weight=weight, reverse=True)
    assert turned.edge_index.tolist() == [[0, 1, 2], [1, 0, 1]]
    assert dense(turned) == MATRIX.T.tolist()
    graph, notes = read_graph(source, weight=weight)
    assert dense(graph) == np.maximum(MATRIX, MATRIX.T).tolist() and "--directed" in str(notes)


@pytest.mark.parametrize(
    "source",
    [
        NETWORK,
        MATRIX,
        sp.csc_array(MATRIX),
        torch.tensor(MATRIX).to_sparse(),
        Data(edge_index=INDEX, edge_weight=WEIGHTS, num_nodes=3),
        Data(edge_index=INDEX, edge_weight=WEIGHTS, names=list("abc")),
        INDEX,
    ],
)
def test_from_memory(source):
    check_each_way(source, WEIGHTS if source is INDEX else True)


@pytest.mark.parametrize("suffix", WRITERS)
def test_from_files(tmp_path, suffix):
    WRITERS[suffix](NETWORK, tmp_path / f"graph.{suffix}")
    check_each_way(tmp_path / f"graph.{suffix}")


@pytest.mark.parametrize(
    "text",
    [
        "% sym unweighted\n1 2\n",
        "# Undirected graph: x\n1 2\n2 1\n",
        "Source,Target,Type\n1,2,Undirected\n",
        "%%MatrixMarket matrix coordinate pattern symmetric\n2 2 1\n2 1\n",
        "*Vertices 2\n*Edges\n1 2\n",
    ],
)
def test_a_source_that_says_it_is_undirected_runs_both_ways(tmp_path, text):
    (tmp_path / "graph").write_text(text)
    graph, notes = read_graph(tmp_path / "graph", directed=True)
    assert dense(graph) == [[0, 1], [1, 0]] and "both ways" in notes[-1]


def test_its_own_result_and_a_game_keep_directions():
    graph = as_graph(NETWORK, weight=True, directed=True)
    for again in (as_graph(graph), as_graph(graph.clone().to("cpu")), LinearQuadratic(graph).graph):
        assert dense(again) == MATRIX.tolist()
    assert dense(as_graph(Batch.from_data_list([graph] * 2))) == np.kron(np.eye(2), MATRIX).tolist()
    assert dense(as_graph(graph, directed=False)) == np.maximum(MATRIX, MATRIX.T).tolist()


def test_a_component_is_connected_in_either_direction():
    source = nx.DiGraph([("x", "y"), ("a", "b"), ("c", "b")])
    graph = as_graph(source, directed=True, largest_component=True)
    assert graph.names == ["a", "b", "c"] and graph.edge_index.tolist() == [[0, 2], [1, 1]]


@pytest.mark.parametrize("options", [{"directed": "no"}, {"directed": False, "reverse": True}])
def test_options_that_make_no_sense_are_refused(options):
    with pytest.raises(ValueError, match="directed"):
        as_graph(NETWORK, **options)


@pytest.mark.parametrize(
    ("text", "edges"),
    [
        ("lender,borrower\na,b\nb,c\n", "ab bc"),
        ("year,importer,exporter\n2020,b,a\n2020,c,b\n", "ab bc"),
        ("a -> b\nb -> c\n", "ab bc"),
        ("Source,Target,Type\na,b,Directed\nb,c,Undirected\n", "ab bc cb"),
        (",b,a,c\na,1,0,0\nb,0,0,1\nc,0,0,0\n", "ab bc"),
        ("0,0,1,3\n1,2,2,0\n", "01 02 12 30"),
        ("id,infector\n1,NA\n2,1\n3,1\n", "12 13"),
    ],
)
def test_a_table_that_shows_a_direction_keeps_it_or_says_so(tmp_path, text, edges):
    (tmp_path / "graph").write_text(text)
    assert "(--directed) keeps them" in str(read_graph(tmp_path / "graph")[1])
    graph = as_graph(tmp_path / "graph", directed=True)
    found = {graph.names[u] + graph.names[v] for u, v in graph.edge_index.T.tolist()}
    assert found == set(edges.split())
