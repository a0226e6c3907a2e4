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

from pyg_ntm.graphs.laplacian import Laplacian
from pyg_ntm.model.neighbour_mean import NeighbourMean
from pyg_ntm.model.stepper import Stepper
from pyg_ntm.runtime import seeds


class _Mapping(TorchFunctionMode):
    """Passes every tensor through `change` on its way into a function."""

    def __init__(self, change: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.change = change

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        named = {name: self.apply(value) for name, value in (kwargs or {}).items()}
        return function(*self.apply(args), **named)

    def apply(self, value: Any) -> Any:
        """By hand, since PyTorch's `tree_map` takes longer than a small game's arithmetic."""
        if type(value) in (list, tuple):
            return type(value)(map(self.apply, value))
        return self.change(value) if isinstance(value, Tensor) else value


class Parameters:
    """Those of a `differentiable` stepper's dynamics, costs, bounds and discount, at all steps."""

    @torch.enable_grad()
    def __init__(self, stepper: Stepper) -> None:
        self.stepper, found = stepper, dict[int, Tensor]()

        def note(tensor: Tensor) -> Tensor:
            # With each one cut off as it enters, nothing that the game computes has a gradient.
            return found.setdefault(id(tensor), tensor).detach() if tensor.requires_grad else tensor

        watched, x = _mapped(stepper, note), stepper.initial(1, 0).detach()
        parts: list[Tensor | None] = [watched.final_cost(x)]
        for step in range(1 if stepper.endless else stepper.steps):
            action = watched.act(watched.idle, step * stepper.h, x)
            parts += [action, *watched.move(step * stepper.h, x, action)]
            if any(part is not None and part.requires_grad for part in parts):
                raise ValueError(
                    "differentiable=True cannot follow a tensor that the game hands straight to "
                    "its own autograd.Function: pass it through any operation first, as in "
                    "theta.clone()"
                )
            parts.clear()
        self.tensors = list(found.values())

    def replaced(self, new: Sequence[Tensor]) -> Stepper:
        """The stepper, with its game using `new` in place of `tensors`."""
        table = {id(tensor): other for tensor, other in zip(self.tensors, new, strict=True)}
        stepper, game = copy.copy(self.stepper), self.stepper.game
        weights = table.get(id(getattr(game, "_learned_weights", None)))
        if weights is not None:  # the graph's operators hold its weights as constants
            graph = copy.copy(game.graph).update({"edge_weight": weights.detach()})
            operators = {"_laplacian": Laplacian(graph), "_mean_over_edges": NeighbourMean(graph)}
            stepper.game = game._copy_with(operators)
        return _mapped(stepper, lambda tensor: table.get(id(tensor), tensor))

    def beside(self, share: float, first: int = 0, every: int = 1) -> Stepper:
        """With some of their entries moved by about this `share`: towards 0, where a game is
        likelier to be defined, or up from 0 itself."""
        source, new = seeds.generator(0), []
        for tensor in self.tensors:
            tensor, chosen = tensor.detach(), torch.zeros(tensor.shape, device="cpu")
            chosen.view(-1)[first % every :: every].uniform_(share / 4, share, generator=source)
            chosen, first = chosen.to(tensor), first - tensor.numel()
            new.append(torch.where(tensor == 0, chosen, tensor * (1 - chosen)))
        return self.replaced(new)

    def directions(self, share: float, most: int) -> list[Stepper]:
        """At `most` so many steppers `beside` this, among which the entries are dealt out."""
        count = min(most, sum(tensor.numel() for tensor in self.tensors))
        return [self.beside(share, first, count) for first in range(count)]


def _mapped(stepper: Stepper, change: Callable[[Tensor], Tensor]) -> Stepper:
    def wrapped(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **options: Any) -> Any:
            with _Mapping(change):
                return method(*args, **options)

        return call

    other = copy.copy(stepper)
    other.differentiable = False
    for name in ["move", "final_cost"] + ["bounds"] * stepper.bounds_vary:
        setattr(other, name, wrapped(getattr(stepper, name)))
    for name in ("decay", "low", "high", "floor", "ceiling"):
        setattr(other, name, _Mapping(change).apply(getattr(stepper, name)))
    return other
