"""Refusing a job that cannot fit before it allocates, and reusing the memory of one that does."""

import ctypes
import mmap
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import torch

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4  # glibc's names for `mallopt`
_LARGEST_REUSED = 2**25  # bytes: glibc's own limit
_STEPS_BETWEEN_TRIMS = 16


class MemoryRefusal(ValueError):
    """A job would not fit in memory."""


def available_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    free = psutil.virtual_memory().available
    for path in _CGROUP_LIMITS:  # a container may be smaller than its host
        try:
            free = min(free, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return free


def require(needed: float, what: str, remedy: str, device: torch.device | str = "cpu") -> None:
    """Raise `ValueError` if `what` needs more bytes than are free."""
    free = available_bytes(torch.device(device))
    if needed > free:
        raise MemoryRefusal(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, and {free / 2**30:,.1f} GiB "
            f"is free: {remedy}"
        )


def _is_large(block: int) -> bool:
    return block >= _LARGEST_REUSED // 2 and platform.libc_ver()[0] == "glibc"


def set_aside(x: torch.Tensor) -> torch.Tensor:
    """`x`, or if it is large a copy outside the heap, where it would pin the gaps around it."""
    if not x.is_cpu or not _is_large(x.nbytes):
        return x
    pages = mmap.mmap(-1, x.nbytes, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    with suppress(OSError):  # a kernel without huge pages
        pages.madvise(mmap.MADV_HUGEPAGE)
    layout = torch.empty_like(x, device="meta").stride()
    return torch.frombuffer(pages, dtype=x.dtype).as_strided(x.shape, layout).copy_(x)


def return_gaps(x: torch.Tensor, step: int) -> None:
    """Now and then in a rollout of states like `x`, give the heap's free pages back.

    glibc cannot fit an aligned block into the gap that one of the same size left, so gaps add up.
    """
    if step % _STEPS_BETWEEN_TRIMS == 0 and x.is_cpu and _is_large(x.nbytes):
        ctypes.CDLL(None).malloc_trim(0)


def trim() -> None:
    """Give the heap's free pages back, where an autograd graph's small nodes pin large gaps."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


@contextmanager
def reusing_large_blocks(block: int) -> Iterator[None]:
    """Keep freed tensors of `block` bytes for reuse, where glibc would return each to the system.

    At a million players every temporary is that large, and mapping its pages anew takes longer than
    the arithmetic on it.
    """
    if not _is_large(block):
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_MMAP_MAX, 0)
    libc.mallopt(_TRIM_THRESHOLD, -1)
    try:
        yield
    finally:
        # Where glibc's own adjustment ends up in any process that frees large tensors.
        libc.mallopt(_MMAP_MAX, 65536)
        libc.mallopt(_MMAP_THRESHOLD, _LARGEST_REUSED)
        libc.mallopt(_TRIM_THRESHOLD, 2 * _LARGEST_REUSED)
        libc.malloc_trim(0)


def batch_elements(device: torch.device) -> int:
    """How many numbers one batched operation should take: a CPU's cache, or a share of a GPU."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory // 512
    return 2**20


def held_by_autograd(*results: torch.Tensor) -> int:
    """How many numbers that depend on the inputs are kept for a backward pass from `results`."""
    waiting, seen, sizes = [x.grad_fn for x in results], set(), {}
    while waiting:
        if (node := waiting.pop()) is None or node in seen:
            continue
        seen.add(node)
        waiting += [earlier for earlier, _ in node.next_functions]
        for name in dir(node):
            x = getattr(node, name) if name.startswith("_saved_") else None
            if isinstance(x, torch.Tensor) and x.requires_grad and x.layout == torch.strided:
                sizes[x.data_ptr()] = x.numel()
    return sum(sizes.values())
