"""The strategies that backward induction finds: one layer or network for each step."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyg_ntm.model.boundaries import soft_log
from pyg_ntm.nn.edge_sum import EdgeSum
from pyg_ntm.nn.gated_net import Function, Inputs, Shape
from pyg_ntm.policies.affine import AffinePolicy
from pyg_ntm.policies.stepwise import InducedPolicy, Tensors, Times


class OwnWeights(NamedTuple):
    """The weights of a player's own states in what it sees."""

    views: Tensor  # [N, R, d]
    echo: Tensor  # [edges]: in each neighbour's sum


@dataclass(frozen=True)
class Sight:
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

    def __call__(self, x: Tensor, own: OwnWeights | None = None) -> Inputs:
        """From `[N, d, paths]`. Given `own`, derivatives reach a player's own states alone."""
        knee, centre, scale = (part.to(x) for part in (self.knee, self.centre, self.scale))
        raw = None
        if self.warps:
            raw = (x / (knee * centre.clamp(-80, 80).sinh()).where(knee > 0, 1.0) - 1) * (knee > 0)
            raw, x = raw / scale.clamp(max=1), soft_log(x, knee)
        states = (x - centre) / scale
        others = states if own is None else states.detach()
        views = self.layer(others.flatten(0, 1), self.weight.to(x))
        views = views.view(len(x), self.layer.size[1] // len(x), x.shape[2])
        shown, echo = views[:, : 2 * x.shape[1]], None
        if own is not None:
            views, echo = torch.baddbmm(views, own.views, states - others), own.echo
        edges = self.edge_index.to(x.device)
        return Inputs(views, raw, self.code.to(x), shown, edges, self.share.to(x), echo)


_SIGHT = ("weight", "knee", "centre", "scale", "code", "edge_index", "share")


class NetworkPolicy(InducedPolicy):
    """A `GatedNet` on each player's sight. `limits` `[knots, 2, N, m, 1]` bound its actions.

    `values` are the players' values after each step, or none. Only a warm start reads them.
    """

    kind = "network"

    def __init__(
        self,
        times: Times,
        sight: Sight,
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


def restore(record: dict[str, Any], tensors: Tensors, sizes: tuple[int, int, int]) -> InducedPolicy:
    """The policy whose `contents` these are, for `sizes` of N, d and m."""
    players, states, actions = sizes
    times, edges = Times(**record["times"]), tensors["edge_index"]
    layer = EdgeSum(edges, (players * states, record["size"][1]))
    if edges.numel() and (
        edges.min() < 0 or (edges.amax(1).cpu() >= torch.tensor(layer.size)).any()
    ):
        raise ValueError("the network's edges are out of range")
    if record["kind"] == AffinePolicy.kind:
        return AffinePolicy.restore(record, times, layer, tensors, players)
    parts = {name: tensors[f"sight.{name}"] for name in _SIGHT}
    sight = Sight(layer, **parts, warps=bool(parts["knee"].any()))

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
    return NetworkPolicy(
        times, sight, functions("actions", actions), limits, functions("values", 1)
    )
