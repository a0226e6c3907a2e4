"""One script for one process or for many, which share the work of a solve.

python many_processes.py
torchrun --nproc-per-node 2 many_processes.py
"""

import argparse
import os

import networkx as nx

import pyg_ntm
from pyg_ntm.games import LinearQuadratic

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("--quick", action="store_true", help="twelve players and five time steps")
args = parser.parse_args()
players, steps = (12, 5) if args.quick else (10_000, 50)

# Every process must build the same game, so a random graph needs a seed.
graph = nx.watts_strogatz_graph(players, 4, 0.1, seed=0)
eq = pyg_ntm.solve(LinearQuadratic(graph), steps=steps, seed=0, progress=True)
if os.environ.get("RANK", "0") == "0":
    print(eq)
