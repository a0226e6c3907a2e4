"""One bank loses much of its reserves. How far does the loss spread, and what if a link is cut?

A bank's state is its reserves above the level that it wants. It raises or pays out capital at a
cost. Once the banks that it is exposed to are short, it loses reserves too, so the same shock does
more harm on a path where they were weak already. The network in banks.csv is made up.
"""

import argparse
from pathlib import Path

import torch

import pyg_ntm
from pyg_ntm import plots

HIT, LOSS, WHEN, CUT = "Core A", -1.5, 0.4, ("Core A", "Small 2")

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse grid and few paths")
parser.add_argument("--out", type=Path, default=Path(), help="folder for contagion.png")
args = parser.parse_args()
steps, paths, tol = (5, 200, 0.03) if args.quick else (20, 4000, 1e-3)


class Contagion(pyg_ntm.Game):
    def drift(self, t, x, action):
        shortfall = torch.nn.functional.softplus(-self.neighbour_mean(x), beta=3)
        return action - 1.5 * shortfall

    def volatility(self, t, x, action):
        return 0.3

    def running_cost(self, t, x, action):
        return action**2 + x**2

    def terminal_cost(self, x):
        return x**2


def losses(graph, start=None):
    """The equilibrium, and by bank the change that the shock makes to its final reserves."""
    eq = pyg_ntm.solve(Contagion(graph), steps=steps, tol=tol, seed=0, start=start)
    shock = LOSS * torch.tensor([name == HIT for name in eq.names])
    plain = eq.simulate(paths, seed=1)
    hit = eq.simulate(paths, seed=1, t0=WHEN, x0=plain.x[round(WHEN / eq.dt)] + shock)
    before, after = (run.to_frame().query("t == 1").set_index("player") for run in (plain, hit))
    return eq, after.x_mean - before.x_mean


graph = pyg_ntm.as_graph(Path(__file__).with_name("banks.csv"), weight="exposure")
eq, with_link = losses(graph)

ends = torch.tensor([graph.names.index(name) for name in CUT])
kept = ~torch.isin(graph.edge_index, ends).all(0)
cut = graph.clone().update(
    {"edge_index": graph.edge_index[:, kept], "edge_weight": graph.edge_weight[kept]}
)
_, without_link = losses(cut, start=eq)

table = with_link.to_frame("as it is").assign(**{"link cut": without_link})
print(f"Change of final reserves after {HIT} loses {-LOSS}, with and without its link to {CUT[1]}")
print(table.sort_values("as it is").rename_axis(None).round(3).to_string())

args.out.mkdir(parents=True, exist_ok=True)
shown = [HIT, "Small 2", "Core B", "Small 5"]
plots.response(eq, {HIT: LOSS}, WHEN, players=shown).savefig(args.out / "contagion.png", dpi=110)
print(f"wrote {args.out / 'contagion.png'}")
