"""A quadratic plus Gabor units on nodes and edges, and its mean under Gaussian noise."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch_geometric.nn import MessagePassing

# Further out an envelope is taken as flat: its tail would be subnormal, and slow, in float32.
TAIL = 5.0
OUTPUTS = 3  # of a unit: its envelope alone, times the cosine, and times the sine


class Features(NamedTuple):
    """What n players see on P paths, at their nodes and on the e edges into them.

    With covariances, whose last axis may have length 1, the features are the means of Gaussians.
    """

    node: Tensor  # [n, R, P]
    edge: Tensor  # [e, Q, P]
    owner: Tensor  # [e], ascending: the player that each edge leads to
    share: Tensor  # [e]: each edge's part in its player's mean
    node_covariance: Tensor | None = None  # [n, R * R, P]
    edge_covariance: Tensor | None = None  # [e, Q * Q, P]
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

    def scaled(self, unit: Tensor, shift: Tensor | float = 0.0) -> "GaborWeights":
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
        q, covariance = features.node - weights.centre, features.node_covariance
        out = torch.baddbmm(weights.constant, weights.linear, q)
        x = features.node
        if weights.radius.numel():
            q = torch.minimum(torch.maximum(q, -weights.radius), weights.radius)
            x = q + weights.centre
        players, count, paths = q.shape
        inner = weights.square.reshape(players, -1, count) @ q
        out = out + (inner.view(players, -1, count, paths) * q[:, None]).sum(2)
        if covariance is not None:
            out = out + weights.square @ covariance
        if weights.rate.numel():
            cumulants = (
                () if covariance is None else _cumulants(weights.rate, covariance, features.bend)
            )
            out = out + weights.growth * beyond_quadratic(weights.rate @ q, *cumulants)
        if weights.node_units.numel():
            if weights.node_units.shape[2] > count + 1:
                x, covariance = with_norm(x, covariance)
            out = out + _read(x, covariance, weights.node_units, weights.node_readout)
        if weights.edge_units.numel() and features.edge.numel():
            messages = self.message(features, weights)
            out = out + self.aggregate(messages, features.owner, dim_size=players)
        return out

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
    """`exp(-envelope²)`, by `exp2`, which is several times quicker on some processors."""
    return (envelope.square().clamp(max=TAIL**2) * -math.log2(math.e)).exp2()


def beyond_quadratic(
    u: Tensor, variance: Tensor | float = 0.0, skew: Tensor | float = 0.0
) -> Tensor:
    """The mean of `exp(u) - 1 - u - u²/2`, given the first three cumulants of `u`."""
    exponent = (u + (variance / 2 + skew / 6)).clamp(max=TAIL**2)
    return exponent.expm1() - u - (u.square() + variance) / 2


def _cumulants(rate: Tensor, covariance: Tensor, bend: Tensor | None) -> tuple[Tensor, ...]:
    """The second and, if features are logarithms of Gaussians, the third of `rate @ features`."""
    count = rate.shape[2]
    along = (rate @ covariance.reshape(len(rate), count, -1)).view(len(rate), count, -1)
    if bend is None:
        return (rate @ along,)
    return rate @ along, -3 * (rate * bend) @ along.square()


def with_norm(x: Tensor, covariance: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
    """Features with their mean square as one more, and its first two moments under noise."""
    count, norm = x.shape[1], x.square().mean(1, keepdim=True)
    if covariance is None:
        return torch.cat([x, norm], 1), None
    matrix = covariance.unflatten(1, (count, count))
    norm = norm + matrix.diagonal(dim1=1, dim2=2).mean(2)[:, None]
    mixed = 2 * (matrix * x[:, None]).mean(2)
    own = 2 * (mixed * x).mean(1, True) + 2 * covariance.square().mean(1, True)
    top = torch.cat([matrix.expand(-1, -1, -1, x.shape[2]), mixed[:, :, None]], 2)
    return torch.cat([x, norm], 1), torch.cat([top.flatten(1, 2), mixed, own], 1)


def _read(x: Tensor, covariance: Tensor | None, units: Tensor, readout: Tensor) -> Tensor:
    """`readout` times the units at `x` or, given a `covariance`, times their means about `x`."""
    envelope, phase = arguments(units, x)
    if covariance is None:
        return _waves(readout, gaussian(envelope), phase)
    a, b = units[..., :-1]
    pairs = torch.stack([a, a, b])[..., None] * torch.stack([a, b, b])[..., None, :]
    pairs = pairs.flatten(2).flatten(0, 1)
    if covariance.shape[2] == 1:
        moments = (covariance[..., 0] @ pairs.T)[..., None]
    else:
        moments = torch.bmm(pairs.expand(len(x), -1, -1), covariance)
    aa, ab, bb = moments.chunk(3, 1)
    # Noise widens the envelope, damps the wave and shifts its phase, and that is all.
    shrink = (1 + 2 * aa).rsqrt()
    shift = ab * shrink
    damping = (shift.square() - bb / 2).clamp(min=-(TAIL**2)).exp()
    envelope = envelope * shrink
    phase = torch.addcmul(phase, shift, envelope, value=-2)
    if shrink.shape[2] > 1:
        return _waves(readout, gaussian(envelope) * shrink, phase, damping)
    factors = shrink * torch.cat([torch.ones_like(damping), damping, damping], 2)
    return _waves(readout * factors.flatten(1)[:, None], gaussian(envelope), phase)


def _waves(readout: Tensor, height: Tensor, phase: Tensor, damping: Tensor | None = None) -> Tensor:
    """A cosine and a sine together are one cosine with another offset, which is quicker."""
    plain, cosine, sine = readout.unflatten(2, (-1, OUTPUTS)).movedim(3, 0).contiguous()
    damped = height if damping is None else height * damping
    if readout.shape[1] > 1 or readout.requires_grad:
        return plain @ height + cosine @ (damped * phase.cos()) + sine @ (damped * phase.sin())
    waves = damped * (phase - torch.atan2(sine, cosine).mT).cos()
    return torch.addcmul(plain.mT * height, torch.hypot(cosine, sine).mT, waves).sum(1, True)
