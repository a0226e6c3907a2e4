"""Indices, such as a layer's graph, that travel with its weights and survive their averaging.

EMA and federated learning do arithmetic on every entry of a `state_dict`, or on every buffer. On
integers that fails or truncates. So the buffer is a float64 copy, which such loops may blur, and
the module computes with integers of its own. Only a buffer that has been swapped for another
tensor, as by `torch.func.functional_call`, is read.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import Module

_BLUR = 0.25  # less than an even mixture of two indices is from either
_DRIFT = 1e-3  # relative: what a slow average can gather in less than double precision


class _Entry(NamedTuple):
    kept: Tensor  # on the CPU, so that it outlives the meta device and `to_empty`
    placed: Tensor
    buffer: Tensor


def _as_floats(indices: Tensor) -> Tensor:
    return indices.to(torch.float32 if indices.is_mps else torch.float64)


class FixedIndices(Module):
    _fixed: dict[str, _Entry]

    def _fix(self, name: str, indices: Tensor, device: torch.device | None = None) -> None:
        """Register `indices` under `name`, on `device` or where they are."""
        placed = indices.to(device)
        entry = _Entry(indices if indices.is_meta else indices.cpu(), placed, _as_floats(placed))
        self._fixed = vars(self).get("_fixed", {}) | {name: entry}
        self._buffers[name] = entry.buffer

    def _indices(self, name: str) -> Tensor:
        entry, buffer = self._fixed[name], self._buffers[name]
        assert buffer is not None
        if buffer is entry.buffer:
            return entry.placed
        return buffer.round().long() if buffer.is_floating_point() else buffer

    def _kept(self, name: str) -> Tensor:
        entry = self._fixed[name]
        return entry.kept if self._buffers[name] is entry.buffer else self._indices(name)

    def _differs(self, name: str, saved: Tensor | None) -> bool:
        """Whether `saved` is more than a blurred copy of the indices."""
        own = self._kept(name)
        if saved is None or saved.is_meta or own.is_meta:
            return False
        if saved.shape != own.shape or not saved.is_floating_point():
            return not torch.equal(saved.cpu(), own.cpu())
        drift = 0 if saved.dtype == torch.float64 else _DRIFT
        expected = own.cpu().to(saved.dtype).double()
        return not torch.allclose(saved.cpu().double(), expected, rtol=drift, atol=_BLUR)

    def _apply(self, fn: Any, *args: Any, **kwargs: Any) -> Any:
        kept = {name: self._kept(name) for name in self._fixed}
        for name in kept:
            self._buffers[name] = self._indices(name).new_empty(0)  # only to learn the device
        try:
            return super()._apply(fn, *args, **kwargs)
        finally:
            for name, indices in kept.items():
                self._fix(name, indices, self._indices(name).device)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in () if keep_vars else self._fixed:
            destination[prefix + name] = _as_floats(self._indices(name))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        kept = {name: self._kept(name) for name in self._fixed}
        super()._load_from_state_dict(state_dict, prefix, *args)
        for name, indices in kept.items():
            self._fix(name, indices, self._indices(name).device)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # A module pickled by version 0.1.0 has integer buffers.
        for name in () if "_fixed" in state else ("edge_index", "player_index"):
            if (indices := self._buffers.get(name)) is not None:
                self._fix(name, indices)
