"""Checks that states, and whatever a game's methods return, have the right shape."""

import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from pyg_ntm.model import dynamics, rules
from pyg_ntm.model.grid import period_start, time_span
from pyg_ntm.model.rules import Equations


def _describe(shape: tuple[int, ...]) -> str:
    return f"[paths, {', '.join(map(str, shape))}]"


def as_tensor(name: str, value: Any) -> Tensor:
    """A floating tensor from a tensor, an array, nested lists or a `Data` of states."""
    value = value.x if isinstance(value, Data) else value
    if not isinstance(value, Tensor):
        try:
            value = torch.from_numpy(np.array(value))
        except (TypeError, ValueError):
            raise ValueError(f"{name} must be a tensor, an array or a Data with x") from None
    return value if value.is_floating_point() else value.float()


def as_states(name: str, value: Any, shape: tuple[int, ...]) -> Tensor:
    """`value` as a tensor `[paths, *shape]`. One path may leave out the first axis."""
    x = as_tensor(name, value)
    if x.shape == shape:
        return x[None]
    if x.shape[1:] != shape:
        raise ValueError(
            f"{name} must have shape {_describe(shape)} for {shape[0]} players, got {list(x.shape)}"
        )
    return x


def by_feature(x: Tensor) -> Tensor:
    """`[paths, N, ...]` as `[paths, N, features]`."""
    return x if x.dim() == 3 else x[..., None]


def check_players(players: Any, names: list[Any]) -> np.ndarray:
    """Distinct positions, in the order given, from positions or from names that are not ints."""
    listed = players.tolist() if isinstance(players, Tensor | np.ndarray) else players
    listed = [listed] if isinstance(listed, str) or not isinstance(listed, Iterable) else listed
    positions: dict[int, None] = {}
    by_name: dict[Any, int] = {}
    for player in listed:
        if isinstance(player, str | tuple):
            by_name = by_name or {name: index for index, name in enumerate(names)}
            player = by_name.get(player, player)
        whole = isinstance(player, int | np.integer) and not isinstance(player, bool)
        if not whole or not 0 <= player < len(names):
            raise ValueError(
                f"unknown player {player!r}: players takes positions from 0 to {len(names) - 1}, "
                "or names that are text"
            )
        positions[int(player)] = None
    if not positions:
        raise ValueError("players is empty: name at least one, or leave it out")
    return np.array(list(positions), dtype=np.int64)


def check_time(t: Any, horizon: float) -> float:
    try:
        time = float(t)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"the time t must be one number, got {t!r}") from None
    # A float32 grid may overshoot by rounding.
    slack = 0.0 if math.isinf(horizon) else 1e-6 * horizon
    if not -slack <= time <= horizon + slack or math.isinf(time):
        raise ValueError(f"the time t = {time:g} is outside the horizon [0, {horizon:g}]")
    return min(max(time, 0.0), horizon)


def probe_paths(game: Equations) -> int:
    """A number of paths that no other axis has, so that a wrong shape cannot pass by chance."""
    return next(n for n in (3, 5, 7, 11) if n not in (*game.state_shape, *game.action_shape))


def check_result(
    label: str,
    call: Callable[[], Any],
    shape: tuple[int, ...],
    *,
    number: bool = False,
    broadcast: bool = False,
    inputs: tuple[Tensor, ...] = (),
) -> Any:
    """Call one of the user's functions, and name it if it does not return `shape`."""
    expected = _describe(shape[1:]) + (" or a number" if number else "")
    try:
        value = call()
    except NotImplementedError as error:
        raise ValueError(str(error)) from None
    except (RuntimeError, IndexError) as error:
        raise ValueError(
            f"{label} failed on a batch of {shape[0]} paths (it must return {expected}): {error}"
        ) from error
    if number and isinstance(value, numbers.Real):
        return value
    if not isinstance(value, Tensor):
        raise ValueError(f"{label} must return a tensor {expected}, got {type(value).__name__}")
    sizes = zip(reversed(value.shape), reversed(shape), strict=False)
    fits = broadcast and value.dim() <= len(shape) and all(n in (1, m) for n, m in sizes)
    constant = number and value.dim() == 0 and not _is_summed(value, inputs)
    if value.shape != shape and not constant and not (fits and value.dim()):
        raise ValueError(
            f"{label} must return shape {expected}, got {list(value.shape)} for {shape[0]} paths"
        )
    return value


def _is_summed(value: Tensor, inputs: tuple[Tensor, ...]) -> bool:
    """A scalar that depends on the states is a sum over paths or players by mistake."""
    if value.dim() or not value.requires_grad or not inputs:
        return False
    return any(g is not None for g in torch.autograd.grad(value, inputs, allow_unused=True))


