"""The states at which each step's game is solved: on a strategy's paths, and beside them."""

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pyg_ntm.model.distribution import EXPLODED, middle
from pyg_ntm.model.dynamics import paths_innermost
from pyg_ntm.model.stepper import Stepper, Strategy, rollout
from pyg_ntm.runtime import seeds
from pyg_ntm.solvers.induction.operating_point import OperatingPoint

_KEPT_STATES = 2**26  # beyond this many, only every few steps' states are kept
# A state strays if it is so many times as far from the middle as most of a few typical paths are.
_STRAY, _MOST, _TYPICAL = 4.0, 0.85, 32
_POOLED_STEPS = 32  # whose states make up the one sample of a game without a horizon

# A state is moved off its path by a normal draw times its step's width, which is the largest of
# its own standard deviation and of these shares:
_OF_ALL_STEPS = 0.35  # of the standard deviation within steps, pooled over time;
_OF_THE_RANGE = 0.02  # of the range of the means over time;
_OF_THE_SCALE = 0.01  # and of the operating point's scale.
_NEAREST, _FURTHEST = 0.1, 1.3  # each draw is multiplied by a number between these
_LARGEST_DRAW = 2.5
# In many dimensions hardly any state lies near the centre. So one in so many is not stretched but
# drawn in, by up to this multiple of the greatest stretch.
_INWARDS, _SHRINK = 6, 1.6
_SHARED = 0.5  # of a draw is common to a population, whose mean would otherwise hardly move
# States that are moved further count for less. They fill the sample's tails, where a few lone
# states of full weight would make the fits swing, without asking for accuracy there.
_HALF_WEIGHT = 0.75


@dataclass
class Paths:
    """A strategy's paths. Without a horizon, all times are pooled into one step."""

    count: int
    states: dict[int, Tensor]
    mean: Tensor  # [steps + 1, N, d], of the transformed states
    deviation: Tensor
    action: Tensor  # [steps, N, m], the mean
    cost: float  # the players' mean
    diverged: float  # the share of players' paths that left the numbers, and were held

    @property
    def pooled(self) -> Tensor:
        """`[N, d]`: the standard deviation within steps, over all of them."""
        return self.deviation.square().mean(0).sqrt()

    def every(self, stride: int) -> "Paths":
        """With the moments of every `stride`-th step alone."""
        return dataclasses.replace(
            self, mean=self.mean[::stride], deviation=self.deviation[::stride]
        )

    def ranges(self, point: OperatingPoint) -> Tensor:
        """`[N, d]`: the standard deviation over paths and time, and at least the point's scale."""
        return self.mean.std(0, correction=0).hypot(self.pooled).maximum(point.scale.to(self.mean))

    def width(self, point: OperatingPoint) -> Tensor:
        extent = self.mean.amax(0) - self.mean.amin(0)
        least = torch.maximum(_OF_ALL_STEPS * self.pooled, _OF_THE_RANGE * extent)
        return self.deviation.maximum(least.maximum(_OF_THE_SCALE * point.scale.to(least)))


