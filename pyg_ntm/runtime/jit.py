"""Compilation and threads for the solver's Numba kernels."""

import functools
import os
import warnings
from collections.abc import Callable
from typing import Any

import numba
import torch

# Below this many multiply-adds, waking a second thread costs more than it saves.
_WORK_FOR_A_THREAD = 60_000
# The backward kernel keeps a buffer for each thread, so more threads stop paying.
_MAX_THREADS = 8
_FIRST_PROCESS = os.getpid()


def kernel(*, parallel: bool = False, inline: bool = False) -> Callable[[Any], Any]:
    """Compile a function at its first call, and keep the result on disk."""

    def compile_(function: Any) -> Any:
        options: dict[str, Any] = {"parallel": parallel, "forceinline": inline}
        options |= {"nogil": True, "error_model": "numpy"}
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:
            warnings.warn(
                "no folder can hold the compiled kernels, so every run compiles them again: "
                "set NUMBA_CACHE_DIR to a writable folder",
                stacklevel=1,
            )
            return numba.njit(**options)(function)

    return compile_


@functools.cache
def available() -> bool:
    """Whether kernels can run. If not, say so once."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        warnings.warn("Numba is disabled: falling back to the slower PyTorch path", stacklevel=1)
        return False
    # Numba shares PyTorch's OpenMP pool, and resets its size on start-up.
    before = torch.get_num_threads()
    numba.get_num_threads()
    torch.set_num_threads(before)
    return True


def suits(tensor: torch.Tensor, dtypes: tuple[torch.dtype, ...] = (torch.float32,)) -> bool:
    """Whether a kernel can read this tensor's memory."""
    return (
        type(tensor) is torch.Tensor
        and tensor.is_cpu
        and tensor.dtype in dtypes
        and not torch._C._are_functorch_transforms_active()
        and available()
    )


def threads_for(work: int) -> int:
    """How many threads to split `work` multiply-adds among, within PyTorch's own setting."""
    # OpenMP's threads do not survive a fork.
    if work < 2 * _WORK_FOR_A_THREAD or os.getpid() != _FIRST_PROCESS:
        return 1
    pool = min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    if pool > 1:
        # The pool's own size, whatever the work: resizing it between calls is slow.
        numba.set_num_threads(pool)
    return min(pool, _MAX_THREADS, work // _WORK_FOR_A_THREAD)
