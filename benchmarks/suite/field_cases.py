"""The field games, each with its graph and parameters."""

import math

import networkx as nx
import numpy as np

from suite import field_games as games
from suite.cases import PAIR, uniform
from suite.graphs import small_world

TRIO, HUB = nx.complete_graph(3), nx.star_graph(2)
CLUB = nx.Graph(nx.karate_club_graph().edges)  # without its weights
FAMILIES = nx.convert_node_labels_to_integers(nx.florentine_families_graph())


def epidemic(graph):
    n = len(graph)
    start = np.stack([np.full(n, 0.99), np.geomspace(1e-2, 1e-3, n)], 1)
    return games.Lockdown(
        graph,
        horizon=120,
        noise=0.03,
        start=start,
        harm=uniform(2, 4, n, 1),
        frame=dict(state_dim=2, action_bounds=(0, 1), state_bounds=(0, 1)),
    )


def crossing(cars):
    angle = np.arange(cars) * 2 * np.pi / (cars + 0.6)
    start = np.stack(
        [-5 * np.cos(angle), -5 * np.sin(angle), angle + 0.1, 1.5 + 0.2 * np.arange(cars)], 1
    )
    return games.Crossing(
        nx.complete_graph(cars),
        horizon=6,
        noise=0.05,
        start=start,
        frame=dict(state_dim=4, action_dim=2),
    )


def wells(graph):
    return games.Wells(
        graph, horizon=3, noise=0.5, taste=uniform(-0.5, 0.5, len(graph), 2), frame=dict(spread=1.2)
    )


def swing(graph):
    power = uniform(-0.4, 0.4, len(graph), 3)
    return games.Swing(
        graph,
        horizon=4,
        noise=0.2,
        power=power - power.mean(),
        frame=dict(state_dim=2, spread=1.0, action_bounds=(-0.5, 0.5)),
    )


def sectors(graph):
    n = len(graph)
    return games.Sectors(
        graph,
        horizon=20,
        noise=0.08,
        start=uniform(0.5, 3, n, 4),
        skill=uniform(0.8, 1.2, n, 5),
        frame=dict(discount=0.04, action_bounds=(0, 0.9)),
    )


def capped(graph):
    return games.Capped(
        graph,
        noise=0.5,
        eps=uniform(2, 6, len(graph), 8),
        frame=dict(spread=1.0, action_bounds=(-0.6, 0.6)),
    )


def market(n):
    sizes, frame = uniform(5, 13.5, n, 6), dict(action_bounds=(-3, 3))
    return games.Market(
        nx.empty_graph(n), horizon=24, noise=0.3, start=3.0, size=sizes, frame=frame
    )


POSITIVE = dict(action_bounds=(0, None))
GAMES = {
    "capacity": lambda: games.Capacity(
        PAIR,
        horizon=10,
        noise=0.2,
        start=[0.5, 4.0],
        price=[2.0, 3.0],
        frame=dict(discount=0.1, **POSITIVE),
    ),
    "savings": lambda: games.Savings(
        PAIR,
        horizon=10,
        noise=0.3,
        start=[0.2, 3.0],
        income=[0.8, 1.2],
        frame=dict(discount=0.08, action_bounds=(0.05, None)),
    ),
    "lake": lambda: games.Lake(
        HUB,
        horizon=20,
        noise=0.1,
        start=[0.4, 0, 0],
        harm=1.5,
        frame=dict(discount=0.03, passive=[0], action_bounds=(0, 0.5)),
    ),
    "batteries": lambda: games.Batteries(
        TRIO,
        horizon=24,
        noise=0.3,
        start=3.0,
        size=[5.0, 10.0, 13.5],
        frame=dict(action_bounds=(-3, 3)),
    ),
    "merge": lambda: games.Merge(
        PAIR,
        horizon=8,
        noise=0.3,
        start=[[0, 14], [4, 14]],
        cruise=[14.0, 14.5],
        frame=dict(state_dim=2, action_bounds=(-4, 2)),
    ),
    "wells": lambda: wells(PAIR),
    "learning": lambda: games.Learning(
        PAIR,
        horizon=10,
        noise=0.1,
        start=[1.0, 3.0],
        unit=[7.0, 8.0],
        frame=dict(discount=0.1, **POSITIVE),
    ),
    "dealers": lambda: games.Dealers(
        PAIR, horizon=2, start=[0.0, 4.0], risk=[0.05, 0.1], frame=dict(action_dim=2)
    ),
    "banks": lambda: games.Banks(
        PAIR,
        horizon=8,
        noise=0.5,
        start=[[-4, 0.5], [-1, 1.5]],
        frame=dict(state_dim=2, discount=0.02, **POSITIVE),
    ),
    "lockdown": lambda: epidemic(PAIR),
    "oil": lambda: games.Oil(
        PAIR,
        horizon=20,
        noise=0.05,
        start=[40.0, 100.0],
        frame=dict(discount=0.05, state_bounds=(0, None), **POSITIVE),
    ),
    "crossing-3": lambda: crossing(3),
    "lockdown-8": lambda: epidemic(nx.wheel_graph(8)),
    "oscillators-6": lambda: games.Oscillators(
        nx.cycle_graph(6),
        horizon=3,
        noise=0.7,
        kappa=0.6,
        pace=uniform(-0.5, 0.5, 6, 9),
        frame=dict(spread=math.pi),
    ),
    "swing-15": lambda: swing(FAMILIES),
    "wells-34": lambda: wells(CLUB),
    "capped-50": lambda: capped(small_world(50)),
    "sectors-60": lambda: sectors(small_world(60)),
    "hospitals-8": lambda: games.Hospitals(
        nx.wheel_graph(8),
        horizon=180,
        noise=0.02,
        start=np.stack([np.full(8, 0.999), uniform(5e-4, 1.5e-3, 8, 13)], 1),
        harm=1.0,
        frame=dict(state_dim=2, action_bounds=(0, 0.8), state_bounds=(0, 1)),
    ),
    "defaults-30": lambda: games.Defaults(
        small_world(30),
        noise=0.6,
        start=np.stack([uniform(0.6, 1.2, 30, 14), np.zeros(30)], 1),
        frame=dict(state_dim=2, state_bounds=([-math.inf, 0], [math.inf, 1])),
    ),
}
LARGE = {
    "market-500": lambda: market(500),
    "market-2000": lambda: market(2000),
    "capped-2000": lambda: capped(small_world(2000)),
    "sectors-1000": lambda: sectors(small_world(1000)),
    "sectors-10000": lambda: sectors(small_world(10_000)),
    "sectors-5000": lambda: sectors(small_world(5000)),
    "capped-5000": lambda: capped(small_world(5000)),
    "sectors-100000": lambda: sectors(small_world(100_000)),
}
