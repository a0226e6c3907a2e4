r"""The nonlinear strategy in files of format version 2, which is kept so that those open and act.

Each action of a player is, with its features q (which files call views) and hidden units h,

    p(q) + b·h + r(q) (1 + g·h) exp(u·q),

where the polynomials p, r and the vectors b, u, g are its own. The hidden units are two tanh
layers, shared by all, on the features and on the mean of a message along each edge.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyg_ntm.model.boundaries import soft_log
from pyg_ntm.nn.edge_sum import EdgeSum
from pyg_ntm.policies.stepwise import InducedPolicy, Tensors, Times

_SIGHT = ("weight", "knee", "centre", "scale", "code", "edge_index", "share")
_WEIGHTS = ("shared", "own", "cap", "unit")


@dataclass(frozen=True)
class _Shape:
    """One knot's sizes, as a file records them."""

    views: int
    raw: int  # states that are also read without their logarithms
    states: int
    code: int  # numbers that tell unlike players apart
    degree: int  # of p
    gate: int = -1  # the degree of r, or -1 if there is none
    exponential: bool = False  # whether r has that factor
    width: int = 0  # of the hidden layers
    messages: int = 0  # units on each edge
    heard: int = 0  # the views of each end that they read
    seen: int = 0  # the views that the hidden layers read
    channels: int = 0  # that all players read in place of the hidden units, or 0

    @property
    def own(self) -> list[int]:
        """The sizes of p, b, r, u and g."""
        p, r = (math.comb(self.views + self.raw + k, max(k, 0)) for k in (self.degree, self.gate))
        gated, b = self.gate >= 0, self.channels or self.messages + 2 * self.width
        u, g = self.views * self.exponential, (self.channels or self.width) * gated
        return [p, b, r * gated, u, g]

    @property
    def shared(self) -> list[tuple[int, int]]:
        """The outputs and inputs of the message, the two layers and the channels, with a bias."""
        inputs = self.seen + 1 + self.messages + self.code
        return [
            (self.messages * bool(self.width), 2 * self.heard + 1),
            (self.width, inputs + 1),
            (self.width, self.width + 1),
            (self.channels * bool(self.width), self.messages + 2 * self.width + 1),
        ]


class GatedPolicy(InducedPolicy):
    """It acts from a file's own tensors, and saves them again as they came."""

    kind = "network"

    def __init__(
        self, record: dict[str, Any], times: Times, layer: EdgeSum, tensors: Tensors
    ) -> None:
        self._shapes = shapes = [_Shape(**shape) for shape in record["actions"]]
        if len(shapes) != len(times.knots):
            raise ValueError("the saved weights do not fit the network")
        super().__init__(times, layer, max(1, *(shape.width for shape in shapes)))
        self._record, self._tensors, self._limits = record, tensors, tensors["limits"]
        self._sight = {name: tensors[f"sight.{name}"] for name in _SIGHT}
        shared, own, cap, unit = (tensors[f"actions.{name}"] for name in _WEIGHTS)
        actions = self._limits.shape[2:4]
        self._shared = shared.split([sum(map(math.prod, shape.shared)) for shape in shapes])
        self._own = own.view(-1).split([actions.numel() * sum(shape.own) for shape in shapes])
        self._cap, self._unit = (part.view(len(shapes), *actions, 1) for part in (cap, unit))

    def _at(self, knot: int, x: Tensor) -> Tensor:
        shape, (views, variables) = self._shapes[knot], self._features(x)
        p, b, r, u, g = self._own[knot].to(x).view(*self._cap.shape[1:3], -1).split(shape.own, 2)
        out, opening = _polynomial(p, variables), x.new_ones(())
        if shape.width:
            hidden = self._hidden(shape, self._shared[knot].to(x), views)
            out, opening = out + b @ hidden, 1 + g @ hidden[:, hidden.shape[1] - g.shape[2] :]
        if shape.exponential:  # above its cap, it goes on as a straight line
            exponent = u @ views
            held = torch.minimum(exponent, self._cap[knot].to(x))
            opening = opening * held.exp() * (1 + (exponent - held))
        if shape.gate >= 0:
            out = out + _polynomial(r, variables) * opening
        return (self._unit[knot].to(x) * out).clamp(*self._limits[knot].to(x))

    def _features(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The views `[N, R, paths]`, and the variables of the polynomials."""
        weight, knee, centre, scale = (self._sight[name].to(x) for name in _SIGHT[:4])
        raw = []
        if any(shape.raw for shape in self._shapes):
            typical = (knee * centre.clamp(-80, 80).sinh()).where(knee > 0, 1.0)
            raw = [(x / typical - 1) * (knee > 0) / scale.clamp(max=1)]
            x = soft_log(x, knee)
        views = self.layer(((x - centre) / scale).flatten(0, 1), weight).unflatten(0, (len(x), -1))
        return views, torch.cat([views, *raw], 1)

    def _hidden(self, shape: _Shape, shared: Tensor, views: Tensor) -> Tensor:
        parts = zip(shared.split(list(map(math.prod, shape.shared))), shape.shared, strict=True)
        message, first, second, channels = (part.view(size) for part, size in parts)
        heard = views.new_zeros(len(views), shape.messages, views.shape[2])
        if shape.messages:
            source, target = self._sight["edge_index"].to(views.device, torch.long)
            x_j, x_i = views[source, : shape.heard], views[target, : shape.heard]
            units = _linear(message, torch.cat([x_i, x_j - x_i], 1))
            units = torch.cat([units[:, :-1].tanh(), units[:, -1:].square()], 1)
            heard = heard.index_add(
                0, target, units * self._sight["share"].to(views)[:, None, None]
            )
        code = self._sight["code"].to(views)[..., None].expand(-1, -1, views.shape[2])
        radius = views[:, : shape.states].square().mean(1, keepdim=True) - 1
        units = _linear(first, torch.cat([views[:, : shape.seen], radius, heard, code], 1)).tanh()
        units = torch.cat([heard, units, _linear(second, units).tanh()], 1)
        return _linear(channels, units) if shape.channels else units

    def parameters_at_a_time(self) -> int:
        most = max(len(a) + len(b) for a, b in zip(self._shared, self._own, strict=True))
        return self._sight["weight"].numel() + most

    def contents(self) -> tuple[dict[str, Any], Tensors]:
        return dict(self._record), dict(self._tensors)


def _linear(layer: Tensor, x: Tensor) -> Tensor:
    return torch.baddbmm(layer[:, -1:], layer[:, :-1].expand(len(x), -1, -1), x)


def _polynomial(weights: Tensor, z: Tensor) -> Tensor:
    """`weights` are the constant, any linear terms, and any upper triangle of quadratic ones."""
    count, size = z.shape[1], weights.shape[2]
    out = weights[..., :1] + weights[..., 1 : count + 1] @ z[:, : size - 1]
    if size <= count + 1:
        return out
    row, column = torch.triu_indices(count, count, device=z.device)
    square = weights.new_zeros(*weights.shape[:2], count, count)
    square[:, :, row, column] = weights[..., count + 1 :]
    return out + ((square.flatten(1, 2) @ z).unflatten(1, (-1, count)) * z[:, None]).sum(2)
