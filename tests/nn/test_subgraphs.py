import pytest
import torch
from torch_geometric.utils import dropout_edge, to_torch_coo_tensor

from pyg_ntm.nn import NTM, NTMConv


def factors_of(edges, weights=1.0):
    """`[target, source]`: 1 on the diagonal, and 0 for a missing edge."""
    dense = torch.eye(7, dtype=torch.double)
    dense[edges[1], edges[0]] = weights
    return dense


@pytest.mark.parametrize("aggr", ["sum", "mean", "max"])
@pytest.mark.parametrize("share", [0.0, 0.5, 1.0])
def test_a_missing_edge_has_weight_zero(truth, edges, path, aggr, share):
    conv = truth.scramble(NTMConv(2, 3, edges, 7, aggr=aggr, subgraphs=True))
    x, part = torch.randn(4, 7, 2).double(), dropout_edge(edges, share)[0]
    weights = torch.rand(part.size(1)).double()
    for graph, factors in (
        ((part,), factors_of(part)),
        ((part.repeat(1, 2),), factors_of(part)),
        ((part, weights), factors_of(part, weights)),
        ((to_torch_coo_tensor(part.flip(0), weights, 7),), factors_of(part, weights)),
        ((), 1.0),
    ):
        expected = truth.layer(conv, x, edges, factors=factors, reduce=aggr)
        truth.same(conv(x, *graph), expected, [conv.weight, conv.gate])


@pytest.mark.parametrize("player", [None, 0])
def test_each_copy_in_a_batch_has_its_own_part_in_every_layer(truth, edges, player):
    model = truth.scramble(NTM(2, 2, 1, edges, 7, depth=3, player=player, subgraphs=True))
    x, parts = torch.randn(3, 7, 2).double(), [edges[:, :5], edges[:, :0], edges[:, 3:]]
    batch = torch.cat([part + 7 * k for k, part in enumerate(parts)], 1)
    each = zip(x.split(1), map(factors_of, parts), strict=True)
    expected = torch.cat([truth.network(model, x, edges, factors=f) for x, f in each])
    torch.testing.assert_close(model(x.flatten(0, 1), batch).view_as(expected), expected)


def test_a_foreign_edge_is_still_refused(edges):
    conv, x = NTMConv(1, 1, edges, 7, subgraphs=True), torch.zeros(7, 1)
    conv(x, edges[:, :1])
    with pytest.raises(ValueError, match="has an edge 4 -> 3"):
        conv(x, torch.tensor([[4], [3]]))
    conv.subgraphs = False
    with pytest.raises(ValueError, match="lacks the edge.*subgraphs=True"):
        conv(x, edges[:, :1])
