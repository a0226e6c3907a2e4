"""Games from the literature, written as their papers state them and in their own units."""

import math

import numpy as np
import torch

from pyg_ntm import Game, as_graph
from pyg_ntm.games import LinearQuadratic, Portfolio


class Plain(Game):
    """Velocity control with constant noise, no final cost, and an optional fixed start."""

    def __init__(self, graph, *, horizon=1.0, noise=0.0, start=None, frame=None, **parameters):
        super().__init__(graph, horizon=horizon, **(frame or {}))
        self.noise = noise
        self.start = None if start is None else torch.as_tensor(start, dtype=torch.float32)
        for name, value in parameters.items():
            setattr(self, name, self.per_player(name, value))

    def drift(self, t, x, action):
        return action

    def volatility(self, t, x, action):
        return self.noise

    def terminal_cost(self, x):
        return 0.0

    def initial_state(self, paths, generator=None):
        if self.start is None:
            return super().initial_state(paths, generator)
        return self.start.expand(paths, *self.state_shape).clone()


def others(x):
    return x.mean(1, keepdim=True)


class SystemicRisk(Plain):
    """Carmona, Fouque and Sun (2015): banks borrow towards the mean, under common noise."""

    def drift(self, t, x, action):
        return self.a * (others(x) - x) + action

    def common_volatility(self, t, x, action):
        return self.common

    def running_cost(self, t, x, action):
        gap = others(x) - x
        return action**2 / 2 - self.q * action * gap + self.eps * gap**2 / 2


class ManyBanks(Plain):
    """The same, written with `population_mean` for any number of banks."""

    def drift(self, t, x, action):
        return self.a * (self.population_mean(x) - x) + action

    def common_volatility(self, t, x, action):
        return 0.4

    def running_cost(self, t, x, action):
        gap = self.population_mean(x) - x
        return action**2 / 2 - action * gap + self.eps * gap**2 / 2

    def terminal_cost(self, x):
        return (self.population_mean(x) - x) ** 2 / 2


class Liquidation(Plain):
    """Cardaliaguet and Lehalle (2018): everyone's trading moves the price of what each holds."""

    def running_cost(self, t, x, action):
        return self.fee * action**2 + self.risk * x**2 - self.impact * x * others(action)

    def terminal_cost(self, x):
        return self.leftover * x**2


class Opinion(Plain):
    """After Friedkin and Johnsen: each is torn between its prejudice and its neighbours."""

    def running_cost(self, t, x, action):
        source, target = self.graph.edge_index
        quarrel = torch.zeros_like(x).index_add(1, target, (x[:, source] - x[:, target]) ** 2)
        return (action**2 + self.stubborn * (x - self.prejudice) ** 2 + quarrel) / 2


class SharedStock(Plain):
    """Dockner and Long (1993): all emit into one stock, of which each state is a copy."""

    def drift(self, t, x, action):
        return action.sum(1, keepdim=True) - 0.1 * x

    def common_volatility(self, t, x, action):
        return self.common or None

    def running_cost(self, t, x, action):
        return math.exp(-0.05 * t) * (
            action**2 / 2 - 10 * self.size * action + self.damage * x**2 / 2
        )


class Regions(SharedStock):
    """The same costs, with a stock in each region that leaks to its neighbours."""

    def drift(self, t, x, action):
        return action - 0.1 * x - 0.2 * self.size * self.laplacian(x / self.size)

    def volatility(self, t, x, action):
        return self.noise * self.size


class StickyPrice(Plain):
    """Fershtman and Kamien (1987): firms sell at one slow price, which each state copies."""

    def drift(self, t, x, action):
        return self.speed * (10 - action.sum(1, keepdim=True) - x)

    def running_cost(self, t, x, action):
        return -math.exp(-0.1 * t) * action * (x - 1 - action / 2)


class Duopoly(Plain):
    """Ljungqvist and Sargent's duopoly, as in QuantEcon: firms pay to change their output."""

    def running_cost(self, t, x, action):
        return 0.96**t * (12 * action**2 - (10 - 2 * x.sum(1, keepdim=True)) * x)


