"""Countries emit into one stock of pollution, which is a node with a state but no player.

After Dockner and Long (1993), "International pollution control: cooperative versus
noncooperative strategies".
"""

import argparse
import math
from pathlib import Path

import networkx as nx
from matplotlib.figure import Figure

import pyg_ntm


class Pollution(pyg_ntm.Game):
    """An action is a country's emissions. Only the stock's state moves."""

    def __init__(self, damage):
        graph = nx.star_graph(["stock", *damage])
        super().__init__(graph, horizon=math.inf, discount=0.05, passive="stock")
        self.damage = self.per_player("damage", [0, *damage.values()])
        self.is_stock = self.per_player("is_stock", [1] + [0] * len(damage))

    def drift(self, t, x, action):
        return self.is_stock * (action.sum(1, keepdim=True) - 0.1 * x)

    def volatility(self, t, x, action):
        return 2 * self.is_stock

    def running_cost(self, t, x, action):  # a country's only neighbour is the stock
        return action**2 / 2 - 10 * action + self.damage * self.neighbour_mean(x) ** 2 / 2

    def initial_state(self, paths, generator=None):
        return 30 * self.is_stock.repeat(paths, 1)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="longer steps")
parser.add_argument("--out", type=Path, default=Path(), help="folder for pollution.png")
args = parser.parse_args()

game = Pollution({"inland": 0.01, "coastal": 0.02})
figure = Figure(figsize=(8, 3.4), layout="constrained")
stock, emissions = figure.subplots(1, 2)
for name, objective, style in (("equilibrium", "nash", "-"), ("treaty", "social", "--")):
    eq = pyg_ntm.solve(game, objective=objective, dt=1.0 if args.quick else 0.25, seed=0)
    run = eq.simulate(1000, steps=round(30 / eq.dt), seed=0)
    print(f"{name}: the stock ends at {run.x[-1, :, 0].mean():.1f}")
    stock.plot(run.t, run.x[..., 0].mean(1), "k" + style, label=name)
    # A treaty gives both countries the same emissions, since they gain alike from them.
    for country, who in (
        {1: "inland", 2: "coastal"} if objective == "nash" else {1: "each"}
    ).items():
        emissions.plot(run.t[:-1], run.action[..., country].mean(1), style, label=f"{who}, {name}")
for axes, title in ((stock, "Mean stock"), (emissions, "Mean emissions")):
    axes.set(xlabel="time", title=title)
    axes.legend()
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "pollution.png", dpi=120)
