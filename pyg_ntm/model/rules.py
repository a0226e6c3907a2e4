"""What a game declares beyond its equations: a discount, passive nodes, bounds, mixed noise.

A subclass may use any of these words for attributes of its own, so they are held in one private
object, and never read from an attribute's name.
"""

import inspect
import math
import numbers
import types
import warnings
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.runtime import checks

Limits = tuple[Tensor, Tensor] | None


@dataclass(frozen=True)
class Rules:
    """A game's `_declared`. Its tensors stay on the CPU."""

    discount: float = 0.0
    passive: Tensor | None = None  # [N], true where a node has no player
    state_limits: Limits = None
    mixes_noise: bool = False  # whether `noise_matrix` takes the place of `volatility`
    period: float | None = None  # the only step that the game may be played with
    discount_tensor: Tensor | None = None  # the discount as it was given, if it has a gradient


@dataclass
class Needs:
    """What a game's code was seen to need. Its copies in other precisions share one of these."""

    dtypes: tuple[torch.dtype, ...] = ()  # the precisions that it runs in; none until it is checked
    contiguous: bool = False  # rollouts keep paths innermost, which `.view` cannot take


class Equations(Protocol):
    """What the files that `Game` itself imports need of it."""

    device: torch.device
    horizon: float
    num_players: int
    state_dim: int | None
    action_dim: int | None
    action_bounds: tuple[Any, Any] | None
    _declared: Rules
    _code_needs: Needs

    @property
    def state_shape(self) -> tuple[int, ...]: ...
    @property
    def action_shape(self) -> tuple[int, ...]: ...
    def initial_state(self, paths: int, generator: torch.Generator | None = None) -> Tensor: ...
    def to(self, device: Any = None, dtype: torch.dtype | None = None) -> Any: ...
    def _detached(self) -> Any: ...
    def _working_dtype(self, wanted: torch.dtype) -> torch.dtype: ...


def has_gradient(value: Any) -> bool:
    """Whether `value`, or something in that list, is a tensor that requires a gradient."""
    if isinstance(value, list | tuple):
        return any(map(has_gradient, value))
    return isinstance(value, Tensor) and value.requires_grad


def as_float64(value: Any) -> Tensor:
    """Numbers in any container as one tensor on the CPU, which keeps their gradients."""
    if isinstance(value, Tensor):
        return value.to("cpu", torch.float64)
    if isinstance(value, list | tuple) and any(isinstance(part, Tensor) for part in value):
        return torch.stack([as_float64(part) for part in value])
    return torch.from_numpy(np.array(value, dtype=np.float64))


def check_discount(discount: Any) -> float:
    if isinstance(discount, Tensor) and discount.dim() == 0:
        discount = discount.item()
    real = isinstance(discount, numbers.Real) and not isinstance(discount, bool)
    if not real or not 0 <= discount < math.inf:
        raise ValueError(
            "discount must be one number, at least 0: the rate in exp(-discount * t), which is "
            f"-log(factor) for a factor such as 0.96; got {discount!r}"
        )
    return float(discount)


def check_period(dt: Any, horizon: float) -> float | None:
    if dt is None:
        return None
    periods = horizon / checks.positive("dt", dt)
    if math.isfinite(periods) and not math.isclose(periods, round(periods), rel_tol=1e-6):
        raise ValueError(f"horizon={horizon:g} must be a whole number of periods of dt={dt:g}")
    return float(dt)


def bound_functions(bounds: Any) -> tuple[Any, Any]:
    """Each side of `action_bounds` that is a function of `(t, x)`, and `None` for the other."""
    low, high = bounds if isinstance(bounds, tuple | list) and len(bounds) == 2 else (None, None)
    return low if callable(low) else None, high if callable(high) else None


def constant_bounds(bounds: Any, shape: tuple[int, ...]) -> Limits:
    """The sides of `action_bounds` that are not functions."""
    if any(bound_functions(bounds)):
        bounds = [None if callable(side) else side for side in bounds]
    return check_bounds("action_bounds", bounds, shape)


def check_bounds(name: str, bounds: Any, shape: tuple[int, ...]) -> Limits:
    """`(low, high)` as two float64 tensors that broadcast to `shape`."""
    if bounds is None:
        return None
    try:
        low, high = (
            as_float64(default if value is None else value)
            for value, default in zip(bounds, (-torch.inf, torch.inf), strict=True)
        )
        low.expand(shape), high.expand(shape)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(
            f"{name} must be (low, high), each None, a number, or values that broadcast to "
            f"{list(shape)}; got {bounds!r}"
        ) from None
    if not (low <= high).all():
        raise ValueError(f"{name} must have low <= high, and no NaN")
    return low, high


def check_passive(passive: Any, names: list[Any]) -> Tensor | None:
    """The mask of the nodes that `passive` names: one name, or several."""
    if passive is None:
        return None
    passive = passive.tolist() if isinstance(passive, Tensor | np.ndarray) else passive
    # A file's node 7 may have been read as text or as a number.
    positions: dict[Any, int] = {str(name): index for index, name in enumerate(names)}
    positions |= {name: index for index, name in enumerate(names)}

    def find(name: Any) -> int | None:
        if isinstance(name, bool | np.bool_) or not isinstance(name, Hashable):
            return None
        return positions.get(name, positions.get(str(name)))

    several = isinstance(passive, Iterable) and not isinstance(passive, str)
    mask = np.zeros(len(names), bool)
    for name in passive if several and find(passive) is None else [passive]:
        if (index := find(name)) is None:
            raise ValueError(
                f"passive takes the names of nodes, such as {names[-1]!r}, but the graph has no "
                f"node {name!r}"
            )
        mask[index] = True
    if mask.all():
        raise ValueError("passive names every node, but a game needs at least one player")
    return torch.from_numpy(mask) if mask.any() else None


def defines_noise_matrix(family: type, base: type) -> bool:
    """Whether `family` has a method `noise_matrix` that is meant to replace `volatility`.

    Beside a `volatility`, one that takes other arguments, or that the game itself calls, is the
    subclass's own helper.
    """
    classes = family.__mro__
    matrix, volatility = (
        next((kind for kind in classes if name in vars(kind)), None)
        for name in ("noise_matrix", "volatility")
    )
    if matrix is None or volatility is None:
        return False
    method = vars(matrix)["noise_matrix"]
    if not isinstance(method, types.FunctionType | staticmethod | classmethod):
        return False
    if volatility is base:
        return True
    try:
        inspect.signature(method.__get__(object(), family)).bind(0.0, None, None)
    except TypeError:
        return False
    others = (v for kind in classes for name, v in vars(kind).items() if name != "noise_matrix")
    if classes.index(volatility) < classes.index(matrix) or any(map(_uses_noise_matrix, others)):
        return False
    if matrix is volatility:
        warnings.warn(
            f"{matrix.__name__} defines both volatility and noise_matrix(t, x, action), which "
            "takes its place: remove or rename the one that is not the game's noise",
            stacklevel=3,
        )
    return True


def _uses_noise_matrix(member: Any) -> bool:
    if isinstance(member, types.CodeType):
        return "noise_matrix" in member.co_names or any(map(_uses_noise_matrix, member.co_consts))
    wrappers = ("__code__", "__wrapped__", "fget", "func")
    inner = (getattr(member, name, None) for name in wrappers)
    return any(
        _uses_noise_matrix(part)
        for part in inner
        if isinstance(part, types.CodeType | types.FunctionType)
    )
