"""Derivatives back through what a game or a network computes along a rollout."""

from collections.abc import Callable

import torch
from torch import Tensor

# Takes the cotangent for the inputs and the one for the weights (None to leave them alone), adds
# to the weights' gradient, and returns the inputs'.
Pullback = Callable[[Tensor, Tensor | None], Tensor]


def pull(
    pairs: list[tuple[object, Tensor]], inputs: tuple[Tensor, ...], retain: bool = False
) -> tuple[Tensor | None, ...]:
    """The gradient of the sum of `value * weight`, over the pairs whose value is not a constant."""
    values, weights = [], []
    for value, weight in pairs:
        if isinstance(value, Tensor) and value.requires_grad:
            values.append(value)
            weights.append(
                weight if weight.shape == value.shape else weight.sum_to_size(value.shape)
            )
    if not values:
        return (None,) * len(inputs)
    return torch.autograd.grad(values, inputs, weights, retain, allow_unused=True)
