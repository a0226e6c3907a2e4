"""How method="dp" grows with the graph, by the step and by the solve, and what processes save.

python benchmarks/step.py scaling | growth | processes
"""

import argparse
import contextlib
import multiprocessing
import os
import resource
import statistics
import subprocess
import sys
import time
from itertools import pairwise

import networkx as nx
import psutil
from suite.graphs import cycle, small_world

import pyg_ntm
from pyg_ntm.games import LinearQuadratic

MOST_GROWTH = 12


class Enough(Exception):
    pass


def step_seconds(game: pyg_ntm.Game, paths: int = 16, **options) -> float:
    """The median time of a gradient step that moves each player's own readout."""
    marks = []

    def mark(entry: dict) -> None:
        marks.append(time.perf_counter())
        if len(marks) == 7:
            raise Enough

    # Of nine steps, the first three move the common weights alone.
    with contextlib.suppress(Enough):
        pyg_ntm.solve(game, paths=paths, iterations=9, depth=2, seed=0, progress=mark, **options)
    return statistics.median(b - a for a, b in pairwise(marks[3:]))


GRAPHS = {
    "cycle": cycle,
    "star": lambda n: nx.star_graph(n - 1),
    "preferential attachment": lambda n: nx.barabasi_albert_graph(n, 2, seed=0),
}


def _measure(name: str, n: int) -> None:
    step_seconds(LinearQuadratic(cycle(2000)), steps=2)
    game = LinearQuadratic(GRAPHS[name](n))
    before = psutil.Process().memory_info().rss
    seconds, edges = step_seconds(game), game.graph.num_edges // 2
    added = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 - before
    print(
        f"{name:24} {n:8,} players  {seconds:6.3f} s a step  "
        f"{seconds / edges * 1e6:5.1f} µs an edge  {added / 2**20:6.0f} MiB",
        flush=True,
    )


def scaling() -> None:
    sizes = [("cycle", 1000), ("cycle", 10_000), ("cycle", 100_000)]
    for case in [*sizes, ("star", 10_000), ("preferential attachment", 10_000)]:
        process = multiprocessing.get_context("spawn").Process(target=_measure, args=case)
        process.start()
        process.join()


def _solve(n: int) -> tuple[float, int, int]:
    """The seconds, the added bytes and the gradient steps of a whole solve."""
    pyg_ntm.solve(LinearQuadratic(cycle(2000)), method="dp", steps=20, seed=0)  # compiles
    game = LinearQuadratic(small_world(n))
    before, start = psutil.Process().memory_info().rss, time.process_time()
    result = pyg_ntm.solve(game, method="dp", seed=0)
    if not result.converged:
        raise RuntimeError(result.message)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return time.process_time() - start, peak - before, len(result.history)


def growth() -> None:
    times = []
    for n in (1000, 10_000, 100_000):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, added, steps = pool.apply(_solve, (n,))
        times.append(seconds)
        print(
            f"{n:8,} players  {seconds:6.1f} s  {added / 2**20:6.0f} MiB  {steps} steps", flush=True
        )
    worst = max(later / earlier for earlier, later in pairwise(times))
    print(f"ten times the players take at most {worst:.1f} times the processor time")
    if worst > MOST_GROWTH:
        raise SystemExit(f"that is more than {MOST_GROWTH}")


def rank() -> None:
    stamps = []
    game = LinearQuadratic(cycle(10_000))
    options = {"paths": 128, "iterations": 9, "seed": 0}
    pyg_ntm.solve(game, progress=lambda _: stamps.append(time.perf_counter()), **options)
    if stamps:
        print(statistics.median(b - a for a, b in pairwise(stamps[3:9])))


def processes() -> None:
    seconds = []
    for count in (1, 2):
        command = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={count}"]
        command += ["--master-addr=127.0.0.1", __file__, "rank"]
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        run = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        seconds.append(float(run.stdout))
    one, two = seconds
    print(f"one process {one:.2f} s a step, two {two:.2f} s: {one / two:.2f} times as fast")


if __name__ == "__main__":
    commands = {f.__name__: f for f in (scaling, growth, processes, rank)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", nargs="+", choices=list(commands))
    for what in parser.parse_args().what:
        commands[what]()
