"""The result of a solve, and its file."""

from pyg_ntm.equilibrium.loading import load
from pyg_ntm.equilibrium.result import Equilibrium

__all__ = ["Equilibrium", "load"]
