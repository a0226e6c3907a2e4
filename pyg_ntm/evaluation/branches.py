"""The times and states at which a strategy is tested: on its paths, and beside them."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.model.distribution import StateDistribution, sample_states, undefined
from pyg_ntm.model.stepper import Stepper, Strategy

# A state beside the paths is moved by a normal draw, whose standard deviation is the larger of:
_OF_THE_STEP = 0.5  # this share of its own step's,
_OF_ALL_STEPS = 0.25  # and this share of that within steps, pooled over time;
_OF_THE_RANGE = 0.02  # or, where there is no noise, this share of the range over time.
_NO_NOISE = 1e-3  # of the range: a standard deviation below this counts as none

_SURVEYED = 2**12  # states at one time, in the paths that the branches are taken from
_FEWEST_PATHS, _MOST_PATHS = 8, 512
FEWEST = 12  # branches; their steps are kept by any survey, so that the scales cover the horizon
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over [0, 1), however many are taken


@dataclass(frozen=True)
class Branches:
    """States `x` `[branches, N, d]` from which rollouts start, at the ascending `steps`.

    `weight` `[branches]` is below 1 at rare states, which are chosen more often than they occur.
    """

    steps: np.ndarray
    x: Tensor
    weight: Tensor

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, rows: np.ndarray) -> "Branches":
        return Branches(self.steps[rows], self.x[rows], self.weight[rows])

    def __add__(self, other: "Branches") -> "Branches":
        """One after the other, and so not yet in order."""
        x, weight = torch.cat([self.x, other.x]), torch.cat([self.weight, other.weight])
        return Branches(np.r_[self.steps, other.steps], x, weight)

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
    spots = (np.arange(count) + random.random()) / count * steps
    return np.sort(np.r_[spots, suspects].astype(int).clip(0, steps - 1))


def even_steps(stepper: Stepper, count: int = FEWEST) -> np.ndarray:
    """With the first step and the last, which are the least like the rest."""
    return np.linspace(0, stepper.steps - 1, count).round().astype(int)


def survey(stepper: Stepper, strategy: Strategy, steps: np.ndarray, seed: int) -> StateDistribution:
    """Where `strategy` leads, with the states at `steps`, at `even_steps`, and at the end."""
    paths = min(max(_SURVEYED // stepper.players // 16 * 16, _FEWEST_PATHS), _MOST_PATHS)
    kept = np.r_[steps, even_steps(stepper), stepper.steps].tolist()
    return sample_states(stepper, strategy, paths, seed, set(kept))


class Displacement:
    """Moves visited states to beside the paths, by amounts that follow each step's own spread."""

    def __init__(self, distribution: StateDistribution, seed: int) -> None:
        self.distribution = distribution
        self.source = distribution.stepper.generator(seed, "beside")
        transform, logs = distribution.transform, bool(distribution.transform.logged.any())
        logged = (transform(x) if logs else x for x in distribution.states.values())
        deviations, means, far = map(torch.stack, zip(*map(_moments, logged), strict=True))
        self.remoteness = dict(zip(distribution.states, far, strict=True))
        pooled, extent = deviations.square().mean(0).sqrt(), means.amax(0) - means.amin(0)
        rounding = 10 * distribution.stepper.precision * means.abs().amax(0)
        noisy = pooled > (_NO_NOISE * extent).maximum(rounding)
        extent = extent.where(extent > rounding, distribution.spread)
        least = torch.where(noisy, _OF_ALL_STEPS * pooled, _OF_THE_RANGE * extent)
        amounts = (_OF_THE_STEP * deviations).maximum(least) / distribution.spread
        self.amounts = dict(zip(distribution.states, amounts.nan_to_num(0, 0, 0), strict=True))

    def __call__(self, x: Tensor, step: int) -> Tensor:
        """The states `x`, which were visited at `step`."""
        draws = torch.randn(x.shape, generator=self.source, device=x.device, dtype=torch.float32)
        return self.distribution.shift(x, self.amounts[step] * draws)

    def beside(self, step: int, strategy: Strategy, most: int) -> Tensor:
        """Up to `most` states beside those of `step`, at all of which the game is defined."""
        x = self.distribution.states[step][:most].contiguous()
        return self.distribution.defined(step, self(x, step), x, strategy)


def _moments(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The standard deviation and mean over the paths, and how rare each path's state is.

    That is its share of the components' kurtosis, and of that of its distance from the mean: in
    many dimensions, a state near the mean is rare too. A cube root makes that distance symmetric.
    """
    x = x.contiguous()
    mean = x.mean(0)
    square = (x - mean).square()
    variance = square.sum(0) / (len(x) - 1)
    standard = (square / variance).nan_to_num(0, 0, 0).flatten(1)
    distance = standard.mean(1) ** (1 / 3)
    far = torch.stack([standard.square().mean(1), (distance - distance.mean()) ** 4])
    return variance.sqrt(), mean, (far / far.mean(1, True)).nan_to_num(1).mean(0)


def draw_branches(
    distribution: StateDistribution, strategy: Strategy, steps: np.ndarray, seed: int
) -> Branches:
    """A state for each of `steps`: by turns a visited one, and one beside the paths.

    A fitted strategy errs most where paths are few. So half of a state's chance of being chosen
    follows the fourth power of its distance from the others, and its weight makes up for that.
    """
    stepper, displace = distribution.stepper, Displacement(distribution, seed)
    groups = {step: np.flatnonzero(steps == step) for step in np.unique(steps).tolist()}
    far = torch.stack([displace.remoteness[step] for step in groups]).double().cpu().numpy()
    spots = (np.arange(len(steps)) * _GOLDEN + np.random.default_rng(seed).random()) % 1
    beside = torch.arange(len(steps), device=stepper.device)[:, None, None] % 2 == 1
    found, weights = [], []
    for (step, rows), chance in zip(groups.items(), (1 + far) / 2, strict=True):
        paths = np.searchsorted(chance.cumsum()[:-1], spots[rows] * len(chance))
        visited = distribution.states[step][paths]
        x = displace(visited, step).where(beside[rows], visited)
        found.append([x, visited, undefined(stepper, step, x, strategy).any()])
        weights += list(1 / chance[paths])
    lost = torch.stack([bad for *_, bad in found]).tolist()
    states = [
        distribution.defined(step, x, visited, strategy) if bad else x
        for step, (x, visited, _), bad in zip(groups, found, lost, strict=True)
    ]
    return Branches(steps, torch.cat(states), torch.tensor(weights, device=stepper.device))
