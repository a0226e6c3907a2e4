"""Each player's marginal cost and curvature at the branches, with most of their noise cancelled.

One backward pass differentiates a signed sum of all players' costs. Multiplied by its own sign, a
player's entry is its own marginal cost, plus the others' with random signs. A sample is a set of
paths over which those others, and the noise's odd powers, add up to nothing:

- Where actions leave the noise alone, it has a mirrored pair of paths for each Walsh pattern of a
  colouring's signs.
- Where they steer it, the first step's noise swamps the rest. Colours then take turns, and their
  first draws are the points of a randomly turned cubature rule, which share one future.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import torch
from torch import Tensor

from pyg_ntm.evaluation.branches import Branches, Units
from pyg_ntm.evaluation.futures import Futures
from pyg_ntm.graphs.laplacian import normalised_adjacency
from pyg_ntm.graphs.neighbourhoods import clashes, colour
from pyg_ntm.model.stepper import Stepper, Strategy
from pyg_ntm.runtime import memory, seeds, threads
from pyg_ntm.runtime.distributed import Ranks
from pyg_ntm.runtime.simd import LANES

_NUDGE = 0.05  # of an action
_SOCIAL_PAIRS = 4
_CLASH = 0.01  # a player's squared coupling to those of its own colour


@dataclass(frozen=True)
class Moments:
    """Sums over the finite samples at each branch, with leading axes `[branches, N]`.

    `square` holds a vector's outer products, or the squares of a matrix's entries.
    """

    count: Tensor
    total: Tensor
    square: Tensor
    fourth: Tensor  # of the samples' lengths
    tried: int  # samples, finite or not, at all branches together

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    @property
    def mean(self) -> Tensor:
        return self.total / self.count.clamp(min=1)[(..., *[None] * (self.total.dim() - 2))]

    @property
    def variance(self) -> Tensor:
        """That of the mean."""
        count = self.count.clamp(min=1)[..., None, None]
        return (self.square / count - _squared(self.mean)) / (count - 1).clamp(min=1)


@dataclass(frozen=True)
class _Members:
    """The paths of a group. Each of `nudges` is tried with every entry of the other tensors."""

    weights: Tensor
    first: Tensor  # what multiplies the first step's draws
    later: Tensor  # and the later ones
    points: Tensor | None  # [members, draws]: the first draws of the colour whose turn it is
    nudges: Tensor  # [nudges, m] of -1, 0 and 1

    def __len__(self) -> int:
        return len(self.weights) * len(self.nudges)


def usual_colours(players: int) -> int:
    """Many players average out what few colours leave, and make every path dear."""
    return min(players, 16 if players <= 50 else 8 if players <= 400 else 4)


class Marginals:
    """Costs are in units of `Units.cost`, or for the social cost in those of their mean."""

    def __init__(
        self, stepper: Stepper, strategy: Strategy, units: Units, social: bool, ranks: Ranks
    ) -> None:
        self.stepper, self.strategy, self.units = stepper, strategy, units
        self.social, self.ranks = social, ranks
        self.players = int(stepper.active.sum())
        self.weight = stepper.active / (units.cost.mean() if social else units.cost)
        self.colours = usual_colours(self.players)
        self._colourings: dict[int, np.ndarray] = {}
        self._sloping, self._curving = self._members(False), self._members(True)

    def groups(self, colours: int, curving: bool) -> int:
        if curving or self.units.steers_noise:
            return colours
        return min(colours, _SOCIAL_PAIRS) if self.social else 1 << (colours - 1).bit_length()

    def paths(self, colours: int, curving: bool) -> int:
        """How many paths a sample takes."""
        return self.groups(colours, curving) * len(self._curving if curving else self._sloping)

    def slope(self, branches: Branches, samples: Any, colours: int, seed: int) -> Moments:
        """Vectors `[m]`. `samples` is one count, or one for each branch."""
        return self._moments(branches, samples, colours, False, seeds.derive(seed, "slope"))

    def curvature(self, branches: Branches, samples: int, colours: int, seed: int) -> Moments:
        """Matrices `[m, m]`."""
        return self._moments(branches, samples, colours, True, seeds.derive(seed, "curvature"))

    def _colouring(self, colours: int) -> np.ndarray:
        if colours not in self._colourings:
            self._colourings[colours] = colour(self._adjacency, colours)
        return self._colourings[colours]

    @functools.cached_property
    def _adjacency(self) -> sp.csr_array:
        return normalised_adjacency(self.stepper.game.graph)

    @functools.cached_property
    def slope_colours(self) -> int:
        """Twice the usual where close neighbours would share one, and blur each other's slopes."""
        if self.colours == self.players or self.social:
            return self.colours
        clash = clashes(self._adjacency, self._colouring(self.colours)).max()
        return min(2 * self.colours, self.players) if clash > _CLASH else self.colours

    def _members(self, curving: bool) -> _Members:
        stepper, units = self.stepper, self.units
        mirrors = [(1, 1)] if curving else [(1, 1), (-1, -1)]
        if units.steers_others:
            mirrors += [(-first, later) for first, later in mirrors]
        weights, points = np.ones(1), None
        if units.steers_noise:
            # Exact for polynomials of degree 3, and of degree 5 on average over its turns.
            size = stepper.noises + stepper.d * units.common
            points = (size + 2) ** 0.5 * np.r_[np.zeros((1, size)), np.eye(size), -np.eye(size)]
            points = np.tile(points, (len(mirrors), 1))
            weights = np.r_[2, np.full(2 * size, 0.5)] / (size + 2)
        first, later = np.repeat(mirrors, len(weights), 0).T
        nudges = np.r_[np.eye(stepper.m), -np.eye(stepper.m)] if curving else np.zeros((1, 1))
        like = functools.partial(torch.tensor, dtype=stepper.dtype, device=stepper.device)
        return _Members(
            like(np.tile(weights, len(mirrors)) / len(mirrors)),
            like(first),
            like(later),
            None if points is None else like(points),
            like(nudges),
        )

    def _moments(
        self, branches: Branches, samples: Any, colours: int, curving: bool, seed: int
    ) -> Moments:
        stepper, paths = self.stepper, self.paths(colours, curving)
        room = int(3 * memory.batch_elements(stepper.device) / min(self.units.bulk, 24))
        whole = LANES // math.gcd(paths, LANES)  # samples that fill the kernels' lanes
        chunk = max(room // (paths * stepper.players * stepper.d), -(-LANES // paths))
        chunk -= chunk % whole if chunk > whole else 0
        count = branches.x.new_zeros(branches.x.shape[:2], dtype=torch.float64)
        square = count.new_zeros(*count.shape, stepper.m, stepper.m)
        total = torch.zeros_like(square if curving else square[..., 0])
        fourth, owners = torch.zeros_like(count), np.repeat(np.arange(len(count)), samples)
        for first in range(0, len(owners), chunk)[
            self.ranks.rank % self.ranks.size :: self.ranks.size
        ]:
            threads.adapt()
            which = owners[first : first + chunk]
            value = self._sample(branches, which, colours, curving, seeds.derive(seed, first))
            finite = value.flatten(2).isfinite().all(2)
            value = value.double().masked_fill_(~finite[(..., *[None] * (value.dim() - 2))], 0)
            index = torch.as_tensor(which, device=stepper.device)
            count.index_add_(0, index, finite.double())
            total.index_add_(0, index, value)
            square.index_add_(0, index, _squared(value))
            fourth.index_add_(0, index, value.flatten(2).square().sum(2).square())
        self.ranks.add_up(count, total, square, fourth)
        return Moments(count, total, square, fourth, len(owners))

    def _slopes(self, futures: Futures, curving: bool) -> Tensor:
        return futures.slopes()

    def _sample(
        self, branches: Branches, which: np.ndarray, colours: int, curving: bool, seed: int
    ) -> Tensor:
        """A sample for each of `which`. Axes here are `[N, features, members, samples, groups]`."""
        stepper, members = self.stepper, self._curving if curving else self._sloping
        source, groups = stepper.generator(seed), self.groups(colours, curving)
        shape = (len(members), len(which), groups)

        def coins() -> Tensor:
            unit = self.weight.new_empty(stepper.players, 1, 1, len(which), 1)
            return 2 * unit.bernoulli_(0.5, generator=source) - 1

        def spread(part: Tensor) -> Tensor:
            return part.expand(-1, -1, *shape).flatten(3)

        def each(values: Tensor) -> Tensor:
            return values.repeat(len(members.nudges))[:, None, None]

        shade = stepper.active.cumsum(0) - 1
        if colours < self.players:
            shade = torch.as_tensor(self._colouring(colours), device=stepper.device)
        turn = (shade[:, None] == torch.arange(groups, device=stepper.device))[:, None, None, None]
        if curving or members.points is not None:
            reading = turn.to(stepper.dtype)
            signs = reading * coins()
        else:
            reading = self.weight.new_full((1, 1, 1, 1, 1), 1 / groups)
            walsh = torch.tensor(scipy.linalg.hadamard(1 if self.social else groups)).to(reading)
            signs = walsh[shade % len(walsh)][:, None, None, None] * coins()
        signs = torch.ones_like(signs) if self.social else signs

        index = torch.as_tensor(which, device=stepper.device)
        x, action = (
            part[index].permute(1, 2, 0)[:, :, None, :, None]
            for part in (branches.x, branches.action)
        )
        own, common = (
            draw.movedim(0, -1).unflatten(-1, (1, *shape[1:])) * each(members.first)
            for draw in stepper.draw(len(which) * groups, source)
        )
        if members.points is not None:
            points = self._turned(members, len(which), source)
            own = torch.where(turn, points[:, : stepper.noises] * coins(), own)
            common = points[:, stepper.noises :] if self.units.common else common
        if curving:
            (down, up), way = self._nudged(action), coins()
            nudge = members.nudges.t().repeat_interleave(len(members.weights), 1)[..., None, None]
            nudge = nudge * way * turn
            action = torch.where(nudge > 0, up, torch.where(nudge < 0, down, action))

        starts = np.repeat(branches.steps[which] * (not stepper.endless), groups)
        weighted = (signs * self.weight[:, None, None, None, None]).expand(-1, 1, 1, *shape[1:])
        firsts = (spread(x), spread(action), spread(own), spread(common))
        later = each(members.later)[..., 0]
        futures = Futures(
            stepper,
            self.strategy,
            starts,
            *firsts,
            later,
            weighted.flatten(3),
            seed,
            self.units.bulk,
        )
        slopes = self._slopes(futures, curving)
        # Not a product alone: a path that broke down must spoil only those who read it.
        slopes = (slopes.unflatten(3, shape[1:]) * signs * reading).where(reading != 0, 0).sum(4)
        slopes = (slopes.unflatten(2, (len(members.nudges), -1)) * members.weights[:, None]).sum(3)
        if not curving:
            return slopes[:, :, 0].permute(2, 0, 1)
        width = ((up - down) * way)[..., 0].transpose(1, 2)
        change = slopes[:, :, : stepper.m] - slopes[:, :, stepper.m :]
        return torch.where(width != 0, change / width, 0.0).permute(3, 0, 1, 2)

    def _turned(self, members: _Members, samples: int, source: torch.Generator) -> Tensor:
        """The rule's points under a random rotation for each sample."""
        assert members.points is not None
        size = members.points.shape[1]
        rotation = torch.linalg.qr(
            members.points.new_empty(samples, size, size).normal_(generator=source)
        ).Q
        points = rotation @ members.points.repeat(len(members.nudges), 1).t()
        return points.permute(1, 2, 0)[None, ..., None]

    def _nudged(self, action: Tensor) -> tuple[Tensor, Tensor]:
        """Actions a little below and above: within the bounds, and of a sign that the game met."""
        typical, one_sign, low, high = (
            part[..., None, None, None]
            for part in (
                self.units.action,
                self.units.one_sign,
                self.stepper.low,
                self.stepper.high,
            )
        )
        nudge = _NUDGE * torch.maximum(action.abs(), typical)
        down, up = action - nudge, action + nudge
        down = torch.where((one_sign > 0) & (action > 0), down.maximum(action / 2), down)
        up = torch.where((one_sign < 0) & (action < 0), up.minimum(action / 2), up)
        # A cost may be infinite at a bound itself, so only an action that is there reaches it.
        return down.maximum((action + low) / 2), up.minimum((action + high) / 2)


def _squared(x: Tensor) -> Tensor:
    return x.square() if x.dim() == 4 else x[..., :, None] * x[..., None, :]
