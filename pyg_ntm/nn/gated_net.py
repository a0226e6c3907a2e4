"""A nonlinear strategy or value: shared hidden layers, and each player's own readout."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch_geometric.nn import MessagePassing

# The input and the pre-activation of each shared layer, in order.
Taps = list[tuple[Tensor, Tensor]]


class Inputs(NamedTuple):
    """What n players see on P paths."""

    views: Tensor  # [n, R, P]: linear in the standardised ball, the player's own d states first
    raw: Tensor | None  # [n, d, P]: its own states again, where the views have their logarithms
    code: Tensor  # [n, C]: numbers that tell unlike players apart
    shown: Tensor  # [N, 2 d, P]: everyone's first views, which are its states and neighbours' sum
    edge_index: Tensor  # from N neighbours to the n players
    share: Tensor  # [edges]: each edge's part in its player's mean
    # [edges]: where `shown` is cut off from autograd, the player's weight in its neighbour's sum
    echo: Tensor | None = None

    def of(self, players: Tensor | slice) -> "Inputs":
        """For some of the players alone."""
        if isinstance(players, slice):
            ends = self.edge_index.new_tensor([players.start, players.stop])
            kept: Tensor | slice = slice(*torch.searchsorted(self.edge_index[1], ends).tolist())
            source, target = self.edge_index[:, kept]
            target = target - players.start
        else:
            place = torch.full((len(self.views),), -1, device=self.views.device)
            place[players] = torch.arange(len(players), device=place.device)
            kept = place[self.edge_index[1]] >= 0
            source, target = self.edge_index[:, kept]
            target = place[target]
        return Inputs(
            self.views[players],
            None if self.raw is None else self.raw[players],
            self.code[players],
            self.shown,
            torch.stack([source, target]),
            self.share[kept],
            None if self.echo is None else self.echo[kept],
        )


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

    def hidden(
        self, shape: Shape, inputs: Inputs, shared: Tensor, taps: Taps | None = None
    ) -> Tensor | None:
        if not shape.width:
            return None
        sizes = [a * b for a, b in shape.shared]
        layers = [w.view(s) for w, s in zip(shared.split(sizes), shape.shared, strict=True)]
        views, own = inputs.views, inputs.views[:, : shape.states]
        heard = []
        if shape.messages:
            x = inputs.shown[:, : shape.heard], views[:, : shape.heard]
            echo = inputs.echo if shape.heard > shape.states else None
            edges = {"layer": layers.pop(0), "share": inputs.share, "echo": echo, "taps": taps}
            heard = [self.propagate(inputs.edge_index, x=x, size=(len(x[0]), len(views)), **edges)]
        code = inputs.code[..., None].expand(-1, -1, views.shape[2])
        radius = own.square().mean(1, keepdim=True) - 1
        first = torch.cat([views[:, : shape.seen], radius, *heard, code], 1)
        first = _linear(layers[0], first, taps).tanh()
        units = torch.cat([*heard, first, _linear(layers[1], first, taps).tanh()], 1)
        return _linear(layers[2], units, taps) if shape.channels else units

    def message(
        self, x_i: Tensor, x_j: Tensor, layer: Tensor, share: Tensor, echo: Any, taps: Any
    ) -> Tensor:
        if echo is not None:
            own, (states, total) = x_i.chunk(2, 1)[0], x_j.chunk(2, 1)
            x_j = torch.cat([states, total.addcmul(echo[:, None, None], own - own.detach())], 1)
        bent, squared = _linear(layer, torch.cat([x_i, x_j - x_i], 1), taps).split(
            len(layer) - 1, 1
        )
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
                term * _growth(by_views @ inputs.views, cap)[0] if shape.exponential else term
            )
        return out.expand(-1, -1, z.shape[2])

    def by_own(
        self, shape: Shape, inputs: Inputs, hidden: Tensor | None, own: Tensor, cap: Tensor
    ) -> Tensor:
        """The outputs' derivatives by the own weights: `[n, outputs, F, paths]`."""
        *_, gated, by_views, by_hidden = own.split(shape.own, 2)
        z = _variables(inputs)
        result = own.new_empty(*own.shape, z.shape[2])
        blocks = result.split(shape.own, 2)
        _monomials(z, shape.degree, blocks[0])
        if hidden is not None:
            blocks[1].copy_(hidden[:, None])
        if shape.gate >= 0:
            term, opening, growth = (
                _polynomial(gated, z),
                _opening(by_hidden, hidden),
                z.new_ones(()),
            )
            if shape.exponential:
                growth, slope = _growth(by_views @ inputs.views, cap)
                torch.mul(
                    inputs.views[:, None], (term * opening * slope)[:, :, None], out=blocks[3]
                )
            _monomials(z, shape.gate, blocks[2]).mul_((opening * growth)[:, :, None])
            if hidden is not None:
                torch.mul(
                    hidden[:, None, -shape.own[4] :], (term * growth)[:, :, None], out=blocks[4]
                )
        return result

    def sensitivities(
        self, shape: Shape, inputs: Inputs, shared: Tensor, own: Tensor, cap: Tensor, weight: Tensor
    ) -> list[Tensor]:
        """For each layer that reads states: the mean outer product of the slope by its inputs."""
        taps: Taps = []
        with torch.enable_grad():
            leaves = {
                name: getattr(inputs, name).detach().requires_grad_() for name in ("views", "shown")
            }
            hidden = self.hidden(shape, inputs._replace(**leaves), shared, taps)
            total = (self.read(shape, inputs, hidden, own, cap) * weight).sum()
        slopes = torch.autograd.grad(total, [x for x, _ in taps[: 1 + bool(shape.messages)]])
        return [(slope @ slope.mT).sum(0) for slope in slopes]

    def by_shared(
        self, shape: Shape, inputs: Inputs, shared: Tensor, own: Tensor, cap: Tensor, weight: Tensor
    ) -> Tensor:
        """The derivatives of `weight` times the outputs by the shared weights, in float32."""
        taps: Taps = []
        count, outputs, paths = weight.shape
        result = weight.new_empty(count, outputs, len(shared), paths, dtype=torch.float32)
        with torch.enable_grad():
            hidden = self.hidden(shape, inputs, shared.detach().requires_grad_(), taps)
            totals = (self.read(shape, inputs, hidden, own, cap) * weight).sum((0, 2)).unbind()
        given = [
            torch.nn.functional.pad(x.detach().float(), (0, 0, 0, 1), value=1) for x, _ in taps
        ]
        for total, rows in zip(totals, result.unbind(1), strict=True):
            grads = torch.autograd.grad(total, [y for _, y in taps], retain_graph=True)
            blocks = rows.split([a * b for a, b in shape.shared], 1)
            for index, (x, grad, block) in enumerate(zip(given, grads, blocks, strict=True)):
                product = (grad.float()[:, :, None] * x[:, None]).flatten(1, 2)
                if shape.messages and index == 0:
                    block.zero_().index_add_(0, inputs.edge_index[1], product)
                else:
                    block.copy_(product)
        return result


