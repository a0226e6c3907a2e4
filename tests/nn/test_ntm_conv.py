import copy
import pickle

import networkx as nx
import pytest
import torch
from torch_geometric.data import Batch, Data
from torch_geometric.explain import Explainer, GNNExplainer
from torch_geometric.explain.algorithm.utils import clear_masks, set_masks
from torch_geometric.loader import DataLoader
from torch_geometric.nn import ChebConv, GCNConv, MessagePassing, Sequential
from torch_geometric.utils import from_networkx, to_torch_csr_tensor

from pyg_ntm.nn import NTMConv


def signals(*shape):
    return torch.randn(*shape, dtype=torch.double, requires_grad=True)


def batch_of(edges, copies):
    return Batch.from_data_list([Data(edge_index=edges, num_nodes=7)] * copies)


@pytest.mark.parametrize(("inputs", "outputs", "width"), [(1, 1, 3), (1, 4, 1), (3, 2, 2)])
@pytest.mark.parametrize(
    ("act", "function"),
    [("relu", torch.relu), ("tanh", torch.tanh), (torch.sin, torch.sin), (None, lambda x: x)],
)
def test_matches_the_dense_formula(truth, edges, path, inputs, outputs, width, act, function):
    conv = truth.scramble(NTMConv(inputs, outputs, edges, 7, width=width, act=act))
    x = signals(5, 7, inputs)
    truth.same(conv(x), truth.layer(conv, x, edges, function), [x, *conv.parameters()])


def test_a_case_worked_by_hand():
    conv = NTMConv(1, 1, torch.tensor([[0], [1]]), width=1)
    assert conv.edge_index.tolist() == [[0, 0, 1], [0, 1, 1]]
    with torch.no_grad():
        conv.weight.copy_(torch.tensor([-1.0, 2, 3]).view(3, 1, 1, 1))
        conv.shift.fill_(1), conv.gate.fill_(2), conv.bias.fill_(0.5)
    assert conv(torch.tensor([[10.0], [100]])).tolist() == [[0.5], [2 * (20 + 300 + 1) + 0.5]]


def test_skip_and_no_bias(truth, edges, path):
    conv = truth.scramble(NTMConv(2, 2, edges, 7, skip=True, bias=False))
    x = signals(3, 7, 2)
    assert [name for name, _ in conv.named_parameters()] == ["weight", "shift", "gate"]
    truth.same(conv(x), truth.layer(conv, x, edges) + x, [x, *conv.parameters()])


def test_an_activation_with_parameters_is_trained(truth, edges, path):
    conv = truth.scramble(NTMConv(2, 4, edges, 7, act="prelu", act_kwargs={"num_parameters": 4}))
    x = signals(3, 7, 2)
    expected = truth.layer(conv, x, edges, lambda z: torch.where(z > 0, z, conv.act.weight * z))
    truth.same(conv(x), expected, [x, *conv.parameters()])


def test_every_shape_of_batch(truth, edges, path):
    conv = truth.scramble(NTMConv(2, 3, edges, 7))
    x, batch = signals(6, 7, 2), batch_of(edges, 6)
    expected = truth.layer(conv, x, edges)
    for given, graph in [
        (x, edges),
        (x.view(2, 3, 7, 2), edges),
        (x.view(42, 2), batch.edge_index),
        (x.view(42, 2), None),
        (x.view(2, 21, 2), batch_of(edges, 3).edge_index),
        (x.transpose(0, 1).contiguous().transpose(0, 1), edges),
    ]:
        out = conv(given, graph)
        assert out.shape == (*given.shape[:-1], 3) and out.is_contiguous()
        torch.testing.assert_close(out.view(6, 7, 3), expected)
    torch.testing.assert_close(conv(x[0], edges), expected[0])
    torch.testing.assert_close(conv(x.view(42, 2), batch=batch.batch), expected.view(42, 3))


def test_an_empty_batch(edges):
    assert NTMConv(2, 3, edges, 7)(torch.zeros(0, 7, 2), edges).shape == (0, 7, 3)


def test_a_graph_without_edges(truth, path):
    none = torch.zeros(2, 0, dtype=torch.long)
    conv, x = truth.scramble(NTMConv(2, 2, none, 3)), signals(4, 3, 2)
    torch.testing.assert_close(conv(x.view(12, 2), none).view_as(x), truth.layer(conv, x, none))


