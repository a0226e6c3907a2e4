"""Two regions lock down against an epidemic that costs far more once their hospitals are full.

After Alvarez, Argente and Lippi (2021). Time is in days. The share who are ill spans two decades,
and the cost has a kink at the hospitals' capacity.
"""

import argparse
from pathlib import Path

import networkx as nx
import torch
from matplotlib.figure import Figure

import pyg_ntm

CAPACITY = 0.03  # the share of people who can be ill at once


class Hospitals(pyg_ntm.Game):
    """A state is the shares (susceptible, ill). An action is the share who are locked down."""

    def __init__(self, horizon, ill):
        shares = {"action_bounds": (0, 0.8), "state_bounds": (0, 1)}
        super().__init__(nx.path_graph(["city", "country"]), horizon=horizon, state_dim=2, **shares)
        self.contagion = self.per_player("contagion", [0.2, 0.16])
        self.ill = self.per_player("ill", ill)

    def drift(self, t, x, action):
        susceptible, ill = x.unbind(-1)
        met = 0.9 * ill + 0.1 * self.neighbour_mean(ill)
        caught = self.contagion * (1 - 0.6 * action) ** 2 * susceptible * met
        return torch.stack([-caught, caught - ill / 12], -1)

    def volatility(self, t, x, action):
        return x * x.new_tensor([0, 0.02])

    def running_cost(self, t, x, action):
        ill = x[..., 1]
        return action**2 / 2 + ill + 100 * (ill - CAPACITY).relu() ** 2

    def terminal_cost(self, x):  # those still ill at the end stay so for 12 days
        return 12 * x[..., 1]

    def initial_state(self, paths, generator=None):
        return torch.stack([1 - self.ill, self.ill], -1).repeat(paths, 1, 1)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="ten days, from a later start")
parser.add_argument("--out", type=Path, default=Path(), help="folder for hospitals.png")
args = parser.parse_args()

if args.quick:
    game, steps, tol = Hospitals(10, ill=[0.03, 0.02]), 5, 0.02
else:
    game, steps, tol = Hospitals(180, ill=[3e-3, 5e-4]), 90, 1e-3
eq = pyg_ntm.solve(game, steps=steps, tol=tol, seed=0)
print(eq)
run = eq.simulate(500, seed=0)
careless = pyg_ntm.simulate(game, lambda t, x: 0 * x[..., 0], paths=500, steps=steps, seed=0)
ill, unchecked = (100 * paths.x[..., 1].mean(1) for paths in (run, careless))
print(f"the peak is {unchecked.max():.1f}% ill with no lockdown, {ill.max():.1f}% in equilibrium")

figure = Figure(figsize=(8, 3.4), layout="constrained")
left, right = figure.subplots(1, 2)
for region, name in enumerate(eq.names):
    left.plot(run.t, ill[:, region], f"C{region}", label=name)
    left.plot(run.t, unchecked[:, region], f"C{region}:", label=f"{name}, no lockdown")
    right.plot(run.t[:-1], 100 * run.action[..., region].mean(1), label=name)
left.axhline(100 * CAPACITY, color="0.4", linestyle="--", linewidth=1, label="capacity")
left.set(xlabel="day", ylabel="%", title="Infected, on average")
right.set(xlabel="day", ylabel="%", title="Locked down, on average")
left.legend(fontsize="small")
right.legend()
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "hospitals.png", dpi=120)
