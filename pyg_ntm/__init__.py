"""Nash equilibria of stochastic differential games on graphs."""

import importlib
from typing import TYPE_CHECKING, Any

from pyg_ntm.errors import ConvergenceWarning, DivergenceError

if TYPE_CHECKING:
    from pyg_ntm.equilibrium import Equilibrium, load
    from pyg_ntm.evaluation import nash_gap
    from pyg_ntm.games import Game
    from pyg_ntm.graphs import as_graph
    from pyg_ntm.model.solution import simulate
    from pyg_ntm.solvers import solve

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning",
    "DivergenceError",
    "Equilibrium",
    "Game",
    "as_graph",
    "load",
    "nash_gap",
    "simulate",
    "solve",
]

# Importing PyTorch takes seconds, which `pyg-ntm --help` should not wait for.
_HOMES = {
    "Equilibrium": "equilibrium",
    "Game": "games",
    "as_graph": "graphs",
    "load": "equilibrium",
    "nash_gap": "evaluation",
    "simulate": "model.solution",
    "solve": "solvers",
}
_SUBPACKAGES = ("evaluation", "games", "graphs", "nn", "plots", "supervised")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"pyg_ntm.{_HOMES[name]}"), name)
    if name in _SUBPACKAGES:
        return importlib.import_module(f"pyg_ntm.{name}")
    raise AttributeError(f"module 'pyg_ntm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBPACKAGES, "__version__"])
