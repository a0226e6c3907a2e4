"""The fit's kernels against plain PyTorch."""

import pytest
import torch

from pyg_ntm.fitting import kernels
from pyg_ntm.fitting.least_squares import LeastSquares, Ridge, Targets
from pyg_ntm.nn.gabor_net import NET, Features, Units

PATHS = 96


def normal(*shape, seed, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_products_are_summed_in_float64(dtype):
    left, right = normal(2, 7, 32, seed=0, dtype=dtype), normal(2, 5, 32, seed=1, dtype=dtype)
    for other in (left, right):
        expected = left.double() @ other.double().mT
        torch.testing.assert_close(kernels.products(left, other), expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("weights", [1, 2])
def test_a_fit_is_the_same_without_kernels_and_is_what_the_network_gives(weights, monkeypatch):
    owner, share = torch.tensor([0, 0, 2]), torch.tensor([0.25, 0.75, 1.0], dtype=torch.float64)
    features = Features(normal(3, 2, PATHS, seed=0), normal(3, 4, PATHS, seed=1), owner, share)
    targets = Targets(normal(3, 2, PATHS, seed=2), 1 + normal(3, weights, PATHS, seed=3).abs())
    units = Units(0.6 * normal(2, 3, 3, seed=4), 0.4 * normal(2, 2, 5, seed=5))
    problem = LeastSquares(features, targets, Ridge(1e-6), norm=False)
    fit = problem.solve(units)
    missed = (targets.value - NET(features, problem.weights(fit))) * problem.weight
    torch.testing.assert_close(missed.flatten(), fit.residual.flatten())
    monkeypatch.setattr(kernels, "suits", lambda *tensors: False)
    torch.testing.assert_close(problem.solve(units).found, fit.found)
