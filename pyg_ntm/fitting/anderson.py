"""Anderson's acceleration of a fixed-point iteration."""

from collections import deque

import torch
from torch import Tensor


class Anderson:
    """Mixes the last few rounds so that their changes cancel. It converges where they would not."""

    def __init__(self, memory: int = 8) -> None:
        self._rounds: deque[tuple[Tensor, Tensor]] = deque(maxlen=memory)

    def next(self, point: Tensor, change: Tensor) -> Tensor:
        """The point to try after `point`, where plain iteration would take `point + change`."""
        self._rounds.append((point + change, change))
        targets, changes = (torch.stack(part) for part in zip(*self._rounds, strict=True))
        if len(targets) == 1:
            return targets[0]
        apart = changes[:-1] - change
        gram = (apart @ apart.T).double()
        gram += torch.diag(1e-6 * gram.diagonal() + 1e-300)
        mix = torch.linalg.solve_ex(gram, -(apart @ change).double()).result
        return targets[-1] + mix.to(point.dtype) @ (targets[:-1] - targets[-1])
