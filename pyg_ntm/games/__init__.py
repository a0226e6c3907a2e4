"""The base class of all games, and the paper's three."""

from pyg_ntm.games.cubic import Cubic
from pyg_ntm.games.linear_quadratic import LinearQuadratic
from pyg_ntm.games.portfolio import Portfolio
from pyg_ntm.model.game import Game
from pyg_ntm.model.simulation import Simulation
from pyg_ntm.model.solution import Solution

__all__ = ["Cubic", "Game", "LinearQuadratic", "Portfolio", "Simulation", "Solution"]
