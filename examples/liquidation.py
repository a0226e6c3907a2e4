"""One trader must sell, and another, who holds nothing, preys on it.

The costs are those of Cardaliaguet and Lehalle (2018), "Mean field game of controls and an
application to trade crowding": everyone's trading moves the price of what each holds.
"""

import argparse
from pathlib import Path

import networkx as nx
import torch
from matplotlib.figure import Figure

import pyg_ntm


class Liquidation(pyg_ntm.Game):
    """A state is an inventory, and an action the rate of buying."""

    def drift(self, t, x, action):
        return action

    def volatility(self, t, x, action):
        return 0.0

    def running_cost(self, t, x, action):
        fee, risk, price_drift = 0.2 * action**2, 0.02 * x**2, 0.8 * action.mean(1, keepdim=True)
        return fee + risk - x * price_drift

    def terminal_cost(self, x):
        return 2.5 * x**2

    def initial_state(self, paths, generator=None):
        return torch.tensor([10.0, 0.0], device=self.device).repeat(paths, 1)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse grid")
parser.add_argument("--out", type=Path, default=Path(), help="folder for liquidation.png")
args = parser.parse_args()

game = Liquidation(nx.path_graph(["seller", "predator"]), horizon=5)
eq = pyg_ntm.solve(game, steps=10 if args.quick else 100, seed=0)
run = eq.simulate()
print(eq)
print(f"the seller pays {run.cost[0, 0]:.2f}, and the predator earns {-run.cost[0, 1]:.2f}")

figure = Figure(figsize=(6.4, 3.4), layout="constrained")
axes = figure.subplots()
axes.axhline(0, color="0.8")
axes.plot(run.t, run.x[:, 0], label=game.names)
axes.set(xlabel="time", ylabel="inventory", title="The predator sells short, and buys back cheaply")
axes.legend()
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "liquidation.png", dpi=120)