@pytest.mark.parametrize(
    ("flow", "pattern"),
    [("source_to_target", [[1, 0], [1, 1]]), ("target_to_source", [[1, 1], [0, 1]])],
)
def test_messages_follow_the_flow(truth, path, flow, pattern):
    edge = torch.tensor([[0], [1]])
    conv = truth.scramble(NTMConv(1, 1, edge, act="tanh", flow=flow))
    jacobian = torch.autograd.functional.jacobian(lambda x: conv(x, edge), signals(2, 1))
    assert (jacobian.view(2, 2) != 0).tolist() == pattern


def test_replaces_pygs_layers_in_a_model_with_a_loader(edges):
    data = [Data(x=torch.randn(7, 2), edge_index=edges, weight=torch.rand(12)) for _ in range(7)]
    for make in (GCNConv, lambda i, o: ChebConv(i, o, 2), lambda i, o: NTMConv(i, o, edges, 7)):
        call = "x, edge_index, edge_weight -> x"
        layers = [(make(2, 4), call), torch.nn.ReLU(inplace=True), (make(4, 3), call)]
        model = Sequential("x, edge_index, edge_weight", layers)
        batched = [model(b.x, b.edge_index, b.weight) for b in DataLoader(data, batch_size=3)]
        singly = [model(d.x, d.edge_index, d.weight) for d in data]
        if isinstance(model[0], NTMConv):
            torch.testing.assert_close(torch.cat(batched), torch.cat(singly))
        torch.cat(batched).sum().backward()
        assert all(p.grad is not None for p in model.parameters())


def test_takes_chebconvs_keywords(edges):
    conv, batch, x = NTMConv(2, 3, edges, 7), batch_of(edges, 2), torch.randn(14, 2)
    out = conv(x, batch.edge_index, edge_weight=None, batch=batch.batch, lambda_max=2.0)
    assert isinstance(conv, MessagePassing) and torch.equal(out, conv(x))


@pytest.mark.parametrize("copies", [1, 3])
@pytest.mark.parametrize("aggr", ["sum", "mean"])
def test_edge_weights_scale_messages(truth, edges, path, copies, aggr):
    conv = truth.scramble(NTMConv(2, 3, edges, 7, aggr=aggr))
    x, weights = signals(2, copies * 7, 2), signals(copies, 12)
    order = torch.randperm(copies * 12)
    out = conv(x, batch_of(edges, copies).edge_index[:, order], weights.flatten()[order])
    factors = torch.ones(copies, 7, 7, dtype=torch.double)
    factors[:, edges[1], edges[0]] = weights
    factors = factors.repeat(2, 1, 1)
    expected = truth.layer(conv, x.view(-1, 7, 2), edges, factors=factors, reduce=aggr)
    truth.same(out, expected.view_as(out), [x, weights, *conv.parameters()])


def test_the_same_weights_on_every_copy_and_in_a_sparse_matrix(truth, edges, path):
    conv, x = truth.scramble(NTMConv(2, 3, edges, 7)), signals(3, 7, 2)
    looped = torch.cat([edges, torch.tensor([[2], [2]])], 1)
    weights, factors = torch.rand(13).double(), torch.ones(7, 7).double()
    factors[looped[1], looped[0]] = weights
    expected = truth.layer(conv, x, edges, factors=factors)
    torch.testing.assert_close(conv(x, to_torch_csr_tensor(looped.flip(0), weights, 7)), expected)
    for _ in range(2):
        out = conv(x.view(21, 2), batch_of(looped, 3).edge_index, weights.repeat(3))
        torch.testing.assert_close(out.view_as(expected), expected)


def test_an_explainers_mask_follows_the_users_edges(edges, path):
    conv, x, mask = NTMConv(2, 3, edges, 7), torch.randn(7, 2), torch.rand(12)
    plain, weighted = conv(x, edges), conv(x, edges, mask)
    set_masks(conv, mask, edges, apply_sigmoid=False)
    torch.testing.assert_close(conv(x, edges), weighted)
    clear_masks(conv)
    torch.testing.assert_close(conv(x, edges), plain)


def test_gnn_explainer_credits_only_the_edges_into_a_node(edges):
    config = {"mode": "regression", "task_level": "node", "return_type": "raw"}
    conv, x = NTMConv(2, 1, edges, 7, act="tanh"), torch.randn(7, 2)
    explainer = Explainer(conv, GNNExplainer(epochs=2), "model", config, edge_mask_type="object")
    assert torch.equal(explainer(x, edges, index=4).edge_mask > 0, edges[1] == 4)


