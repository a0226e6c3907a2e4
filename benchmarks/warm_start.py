"""A solve that starts from the answer at a parameter 3% away, against one that starts afresh."""

import time
import warnings

import networkx as nx
from suite import cases, games

import pyg_ntm
from pyg_ntm.games import Cubic

BIRDS = {"horizon": 5, "noise": 0.3, "frame": {"state_dim": 2}}
GAMES = {
    "cubic-pair": lambda by: Cubic(cases.PAIR, a=2 * by),
    "coupled": lambda by: games.Coupled(nx.random_labeled_tree(10, seed=7), eps=by),
    "flock": lambda by: games.Flock(cases.PAIR, beta=0.5 * by, **BIRDS),
    "funds": lambda by: cases.funds(envy=0.5 * by).game(),
}


def main() -> None:
    warnings.simplefilter("ignore")
    for name, game in GAMES.items():
        earlier, line = pyg_ntm.solve(game(1.0), seed=0, progress=False), f"{name:12}"
        for label, start in (("cold", None), ("warm", earlier)):
            began = time.perf_counter()
            result = pyg_ntm.solve(game(1.03), start=start, seed=0, progress=False)
            line += f"{label} {time.perf_counter() - began:5.1f} s, converged {result.converged}  "
        print(line, flush=True)


if __name__ == "__main__":
    main()
