import pytest
import torch

from pyg_ntm.nn.edge_sum import EdgeSum


@pytest.mark.parametrize("density", [0.0, 0.4, 1.0])
@pytest.mark.parametrize("learning", [False, True], ids=["fused", "messages"])
def test_each_form_is_the_dense_product_to_second_order(density, learning):
    source = torch.Generator().manual_seed(0)
    dense, x = (torch.randn(s, generator=source, dtype=torch.float64) for s in ((5, 7), (7, 3)))
    dense *= torch.rand(5, 7, generator=source) < density
    layer = EdgeSum(dense.nonzero().T.flip(0), (7, 5))
    weight = dense[dense != 0].requires_grad_(learning)
    torch.testing.assert_close(layer(x, weight), dense @ x)
    torch.testing.assert_close(
        torch.func.jacrev(lambda x: layer(x, weight)[:, 0])(x)[..., 0], dense
    )
    assert torch.autograd.gradcheck(layer, (x.requires_grad_(), weight))
    assert torch.autograd.gradgradcheck(lambda x: layer(x, weight).square(), (x,))
