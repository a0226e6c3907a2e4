"""Opinions in Zachary's karate club: each member is torn between a prejudice and its friends.

After Friedkin and Johnsen (1990), with members who look ahead. The prejudices are made up.
"""

import argparse
from pathlib import Path

import networkx as nx
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure

import pyg_ntm


class Opinions(pyg_ntm.Game):
    def __init__(self, graph, *, prejudice, stubbornness, horizon=3.0):
        super().__init__(graph, horizon=horizon)
        self.prejudice = self.per_player("prejudice", prejudice)
        self.stubbornness = self.per_player("stubbornness", stubbornness)

    def drift(self, t, x, action):
        return action

    def volatility(self, t, x, action):
        return 0.04

    def running_cost(self, t, x, action):
        quarrel = (x - self.neighbour_mean(x)) ** 2
        return (action**2 + self.stubbornness * (x - self.prejudice) ** 2 + 2 * quarrel) / 2

    def terminal_cost(self, x):
        return 0.0

    def initial_state(self, paths, generator=None):
        return 2 * torch.rand(paths, self.num_players, generator=generator, device=self.device) - 1


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse grid")
parser.add_argument("--out", type=Path, default=Path(), help="folder for opinions.png")
args = parser.parse_args()

club, leaders = nx.karate_club_graph(), {0: "instructor", 33: "president"}
prejudice, stubbornness = torch.zeros(34), torch.full((34,), 0.01)
prejudice[[0, 33]], stubbornness[[0, 33]] = torch.tensor([1.0, -1.0]), 20.0
game = Opinions(club, prejudice=prejudice, stubbornness=stubbornness, horizon=8.0)
eq = pyg_ntm.solve(game, steps=8 if args.quick else 100, seed=0)
run = eq.simulate(200, seed=0)
sides = torch.tensor([club.nodes[member]["club"] == "Mr. Hi" for member in club])
agree = ((run.x[-1].mean(0) > 0) == sides).float().mean()
print(eq)
print(f"members who end on the side that they took when the club split: {agree:.1%}")

figure = Figure(figsize=(11, 3.5), layout="constrained")
before, between, after = figure.subplots(1, 3, width_ratios=[1, 1.4, 1])
x, colours, places = run.x[:, 0], colormaps["coolwarm"], nx.kamada_kawai_layout(club, weight=None)
sizes = [40 + 18 * degree for _, degree in club.degree]
for axes, opinions, title in ((before, x[0], "At the start"), (after, x[-1], "At the end")):
    shades = colours((opinions.numpy() + 1) / 2)
    nx.draw_networkx_edges(club, places, ax=axes, edge_color="0.8")
    nx.draw_networkx_nodes(
        club, places, ax=axes, node_color=shades, node_size=sizes, edgecolors="0.3"
    )
    axes.set(title=title)
    axes.set_axis_off()
for member in club:
    style = {"lw": 3, "zorder": 3} if member in leaders else {"lw": 1.2}
    between.plot(run.t, x[:, member], color=colours((float(x[-1, member]) + 1) / 2), **style)
for member, name in leaders.items():
    between.text(game.horizon, 1.13 * prejudice[member], name, ha="right", va="center")
between.set(xlabel="time", ylabel="opinion", ylim=(-1.25, 1.25))
between.set_title("Two stubborn leaders split a club, in equilibrium")
between.spines[["top", "right"]].set_visible(False)
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "opinions.png", dpi=120)
