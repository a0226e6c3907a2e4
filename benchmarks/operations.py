"""What the default solver asks of a device, and what processes gain by sharing a solve.

count      PyTorch operations and waits for the device, in each time step of the first sweep
processes  two processes under torchrun against one, with one thread each
"""

import argparse
import collections
import contextlib
import os
import statistics
import subprocess
import sys
import time
import warnings
from itertools import pairwise
from unittest import mock

import torch
from suite import cases, games
from suite.graphs import small_world
from torch.utils._python_dispatch import TorchDispatchMode

import pyg_ntm
from pyg_ntm.games import LinearQuadratic

FAMILIES = {"affine": LinearQuadratic, "nonlinear": games.Coupled}
_READS_BACK = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
_CHECKS_ITS_RESULT = ("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig")


def unlike(kind: str, players: int) -> pyg_ntm.Game:
    return cases.interbank(FAMILIES[kind], lambda: small_world(players), unlike=True).game()


def waits(operation, arguments: tuple) -> bool:
    """Whether a GPU would have to finish its queue before this returned."""
    name = operation.overloadpacket.__name__
    if name in ("index", "index_put", "index_put_"):
        return any(index is not None and index.dtype == torch.bool for index in arguments[1])
    return name in _CHECKS_ITS_RESULT or not _READS_BACK.isdisjoint(operation.tags)


class Tally(TorchDispatchMode):
    """Views launch nothing, and are left out."""

    def __init__(self) -> None:
        super().__init__()
        self.operations, self.waits = 0, collections.Counter()

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        self.operations += not operation.is_view
        if waits(operation, arguments):
            self.waits[operation.overloadpacket.__name__] += 1
        return operation(*arguments, **(options or {}))

    def watch(self, name: str):
        """On a CPU, `tolist` and `numpy` never reach the dispatcher."""
        method = getattr(torch.Tensor, name)

        def counted(*arguments, **options):
            self.waits[name] += 1
            return method(*arguments, **options)

        return mock.patch.object(torch.Tensor, name, counted)


class Enough(Exception):
    pass


def _count(kind: str, players: int, steps: int) -> None:
    game, tally, marks = unlike(kind, players), Tally(), []

    def mark(entry: dict) -> None:
        if "residual" in entry:
            raise Enough
        marks.append((tally.operations, tally.waits.copy()))

    with contextlib.suppress(Enough), tally.watch("tolist"), tally.watch("numpy"), tally:
        pyg_ntm.solve(game, steps=steps, seed=0, progress=mark)
    operations = [b[0] - a[0] for a, b in pairwise(marks)]
    stalls = sorted((b[1] - a[1] for a, b in pairwise(marks)), key=collections.Counter.total)
    typical = stalls[len(stalls) // 2]
    print(
        f"{kind}, {players:,} players, the median step: {statistics.median(operations):,.0f} "
        f"operations, {typical.total()} waits {dict(typical)}"
    )


def count(arguments: argparse.Namespace) -> None:
    _count("affine", arguments.players, arguments.steps)
    _count("nonlinear", arguments.nonlinear_players, arguments.steps)


def _seconds(game: pyg_ntm.Game, steps: int, **options) -> float:
    pyg_ntm.solve(unlike("affine", 120), steps=2, seed=0)  # pays for the first imports
    start = time.perf_counter()
    pyg_ntm.solve(game, steps=steps, seed=0, progress=False, **options)
    return time.perf_counter() - start


def processes(arguments: argparse.Namespace) -> None:
    for kind, players in (
        ("affine", arguments.players),
        ("nonlinear", arguments.nonlinear_players),
    ):
        seconds = []
        for ranks in (1, 2):
            command = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={ranks}"]
            command += ["--master-addr=127.0.0.1", __file__, "processes", f"--worker={kind}"]
            command += [f"--players={players}", f"--steps={arguments.steps}"]
            environment = os.environ | {"OMP_NUM_THREADS": "1"}
            seconds.append(float(subprocess.check_output(command, env=environment, text=True)))
        one, two = seconds
        print(
            f"{kind}, {players:,} players: one process {one:.1f} s, two {two:.1f} s, "
            f"{one / two:.2f} times as fast"
        )


def main() -> None:
    commands = {command.__name__: command for command in (count, processes)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", nargs="+", choices=list(commands))
    parser.add_argument("--players", type=int, default=10_000, help="of the affine game")
    parser.add_argument("--nonlinear-players", type=int, default=500)
    parser.add_argument("--steps", type=int, default=50)
    parser.add_argument("--worker", choices=list(FAMILIES), help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.worker:
        seconds = _seconds(unlike(arguments.worker, arguments.players), arguments.steps)
        if os.environ["RANK"] == "0":
            print(seconds)
        return
    for what in arguments.what:
        commands[what](arguments)


if __name__ == "__main__":
    main()
