"""What the kernels share: when they apply and their compilation."""

from typing import Any

import numpy as np
from torch import Tensor

from pyg_ntm.runtime import jit

ZERO = np.float32(0)


def can_fuse(x: Tensor, act: str) -> bool:
    """Whether the kernels cover this input and activation."""
    return act == "relu" and jit.suits(x)


def one_run(function: Any) -> Any:
    """Compile the work of one run. Kept apart from the parallel loop, it compiles much sooner."""
    compiled = jit.kernel()(function)
    if hasattr(compiled, "targetoptions"):
        # A sum over samples is vectorised only if it may be reordered. NaN keeps its meaning.
        compiled.targetoptions["fastmath"] = {"reassoc", "contract", "nsz"}
    return compiled


def to_arrays(*tensors: Tensor) -> list[np.ndarray]:
    return [tensor.detach().contiguous().numpy() for tensor in tensors]