class Pursuit(Plain):
    """Ho, Bryson and Baron (1965): zero-sum, in the plane. Player 0 chases player 1."""

    def running_cost(self, t, x, action):
        effort = action.square().sum(-1)
        cost = (effort[:, 0] - self.sloth * effort[:, 1]) / 2
        return torch.stack([cost, -cost], 1)

    def terminal_cost(self, x):
        cost = self.miss * (x[:, 0] - x[:, 1]).square().sum(-1) / 2
        return torch.stack([cost, -cost], 1)


class Funds(Plain):
    """Lacker and Zariphopoulou (2019): power utility of wealth against the others' geometric mean.

    The action is the fraction of wealth at risk. With `action_dim=2` the second is the rate of
    consumption, as in Lacker and Soret (2020).
    """

    def risked(self, action):
        return action[..., 0] if self.action_dim else action

    def utility(self, x):
        return (x * others(x.log()).exp() ** -self.envy) ** self.power / self.power

    def drift(self, t, x, action):
        return x * (self.risked(action) * self.mu - (action[..., 1] if self.action_dim else 0))

    def volatility(self, t, x, action):
        return x * self.risked(action) * self.nu

    def common_volatility(self, t, x, action):
        return x * self.risked(action) * self.sigma

    def running_cost(self, t, x, action):
        return -self.utility(action[..., 1] * x) if self.action_dim else 0.0

    def terminal_cost(self, x):
        return -self.utility(x)


class Kuramoto(Plain):
    """Carmona, Cormier and Soner (2023): two oscillators that pay for being out of phase."""

    def running_cost(self, t, x, action):
        apart = 1 - torch.cos(x - x.flip(1))
        return math.exp(-self.discount * t) * (action**2 / 2 + self.kappa * apart)


class Flock(Plain):
    """After Cucker and Smale: two birds with position and velocity, who align more when near."""

    def drift(self, t, x, action):
        return torch.stack([x[..., 1], action], -1)

    def volatility(self, t, x, action):
        return x.new_tensor([0.0, self.noise])

    def running_cost(self, t, x, action):
        gap = x - x.flip(1)
        return (action**2 + (gap[..., 1] / (1 + gap[..., 0] ** 2) ** self.beta) ** 2) / 2

    def initial_state(self, paths, generator=None):
        return torch.randn(paths, 2, 2, generator=generator) * torch.tensor([1.0, 0.5])


class LogCost(Plain):
    """Han, Jentzen and E (2018): one controller in `state_dim` dimensions."""

    def drift(self, t, x, action):
        return 2 * action

    def running_cost(self, t, x, action):
        return action.square().sum(-1)

    def terminal_cost(self, x):
        return torch.log((1 + x.square().sum(-1)) / 2)


class Disguised(LinearQuadratic):
    """The linear-quadratic game, with each player's effort a nonlinear function of its action.

    That changes no incentive, so the exact action is `action(x, exact effort)`, on any graph.
    """

    def effort(self, x, action):
        raise NotImplementedError

    def action(self, x, effort):
        raise NotImplementedError

    def drift(self, t, x, action):
        return super().drift(t, x, self.effort(x, action))

    def running_cost(self, t, x, action):
        return super().running_cost(t, x, self.effort(x, action))


class Geared(Disguised):
    """An action does more where the state is large."""

    def effort(self, x, action):
        return action * (0.5 + x * x)

    def action(self, x, effort):
        return effort / (0.5 + x * x)


class Coupled(Disguised):
    """An action must first undo a force that is nonlinear on each edge."""

    def force(self, x):
        source, target = self.graph.edge_index
        pulls = 0.4 * torch.sin(2 * (x[:, source] - x[:, target]))
        return torch.zeros_like(x).index_add(1, target, pulls) / torch.bincount(target)

    def effort(self, x, action):
        return action - self.force(x)

    def action(self, x, effort):
        return effort + self.force(x)


def paper_portfolio(graph) -> Portfolio:
    """With parameters drawn as the paper draws them."""
    ranges = {
        "mu": (0.05, 0.1),
        "nu": (0.2, 0.25),
        "sigma": (0.15, 0.2),
        "delta": (0.8, 1.2),
        "theta": (0.4, 0.6),
    }
    graph, rng = as_graph(graph), np.random.default_rng(0)
    return Portfolio(
        graph, **{name: rng.uniform(*r, graph.num_nodes) for name, r in ranges.items()}
    )
