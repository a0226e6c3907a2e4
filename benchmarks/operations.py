"""What the default solver asks of a device, and what processes gain by sharing a solve.

count      PyTorch operations and waits for the device, in each time step before the first test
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

from suite import cases, games
from suite.graphs import small_world
from suite.pretend_gpu import DEVICE, PretendGPU

import pyg_ntm
from pyg_ntm.games import LinearQuadratic

FAMILIES = {"affine": LinearQuadratic, "nonlinear": games.Coupled}


def unlike(kind: str, players: int) -> pyg_ntm.Game:
    return cases.interbank(FAMILIES[kind], lambda: small_world(players), unlike=True).game()


class Enough(Exception):
    pass


def _count(kind: str, players: int, steps: int) -> None:
    game, marks = unlike(kind, players), []

    def mark(entry: dict) -> None:
        if "residual" in entry:
            raise Enough
        marks.append((entry["rung"], entry["sweep"], gpu.operations, gpu.waits.copy()))

    with contextlib.suppress(Enough), PretendGPU() as gpu:
        pyg_ntm.solve(game, steps=steps, seed=0, progress=mark, device=DEVICE)
    by_rung = collections.defaultdict(list)
    for before, after in pairwise(marks):
        if before[:2] == after[:2]:
            by_rung[after[0]].append((after[2] - before[2], after[3] - before[3]))
    for rung, found in by_rung.items():
        operations = statistics.median(count for count, _ in found)
        waits = sorted((places for _, places in found), key=collections.Counter.total)
        typical = waits[len(waits) // 2]
        print(
            f"{kind}, {players:,} players, {rung} rung, the median step: {operations:,.0f} "
            f"operations and {typical.total()} waits (at most {waits[-1].total()})"
        )
        for place, count in typical.most_common():
            print(f"{count:6} {place}")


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
