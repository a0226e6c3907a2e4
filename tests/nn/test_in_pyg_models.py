"""The layer in the kinds of model that PyG's users have."""

import copy

import networkx as nx
import pytest
import torch
from torch.testing import assert_close
from torch_geometric.data import Batch, Data
from torch_geometric.nn import to_hetero
from torch_geometric.utils import from_networkx, to_torch_coo_tensor

from pyg_ntm.nn import NTM, NTMConv

MODELS = {
    "conv": lambda edges, **options: NTMConv(2, 3, edges, 7, **options),
    "network": lambda edges, **options: NTM(2, 4, 3, edges, 7, **options),
}
models = pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)


@models
@pytest.mark.parametrize(
    ("shape", "node_dim"), [((5, 7, 2), 1), ((7, 2), 0), ((7, 5, 2), 0), ((4, 7, 7, 2), -3)]
)
def test_the_nodes_may_lie_on_any_axis(make, edges, shape, node_dim):
    model, usual, x = make(edges, node_dim=node_dim), make(edges), torch.randn(shape)
    usual.load_state_dict(model.state_dict())
    assert_close(model(x, edges), usual(x.transpose(node_dim, -2)).transpose(node_dim, -2))


@models
def test_a_batchs_edges_beside_a_dense_batch(make, edges):
    model, x, weights = make(edges), torch.randn(3, 7, 2), torch.rand(3, edges.size(1))
    batch = Batch.from_data_list([Data(edge_index=edges, num_nodes=7)] * 3)
    assert_close(model(x, batch.edge_index, batch=batch.batch), model(x))
    assert_close(model(x, batch=batch.batch), model(x))
    assert_close(
        torch.compile(model, backend="eager", fullgraph=True)(x, batch.edge_index), model(x)
    )
    each = torch.stack([model(x[k], edges, weights[k]) for k in range(3)])
    assert_close(model(x, batch.edge_index, weights.flatten()), each)
    assert_close(
        model(x, to_torch_coo_tensor(batch.edge_index.flip(0), weights.flatten(), 21)), each
    )
    for other in (x[:2], torch.cat([x, x])):
        with pytest.raises(ValueError, match="another graph"):
            model(other, batch.edge_index)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize(
    "make",
    [
        lambda edges: NTMConv(1, 1, edges),
        lambda edges: NTMConv(8, 8, edges, aggr="mean"),
        lambda edges: NTMConv(8, 8, edges, act="prelu"),
        lambda edges: NTM(8, 8, 2, edges, player=0),
    ],
)
def test_half_precision_costs_no_more_than_its_rounding(make, dtype):
    model = make(from_networkx(nx.star_graph(600)).edge_index).to(dtype)
    x = torch.randn(6, 601, model.in_channels).to(dtype).requires_grad_()
    out, exact = model(x), copy.deepcopy(model).double()(x.double())
    assert out.dtype == dtype
    assert (out - exact).norm() < 2 * torch.finfo(dtype).eps * exact.norm()
    ours, theirs = (torch.autograd.grad(y.sum(), x)[0].double() for y in (out, exact))
    assert (ours - theirs).norm() < 0.05 * theirs.norm()  # rounding moves some units past a kink


def test_a_new_network_gives_the_same_in_bfloat16():
    model, x = (
        NTM(1, 1, 1, from_networkx(nx.cycle_graph(200)).edge_index, depth=3),
        torch.randn(200, 1),
    )
    exact = model(x)
    assert (model.bfloat16()(x.bfloat16()) - exact).norm() < 0.01 * exact.norm()


class Model(torch.nn.Module):
    def __init__(self, conv):
        super().__init__()
        self.conv = conv

    def forward(self, x, edge_index):
        return self.conv(x, edge_index)


def test_to_hetero_works_by_the_remedy_in_its_refusal(edges, truth):
    relations = {("bank", "lends", "bank"): edges[:, :8], ("bank", "owns", "bank"): edges[:, 6:]}
    x = torch.randn(7, 2)

    def converted(conv):
        return to_hetero(Model(conv), (["bank"], list(relations)))

    for built_on in (edges, edges[:, :8]):
        with pytest.raises(ValueError, match="to_hetero.*all their edges.*subgraphs=True"):
            converted(NTMConv(2, 3, built_on, 7))({"bank": x}, relations)
    model = converted(NTMConv(2, 3, torch.cat(list(relations.values()), 1), 7, subgraphs=True))
    convs = [module for module in model.modules() if isinstance(module, NTMConv)]
    parts = [truth.layer(c, x[None], e)[0] for c, e in zip(convs, relations.values(), strict=True)]
    assert not torch.equal(convs[0].weight, convs[1].weight)
    assert_close(model({"bank": x}, relations)["bank"], sum(parts))
