"""Means over all players, and a record of them for solvers that treat them as variables."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyg_ntm.model.rules import as_float64


class MeanCall(NamedTuple):
    """One call of `Game.population_mean`, in the shapes and precision that the game used."""

    values: Tensor  # [paths, N, ...]
    weights: Tensor  # [N, k], each column summing to 1
    result: Tensor  # [paths, k, ...]: the true mean, on the autograd graph of `values`
    used: Tensor  # what the game was given in its place


# From a call's position in the record, and its true result, to what the game is given.
Substitute = Callable[[int, Tensor], Tensor]


class _Record(threading.local):
    """Not kept on a game, since one game's methods may call another's."""

    calls: list[MeanCall] | None = None
    substitute: Substitute | None = None


_RECORD = _Record()


@contextmanager
def recording_means(
    *, cut: bool = False, given: Sequence[Tensor] | Substitute | None = None
) -> Iterator[list[MeanCall]]:
    """Collect this thread's calls of `population_mean`, in the order in which they are made.

    With `cut`, each result becomes a new leaf of the autograd graph. With `given`, the game gets
    `given[i]`, or `given(i, result)`, in place of the result of call `i`.
    """

    def substitute(index: int, result: Tensor) -> Tensor:
        if given is not None:
            result = (given(index, result) if callable(given) else given[index]).to(result.dtype)
        return result.detach().requires_grad_() if cut else result

    calls: list[MeanCall] = []
    outer = _RECORD.calls, _RECORD.substitute
    _RECORD.calls, _RECORD.substitute = calls, substitute
    try:
        yield calls
    finally:
        _RECORD.calls, _RECORD.substitute = outer


def population_mean(values: Tensor, weights: Any, players: int) -> Tensor:
    if not isinstance(values, Tensor) or values.dim() < 2 or values.shape[1] != players:
        got = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise ValueError(f"population_mean takes [paths, N, ...] with N = {players}, got {got}")
    values = values if values.is_floating_point() else values.to(torch.get_default_dtype())
    if weights is None:
        result = values.mean(1, keepdim=True)
    else:
        weights = _normalised(weights, players).to(values)
        result = (values.movedim(1, -1) @ weights).movedim(-1, 1)
    calls, substitute = _RECORD.calls, _RECORD.substitute
    if calls is None or substitute is None:
        return result
    if weights is None:
        weights = values.new_full((1, 1), 1 / players).expand(players, 1)
    used = substitute(len(calls), result)
    calls.append(MeanCall(values, weights, result, used))
    return used.clone()  # the game may change it in place


def _normalised(weights: Any, players: int) -> Tensor:
    if not isinstance(weights, Tensor):
        try:
            weights = as_float64(weights)
        except (TypeError, ValueError):
            raise ValueError(
                "population_mean's weights must be numbers: per_player takes a dict by name"
            ) from None
    if weights.dim() not in (1, 2) or len(weights) != players or not weights.numel():
        raise ValueError(
            f"population_mean's weights must be [N], or [N, k] for k groups, with N = {players}; "
            f"got {list(weights.shape)}. Put what depends on the states into the values"
        )
    weights = weights.reshape(players, -1).double()
    shares = weights / weights.sum(0)
    # Elsewhere the check would wait for the device at every call.
    if weights.is_cpu and not (weights.min() >= 0 and shares.sum().isfinite()):
        raise ValueError(
            "population_mean's weights must be finite and at least 0, and not all 0 in any group"
        )
    return shares


def new_columns(groups: Tensor, weights: Tensor) -> Tensor:
    """The positions `[count, 1]` of the columns of `weights` that are not among `groups`."""
    apart = torch.cdist(weights.detach().t().to(groups), groups.t(), p=1).amin(1)
    # Columns sum to 1, so this allows for float32's rounding of each weight.
    return (apart > 2 * torch.finfo(torch.float32).eps).nonzero()
