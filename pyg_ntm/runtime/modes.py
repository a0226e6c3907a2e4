"""Whether PyTorch is running plainly, so that a shortcut outside its transforms is safe."""

import torch
from torch import Tensor
from torch.autograd import forward_ad


def is_recording() -> bool:
    """Whether operations are being written into a graph: compiled, exported or traced."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def is_exporting() -> bool:
    """Whether the graph is for `torch.export` or ONNX, and so must hold only standard operators."""
    return torch.compiler.is_exporting() or (
        torch.jit.is_tracing() and torch.onnx.is_in_onnx_export()
    )


def is_plain(tensor: Tensor) -> bool:
    """False under `torch.compile`, tracing, `torch.func`, forward mode, and for fake tensors."""
    return not (
        is_recording()
        or torch._C._are_functorch_transforms_active()
        or torch._C._functorch.is_legacy_batchedtensor(tensor)
        or forward_ad._current_level >= 0
        or type(tensor) not in (Tensor, torch.nn.Parameter)
        or tensor.is_meta
    )


def is_only_compiling() -> bool:
    """True under `torch.compile` with no transform inside it, whose rules an operator may lack."""
    transformed = torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
    return torch.compiler.is_compiling() and not transformed


def has_hooks(module: torch.nn.Module) -> bool:
    """Whether someone watches the calls of `module`, which a shortcut would skip or repeat."""
    return bool(module._forward_hooks or module._forward_pre_hooks or module._backward_hooks)
