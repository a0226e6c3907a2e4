"""Figures of a solution.

Each function returns a Matplotlib ``Figure``, and leaves ``pyplot``, the backend and ``rcParams``
alone. To show one in a window, pass ``figure=plt.figure()``.
"""

from pyg_ntm.plots.networks import network
from pyg_ntm.plots.reactions import influence
from pyg_ntm.plots.sections import strategy
from pyg_ntm.plots.shocks import response
from pyg_ntm.plots.training import convergence
from pyg_ntm.plots.trajectories import paths

__all__ = ["convergence", "influence", "network", "paths", "response", "strategy"]
