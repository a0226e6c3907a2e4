"""Three owners of batteries trade for a day, at a price that rises with what they all buy.

Units are kWh, kW and hours. Power is limited, and a charge outside the battery's range is costly.
"""

import argparse
import math
from pathlib import Path

import networkx as nx
import torch
from matplotlib.figure import Figure

import pyg_ntm


def base_price(t):
    return 0.25 - 0.1 * math.sin(2 * math.pi * t / 24)


class Batteries(pyg_ntm.Game):
    """A state is a battery's charge, and an action the power that its owner buys."""

    def __init__(self, sizes):
        super().__init__(nx.complete_graph(len(sizes)), horizon=24, action_bounds=(-1.5, 1.5))
        self.size = self.per_player("size", sizes)

    def price(self, t, action):
        return base_price(t) + 0.03 * action.mean(1, keepdim=True)

    def drift(self, t, x, action):
        return action

    def volatility(self, t, x, action):  # the household's own use and supply
        return 0.3

    def running_cost(self, t, x, action):
        outside = (x - self.size).relu() + (-x).relu()
        return self.price(t, action) * action + 0.01 * action**2 + 0.1 * outside**2

    def terminal_cost(self, x):
        return 0.05 * (x - 3) ** 2

    def initial_state(self, paths, generator=None):
        return torch.full((paths, self.num_players), 3.0, device=self.device)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="steps of four hours")
parser.add_argument("--out", type=Path, default=Path(), help="folder for batteries.png")
args = parser.parse_args()

sizes = [5.0, 10.0, 13.5]
game = Batteries(sizes)
eq = pyg_ntm.solve(game, steps=6 if args.quick else 48, tol=0.02 if args.quick else 1e-3, seed=0)
print(eq)
run = eq.simulate(1000, seed=0)
hours = run.t[:-1].tolist()
base = torch.tensor([base_price(t) for t in hours])
price = torch.stack([game.price(t, a).mean() for t, a in zip(hours, run.action, strict=True)])
before, after = (series.max() - series.min() for series in (base, price))
print(f"the price swings by {before:.3f} a kWh without batteries, and by {after:.3f} with them")

figure = Figure(figsize=(10, 3.2), layout="constrained")
prices, power, charge = figure.subplots(1, 3, sharex=True)
prices.plot(hours, base, "k:", label="without batteries")
prices.plot(hours, price, "k", label="with them")
for owner, size in enumerate(sizes):
    power.plot(hours, run.action[..., owner].mean(1), label=f"{size:g} kWh")
    charge.plot(run.t, run.x[..., owner].mean(1))
    charge.axhline(size, color=f"C{owner}", linestyle="--", linewidth=0.8)
titles = {
    prices: "Mean price of a kWh",
    power: "Mean power bought (kW)",
    charge: "Mean charge (kWh)",
}
for axes, title in titles.items():
    axes.set(xlabel="hour", title=title, xticks=range(0, 25, 6))
prices.legend(loc="lower right", fontsize="small")
power.legend()
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "batteries.png", dpi=120)
