"""The network's derivatives by its weights, which are written out, against autograd."""

import pytest
import torch
from torch.autograd.functional import jacobian

from pyg_ntm.nn.gated_net import NET, Function, Inputs, Shape

SIZES = {"views": 3, "raw": 1, "states": 1, "code": 2}
HIDDEN = {"width": 4, "seen": 2}
POLYNOMIALS = [Shape(**SIZES, degree=2), Shape(**SIZES, degree=0, gate=2, exponential=True)]
NETWORKS = [
    Shape(**SIZES, **HIDDEN, degree=1),
    Shape(**SIZES, **HIDDEN, degree=2, gate=1, exponential=True, messages=3, heard=2),
    Shape(**SIZES, **HIDDEN, degree=1, gate=0, messages=2, heard=1, channels=3),
]


def example(shape):
    """Three players on a path, with two outputs and five paths. The cap binds on some of them."""
    source = torch.Generator().manual_seed(0)

    def draw(*size):
        return 0.5 * torch.randn(size, generator=source, dtype=torch.float64)

    edges = torch.tensor([[1, 0, 2, 1], [0, 1, 1, 2]])
    inputs = Inputs(draw(3, 3, 5), draw(3, 1, 5), draw(3, 2), draw(3, 2, 5), edges, draw(4).abs())
    shared = draw(sum(rows * columns for rows, columns in shape.shared))
    return inputs, shared, draw(3, 2, sum(shape.own)), draw(3, 2, 1), draw(3, 2, 5)


@pytest.mark.parametrize("shape", POLYNOMIALS + NETWORKS)
def test_by_own(shape):
    inputs, shared, own, cap, _ = example(shape)
    wanted = jacobian(lambda own: NET(shape, inputs, shared, own, cap).sum((0, 1)), own)
    found = NET.by_own(shape, inputs, NET.hidden(shape, inputs, shared), own, cap)
    torch.testing.assert_close(found, wanted.movedim(0, -1))


@pytest.mark.parametrize("shape", NETWORKS)
def test_by_shared(shape):
    inputs, shared, own, cap, weight = example(shape)
    wanted = jacobian(lambda shared: weight * NET(shape, inputs, shared, own, cap), shared)
    found = NET.by_shared(shape, inputs, shared, own, cap, weight)
    torch.testing.assert_close(found, wanted.mT.float())


@pytest.mark.parametrize("players", [slice(1, 3), torch.tensor([2, 0])])
def test_some_players_alone_act_as_they_do_among_all(players):
    inputs, shared, own, cap, _ = example(NETWORKS[1])
    function = Function(NETWORKS[1], shared, own, cap, cap.exp())
    torch.testing.assert_close(function.of(players)(inputs.of(players)), function(inputs)[players])
