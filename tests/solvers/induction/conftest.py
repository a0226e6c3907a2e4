import warnings
from typing import Any, NamedTuple

import networkx as nx
import pytest
from suite import games

import pyg_ntm
from pyg_ntm.games import LinearQuadratic


class Solved(NamedTuple):
    game: pyg_ntm.Game
    options: dict[str, Any]
    result: pyg_ntm.Equilibrium
    reports: list[dict[str, Any]]


@pytest.fixture(scope="session", params=[LinearQuadratic, games.Geared], ids=["affine", "network"])
def solved(request):
    """One answer of each of the solver's two forms."""
    game, reports = request.param(nx.path_graph(3), horizon=0.3, eps=[1.0, 2, 3]), []
    options = {"steps": 3, "tol": 0.01, "seed": 0}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*grid")
        result = pyg_ntm.solve(game, progress=reports.append, **options)
    return Solved(game, options, result, reports)
