"""Refusing a job that cannot fit before it allocates, and reusing the memory of one that does."""

import ctypes
import functools
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import torch

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4  # glibc's names for `mallopt`
_LARGEST_REUSED = 2**25  # bytes: glibc's own limit


class MemoryRefusal(ValueError):
    """A job would not fit in memory."""


def available_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available, *(most - used.rss for most in _cgroup_limits())]
    if psutil.LINUX:  # as set by `ulimit -v` and `ulimit -d`
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (most := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                room.append(most - taken)
    return max(min(room), 0)


@functools.cache
def _cgroup_limits() -> list[int]:
    """Those of a container or of a cluster's job, at every level, in both versions of cgroups."""
    limits = []
    with suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controller, group = line.split(":", 2)
            name = "memory.limit_in_bytes" if controller else "memory.max"
            for level in (Path(group), *Path(group).parents):
                with suppress(OSError, ValueError):  # no such file, or "max"
                    limits.append(int(Path(f"{_CGROUPS}/{controller}{level}/{name}").read_text()))
    return limits


def require(needed: float, what: str, remedy: str, device: torch.device | str = "cpu") -> None:
    """Raise `ValueError` if `what` needs more bytes than are free."""
    free = available_bytes(torch.device(device))
    if needed > free:
        raise MemoryRefusal(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, and {free / 2**30:,.1f} GiB "
            f"is free: {remedy}"
        )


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
    if block < _LARGEST_REUSED // 2 or platform.libc_ver()[0] != "glibc":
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
