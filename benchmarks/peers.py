"""The duopoly with no horizon, solved by QuantEcon's `nnash` and by `solve` in the same run.

`nnash` is given the game's matrices, and iterates its Riccati equations. `solve` is given the
game's methods, so its time includes finding that the game is quadratic and testing the answer.
Each time is the median of several calls, after one that is not timed.
"""

import argparse
import math
import statistics
import time

import networkx as nx
import numpy as np
import torch
from suite.games import Plain

import pyg_ntm

INTERCEPT, SLOPE, ADJUSTMENT, PATIENCE = 10.0, 2.0, 12.0, 0.96


class Duopoly(Plain):
    def running_cost(self, t, x, action):
        return ADJUSTMENT * action**2 - (INTERCEPT - SLOPE * x.sum(1, keepdim=True)) * x


def ours() -> np.ndarray:
    """`[2, 3]`: each firm's action, as coefficients of (1, first output, second output)."""
    frame = {"discount": -math.log(PATIENCE), "dt": 1.0}
    game = Duopoly(nx.path_graph(2), horizon=math.inf, start=1.0, frame=frame)
    answer = pyg_ntm.solve(game, seed=0, progress=False)
    actions = answer.strategy(0.0, torch.eye(3, dtype=torch.float64)[:, 1:]).numpy()
    return np.stack([actions[0], *(actions[1:] - actions[0])], 1)


def theirs(nnash) -> np.ndarray:
    axes = np.eye(3)
    losses = [np.outer(axes[firm], [-INTERCEPT, SLOPE, SLOPE]) for firm in (1, 2)]
    losses = [(loss + loss.T) / 2 for loss in losses]
    moves, cross_terms = (axes[:, 1:2], axes[:, 2:]), [0.0] * 6
    rules = nnash(axes, *moves, *losses, ADJUSTMENT, ADJUSTMENT, *cross_terms, beta=PATIENCE)
    return -np.concatenate(rules[:2])


def timed(function, repeats: int) -> tuple[np.ndarray, float]:
    answer, seconds = function(), []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        seconds.append(time.perf_counter() - began)
    return answer, statistics.median(seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = max(parser.parse_args().repeats, 1)
    try:
        import quantecon
    except ImportError:
        parser.error("QuantEcon is not installed: pip install -e '.[benchmarks]'")
    right, short = timed(lambda: theirs(quantecon.nnash), repeats)
    found, long = timed(ours, repeats)
    print(f"nnash (QuantEcon {quantecon.__version__}): {short:.4f} s")
    print(f"solve: {long:.4f} s, which is {long / short:,.0f} times as long")
    print(f"the largest difference in a coefficient: {abs(found - right).max():.1e}")


if __name__ == "__main__":
    main()
