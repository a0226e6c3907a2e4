"""How many threads a long job uses.

PyTorch's and Numba's threads wait for each other by spinning. If another program holds one of their
cores, every parallel operation waits for the scheduler, and a job of many operations takes tens of
times as long. So a job runs on one thread, unless its tensors are large and cores are free.
"""

import math
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import psutil
import torch

LARGE = 2**17  # numbers in a tensor, below which a second thread gains little
_RECHECK = 0.2  # seconds between looks at the cores
_FIRST_LOOK = 0.05  # seconds: a few ticks of the system's clock
_BACKGROUND = 0.35  # the load, in cores, that does not count as a busy program
_FIRST_PROCESS = os.getpid()


class _Load(NamedTuple):
    """Seconds on the clock, and seconds that other processes have had of this one's cores."""

    clock: float
    others: float
    cores: int


def _load() -> _Load:
    times = psutil.cpu_times(percpu=True)
    if hasattr(os, "sched_getaffinity"):
        allowed = os.sched_getaffinity(0)
        times = [core for number, core in enumerate(times) if number in allowed] or times
    busy = sum(core.user + core.system + getattr(core, "nice", 0) for core in times)
    return _Load(time.monotonic(), busy - time.process_time(), len(times))


def _quota() -> float:
    """The cores' worth of time that a container may use."""
    with suppress(OSError, ValueError):
        allowed, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return int(allowed) / int(period)
    return math.inf


class _Job:
    def __init__(self, most: int) -> None:
        self.most, self.size = most, 0
        self._free = 1
        self._last: _Load | None = None

    def threads(self) -> int:
        if self.size < LARGE or self.most == 1 or is_forked():
            return 1
        if self._last is None:
            self._last = _load()
            time.sleep(_FIRST_LOOK)
            self._look(self._last)
        elif time.monotonic() > self._last.clock + _RECHECK:
            self._look(self._last)
        return max(1, min(self.most, self._free // len(_jobs)))

    def _look(self, last: _Load) -> None:
        self._last = now = _load()
        taken = max(0.0, now.others - last.others) / (now.clock - last.clock)
        self._free = int(min(now.cores - taken, _quota()) + _BACKGROUND)


_jobs: dict[int, _Job] = {}  # by the thread that runs each


def is_forked() -> bool:
    """Whether this is a forked child, in which OpenMP's threads hang or end the process."""
    return os.getpid() != _FIRST_PROCESS


def allowed() -> int:
    """The user's own thread count for PyTorch, whatever a job has made of it for now."""
    job, own = _jobs.get(threading.get_ident()), torch.get_num_threads()
    if job is not None:
        return job.most
    # A new thread inherits the count that was last set, even by another thread's job.
    return own if own > 1 else max([1, *(job.most for job in list(_jobs.values()))])


@contextmanager
def sharing_cores(size: int = 0) -> Iterator[None]:
    """Run a job on the threads that `adapt` chooses, and then restore PyTorch's count."""
    caller = threading.get_ident()
    outer = _jobs.get(caller)
    job = _jobs[caller] = outer or _Job(allowed())
    outer_size = job.size
    try:
        adapt(size)
        yield
    finally:
        if outer is not None:
            adapt(outer_size)
        else:
            _use(job.most)
            del _jobs[caller]


def adapt(size: int | None = None) -> None:
    """Choose the threads for what comes next. Call it often: it takes microseconds.

    `size` is the count of numbers in the tensors that take most of the time, and by default what
    was last given. Outside `sharing_cores` nothing happens.
    """
    job = _jobs.get(threading.get_ident())
    if job is not None:
        job.size = job.size if size is None else size
        _use(job.threads())


def _use(threads: int) -> None:
    if torch.get_num_threads() != threads:
        torch.set_num_threads(threads)
