"""Given its units, a `GaborNet` is linear in its other weights: a small system for each player."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor
from torch_geometric.utils import scatter

from pyg_ntm.fitting import kernels
from pyg_ntm.fitting.kernels import products
from pyg_ntm.nn.gabor_net import (
    OUTPUTS,
    Features,
    GaborWeights,
    Units,
    arguments,
    beyond_quadratic,
    gaussian,
    with_norm,
)

# The least ridge, relative to a column's size, at which Cholesky's method is safe from rounding.
# Products are summed in float64: the ridge that float32 needs would bias every step's value.
_LEAST_RIDGE = 1e-11
_SMOOTHNESS = 2  # the order of the derivative whose energy the ridge stands for
_SITES = 32  # whose features stand for all, in measuring a unit's frequency
_SLOWEST = 0.1  # an exponent's deviation, below which its column is not scaled up further


class Targets(NamedTuple):
    """`value` is `[n, out, P]`, of size about 1, and `weight` `[n, 1 or out, P]`.

    `rate` `[n, 1, R]` is that of an exponential which is fitted beside the quadratic.
    """

    value: Tensor
    weight: Tensor
    rate: Tensor | None = None

    def of(self, players: Tensor | slice) -> "Targets":
        return Targets._make(None if part is None else part[players] for part in self)


class Ridge(NamedTuple):
    """The penalty on a unit's squared readout is `flat` plus `rough` times its roughness."""

    rough: float
    flat: float = 0.0


class Fit(NamedTuple):
    """For B systems: one for each player or, if outputs differ in their weights, each output."""

    units: Units
    columns: Tensor  # [B, F, P], weighted: the quadratic's terms, and then the units
    factor: Tensor  # [B, F, F], Cholesky's
    found: Tensor  # [B, F, outputs of a system]
    residual: Tensor  # [B, outputs of a system, P], weighted
    errors: Tensor  # [n]: mean squares, with the ridge's penalty
    error: float  # their mean


def quadratic_terms(features: int) -> int:
    return (features + 1) * (features + 2) // 2


