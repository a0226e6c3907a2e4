"""A game of one's own, with vector states: birds that match their neighbours in a gusty wind.

The command line takes the class too: pyg-ntm solve --game flocking:Flocking --set effort=0.5
"""

import argparse
from pathlib import Path

import networkx as nx
import torch

import pyg_ntm
from pyg_ntm import plots


class Flocking(pyg_ntm.Game):
    """A bird's state is its position and velocity on a line, and its action an acceleration."""

    def __init__(self, graph, *, effort=1.0, gust=0.2, **options):
        super().__init__(graph, state_dim=2, **options)
        self.effort = self.per_player("effort", effort)
        self.gust = gust
        self.velocity_only = torch.tensor([0.0, 1.0])

    def drift(self, t, x, action):  # x is [paths, N, 2], and action [paths, N]
        return torch.stack([x[..., 1], action], -1)

    def volatility(self, t, x, action):
        return 0.3 * self.velocity_only

    def common_volatility(self, t, x, action):  # the same gust meets every bird
        return self.gust * self.velocity_only

    def running_cost(self, t, x, action):
        return self.effort * action**2 / 2 + self.terminal_cost(x)

    def terminal_cost(self, x):
        return self.laplacian(x).square().sum(-1) / 2


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="four birds and four time steps")
    parser.add_argument("--out", type=Path, default=Path(), help="folder for flocking.png")
    args = parser.parse_args()

    birds, steps, tol = (4, 4, 0.01) if args.quick else (12, 50, 1e-3)
    game = Flocking(nx.cycle_graph(birds), effort=torch.linspace(0.5, 2.0, birds))
    eq = pyg_ntm.solve(game, steps=steps, tol=tol, seed=0)
    gap = eq.nash_gap([0, birds - 1], seed=0)
    print(eq)
    print(f"Nash gap, the worse of the nimblest and the heaviest bird: {gap.share.max():.3%}")

    apart = game.laplacian(eq.simulate(1000, seed=0).x[-1]).square().mean((0, 1)).sqrt()
    print(f"typical final gap to the neighbours: position {apart[0]:.2f}, velocity {apart[1]:.2f}")
    args.out.mkdir(parents=True, exist_ok=True)
    plots.paths(eq, component=1).savefig(args.out / "flocking.png")
    print(f"wrote {args.out / 'flocking.png'}")


if __name__ == "__main__":
    main()
