"""Textbook games with a shared state or no horizon, and their equilibria by dense algebra."""

import math

import networkx as nx
import numpy as np
import torch

from pyg_ntm import Game

SHARED = nx.star_graph(["shared", "first", "second"])


class SharedState(Game):
    """Two players move one state by `constant + slope * state + push * (the sum of actions)`."""

    constant, slope, push, start, noise = 0.0, 0.0, 1.0, 0.0, 0.0

    def __init__(self, **options):
        super().__init__(SHARED, passive="shared", **options)
        self.is_shared = torch.tensor([1.0, 0, 0])

    def drift(self, t, x, action):
        total = action.sum(1, keepdim=True)
        return self.is_shared * (self.constant + self.slope * x + self.push * total)

    def volatility(self, t, x, action):
        return self.noise * self.is_shared

    def terminal_cost(self, x):
        return 0.0

    def initial_state(self, paths, generator=None):
        return (self.start * self.is_shared).expand(paths, 3).clone()


class StickyPrice(SharedState):
    """Fershtman and Kamien (1987): two firms sell at one price, which adjusts slowly."""

    constant, slope, push, start = 10.0, -1.0, -1.0, 6.0
    # Twice a player's cost, as a form in (1, the shared state, its own action).
    forms = np.array([[[0, 0, 1], [0, 0, -1], [1, -1, 1]]] * 2)

    def running_cost(self, t, x, action):
        return -action * (self.neighbour_mean(x) - 1 - action / 2)


class Pollution(SharedState):
    """Dockner and Long (1993): two countries emit into one stock."""

    slope, start, noise = -0.1, 30.0, 2.0
    forms = np.array([[[0, 0, -10], [0, damage, 0], [-10, 0, 1]] for damage in (0.01, 0.02)])

    def running_cost(self, t, x, action):
        damage = x.new_tensor([0, 0.01, 0.02])
        return action**2 / 2 - 10 * action + damage * self.neighbour_mean(x) ** 2 / 2


def shared_state_equilibrium(game, discount, steps, h):
    """Backward induction on the one shared state. Without a horizon, the first step's strategy."""
    move = np.array([[1, 0, 0, 0], [h * game.constant, 1 + h * game.slope, *[h * game.push] * 2]])
    seen = [np.eye(4)[[0, 1, 2 + player]] for player in range(2)]
    costs = np.array([h * s.T @ form @ s for s, form in zip(seen, game.forms, strict=True)])
    values, gains = np.zeros((2, 2, 2)), []
    for _ in range(steps):
        totals = costs + math.exp(-discount * h) * move.T @ values @ move
        conditions = totals[[0, 1], [2, 3]]
        gains.insert(0, -np.linalg.solve(conditions[:, 2:], conditions[:, :2]))
        closed = np.vstack([np.eye(2), gains[0]])
        values = closed.T @ totals @ closed

    def strategy(t, x):
        gain = x.new_tensor(gains[0 if math.isinf(game.horizon) else round(t / h)])
        return torch.nn.functional.pad(gain[:, 0] + gain[:, 1] * x[:, :1], (1, 0))

    return strategy


class Duopoly(Game):
    """Ljungqvist and Sargent's: firms pay to change their output, and discount by 0.96 a period."""

    def __init__(self, factor=0.96):
        super().__init__(nx.path_graph(2), horizon=math.inf, discount=-math.log(factor))

    def drift(self, t, x, action):
        return action

    def volatility(self, t, x, action):
        return 0.0

    def running_cost(self, t, x, action):
        return 12 * action**2 - (10 - 2 * x.sum(1, keepdim=True)) * x

    def initial_state(self, paths, generator=None):
        return torch.ones(paths, 2)


def duopoly_equilibrium(t, x):
    """With dt = 1, from QuantEcon's `nnash`."""
    return 0.66846615 - 0.29512482 * x - 0.07584666 * x.flip(1)
