import pytest
import torch
from torch_geometric.explain import Explainer, GNNExplainer, GraphMaskExplainer
from torch_geometric.nn import GCNConv, Sequential

from pyg_ntm.nn import NTM, NTMConv

CONFIG = {"mode": "regression", "task_level": "node", "return_type": "raw"}
MASKS = {"node_mask_type": "attributes", "edge_mask_type": "object"}


def explain(model, layers, x, edges):
    algorithm = GraphMaskExplainer(layers, epochs=2, log=False)
    return Explainer(model, algorithm, "model", CONFIG, **MASKS)(x, edges, index=0)


@pytest.mark.parametrize("kind", ["beside GCNConv", "network", "player"])
def test_the_explainer_runs_and_leaves_the_layers_as_they_were(edges, kind):
    conv, x = NTMConv(2, 4, edges, 7), torch.randn(7, 2)
    if kind == "beside GCNConv":
        calls = [(layer, "x, edge_index -> x") for layer in (conv, GCNConv(4, 4))]
        model = Sequential("x, edge_index", calls)
    else:
        model = conv = NTM(2, 4, 3, edges, 7, player=0 if kind == "player" else None)
    before = conv(x)
    explanation = explain(model, 2, x, edges)
    assert explanation.edge_mask.shape == (12,) and explanation.edge_mask.isfinite().all()
    assert torch.equal(conv(x), before) and torch.equal(conv(x, edges), before)
    assert Explainer(conv, GNNExplainer(2), "model", CONFIG, **MASKS)(x, edges).edge_mask.any()


def test_its_messages_and_mask_follow_the_users_edges(edges):
    conv, x = NTMConv(2, 3, edges, 7, width=1), torch.randn(7, 2)
    explain(conv, 1, x, edges)
    conv(x, edges)
    assert torch.equal(conv.latest_source_embeddings[:12], x[edges[0]])
    assert torch.equal(conv.latest_target_embeddings[12:], x)
    slot = ((conv.edge_index == edges[:, 8:9]).all(0)).nonzero().item()
    torch.testing.assert_close(conv.latest_messages[8], conv.weight[slot, 0] @ x[edges[0, 8]])
    weights = torch.rand(12)
    expected = conv(x, edges, weights)
    conv.message_scale = torch.cat([weights, torch.ones(7)])
    torch.testing.assert_close(conv(x, edges), expected)
