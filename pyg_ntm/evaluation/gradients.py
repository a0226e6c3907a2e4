"""Each player's action gradient and curvature at the branches, with most of their noise cancelled.

A backward pass differentiates a sum of costs with random signs, over one colour class of players.
Multiplied by its own sign, a player's entry is its own gradient, plus noise of mean zero from the
others in its class. A sample is a few rollouts over which the noise's odd powers cancel:

- Where the costs-to-go are quadratic, it is one rollout without noise.
- Elsewhere, if actions leave the noise alone, it is an antithetic pair.
- Where they steer it, the first step's noise swamps the rest. A class's first draws are then the
  points of a randomly turned cubature rule, which share their later draws.

Further rollouts repeat a sample's noise with the actions nudged, which gives the curvature.
"""

import functools
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.evaluation.adjoint import Stage, adjoint, stage
from pyg_ntm.evaluation.branches import Branches
from pyg_ntm.evaluation.classes import Classes
from pyg_ntm.evaluation.scales import Scales, signs
from pyg_ntm.model.stepper import Stepper, Strategy
from pyg_ntm.runtime import memory, seeds, threads
from pyg_ntm.runtime.distributed import Ranks

NUDGE = 0.02  # of the action's unit
_CURVATURE_SAMPLES = 16  # at a branch, beyond which only a quarter are nudged
_NARROW, _WIDE = 12, 72  # paths in a batch: a sparse product reads its matrix once for them all
_IN_A_STEP = 1.5e8  # numbers that a step's autograd graph may hold, for the sake of a wide batch
_FRAGMENTING = 200_000  # states, beyond which each batch's freed memory is given back
_MOST_BULK = 64  # numbers for each state, beyond which a smaller batch no longer helps the cache


def nudge(wanted: Tensor, below: Tensor, above: Tensor) -> Tensor:
    """The change `wanted`, or its opposite where there is no room. It goes halfway at most.

    A cost may be infinite at a bound, which `below <= 0 <= above` are the distances to.
    """
    forwards, backwards = (way.clamp(below / 2, above / 2) for way in (wanted, -wanted))
    return forwards.where(2 * forwards.abs() >= backwards.abs(), backwards)


