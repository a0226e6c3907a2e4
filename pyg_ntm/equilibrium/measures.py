"""What a figure or a summary may compute unasked, since it takes seconds at any size."""

import math

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.equilibrium.result import Equilibrium
from pyg_ntm.evaluation.metrics import _is_large_and_linear, has_cheap_error
from pyg_ntm.games import LinearQuadratic
from pyg_ntm.model import dynamics
from pyg_ntm.model.game import Game
from pyg_ntm.model.solution import Solution
from pyg_ntm.runtime.simd import LANES

_STATES, _FEWEST_PATHS, _MOST_PATHS = 2**20, 2 * LANES, 8192
_KEPT_STATES, _MOST_KEPT_PATHS = 2**24, 1000  # where the states of all times are kept


@torch.no_grad()
def sample_costs(solution: Solution, seed: int, paths: int | None = None) -> Tensor:
    """`[paths, N]` simulated costs; by default on fewer paths the larger the graph."""
    if paths is None:
        affordable = _STATES // math.prod(solution.game.state_shape) // LANES * LANES
        paths = min(max(affordable, _FEWEST_PATHS), _MOST_PATHS)
    return solution.simulate(paths, seed=seed, keep_paths=False).cost


def paths_to_keep(solution: Solution) -> int:
    """How many whole paths to simulate for a table or a band: fewer on a larger graph."""
    affordable = _KEPT_STATES // (math.prod(solution.game.state_shape) * solution.steps)
    return min(max(affordable, _FEWEST_PATHS), _MOST_KEPT_PATHS)


def active_players(game: Game) -> np.ndarray:
    """`[N]`, false at the passive nodes."""
    everyone = torch.ones(game.num_players, dtype=torch.bool, device=game.device)
    return dynamics.of_players(game, everyone).cpu().numpy()


def cost_label(costs: Tensor) -> str:
    """With the typical standard error, since smaller differences of colour are noise."""
    spread = costs.std(0)  # a passive node's is zero
    stderr = float(spread[spread > 0].median().nan_to_num()) / len(costs) ** 0.5
    return f"expected cost (each ± {stderr:.1g}, from {len(costs):,} paths)"


def aims_at_nash(solution: Solution) -> bool:
    """Whether `solution` was learned as a Nash equilibrium, so that the exact one is its truth."""
    return isinstance(solution, Equilibrium) and solution.settings["objective"] == "nash"


def cheap_exact(solution: Solution) -> Solution | None:
    """The whole exact equilibrium on the solution's grid, where it takes seconds."""
    game = solution.game
    if not aims_at_nash(solution) or _is_large_and_linear(game):
        return None
    is_users_own = not type(game).exact.__module__.startswith("pyg_ntm.")
    if not (is_users_own or has_cheap_error(game)):
        return None
    try:
        return game.exact(solution.steps)
    except ValueError:
        return None


def has_local_exact(solution: Solution) -> bool:
    """Whether some players' exact actions can be found from a ball around each."""
    game = solution.game
    return aims_at_nash(solution) and isinstance(game, LinearQuadratic) and has_cheap_error(game)
