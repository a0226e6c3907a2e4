"""The Euler step, and the random draws that drive it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from pyg_ntm.graphs.laplacian import Laplacian
from pyg_ntm.runtime import seeds

Limits = tuple[Tensor, Tensor] | None
METHODS = ("drift", "volatility", "common_volatility", "running_cost", "terminal_cost")


class Equations(Protocol):
    """What the Euler step needs of a `Game`."""

    device: torch.device
    action_bounds: tuple[Any, Any] | None
    _shared: Any

    @property
    def state_shape(self) -> tuple[int, ...]: ...
    @property
    def action_shape(self) -> tuple[int, ...]: ...
    def drift(self, t: float, x: Tensor, action: Tensor) -> Any: ...
    def volatility(self, t: float, x: Tensor, action: Tensor) -> Any: ...
    def common_volatility(self, t: float, x: Tensor, action: Tensor) -> Any: ...
    def initial_state(self, paths: int, generator: torch.Generator | None = None) -> Tensor: ...


def arguments(method: str, t: float, x: Tensor, action: Tensor) -> tuple[Any, ...]:
    return (x,) if method == "terminal_cost" else (t, x, action)


def on_contiguous(method: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: method(*(a.contiguous() if isinstance(a, Tensor) else a for a in args))


class Shocks(NamedTuple):
    """Brownian increments over one step: like the states, and `[paths, 1, ...]` for the common."""

    own: Tensor
    common: Tensor


def paths_innermost(x: Tensor) -> Tensor:
    """The same values, laid out with paths next to each other in memory, as the kernels read."""
    return x.movedim(0, -1).contiguous().movedim(-1, 0)


def draw_shocks(game: Equations, paths: int, h: float, generator: torch.Generator) -> Shocks:
    players, *rest = game.state_shape
    draws = torch.empty(players + 1, *rest, paths, device=game.device, dtype=torch.float32)
    draws = draws.normal_(0, h**0.5, generator=generator).movedim(-1, 0)
    return Shocks(draws[:, :-1], draws[:, -1:])


def draw_initial(game: Equations, paths: int, seed: int) -> Tensor:
    # A game that ignores its generator must neither spoil the seed nor move the global state.
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        x = game.initial_state(paths, seeds.generator(seed + 1, game.device))
    return torch.as_tensor(x).detach().to(game.device, torch.float32)


def add_product(total: Tensor, factor: Tensor | float | None, other: Tensor) -> Tensor:
    """`total + factor * other` in one pass, for a factor that may be a number or absent."""
    if factor is None:
        return total
    if isinstance(factor, Tensor):
        return torch.addcmul(total, factor, other)
    return torch.add(total, other, alpha=float(factor))


def euler_step(
    game: Equations, t: float, h: float, x: Tensor, action: Tensor, shocks: Shocks
) -> Tensor:
    after = torch.add(x, game.drift(t, x, action), alpha=h)
    after = add_product(after, game.volatility(t, x, action), shocks.own)
    after = add_product(after, game.common_volatility(t, x, action), shocks.common)
    return after if after.dtype == x.dtype else after.to(x.dtype)


def action_limits(game: Equations) -> Limits:
    """The game's bounds on actions as two float64 tensors that broadcast to one path's actions."""
    if game.action_bounds is None:
        return None
    try:
        low, high = (
            torch.as_tensor(default if value is None else value, dtype=torch.float64).cpu()
            for value, default in zip(game.action_bounds, (-torch.inf, torch.inf), strict=True)
        )
        low.expand(game.action_shape), high.expand(game.action_shape)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(
            "action_bounds must be (low, high), each None, a number, or values that broadcast to "
            f"{list(game.action_shape)}; got {game.action_bounds!r}"
        ) from None
    if not (low <= high).all():
        raise ValueError("action_bounds must have low <= high, and no NaN")
    return low, high


def clip(action: Tensor, limits: Limits) -> Tensor:
    return action if limits is None else action.clamp(limits[0].to(action), limits[1].to(action))


class SharedLaplacian:
    """Lx for one x, computed once although drift and cost both ask for it."""

    def __init__(self, x: Tensor) -> None:
        self.x = x
        self._result: Tensor | None = None

    def product(self, laplacian: Laplacian) -> Tensor:
        if not torch.is_grad_enabled():
            return laplacian(self.x)
        if self._result is None or self._result._version:  # or the game changed it in place
            self._result = laplacian(self.x)
        return self._result


@contextmanager
def sharing_laplacian(game: Equations, x: Tensor) -> Iterator[None]:
    game._shared = SharedLaplacian(x)
    try:
        yield
    finally:
        game._shared = None
