"""What each hand-written kernel and optimiser saves, against plain PyTorch on the same job.

One stays only while it is at least twice as fast on some job, and this script fails if one is not.
Times are processor seconds on one thread. The layer's blocks have their own benchmark, layer.py.
"""

import collections
import contextlib
import time
import warnings
from unittest import mock

import torch
from suite.graphs import small_world

import pyg_ntm
from pyg_ntm import supervised
from pyg_ntm.games import LinearQuadratic
from pyg_ntm.nn import NTMConv
from pyg_ntm.supervised import kernels
from pyg_ntm.supervised.experiment import Experiment
from pyg_ntm.supervised.sampling import LatinHypercubes

REQUIRED = 2


def seconds(job, *patches):
    """The quicker of two runs, since the first may compile."""
    times = []
    with contextlib.ExitStack() as stack:
        for patch in patches:
            stack.enter_context(patch)
        for _ in range(2):
            start = time.process_time()
            job()
            times.append(time.process_time() - start)
    return min(times)


def solving(players, **options):
    game = LinearQuadratic(small_world(players))

    def job():
        if not pyg_ntm.solve(game, method="dp", seed=0, **options).converged:
            raise SystemExit(f"the solve with {options} did not converge, so its time says nothing")

    return job


def fitting(architecture, nodes=10):
    graph = supervised.benchmark_graph("star", nodes)
    options = {"runs": 30, "seed": 0, "epochs": 2000 // nodes, "test_samples": 1000}
    return lambda: supervised.run("nl", graph, architecture, **options)


def network():
    return seconds(solving(1000)), seconds(solving(1000, fused=False))


def gauss_newton():
    return seconds(solving(100)), seconds(solving(100, learning_rate=0.1))


def supervised_layer(architecture, nodes=10):
    job = fitting(architecture, nodes)
    plain = mock.patch.object(kernels, "can_fuse", lambda *_: False)
    # Without kernels a run needs more of the cache, so smaller stacks may be quicker.
    sizes = (mock.patch.object(Experiment, "_stack_size", lambda _, n=n: n) for n in (4, 30))
    return seconds(job), min(seconds(job, plain, size) for size in sizes)


def latin_hypercubes():
    def draw(self, samples):
        shape = len(self.states), self.dimensions, samples
        return (torch.rand(shape).argsort() + torch.rand(shape)) / samples

    job = fitting("ntm")
    return seconds(job), seconds(job, mock.patch.object(LatinHypercubes, "draw", draw))


def compiled_layer():
    edge_index = pyg_ntm.as_graph(small_world(5000)).edge_index
    x, times = torch.randn(256, 5000, 1, requires_grad=True), []
    for patches in ([], [mock.patch.object(NTMConv, "_takes_blocks", lambda *_: False)]):
        torch.compiler.reset()
        layer = torch.compile(NTMConv(1, 1, edge_index))
        times.append(seconds(lambda layer=layer: layer(x).sum().backward(), *patches))
    return times


JOBS = {
    "the NTM policy: method='dp', 1,000 players": network,
    "Gauss-Newton, against Adam: method='dp', 100 players": gauss_newton,
    "the supervised NTM: a star of 10": lambda: supervised_layer("ntm"),
    "the supervised NTM: a star of 100": lambda: supervised_layer("ntm", 100),
    "the supervised Chebyshev network: a star of 10": lambda: supervised_layer("cheb"),
    "Latin hypercubes: the supervised NTM": latin_hypercubes,
    "NTMConv's blocks under torch.compile: 5,000 nodes": compiled_layer,
}


def main():
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    print(f"{'':54}{'ours':>7}{'plain':>7}{'ratio':>7}")
    best = collections.defaultdict(float)
    for name, job in JOBS.items():
        ours, plain = job()
        print(f"{name:54}{ours:7.2f}{plain:7.2f}{plain / ours:7.1f}", flush=True)
        kernel = name.partition(":")[0]
        best[kernel] = max(best[kernel], plain / ours)
    if slow := [kernel for kernel, ratio in best.items() if ratio < REQUIRED]:
        raise SystemExit(f"less than {REQUIRED} times as fast: {'; '.join(slow)}")


if __name__ == "__main__":
    main()
