"""Recover each bank's penalty from its observed lending, with standard errors.

The data are simulated: paths of the true equilibrium, whose actions are recorded with an error.
Every trial of the penalties is a new equilibrium, so the fit knows that one bank's penalty changes
what all the others do.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import pyg_ntm
from pyg_ntm.games import LinearQuadratic

ERROR = 0.1  # the standard deviation of a recorded action's error

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse grid and few rounds")
parser.add_argument("--out", type=Path, default=Path(), help="folder for calibration.png")
args = parser.parse_args()
steps, rounds, draws = (3, 6, 20) if args.quick else (20, 20, 200)
torch.manual_seed(0)

graph = pyg_ntm.as_graph(Path(__file__).with_name("banks.csv"), weight="exposure")
truth = 0.5 + 2.5 * torch.rand(graph.num_nodes)
run = pyg_ntm.solve(LinearQuadratic(graph, eps=truth), steps=steps, seed=0).simulate(100, seed=1)
recorded = run.action + ERROR * torch.randn(run.action.shape)

penalty = torch.ones(graph.num_nodes, requires_grad=True)
optimiser = torch.optim.LBFGS([penalty], max_iter=rounds)


def actions():
    """At the recorded states, in the equilibrium of the present penalties."""
    game = LinearQuadratic(graph, eps=penalty)
    eq = pyg_ntm.solve(game, steps=steps, seed=0, differentiable=True)
    return torch.stack([eq.strategy(step / steps, run.x[step]) for step in range(steps)])


def misfit():
    optimiser.zero_grad()
    (loss := (actions() - recorded).square().sum() / (2 * ERROR**2)).backward()
    return loss


optimiser.step(misfit)

# The information matrix is the covariance of the misfit's gradient over fresh errors.
fitted = actions()
errors = torch.randn(draws, *fitted.shape) / ERROR
scores = torch.stack(
    [torch.autograd.grad(fitted, penalty, e, retain_graph=True)[0] for e in errors]
)
found, stderr = penalty.detach(), scores.T.cov().inverse().diagonal().sqrt()
misses = (found - truth).abs() / stderr
print(f"mean standard error {stderr.mean():.3f}")
print(f"largest miss {misses.max():.1f} standard errors")
assert misses.max() < 4, "the fit missed the true penalties"

figure, axes = plt.subplots(figsize=(5, 4), layout="constrained")
axes.axline((1, 1), slope=1, color="0.7", linewidth=1)
axes.errorbar(truth, found, 2 * stderr, fmt="o", markersize=4, capsize=3)
axes.set(xlabel="true penalty", ylabel="estimate, with two standard errors")
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "calibration.png", dpi=110)
print(f"wrote {args.out / 'calibration.png'}")
