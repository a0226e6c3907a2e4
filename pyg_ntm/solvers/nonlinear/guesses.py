"""Where Newton's method starts in a step's game."""

import torch
from torch import Tensor


class Guesses:
    """Two strategies offer actions `[P, N, m]`: the sweep's guide, and the later step's.

    A sampled state lies on the same path at every step, so each offer is also tried with what it
    missed by at the later step. Each action starts from whichever of the four was nearest there.
    """

    def __init__(self, like: Tensor) -> None:
        self._misses = like.new_zeros(())
        self._best = torch.ones_like(like, dtype=torch.long)  # at first, the later step's strategy

    def first(self, guide: Tensor, later: Tensor) -> Tensor:
        # Paths go innermost, as they lie in memory.
        self._offers = torch.stack([guide.movedim(0, -1), later.movedim(0, -1)])
        self._tried = torch.cat([self._offers, self._offers + self._misses])
        index = self._best[None, ..., None].expand(self._tried[:1].shape)
        return self._tried.gather(0, index)[0].movedim(-1, 0)

    def learn(self, action: Tensor, settled: Tensor) -> None:
        """From the actions that were found after `first`, where they are `settled` `[P, N]`."""
        action, settled = action.movedim(0, -1), settled.T[:, None]
        self._misses = ((action - self._offers) * settled).nan_to_num(0, 0, 0)
        self._best = (self._tried - action).abs().nanmean(3).min(0).indices
