import copy

import pytest
import torch

from pyg_ntm.nn import NTM, NTMConv

MAKERS = {
    "layer": lambda size, edges: NTMConv(size, 3, edges, 7),
    "no bias": lambda size, edges: NTMConv(size, 3, edges, 7, bias=False),
    "network": lambda size, edges: NTM(size, 3, 2, edges, 7),
    "thin network": lambda size, edges: NTM(size, 1, 2, edges, 7),
}


@pytest.fixture(params=MAKERS)
def make(request, edges):
    return lambda size: MAKERS[request.param](size, edges)


def shapes(module):
    return {name: (value.shape, value.dtype) for name, value in module.state_dict().items()}


@pytest.mark.parametrize("size", [1, 4])
def test_the_first_input_gives_the_shapes_and_an_earlier_optimiser_trains(make, size):
    model, x = copy.deepcopy(make(-1)).double(), torch.randn(5, 7, size).double()
    model.reset_parameters()
    optimiser = torch.optim.SGD(model.parameters(), 0.1)
    with torch.inference_mode():
        model(x)
    assert model.in_channels == size and shapes(model) == shapes(make(size).double())
    before = [parameter.clone() for parameter in model.parameters()]
    model(x).square().mean().backward()
    optimiser.step()
    assert not any(map(torch.equal, before, model.parameters()))
    with pytest.raises(ValueError, match="x must be"):
        model(torch.zeros(7, 2).double())


@pytest.mark.parametrize("size", [1, 4])
def test_a_state_dict_gives_the_shapes(make, size):
    lazy, full, x = make(-1), make(size), torch.randn(7, size)
    lazy.load_state_dict(make(-1).state_dict())
    assert lazy.in_channels == -1
    lazy.load_state_dict(full.state_dict())
    assert torch.equal(lazy(x), full(x))


def test_a_lazy_layer_draws_what_a_sized_one_does(edges):
    lazy, x = NTMConv(-1, 3, edges, 7), torch.randn(7, 2)
    torch.manual_seed(1)
    out = lazy(x)
    torch.manual_seed(1)
    assert torch.equal(out, NTMConv(2, 3, edges, 7)(x))


def test_a_refused_state_dict_leaves_it_lazy(edges):
    lazy = NTMConv(-1, 3, edges, 7)
    with pytest.raises(ValueError, match="another graph"):
        lazy.load_state_dict(NTMConv(2, 3, edges.flip(0), 7).state_dict())
    with pytest.raises(RuntimeError, match="Missing.*weight"):
        lazy.load_state_dict({})
    assert lazy.in_channels == -1
