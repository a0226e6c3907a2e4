"""Two cars come side by side to where their lanes merge, and one must let the other go first.

Units are metres and seconds. The cost is not convex, and braking and acceleration are limited.
"""

import argparse
from pathlib import Path

import networkx as nx
import torch
from matplotlib.figure import Figure

import pyg_ntm

MERGE = 60.0  # where the lanes meet


class Cars(pyg_ntm.Game):
    """A state is (place, speed), and an action the acceleration."""

    def __init__(self):
        graph = nx.path_graph(["ramp", "main road"])
        super().__init__(graph, horizon=8, state_dim=2, action_bounds=(-4, 2))
        self.cruise = self.per_player("cruise", [14.0, 14.5])

    def drift(self, t, x, action):
        return torch.stack([x[..., 1], action], -1)

    def volatility(self, t, x, action):
        return x.new_tensor([0, 0.3])

    def running_cost(self, t, x, action):
        place, speed = x.unbind(-1)
        near = torch.exp(-(((place - self.neighbour_mean(place)) / 8) ** 2))
        in_one_lane = torch.sigmoid((place - MERGE) / 10)
        return action**2 + (speed - self.cruise) ** 2 / 2 + 20 * near * in_one_lane

    def terminal_cost(self, x):
        return 0.0

    def initial_state(self, paths, generator=None):
        return torch.tensor([[0.0, 14], [4, 14]], device=self.device).repeat(paths, 1, 1)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="ten time steps")
parser.add_argument("--out", type=Path, default=Path(), help="folder for cars.png")
args = parser.parse_args()

game = Cars()
eq = pyg_ntm.solve(game, steps=10 if args.quick else 50, tol=0.02 if args.quick else 1e-3, seed=0)
print(eq)
run = eq.simulate(1000, seed=0)
place, speed = run.x.unbind(-1)
gap = place[..., 1] - place[..., 0]
at_merge = gap.gather(0, (place[..., 0] < MERGE).sum(0, keepdim=True))
print(f"the gap grows from {gap[0].mean():.1f} m to {at_merge.mean():.1f} m at the merge")
print(f"the least of 1000 is {at_merge.min():.1f} m")

figure = Figure(figsize=(8, 3.4), layout="constrained")
left, right = figure.subplots(1, 2)
left.plot(place[:, :30, 0], gap[:, :30], "k", alpha=0.25, linewidth=0.8)
left.axvline(MERGE, color="C3", linestyle="--", label="the lanes meet")
left.set(xlabel="the ramp car's place (m)", ylabel="m", title="The gap, on 30 paths")
for car, name in enumerate(eq.names):
    low, high = speed[..., car].quantile(torch.tensor([0.05, 0.95]), 1)
    right.plot(run.t, speed[..., car].mean(1), label=name)
    right.fill_between(run.t, low, high, alpha=0.2)
right.set(xlabel="time (s)", ylabel="m/s", title="Mean speed, and 90% of paths")
left.legend()
right.legend()
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "cars.png", dpi=120)
