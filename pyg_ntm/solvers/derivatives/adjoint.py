"""What the adjoints of affine and of nonlinear games share: their place on autograd's graph.

An answer's strategy gains a second one, whose weights are all 0 and carry the derivatives.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pyg_ntm.model.parameters import Parameters
from pyg_ntm.model.stepper import Strategy

BESIDE = 0.05  # how far the parameters are moved, to show what they multiply
NOT_UNIQUE = "the equilibrium is not locally unique, so this derivative is one of many"


class Adjoint:
    """`stepper` uses `copies` of the parameters, which an optimiser's step leaves as they were."""

    def __init__(self, parameters: Parameters) -> None:
        self.copies = [tensor.detach().clone().requires_grad_() for tensor in parameters.tensors]
        self.stepper = parameters.replaced(self.copies)
        self.doubts: set[str] = set()  # of which each backward pass warns

    def zeros(self) -> list[Tensor]:
        """The second strategy's weights."""
        raise NotImplementedError

    def strategy(self, zeros: Sequence[Tensor]) -> Strategy:
        raise NotImplementedError

    def gradients(self, cotangents: Sequence[Tensor | None]) -> list[Tensor]:
        """By the parameters, from those by the `zeros`."""
        raise NotImplementedError


class Implicit(torch.autograd.Function):
    """From an adjoint and the parameters to its zeros."""

    @staticmethod
    def forward(ctx: Any, adjoint: Adjoint, *parameters: Tensor) -> tuple[Tensor, ...]:
        ctx.adjoint = adjoint
        ctx.set_materialize_grads(False)
        return tuple(adjoint.zeros())

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "an equilibrium has only first derivatives by the game's parameters: leave out "
                "create_graph=True"
            )
        gradients = ctx.adjoint.gradients(cotangents)
        for doubt in sorted(ctx.adjoint.doubts):
            warnings.warn(doubt, stacklevel=2)
        return None, *gradients


def added(first: list[Tensor], second: list[Tensor]) -> list[Tensor]:
    """An empty `first` counts as zeros."""
    return [a + b for a, b in zip(first, second, strict=True)] if first else second


def pull(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor], cotangents: Sequence[Tensor]
) -> list[Tensor]:
    """A vector-Jacobian product, which is zero without `cotangents` or a path to the inputs.

    It is on the autograd graph itself if gradients are enabled.
    """
    pairs = [pair for pair in zip(outputs, cotangents, strict=False) if pair[0].requires_grad]
    if not pairs or not inputs:
        return [torch.zeros_like(tensor) for tensor in inputs]
    (outputs, cotangents), followed = zip(*pairs, strict=True), torch.is_grad_enabled()
    return list(
        torch.autograd.grad(outputs, inputs, cotangents, True, followed, materialize_grads=True)
    )
