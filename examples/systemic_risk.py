"""The chance that many banks default: in equilibrium, under a planner, and with no control.

A bank's state is the logarithm of its reserves. It borrows or lends to stay near the banks that it
is exposed to, and defaults if its state ever falls below a barrier; it stays in the game after.
The model is after Carmona, Fouque and Sun (2015). The network in banks.csv is made up.
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure

import pyg_ntm
from pyg_ntm.games import LinearQuadratic

BARRIER, MANY = -0.7, 4

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", nargs="?", default=Path(__file__).with_name("banks.csv"))
parser.add_argument("--quick", action="store_true", help="a coarse grid and few paths")
parser.add_argument("--out", type=Path, default=Path(), help="folder for systemic_risk.png")
args = parser.parse_args()
steps, paths, tol = (5, 2000, 0.01) if args.quick else (50, 50_000, 1e-3)

game = LinearQuadratic(pyg_ntm.as_graph(args.file, weight="exposure"), sigma=0.6, eps=2.0)
strategies = {
    "equilibrium": pyg_ntm.solve(game, steps=steps, tol=tol, seed=0).strategy,
    "planner": pyg_ntm.solve(game, objective="social", steps=steps, tol=tol, seed=0).strategy,
    "no control": lambda t, x: torch.zeros_like(x),
}


@torch.no_grad()
def play(strategy):
    """The number of defaults on each path, and the mean cost. The seed gives all the same noise."""
    state, done, total = game.reset(paths, steps=steps, seed=1), False, 0.0
    lowest = state.x
    while not done:
        state, cost, done = game.step(state, strategy(state.t, state.x))
        lowest, total = torch.minimum(lowest, state.x), total + cost.mean()
    return (lowest < BARRIER).sum(1), total


figure = Figure(figsize=(6.4, 4.2), layout="constrained")
axes = figure.subplots()
print(f"{'':12} mean cost  mean defaults  chance of {MANY} or more")
for name, strategy in strategies.items():
    defaults, cost = play(strategy)
    at_least = (defaults[:, None] >= torch.arange(game.num_players + 1)).double().mean(0)
    chance = (defaults >= MANY).double().mean()
    stderr = (chance * (1 - chance) / paths).sqrt()
    print(f"{name:12} {cost:9.3f}  {defaults.double().mean():13.2f}  {chance:.1%} ± {stderr:.1%}")
    axes.semilogy(at_least[at_least * paths >= 20].numpy(), "o-", label=name)  # rarer is noise

axes.set(xlabel="banks in default", ylabel="chance of at least so many", title="Systemic risk")
axes.legend()
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "systemic_risk.png", dpi=120)
print(f"wrote {args.out / 'systemic_risk.png'}")