def simulate(
    stepper: Stepper, point: OperatingPoint, strategy: Strategy, count: int, seed: int
) -> Paths:
    """Antithetic paths. For one seed and count, every strategy meets the same noise."""
    source, transform = stepper.generator(seed, "noise"), point.transform
    asked, kept, logs = count, _kept_steps(stepper, count), bool(transform.logged.any())
    if stepper.endless:
        count = 2 * -(-count // (2 * min(_POOLED_STEPS // 4, len(kept))))
    x = stepper.inside(stepper.initial(count, seeds.derive(seed, "initial")))

    def noise(step: int) -> tuple[Tensor, Tensor]:
        own, common = (
            paths_innermost(torch.cat([z, -z])) for z in stepper.draw(count // 2, source)
        )
        return own, common

    def moments(x: Tensor) -> tuple[Tensor, Tensor]:
        y = transform(x) if logs else x
        mean = y.mean(0)
        return mean, (y - mean).square().mean(0).sqrt()

    states, found, actions, cost = {0: x}, [moments(x)], [], x.new_zeros(x.shape[:2])
    lost = torch.zeros_like(cost, dtype=torch.bool)
    for number in range(max(kept)):
        step = next(rollout(stepper, strategy, x, noise, number))
        sound = step.after.abs() < EXPLODED
        if logs:
            sound &= transform.inside(step.after)
        x, cost = step.after.where(sound, x), cost.add(step.move.cost, alpha=stepper.decay**number)
        lost |= ~sound.all(2)
        usual = _without_strays(point, x, transform(x) if logs else x)
        if number + 1 in kept:
            states[number + 1] = usual
        if number in kept or not stepper.endless:
            actions.append(step.action.nanmean(0))
            found.append(moments(usual))
    cost = cost + stepper.decay**stepper.steps * stepper.final_cost(x)
    action, diverged = torch.stack(actions), float((lost | ~cost.isfinite()).float().mean())
    if stepper.endless:
        x = torch.stack([states[step] for step in kept], 1).flatten(0, 1)
        order = torch.randperm(len(x), generator=source, device=x.device)
        states, found, action = (
            {0: paths_innermost(x[order])},
            [moments(x)],
            action.nanmean(0, True),
        )
    mean, deviation = map(torch.stack, zip(*found, strict=True))
    mean_cost = float(cost[:, stepper.active].nanmean())
    return Paths(asked, states, mean, deviation, action, mean_cost, diverged)


def _without_strays(point: OperatingPoint, x: Tensor, y: Tensor) -> Tensor:
    """States `x`, with transforms `y`. One path that runs away would widen a whole sample."""
    centre = middle(y[:_TYPICAL])
    spread = (y[:_TYPICAL] - centre).abs().sort(0).values[int(_MOST * len(y[:_TYPICAL]))]
    is_near = (y - centre).abs() <= _STRAY * spread.maximum(point.scale.to(y))
    return x.where(is_near, point.transform.inverse(centre))


def _kept_steps(stepper: Stepper, count: int) -> list[int]:
    if stepper.endless:  # crowded towards the start, which the long steady state would hide
        shares = [(k / _POOLED_STEPS) ** 2 for k in range(_POOLED_STEPS)]
        return [math.ceil(share * stepper.steps / 2) for share in shares]
    stride = math.ceil(count * stepper.players * stepper.d * stepper.steps / _KEPT_STATES)
    return [*range(0, stepper.steps, stride), stepper.steps]


def stored_states(stepper: Stepper, count: int) -> int:
    """How many numbers `simulate` keeps of `count` paths."""
    return count * stepper.players * stepper.d * len(_kept_steps(stepper, count))


def drift(old: Paths, new: Paths, width: Tensor) -> float:
    """How many widths the `new` paths lie outside a sample around the `old`, where it is most."""
    outside = (new.mean - old.mean).abs() + 2 * (new.deviation - width).clamp(min=0)
    squares = (outside / width).square().mean(0).flatten()
    worst = squares.topk(1 + len(squares) // 4).values.mean().sqrt()
    return float(worst.nan_to_num(math.inf, math.inf))


class Sampler:
    """A path is moved in the same way at all steps, so that the samples change smoothly."""

    def __init__(
        self,
        stepper: Stepper,
        point: OperatingPoint,
        paths: Paths,
        width: Tensor,
        count: int,
        seed: int,
        stretch: float = 0.0,
    ) -> None:
        """Up to a share `stretch` of a path's own deviation is added, to reach its joint tails."""
        self.paths, self.width, self.count = paths, width, count
        unit = torch.ones_like(point.scale)
        self._space = dataclasses.replace(
            point.distribution, transform=point.transform, spread=unit
        )
        shape, source = (stepper.players, stepper.d, count), stepper.generator(seed, "beside")
        noise = torch.randn(shape, generator=source, device=stepper.device, dtype=torch.float32)
        if point.structure.means and (groups := stepper.groups) is not None:
            shared = torch.randn(groups.shape[1], *shape[1:], generator=source, device=noise.device)
            shared = torch.tensordot((groups / groups.amax(0)).float(), shared.float(), 1)
            noise = (1 - _SHARED**2) ** 0.5 * noise + _SHARED * shared
        amount = torch.linspace(_NEAREST, _FURTHEST, count, device=stepper.device)
        noise = noise.clamp_(-_LARGEST_DRAW, _LARGEST_DRAW) * amount
        self.weight = (1 + (amount / _HALF_WEIGHT) ** 6).rsqrt().to(stepper.dtype)
        along = (amount / _FURTHEST) ** 2
        along[::_INWARDS] = _SHRINK * (amount[::_INWARDS] / _FURTHEST - 1)
        self._stretch = (stretch * along).to(stepper.dtype)[:, None, None]
        self._noise = noise.to(stepper.dtype).movedim(-1, 0)

    def draw(self, step: int) -> Tensor:
        paths = self.paths
        near = min(paths.states, key=lambda kept: abs(kept - step))
        x, by = paths.states[near][: self.count], self._noise * self.width[step]
        by = by + self._stretch * (self._space.transform(x) - paths.mean[near])
        if near != step:
            by = by + paths.mean[step] - paths.mean[near]
        return paths_innermost(self._space.shift(x, by).to(x.dtype))
