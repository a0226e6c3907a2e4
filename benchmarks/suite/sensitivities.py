"""Nonlinear games as functions of their parameters, with their exact equilibria."""

import math
from collections.abc import Callable
from typing import NamedTuple

import networkx as nx
import torch
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from torch_geometric.data import Data

from pyg_ntm import Game, as_graph
from pyg_ntm.games import Cubic
from suite import exact, games

PAIR = nx.path_graph(2)
_STRIDE = 3e-4  # of the differences


class Rivals(Game):
    """Two players who care only for the gap between their states, and each want another gap."""

    care, pull, tie, noise = 2.0, 0.0, 0.0, 0.5

    def __init__(self, frame=None, rate=0.0, **parameters):
        super().__init__(PAIR, discount=rate, **(frame or {}))
        vars(self).update(parameters, rate=rate)

    def gap(self, x):
        return 2 * (x - self.population_mean(x))

    def drift(self, t, x, action):
        return action - 0.3 * self.gap(x) - self.pull * self.gap(x).sin()

    def volatility(self, t, x, action):
        return self.noise

    def running_cost(self, t, x, action):
        return action**2 / 2 + self.tie * action * action.flip(1) + self.terminal_cost(x)

    def terminal_cost(self, x):
        return self.care * (1 + (self.gap(x) - x.new_tensor([0.5, 0.0])) ** 2).sqrt()


def gap_programme(game, steps, dt=None, social=False):
    """A dynamic programme in the gap, for two players with the same constant noise."""
    h, gaps = dt or game.horizon / steps, torch.linspace(-8, 8, 801, dtype=torch.float64)
    grid, nudge = torch.stack([gaps, -gaps], 1) / 2, 1e-4 * torch.eye(2, dtype=torch.float64)
    width = float(game.noise) * (2 * h) ** 0.5 / float(gaps[1] - gaps[0])

    def total(step, x, action):
        after = x + h * game.drift(step * h, x, action)
        mean = torch.tensor(later[step]((after[:, 0] - after[:, 1]).clamp(-8, 8)))
        return h * game.running_cost(step * h, x, action) + math.exp(-game.rate * h) * mean

    def strategy(step, x, action=None):
        """Each player in turn takes a Newton step."""
        ends = [
            end(step * h, x) if callable(end) else torch.as_tensor(end, dtype=x.dtype)
            for end in game.action_bounds or (-math.inf, math.inf)
        ]
        action, near = 0 * x if action is None else action, x.abs().amax(1) < 2
        for _ in range(40):
            before = action
            for k in range(2):
                tried = torch.stack([total(step, x, action + s * nudge[k]) for s in (-1, 0, 1)])
                low, mid, high = tried.sum(2, True) if social else tried[..., k, None]
                action = action - nudge[k] * (high - low) / 2 / (high + low - 2 * mid).abs()
                action = action.clamp(*ends)
            if (action - before)[near].abs().max() < 1e-8:
                break
        return action

    value, action, later = game.terminal_cost(grid) * (dt is None), None, {}
    for step in reversed(range(steps)):
        smooth = gaussian_filter1d(value, width, 0, mode="nearest", truncate=7)
        later[step] = CubicSpline(gaps, smooth)
        action = strategy(step, grid, action)
        value = total(step, grid, action)
    return strategy


def weighted(graph, weight):
    """`graph` with a tensor of weights, one for each of its edges."""
    ends = torch.tensor(list(graph.edges)).T
    data = Data(edge_index=torch.cat([ends, ends.flip(0)], 1), edge_weight=weight.repeat(2))
    return as_graph(data.update({"num_nodes": len(graph)}), weight=True)


class Case(NamedTuple):
    build: Callable  # from a tensor of parameters to the game
    at: list[float]
    truth: Callable = gap_programme
    options: dict = {}  # for `solve`


def capped(p):
    return Rivals({"action_bounds": (-p[0], 0.9)}, care=p[1], noise=p[2])


def squeezed(p):
    def high(t, x):
        return p[0] + p[1] * (x - x.flip(1)) ** 2

    return Rivals({"action_bounds": (-0.8, high)}, tie=p[2])


