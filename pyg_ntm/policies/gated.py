"""The nonlinear strategy in files of format version 2, which is kept so that those open and act."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyg_ntm.model.boundaries import soft_log
from pyg_ntm.nn.edge_sum import EdgeSum
from pyg_ntm.nn.gated_net import Function, Inputs, Shape
from pyg_ntm.policies.stepwise import InducedPolicy, Tensors, Times


@dataclass(frozen=True)
class _Views:
    """What each player sees: a few linear views of its standardised ball, and its edges."""

    layer: EdgeSum
    weight: Tensor  # on the layer's edges
    knee: Tensor  # [N, d, 1], as are the next two; see `soft_log`
    centre: Tensor
    scale: Tensor
    code: Tensor
    edge_index: Tensor
    share: Tensor
    warps: bool

    def __call__(self, x: Tensor) -> Inputs:
        """From `[N, d, paths]`."""
        knee, centre, scale = (part.to(x) for part in (self.knee, self.centre, self.scale))
        raw = None
        if self.warps:
            raw = (x / (knee * centre.clamp(-80, 80).sinh()).where(knee > 0, 1.0) - 1) * (knee > 0)
            raw, x = raw / scale.clamp(max=1), soft_log(x, knee)
        states = (x - centre) / scale
        views = self.layer(states.flatten(0, 1), self.weight.to(x))
        views = views.view(len(x), self.layer.size[1] // len(x), x.shape[2])
        shown, edges = views[:, : 2 * x.shape[1]], self.edge_index.to(x.device)
        return Inputs(views, raw, self.code.to(x), shown, edges, self.share.to(x))


_SIGHT = ("weight", "knee", "centre", "scale", "code", "edge_index", "share")


class GatedPolicy(InducedPolicy):
    """A `GatedNet` on each player's sight. `limits` `[knots, 2, N, m, 1]` bound its actions.

    `values` are the players' values after each step, or none. They are only saved again.
    """

    kind = "network"

    def __init__(
        self,
        times: Times,
        sight: _Views,
        functions: Sequence[Function],
        limits: Tensor,
        values: Sequence[Function],
    ) -> None:
        super().__init__(times, sight.layer, max(1, *(f.shape.width for f in functions)))
        self.sight, self.functions, self.limits, self.values = sight, functions, limits, values

    def _at(self, knot: int, x: Tensor) -> Tensor:
        return self.functions[knot](self.sight(x)).clamp(*self.limits[knot].to(x))

    def parameters_at_a_time(self) -> int:
        most = max(f.shared.numel() + f.own.numel() for f in self.functions)
        return self.sight.weight.numel() + most

    def contents(self) -> tuple[dict[str, Any], Tensors]:
        record, tensors = super().contents()
        tensors |= {f"sight.{name}": getattr(self.sight, name) for name in _SIGHT}
        for kind, functions in (("actions", self.functions), ("values", self.values)):
            record[kind] = [dataclasses.asdict(function.shape) for function in functions]
            for name in Function._fields[1:] if functions else ():
                parts = [getattr(function, name).flatten() for function in functions]
                tensors[f"{kind}.{name}"] = torch.cat(parts)
        return record, tensors | {"limits": self.limits}

    @classmethod
    def restore(
        cls, record: dict[str, Any], times: Times, layer: EdgeSum, tensors: Tensors
    ) -> "GatedPolicy":
        players, actions = tensors["limits"].shape[2:4]
        parts = {name: tensors[f"sight.{name}"] for name in _SIGHT}
        sight = _Views(layer, **parts, warps=bool(parts["knee"].any()))

        def functions(kind: str, outputs: int) -> list[Function]:
            shapes, heads = [Shape(**shape) for shape in record[kind]], (players, outputs, -1)
            if not shapes:
                return []
            shared, own, cap, unit = (tensors[f"{kind}.{name}"] for name in Function._fields[1:])
            trunks = shared.split([sum(a * b for a, b in shape.shared) for shape in shapes])
            owns = own.split([players * outputs * sum(shape.own) for shape in shapes])
            cap, unit = (part.view(len(shapes), *heads) for part in (cap, unit))
            return [
                Function(shape, trunks[k], owns[k].view(heads), cap[k], unit[k])
                for k, shape in enumerate(shapes)
            ]

        if len(record["actions"]) != len(times.knots):
            raise ValueError("the saved weights do not fit the network")
        limits = tensors["limits"]
        return cls(times, sight, functions("actions", actions), limits, functions("values", 1))
