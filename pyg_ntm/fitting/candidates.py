"""Random candidates for a network's units, placed where a sample of its features lies.

Games are mostly nonlinear in one state, in a difference of two, or in a few together. So are the
candidates. Others are made from the units that already serve, as products of those would be.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

# The ranges of a form's standard deviation over the sample.
_ENVELOPE, _WAVE, _SLOPE = (0.2, 4.0), (0.3, 6.0), (0.4, 1.2)
# Of `radial` units: how many rates of decay, their range over the mean square's mean, where on the
# envelope they begin, and the deviation of a phase whose sine is nearly a line.
_MOST_RADIAL, _DECAYS, _OFFSET, _GENTLE = 8, (0.25, 8.0), 0.7, 0.2
_POINTS = 512  # of the sample, by which the forms are placed
_BEYOND = 1.3  # the envelopes' centres are those points, moved this much further from the mean


def propose(
    x: Tensor,
    known: Tensor,
    hints: Tensor,
    frequencies: Tensor,
    d: int,
    count: int,
    source: torch.Generator,
) -> Tensor:
    """`count` units for the features `x` `[sites, R, P]`, which come in runs of `d` components.

    `hints` `[H, R]` are further directions to try. Waves along sums of differences take one of
    the `frequencies`, of which the first are the likeliest.
    """
    points = x.transpose(0, 1).flatten(1)
    draw = _Draws(points[:, :: 1 + points.shape[1] // _POINTS], d, 3 * count, source)
    directions = [hints, known[..., :-1].flatten(0, 1)]
    envelope, wave, slope = draw.forms(directions, (_ENVELOPE, _WAVE, _SLOPE))
    lattice = draw.difference() + draw.difference() * (3 * draw.uniform(1) - 1).floor()
    draw.count, none = count, torch.zeros_like(wave)
    kinds = [(envelope / 2, wave), *[(envelope, slope), (none, wave)] * 2]
    if len(frequencies):
        lattice = lattice[:count] + draw.difference() * (draw.uniform(1) < 0.3)
        kinds += [(none, pad(lattice * draw.pick(frequencies, 3.0)[:, None], (0, 1)))] * 2
    if known.numel():
        (a, b), (c, e) = (draw.pick(known.transpose(0, 1)).unbind(1) for _ in range(2))
        beside = a + pad(3 * draw.uniform(1) - 1.5, (a.shape[1] - 1, 0))
        harmonic = b + e * (draw.uniform(1) - 0.5).sign()
        kinds += [(beside, b), (a, slope), (c, b), *[(a, harmonic)] * 2]
    return draw.one_of([torch.stack(kind, 1) for kind in kinds]).transpose(0, 1)


def radial(x: Tensor, outputs: int, count: int) -> Tensor:
    """Up to `count` units that decay with the mean square, which is the last of the features `x`.

    For several `outputs` each is multiplied by one of the first features, as in the gradient of a
    function of the mean square. A search would have to find each component's units by themselves.
    """
    spread, centre = torch.std_mean(x, (0, 2))
    each = min(outputs, len(spread) - 1)
    scales, own = min(count // each, _MOST_RADIAL), torch.arange(each, device=x.device)
    units = x.new_zeros(2, scales, each, len(spread) + 1)
    rates = x.new_tensor(np.geomspace(*_DECAYS, scales))
    units[0, :, :, -2], units[0, :, :, -1] = rates[:, None] / centre[-1], _OFFSET
    units[1, :, own, own] = _GENTLE / spread[:each] * (outputs > 1)
    return units.flatten(1, 2).nan_to_num(0, 0, 0)


class _Draws:
    """Each draw has `count` rows."""

    def __init__(self, points: Tensor, d: int, count: int, source: torch.Generator) -> None:
        self.points, self.d, self.count, self.source = points, d, count, source
        self.axes = torch.eye(len(points), dtype=points.dtype, device=points.device)

    def uniform(self, *shape: int) -> Tensor:
        return self.points.new_empty(self.count, *shape).uniform_(generator=self.source)

    def index(self, options: int, early: float = 1.0) -> Tensor:
        """With `early` above 1, the first options are likelier: they are a player's own."""
        return (self.uniform() ** early * options).long().clamp(max=options - 1)

    def pick(self, options: Tensor, early: float = 1.0) -> Tensor:
        return options[self.index(len(options), early)]

    def one_of(self, kinds: list[Tensor]) -> Tensor:
        rows = torch.arange(self.count, device=self.points.device)
        return torch.stack(kinds)[self.index(len(kinds)), rows]

    def difference(self) -> Tensor:
        """Of one component at two nodes."""
        size, d = len(self.axes), self.d
        first = self.index(size, 2.0)
        second = (first + d * (1 + self.index(max(size // d - 1, 1), 2.0))) % size
        return self.axes[first] - self.axes[second] * (second != first)[:, None]

    def forms(self, given: list[Tensor], ranges: tuple[tuple[float, float], ...]) -> Tensor:
        """A third of the rows for each of `ranges`. Every form is zero near some point."""
        spread, centre = torch.std_mean(self.points, 1)
        spread = spread.where(spread > 1e-6 * spread.max(), 1.0)
        dense = torch.empty_like(self.uniform(len(spread))).normal_(generator=self.source) / spread
        own, other = self.pick(self.axes, 2.0), self.pick(self.axes)
        kinds = [own, other, self.difference(), self.difference(), (own + other) * dense, dense]
        direction = self.one_of(kinds + [self.pick(part) for part in given if len(part)])
        direction = direction.where(direction.any(1, True), own)
        # Where features are tied, a direction may have no spread at all.
        variance = (direction @ self.points).var(1) + 1e-4 * (direction * spread).square().sum(1)
        low, high = spread.new_tensor(ranges).repeat_interleave(self.count // 3, 0).T
        direction *= (low * (high / low) ** self.uniform() * (variance + 1e-30).rsqrt())[:, None]
        place = torch.lerp(centre, self.pick(self.points.T), _BEYOND)
        return torch.cat([direction, -(direction * place).sum(1, True)], 1).unflatten(0, (3, -1))