def market(p):
    shares = {"mu": p[0], "nu": p[1], "sigma": 0.2, "envy": p[2], "power": p[3]}
    return games.Funds(nx.complete_graph(5), start=1.0, **shares)


def oscillators(p):
    frame = {"spread": math.pi}
    kappa, noise = p if p.requires_grad else p.tolist()
    return games.Kuramoto(PAIR, horizon=3, noise=noise, kappa=kappa, discount=0.5, frame=frame)


def birds(p):
    beta = p[0] if p.requires_grad else p.item()
    return games.Flock(PAIR, horizon=5, beta=beta, noise=0.3, frame={"state_dim": 2})


TREE = nx.random_labeled_tree(10, seed=7)
CLOSED = nx.compose(TREE, nx.Graph([(0, 1)]))
CASES = {
    "rivals": Case(
        lambda p: Rivals(rate=p[0], care=p[1:3], pull=p[3], tie=p[4], noise=p[5]),
        [0.3, 2.0, 1.0, 0.0, 0.0, 0.5],
    ),
    "capped": Case(capped, [0.5, 2.0, 0.5]),
    "squeezed": Case(squeezed, [0.4, 0.1, 0.3]),
    "planner": Case(
        capped,
        [0.8, 2.0, 0.5],
        lambda game, steps: gap_programme(game, steps, social=True),
        {"objective": "social"},
    ),
    "endless": Case(
        lambda p: Rivals({"horizon": math.inf}, rate=p[0], care=p[1], noise=p[2]),
        [0.5, 2.0, 0.5],
        lambda game, steps: gap_programme(game, 100, 0.1),
        {"dt": 0.1},
    ),
    "cubic-at-0": Case(lambda p: Cubic(PAIR, a=p[0], sigma=0.5), [0.0], exact.built_in),
    "cubic": Case(
        lambda p: Cubic(PAIR, a=p[0], eps=p[1], sigma=p[2]), [1.0, 1.0, 0.5], exact.built_in
    ),
    "kuramoto": Case(oscillators, [2.0, 1.0], exact.kuramoto),
    "flock": Case(birds, [0.5], exact.flock),
    "funds": Case(market, [0.08, 0.2, 0.5, 0.5], exact.funds),
    "geared": Case(lambda p: games.Geared(TREE, eps=p), [1.0] * 10, exact.interbank),
    "coupled": Case(lambda p: games.Coupled(TREE, eps=p), [1.0] * 10, exact.interbank),
    "geared-edges": Case(
        lambda p: games.Geared(weighted(CLOSED, p)),
        [float(TREE.has_edge(*edge)) for edge in CLOSED.edges],
        exact.interbank,
    ),
}


def errors(answer, parameters, case, changes, probes=3, paths=300):
    """The relative mean square error of the strategy's derivative, along each of `changes`.

    A backward pass gives one number for each change, so the error is estimated from `probes` sums
    of the actions with random signs, on the answer's own paths.
    """
    source, at = torch.Generator().manual_seed(0), parameters.detach()
    with torch.no_grad():
        states = answer.simulate(paths, seed=1, steps=min(answer.steps, 50)).x[:-1].double()
    steps = [0] * len(states) if "dt" in case.options else range(len(states))
    right = []
    for change in changes:  # forwards, since a parameter at 0 may have to stay positive
        ends = [case.truth(case.build(at + side * change), answer.steps) for side in (0, _STRIDE)]
        actions = [torch.stack(list(map(end, steps, states))) for end in ends]
        right.append((actions[1] - actions[0]).flatten() / _STRIDE)
    right = torch.stack(right)
    actions = [answer.strategy(step * answer.dt, x) for step, x in zip(steps, states, strict=True)]
    actions, miss = torch.stack(actions).flatten(), 0
    for _ in range(probes):
        signs = torch.randn(actions.shape, generator=source).sign().double()
        (found,) = torch.autograd.grad(actions, parameters, signs, retain_graph=True)
        miss = miss + (changes @ found - right @ signs) ** 2 / probes
    return miss / right.square().sum(1)
