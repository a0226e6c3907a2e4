"""Each run of a stacked network equals the ordinary network with the same weights."""

import networkx as nx
import numpy as np
import pytest
import torch
from torch_geometric.nn import ChebConv, GCNConv

from pyg_ntm import as_graph
from pyg_ntm.nn import NTM
from pyg_ntm.supervised.experiment import Experiment

RUNS, SAMPLES = 3, 37
DTYPES = [torch.float32, torch.float64]  # the fused kernels, and plain PyTorch


def irregular():
    """Weighted, with odd cycles (so the largest eigenvalue is below 2) and a long tail."""
    graph = nx.lollipop_graph(4, 5)
    for u, v in graph.edges:
        graph[u][v]["weight"] = 1 + (u + 2 * v) % 3
    return graph


def stacked(architecture, dtype, **options):
    graph = as_graph(irregular(), weight="weight")
    experiment = Experiment("nl", graph, architecture, **options)
    model = experiment.network([np.random.default_rng(i) for i in range(RUNS)]).to(dtype)
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.4 * torch.randn(parameter.shape, generator=generator) + 0.05
    x = torch.randn(RUNS, graph.num_nodes, SAMPLES, generator=generator).to(dtype)
    return graph, model, x


def call(module, weights, *inputs):
    return torch.func.functional_call(module, weights, inputs, strict=False)


def assert_matches(model, x, reference):
    """`reference(run, x)` uses the stacked weights, so gradients can be compared too."""
    ours = model(x)
    theirs = torch.stack([reference(run, x[run].T).flatten() for run in range(RUNS)])
    tolerance = 2e-4 if x.dtype == torch.float32 else 1e-5
    torch.testing.assert_close(ours, theirs, atol=tolerance, rtol=tolerance)
    gradients = [torch.autograd.grad(y.sin().mean(), model.parameters()) for y in (ours, theirs)]
    assert all(gradient.abs().max() > 0 for gradient in gradients[1])
    torch.testing.assert_close(*gradients, atol=tolerance, rtol=10 * tolerance)


def linear(layer, run, x):
    return torch.nn.functional.linear(x, layer.weight[run], layer.bias[run, :, 0])


@pytest.mark.parametrize("act", ["tanh", "relu"])
def test_fnn_is_linear_layers(act):
    _, model, x = stacked("fnn", torch.float32, act=act, depth=4, width=7)

    def reference(run, z):
        for layer in model.layers:
            z = getattr(torch, act)(linear(layer, run, z))
        return linear(model.readout, run, z)

    assert len(model.layers) == 3
    assert_matches(model, x, reference)


def test_default_fnn_has_the_papers_1441_parameters():
    model = Experiment("nl", nx.cycle_graph(10), "fnn").network([np.random.default_rng(0)])
    assert sum(parameter.numel() for parameter in model.parameters()) == 1441


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "options",
    [
        {"depth": 3, "width": 3, "player": 0},
        {"depth": 2, "width": 2, "player": 6},
        {"depth": 6, "width": 3, "player": 4},
        {"depth": 3, "width": 1, "player": 8, "act": "tanh"},
    ],
)
def test_ntm_is_the_packages_ntm(options, dtype):
    graph, model, x = stacked("ntm", dtype, **options)
    full = NTM(1, 1, 1, graph.edge_index, **options).to(dtype)

    def reference(run, z):
        # The weights that the stacked network leaves out keep their random values.
        weights = {
            "readout.weight": model.readout.weight[run].view(-1, 1, 1),
            "readout.bias": model.readout.bias[run],
        }
        nodes = torch.tensor(sorted(nx.ego_graph(irregular(), options["player"])))
        for k in reversed(range(len(full.convs))):
            conv, layer = full.convs[k], model.layers[k]
            edges = torch.isin(conv.edge_index[1], nodes).nonzero()[:, 0]
            for name in ("weight", "shift", "gate", "bias"):
                whole, rows = getattr(conv, name), edges if name == "weight" else nodes
                part = getattr(layer, name)[run].view(-1, *whole.shape[1:])
                weights[f"convs.{k}.{name}"] = whole.index_copy(0, rows, part)
            nodes = conv.edge_index[0, edges].unique()
        return call(full, weights, z[..., None])

    assert_matches(model, x, reference)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("architecture", ["cheb", "gcn"])
@pytest.mark.parametrize(
    "options", [{"width": 16}, {"depth": 2, "act": "tanh"}, {"depth": 4, "width": 5, "act": "tanh"}]
)
def test_spectral_networks_are_pygs(architecture, options, dtype):
    graph, model, x = stacked(architecture, dtype, **options)
    edges = graph.edge_index, graph.edge_weight.to(dtype)
    largest = nx.normalized_laplacian_spectrum(irregular()).max()
    assert largest < 1.99

    def reference(run, z):
        z = z[..., None]
        for weight, bias in zip(model.weights, model.biases, strict=True):
            outputs, inputs = weight.shape[2:]
            if architecture == "cheb":
                weights = {f"lins.{k}.weight": weight[run, k] for k in (0, 1)}
                conv, extra = ChebConv(inputs, outputs, K=2), (None, largest)
            else:
                weights = {"lin.weight": weight[run, 0]}
                conv, extra = GCNConv(inputs, outputs), ()
            z = call(conv, {**weights, "bias": bias[run]}, z, *edges, *extra)
            z = getattr(torch, options.get("act", "relu"))(z)
        return linear(model.readout, run, z[..., 0])

    assert_matches(model, x, reference)


def test_chebyshev_network_starts_as_pygs_does():
    model = Experiment("nl", nx.cycle_graph(10), "cheb").network(
        [np.random.default_rng(i) for i in range(30)]
    )
    with torch.random.fork_rng():
        torch.manual_seed(0)
        convs = [ChebConv(1, 64, K=2) for _ in range(30)]
    theirs = torch.stack([lin.weight for conv in convs for lin in conv.lins])
    for weight, bias in zip(model.weights, model.biases, strict=True):
        assert weight.std().item() == pytest.approx(theirs.std().item(), rel=0.05)
        assert weight.max().item() == pytest.approx(theirs.max().item(), rel=0.01)
        assert not bias.any() and not convs[0].bias.any()


@pytest.mark.parametrize("architecture", ["fnn", "ntm", "cheb", "gcn"])
def test_networks_stay_on_their_device(architecture):
    _, model, x = stacked(architecture, torch.float32)
    y = model.to("meta")(x.to("meta"))
    assert y.is_meta and y.shape == (RUNS, SAMPLES)
