"""Derivatives back through what a game or a network computes along a rollout."""

from collections.abc import Callable

from torch import Tensor

# Takes the cotangent for the inputs and the one for the weights (None to leave them alone), adds
# to the weights' gradient, and returns the inputs'.
Pullback = Callable[[Tensor, Tensor | None], Tensor]
