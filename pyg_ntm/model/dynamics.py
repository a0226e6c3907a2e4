"""The Euler step, and the random draws that drive it."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from pyg_ntm.graphs.laplacian import Laplacian
from pyg_ntm.model.rules import Limits, Rules, constant_bounds
from pyg_ntm.runtime import seeds

METHODS = ("drift", "volatility", "common_volatility", "running_cost", "terminal_cost")
_GLOBAL_GENERATOR = threading.RLock()


class Equations(Protocol):
    """What the Euler step needs of a `Game`."""

    device: torch.device
    action_bounds: tuple[Any, Any] | None
    horizon: float
    _declared: Rules

    @property
    def state_shape(self) -> tuple[int, ...]: ...
    @property
    def action_shape(self) -> tuple[int, ...]: ...
    def drift(self, t: float, x: Tensor, action: Tensor) -> Any: ...
    def volatility(self, t: float, x: Tensor, action: Tensor) -> Any: ...
    def common_volatility(self, t: float, x: Tensor, action: Tensor) -> Any: ...
    def running_cost(self, t: float, x: Tensor, action: Tensor) -> Any: ...
    def terminal_cost(self, x: Tensor) -> Any: ...
    def initial_state(self, paths: int, generator: torch.Generator | None = None) -> Tensor: ...


def features(game: Equations) -> list[str]:
    """What `game` uses beyond the paper's setting, by the names that its author wrote."""
    rules = game._declared
    used = {
        "horizon=inf": math.isinf(game.horizon),
        "discount": rules.discount > 0,
        "passive": rules.passive is not None,
        "state_bounds": rules.state_limits is not None,
        "noise_matrix": rules.mixes_noise,
    }
    return [name for name, is_used in used.items() if is_used]


def methods(game: Equations) -> tuple[str, ...]:
    """The names of the methods that make up `game`, in the order of `METHODS`."""
    noise = "noise_matrix" if game._declared.mixes_noise else "volatility"
    names = tuple(noise if name == "volatility" else name for name in METHODS)
    return names[:-1] if math.isinf(game.horizon) else names


def arguments(method: str, t: float, x: Tensor, action: Tensor) -> tuple[Any, ...]:
    return (x,) if method == "terminal_cost" else (t, x, action)


class Shocks(NamedTuple):
    """Brownian increments over a step: `[paths, N, ...]`, and `[paths, 1, ...]` for the common.

    Their last axes are `shock_shape`.
    """

    own: Tensor
    common: Tensor


def paths_innermost(x: Tensor) -> Tensor:
    """The same values, laid out with paths next to each other in memory, as the kernels read."""
    return x.movedim(0, -1).contiguous().movedim(-1, 0)


def noise_matrix(game: Any, t: float, x: Tensor, action: Tensor) -> Tensor:
    """The game's own, with all four axes of `[paths, N, d, k]`, which may have length 1."""
    matrix = torch.as_tensor(game.noise_matrix(t, x, action), dtype=x.dtype, device=x.device)
    return matrix[(None,) * (4 - matrix.dim())]


def own_noises(game: Equations, dtype: torch.dtype = torch.float32) -> int:
    """How many Brownian motions of its own a player has. This may call the game."""
    if not game._declared.mixes_noise:
        return math.prod(game.state_shape[1:])
    x = draw_initial(game, 3, 0).to(dtype)
    action = clip(x.new_zeros(3, *game.action_shape), action_limits(game))
    return noise_matrix(game, 0.0, x, action).shape[-1]


def shock_shape(game: Equations, dtype: torch.dtype = torch.float32) -> tuple[int, ...]:
    """One player's increments: like its state, or enough both for a noise matrix and the common."""
    rest = game.state_shape[1:]
    return (max((own_noises(game, dtype), *rest)),) if game._declared.mixes_noise else rest


def draw_shocks(
    game: Equations,
    paths: int,
    h: float,
    generator: torch.Generator,
    shape: tuple[int, ...] | None = None,
) -> Shocks:
    rest, players = shock_shape(game) if shape is None else shape, game.state_shape[0]
    draws = torch.empty(players + 1, *rest, paths, device=game.device, dtype=torch.float32)
    draws = draws.normal_(0, h**0.5, generator=generator).movedim(-1, 0)
    return Shocks(draws[:, :-1], draws[:, -1:])


