"""The strategies that backward induction finds: one layer or network for each step."""

import bisect
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyg_ntm.model.territory import warp
from pyg_ntm.nn.edge_sum import EdgeSum
from pyg_ntm.nn.gated_net import Function, Inputs, Shape

Tensors = dict[str, Tensor]


@dataclass(frozen=True)
class Times:
    """The steps of length `h` at which a strategy is stored. Between them it is interpolated."""

    h: float
    steps: int
    knots: Sequence[int]

    def locate(self, t: float) -> tuple[int, float]:
        """The knot at or before `t`, and the next one's share."""
        step = t / self.h
        step = round(step) if abs(step - round(step)) < 1e-4 else step
        early = max(bisect.bisect_right(self.knots, step) - 1, 0)
        if early + 1 == len(self.knots):
            return early, 0.0
        return early, (step - self.knots[early]) / (self.knots[early + 1] - self.knots[early])


class InducedPolicy:
    """Maps a time and states `[paths, N, d]` to actions `[paths, N, m]`, before the game's bounds.

    It works in the states' dtype and on their device, and keeps nothing between calls.
    """

    kind: str

    def __init__(self, times: Times, layer: EdgeSum, width: int) -> None:
        self.times, self.layer, self.width = times, layer, width

    def __call__(self, t: float, x: Tensor) -> Tensor:
        knot, share = self.times.locate(t)
        rows = x.permute(1, 2, 0)
        action = self._at(knot, rows)
        if share:
            action = torch.lerp(action, self._at(knot + 1, rows), share)
        return action.permute(2, 0, 1)

    def _at(self, knot: int, x: Tensor) -> Tensor:
        """From `[N, d, paths]` to `[N, m, paths]`."""
        raise NotImplementedError

    def parameters_at_a_time(self) -> int:
        raise NotImplementedError

    def contents(self) -> tuple[dict[str, Any], Tensors]:
        """What `restore` takes."""
        record = {
            "kind": self.kind,
            "times": dataclasses.asdict(self.times),
            "size": self.layer.size,
        }
        return record, {"edge_index": self.layer.edge_index}


class AffinePolicy(InducedPolicy):
    """`offset + gain (x - centre)`, with a gain on each edge from a player's ball."""

    kind = "affine"

    def __init__(
        self, times: Times, layer: EdgeSum, gain: Tensor, offset: Tensor, centre: Tensor
    ) -> None:
        super().__init__(times, layer, 1)
        self.gain, self.offset, self.centre = gain, offset, centre

    def _at(self, knot: int, x: Tensor) -> Tensor:
        centre = self.centre[knot if len(self.centre) > 1 else 0]
        offset = self.offset[knot].to(x)[..., None]
        change = self.layer((x - centre.to(x)[..., None]).flatten(0, 1), self.gain[knot].to(x))
        return offset + change.view(*offset.shape[:2], x.shape[2])

    def gain_at(self, t: float) -> Tensor:
        knot, share = self.times.locate(t)
        return torch.lerp(self.gain[knot], self.gain[knot + bool(share)], share)

    def parameters_at_a_time(self) -> int:
        return self.gain[0].numel() + self.offset[0].numel()

    def contents(self) -> tuple[dict[str, Any], Tensors]:
        record, tensors = super().contents()
        return record, tensors | {"gain": self.gain, "offset": self.offset, "centre": self.centre}


def constant_policy(times: Times, action: Tensor, states: int) -> AffinePolicy:
    """The same `action` `[N, m]` at all times and states."""
    players, edges = len(action), torch.zeros(2, 0, dtype=torch.int32, device=action.device)
    layer, times = (
        EdgeSum(edges, (players * states, action.numel())),
        Times(times.h, times.steps, [0]),
    )
    return AffinePolicy(
        times, layer, action.new_zeros(1, 0), action[None], action.new_zeros(1, players, states)
    )


class OwnWeights(NamedTuple):
    """The weights of a player's own states in what it sees."""

    views: Tensor  # [N, R, d]
    echo: Tensor  # [edges]: in each neighbour's sum


@dataclass(frozen=True)
class Sight:
    """What each player sees: a few linear views of its standardised ball, and its edges."""

    layer: EdgeSum
    weight: Tensor  # on the layer's edges
    knee: Tensor  # [N, d, 1], as are the next two; see `warp`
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
            raw, x = raw / scale.clamp(max=1), warp(x, knee)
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
        gain, offset = tensors["gain"], tensors["offset"]
        knots = len(times.knots)
        if gain.shape != (knots, edges.shape[1]) or offset.shape != (knots, players, actions):
            raise ValueError("the saved weights do not fit the network")
        return AffinePolicy(times, layer, gain, offset, tensors["centre"])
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
