"""The supervised benchmark: what stacking saves, and our medians beside the paper's.

python benchmarks/supervised.py speed
python benchmarks/supervised.py compare DIR    # DIR is from `pyg-ntm supervised --out DIR`
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
import torch
from scipy.stats import qmc

from pyg_ntm import supervised
from pyg_ntm.nn import NTM

REQUIRED_SPEED_UP = 10
ARCHITECTURES = ("fnn", "ntm", "cheb")
# Medians of 1,000 runs, in that order, from Hu, Long and Zhou, "Finite-Agent Stochastic
# Differential Games on Large Graphs: II. Graph-Based Architectures".
PAPER = {
    ("lq", "cycle"): (2.31e-4, 8.68e-5, 1.0),
    ("lq", "star"): (1.29e-4, 7.12e-6, 1.05e-4),
    ("lq", "bipartite"): (2.19e-4, 1.28e-5, 1.0),
    ("lq", "inferred-tree"): (1.81e-4, 1.76e-5, 2.84e-3),
    ("lqmh", "cycle"): (1.37e-4, 3.05e-3, 1.0),
    ("lqmh", "star"): (5.72e-5, 1.31e-6, 4.89e-5),
    ("lqmh", "bipartite"): (1.32e-4, 3.78e-6, 1.0),
    ("lqmh", "inferred-tree"): (9.88e-5, 2.08e-6, 7.54e-4),
    ("nl", "cycle"): (1.38e-4, 5.26e-4, 1.0),
    ("nl", "star"): (5.37e-5, 2.83e-4, 9.99e-5),
    ("nl", "bipartite"): (1.68e-4, 2.12e-4, 1.0),
    ("nl", "inferred-tree"): (1.26e-4, 5.56e-4, 5.29e-1),
    ("nlm", "cycle"): (1.04e-2, 2.29e-1, 1.0),
    ("nlm", "star"): (9.07e-3, 1.35e-1, 3.40e-2),
    ("nlm", "bipartite"): (4.68e-3, 1.05e-1, 8.11e-3),
    ("nlm", "inferred-tree"): (1.72e-2, 1.05e-1, 1.83e-2),
}


def seconds(job, *args, **kwargs):
    # With one thread, processor time is the wall time of an idle machine.
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    start = clock()
    job(*args, **kwargs)
    return clock() - start


def ordinary_loop(graph, epochs):
    """One run of LQ as a user would write it, with `NTM` and SciPy's Latin hypercubes."""
    target = supervised.target("lq", graph)
    model = NTM(1, 1, 1, graph.edge_index, depth=3, player=0)
    optimizer = torch.optim.Adam(model.parameters(), 1e-3)
    sampler = qmc.LatinHypercube(graph.num_nodes, rng=0)
    for _ in range(epochs):
        x = torch.tensor(sampler.random(256), dtype=torch.float32)
        optimizer.zero_grad()
        (model(x[..., None])[:, 0] - target(x)).square().mean().backward()
        optimizer.step()
    with torch.no_grad():
        x = torch.tensor(sampler.random(25_000), dtype=torch.float32)
        return (model(x[..., None])[:, 0] - target(x)).square().sum() / target(x).square().sum()


def speed(args):
    graph = supervised.benchmark_graph(args.graph)
    print(f"LQ on the {args.graph}: {args.runs} runs of {args.epochs} epochs")
    print(f"{torch.get_num_threads()} thread(s); single runs are timed 3 times and multiplied out")
    fast_enough = True
    for architecture in args.architecture:

        def job(runs, epochs=args.epochs, architecture=architecture):
            supervised.run("lq", graph, architecture, runs=runs, seed=0, epochs=epochs)

        job(1, epochs=2)  # compile
        stacked = seconds(job, args.runs)
        baselines = {"run(runs=1)": lambda: job(1)}
        if architecture == "ntm":
            ordinary_loop(graph, 2)
            baselines["an ordinary loop"] = lambda: ordinary_loop(graph, args.epochs)
        print(f"{architecture}: stacked {stacked:.1f} s")
        for name, baseline in baselines.items():
            serial = args.runs * np.median([seconds(baseline) for _ in range(3)])
            print(f"    one after another, by {name}: {serial:.0f} s, {serial / stacked:.1f} times")
            if architecture == "ntm" and args.runs >= 100:
                fast_enough &= serial >= REQUIRED_SPEED_UP * stacked
    if not fast_enough:
        raise SystemExit(f"the stacked NTM is less than {REQUIRED_SPEED_UP} times as fast")


def compare(args):
    """Print CSV. A run has stalled if it does no better than the best constant, within 5%."""
    cells = json.loads((args.folder / "results.json").read_text())["cells"]
    cells = {(cell["target"], cell["graph"], cell["architecture"]): cell for cell in cells}
    x = qmc.Sobol(10, rng=0).random(2**15)
    print("target, graph, architecture, median, paper, ratio, stalled, runs")
    for (name, graph), medians in PAPER.items():
        y = supervised.target(name, supervised.benchmark_graph(graph))(x)
        constant = float(y.var() / y.square().mean())
        for architecture, paper in zip(ARCHITECTURES, medians, strict=True):
            if cell := cells.get((name, graph, architecture)):
                stalled = sum(error > 0.95 * constant for error in cell["errors"])
                figures = f"{cell['median']:.2e}, {paper:.2e}, {cell['median'] / paper:.2f}"
                print(name, graph, architecture, figures, stalled, cell["runs"], sep=", ")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(required=True)
    timing = commands.add_parser("speed", help="stacked runs against runs one after another")
    timing.add_argument("--runs", type=int, default=100)
    timing.add_argument("--epochs", type=int, default=2000)
    timing.add_argument("--graph", default="cycle")
    timing.add_argument("--architecture", nargs="+", default=ARCHITECTURES)
    timing.set_defaults(command=speed)
    table = commands.add_parser("compare", help="saved medians beside the paper's")
    table.add_argument("folder", type=Path)
    table.set_defaults(command=compare)
    args = parser.parse_args()
    args.command(args)


if __name__ == "__main__":
    main()
