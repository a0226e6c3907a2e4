import torch

from pyg_ntm.runtime import memory


def test_a_tensor_set_aside_keeps_its_values_and_layout():
    x = torch.arange(2.0**22).view(-1, 16).t()
    with memory.reusing_large_blocks(x.nbytes):
        kept = memory.set_aside(x + 1)
    assert torch.equal(kept, x + 1) and kept.stride() == x.stride()
