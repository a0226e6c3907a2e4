"""Each case: a game with its parameters, and the way to its exact equilibrium."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import networkx as nx
import numpy as np

from pyg_ntm import Game, as_graph
from pyg_ntm.games import Cubic, LinearQuadratic
from suite import exact, games
from suite.graphs import TEN, cycle, lattice, small_world


class Case(NamedTuple):
    game: Callable[[], Game]
    exact: Callable | None = exact.affine  # of the game and the number of steps


PAIR = nx.path_graph(2)
PLANE = {"state_dim": 2, "action_dim": 2}


def uniform(low: float, high: float, count: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).uniform(low, high, count)


def opinion(noise: float) -> Case:
    prejudice = uniform(0, 1, 15, 1)
    tempers = {"start": prejudice, "prejudice": prejudice, "stubborn": uniform(0.1, 2, 15, 0)}
    return Case(
        partial(games.Opinion, nx.florentine_families_graph(), horizon=5, noise=noise, **tempers)
    )


def liquidation(start: list[float]) -> Case:
    market = {"impact": 0.4, "fee": 0.2, "risk": 0.1, "leftover": 2.5}
    return Case(partial(games.Liquidation, PAIR, horizon=5, start=start, **market))


def stock(common: float) -> Case:
    world = {"start": 30.0, "size": 1.0, "damage": [0.01, 0.02], "common": common}
    return Case(partial(games.SharedStock, PAIR, horizon=50, **world))


def regions(size: np.ndarray) -> Case:
    world = {"start": 30 * size, "size": size, "damage": np.linspace(0.01, 0.02, 6), "common": 0.0}
    return Case(partial(games.Regions, nx.path_graph(6), horizon=50, noise=2.0, **world))


def systemic() -> Case:
    banks = {"noise": 0.98, "common": 0.2, "start": 0.0, "a": 1, "q": 1, "eps": 10}
    return Case(partial(games.SystemicRisk, nx.complete_graph(10), **banks))


def pursuit() -> Case:
    chase = {"noise": 0.3, "start": [[0, 0], [10, 5]], "sloth": 2, "miss": 5}
    return Case(partial(games.Pursuit, PAIR, horizon=5, frame=PLANE, **chase))


def funds(**changes) -> Case:
    market = {"mu": 0.08, "nu": 0.2, "sigma": 0.2, "envy": 0.5, "power": 0.5} | changes
    return Case(partial(games.Funds, nx.complete_graph(5), start=1.0, **market), exact.funds)


def kuramoto() -> Case:
    pair = {"noise": 1.0, "kappa": 2, "discount": 0.5, "frame": {"spread": math.pi}}
    return Case(partial(games.Kuramoto, PAIR, horizon=5, **pair), exact.kuramoto)


def flock() -> Case:
    birds = {"noise": 0.3, "beta": 0.5, "frame": {"state_dim": 2}}
    return Case(partial(games.Flock, PAIR, horizon=5, **birds), exact.flock)


def log_cost(size: int) -> Case:
    space = {"noise": 2**0.5, "start": 0.0, "frame": {"state_dim": size, "action_dim": size}}
    return Case(partial(games.LogCost, nx.empty_graph(1), **space), exact.log_cost)


def interbank(family: type, graph: Callable, unlike: bool = False) -> Case:
    """Among unlike players, eps and c each range tenfold."""

    def game() -> Game:
        data = as_graph(graph())
        eps, c = 10 ** uniform(-0.5, 0.5, (2, data.num_nodes), 1) if unlike else (1.0, 1.0)
        return family(data, eps=eps, c=c)

    return Case(game, exact.interbank)


def built_in(family: Callable, graph: Callable, **parameters) -> Case:
    return Case(lambda: family(graph(), **parameters), exact.built_in)


def _world(n: int) -> Callable:
    return partial(small_world, n)


def _hubs(links: int) -> Callable:
    return partial(nx.barabasi_albert_graph, 500, links, seed=0)


_tree = partial(nx.random_labeled_tree, 10, seed=7)

GROUPS: dict[str, dict[str, Case]] = {
    "affine": {
        "systemic": systemic(),
        "liquidation": liquidation([10.0, 10.0]),
        "predator": liquidation([10.0, 0.0]),
        "opinion": opinion(0.1),
        "opinion-calm": opinion(0.0),
        "stock": stock(2.0),
        "stock-calm": stock(0.0),
        "regions": regions(np.logspace(0, 3, 6)),
        "sticky-price": Case(partial(games.StickyPrice, PAIR, horizon=10, start=6.0, speed=1.0)),
        "duopoly": Case(partial(games.Duopoly, PAIR, horizon=50, start=1.0)),
        "pursuit": pursuit(),
    },
    "nonlinear": {
        "funds": funds(),
        "funds-unlike": funds(
            mu=uniform(0.1, 0.2, 5, 0),
            nu=uniform(0.2, 0.4, 5, 1),
            sigma=uniform(0.2, 0.4, 5, 2),
            envy=uniform(0, 1, 5, 3),
        ),
        "consumption": funds(frame={"action_dim": 2, "action_bounds": ([-math.inf, 0.0], None)}),
        "kuramoto": kuramoto(),
        "flock": flock(),
        "log-cost-1": log_cost(1),
        "log-cost-10": log_cost(10),
        "geared": interbank(games.Geared, _tree),
        "coupled": interbank(games.Coupled, _tree),
    },
    "paper": {
        "lq-cycle": built_in(LinearQuadratic, TEN["10-cycle"]),
        "lq-star": built_in(LinearQuadratic, TEN["10-star"]),
        "lq-tree": built_in(LinearQuadratic, TEN["random tree of 10"]),
        "lq-20-hops-3-q": built_in(LinearQuadratic, _world(20), hops=3, q=0.5),
        "lq-karate": built_in(LinearQuadratic, nx.karate_club_graph),
        "portfolio-cycle": built_in(games.paper_portfolio, TEN["10-cycle"]),
        "portfolio-star": built_in(games.paper_portfolio, TEN["10-star"]),
        "portfolio-tree": built_in(games.paper_portfolio, TEN["random tree of 10"]),
        "cubic-pair": built_in(Cubic, lambda: PAIR, a=2),
    },
    "large": {
        "hubs-500": interbank(LinearQuadratic, _hubs(1)),
        "unlike-500": interbank(LinearQuadratic, _hubs(2), unlike=True),
        "geared-500": interbank(games.Geared, _world(500)),
        "coupled-500": interbank(games.Coupled, _world(500)),
        "cycle-1000": interbank(LinearQuadratic, partial(cycle, 1000)),
        "unlike-5000": interbank(LinearQuadratic, _world(5000), unlike=True),
        "geared-unlike-5000": interbank(games.Geared, _world(5000), unlike=True),
        "star-10000": Case(lambda: LinearQuadratic(nx.star_graph(9999)), None),
        "systemic-20000": Case(
            lambda: games.ManyBanks(nx.empty_graph(20_000), noise=0.9, a=1, eps=10),
            exact.many_banks,
        ),
    },
    "huge": {
        "unlike-100000": interbank(LinearQuadratic, _world(100_000), unlike=True),
        "coupled-100000": interbank(games.Coupled, _world(100_000)),
        "lattice-million": interbank(LinearQuadratic, partial(lattice, 1000), unlike=True),
    },
}


def on_file(path: str) -> dict[str, Case]:
    """Four games on the graph in a file, such as a power grid."""
    return {
        "file-alike": interbank(LinearQuadratic, lambda: path),
        "file-unlike": interbank(LinearQuadratic, lambda: path, unlike=True),
        "file-cubic": Case(partial(Cubic, path, a=2), None),
        "file-portfolio": built_in(games.paper_portfolio, lambda: path),
    }