def draw_initial(game: Equations, paths: int, seed: int) -> Tensor:
    # A game that ignores its generator must neither spoil the seed nor move the global state.
    with _GLOBAL_GENERATOR, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        x = game.initial_state(paths, seeds.generator(seed + 1, game.device))
    x = torch.as_tensor(x).detach().to(game.device, torch.float32)
    # A wrong shape is left as it is, to be named by the check of shapes.
    return clip(x, game._declared.state_limits) if x.shape[1:] == game.state_shape else x


def add_product(total: Tensor, factor: Tensor | float | None, other: Tensor) -> Tensor:
    """`total + factor * other` in one pass, for a factor that may be a number or absent."""
    if factor is None:
        return total
    if isinstance(factor, Tensor):
        return torch.addcmul(total, factor, other)
    return torch.add(total, other, alpha=float(factor))


def noise_factors(game: Equations, t: float, x: Tensor, action: Tensor) -> list[Any]:
    """What multiplies each Brownian increment, the common one last. Each broadcasts to `x`."""
    if not game._declared.mixes_noise:
        return [game.volatility(t, x, action), game.common_volatility(t, x, action)]
    matrix = noise_matrix(game, t, x, action)
    columns = (matrix if x.dim() == 3 else matrix[:, :, 0]).unbind(-1)
    return [*columns, game.common_volatility(t, x, action)]


def matching_shocks(game: Equations, shocks: Shocks, count: int) -> list[Tensor]:
    """The increments that the `count` results of `noise_factors` multiply."""
    if not game._declared.mixes_noise:
        return list(shocks)
    own = [shocks.own[..., k] for k in range(count - 1)]
    if len(game.state_shape) == 1:
        return [*own, shocks.common[..., 0]]
    return [*(shock[..., None] for shock in own), shocks.common[..., : game.state_shape[1]]]


def euler_step(
    game: Equations, t: float, h: float, x: Tensor, action: Tensor, shocks: Shocks
) -> Tensor:
    after = torch.add(x, game.drift(t, x, action), alpha=h)
    factors = noise_factors(game, t, x, action)
    for factor, shock in zip(factors, matching_shocks(game, shocks, len(factors)), strict=True):
        after = add_product(after, factor, shock)
    return clip(after if after.dtype == x.dtype else after.to(x.dtype), game._declared.state_limits)


def discount_factor(game: Equations, t: float) -> float:
    return math.exp(-game._declared.discount * t)


def final_cost(game: Equations, x: Tensor) -> Any:
    """The terminal cost, not discounted. A game without a horizon has none."""
    return 0.0 if math.isinf(game.horizon) else game.terminal_cost(x)


def of_players(game: Equations, values: Tensor) -> Tensor:
    """`[paths, N]` with zeros at the passive nodes, whatever was there."""
    passive = game._declared.passive
    return values if passive is None else values.masked_fill(passive.to(values.device), 0)


def total_cost(game: Equations, running: Tensor, x: Tensor, t: float) -> Tensor:
    """The discounted `running` costs of paths that end in `x` at time `t`, with the terminal."""
    return of_players(game, running + discount_factor(game, t) * final_cost(game, x))


def action_limits(game: Equations) -> Limits:
    """Two float64 tensors that broadcast to one path's actions. Both are 0 at a passive node."""
    limits = constant_bounds(game.action_bounds, game.action_shape)
    if (passive := game._declared.passive) is None:
        return limits
    passive = passive if len(game.action_shape) == 1 else passive[:, None]
    zero = torch.zeros(game.action_shape, dtype=torch.float64, device="cpu")
    low, high = (zero.where(passive, end) for end in limits or (-math.inf, math.inf))
    return low, high


def clip(value: Tensor, limits: Limits) -> Tensor:
    if limits is None:
        return value
    low, high = limits[0].to(value), limits[1].to(value)
    # On a bound, clamp lets a derivative through, though equal bounds leave nothing to move.
    return torch.where(low == high, low, value.clamp(low, high))


class _Shared(threading.local):
    """Products Lx for one x, computed once although drift and cost both ask for them."""

    x: Tensor | None = None
    products: dict[Laplacian, Tensor]


_SHARED = _Shared()


def apply_laplacian(laplacian: Laplacian, x: Tensor) -> Tensor:
    if _SHARED.x is not x or not torch.is_grad_enabled():
        return laplacian(x)
    known = _SHARED.products
    if laplacian not in known or known[laplacian]._version:  # or the game changed it in place
        known[laplacian] = laplacian(x)
    return known[laplacian]


@contextmanager
def sharing_laplacian(x: Tensor) -> Iterator[None]:
    _SHARED.x, _SHARED.products = x, {}
    try:
        yield
    finally:
        _SHARED.x, _SHARED.products = None, {}
