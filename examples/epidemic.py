"""An epidemic on a contact network: each town chooses how far to keep its distance.

It shows bounds on states, and one noise that moves two components at once.
"""

import argparse
from pathlib import Path

import networkx as nx
import torch

import pyg_ntm
from pyg_ntm import plots


class Epidemic(pyg_ntm.Game):
    """A state is the shares (susceptible, infected). An action is the share of contacts cut."""

    def __init__(self, graph, *, contagion=0.6, recovery=0.2, harm=0.3, horizon=15.0, **options):
        shares = {"action_bounds": (0, 1), "state_bounds": (0, 1)}
        super().__init__(graph, horizon=horizon, state_dim=2, **shares, **options)
        self.contagion = self.per_player("contagion", contagion)
        self.recovery = self.per_player("recovery", recovery)
        self.harm = self.per_player("harm", harm)

    def infections(self, x, action):
        susceptible, infected = x.unbind(-1)
        met = 0.7 * infected + 0.3 * self.neighbour_mean(infected)
        return self.contagion * (1 - action) * susceptible * met

    def drift(self, t, x, action):
        new = self.infections(x, action)
        return torch.stack([-new, new - self.recovery * x[..., 1]], -1)

    def noise_matrix(self, t, x, action):  # [paths, N, 2, 1]: who falls ill leaves the susceptible
        new = 0.3 * self.infections(x, action)
        return torch.stack([-new, new], -1)[..., None]

    def running_cost(self, t, x, action):
        return action**2 / 2 + self.harm * x[..., 1]

    def terminal_cost(self, x):  # those still ill at the end stay so for 1 / recovery
        return self.harm * x[..., 1] / self.recovery

    def initial_state(self, paths, generator=None):
        draws = torch.rand(paths, self.num_players, generator=generator, device=self.device)
        infected = 0.02 + 0.08 * draws
        return torch.stack([1 - infected, infected], -1)


def ever_infected(game, strategy, steps):
    state, done = game.reset(1000, steps=steps, seed=0), False
    while not done:
        state, _, done = game.step(state, strategy(state.t, state.x))
    return 1 - state.x[..., 0].mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="three towns and five time steps")
    parser.add_argument("--out", type=Path, default=Path(), help="folder for epidemic.png")
    args = parser.parse_args()

    if args.quick:
        game, steps, tol = Epidemic(nx.path_graph(3), horizon=4), 5, 0.02
    else:
        game, steps, tol = Epidemic(nx.florentine_families_graph()), 30, 1e-3
    eq = pyg_ntm.solve(game, steps=steps, tol=tol, seed=0)
    print(eq)
    careless = ever_infected(game, lambda t, x: torch.zeros(x.shape[:2]), steps)
    careful = ever_infected(game, eq.strategy, steps)
    print(f"ever infected: {careless:.3f} with no distancing, {careful:.3f} in equilibrium")
    args.out.mkdir(parents=True, exist_ok=True)
    plots.paths(eq, component=1).savefig(args.out / "epidemic.png")
    print(f"wrote {args.out / 'epidemic.png'}")


if __name__ == "__main__":
    main()
