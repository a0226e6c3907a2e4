"""`GaborNet` against a dense transcription of its formula, and its mean against quadrature."""

import itertools

import numpy as np
import pytest
import torch

from pyg_ntm.nn.gabor_net import Features, GaborNet, GaborWeights, with_norm

PLAYERS, SIZE, OUT, PATHS, UNITS = 3, 2, 2, 4, 3
OWNER = torch.tensor([0, 0, 2])  # player 1 has no edge
SHARE = torch.tensor([0.25, 0.75, 1.0], dtype=torch.float64)
TERMS = {"quadratic": {}, "nodes": {"nodes": UNITS}, "edges": {"edges": UNITS}}
TERMS |= {"exponential": {"rates": 1}, "all": {"nodes": UNITS, "edges": UNITS, "rates": 1}}


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def random_weights(nodes=0, edges=0, rates=0, out=OUT, norm=False):
    shapes = [
        (PLAYERS, SIZE, 1),
        (PLAYERS, 0, 1),
        (PLAYERS, rates, SIZE),
        *[(PLAYERS, out, size) for size in (1, SIZE, SIZE**2, rates, 3 * nodes, 3 * edges)],
        (2, nodes, SIZE + 1 + norm),
        (2, edges, SIZE + 1),
    ]
    return GaborWeights._make(0.7 * normal(*shape, seed=k) for k, shape in enumerate(shapes))


def formula(node, edge, w):
    """One player and one edge at a time."""

    def units(forms, x):
        if forms.shape[2] == SIZE + 2:
            x = torch.cat([x, x.square().mean(0, keepdim=True)])
        a, b = forms @ torch.cat([x, torch.ones_like(x[:1])])
        return torch.stack([(-a * a).exp() * wave for wave in (1, b.cos(), b.sin())], 1).flatten(
            0, 1
        )

    rows = []
    for i in range(PLAYERS):
        q = node[i] - w.centre[i]
        u = w.rate[i] @ q
        row = w.constant[i] + w.linear[i] @ q + w.square[i] @ (q[:, None] * q).flatten(0, 1)
        row = row + w.growth[i] @ (u.exp() - 1 - u - u * u / 2)
        row = row + w.node_readout[i] @ units(w.node_units, node[i])
        for e in (i == OWNER).nonzero()[:, 0]:
            row = row + SHARE[e] * w.edge_readout[i] @ units(w.edge_units, edge[e])
        rows.append(row)
    return torch.stack(rows)


def gauss_hermite(function, points=14):
    """The mean of a function of a standard normal in the plane."""
    z, weight = np.polynomial.hermite_e.hermegauss(points)
    weight = weight / weight.sum()
    pairs = itertools.product(range(points), repeat=2)
    return sum(weight[i] * weight[j] * function(torch.tensor(z[[i, j]])) for i, j in pairs)


def moved(x, root, z):
    return x + torch.einsum("nrkp,k->nrp", root, z)


def covariance(root):
    return upper(torch.einsum("nrkp,nskp->nrsp", root, root))


def upper(matrices):
    row, column = torch.triu_indices(*matrices.shape[1:3])
    return matrices[:, row, column]


NODE, EDGE = normal(PLAYERS, SIZE, PATHS, seed=20), normal(len(OWNER), SIZE, PATHS, seed=21)


