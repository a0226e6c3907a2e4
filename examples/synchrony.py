"""Sweep a parameter, each solve starting from the last: oscillators that pay to be out of phase.

The Kuramoto game of Carmona, Cormier and Soner (2023), "Synchronization in a Kuramoto mean field
game", for two players.
"""

import argparse
import math
from pathlib import Path

import networkx as nx
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure

import pyg_ntm


class Kuramoto(pyg_ntm.Game):
    """A state is a phase, and an action its speed."""

    def __init__(self, coupling, *, horizon):
        super().__init__(nx.path_graph(2), horizon=horizon, discount=0.5, spread=math.pi)
        self.coupling = coupling

    def drift(self, t, x, action):
        return action

    def volatility(self, t, x, action):
        return 1.0

    def running_cost(self, t, x, action):
        return action**2 / 2 + self.coupling * (1 - torch.cos(x - self.neighbour_mean(x)))

    def terminal_cost(self, x):
        return 0.0


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="two values and three time steps")
parser.add_argument("--out", type=Path, default=Path(), help="folder for synchrony.png")
args = parser.parse_args()
couplings = [1.0, 2.0] if args.quick else [1.0, 1.5, 2.0, 2.5]
horizon, steps, tol = (0.6, 3, 0.02) if args.quick else (2.0, 50, 1e-3)

figure = Figure(figsize=(8, 3.4), layout="constrained")
strategy, outcome = figure.subplots(1, 2)
lead, eq, synchrony = torch.linspace(-math.pi, math.pi, 101), None, []
for coupling in couplings:
    eq = pyg_ntm.solve(Kuramoto(coupling, horizon=horizon), start=eq, steps=steps, tol=tol, seed=0)
    first, second = eq.simulate(20_000, seed=0).x[steps // 2].T
    synchrony.append(float(torch.cos(first - second).mean()))
    print(f"coupling {coupling}: synchrony {synchrony[-1]:.3f}, converged={eq.converged}")
    speed = eq.strategy(0, torch.stack([lead, -lead], 1) / 2)[:, 0]
    strategy.plot(lead, speed, color=colormaps["viridis"](coupling / 2 - 0.4), label=f"{coupling}")

strategy.set(xlabel="lead over the other", ylabel="speed", title="The strategy at the start")
strategy.legend(title="coupling")
outcome.plot(couplings, synchrony, "o-")
outcome.set(xlabel="coupling", ylabel="mean cosine of the lead", title="Synchrony at half time")
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "synchrony.png", dpi=120)