def test_copies_are_equal_and_independent(edges):
    conv, x = NTMConv(2, 3, edges, 7), torch.randn(7, 2)
    expected = conv(x, edges)
    twins = copy.deepcopy(conv), pickle.loads(pickle.dumps(conv))
    conv.reset_parameters()
    assert not torch.allclose(conv(x, edges), expected)
    assert all(torch.equal(twin(x, edges), expected) for twin in twins)


def test_reset_restores_every_parameter(truth, edges):
    torch.manual_seed(1)
    fresh = NTMConv(2, 3, edges, 7, act="prelu")
    used = truth.scramble(copy.deepcopy(fresh)).float()
    torch.manual_seed(1)
    used.reset_parameters()
    torch.testing.assert_close(used.state_dict(), fresh.state_dict())


def test_the_layer_keeps_its_own_copy_of_the_graph(edges):
    conv, x = NTMConv(1, 1, edges, 7), torch.randn(7, 1)
    expected = conv(x)
    edges.zero_()
    assert torch.equal(conv(x), expected)


@pytest.mark.parametrize("draw", [torch.randn, torch.rand])
def test_starts_alive_and_as_calm_at_a_hub_as_at_a_leaf(draw):
    conv, alive = NTMConv(2, 8, from_networkx(nx.star_graph(500)).edge_index), []
    conv.act.register_forward_hook(lambda _, __, out: alive.append(out.view(501, 64, -1) > 0))
    spread = conv(draw(64, 501, 2)).std(0).mean(1)
    assert 0.5 < spread[0] / spread[1:].mean() < 2
    assert alive[0].any(1).float().mean() > 0.99


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: NTMConv(1, 1, 3), "edge_index must be"),
        (lambda e: NTMConv(1, 1, e.t()), "transpose"),
        (lambda e: NTMConv(1, 1, e.float()), "integer"),
        (lambda e: NTMConv(1, 1, e, 4), "names node 5"),
        (lambda e: NTMConv(1, 1, e - 1), "names node -1"),
        (lambda e: NTMConv(1, 1, e[:, :0]), "pass num_nodes"),
        (lambda e: NTMConv(1, 1, torch.eye(3).to_sparse(), 4), "has 3 nodes"),
        (lambda e: NTMConv(1, 1, torch.ones(2, 3).to_sparse()), "square"),
        (lambda e: NTMConv(-2, 1, e), "in_channels"),
        (lambda e: NTMConv(-1, 2, e, skip=True)(torch.zeros(6, 1)), "must equal"),
        (lambda e: NTMConv(1, 1, e)((torch.zeros(6, 1), torch.zeros(2, 1))), "bipartite"),
        (lambda e: NTMConv(1, 1, e)(torch.zeros(4, 1), e[:, :2]), "NeighborLoader"),
        (lambda e: NTMConv(1, 0, e), "out_channels"),
        (lambda e: NTMConv(1, 1, e, width=0), "width"),
        (lambda e: NTMConv(1, 2, e, skip=True), "must equal"),
        (lambda e: NTMConv(1, 1, e, act="rellu"), "rellu"),
        (lambda e: NTMConv(1, 1, e, act=3), "act must be"),
        (lambda e: NTMConv(1, 1, e, aggr=None), "aggr must"),
        (lambda e: NTMConv(1, 1, e, node_dim=1)(torch.ones(7, 1)), "node_dim"),
        (lambda e: NTMConv(1, 1, e)(torch.zeros(7, 1)), "pass num_nodes"),
        (lambda e: NTMConv(1, 1, e)(torch.zeros(6)), "x must be"),
        (lambda e: NTMConv(1, 1, e)(torch.zeros(6, 2)), "x must be"),
        (lambda e: NTMConv(1, 1, e)((torch.zeros(6, 1), None)), "one tensor"),
        (lambda e: NTMConv(1, 1, e)(torch.zeros(6, 1).double()), "float64"),
        (lambda e: NTMConv(1, 1, e)(torch.zeros(6, 1), None, torch.ones(12)), "need the edge_in"),
        (lambda e: NTMConv(1, 1, e)(torch.zeros(6, 1), e, torch.ones(6)), "each of the 12"),
        (lambda e: NTMConv(1, 1, e)(torch.zeros(6, 1), e.repeat(1, 2), torch.ones(24)), "repeats"),
        (lambda e: NTMConv(1, 1, e)(torch.zeros(12, 1), batch=torch.arange(12) // 4), "copies"),
    ],
)
def test_bad_input_is_named(edges, call, message):
    with pytest.raises(ValueError, match=message):
        call(edges)
