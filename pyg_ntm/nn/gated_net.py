"""The network in files of format version 2, which is kept so that those open and act."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch_geometric.nn import MessagePassing


class Inputs(NamedTuple):
    """What n players see on P paths. Files call their features views."""

    views: Tensor  # [n, R, P]: linear in the standardised ball, the player's own d states first
    raw: Tensor | None  # [n, d, P]: its own states again, where the views have their logarithms
    code: Tensor  # [n, C]: numbers that tell unlike players apart
    shown: Tensor  # [N, 2 d, P]: everyone's first views, which are its states and neighbours' sum
    edge_index: Tensor  # from N neighbours to the n players
    share: Tensor  # [edges]: each edge's part in its player's mean


@dataclass(frozen=True)
class Shape:
    """A network's sizes. With neither a gate nor a width, it is a polynomial."""

    views: int
    raw: int
    states: int
    code: int
    degree: int  # of the polynomial
    gate: int = -1  # the degree of the polynomial under the gate, or -1 for no gate
    exponential: bool = False  # whether the gate has that factor
    width: int = 0  # of the hidden layers
    messages: int = 0  # units on each edge
    heard: int = 0  # the views of each end that they read
    seen: int = 0  # the views that the hidden layers read
    channels: int = 0  # that all players read in place of the hidden units, or 0

    def terms(self, degree: int) -> int:
        count = self.views + self.raw
        return (0, 1, count + 1, (count + 1) * (count + 2) // 2)[degree + 1]

    @functools.cached_property
    def own(self) -> list[int]:
        """The polynomial, the readout, the gated polynomial, and the gate's two parts."""
        hidden = self.channels or self.messages + 2 * self.width
        gate = [self.views * self.exponential, (self.channels or self.width) * (self.gate >= 0)]
        return [self.terms(self.degree), hidden, self.terms(self.gate), *gate]

    @functools.cached_property
    def shared(self) -> list[tuple[int, int]]:
        """Each shared layer's outputs and inputs. The last input is the constant."""
        if not self.width:
            return []
        layers = [(self.messages, 2 * self.heard + 1)] if self.messages else []
        layers += [(self.width, self.seen + 1 + self.messages + self.code + 1)]
        layers += [(self.width, self.width + 1)]
        if self.channels:
            layers += [(self.channels, self.messages + 2 * self.width + 1)]
        return layers


@functools.cache
def _pairs(count: int, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.triu_indices(count, count, device=device)


class GatedNet(MessagePassing):
    r"""Each output of player :math:`i` is, with its views :math:`q` and hidden units :math:`h`,

    .. math:: p(q) + b \cdot h + r(q)\,(1 + g \cdot h)\,\exp(u \cdot q),

    where the polynomials :math:`p, r` and the vectors :math:`b, u, g` are its own. The hidden units
    are two tanh layers, shared by all, on the views and on the mean of a message that is nonlinear
    in each edge's two ends. Above ``cap`` the exponential goes on as a straight line.

    Shapes:
        ``shared`` is ``[S]``, ``own`` is ``[n, outputs, F]`` and ``cap`` is ``[n, outputs, 1]``.
        The result is ``[n, outputs, paths]``.
    """

    def __init__(self) -> None:
        super().__init__(aggr="sum", node_dim=0)

    def forward(
        self, shape: Shape, inputs: Inputs, shared: Tensor, own: Tensor, cap: Tensor
    ) -> Tensor:
        return self.read(shape, inputs, self.hidden(shape, inputs, shared), own, cap)

    def hidden(self, shape: Shape, inputs: Inputs, shared: Tensor) -> Tensor | None:
        if not shape.width:
            return None
        sizes = [a * b for a, b in shape.shared]
        layers = [w.view(s) for w, s in zip(shared.split(sizes), shape.shared, strict=True)]
        views, own = inputs.views, inputs.views[:, : shape.states]
        heard = []
        if shape.messages:
            x = inputs.shown[:, : shape.heard], views[:, : shape.heard]
            edges = {"layer": layers.pop(0), "share": inputs.share}
            heard = [self.propagate(inputs.edge_index, x=x, size=(len(x[0]), len(views)), **edges)]
        code = inputs.code[..., None].expand(-1, -1, views.shape[2])
        radius = own.square().mean(1, keepdim=True) - 1
        first = torch.cat([views[:, : shape.seen], radius, *heard, code], 1)
        first = _linear(layers[0], first).tanh()
        units = torch.cat([*heard, first, _linear(layers[1], first).tanh()], 1)
        return _linear(layers[2], units) if shape.channels else units

    def message(self, x_i: Tensor, x_j: Tensor, layer: Tensor, share: Tensor) -> Tensor:
        bent, squared = _linear(layer, torch.cat([x_i, x_j - x_i], 1)).split(len(layer) - 1, 1)
        return torch.cat([bent.tanh(), squared.square()], 1) * share[:, None, None]

    def read(
        self, shape: Shape, inputs: Inputs, hidden: Tensor | None, own: Tensor, cap: Tensor
    ) -> Tensor:
        plain, readout, gated, by_views, by_hidden = own.split(shape.own, 2)
        z = _variables(inputs)
        out = _polynomial(plain, z)
        if hidden is not None:
            out = out + readout @ hidden
        if shape.gate >= 0:
            term = _polynomial(gated, z) * _opening(by_hidden, hidden)
            out = out + (
                term * _growth(by_views @ inputs.views, cap) if shape.exponential else term
            )
        return out.expand(-1, -1, z.shape[2])


def _linear(layer: Tensor, x: Tensor) -> Tensor:
    return torch.baddbmm(layer[:, -1:], layer[:, :-1].expand(len(x), -1, -1), x)


def _opening(weights: Tensor, hidden: Tensor | None) -> Tensor | float:
    return 1.0 if hidden is None else 1 + weights @ hidden[:, -weights.shape[2] :]


def _growth(exponent: Tensor, cap: Tensor) -> Tensor:
    held = torch.minimum(exponent, cap)
    return held.exp() * (1 + (exponent - held))


def _variables(inputs: Inputs) -> Tensor:
    return inputs.views if inputs.raw is None else torch.cat([inputs.views, inputs.raw], 1)


def _square_part(weights: Tensor, count: int) -> Tensor:
    """A quadratic's second-order weights, as upper triangles `[n, outputs, count, count]`."""
    row, column = _pairs(count, weights.device)
    square = weights.new_zeros(*weights.shape[:2], count, count)
    square[:, :, row, column] = weights[..., count + 1 :]
    return square


def _polynomial(weights: Tensor, z: Tensor) -> Tensor:
    count = z.shape[1]
    if weights.shape[2] == 1:
        return weights
    if weights.shape[2] == count + 1:
        return torch.baddbmm(weights[..., :1], weights[..., 1:], z)
    linear = weights[..., 1 : count + 1].flatten(1)[..., None]
    inner = torch.baddbmm(linear, _square_part(weights, count).flatten(1, 2), z)
    return weights[..., :1] + (inner.unflatten(1, (-1, count)) * z[:, None]).sum(2)


NET = GatedNet()  # it holds no weights, so one serves everywhere


class Function(NamedTuple):
    """A network with its weights. Its outputs `[n, outputs, paths]` are in units of `unit`."""

    shape: Shape
    shared: Tensor
    own: Tensor
    cap: Tensor
    unit: Tensor  # [n, outputs, 1]

    def __call__(self, inputs: Inputs) -> Tensor:
        shared, own, cap, unit = (part.to(inputs.views) for part in self[1:])  # type: ignore[union-attr]
        return unit * NET(self.shape, inputs, shared, own, cap)
