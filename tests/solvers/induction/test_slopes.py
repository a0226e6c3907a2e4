import networkx as nx
import pytest
import torch

import pyg_ntm
from pyg_ntm.nn.gated_net import Function, Inputs, Shape
from pyg_ntm.runtime import memory
from pyg_ntm.solvers.induction.slopes import with_slopes


@pytest.mark.parametrize("room", [1, 900, 10**6])
@pytest.mark.parametrize("reaches_neighbours", [False, True])
def test_blocks_of_players_give_autograds_slopes(monkeypatch, room, reaches_neighbours):
    monkeypatch.setattr(memory, "batch_elements", lambda device: room)
    source = torch.Generator().manual_seed(0)

    def random(*size):
        return torch.randn(size, generator=source, dtype=torch.float64)

    graph = nx.barabasi_albert_graph(20, 2, seed=0)
    graph.add_node(20)
    edges = pyg_ntm.as_graph(graph).edge_index
    edges = edges[:, edges[1].argsort(stable=True)]
    shape = Shape(3, 1, 1, 2, degree=2, gate=1, width=4, messages=3, heard=2, seen=3, channels=2)
    shared = random(sum(a * b for a, b in shape.shared))
    function = Function(shape, shared, random(21, 1, sum(shape.own)), *random(2, 21, 1, 1))
    views, raw = random(21, 3, 5).requires_grad_(), random(21, 1, 5).requires_grad_()
    shown = random(21, 2, 5).requires_grad_(reaches_neighbours)
    share, echo = random(2, edges.shape[1])
    inputs = Inputs(views, raw, random(21, 2), shown, edges, share, echo)
    weight = random(21, 1, 5)

    value, slopes = with_slopes(function, inputs, weight)

    whole = function(inputs) * weight
    torch.testing.assert_close(value, whole.detach())
    assert len(slopes) == 2 + reaches_neighbours
    for part, slope in slopes:
        expected = torch.autograd.grad(whole.sum(), part, retain_graph=True)[0]
        torch.testing.assert_close(slope, expected)
