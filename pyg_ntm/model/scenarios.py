"""Noise and signs for a rollout, arranged so that most of a gradient's noise cancels.

Paths come in groups that share one draw of the initial state and of every Brownian increment.
Within a group, the increments of each block of time are multiplied by one Walsh function, and the
signs of each colour of players by another. Every path by itself is an exact sample, so estimates
stay unbiased for any game. But products of increments from different blocks, and of signs of
different colours, sum to zero over the group, and those products are most of the noise.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from pyg_ntm.graphs.laplacian import normalised_adjacency
from pyg_ntm.graphs.neighbourhoods import colour, couplings
from pyg_ntm.model import dynamics
from pyg_ntm.model.dynamics import Shocks
from pyg_ntm.model.game import Game
from pyg_ntm.model.grid import step_length
from pyg_ntm.runtime import seeds
from pyg_ntm.runtime.simd import LANES

_ALL_AT_ONCE = 2**15  # states for which making every step's noise in one call is quicker
# A chunk's states at one time: enough to hide the cost of a call, few enough for the cache.
_STATES_IN_A_CHUNK = 2**18


@functools.cache
def walsh(size: int) -> np.ndarray:
    return scipy.linalg.hadamard(size, np.float32)


def block_mirrors(steps: int, mirrors: int) -> np.ndarray:
    """`[steps, mirrors]` of ±1: a Walsh function for each block of time."""
    if mirrors == 1:
        return np.ones((steps, 1), np.float32)
    block = ((np.arange(steps) + 0.5) / steps * (mirrors - 1)).astype(int)
    return walsh(mirrors)[1 + block]  # row 0, which is constant, is the initial state's


@dataclass(frozen=True)
class Scenario:
    """The randomness of one rollout. A path's index is `group * size + member`."""

    x0: Tensor
    draws: Tensor  # [steps, N + 1, ..., groups, 1]; the last row is the common noise
    mirrors: Tensor  # [steps, size]

    def shocks(self, step: int) -> Shocks:
        if self.draws.shape[1] * self.x0.shape[0] <= _ALL_AT_ONCE:
            return self._all_shocks[step]
        noise = self._noise(step).movedim(-1, 0)
        return Shocks(noise[:, :-1], noise[:, -1:])

    @functools.cached_property
    def _all_shocks(self) -> list[Shocks]:
        noise = self._noise(slice(None)).movedim(-1, 1)
        return list(map(Shocks, noise[:, :, :-1].unbind(), noise[:, :, -1:].unbind()))

    def _noise(self, steps: int | slice) -> Tensor:
        draws, flips = self.draws[steps], self._spread(self.mirrors)[steps]
        return (draws * flips).flatten(-2)

    def _spread(self, by_step: Tensor) -> Tensor:
        """`[steps, ...]` with axes added after the first, to broadcast against the draws."""
        return by_step[(slice(None), *[None] * (self.draws.dim() - by_step.dim()))]


def draw_scenario(
    game: Game, groups: int, mirrors: np.ndarray, seed: int, h: float | None = None
) -> Scenario:
    steps, size = len(mirrors), mirrors.shape[-1]
    players, *rest = game.state_shape
    x0 = dynamics.draw_initial(game, groups, seeds.derive(seed, "initial"))
    x0 = x0.movedim(0, -1)[..., None].expand(players, *rest, groups, size)
    draws = x0.new_empty(steps, players + 1, *dynamics.shock_shape(game), groups, 1)
    source = seeds.generator(seeds.derive(seed, "noise"), game.device)
    draws.normal_(0, step_length(game, steps, h) ** 0.5, generator=source)
    x0 = x0.contiguous().flatten(-2).movedim(-1, 0)
    return Scenario(x0, draws, torch.tensor(mirrors, device=game.device))


def draw_signs(patterns: Tensor, groups: int, seed: int) -> Tensor:
    """`[groups * size, N]` of ±1: each player's pattern `[N, size]`, flipped anew in each group."""
    source = seeds.generator(seeds.derive(seed, "signs"), patterns.device)
    flips = patterns.new_empty(len(patterns), groups, 1).bernoulli_(0.5, generator=source)
    return ((2 * flips - 1) * patterns[:, None]).flatten(1).t()


def chunk_sizes(game: Game, paths: int, unit: int = LANES) -> list[int]:
    """Split `paths`, rounded up to whole `unit`s, into rollouts of bounded memory."""
    units = -(-paths // unit)
    chunks = -(-units // max(1, _STATES_IN_A_CHUNK // (math.prod(game.state_shape) * unit)))
    return [unit * ((units + k) // chunks) for k in range(chunks)]


class Colourings:
    """The players' sign patterns, for any number of colours."""

    def __init__(self, game: Game, reach: int = 1) -> None:
        self._game, self._adjacency = (
            game,
            couplings(normalised_adjacency(game.graph), min(reach, 3)),
        )
        self._known: dict[int, np.ndarray] = {}
        self._clashes: dict[int, float] = {}

    def colours(self, count: int) -> np.ndarray:
        if count not in self._known:
            self._known[count] = colour(self._adjacency, count)
        return self._known[count]

    def clash(self, count: int) -> float:
        """An average player's squared coupling to the neighbours that have its own colour."""
        if count not in self._clashes:
            colours, edges = self.colours(count), self._adjacency.tocoo()
            same = colours[edges.row] == colours[edges.col]
            self._clashes[count] = float(np.sum(edges.data[same] ** 2)) / len(colours)
        return self._clashes[count]

    def patterns(self, mirrors: int, count: int) -> Tensor:
        """`[N, mirrors * count]`: a group's paths run through the colours for each mirror."""
        pattern = torch.tensor(walsh(count)[self.colours(count)], device=self._game.device)
        return pattern.repeat(1, mirrors)
