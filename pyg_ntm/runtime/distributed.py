"""Sharing a solve among the processes that `torchrun` starts."""

import atexit
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

_TOGETHER = 16  # paths, which a CPU's kernels take at once


@dataclass(frozen=True)
class Ranks:
    """This process's place among those that solve together. The default is alone."""

    rank: int = 0
    size: int = 1

    def add_up(self, *tensors: Tensor) -> None:
        """Replace each tensor by its sum over the ranks. Fails if a rank has died."""
        for tensor in tensors if self.size > 1 else ():
            dist.all_reduce(tensor)

    def by_paths(self, work: Callable[..., Sequence[Tensor]], *given: Tensor) -> Sequence[Tensor]:
        """`work(*given)`, of which each rank does some paths: the tensors' first axis."""
        if self.size == 1:
            return work(*given)
        count = len(given[0])
        groups = -(-count // _TOGETHER)
        start, stop = (_TOGETHER * (groups * k // self.size) for k in (self.rank, self.rank + 1))
        # A rank that is left without paths still needs the results' shapes.
        some = slice(start, stop) if stop > start else slice(_TOGETHER)
        results = []
        for mine in work(*(_innermost(part[some]) for part in given)):
            whole = mine.new_zeros(*mine.shape[1:], count)
            if stop > start:
                whole[..., some] = mine.movedim(0, -1)
            self.add_up(whole)
            results.append(whole.movedim(-1, 0))
        return results

    def from_first(self, value: Any) -> Any:
        """The first rank's `value`."""
        box = [value]
        if self.size > 1:
            dist.broadcast_object_list(box)
        return box[0]

    def gather(self, value: Any) -> list[Any]:
        """Every rank's `value`."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values


ALONE = Ranks()


def _innermost(x: Tensor) -> Tensor:
    return x.movedim(0, -1).contiguous().movedim(-1, 0)


def local_device(device: Any) -> Any:
    """Under `torchrun`, a bare "cuda" is the GPU of this process."""
    if str(device) == "cuda" and "LOCAL_RANK" in os.environ:
        return torch.device("cuda", int(os.environ["LOCAL_RANK"]))
    return device


def join(device: torch.device) -> Ranks:
    """Use the process group that exists, or start the one that `torchrun` describes."""
    if not dist.is_available():
        return ALONE
    if not dist.is_initialized():
        if int(os.environ.get("WORLD_SIZE", "1")) < 2 or "MASTER_ADDR" not in os.environ:
            return ALONE
        if device.type == "cuda":
            torch.cuda.set_device(device)
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
        atexit.register(lambda: dist.destroy_process_group() if dist.is_initialized() else None)
    return Ranks(dist.get_rank(), dist.get_world_size())


def is_first() -> bool:
    """Whether this process is the one that writes files and progress."""
    return not (dist.is_available() and dist.is_initialized()) or dist.get_rank() == 0
