"""Error, time and memory of default solves, on games whose exact equilibria are known.

The error is the mean square of (action - exact action at the same state) over that of the exact
action, along the answer's own paths. "Worst" is the same for the worst single player. The time
includes the test of equilibrium. The memory is the process's peak when the solve ends.
"""

import argparse
import math
import multiprocessing
import resource
import time
import warnings

import networkx as nx
from paper_recipe import paper_seconds
from suite import cases, exact

import pyg_ntm
from pyg_ntm.evaluation import strategy_error
from pyg_ntm.games import LinearQuadratic

SMALL = ("affine", "nonlinear", "paper")
HEADING = "case players error worst residual converged seconds T_paper/that GiB"


def groups(file: str | None) -> dict[str, dict[str, cases.Case]]:
    return cases.GROUPS | ({"file": cases.on_file(file)} if file else {})


def measure(name: str, case: cases.Case, arguments: argparse.Namespace, paper: float) -> str:
    game = case.game()
    start = time.perf_counter()
    try:
        result = pyg_ntm.solve(game, steps=arguments.steps, seed=arguments.seed, progress=False)
    except pyg_ntm.DivergenceError as error:
        return f"{name:18} failed after {time.perf_counter() - start:.1f} s: {error}"
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # KiB on Linux
    error = worst = math.nan
    if case.exact is not None:
        error, worst = exact.errors(result, case.exact(game, arguments.steps))
    elif isinstance(game, LinearQuadratic):
        error = strategy_error(result)
    return (
        f"{name:18} {game.num_players:9,} {error:8.1e} {worst:8.1e} {result.residual:9.1e} "
        f"{result.converged!s:>10} {seconds:8.1f} {paper / seconds:13,.0f} {peak:5.1f}"
    ).replace("nan", "  -")


def run(group: str, names: list[str], arguments: argparse.Namespace, paper: float) -> None:
    warnings.simplefilter("ignore")
    pyg_ntm.solve(LinearQuadratic(nx.cycle_graph(200)), steps=2)  # pays for the first imports
    for name in names:
        print(measure(name, groups(arguments.file)[group][name], arguments, paper), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    known = ", ".join(cases.GROUPS)
    parser.add_argument("names", nargs="*", help=f"cases, or groups: {known}, file")
    parser.add_argument("--file", help="the graph of the group 'file'")
    parser.add_argument("--paper", action="store_true", help="time the paper's recipe too")
    parser.add_argument("--steps", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    offered = groups(arguments.file)
    wanted = set(arguments.names or (["file"] if arguments.file else SMALL))
    if unknown := wanted.difference(offered, *offered.values()):
        parser.error(f"no such case or group: {', '.join(sorted(unknown))} ('file' needs --file)")
    paper = math.nan
    if arguments.paper:
        paper = paper_seconds()
        print(f"T_paper = {paper:,.0f} s")
    print(
        "{:18} {:>9} {:>8} {:>8} {:>9} {:>10} {:>8} {:>13} {:>5}".format(*HEADING.split()),
        flush=True,
    )
    failed = False
    for group, members in offered.items():
        names = [name for name in members if wanted & {group, name}]
        # A large case has a process to itself, so that the peak memory is its own.
        for batch in [names] if names and group in SMALL else [[name] for name in names]:
            spawn = multiprocessing.get_context("spawn")
            process = spawn.Process(target=run, args=(group, batch, arguments, paper))
            process.start()
            process.join()
            if process.exitcode:
                failed = True
                print(f"{', '.join(batch)}: the process ended with code {process.exitcode}")
    raise SystemExit(failed)


if __name__ == "__main__":
    main()
