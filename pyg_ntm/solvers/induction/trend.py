"""When a step that is repeated without a horizon has reached its limit."""

import math

from torch import Tensor


class Trend:
    """Tells when actions have come within `accuracy` of their limit, from ever longer spans."""

    def __init__(self, accuracy: float) -> None:
        self.accuracy, self.count, self.due = accuracy, 0, 4
        self.earlier: tuple[Tensor, Tensor] | None = None
        self.is_growing = False

    def has_settled(self, action: Tensor, unit: Tensor) -> bool:
        self.count += 1
        if self.count < self.due:
            return False
        earlier, self.earlier, self.due = (
            self.earlier,
            (action, unit),
            math.ceil(1.3 * self.count) + 2,
        )
        if earlier is None:
            return False
        size = action.square().mean(0).sqrt().clamp(min=1e-30)
        change = ((action - earlier[0]) / size).abs().median(0).values.square().mean().sqrt()
        self.is_growing = bool((unit > 1.5 * earlier[1]).any())
        return bool(change < self.accuracy) and not self.is_growing
