"""Fund managers who are judged against each other, and so change the risk that they take.

From Lacker and Zariphopoulou (2019), "Mean field and n-agent games for optimal investment under
relative performance criteria", with power utility.
"""

import argparse
from pathlib import Path

import networkx as nx
import torch
from matplotlib.figure import Figure

import pyg_ntm

RETURN, OWN_RISK, MARKET_RISK, POWER = 0.08, 0.2, 0.2, 0.5


class Funds(pyg_ntm.Game):
    """A state is a fund's wealth, and an action the fraction of it that is at risk."""

    def __init__(self, graph, *, envy, **options):
        super().__init__(graph, **options)
        self.envy = self.per_player("envy", envy)

    def drift(self, t, x, action):
        return x * action * RETURN

    def volatility(self, t, x, action):
        return x * action * OWN_RISK

    def common_volatility(self, t, x, action):
        return x * action * MARKET_RISK

    def running_cost(self, t, x, action):
        return 0.0

    def terminal_cost(self, x):
        benchmark = x.log().mean(1, keepdim=True).exp()
        return -((x / benchmark**self.envy) ** POWER) / POWER

    def initial_state(self, paths, generator=None):
        return torch.ones(paths, self.num_players, device=self.device)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="two funds and two time steps")
parser.add_argument("--out", type=Path, default=Path(), help="folder for funds.png")
args = parser.parse_args()
funds, steps, horizon, tol = (2, 2, 0.1, 0.01) if args.quick else (5, 50, 1.0, 1e-3)

envy = torch.linspace(0, 1, funds)
game = Funds(nx.complete_graph(funds), envy=envy, horizon=horizon)
eq = pyg_ntm.solve(game, steps=steps, tol=tol, seed=0)
at_risk = eq.strategy(0, torch.ones(funds))
merton = RETURN / (1 - POWER) / (OWN_RISK**2 + MARKET_RISK**2)
print(eq)
print(f"at risk: {at_risk[0]:.2f} with no envy, {at_risk[-1]:.2f} with most; Merton's {merton:.2f}")

figure = Figure(figsize=(6.4, 3.4), layout="constrained")
axes = figure.subplots()
axes.plot(envy, at_risk, "o-", label="equilibrium")
axes.axhline(merton, color="0.5", linestyle="--", label="a fund alone (Merton)")
axes.set(xlabel="a fund's weight on the benchmark", ylabel="fraction of wealth at risk")
axes.set_title(f"{funds} funds in one market")
axes.legend()
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "funds.png", dpi=120)
