"""Many households save for old age in one market, where interest falls as their savings rise.

The game is played in years. Nobody can borrow, so the young live from hand to mouth.
"""

import argparse
from pathlib import Path

import networkx as nx
import torch
from matplotlib.figure import Figure

import pyg_ntm


class Households(pyg_ntm.Game):
    """A state is a household's cash after this year's pay, and an action is what it consumes."""

    def __init__(self, count, years):
        super().__init__(
            nx.empty_graph(count), horizon=years, dt=1, discount=0.04, action_bounds=(0, self.cash)
        )
        self.pension = self.per_player("pension", torch.linspace(0.3, 1.2, count))

    def cash(self, t, x):
        return x

    def pay(self, t):
        """It grows for two thirds of life, and then gives way to the pension."""
        age = t / self.horizon
        return self.pension if age > 2 / 3 else torch.full_like(self.pension, 0.6 + 1.5 * age)

    def interest(self, savings):
        return 0.06 / (1 + self.population_mean(savings))

    def drift(self, t, x, action):
        savings = x - action
        return self.interest(savings) * savings + self.pay(t + 1) - action

    def volatility(self, t, x, action):
        return 0.1 * self.pay(t + 1)

    def running_cost(self, t, x, action):
        return -action.log()

    def terminal_cost(self, x):
        return -x.log()

    def initial_state(self, paths, generator=None):
        draws = torch.rand(paths, self.num_players, generator=generator, device=self.device)
        return 0.5 + 0.3 * draws


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="few households and years")
parser.add_argument("--out", type=Path, default=Path(), help="folder for households.png")
args = parser.parse_args()

game = Households(10, 6) if args.quick else Households(500, 30)
eq = pyg_ntm.solve(game, tol=0.01 if args.quick else 1e-3, seed=0)
print(eq)
run = eq.simulate(200, seed=0)
years, savings = run.t[:-1], run.x[:-1] - run.action
interest = torch.stack([game.interest(year).mean() for year in savings])
least, most = savings.mean(1).amax(0)[[-1, 0]].tolist()
print(f"savings peak at {most:.2f} with the smallest pension, and {least:.2f} with the largest")
print(f"the least that anyone ever saves is {savings.min():.2f}")

figure = Figure(figsize=(10, 3.2), layout="constrained")
spending, wealth, rate = figure.subplots(1, 3, sharex=True)
pay = torch.stack([game.pay(year) for year in years.tolist()])
for who in (0, game.num_players // 2, -1):
    (line,) = spending.plot(years, run.action[..., who].mean(1))
    spending.plot(years, pay[:, who], ":", color=line.get_color())
    wealth.plot(years, savings[..., who].mean(1), label=f"pension {game.pension[who]:.2f}")
rate.plot(years, 100 * interest, "k")
spending.set(xlabel="year", title="Mean consumption, and pay (dotted)")
wealth.set(xlabel="year", title="Mean savings")
rate.set(xlabel="year", title="Interest (%)")
wealth.legend()
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "households.png", dpi=120)
