"""The cubic game: two players against their PDE, then a ring, where only the Nash gap can judge."""

import argparse

import networkx as nx

import pyg_ntm
from pyg_ntm.evaluation import strategy_error
from pyg_ntm.games import Cubic

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a milder game on a coarse grid")
args = parser.parse_args()
steps, tol, a, players = (3, 0.01, 0.05, 3) if args.quick else (50, 1e-3, 2.0, 10)

pair = Cubic(nx.path_graph(2), a=a)
eq = pyg_ntm.solve(pair, steps=steps, tol=tol, seed=0)
print("two players:", eq)
print(f"error against the exact equilibrium of its grid: {strategy_error(eq):.1e}")
print(f"error against the PDE, with the grid's own share: {strategy_error(eq, pair.exact()):.1e}")

eq = pyg_ntm.solve(Cubic(nx.cycle_graph(players), a=min(a, 0.1)), steps=steps, tol=tol, seed=0)
gap = eq.nash_gap([0], seed=0)  # on a ring all players are alike
print("a ring:", eq)
print(f"a best response saves {gap.gain[0]:.1e} ± {gap.stderr[0]:.0e} of {gap.cost[0]:.3f}")