class LeastSquares:
    """The quadratic is fitted in the sample's own coordinates, and only the units get a `ridge`."""

    def __init__(self, features: Features, targets: Targets, ridge: Ridge, norm: bool) -> None:
        self.features, x = features, features.node
        self.inputs = with_norm(x)[0] if norm else x, features.edge
        self.centre = x.mean(2, keepdim=True)
        z = x - self.centre
        variance = z.square().mean(2, keepdim=True)
        # A feature that only rounding moves, or that a player lacks, must stay near zero.
        moves = variance > (10 * torch.finfo(x.dtype).eps * self.centre).square()
        self.spread = variance.where(moves, 1.0).sqrt()
        self.rate = z.new_zeros(len(z), 0, z.shape[1]) if targets.rate is None else targets.rate
        exponent = self.rate @ z
        self._growth_unit = exponent.square().mean(2, True).clamp(min=_SLOWEST**2) ** -1.5
        self._exponential = beyond_quadratic(exponent) * self._growth_unit
        z /= self.spread
        self.weight = targets.weight * x.shape[2] ** -0.5
        systems, self.plain = (
            self.weight.shape[:2].numel(),
            quadratic_terms(z.shape[1]) + self.rate.shape[1],
        )
        self.value = (targets.value * self.weight).reshape(systems, -1, x.shape[2])
        self._ridge = ridge
        self._z = z

    @functools.cached_property
    def _covariances(self) -> list[Tensor]:
        """Of each kind of unit's inputs within a site, on average over the sites."""
        some = [x[:_SITES] - x[:_SITES].mean(2, keepdim=True) for x in self.inputs]
        return [(x @ x.mT).mean(0) / x.shape[2] for x in some]

    def ridge(self, units: Units) -> Tensor:
        """`[count]`: a penalty that grows with a unit's frequency over the sample."""
        parts = [self._z.new_zeros(0, OUTPUTS)]
        for kind, forms in enumerate(part[..., :-1] for part in units):
            if forms.numel():
                envelope, phase = (forms @ self._covariances[kind] * forms).sum(2)
                parts.append(torch.stack([envelope, envelope + phase, envelope + phase], 1))
        roughness = (1 + torch.cat(parts).flatten()) ** _SMOOTHNESS
        return (self._ridge.rough * roughness + self._ridge.flat + _LEAST_RIDGE).double()

    def pooled(self, messages: Tensor) -> Tensor:
        """`[n, ...]`: each player's mean of `messages` `[e, count, P]`, which are overwritten."""
        features = self.features
        messages.mul_(features.share[:, None, None].to(messages.dtype))
        return scatter(messages, features.owner, 0, len(features.node))

    def columns(self, units: Units, quadratic: bool = False) -> Tensor:
        """`[B, count, P]`, weighted: what the units give each player, after the quadratic."""
        z, plain = self._z, self.plain * quadratic
        weight = self.weight[:, :, None]
        out = z.new_empty(*weight.shape[:2], plain + OUTPUTS * sum(units.counts), z.shape[2])
        if quadratic:
            count = z.shape[1]
            sizes = [1, count, *range(count, 0, -1), self.rate.shape[1]]
            constant, linear, *rest, exponential = out[:, :, :plain].split(sizes, 2)
            torch.mul(self._exponential[:, None], weight, out=exponential)
            constant.copy_(weight)
            torch.mul(z[:, None], weight, out=linear)
            for k, block in enumerate(rest):
                torch.mul(z[:, None, k : k + 1], linear[:, :, k:], out=block)
        features, players = self.features, torch.arange(len(z) + 1, device=z.device)
        sites = (players[:-1], z.new_ones(len(z))), (features.owner, features.share)
        for x, forms, (owner, share) in zip(self.inputs, units, sites, strict=True):
            if not forms.numel():
                continue
            if kernels.suits(x, forms, share, self.weight):
                first = torch.searchsorted(owner, players)
                kernels.write_units(x, forms, first, share, self.weight, out, plain)
            else:
                envelope, phase = arguments(forms, x)
                waves = torch.stack([torch.ones_like(phase), phase.cos(), phase.sin()], 2)
                outputs = (gaussian(envelope) * share[:, None, None])[:, :, None] * waves
                pooled = scatter(outputs.flatten(1, 2), owner, 0, len(z))
                out[:, :, plain : plain + pooled.shape[1]] = pooled[:, None] * weight
            plain += OUTPUTS * forms.shape[1]
        return out.flatten(0, 1)

    def solve(self, units: Units) -> Fit:
        columns = self.columns(units, quadratic=True)
        gram = products(columns, columns)
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal *= 1 + _LEAST_RIDGE
        diagonal[:, : self.plain] += _LEAST_RIDGE
        ridge = self.ridge(units)
        diagonal[:, self.plain :] += ridge
        factor = torch.linalg.cholesky_ex(gram).L
        found = solve_factored(factor, products(columns, self.value)).to(columns.dtype)
        residual = self.value - found.mT @ columns
        errors = residual.square().sum(2) + (
            ridge[:, None].to(found) * found[:, self.plain :].square()
        ).sum(1)
        errors = errors.view(len(self.centre), -1).mean(1)
        return Fit(units, columns, factor, found, residual, errors, float(errors.detach().mean()))

    def coefficients(self, fit: Fit) -> Tensor:
        """`[n, out, F]`."""
        return fit.found.mT.reshape(len(self.centre), -1, fit.found.shape[1])

    def weights(self, fit: Fit) -> GaborWeights:
        spread, count = self.spread, self.spread.shape[1]
        sizes = [1, count, count * (count + 1) // 2, self.rate.shape[1]]
        sizes += [OUTPUTS * units for units in fit.units.counts]
        constant, linear, upper, growth, *readouts = self.coefficients(fit).split(sizes, 2)
        row, column = torch.triu_indices(count, count, device=spread.device)
        square = upper.new_zeros(*upper.shape[:2], count, count)
        square[:, :, row, column] = upper
        square = (square / (spread * spread.mT)[:, None]).flatten(2)
        parts = self.centre, spread[:, :0], self.rate, constant, linear / spread.mT, square
        return GaborWeights._make([*parts, growth * self._growth_unit.mT, *readouts, *fit.units])


def solve_factored(factor: Tensor, right: Tensor) -> Tensor:
    """Zero for a system whose factor has broken down."""
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True).nan_to_num(0, 0, 0)