def _with_curvature(samples: np.ndarray) -> np.ndarray:
    """A curvature is needed far less exactly than a gradient."""
    return np.minimum(samples, np.maximum(samples // 4, _CURVATURE_SAMPLES))


class Sums(NamedTuple):
    """Sums over the finite samples, with leading axes `[branches, players]`.

    Actions are in `Scales.unit`, and costs are multiplied by `Scales.weight`.
    """

    gradient_count: Tensor
    gradient: Tensor  # [m]
    gradient_square: Tensor  # [m, m], outer products
    curvature_count: Tensor
    curvature: Tensor  # [m, m]
    curvature_square: Tensor  # [m, m], entry by entry
    below: Tensor  # [m], the distance to the lower bound, at most 0
    above: Tensor


@dataclass(frozen=True)
class _Sample:
    """The rollouts of one sample. The first `repeated` come again for each nudged component."""

    weights: Tensor
    first: Tensor  # what multiplies the first step's draws
    later: Tensor | None  # and the later ones, unless there is no noise
    points: Tensor | None  # [rollouts, draws]: the first draws of the class, if they steer noise
    repeated: int
    nudged: Tensor  # [m, rollouts] of 0 and 1

    @classmethod
    def of(cls, scales: Scales, curving: bool, noisy: bool) -> "_Sample":
        stepper = scales.stepper
        flips = [(1, 1), (-1, 1), (-1, -1), (1, -1)] if scales.steers_others else [(1, 1), (-1, -1)]
        flips = flips if noisy else [(0, 0)]
        weights, points = np.ones(1), np.zeros((1, 0))
        if scales.steers_noise:
            # Exact for polynomials of degree 3, and of degree 5 on average over its turns.
            size = stepper.noises + stepper.d * scales.common
            points = (size + 2) ** 0.5 * np.r_[np.zeros((1, size)), np.eye(size), -np.eye(size)]
            weights = np.r_[2, np.full(2 * size, 0.5)] / (size + 2)
        plain = len(flips) * len(weights)
        repeated = max(plain // 2, 1) * curving
        order = np.r_[np.arange(plain), np.tile(np.arange(repeated), stepper.m)]
        first, later = np.repeat(flips, len(weights), 0)[order].T
        like = functools.partial(torch.tensor, dtype=stepper.dtype, device=stepper.device)
        return cls(
            like(np.tile(weights, len(flips)) / len(flips)),
            like(first),
            like(later) if noisy else None,
            like(points[order % len(points)]) if scales.steers_noise else None,
            repeated,
            like(np.c_[np.zeros((stepper.m, plain)), np.eye(stepper.m).repeat(repeated, 1)]),
        )

    def __len__(self) -> int:
        return len(self.first)


class _OutOfTime(Exception):
    """The deadline has come, in the middle of some rollouts."""


class Sampler:
    """Runs rollouts from branches to the end of `stepper`, without noise unless it is `noisy`.

    Attributes:
        one_by_one: Whether a branch's own running cost is left to `running`, which has no noise.
        deadline: The `time.monotonic()` after which `sums` leaves the rest of its samples out.
    """

    def __init__(
        self,
        scales: Scales,
        stepper: Stepper,
        strategy: Strategy,
        social: bool,
        ranks: Ranks,
        noisy: bool,
    ) -> None:
        self.scales, self.strategy, self.social = scales, strategy, social
        self.stepper, self.ranks, self.noisy = stepper, ranks, noisy
        self.unit, self.weight, self.deadline = scales.unit, scales.weight, math.inf
        self.one_by_one = False
        self.plain, self.curving = (_Sample.of(scales, kind, noisy) for kind in (False, True))
        cached = 4 * memory.batch_elements(self.stepper.device) / min(scales.bulk, _MOST_BULK)
        size = self.stepper.players * self.stepper.d
        wide = min(_WIDE, _IN_A_STEP / size / scales.bulk)
        self.paths_at_once = max(cached / size, wide, _NARROW)

    def paths(self, samples: np.ndarray, classes: Classes) -> np.ndarray:
        """How many rollouts it takes to have `samples` at a branch."""
        curving = _with_curvature(samples)
        each = curving * len(self.curving) + (samples - curving) * len(self.plain)
        return each * (classes.number if classes.apart else 1)

    def sums(self, branches: Branches, samples: np.ndarray, classes: Classes, seed: int) -> Sums:
        """With `samples` at each branch. The ranks share the work, and all have the result."""
        copies, m = classes.number if classes.apart else 1, self.stepper.m
        curving, chunks = _with_curvature(samples), []
        curving = samples if 2 * curving.sum() > samples.sum() else curving  # saves a pass
        for sample, counts in ((self.curving, curving), (self.plain, samples - curving)):
            owners = np.repeat(np.arange(len(branches)), counts * copies)
            pieces = min(round(len(owners) * len(sample) / self.paths_at_once), len(owners))
            units = np.array_split(np.arange(len(owners)), max(pieces, 1))
            chunks += [(sample, owners[part], part % copies) for part in units if len(part)]
        shapes = ((), (m,), (m, m), (), (m, m), (m, m), (m,), (m,))
        leading = (len(branches), len(classes.players))
        sums = Sums(*(branches.x.new_zeros(*leading, *shape) for shape in shapes))
        for index in range(self.ranks.rank, len(chunks), self.ranks.size):
            sample, owners, turns = chunks[index]
            key = seeds.derive(seed, index)
            if branches.x[0].numel() > _FRAGMENTING:
                memory.trim()
            try:
                found = _Rollouts(self, sample, branches, owners, turns, classes, key).run()
            except _OutOfTime:
                break
            rows = torch.as_tensor(owners, device=self.stepper.device)
            for total, part in zip(sums, found, strict=False):  # without bounds, two are missing
                if part is not None:
                    total.index_add_(0, rows, part)
        self.ranks.add_up(*sums)
        return sums

    def running(self, step: int, x: Tensor, players: Tensor) -> Tensor:
        """`[players, m, 1 + m]`: the running cost's gradient and curvature at the one state `x`.

        Each player has a path to itself, since in a market a whole class's costs swamp its own.
        """
        stepper, t, found = self.stepper, step * self.stepper.h, []
        action = stepper.act(self.strategy, t, x[None])
        rooms = (end - action for end in stepper.bounds(t, x[None]))
        widths = nudge(NUDGE * self.unit, *rooms)[0]
        for some in players.split(max(4 * memory.batch_elements(x.device) // x.numel(), 1)):
            own, slopes = (torch.arange(len(some), device=x.device), some), []
            states = x.expand(len(some), -1, -1)
            for component in range(-1, stepper.m):  # first with no nudge
                actions = action.repeat(len(some), 1, 1)
                actions[(*own, component)] += widths[some, component] * (component >= 0)
                with torch.enable_grad():
                    cost = stepper.move(t, states, actions.requires_grad_()).cost
                    total = cost[own].sum() + 0 * actions.sum()  # a step's cost may ignore them
                    slopes.append(torch.autograd.grad(total, actions)[0][own])
            found.append(torch.stack(slopes, -1))
        plain, nudged = torch.cat(found).split([1, stepper.m], -1)
        unit, weight = self.unit[players], self.weight[players, None]
        bends = ((nudged - plain) * (unit / widths[players])[:, None]).nan_to_num(0, 0, 0)
        return torch.cat([plain, bends], -1) * (unit * weight)[..., None]


class _Rollouts:
    """Samples that begin at different steps, and join one batch of paths as it reaches them.

    Tensors here are `[N, features, samples, rollouts]`, so that the paths are innermost.
    """

    def __init__(
        self,
        sampler: Sampler,
        sample: _Sample,
        branches: Branches,
        owners: np.ndarray,
        turns: np.ndarray,
        classes: Classes,
        seed: int,
    ) -> None:
        self.sampler, self.sample, self.seed = sampler, sample, seed
        self.stepper = stepper = sampler.stepper
        self.players, self.source = classes.players, stepper.generator(seed)
        self.starts = branches.steps[owners] * (not stepper.endless)
        self.begun = np.searchsorted(self.starts, np.arange(stepper.steps + 1)).tolist()
        self.x = branches.x[owners].permute(1, 2, 0)[..., None]

        def coins(*shape: int) -> Tensor:
            return signs(self.x, (stepper.players, *shape, len(owners)), self.source)

        passes = [turns] if classes.apart else [turns + c for c in range(classes.number)]
        chosen = [
            classes.colour[:, None] == torch.as_tensor(p, device=self.x.device) for p in passes
        ]
        self.tested = functools.reduce(torch.logical_or, chosen)[:, None, :, None]
        sign = self.x.new_ones(()) if sampler.social else coins()
        self.readings = [(sign * among)[:, None, :, None] for among in chosen]
        ways = NUDGE * sampler.unit[..., None] * coins(stepper.m)
        self.nudges = ways[..., None] * self.tested * sample.nudged[:, None]

        if sample.points is not None:
            shape = len(owners), sample.points.shape[1], sample.points.shape[1]
            draws = torch.randn(shape, generator=self.source, device=self.x.device)
            points = (torch.linalg.qr(draws).Q.to(self.x) @ sample.points.t()).transpose(0, 1)
            own, common = self._draws(len(owners), sample.first)
            own = torch.where(self.tested, points[: stepper.noises] * coins(1)[..., None], own)
            common = points[None, stepper.noises :] if sampler.scales.common else common
            self.first_draws = [own, common]

    def _draws(self, samples: int, flips: Tensor) -> list[Tensor]:
        draws = self.stepper.draw(samples, self.source)
        return [part.movedim(0, -1)[..., None] * flips for part in draws]

    def _advance(self, step: int, x: Tensor) -> Stage:
        stepper, t, rollouts = self.stepper, step * self.stepper.h, len(self.sample)
        new, draws, rooms = slice(*self.begun[step : step + 2]), [], []
        threads.adapt()
        if time.monotonic() > self.sampler.deadline:
            raise _OutOfTime
        if self.sample.later is not None:
            self.source.manual_seed(self.seed + step)
            draws = self._draws(new.stop, self.sample.later)
        if new.start == new.stop:
            action = stepper.act(self.sampler.strategy, t, x)
            return stage(stepper, step, x, action, [_by_path(part) for part in draws])
        joining = self.x[:, :, new].expand(-1, -1, -1, rollouts).flatten(2)
        x = torch.cat([x.movedim(0, -1), joining], -1).movedim(-1, 0)
        if self.sample.points is not None:
            for part, first in zip(draws, self.first_draws, strict=True):
                part[:, :, new] = first[:, :, new]
        action = stepper.act(self.sampler.strategy, t, x)
        action = action.movedim(0, -1).clone(memory_format=torch.contiguous_format)
        with torch.no_grad():
            own, change = action.unflatten(2, (-1, rollouts))[:, :, new], self.nudges[:, :, new]
            if stepper.bounds_actions:
                paths = x[new.start * rollouts :]
                ends = (end.expand(len(paths), *own.shape[:2]) for end in stepper.bounds(t, paths))
                rooms = [_by_sample(end, rollouts) - own for end in ends]
                change = nudge(change, *rooms)
            own += change
        draws = [_by_path(part) for part in draws]
        free = joining.shape[2] * self.sampler.one_by_one
        return stage(stepper, step, x, action.movedim(-1, 0), draws, rooms, free)

    def _weights(self) -> Iterator[Tensor]:
        """Of the costs in each backward pass, `[paths, N]`."""
        for reading in self.readings:
            weight = torch.ones_like(reading) if self.sampler.social else reading
            weight = weight * self.sampler.weight[:, None, None, None]
            yield _by_path(weight.expand(-1, -1, -1, len(self.sample)))[..., 0]

    def run(self) -> list[Tensor | None]:
        """Each sample's terms of `Sums`, with leading axes `[samples, players]`."""
        stepper, rollouts, first = self.stepper, len(self.sample), int(self.starts[0])
        nobody, found = self.x.new_zeros(0, stepper.players, stepper.d), []
        # Samples that join late take no memory until then.
        bulk = self.sampler.scales.bulk * (stepper.steps - self.starts.mean())
        sweep = adjoint(
            stepper, self._advance, nobody, self._weights(), bulk / (stepper.steps - first), first
        )
        for step, now, gradients in sweep:
            new = slice(*self.begun[step : step + 2])
            if new.start < new.stop:
                parts = (
                    _by_sample(gradient, rollouts)[:, :, new] * reading[:, :, new]
                    for gradient, reading in zip(gradients, self.readings, strict=True)
                )
                found.append([functools.reduce(torch.add, parts), *now.extra])

        def arranged(*parts: Tensor) -> Tensor:
            """As `[rollouts, samples, players, m]`."""
            whole = torch.cat([part.permute(3, 2, 0, 1) for part in parts], 1).contiguous()
            return whole if len(self.players) == stepper.players else whole[:, :, self.players]

        gradient, *rooms = (arranged(*parts[::-1]) for parts in zip(*found, strict=True))
        unit, tested = self.sampler.unit[self.players], arranged(self.tested)[0, ..., 0]
        nudges, *rooms = (part / unit for part in (arranged(self.nudges), *rooms))
        return self._terms(gradient * unit, nudges, tested, rooms)

    def _terms(
        self, gradients: Tensor, nudges: Tensor, tested: Tensor, rooms: list[Tensor]
    ) -> list[Tensor | None]:
        """From tensors `[rollouts, samples, players, m]`."""
        weights, repeated = self.sample.weights, self.sample.repeated
        plain, m = len(weights), self.stepper.m
        gradient = torch.tensordot(weights, gradients[:plain], 1)
        known = tested & gradient.isfinite().all(-1)
        gradient = gradient.where(known[..., None], 0.0)
        ends = [room[0].where(known[..., None], 0.0) for room in rooms]
        terms = [known.to(gradient), gradient, gradient[..., :, None] * gradient[..., None, :]]
        if not repeated:
            return [*terms, None, None, None, *ends]
        nudges = nudge(nudges, *rooms) if rooms else nudges
        widths = nudges[plain:].unflatten(0, (m, repeated)).sum(-1, keepdim=True)
        change = gradients[plain:].unflatten(0, (m, repeated)) - gradients[:repeated]
        ratios, shares = (change / widths).where(widths != 0, 0.0), weights[:repeated]
        curvature = torch.tensordot(shares / shares.sum(), ratios, ([0], [1])).movedim(0, -1)
        known = known & curvature.flatten(-2).isfinite().all(-1)
        curvature = curvature.where(known[..., None, None], 0.0)
        return [*terms, known.to(gradient), curvature, curvature.square(), *ends]


def _by_path(x: Tensor) -> Tensor:
    return x.flatten(2).permute(2, 0, 1)


def _by_sample(x: Tensor, rollouts: int) -> Tensor:
    return x.permute(1, 2, 0).unflatten(2, (-1, rollouts))
