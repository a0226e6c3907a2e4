"""The paths and signs of a gradient step, arranged so that most of a gradient's noise cancels.

This is antithetic sampling with more than two paths to a group.
A group's paths share one draw of the initial state and of every Brownian increment.
Within a group, the increments of each block of time are multiplied by one Walsh function, and the
signs of each colour of players by another. Every path by itself is an exact sample, so estimates
stay unbiased for any game. But products of increments from different blocks, and of signs of
different colours, sum to zero over the group, and those products are most of the noise.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from torch import Tensor

from pyg_ntm.graphs.laplacian import normalised_adjacency
from pyg_ntm.graphs.neighbourhoods import colour, couplings
from pyg_ntm.model.stepper import Stepper
from pyg_ntm.runtime import seeds
from pyg_ntm.runtime.distributed import Ranks
from pyg_ntm.runtime.simd import LANES

_ALL_AT_ONCE = 2**15  # states for which making every step's noise in one call is quicker
# A chunk's states at one time: enough to hide the cost of a call, few enough for the cache.
_STATES_IN_A_CHUNK = 2**18
_COLOURED_HOPS = 3  # players further apart may share a colour, whatever the game's reach


@functools.cache
def _walsh(size: int) -> np.ndarray:
    return scipy.linalg.hadamard(size, np.float32)


def block_mirrors(steps: int, mirrors: int) -> np.ndarray:
    """`[steps, mirrors]` of ±1: a Walsh function for each block of time."""
    if mirrors == 1:
        return np.ones((steps, 1), np.float32)
    block = ((np.arange(steps) + 0.5) / steps * (mirrors - 1)).astype(int)
    return _walsh(mirrors)[1 + block]  # row 0, which is constant, is the initial state's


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
    return Scenario(stepper, x0, draws, x0.new_tensor(mirrors)[:, None, None, None])


def chunk_sizes(states: int, paths: int, unit: int = LANES) -> list[int]:
    """Split `paths` of `states` each, rounded up to whole `unit`s, into small rollouts."""
    units = -(-paths // unit)
    chunks = -(-units // max(1, _STATES_IN_A_CHUNK // (states * unit)))
    return [unit * ((units + k) // chunks) for k in range(chunks)]


class Sampler:
    """A gradient is `noisy` if actions scale the noise. The `paper` takes independent paths."""

    def __init__(self, stepper: Stepper, reach: int, noisy: bool, paper: bool, ranks: Ranks):
        self.stepper, self.noisy, self.paper, self.ranks = stepper, noisy, paper, ranks
        self.states = stepper.players * stepper.d
        adjacency = normalised_adjacency(stepper.game.graph)
        self._couplings = couplings(adjacency, min(reach, _COLOURED_HOPS))
        self._colourings: dict[int, tuple[Tensor, float]] = {}

    def share(self, paths: int) -> int:
        """This rank's part of `paths`, in whole vectors."""
        return -(-paths // (self.ranks.size * LANES)) * LANES

    def colouring(self, count: int) -> tuple[Tensor, float]:
        """The players' signs `[N, count]`, and the mean squared coupling within a colour."""
        if count not in self._colourings:
            colours, edges = colour(self._couplings, count), self._couplings.tocoo()
            clash = np.sum(edges.data[colours[edges.row] == colours[edges.col]] ** 2)
            signs = self.stepper.low.new_tensor(_walsh(count)[colours])
            self._colourings[count] = signs, float(clash) / len(colours)
        return self._colourings[count]

    def _design(self, paths: int, signed: bool) -> tuple[int, int]:
        """How many antithetic copies a draw has, and how many colour classes share its signs.

        Larger groups cancel more noise, but leave fewer distinct states.
        """
        if self.paper:
            return 1, 1
        if not signed:
            return 8, 1
        if self.noisy:
            return 16, 1  # the noise of a step's own increment outweighs that of the signs
        # The group's size times the noise that is left, as fitted on linear-quadratic games.
        largest = max(LANES, min(paths // 4, max(chunk_sizes(self.states, paths))))
        noises = {
            (m, c): m * c * (4 / (m - 1) ** 3 + self.colouring(c)[1] + 0.02 / c)
            for m, c in ((8, 2), (8, 4), (16, 2), (8, 8), (16, 4), (16, 8))
            if m * c <= largest and paths % (m * c) == 0
        }
        return min(noises, key=noises.__getitem__)

    def chunks(self, paths: int, seed: int, *, signed: bool) -> Iterator[tuple[Scenario, Tensor]]:
        """This rank's scenarios, each with signs `[paths, N]`: random ones if `signed`, else +1.

        A group's paths run through the colours' patterns for each mirror, and each player's pattern
        is flipped anew in each group. A passive node's signs are 0.
        """
        stepper, paths = self.stepper, self.share(paths)
        mirrors, colours = self._design(paths, signed)
        size = mirrors * colours
        codes = block_mirrors(stepper.steps, mirrors).repeat(colours, 1)
        patterns = self.colouring(colours)[0].repeat(1, mirrors) * stepper.active[:, None]
        for index, count in enumerate(chunk_sizes(self.states, paths, max(size, LANES))):
            key = seeds.derive(seed, self.ranks.rank, index)
            flips = patterns.new_empty(len(patterns), count // size, 1)
            flips.bernoulli_(0.5, generator=stepper.generator(key, "signs"))
            signs = ((2 * flips - 1) * patterns[:, None]).flatten(1).t()
            yield (
                draw_scenario(stepper, count // size, codes, key),
                signs if signed else signs.abs(),
            )
