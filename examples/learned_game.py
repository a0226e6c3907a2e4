"""Train a PyG model through an equilibrium: from nodes' features, to their penalties, to actions.

The model sees only how the players of one network act. It is then asked for the penalties of the
players of another. The data are made up: a penalty grows with a node's own first feature, and with
its neighbours' second.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import torch
from torch_geometric.nn import SAGEConv

import pyg_ntm
from pyg_ntm.games import LinearQuadratic

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse grid and few rounds")
parser.add_argument("--out", type=Path, default=Path(), help="folder for learned_game.png")
args = parser.parse_args()
steps, rounds, players = (3, 5, 12) if args.quick else (20, 40, 30)
torch.manual_seed(0)


def network(seed):
    """A graph, its nodes' features, and their true penalties."""
    graph = pyg_ntm.as_graph(nx.connected_watts_strogatz_graph(players, 4, 0.3, seed=seed))
    features = torch.randn(players, 2)
    around = LinearQuadratic(graph).neighbour_mean(features[None, :, 1])[0]
    return graph, features, (0.5 + 0.4 * features[:, 0] + 0.6 * around).exp()


def penalties(graph, features):
    return model(features, graph.edge_index)[:, 0].exp()


graph, features, truth = network(0)
run = pyg_ntm.solve(LinearQuadratic(graph, eps=truth), steps=steps, seed=0).simulate(64, seed=1)

model, losses, eq = SAGEConv(2, 1), [], None
optimiser = torch.optim.Adam(model.parameters(), lr=0.1, betas=(0.7, 0.99))
for _ in range(rounds):
    game = LinearQuadratic(graph, eps=penalties(graph, features))
    eq = pyg_ntm.solve(game, steps=steps, seed=0, start=eq, differentiable=True)
    action = torch.stack([eq.strategy(step / steps, run.x[step]) for step in range(steps)])
    loss = (action - run.action).square().mean() / run.action.square().mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    losses.append(loss.item())

graph, features, truth = network(1)
found = penalties(graph, features).detach()
print(f"loss from {losses[0]:.1e} to {losses[-1]:.1e}")
print(f"penalties on a new network are off by {(found / truth - 1).abs().mean():.1%}")
assert losses[-1] < losses[0] / (2 if args.quick else 100), "the model did not learn"

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.5), layout="constrained")
left.semilogy(losses)
left.set(xlabel="step", ylabel="relative squared error of the actions")
right.axline((1, 1), slope=1, color="0.7", linewidth=1)
right.plot(truth, found, "o", markersize=4)
right.set(xlabel="true penalty, on a new network", ylabel="the model's")
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "learned_game.png", dpi=110)
print(f"wrote {args.out / 'learned_game.png'}")
