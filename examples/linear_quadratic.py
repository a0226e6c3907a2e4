"""The linear-quadratic game on the karate club: solve it, check the answer, and draw it."""

import argparse
from pathlib import Path

import networkx as nx

import pyg_ntm
from pyg_ntm import plots
from pyg_ntm.evaluation import strategy_error
from pyg_ntm.games import LinearQuadratic

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="six players and five time steps")
parser.add_argument("--out", type=Path, default=Path(), help="folder for the figures")
args = parser.parse_args()

graph = nx.karate_club_graph()
game = LinearQuadratic(graph.subgraph(range(6)) if args.quick else graph, a=0.1, sigma=0.5)
eq = pyg_ntm.solve(game, steps=5 if args.quick else 50, seed=0)
gap = eq.nash_gap([0, 1], seed=0)

print(eq)
print(f"error against the exact equilibrium: {strategy_error(eq):.1e}")
print(f"the first two players have a Nash gap of up to {gap.share.max():.3%}")

args.out.mkdir(parents=True, exist_ok=True)
plots.paths(eq).savefig(args.out / "lq_paths.png")
plots.influence(eq).savefig(args.out / "lq_influence.png")
print(f"wrote lq_paths.png and lq_influence.png in {args.out.resolve()}")
