"""Nonlinear games as their fields state them. None has a known answer."""

import math

import torch

from suite.games import Plain, others


def over_edges(game, message, x):
    """The sum at each node of message(neighbour's x - its own)."""
    source, target = game.graph.edge_index
    return torch.zeros_like(x).index_add(1, target, message(x[:, source] - x[:, target]))


def first(x, value):
    """`value` at node 0, and 0 elsewhere."""
    return torch.cat([value[:, None], torch.zeros_like(x[:, 1:])], 1)


class Proportional(Plain):
    def volatility(self, t, x, action):
        return self.noise * x


class Capacity(Proportional):
    """After Reynolds (1987): firms build capacity, and cannot sell it back."""

    def drift(self, t, x, action):
        return action - 0.1 * x

    def running_cost(self, t, x, action):
        return self.price * action + 2 * action**2 - 10 * x * (1 + x.sum(1, keepdim=True)) ** -0.8


class Savings(Plain):
    """Households keep up with each other's consumption, and pay dearly for debt."""

    def drift(self, t, x, action):
        return 0.03 * x + self.income - action - 0.2 * (-x).relu() ** 2

    def running_cost(self, t, x, action):
        return others(action) ** 0.3 / action + 2 * (-x).relu() ** 2

    def terminal_cost(self, x):
        return 4 * (-x / 4).exp() + 5 * (-x).relu() ** 2


class Lake(Plain):
    """Mäler, Xepapadeas and de Zeeuw (2003): farms load a shallow lake (node 0) that can tip."""

    def drift(self, t, x, action):
        return first(x, action.sum(1) - 0.6 * x[:, 0] + x[:, 0] ** 2 / (1 + x[:, 0] ** 2))

    def volatility(self, t, x, action):
        return first(x, self.noise * x[:, 0])

    def running_cost(self, t, x, action):
        return self.harm * x[:, :1] ** 2 - (action + 1e-3).log()


class Batteries(Plain):
    """Owners of batteries (kWh, kW, hours) trade at a price that rises with everyone's demand."""

    def running_cost(self, t, x, action):
        price = 0.25 + 0.1 * math.sin(2 * math.pi * t / 24) + 0.03 * others(action)
        return (
            price * action
            + 0.01 * action**2
            + 0.1 * ((x - self.size).relu() ** 2 + (-x).relu() ** 2)
        )

    def terminal_cost(self, x):
        return 0.05 * (x - self.size / 2) ** 2


class Market(Batteries):
    """The same among any number of batteries: the price follows their mean action."""

    def running_cost(self, t, x, action):
        price = 0.25 + 0.1 * math.sin(2 * math.pi * t / 24) + 0.03 * self.population_mean(action)
        beyond = (x - self.size).relu() ** 2 + (-x).relu() ** 2
        return price * action + 0.01 * action**2 + 0.1 * beyond


class Merge(Plain):
    """Cars (metres, seconds) come into one lane, and keep apart once they are in it."""

    def drift(self, t, x, action):
        return torch.stack([x[..., 1], action], -1)

    def volatility(self, t, x, action):
        return x.new_tensor([0, self.noise])

    def running_cost(self, t, x, action):
        place, speed = x.unbind(-1)
        near = (-(((place[:, :, None] - place[:, None]) / 8) ** 2)).exp().sum(-1) - 1
        return (
            action**2 + 0.5 * (speed - self.cruise) ** 2 + 20 * near * ((place - 60) / 10).sigmoid()
        )


class Wells(Plain):
    """Each has two stable states, likes its own, and wants to agree with its neighbours."""

    def drift(self, t, x, action):
        return x - x**3 + action

    def running_cost(self, t, x, action):
        return action**2 / 2 + (x - self.neighbour_mean(x)) ** 2 / 2 - self.taste * x


class Learning(Proportional):
    """After Fudenberg and Tirole (1983): Cournot firms whose costs fall with experience."""

    def drift(self, t, x, action):
        return action - 0.1 * x

    def running_cost(self, t, x, action):
        return -action * (10 - action.sum(1, keepdim=True) - self.unit * x**-0.3)


class Dealers(Plain):
    """After Avellaneda and Stoikov (2008): dealers quote a bid and an ask, and compete for flow."""

    def flows(self, action):
        return 20 * (-1.5 * action + 0.5 * others(action)).exp()

    def drift(self, t, x, action):
        flows = self.flows(action)
        return flows[..., 0] - flows[..., 1]

    def volatility(self, t, x, action):
        return self.flows(action).sum(-1).sqrt()

    def running_cost(self, t, x, action):
        return self.risk * x**2 - (action * self.flows(action)).sum(-1)

    def terminal_cost(self, x):
        return 0.02 * x**2


