"""Noise and signs for a rollout, arranged so that most of a gradient's noise cancels.

This is antithetic sampling with more than two paths to a group.
A group's paths share one draw of the initial state and of every Brownian increment.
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
from pyg_ntm.model.game import Game
from pyg_ntm.model.stepper import Stepper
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

    stepper: Stepper
    x0: Tensor  # [paths, N, d]
    draws: Tensor  # [steps, N + 1, noises, groups, 1]; the last row is the common noise
    mirrors: Tensor  # [steps, 1, 1, 1, size]

    def noise(self, step: int) -> tuple[Tensor, Tensor]:
        if self.draws.shape[1] * self.x0.shape[0] <= _ALL_AT_ONCE:
            return self._every_step[step]
        return self._noise(step)

    @functools.cached_property
    def _every_step(self) -> list[tuple[Tensor, Tensor]]:
        return list(zip(*self._noise(slice(None)), strict=True))

    def _noise(self, steps: int | slice) -> tuple[Tensor, Tensor]:
        draws = (self.draws[steps] * self.mirrors[steps]).flatten(-2)
        return self.stepper.split(draws.movedim(-1, -3))


def draw_scenario(stepper: Stepper, groups: int, mirrors: np.ndarray, seed: int) -> Scenario:
    steps, size = mirrors.shape
    x0 = stepper.initial(groups, seeds.derive(seed, "initial")).movedim(0, -1)
    x0 = x0[..., None].expand(-1, -1, -1, size).contiguous().flatten(-2).movedim(-1, 0)
    draws = x0.new_empty(steps, stepper.players + 1, max(stepper.noises, stepper.d), groups, 1)
    draws.normal_(generator=stepper.generator(seed, "noise"))
    flips = torch.tensor(mirrors, device=stepper.device)
    return Scenario(stepper, x0, draws, flips[:, None, None, None])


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
