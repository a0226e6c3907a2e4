"""`in_channels=-1`: parameters that take their shapes from the first input, or a `state_dict`."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import Module, Parameter, UninitializedParameter

from pyg_ntm.runtime import checks

LAZY = -1


def count_or_lazy(in_channels: int) -> int:
    return LAZY if in_channels == LAZY else checks.count("in_channels", in_channels)


class LazyInput(Module):
    """A subclass calls `_make_parameters` as it is built, and `_meet` as it is applied."""

    in_channels: int

    def _shapes(self, in_channels: int) -> dict[str, tuple[int, ...] | None]:
        """The shape of each of the module's own parameters, or None where it has none."""
        raise NotImplementedError

    def _draw_parameters(self) -> None:
        raise NotImplementedError

    def _saved_in_channels(self, state_dict: Any, prefix: str) -> int:
        saved = state_dict.get(prefix + next(iter(self._parameters)))
        lazy = saved is None or isinstance(saved, UninitializedParameter)
        return LAZY if lazy else saved.size(-1)

    def _make_parameters(self, device: torch.device) -> None:
        for name, shape in self._shapes(self.in_channels).items():
            if shape is None:
                self.register_parameter(name, None)
            elif self.in_channels == LAZY:
                setattr(self, name, UninitializedParameter(device=device))  # type: ignore[call-arg]
            else:
                self.register_parameter(name, Parameter(torch.empty(shape, device=device)))

    def _meet(self, x: Any) -> None:
        if self.in_channels == LAZY and isinstance(x, Tensor) and x.dim() >= 2:
            self._materialise(x.size(-1))

    @torch.compiler.disable
    def _materialise(self, in_channels: int) -> None:
        in_channels = checks.count("in_channels", int(in_channels))
        with torch.inference_mode(False), torch.no_grad():
            for name, shape in self._shapes(in_channels).items():
                if shape is None:
                    self.register_parameter(name, None)
                else:
                    getattr(self, name).materialize(shape)  # in place: an optimiser may hold it
            self.in_channels = in_channels
            self._draw_parameters()

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        # A parameter without a shape cannot be detached.
        super()._save_to_state_dict(destination, prefix, keep_vars or self.in_channels == LAZY)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        if self.in_channels == LAZY and (size := self._saved_in_channels(state_dict, prefix)) > 0:
            self._materialise(size)
        if self.in_channels != LAZY:
            return super()._load_from_state_dict(state_dict, prefix, *args)
        # Neither side has weights yet, so load all but them.
        parameters = self._parameters
        rest = {k: v for k, v in state_dict.items() if k.removeprefix(prefix) not in parameters}
        self._parameters = {}
        try:
            super()._load_from_state_dict(rest, prefix, *args)
        finally:
            self._parameters = parameters
        missing_keys = args[2]
        keys = (prefix + name for name, value in parameters.items() if value is not None)
        missing_keys += [key for key in keys if key not in state_dict]
