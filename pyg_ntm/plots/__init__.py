"""Figures of a solution.

Each function returns a Matplotlib ``Figure``, and leaves ``pyplot``, the backend and ``rcParams``
alone. To show one in a window, pass ``figure=plt.figure()``.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyg_ntm.plots.networks import network
    from pyg_ntm.plots.reactions import influence
    from pyg_ntm.plots.sections import strategy
    from pyg_ntm.plots.shocks import response
    from pyg_ntm.plots.training import convergence
    from pyg_ntm.plots.trajectories import paths

__all__ = ["convergence", "influence", "network", "paths", "response", "strategy"]

# A summary without figures uses `measures`, and should not wait for Matplotlib.
_MODULES = {
    "convergence": "training",
    "influence": "reactions",
    "network": "networks",
    "paths": "trajectories",
    "response": "shocks",
    "strategy": "sections",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
