"""What the default solver asks of a device, and what processes gain by sharing a solve.

count      PyTorch operations and waits for the device, in each time step before the first test
sent       what processes would exchange in each time step, and the share of it that they divide
processes  two processes under torchrun against one, with one thread each
"""

import argparse
import contextlib
import os
import statistics
import subprocess
import sys
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable
from itertools import pairwise
from unittest import mock

from suite import cases, games
from suite.graphs import small_world
from suite.pretend_gpu import DEVICE, PretendGPU

import pyg_ntm
from pyg_ntm.fitting.regression import Regression
from pyg_ntm.games import LinearQuadratic
from pyg_ntm.runtime.distributed import Ranks

FAMILIES = {"affine": LinearQuadratic, "nonlinear": games.Coupled}


def unlike(kind: str, players: int) -> pyg_ntm.Game:
    return cases.interbank(FAMILIES[kind], lambda: small_world(players), unlike=True).game()


class Enough(Exception):
    pass


def _by_step(
    game: pyg_ntm.Game, read: Callable[[], Counter], **options
) -> dict[str, list[Counter]]:
    """For each rung before the first test, how much the counts of `read` grow in each step."""
    marks, by_rung = [], defaultdict(list)

    def mark(entry: dict) -> None:
        if "residual" in entry:
            raise Enough
        marks.append((entry["rung"], entry["sweep"], read()))

    with contextlib.suppress(Enough):
        pyg_ntm.solve(game, seed=0, progress=mark, **options)
    for before, after in pairwise(marks):
        if before[:2] == after[:2]:
            by_rung[after[0]].append(after[2] - before[2])
    return by_rung


def _games(arguments: argparse.Namespace) -> dict[str, int]:
    return {"affine": arguments.players, "nonlinear": arguments.nonlinear_players}


def count(arguments: argparse.Namespace) -> None:
    for kind, players in _games(arguments).items():
        game = unlike(kind, players)
        with PretendGPU() as gpu:
            found = _by_step(
                game,
                lambda: gpu.waits + Counter(operations=gpu.operations),
                steps=arguments.steps,
                device=DEVICE,
            )
        for rung, steps in found.items():
            operations = statistics.median(step.pop("operations") for step in steps)
            steps.sort(key=Counter.total)
            typical = steps[len(steps) // 2]
            print(
                f"{kind}, {players:,} players, {rung} rung, the median step: {operations:,.0f} "
                f"operations and {typical.total()} waits (at most {steps[-1].total()})"
            )
            for place, waits in typical.most_common():
                print(f"{waits:6} {place}")


def sent(arguments: argparse.Namespace) -> None:
    """One process makes the same calls as several, so none is started."""
    tally = Counter()

    def add_up(ranks: Ranks, *tensors) -> None:
        tally.update(sums=len(tensors), bytes=sum(tensor.nbytes for tensor in tensors))

    def by_paths(ranks: Ranks, work: Callable, *given) -> list:
        add_up(ranks, *(results := work(*given)))
        return results

    def timed(owner: type, name: str):
        original = getattr(owner, name)

        def method(*given):
            start, result = time.process_time(), original(*given)
            tally.update(divided=time.process_time() - start)
            return result

        return mock.patch.object(owner, name, method)

    with (
        mock.patch.object(Ranks, "add_up", add_up),
        mock.patch.object(Ranks, "by_paths", by_paths),
        timed(Ranks, "by_paths"),
        timed(Regression, "_fit_everyone"),
    ):
        for kind, players in _games(arguments).items():
            found = _by_step(
                unlike(kind, players),
                lambda: tally + Counter(seconds=time.process_time()),
                steps=arguments.steps,
            )
            for rung, steps in found.items():
                sums, size, seconds, divided = (
                    statistics.mean(step[name] for step in steps)
                    for name in ("sums", "bytes", "seconds", "divided")
                )
                share = f", of which {divided / seconds:.0%} is divided" if divided else ""
                print(
                    f"{kind}, {players:,} players, {rung} rung, the mean step: {sums:.0f} sums of "
                    f"{size / players:,.0f} bytes a player in all, and {seconds:.2f} s{share}"
                )


def _seconds(game: pyg_ntm.Game, steps: int, **options) -> float:
    pyg_ntm.solve(unlike("affine", 120), steps=2, seed=0)  # pays for the first imports
    start = time.perf_counter()
    pyg_ntm.solve(game, steps=steps, seed=0, progress=False, **options)
    return time.perf_counter() - start


def processes(arguments: argparse.Namespace) -> None:
    for kind, players in _games(arguments).items():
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
    commands = {command.__name__: command for command in (count, sent, processes)}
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