class Banks(Plain):
    """Central banks steer output and inflation (in percent) with a rate that stops at zero."""

    def drift(self, t, x, action):
        output, inflation = x.unbind(-1)
        pull = (
            0.2 * (self.neighbour_mean(output) - output)
            - 0.5 * output
            - 0.6 * (action - inflation - 0.5)
        )
        return torch.stack([pull, 0.3 * output - 0.6 * (inflation - 2)], -1)

    def running_cost(self, t, x, action):
        return (x[..., 1] - 2) ** 2 + 0.5 * x[..., 0] ** 2 + 0.1 * (action - 2.5) ** 2


class Lockdown(Plain):
    """After Alvarez, Argente and Lippi (2021): regions lock down against an epidemic, in days."""

    def drift(self, t, x, action):
        well, ill = x.unbind(-1)
        caught = 0.2 * (1 - 0.6 * action) ** 2 * well * (0.9 * ill + 0.1 * self.neighbour_mean(ill))
        return torch.stack([-caught, caught - ill / 12], -1)

    def volatility(self, t, x, action):
        return self.noise * x * x.new_tensor([0, 1])

    def running_cost(self, t, x, action):
        ill = x[..., 1]
        return action**2 + self.harm * ill * (1 + 10 * ill)

    def terminal_cost(self, x):
        return 12 * self.harm * x[..., 1]


class Oil(Proportional):
    """After Harris, Howison and Sircar (2010): Cournot producers, whose wells run dry."""

    def drift(self, t, x, action):
        return -action

    def running_cost(self, t, x, action):
        return -action * (100 - 4 * action.sum(1, keepdim=True)) + 100 * action**2 / (x.relu() + 1)


class Crossing(Plain):
    """As in ilqgames: unicycles (x, y, heading, speed) cross a square, and keep apart."""

    def drift(self, t, x, action):
        heading, speed = x[..., 2], x[..., 3]
        return torch.stack(
            [speed * heading.cos(), speed * heading.sin(), action[..., 0], action[..., 1]], -1
        )

    def volatility(self, t, x, action):
        return self.noise * x.new_tensor([0, 0, 1, 1])

    def running_cost(self, t, x, action):
        place = x[..., :2]
        near = (-(place[:, :, None] - place[:, None]).square().sum(-1) / 2).exp().sum(-1) - 1
        return action.square().sum(-1) + 4 * near

    def terminal_cost(self, x):
        return 2 * (x[..., :2] + self.start[:, :2].to(x)).square().sum(-1)


class Oscillators(Plain):
    """After Yin, Mehta, Meyn and Shanbhag (2012): oscillators pay to fall into step."""

    def drift(self, t, x, action):
        return self.pace + action

    def running_cost(self, t, x, action):
        return action**2 / 2 + self.kappa * over_edges(self, lambda gap: 1 - gap.cos(), x)


class Swing(Plain):
    """The swing equations of a power grid after a fault. Each generator's reserve is limited."""

    def drift(self, t, x, action):
        phase, slip = x.unbind(-1)
        return torch.stack(
            [slip, self.power + action - 0.8 * slip + 0.6 * over_edges(self, torch.sin, phase)], -1
        )

    def volatility(self, t, x, action):
        return x.new_tensor([0, self.noise])

    def running_cost(self, t, x, action):
        return action**2 + 4 * x[..., 1] ** 2


class Capped(Plain):
    """The interbank game, with a cap on what a bank may borrow or lend."""

    def running_cost(self, t, x, action):
        return action**2 / 2 + self.terminal_cost(x)

    def terminal_cost(self, x):
        return self.eps * (x - self.neighbour_mean(x)) ** 2 / 2


class Sectors(Proportional):
    """Ramsey growth: each region saves a share of an output that its neighbours raise."""

    def output(self, x):
        return self.skill * x**0.3 * self.neighbour_mean(x) ** 0.15

    def drift(self, t, x, action):
        return action * self.output(x) - 0.08 * x

    def running_cost(self, t, x, action):
        return -((1 - action) * self.output(x)).log()

    def terminal_cost(self, x):
        return -4 * x.log()


class Hospitals(Lockdown):
    """The epidemic starts small, and costs far more above the hospitals' capacity."""

    def running_cost(self, t, x, action):
        return action**2 / 2 + self.harm * x[..., 1] + 100 * (x[..., 1] - 0.03).relu() ** 2


class Defaults(Plain):
    """Banks (reserves, share in default) fail fast below zero, and those who lent to them lose."""

    def gap(self, x):
        return self.neighbour_mean(x[..., 0]) - x[..., 0]

    def drift(self, t, x, action):
        alive = 1 - x[..., 1]
        failing = 20 * (-x[..., 0] / 0.1).sigmoid() * alive
        return torch.stack(
            [alive * (self.gap(x) + action - 0.6 * self.neighbour_mean(failing)), failing], -1
        )

    def volatility(self, t, x, action):
        return (1 - x[..., 1:]) * x.new_tensor([self.noise, 0])

    def running_cost(self, t, x, action):
        return action**2 / 2 + (1 - x[..., 1]) * self.gap(x) ** 2

    def terminal_cost(self, x):
        return x[..., 1]
