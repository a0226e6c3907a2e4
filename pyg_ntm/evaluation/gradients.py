"""Each player's action gradient and curvature at the branches, with most of their noise cancelled.

A backward pass differentiates a sum of costs with random signs, over one colour class of players.
Multiplied by its own sign, a player's entry is its own gradient, plus noise of mean zero from the
others in its class. A sample is a few rollouts over which the noise's odd powers cancel:

- Where actions leave the noise alone, it is an antithetic pair.
- Where they steer it, the first step's noise swamps the rest. A class's first draws are then the
  points of a randomly turned cubature rule, which share their later draws.

Further rollouts repeat a sample's noise with the actions nudged, which gives the curvature.

Gradients are also read at the steps after a branch, its *window*. There the pair has parted, and
its mean estimates the gradient averaged over the states that the branch leads to.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.evaluation.adjoint import Stage, adjoint, stage
from pyg_ntm.evaluation.branches import Branches
from pyg_ntm.evaluation.classes import Classes
from pyg_ntm.evaluation.scales import Scales, signs
from pyg_ntm.model.stepper import Strategy
from pyg_ntm.runtime import memory, seeds
from pyg_ntm.runtime.distributed import Ranks

NUDGE = 0.02  # of the action's unit
_CURVATURE_SAMPLES = 16  # at a branch, beyond which only a quarter are nudged
_WIDE, _HUGE = 24, 300_000  # paths at which sparse products are fast; states that leave no room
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
    """Sums over the finite samples, with leading axes `[branches, window, players]`.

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
    later: Tensor  # and the later ones
    points: Tensor | None  # [rollouts, draws]: the first draws of the class, if they steer noise
    repeated: int
    nudged: Tensor  # [m, rollouts] of 0 and 1

    @classmethod
    def of(cls, scales: Scales, curving: bool) -> "_Sample":
        stepper = scales.stepper
        flips = [(1, 1), (-1, 1), (-1, -1), (1, -1)] if scales.steers_others else [(1, 1), (-1, -1)]
        weights, points = np.ones(1), np.zeros((1, 0))
        if scales.steers_noise:
            # Exact for polynomials of degree 3, and of degree 5 on average over its turns.
            size = stepper.noises + stepper.d * scales.common
            points = (size + 2) ** 0.5 * np.r_[np.zeros((1, size)), np.eye(size), -np.eye(size)]
            weights = np.r_[2, np.full(2 * size, 0.5)] / (size + 2)
        plain = len(flips) * len(weights)
        repeated = plain // 2 * curving
        order = np.r_[np.arange(plain), np.tile(np.arange(repeated), stepper.m)]
        first, later = np.repeat(flips, len(weights), 0)[order].T
        like = functools.partial(torch.tensor, dtype=stepper.dtype, device=stepper.device)
        return cls(
            like(np.tile(weights, len(flips)) / len(flips)),
            like(first),
            like(later),
            like(points[order % len(points)]) if scales.steers_noise else None,
            repeated,
            like(np.c_[np.zeros((stepper.m, plain)), np.eye(stepper.m).repeat(repeated, 1)]),
        )

    def __len__(self) -> int:
        return len(self.first)