@pytest.mark.parametrize("out", [1, OUT])
@pytest.mark.parametrize("norm", [False, True])
def test_the_network_is_its_formula(out, norm):
    weights = random_weights(**TERMS["all"], out=out, norm=norm)
    found = GaborNet()(Features(NODE, EDGE, OWNER, SHARE), weights)
    torch.testing.assert_close(found, formula(NODE, EDGE, weights), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("paths", [1, PATHS], ids=["one covariance", "one for each path"])
@pytest.mark.parametrize("terms", TERMS)
def test_the_mean_under_noise_is_that_of_quadrature(terms, paths):
    weights = random_weights(**TERMS[terms], out=OUT if terms == "all" else 1)
    on_nodes, on_edges = (0.3 * normal(3, SIZE, SIZE, paths, seed=seed) for seed in (30, 31))
    plain = Features(NODE, EDGE, OWNER, SHARE)

    def at(z):
        node, edge = moved(NODE, on_nodes, z), moved(EDGE, on_edges, z)
        return GaborNet()(plain._replace(node=node, edge=edge), weights)

    noisy = plain._replace(
        node_covariance=covariance(on_nodes), edge_covariance=covariance(on_edges)
    )
    torch.testing.assert_close(GaborNet()(noisy, weights), gauss_hermite(at), rtol=0, atol=1e-5)


def test_the_mean_square_feature_has_its_true_mean_and_covariance():
    root = 0.5 * normal(PLAYERS, SIZE, SIZE, PATHS, seed=30)
    mean, found = with_norm(NODE, covariance(root))

    def at(z):
        x = moved(NODE, root, z)
        return torch.cat([x, x.square().mean(1, keepdim=True)], 1)

    def products(z):
        return upper((at(z) - mean)[:, :, None] * (at(z) - mean)[:, None])

    torch.testing.assert_close(mean, gauss_hermite(at, 4))
    torch.testing.assert_close(found, gauss_hermite(products, 4))


def test_units_that_read_the_mean_square_get_most_of_the_effect_of_small_noise():
    """That feature is not Gaussian, so the mean is right only to first order in the variance."""
    weights = random_weights(nodes=UNITS, norm=True)
    root, plain = 0.03 * normal(PLAYERS, SIZE, SIZE, PATHS), Features(NODE, EDGE, OWNER, SHARE)
    weights = weights._replace(square=0 * weights.square)
    right = gauss_hermite(lambda z: formula(moved(NODE, root, z), EDGE, weights), 6)
    found = GaborNet()(plain._replace(node_covariance=covariance(root)), weights)
    assert (found - right).norm() < 0.02 * (formula(NODE, EDGE, weights) - right).norm()


def test_beyond_its_radius_the_network_goes_on_as_a_line():
    weights = random_weights(nodes=UNITS, rates=1)
    weights = weights._replace(radius=torch.ones_like(weights.centre))
    far = weights.centre + torch.tensor([1.0, 5.0, 50.0])
    found = GaborNet()(Features(far, EDGE[..., :3], OWNER, SHARE), weights)
    slope = weights.linear.sum(2, keepdim=True)
    edge = formula(far[..., :1], EDGE[..., :1], weights)
    torch.testing.assert_close(found, edge + slope * torch.tensor([0.0, 4.0, 49.0]))


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-8), (torch.float32, 1e-4)])
@pytest.mark.parametrize("noisy_paths", [0, 1, 21])
def test_the_kernel_has_the_values_and_derivatives_of_plain_pytorch(dtype, tolerance, noisy_paths):
    weights = random_weights(**TERMS["all"])
    weights = weights._replace(radius=torch.ones_like(weights.centre)).to(
        torch.zeros(0, dtype=dtype)
    )
    node, edge = (normal(3, SIZE, 21, seed=seed).to(dtype).requires_grad_() for seed in (1, 2))
    noise = covariance(0.3 * normal(3, SIZE, SIZE, noisy_paths)).to(dtype)
    inputs = [node, edge, noise.requires_grad_()] if noisy_paths > 1 else [node, edge]
    features = Features(node, edge, OWNER, SHARE.to(dtype), *[noise] * 2 * bool(noisy_paths))

    def derivatives(weights):
        out = GaborNet()(features, weights)
        first = torch.autograd.grad(out.sin().sum(), inputs, retain_graph=True)
        (slope,) = torch.autograd.grad(out.sum(), node, create_graph=True)
        return out, *first, *torch.autograd.grad(slope.sum(), node)

    # Weights that are being trained take the plain path.
    plain = derivatives(GaborWeights._make(part.clone().requires_grad_() for part in weights))
    torch.testing.assert_close(derivatives(weights), plain, rtol=tolerance, atol=tolerance)
