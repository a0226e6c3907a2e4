"""A duopoly with no horizon, in which firms pay to change their output.

From Ljungqvist and Sargent, "Recursive Macroeconomic Theory", with QuantEcon's parameters.
"""

import argparse
import math
import warnings
from pathlib import Path

import networkx as nx
import torch
from matplotlib.figure import Figure

import pyg_ntm


class Duopoly(pyg_ntm.Game):
    """A state is a firm's output, and an action its change."""

    def drift(self, t, x, action):
        return action

    def volatility(self, t, x, action):
        return 0.0

    def running_cost(self, t, x, action):
        price = 10 - 2 * x.sum(1, keepdim=True)
        return 12 * action**2 - price * x

    def initial_state(self, paths, generator=None):
        return torch.ones(paths, 2, device=self.device)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="without the cartel")
parser.add_argument("--out", type=Path, default=Path(), help="folder for duopoly.png")
args = parser.parse_args()

warnings.filterwarnings("ignore", "the time step of 1 is coarse")  # this game has periods
game = Duopoly(nx.path_graph(2), horizon=math.inf, discount=-math.log(0.96))
answers = {"competition": pyg_ntm.solve(game, dt=1, seed=0)}
if not args.quick:
    answers["cartel"] = pyg_ntm.solve(game, objective="social", dt=1, seed=0)
base, own, rival = answers["competition"].strategy(0, [[0.0, 0], [1, 0], [0, 1]])[:, 0]
print(f"firm 1 changes its output by {base:.5f} - {base - own:.5f} q1 - {base - rival:.5f} q2")
print("QuantEcon's nnash gives      0.66847 - 0.29512 q1 - 0.07585 q2")

figure = Figure(figsize=(6.4, 3.4), layout="constrained")
axes = figure.subplots()
for name, answer in answers.items():
    run = answer.simulate(steps=20)
    axes.plot(run.t, 10 - 2 * run.x[:, 0].sum(1), "o-", label=name)
axes.set(xlabel="period", ylabel="price", xticks=range(0, 21, 5), title="A duopoly's price")
axes.legend()
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "duopoly.png", dpi=120)