class Sampler:
    """Runs rollouts from branches. `tick` is called at each of their steps."""

    def __init__(
        self,
        scales: Scales,
        strategy: Strategy,
        social: bool,
        ranks: Ranks,
        tick: Callable[[], None],
    ) -> None:
        self.scales, self.strategy, self.social = scales, strategy, social
        self.stepper, self.ranks, self.tick = scales.stepper, ranks, tick
        self.unit, self.weight = scales.unit, scales.weight
        self.plain, self.curving = _Sample.of(scales, False), _Sample.of(scales, True)
        room = 4 * memory.batch_elements(self.stepper.device) / min(scales.bulk, _MOST_BULK)
        size = self.stepper.players * self.stepper.d
        self.paths_at_once = max(room / size, _WIDE if size < _HUGE else _WIDE / 2)

    def paths(self, samples: np.ndarray, classes: Classes) -> np.ndarray:
        """How many rollouts it takes to have `samples` at a branch."""
        curving = _with_curvature(samples)
        each = curving * len(self.curving) + (samples - curving) * len(self.plain)
        return each * (classes.number if classes.apart else 1)

    def sums(
        self, branches: Branches, samples: np.ndarray, classes: Classes, window: int, seed: int
    ) -> Sums:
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
        leading = (len(branches), window, len(classes.players))
        sums = Sums(*(branches.x.new_zeros(*leading, *shape) for shape in shapes))
        for index in range(self.ranks.rank, len(chunks), self.ranks.size):
            sample, owners, turns = chunks[index]
            key = seeds.derive(seed, index)
            found = _Rollouts(self, sample, branches, owners, turns, classes, window, key).run()
            rows = torch.as_tensor(owners, device=self.stepper.device)
            for total, part in zip(sums, found, strict=True):
                if part is not None:
                    total.index_add_(0, rows, part)
        self.ranks.add_up(*sums)
        return sums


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
        window: int,
        seed: int,
    ) -> None:
        self.sampler, self.sample, self.window, self.seed = sampler, sample, window, seed
        self.stepper = stepper = sampler.stepper
        self.players, self.source = classes.players, stepper.generator(seed)
        self.starts = branches.steps[owners] * (not stepper.endless)
        self.begun = np.searchsorted(self.starts, np.arange(stepper.steps + 1)).tolist()
        self.x = branches.x[owners.tolist()].permute(1, 2, 0)[..., None]

        def coins(*shape: int) -> Tensor:
            return signs(self.x, (stepper.players, *shape, len(owners)), self.source)

        passes = [turns] if classes.apart else [turns + c for c in range(classes.number)]
        chosen = [
            classes.colour[:, None] == torch.as_tensor(p, device=self.x.device) for p in passes
        ]
        self.tested = functools.reduce(torch.logical_or, chosen)[:, None, :, None]
        sign = self.x.new_ones(()) if sampler.social else coins()
        self.readings = [(sign * among)[:, None, :, None] for among in chosen]
        weights = [torch.ones_like(r) for r in self.readings] if sampler.social else self.readings
        weights = [w * sampler.weight[:, None, None, None] for w in weights]
        self.weights = [_by_path(w.expand(-1, -1, -1, len(sample)))[..., 0] for w in weights]
        ways = NUDGE * sampler.unit[..., None] * coins(stepper.m)
        self.nudges = ways[..., None] * self.tested * sample.nudged[:, None]

        self.first_draws = self._draws(len(owners), sample.first)
        if sample.points is not None:
            size = sample.points.shape[1]
            draws = torch.randn(
                len(owners), size, size, generator=self.source, device=self.x.device
            )
            points = (torch.linalg.qr(draws).Q.to(self.x) @ sample.points.t()).transpose(0, 1)
            own, common = self.first_draws
            own = torch.where(self.tested, points[: stepper.noises] * coins(1)[..., None], own)
            common = points[None, stepper.noises :] if sampler.scales.common else common
            self.first_draws = [own, common]

    def _draws(self, samples: int, flips: Tensor) -> list[Tensor]:
        draws = self.stepper.draw(samples, self.source)
        return [part.movedim(0, -1)[..., None] * flips for part in draws]

    def _watched(self, step: int) -> slice:
        """The samples whose window holds `step`."""
        return slice(self.begun[max(step + 1 - self.window, 0)], self.begun[step + 1])

    def _advance(self, step: int, x: Tensor) -> Stage:
        stepper, t, rollouts = self.stepper, step * self.stepper.h, len(self.sample)
        new, watched = slice(*self.begun[step : step + 2]), self._watched(step)
        self.sampler.tick()
        self.source.manual_seed(self.seed + step)
        draws = self._draws(new.stop, self.sample.later)
        if new.start < new.stop:
            joining = self.x[:, :, new].expand(-1, -1, -1, rollouts).flatten(2)
            x = torch.cat([x.movedim(0, -1), joining], -1).movedim(-1, 0)
            if self.sampler.scales.steers_noise:
                for part, first in zip(draws, self.first_draws, strict=True):
                    part[:, :, new] = first[:, :, new]
        action, rooms = stepper.act(self.sampler.strategy, t, x), []
        if watched.start < watched.stop:
            action = action.movedim(0, -1).clone(memory_format=torch.contiguous_format)
            with torch.no_grad():
                own, change = action.unflatten(2, (-1, rollouts))[:, :, watched], self.nudges
                change = change[:, :, watched]
                if stepper.bounds_actions:
                    paths = x[watched.start * rollouts :]
                    ends = (
                        end.expand(len(paths), *own.shape[:2]) for end in stepper.bounds(t, paths)
                    )
                    rooms = [_by_sample(end, rollouts) - own for end in ends]
                    change = nudge(change, *rooms)
                own += change
            action = action.movedim(-1, 0)
        return stage(stepper, step, x, action, [_by_path(part) for part in draws], rooms)

    def run(self) -> list[Tensor | None]:
        """Each sample's terms of `Sums`, with leading axes `[samples, window, players]`."""
        stepper, rollouts, device = self.stepper, len(self.sample), self.stepper.device
        starts = torch.as_tensor(self.starts, device=device)
        everyone = len(self.players) == stepper.players
        players = slice(None) if everyone else self.players
        shape = (len(starts) * self.window, len(self.players), stepper.m, rollouts)
        seen = [self.x.new_full(shape, torch.nan) for _ in range(1 + 2 * stepper.bounds_actions)]
        rows = torch.arange(len(starts), device=device) * self.window - starts
        nobody, bulk = self.x.new_zeros(0, stepper.players, stepper.d), self.sampler.scales.bulk
        first = int(self.starts[0])
        for step, now, gradients in adjoint(
            stepper, self._advance, nobody, self.weights, bulk, first
        ):
            watched = self._watched(step)
            if watched.start < watched.stop:
                parts = [
                    _by_sample(gradient, rollouts)[:, :, watched] * reading[:, :, watched]
                    for gradient, reading in zip(gradients, self.readings, strict=True)
                ]
                for kept, part in zip(
                    seen, [functools.reduce(torch.add, parts), *now.extra], strict=True
                ):
                    kept[rows[watched] + step] = part[players].permute(2, 0, 1, 3)
        gradient, *rooms = (kept.unflatten(0, (-1, self.window)) for kept in seen)
        nudges, tested = (
            t[players].permute(2, 0, 1, 3)[:, None] for t in (self.nudges, self.tested)
        )
        unit = self.sampler.unit[players][..., None]
        rooms = [room.div_(unit) for room in rooms]
        return self._terms(gradient.mul_(unit), nudges / unit, tested[..., 0, 0], rooms)

    def _terms(
        self, gradients: Tensor, nudges: Tensor, tested: Tensor, rooms: list[Tensor]
    ) -> list[Tensor | None]:
        """From tensors `[samples, window, players, m, rollouts]`."""
        weights, repeated = self.sample.weights, self.sample.repeated
        plain, m = len(weights), self.stepper.m
        gradient = _mean(gradients[..., :plain], weights)
        ends: list[Tensor | None] = [None, None]
        if rooms:
            # Later in a window the rollouts differ, and one at a bound has a gradient by right.
            at_low, at_high = (room[:, 1:, ..., :plain] == 0 for room in rooms)
            later = gradient[:, 1:]
            inwards = later.clamp(max=0) * at_low.all(-1) + later.clamp(min=0) * at_high.all(-1)
            gradient[:, 1:] = inwards.where((at_low | at_high).any(-1), later)
        known = tested & gradient.isfinite().all(-1)
        gradient = gradient.where(known[..., None], 0.0)
        if rooms:
            ends = [_mean(r[..., :plain], weights).where(known[..., None], 0.0) for r in rooms]
        terms = [known.to(gradient), gradient, gradient[..., :, None] * gradient[..., None, :]]
        if not repeated:
            return [*terms, None, None, None, *ends]
        nudges = nudge(nudges, *rooms) if rooms else nudges
        widths = nudges[..., plain:].unflatten(-1, (m, repeated)).sum(-3, keepdim=True)
        change = (
            gradients[..., plain:].unflatten(-1, (m, repeated)) - gradients[..., None, :repeated]
        )
        curvature = _mean((change / widths).where(widths != 0, 0.0), 2 * weights[:repeated])
        known = known & curvature.flatten(-2).isfinite().all(-1)
        curvature = curvature.where(known[..., None, None], 0.0)
        return [*terms, known.to(gradient), curvature, curvature.square(), *ends]


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    """Over the last axis, which is too short for a reduction to be fast."""
    return functools.reduce(torch.add, map(torch.mul, values.unbind(-1), weights))


def _by_path(x: Tensor) -> Tensor:
    return x.flatten(2).permute(2, 0, 1)


def _by_sample(x: Tensor, rollouts: int) -> Tensor:
    return x.permute(1, 2, 0).unflatten(2, (-1, rollouts))