def _linear(layer: Tensor, x: Tensor, taps: Taps | None) -> Tensor:
    y = torch.baddbmm(layer[:, -1:], layer[:, :-1].expand(len(x), -1, -1), x)
    if taps is not None:
        taps.append((x, y))
    return y


def _opening(weights: Tensor, hidden: Tensor | None) -> Tensor | float:
    return 1.0 if hidden is None else 1 + weights @ hidden[:, -weights.shape[2] :]


def _growth(exponent: Tensor, cap: Tensor) -> tuple[Tensor, Tensor]:
    """The exponential's value and its slope."""
    held = torch.minimum(exponent, cap)
    slope = held.exp()
    return slope * (1 + (exponent - held)), slope


def _variables(inputs: Inputs) -> Tensor:
    return inputs.views if inputs.raw is None else torch.cat([inputs.views, inputs.raw], 1)


def _monomials(z: Tensor, degree: int, out: Tensor) -> Tensor:
    z, count = z[:, None].expand(-1, out.shape[1], -1, -1), z.shape[1]
    out[:, :, 0] = 1
    if degree >= 1:
        out[:, :, 1 : count + 1] = z
    if degree == 2:
        for k, block in enumerate(out[:, :, count + 1 :].split(list(range(count, 0, -1)), 2)):
            torch.mul(z[:, :, k : k + 1], z[:, :, k:], out=block)
    return out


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

    def of(self, players: Tensor | slice) -> "Function":
        return Function(
            self.shape, self.shared, *(p[players] for p in (self.own, self.cap, self.unit))
        )
