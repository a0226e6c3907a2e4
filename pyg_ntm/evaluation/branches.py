"""The times and states at which a strategy is tested: on its paths, and beside them."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.model.distribution import StateDistribution, sample_states
from pyg_ntm.model.stepper import Stepper, Strategy

# A state beside the paths is moved by a normal draw, whose standard deviation is the larger of:
_OF_THE_STEP = 0.5  # this share of its own step's,
_OF_ALL_STEPS = 0.25  # and this share of that within steps, pooled over time;
_OF_THE_RANGE = 0.02  # or, where there is no noise, this share of the range over time.
_NO_NOISE = 1e-3  # of the range: a standard deviation below this counts as none

_SURVEYED = 2**12  # states at one time, in the paths that the branches are taken from
_FEWEST_PATHS, _MOST_PATHS = 8, 128
_SURVEYED_STEPS = 6  # kept besides those of the branches, so that the scales cover the horizon


@dataclass(frozen=True)
class Branches:
    """States `x` `[branches, N, d]` from which rollouts start, at the ascending `steps`."""

    steps: np.ndarray
    x: Tensor

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, which: slice) -> "Branches":
        return Branches(self.steps[which], self.x[which])

    def __add__(self, other: "Branches") -> "Branches":
        steps = np.concatenate([self.steps, other.steps])
        order = np.argsort(steps, kind="stable")
        return Branches(steps[order], torch.cat([self.x, other.x])[order.tolist()])

    def shares(self, stepper: Stepper) -> np.ndarray:
        """The share of time that each branch stands for: the steps that are nearest to it."""
        if stepper.endless:
            return np.full(len(self), 1 / len(self))
        steps, which, counts = np.unique(self.steps, return_inverse=True, return_counts=True)
        edges = np.r_[-0.5, (steps[1:] + steps[:-1]) / 2, stepper.steps - 0.5]
        return (np.diff(edges) / counts)[which] / stepper.steps


def choose_steps(
    stepper: Stepper, count: int, seed: int, suspicion: np.ndarray | None = None
) -> np.ndarray:
    """`count` ascending steps, evenly spread. Half follow `suspicion` `[steps]`, if it is given."""
    random, steps = np.random.default_rng(seed), stepper.steps
    if stepper.endless:
        # The start and its aftermath would otherwise be lost in the long steady state.
        return (((np.arange(count) + random.random()) / count) ** 2 * steps).astype(int)
    suspects = np.zeros(0, int)
    if suspicion is not None and 0 < suspicion.sum() < np.inf:
        spots = (np.arange(count // 2) + random.random()) / (count // 2)
        suspects = np.searchsorted(suspicion.cumsum() / suspicion.sum(), spots)
    count -= len(suspects)
    # No earlier rollout passes through the first steps, and the last is the least like the rest.
    ends = [0, 0, 0, steps - 1] if count < steps else []
    spots = (np.arange(count - len(ends)) + random.random()) / (count - len(ends))
    return np.sort(np.r_[ends, spots * steps, suspects].astype(int).clip(0, steps - 1))


def survey(stepper: Stepper, strategy: Strategy, steps: np.ndarray, seed: int) -> StateDistribution:
    """Where `strategy` leads, with the states at `steps`, at the end, and at a few other times."""
    paths = min(max(_SURVEYED // stepper.players // 16 * 16, _FEWEST_PATHS), _MOST_PATHS)
    others = np.linspace(0, stepper.steps, _SURVEYED_STEPS).astype(int)
    return sample_states(stepper, strategy, paths, seed, {*steps.tolist(), *others.tolist()})


class Displacement:
    """Moves visited states to beside the paths, by amounts that follow each step's own spread."""

    def __init__(self, distribution: StateDistribution, seed: int) -> None:
        self.distribution, self.source = (
            distribution,
            distribution.stepper.generator(seed, "beside"),
        )
        moments = [
            torch.std_mean(distribution.transform(x), 0) for x in distribution.states.values()
        ]
        deviations, means = (torch.stack(part) for part in zip(*moments, strict=True))
        pooled, extent = deviations.square().mean(0).sqrt(), means.amax(0) - means.amin(0)
        rounding = 10 * distribution.stepper.precision * means.abs().amax(0)
        noisy = pooled > (_NO_NOISE * extent).maximum(rounding)
        extent = extent.where(extent > rounding, distribution.spread)
        least = torch.where(noisy, _OF_ALL_STEPS * pooled, _OF_THE_RANGE * extent)
        amounts = (_OF_THE_STEP * deviations).maximum(least) / distribution.spread
        self.amounts = dict(zip(distribution.states, amounts.nan_to_num(0, 0, 0), strict=True))

    def __call__(self, x: Tensor, steps: list[int]) -> Tensor:
        """The states `x`, each of which was visited at its entry of `steps`."""
        draws = torch.randn(x.shape, generator=self.source, device=x.device, dtype=torch.float32)
        return self.distribution.shift(x, torch.stack([self.amounts[k] for k in steps]) * draws)

    def beside(self, step: int, strategy: Strategy, most: int) -> Tensor:
        """Up to `most` states beside those of `step`, at all of which the game is defined."""
        x = self.distribution.states[step][:most]
        return self.distribution.defined(step, self(x, [step] * len(x)), x, strategy)


def draw_branches(
    distribution: StateDistribution, strategy: Strategy, steps: np.ndarray, seed: int
) -> Branches:
    """A state for each of `steps`: by turns a visited one, and one beside the paths."""
    states, listed = distribution.states, steps.tolist()
    visited = torch.stack([states[k][b % len(states[k])] for b, k in enumerate(listed)])
    x = visited.clone()
    x[1::2] = Displacement(distribution, seed)(visited[1::2], listed[1::2])
    for step in set(listed[1::2]):
        here = slice(*np.searchsorted(steps, [step, step + 1]))
        x[here] = distribution.defined(step, x[here], visited[here], strategy)
    return Branches(steps, x)
