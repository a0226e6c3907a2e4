"""The paths and signs of a gradient step, in chunks of bounded memory."""

from collections.abc import Iterator

import torch
from torch import Tensor

from pyg_ntm.model.rollout import Rollout
from pyg_ntm.model.scenarios import (
    Colourings,
    Scenario,
    block_mirrors,
    chunk_sizes,
    draw_scenario,
    draw_signs,
)
from pyg_ntm.runtime import seeds
from pyg_ntm.runtime.distributed import Ranks
from pyg_ntm.runtime.simd import LANES
from pyg_ntm.solvers.settings import Settings


class Sampler:
    def __init__(
        self,
        rollout: Rollout,
        settings: Settings,
        reach: int,
        controls_volatility: bool,
        ranks: Ranks,
    ) -> None:
        self.rollout, self.settings, self.ranks = rollout, settings, ranks
        self.controls_volatility = controls_volatility
        self.colourings = Colourings(rollout.game, reach)

    def share(self, paths: int) -> int:
        """This rank's part of `paths`, in whole vectors."""
        return -(-paths // (self.ranks.size * LANES)) * LANES

    def total(self, paths: int) -> int:
        return self.share(paths) * self.ranks.size

    def _design(self, paths: int, signed: bool) -> tuple[int, int]:
        """How many antithetic copies a draw has, and how many colour classes share its signs.

        Larger groups cancel more noise, but leave fewer distinct states.
        """
        if self.settings.paper:
            return 1, 1
        if not signed:
            return 8, 1
        if self.controls_volatility:
            return 16, 1  # the noise of a step's own increment outweighs that of the signs
        # The group's size times the noise that is left, as fitted on linear-quadratic games.
        largest = max(LANES, min(paths // 4, max(chunk_sizes(self.rollout.game, paths))))
        noises = {
            (m, c): m * c * (4 / (m - 1) ** 3 + self.colourings.clash(c) + 0.02 / c)
            for m, c in ((8, 2), (8, 4), (16, 2), (8, 8), (16, 4), (16, 8))
            if m * c <= largest and paths % (m * c) == 0
        }
        return min(noises, key=noises.__getitem__)

    def chunks(self, paths: int, seed: int, *, signed: bool) -> Iterator[tuple[Scenario, Tensor]]:
        """Scenarios for this rank, with random signs, or with all +1 unless `signed`."""
        game, paths = self.rollout.game, self.share(paths)
        mirrors, colours = self._design(paths, signed)
        size = mirrors * colours
        codes = block_mirrors(self.rollout.steps, mirrors).repeat(colours, 1)
        patterns = self.colourings.patterns(mirrors, colours)
        for index, count in enumerate(chunk_sizes(game, paths, max(size, LANES))):
            key = seeds.derive(seed, self.ranks.rank, index)
            signs = draw_signs(patterns, count // size, key)
            yield (
                draw_scenario(self.rollout.stepper, count // size, codes, key),
                (signs if signed else torch.ones_like(signs)),
            )
