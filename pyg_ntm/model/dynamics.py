"""Small things that follow from a game's rules, in the game's own shapes."""

import math
import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pyg_ntm.model.rules import Equations, Limits, bound_functions, constant_bounds
from pyg_ntm.runtime import seeds

METHODS = ("drift", "volatility", "common_volatility", "running_cost", "terminal_cost")
VARYING_BOUNDS = "action_bounds that are functions"
_GLOBAL_GENERATOR = threading.RLock()


def features(game: Equations) -> list[str]:
    """What `game` uses beyond the paper's setting, by the names that its author wrote."""
    rules = game._declared
    used = {
        "horizon=inf": math.isinf(game.horizon),
        "discount": rules.discount > 0,
        "passive": rules.passive is not None,
        "state_bounds": rules.state_limits is not None,
        "noise_matrix": rules.mixes_noise,
        VARYING_BOUNDS: any(bound_functions(game.action_bounds)),
    }
    return [name for name, is_used in used.items() if is_used]


def methods(game: Equations) -> tuple[str, ...]:
    """The names of the methods that make up `game`, in the order of `METHODS`."""
    noise = "noise_matrix" if game._declared.mixes_noise else "volatility"
    names = tuple(noise if name == "volatility" else name for name in METHODS)
    return names[:-1] if math.isinf(game.horizon) else names


def arguments(method: str, t: float, x: Tensor, action: Tensor) -> tuple[Any, ...]:
    return (x,) if method == "terminal_cost" else (t, x, action)


def paths_innermost(x: Tensor) -> Tensor:
    """The same values, laid out with paths next to each other in memory, as the kernels read."""
    return x.movedim(0, -1).contiguous().movedim(-1, 0)


def noise_matrix(game: Any, t: float, x: Tensor, action: Tensor) -> Tensor:
    """The game's own, with all four axes of `[paths, N, d, k]`, which may have length 1."""
    matrix = torch.as_tensor(game.noise_matrix(t, x, action), dtype=x.dtype, device=x.device)
    return matrix[(None,) * (4 - matrix.dim())]


def draw_initial(
    game: Equations, paths: int, seed: int, dtype: torch.dtype = torch.float32
) -> Tensor:
    # A game that ignores its generator must neither spoil the seed nor move the global state.
    with _GLOBAL_GENERATOR, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        x = game.initial_state(paths, seeds.generator(seed + 1, game.device))
    x = torch.as_tensor(x).to(game.device, dtype)
    # A wrong shape is left as it is, to be named by the check of shapes.
    return clip(x, game._declared.state_limits) if x.shape[1:] == game.state_shape else x


def of_players(game: Equations, values: Tensor) -> Tensor:
    """`[paths, N]` with zeros at the passive nodes, whatever was there."""
    passive = game._declared.passive
    return values if passive is None else values.masked_fill(passive.to(values.device), 0)


def action_limits(game: Equations, detach: bool = True) -> Limits:
    """The constant bounds, which broadcast to one path's actions. Both are 0 at a passive node."""
    limits = constant_bounds(game.action_bounds, game.action_shape)
    if (passive := game._declared.passive) is not None:
        passive = passive if len(game.action_shape) == 1 else passive[:, None]
        zero = torch.zeros(game.action_shape, dtype=torch.float64, device="cpu")
        low, high = limits or (-math.inf, math.inf)
        limits = zero.where(passive, low), zero.where(passive, high)
    if limits is None:
        return None
    low, high = ((end.detach() if detach else end).to(game.device) for end in limits)
    return low, high


def clip(value: Tensor, limits: Limits) -> Tensor:
    if limits is None:
        return value
    low, high = limits[0].to(value), limits[1].to(value)
    # On a bound, clamp lets a derivative through, though equal bounds leave nothing to move.
    return torch.where(low == high, low, value.clamp(low, high))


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


class _Shared(threading.local):
    block: "SharingLaplacian | None" = None


_SHARED = _Shared()


class SharingLaplacian:
    """Within this block Lx is computed once for `x`, though drift and cost both ask for it."""

    def __init__(self, x: Tensor) -> None:
        self.x = x
        self.products: dict[Any, Tensor] = {}

    def __enter__(self) -> None:
        self._outer, _SHARED.block = _SHARED.block, self

    def __exit__(self, *error: object) -> None:
        _SHARED.block = self._outer


def apply_laplacian(laplacian: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    block = _SHARED.block
    if block is None or block.x is not x or torch.is_inference_mode_enabled():
        return laplacian(x)
    key = laplacian, torch.is_grad_enabled()
    known = block.products.get(key)
    if known is None or known._version:  # or the game changed it in place
        known = block.products[key] = laplacian(x)
        return known
    return known.clone()  # the first may be in use, and the game may change this one in place
