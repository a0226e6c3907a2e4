"""Which links of a network of banks cost the most, and what subsidy would do best?

A bank that closes its gap to its neighbours also closes theirs, and is not paid for that. So banks
do too little, and a subsidy on their effort brings them nearer to what a planner would choose.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch_geometric.data import Data

import pyg_ntm
from pyg_ntm.games import LinearQuadratic

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse grid and few paths")
parser.add_argument("--out", type=Path, default=Path(), help="folder for design.png")
args = parser.parse_args()
steps, paths, rounds = (4, 200, 2) if args.quick else (20, 4000, 8)

banks = pyg_ntm.as_graph(Path(__file__).with_name("banks.csv"), weight="exposure")
once = banks.edge_index[0] < banks.edge_index[1]
ends, exposure = banks.edge_index[:, once], banks.edge_weight[once].double()


class Subsidised(LinearQuadratic):
    """The state pays a share of each bank's cost of effort."""

    def running_cost(self, t, x, action):
        return super().running_cost(t, x, action) - self.share * action**2 / 2


def total_cost(exposure, share=0.0, **options):
    """Of everyone, the state included: the subsidised strategy, played in the plain game."""
    links = Data(edge_index=torch.cat([ends, ends.flip(0)], 1), edge_weight=exposure.repeat(2))
    graph = pyg_ntm.as_graph(links.update({"num_nodes": banks.num_nodes}), weight=True)
    game = Subsidised(graph, eps=4)
    game.share = share
    eq = pyg_ntm.solve(game, steps=steps, seed=0, **options)
    return pyg_ntm.simulate(LinearQuadratic(graph, eps=4), eq, paths, seed=0).cost.mean(0).sum()


# One backward pass ranks all links. Two more solves check the largest effect.
weights = exposure.clone().requires_grad_()
(selfish := total_cost(weights, differentiable=True)).backward()
effect = weights.grad * exposure / selfish.item()
top = torch.arange(len(exposure)) == effect.abs().argmax()
above, below = (total_cost(exposure * (1 + change * top)) for change in (0.02, -0.02))
check = (above - below) / 0.04 / selfish.item()
print(f"largest elasticity {effect[top].item():.4f}, and by differences {check:.4f}")
assert abs(check / effect[top].item() - 1) < 0.03

share = torch.zeros((), dtype=torch.float64, requires_grad=True)
optimiser, tried = torch.optim.SGD([share], lr=1.5 / selfish.item()), []
for _ in range(rounds):
    optimiser.zero_grad()
    (cost := total_cost(exposure, share, differentiable=True)).backward()
    tried.append((share.item(), cost.item()))
    optimiser.step()
planned = total_cost(exposure, objective="social").item()
print(f"total cost {selfish:.3f}, subsidised {cost:.3f}, planned {planned:.3f}")
print(f"best subsidy {tried[-1][0]:.2f}")
assert planned < cost < selfish

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4.2), layout="constrained")
order = effect.argsort()
left.barh([f"{banks.names[i]} – {banks.names[j]}" for i, j in ends.T[order]], effect[order])
left.set_xlabel("% of total cost for 1% more exposure")
left.tick_params(axis="y", labelsize=8)
right.plot(*zip(*tried, strict=True), "o-", label="gradient steps")
right.axhline(planned, color="0.5", linestyle="--", label="planner")
right.set(xlabel="share of effort that is subsidised", ylabel="total cost")
right.legend()
for axes in (left, right):
    axes.locator_params(axis="x", nbins=5)
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "design.png", dpi=110)
print(f"wrote {args.out / 'design.png'}")
