"""An earlier answer, as the strategy that a solve begins from."""

import math
from typing import Any

from torch import Tensor

from pyg_ntm.model.game import Game
from pyg_ntm.model.shapes import by_feature
from pyg_ntm.model.solution import Solution


class WarmStart:
    """A `Strategy` for `game`. If the horizons differ, its time is stretched to fit."""

    def __init__(self, game: Game, start: Any) -> None:
        if not isinstance(start, Solution):
            raise ValueError(
                f"start must be an answer from solve or load, got {start!r:.80}: open a file with "
                "pyg_ntm.load(path)"
            )
        old = start._game
        for name in ("state_shape", "action_shape"):
            if getattr(old, name) != getattr(game, name):
                raise ValueError(
                    f"start is the answer to a game of another size: its {name} is "
                    f"{getattr(old, name)}, not {getattr(game, name)}"
                )
        same_edges = old.graph.edge_index.cpu().equal(game.graph.edge_index.cpu())
        if not same_edges and list(map(str, old.names)) != list(map(str, game.names)):
            raise ValueError(
                "start is the answer to a game on another graph, whose players have other names or "
                "another order: build both graphs with the same nodes, or leave start out"
            )
        self.solution, self.policy = start, getattr(start, "_policy", None)
        self._stretch = (
            0.0 if math.isinf(old.horizon + game.horizon) else old.horizon / game.horizon
        )

    def __call__(self, t: float, x: Tensor) -> Tensor:
        states = x if self.solution._game.state_dim else x[..., 0]
        return by_feature(self.solution._act(t * self._stretch, states))
