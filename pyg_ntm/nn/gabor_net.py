"""A quadratic plus Gabor units on nodes and edges, and its mean under Gaussian noise."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch_geometric.nn import MessagePassing

from pyg_ntm.nn import gabor_kernel
from pyg_ntm.nn.gabor_kernel import OUTPUTS, TAIL


class Features(NamedTuple):
    """What n players see on P paths, at their nodes and on the e edges into them.

    With covariances, whose last axis may have length 1, the features are the means of Gaussians.
    A covariance is given as its upper triangle, row by row.
    """

    node: Tensor  # [n, R, P]
    edge: Tensor  # [e, Q, P]
    owner: Tensor  # [e], ascending: the player that each edge leads to
    share: Tensor  # [e]: each edge's part in its player's mean
    node_covariance: Tensor | None = None  # [n, R (R + 1) / 2, P]
    edge_covariance: Tensor | None = None  # [e, Q (Q + 1) / 2, P]
    bend: Tensor | None = None  # [n, 1, R]: noise z moves a logarithm by z - bend z²/2


class Units(NamedTuple):
    """A unit is two affine forms, its envelope and its phase, each with the constant last."""

    node: Tensor  # [2, U, R + 1], or R + 2 if they also read the features' mean square
    edge: Tensor  # [2, V, Q + 1]

    @property
    def counts(self) -> list[int]:
        return [self.node.shape[1], self.edge.shape[1]]


class GaborWeights(NamedTuple):
    """One function for each of n players. They share the units, which come last."""

    centre: Tensor  # [n, R, 1]
    radius: Tensor  # [n, R or 0, 1]: further than this from the centre, only `linear` changes
    rate: Tensor  # [n, 1 or 0, R], of the exponential
    constant: Tensor  # [n, out, 1]
    linear: Tensor  # [n, out, R]
    square: Tensor  # [n, out, R * R]
    growth: Tensor  # [n, out, 1 or 0], its weight
    node_readout: Tensor  # [n, out, 3 U]
    edge_readout: Tensor  # [n, out, 3 V]
    node_units: Tensor
    edge_units: Tensor

    @property
    def units(self) -> Units:
        return Units(self.node_units, self.edge_units)

    def of(self, players: slice) -> "GaborWeights":
        return GaborWeights._make([*(part[players] for part in self[:-2]), *self.units])

    def to(self, like: Tensor) -> "GaborWeights":
        if self.centre.dtype == like.dtype and self.centre.device == like.device:
            return self
        return GaborWeights._make(part.to(like) for part in self)

    def scaled(self, unit: Tensor | float, shift: Tensor | float = 0.0) -> "GaborWeights":
        """Of `shift + unit` times these functions, both `[n, out, 1]`."""
        constant, *others = (part * unit for part in self[3:-2])
        return GaborWeights._make([*self[:3], constant + shift, *others, *self.units])


class GaborNet(MessagePassing):
    r"""Each output of player :math:`i`, with node features :math:`q_i`, is

    .. math::
        p_i(q_i) + \sum_u r_{iu} \cdot \phi_u(q_i)
        + \sum_{j \to i} s_{ji} \sum_v r'_{iv} \cdot \psi_v(e_{ji}),

    where :math:`p_i` is a quadratic, with an exponential if it has a ``rate``. :math:`e_{ji}` are
    an edge's features, and :math:`s_{ji}` is its share.

    Each unit :math:`\phi` or :math:`\psi` is :math:`e^{-a^2} (1, \cos b, \sin b)`, for
    two affine forms :math:`a` and :math:`b` of its input. That one shape gives a bump, a wave, or a
    bump times a parabola. If the features are Gaussian, every term's mean has a closed form, and
    that is returned.

    Shapes:
        The result is ``[n, out, paths]``.
    """

    def __init__(self) -> None:
        super().__init__(aggr="sum", node_dim=0)

    def forward(self, features: Features, weights: GaborWeights) -> Tensor:
        x, covariance, units = features.node, features.node_covariance, weights.node_units
        quadratic = weights.centre, weights.radius, weights.linear, weights.square
        readout, players = weights.node_readout, len(x)
        if units.numel() and units.shape[2] > x.shape[1] + 1:
            out = _read(x, covariance, units[:, :0, 1:], readout[..., :0], *quadratic)
            inside = _clamped(x - weights.centre, weights.radius) + weights.centre
            out = out + _read(*with_norm(inside, covariance), units, readout)
        else:
            out = _read(x, covariance, units, readout, *quadratic)
        if weights.rate.numel():
            exponent = weights.rate @ _clamped(x - weights.centre, weights.radius)
            noise = (
                () if covariance is None else _cumulants(weights.rate, covariance, features.bend)
            )
            out = out + weights.growth * beyond_quadratic(exponent, *noise)
        if weights.edge_units.numel() and features.edge.numel():
            messages = self.message(features, weights)
            out = out + self.aggregate(messages, features.owner, dim_size=players)
        return out + weights.constant

    def message(self, features: Features, weights: GaborWeights) -> Tensor:
        readout = weights.edge_readout[features.owner] * features.share[:, None, None]
        return _read(features.edge, features.edge_covariance, weights.edge_units, readout)


NET = GaborNet()  # it holds no weights, so one serves everywhere


def arguments(units: Tensor, x: Tensor) -> tuple[Tensor, ...]:
    """The envelopes and the phases `[sites, U, P]` of `units` at the features `x`."""
    return tuple(
        torch.baddbmm(form[:, -1:], form[:, :-1].expand(len(x), -1, -1), x) for form in units
    )


def gaussian(envelope: Tensor) -> Tensor:
    return (-envelope.square().clamp(max=TAIL**2)).exp()


def beyond_quadratic(
    u: Tensor, variance: Tensor | float = 0.0, skew: Tensor | float = 0.0
) -> Tensor:
    """The mean of `exp(u) - 1 - u - u²/2`, given the first three cumulants of `u`."""
    exponent = (u + (variance / 2 + skew / 6)).clamp(max=TAIL**2)
    return exponent.expm1() - u - (u.square() + variance) / 2


def _cumulants(rate: Tensor, covariance: Tensor, bend: Tensor | None) -> tuple[Tensor, ...]:
    """The second and, if features are logarithms of Gaussians, the third of `rate @ features`."""
    places = _places(rate.shape[2], rate.device)
    # Row r of this, times the upper triangle, is the covariance of feature r with the exponent.
    rows = rate.new_zeros(len(rate), len(places), covariance.shape[1])
    rows = rows.scatter(2, places.expand(len(rate), -1, -1), rate.expand(-1, len(places), -1))
    if bend is None:
        return (rate @ rows @ covariance,)
    along = rows @ covariance
    return rate @ along, -3 * (rate * bend) @ along.square()


def with_norm(x: Tensor, covariance: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
    """Features with their mean square as one more, and its first two moments under noise."""
    count, norm = x.shape[1], x.square().mean(1, keepdim=True)
    if covariance is None:
        return torch.cat([x, norm], 1), None
    matrix = _whole(covariance, count)
    norm = norm + matrix.diagonal(dim1=1, dim2=2).mean(2)[:, None]
    mixed = 2 * (matrix * x[:, None]).mean(2)
    own = 2 * (mixed * x).mean(1, True) + 2 * matrix.square().mean((1, 2))[:, None]
    top = torch.cat([matrix.expand(-1, -1, -1, x.shape[2]), mixed[:, :, None]], 2)
    row, column = torch.triu_indices(count, count + 1, device=x.device)
    return torch.cat([x, norm], 1), torch.cat([top[:, row, column], own], 1)


def _whole(covariance: Tensor, count: int) -> Tensor:
    """`[sites, count, count, P]`, from the upper triangles."""
    return covariance[:, _places(count, covariance.device)]


def _places(count: int, device: torch.device) -> Tensor:
    """`[count, count]`: where each entry of a symmetric matrix stands in its upper triangle."""
    index = torch.arange(count, device=device)
    row, column = index.minimum(index[:, None]), index.maximum(index[:, None])
    return row * (2 * count - row - 1) // 2 + column


def _clamped(q: Tensor, radius: Tensor) -> Tensor:
    return q.clamp(-radius, radius) if radius.numel() else q


def _read(x: Tensor, covariance: Tensor | None, *weights: Tensor) -> Tensor:
    """`terms`, by the kernel where that can run."""
    if not gabor_kernel.suits(x, covariance, *weights):
        return terms(x, covariance, *weights)
    if torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in (x, covariance)):
        return _Fused.apply(x, covariance, *weights)
    return gabor_kernel.run(x, covariance, weights)[0]


def terms(
    x: Tensor, covariance: Tensor | None, units: Tensor, readout: Tensor, *quadratic: Tensor
) -> Tensor:
    """`readout` times the units at `x` or, given a `covariance`, times their means about `x`.

    A `quadratic`, as its centre, radius, linear and square weights, is added.
    """
    whole = None if covariance is None else _whole(covariance, x.shape[1]).flatten(1, 2)
    out = x.new_zeros(())
    if quadratic:
        centre, radius, linear, square = quadratic
        q = _clamped(x - centre, radius)
        inner = (square.reshape(len(x), -1, q.shape[1]) @ q).unflatten(1, (-1, q.shape[1]))
        out = linear @ (x - centre) + (inner * q[:, None]).sum(2)
        out, x = out if whole is None else out + square @ whole, q + centre
        if not units.numel():
            return out
    envelope, phase = arguments(units, x)
    height = damped = gaussian(envelope)
    if whole is not None:
        a, b = units[..., :-1]
        pairs = torch.stack([a, a, b])[..., None] * torch.stack([a, b, b])[..., None, :]
        aa, ab, bb = (pairs.flatten(2).flatten(0, 1) @ whole).chunk(3, 1)
        # Noise widens the envelope, damps the wave and shifts its phase, and that is all.
        shrink = (1 + 2 * aa).rsqrt()
        envelope, shift = envelope * shrink, ab * shrink
        height, phase = gaussian(envelope) * shrink, phase - 2 * shift * envelope
        damped = height * (shift.square() - bb / 2).clamp(min=-(TAIL**2)).exp()
    plain, cosine, sine = readout.unflatten(2, (-1, OUTPUTS)).unbind(3)
    return out + plain @ height + cosine @ (damped * phase.cos()) + sine @ (damped * phase.sin())


class _Fused(torch.autograd.Function):
    """The kernel finds the Jacobians beside the values, so a backward pass is only a product."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, covariance: Tensor | None, *weights: Tensor) -> Tensor:
        wanted = 2 if ctx.needs_input_grad[1] else 1
        out, *jacobians = gabor_kernel.run(x, covariance, weights, wanted)
        ctx.save_for_backward(x, covariance, *jacobians)
        ctx.weights = weights
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, covariance, *jacobians = ctx.saved_tensors
        if torch.is_grad_enabled():  # for a second derivative
            formula = functools.partial(_of_moments, ctx.weights)
            found = torch.func.vjp(formula, *(x, covariance)[: 1 + (covariance is not None)])[1](
                grad
            )
        elif grad.shape[1] == 1:
            found = [jacobian[:, 0] * grad for jacobian in jacobians]
        else:
            found = [(jacobian * grad[:, :, None]).sum(1) for jacobian in jacobians]
        return *found, *[None] * (len(ctx.needs_input_grad) - len(found))


def _of_moments(weights: tuple[Tensor, ...], x: Tensor, covariance: Tensor | None = None) -> Tensor:
    return terms(x, covariance, *weights)