def check_methods(game: Equations) -> None:
    """Call each of the game's methods, name one that returns a wrong shape, and note its needs."""
    dtypes, errors = [], []
    for dtype in (torch.float32, torch.float64):
        try:
            with torch.inference_mode(False), torch.enable_grad():
                game._code_needs.contiguous |= not _check_in(
                    game._detached().to(dtype=dtype), dtype
                )
            dtypes.append(dtype)
        except ValueError as error:
            errors.append(error)
    if not dtypes:  # a complaint about the precision may hide the real fault
        raise next((e for e in errors if "double" not in str(e).lower()), errors[0])
    game._code_needs.dtypes = tuple(dtypes)


def _check_in(game: Equations, dtype: torch.dtype) -> bool:
    """Returns whether the methods also take tensors that are not contiguous."""
    name, paths = type(game).__name__, probe_paths(game)
    like_x, like_cost = (paths, *game.state_shape), (paths, game.state_shape[0])
    x = check_result(
        f"{name}.initial_state", lambda: dynamics.draw_initial(game, paths, 0, dtype), like_x
    )
    action = dynamics.clip(x.new_zeros(paths, *game.action_shape), dynamics.action_limits(game))
    inputs = x, action = x.detach().clone().requires_grad_(), action.clone().requires_grad_()

    def check(label: str, function: Any, shape: tuple[int, ...], *args: Any) -> None:
        def call() -> Any:
            value = function(*args)
            return 0.0 if value is None and label == "common_volatility" else value

        loose = label.endswith(("volatility", "bounds"))
        check_result(f"{name}.{label}", call, shape, number=True, broadcast=loose, inputs=inputs)

    for method in dynamics.methods(game):
        if method == "noise_matrix":
            _check_noise_matrix(game, x, action)
        else:
            shape = like_cost if method.endswith("cost") else like_x
            check(method, getattr(game, method), shape, *dynamics.arguments(method, 0.0, x, action))
    for function in filter(None, rules.bound_functions(game.action_bounds)):
        check("action_bounds", function, action.shape, 0.0, x)
    if math.isinf(game.horizon):
        _check_timeless(game, x.detach())
    x, action = dynamics.paths_innermost(x), dynamics.paths_innermost(action)
    for method in dynamics.methods(game):
        try:
            getattr(game, method)(*dynamics.arguments(method, 0.0, x, action))
        except RuntimeError:
            return False
    return True


def _check_noise_matrix(game: Any, x: Tensor, action: Tensor) -> None:
    label, like = f"{type(game).__name__}.noise_matrix", by_feature(x).shape
    expected = f"what broadcasts to [paths, {like[1]}, {like[2]}, k], for k noises a player"
    try:
        value = game.noise_matrix(0.0, x, action)
    except (RuntimeError, IndexError, TypeError) as error:
        raise ValueError(
            f"{label}(t, x, action) failed on a batch of {len(x)} paths (it must return "
            f"{expected}): {error}"
        ) from error
    if isinstance(value, numbers.Real):
        return
    if not isinstance(value, Tensor):
        raise ValueError(f"{label} must return a tensor, {expected}; got {type(value).__name__}")
    sizes = zip(reversed(value.shape[:-1]), reversed(like), strict=False)
    summed = _is_summed(value, (x, action))
    if value.dim() > 4 or summed or not value.numel() or any(n not in (1, m) for n, m in sizes):
        raise ValueError(
            f"{label} must return {expected}; got {list(value.shape)} for {len(x)} paths"
        )


@torch.no_grad()
def _check_timeless(game: Equations, x: Tensor) -> None:
    """One strategy for all times is an equilibrium only of a game that is the same at all times."""
    if x.is_meta:
        return
    x = dynamics.clip(1.1 * x + 0.13, game._declared.state_limits)
    action = dynamics.clip(
        x.new_full((len(x), *game.action_shape), 0.37), dynamics.action_limits(game)
    )
    shares = (0.11, 0.53, 1.7, 9.1)
    times = [period_start(game, t) for t in (0.0, 0.37, *(k * time_span(game) for k in shares))]
    times += [game._declared.period or 0.0]
    calls = [(method, getattr(game, method), (x, action)) for method in dynamics.methods(game)]
    bounds = filter(None, rules.bound_functions(game.action_bounds))
    for method, function, args in (*calls, *(("action_bounds", f, (x,)) for f in bounds)):
        values = [function(t, *args) for t in times]
        first, *later = (torch.as_tensor(0.0 if v is None else v).to(x) for v in values)
        if not all(torch.allclose(first, value, 1e-5, 0, equal_nan=True) for value in later):
            raise ValueError(
                f"{type(game).__name__}.{method} depends on t, which a game with horizon=inf may "
                "not: leave the discounting to discount=, or give a finite horizon"
            )
