"""The tensors with gradients that a game's methods use, wherever it keeps them.

They may be attributes, a module's parameters, or variables of a closure. So they are found, and
replaced, where they enter PyTorch's functions.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from pyg_ntm.model.stepper import Stepper


class _Mapping(TorchFunctionMode):
    """Passes every tensor through `change` on its way into a function."""

    def __init__(self, change: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.change = change

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        args, kwargs = tree_map_only(Tensor, self.change, (args, kwargs or {}))
        return function(*args, **kwargs)


def _mapped(stepper: Stepper, change: Callable[[Tensor], Tensor]) -> Stepper:
    def wrapped(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **options: Any) -> Any:
            with _Mapping(change):
                return method(*args, **options)

        return call

    other = copy.copy(stepper)
    vars(other).update(move=wrapped(stepper.move), final_cost=wrapped(stepper.final_cost))
    other.differentiable, other.decay = (
        False,
        float(torch.as_tensor(stepper.decay, dtype=torch.float64).detach()),
    )
    return other


def _on_graph(stepper: Stepper, step: int, x: Tensor) -> bool:
    t = step * stepper.h
    parts = (
        [stepper.final_cost(x)] if step == stepper.steps else stepper.move(t, x, stepper.idle(t, x))
    )
    return any(part is not None and part.requires_grad for part in parts)


def parameters(stepper: Stepper) -> list[Tensor]:
    """Those of a `differentiable` stepper's dynamics and costs, at all steps."""
    found: dict[int, Tensor] = {}

    def note(tensor: Tensor) -> Tensor:
        # With each one cut off as it enters, nothing that the game computes has a gradient.
        return found.setdefault(id(tensor), tensor).detach() if tensor.requires_grad else tensor

    watched, x = _mapped(stepper, note), stepper.initial(1, 0).detach()
    for step in [0] if stepper.endless else range(stepper.steps + 1):
        if _on_graph(watched, step, x):
            raise ValueError(
                "differentiable=True cannot follow a tensor that the game hands straight to its "
                "own autograd.Function: pass it through any operation first, as in theta.clone()"
            )
    return list(found.values())


def substituted(stepper: Stepper, old: Sequence[Tensor], new: Sequence[Tensor]) -> Stepper:
    """`stepper`, with its game using the tensors `new` in place of `old`."""
    table = {id(tensor): other for tensor, other in zip(old, new, strict=True)}
    return _mapped(stepper, lambda tensor: table.get(id(tensor), tensor))
