"""The cost and the error of an equilibrium's derivative.

Without cases, it is that of a linear-quadratic game by every edge's weight.
"""

import argparse
import resource
import time

import networkx as nx
import numpy as np
import torch
from suite import exact, sensitivities

import pyg_ntm
from pyg_ntm.games import LinearQuadratic

GRAPHS = {
    "small-world": lambda players: nx.connected_watts_strogatz_graph(players, 4, 0.1, seed=0),
    "hubs": lambda players: nx.barabasi_albert_graph(players, 2, seed=0),
}


def game(graph: nx.Graph, weight: torch.Tensor) -> LinearQuadratic:
    eps = 10 ** np.random.default_rng(0).uniform(-0.5, 0.5, len(graph))
    return LinearQuadratic(sensitivities.weighted(graph, weight), eps=eps)


def ones(graph: nx.Graph) -> torch.Tensor:
    return torch.ones(graph.number_of_edges(), dtype=torch.float64, requires_grad=True)


def cost(graph: nx.Graph) -> None:
    """The plain solve comes first, since a process's peak memory only rises."""
    for differentiable in (False, True):
        weight, start = ones(graph).requires_grad_(differentiable), time.perf_counter()
        answer = pyg_ntm.solve(game(graph, weight), seed=0, differentiable=differentiable)
        if differentiable:
            answer.simulate(32, seed=0).cost.mean(0).sum().backward()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(
            f"differentiable={differentiable}: {time.perf_counter() - start:.1f} s, {peak:.2f} GiB"
        )


def error(graph: nx.Graph, steps: int = 10) -> None:
    """Of random sums of the actions, along a random change of the weights."""
    torch.manual_seed(0)
    weight, x = ones(graph), torch.randn(4, len(graph), dtype=torch.float64) / 2
    answer = pyg_ntm.solve(game(graph, weight), steps=steps, seed=0, differentiable=True)
    change, miss, size = torch.randn_like(weight), 0, 0
    above, below = (exact.affine(game(graph, 1 + k * change), steps) for k in (1e-4, -1e-4))
    for step in [*range(steps)] * 2:
        shares, right = torch.randn_like(x), (above(step, x) - below(step, x)) / 2e-4
        total = (answer.strategy(step / steps, x) * shares).sum()
        found = torch.autograd.grad(total, weight, retain_graph=True)[0] @ change
        miss, size = miss + (found - (right * shares).sum()) ** 2, size + right.square().sum()
    print(f"relative mean square error of the derivative: {miss / size:.1e}")


def nonlinear(name: str) -> None:
    """Time and memory include the costs on 256 paths, and for the derivative a backward pass."""
    case, seconds, peaks = sensitivities.CASES[name], [], []
    for differentiable in (False, True):
        at = torch.tensor(case.at, dtype=torch.float64, requires_grad=differentiable)
        start = time.process_time()
        answer = pyg_ntm.solve(
            case.build(at), seed=0, differentiable=differentiable, **case.options
        )
        total = answer.simulate(256, seed=0).cost.sum()
        if differentiable:
            total.backward()
        seconds.append(time.process_time() - start)
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
    errors = sensitivities.errors(answer, at, case, torch.eye(len(at)).double())
    print(
        f"{name:14} worst error {errors.max():.0e}  plain {seconds[0]:.1f} s, {peaks[0]:.2f} GiB  "
        f"differentiable {seconds[1]:.1f} s, {peaks[1]:.2f} GiB",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(sensitivities.CASES))
    parser.add_argument("--graph", choices=GRAPHS, default="small-world")
    parser.add_argument("--players", type=int, default=3000, help="for the time and the memory")
    parser.add_argument("--judged", type=int, default=150, help="players, for the error")
    args = parser.parse_args()
    pyg_ntm.solve(LinearQuadratic(nx.cycle_graph(100)), steps=20)  # compiles the kernels
    if args.cases:
        pyg_ntm.solve(sensitivities.Rivals(), steps=3)
        for case in args.cases:
            nonlinear(case)
    else:
        cost(GRAPHS[args.graph](args.players))
        error(GRAPHS[args.graph](args.judged))
