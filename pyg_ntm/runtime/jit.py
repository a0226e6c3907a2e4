"""Compilation and threads for the Numba kernels."""

import functools
import multiprocessing
import threading
import types
import warnings
from collections.abc import Callable
from typing import Any

import numba
import torch

from pyg_ntm.runtime import modes, threads

# Below this many multiply-adds, waking a second thread costs more than it saves.
_WORK_FOR_A_THREAD = 60_000
# The backward kernel keeps a buffer for each thread, so more threads stop paying.
_MAX_THREADS = 8


def kernel(*, parallel: bool = False, inline: bool = False) -> Callable[[Any], Any]:
    """Compile a function at its first call, and keep the result on disk.

    A parallel kernel uses as many threads as PyTorch does, and can be called from Python only.
    """
    return _on_pytorch_threads if parallel else functools.partial(_compile, forceinline=inline)


def _compile(function: Any, **options: Any) -> Any:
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


def _on_pytorch_threads(function: Any) -> Any:
    # Even on one thread, Numba's parallel code ends a forked child. So there is a serial twin,
    # under its own name because the cache on disk does not tell options apart.
    twin = types.FunctionType(function.__code__, function.__globals__)
    twin.__qualname__ = f"{function.__qualname__}_serial"
    serial, parallel = _compile(twin), _compile(function, parallel=True)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        pool = _pool()
        if pool == 1:
            return serial(*arguments)
        before = numba.get_num_threads()
        # The pool's own size, whatever the work: resizing it between calls is slow.
        numba.set_num_threads(pool)
        try:
            return parallel(*arguments)
        finally:
            numba.set_num_threads(before)

    return call


def _pool() -> int:
    """How many threads a kernel may run on, here and now."""
    pool = min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    if pool == 1 or threads.is_forked() or not available():
        return 1
    # Numba's own scheduler, its last resort, ends the process if two threads use it at once.
    if _start_threads() == "workqueue" and threading.current_thread() != threading.main_thread():
        return 1
    return pool


@functools.cache
def _start_threads() -> str:
    """Start Numba's threads and name their library, undoing what that does to the process."""
    method, pool = multiprocessing.get_start_method(allow_none=True), torch.get_num_threads()
    numba.get_num_threads()
    multiprocessing.set_start_method(method, force=True)
    torch.set_num_threads(pool)  # the two may share one OpenMP pool
    return numba.threading_layer()


@functools.cache
def available() -> bool:
    """Whether kernels can run. If not, say so once."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        warnings.warn("Numba is disabled: falling back to the slower PyTorch path", stacklevel=1)
        return False
    return True


def suits(tensor: torch.Tensor, dtypes: tuple[torch.dtype, ...] = (torch.float32,)) -> bool:
    """Whether a kernel can read this tensor's memory, unseen by anything that records PyTorch."""
    return modes.is_plain(tensor) and tensor.is_cpu and tensor.dtype in dtypes and available()


def threads_for(work: int) -> int:
    """How many threads to split `work` multiply-adds among, within PyTorch's own setting."""
    if work < 2 * _WORK_FOR_A_THREAD:
        return 1
    return min(_pool(), _MAX_THREADS, work // _WORK_FOR_A_THREAD)
