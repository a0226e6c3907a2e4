"""The test of equilibrium: how much would the players still like to change their actions?

At an equilibrium, each player's marginal cost has mean zero given the time and all states. Its
mean, divided by the curvature, is the change that the player wants. The test follows a path to a
random step, and branches there into two independent futures. The product of their two estimates
has the wanted change's square as its mean, with no bias from their noise. Nothing is projected on
the policy's weights, so what the policy cannot see or cannot represent counts in full.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.evaluation.curvature import Curvature
from pyg_ntm.model import dynamics
from pyg_ntm.model.probes import Survey
from pyg_ntm.model.rollout import Feedback, Rollout
from pyg_ntm.model.scenarios import (
    Colourings,
    Scenario,
    chunk_sizes,
    draw_scenario,
    draw_signs,
    walsh,
)
from pyg_ntm.model.shapes import by_feature
from pyg_ntm.runtime import seeds
from pyg_ntm.runtime.distributed import ALONE, Ranks
from pyg_ntm.runtime.simd import LANES

_STATES = 40_000  # at one time, in one round of the test
_NEGLIGIBLE = 1e-4  # of an action that would move the state noticeably
_FEWEST_BRANCHES = 3


@dataclass(frozen=True)
class Residual:
    """The mean square of the wanted change over that of the actions, and its standard error."""

    value: float
    stderr: float

    @property
    def bound(self) -> float:
        return max(self.value, 0.0) + 2 * self.stderr


class ResidualTest:
    def __init__(
        self,
        rollout: Rollout,
        colourings: Colourings,
        *,
        social: bool,
        survey: Survey,
        ranks: Ranks = ALONE,
    ) -> None:
        self.rollout, self.social, self.ranks = rollout, social, ranks
        game, controls_volatility = rollout.game, survey.controls_volatility
        # Where the equilibrium is to do nothing, rounding is not judged against nothing.
        self.negligible = (_NEGLIGIBLE * survey.action).square().sum()
        # Each future is a group of paths: mirrors of the noise, times colours of the signs.
        self.mirrors = 4 if controls_volatility else 2
        self.colours = 4 if game.num_players < 4 else 16 if 8 <= game.num_players <= 300 else 8
        self.size = self.mirrors * self.colours
        self.patterns = colourings.patterns(self.mirrors, self.colours)
        self.first_noise = self._first_noise(colourings) if controls_volatility else None
        degree = torch.bincount(game.graph.edge_index[0], minlength=game.num_players).float()
        # By degree too, or a hub that is wrong would be lost among its leaves.
        self.weights = torch.stack([torch.ones_like(degree), degree + 1])
        self.branches = max(_FEWEST_BRANCHES, _STATES // (2 * self.size * game.num_players))
        self.branches += -self.branches % ranks.size

    @property
    def paths(self) -> int:
        """How many paths one round takes."""
        return 2 * self.size * self.branches

    def _first_noise(self, colourings: Colourings) -> Tensor:
        """Unit increments `[N + 1, size]` for the branching step, orthogonal among neighbours.

        Where actions scale the noise, the square of a Gaussian increment would swamp the slope.
        """
        colours = colourings.colours(self.colours - 1)
        # Shuffled, so that they are not the signs' codes again; 0 is the common noise's.
        codes = np.append(1 + np.random.default_rng(0).permutation(self.colours - 1)[colours], 0)
        return torch.tensor(
            np.tile(walsh(self.colours)[codes], self.mirrors), device=self.patterns.device
        )

    def sample(self, feedback: Feedback, curvature: Curvature, futures: int, seed: int) -> Tensor:
        """One round: `[branches, weighting, 3]` of the product, its square and the action's square.

        Steps at which the actions are large are tried more often, and weighted down. Each
        estimate averages `futures` independent futures, and the round counts for that much more.
        """
        energy = curvature.energy.double().cpu().numpy() + 1e-300
        chance = 0.5 / len(energy) + 0.5 * energy / energy.sum()
        spots = (np.arange(self.branches) + np.random.default_rng(seed).random()) / self.branches
        steps = np.minimum(np.searchsorted(np.cumsum(chance), spots), len(energy) - 1)
        sums = self.weights.new_zeros(self.branches, 2, 3, dtype=torch.float64)
        mine = np.arange(self.branches)[self.ranks.rank :: self.ranks.size]
        sizes = chunk_sizes(self.rollout.game, 2 * self.size * len(mine), 2 * self.size)
        for part in np.split(mine, np.cumsum(sizes[:-1], dtype=int) // (2 * self.size)):
            key = seeds.derive(seed, int(part[0]))
            runs = [self._branch(feedback, steps[part], key, future) for future in range(futures)]
            slopes, action = torch.stack([run[0] for run in runs]).mean(0), runs[0][1]
            wanted = slopes / (curvature.by_step[steps[part]][:, None] * curvature.by_player)
            if self.rollout.limits is not None:
                target = (action - wanted).view(-1, *self.rollout.game.action_shape)
                wanted = action - dynamics.clip(target, self.rollout.limits).view(wanted.shape)
            product = (wanted[0] * wanted[1]).sum(-1).double()
            weights = self.weights.double()
            sums[part, :, 0] = product @ weights.t()
            sums[part, :, 1] = product.square() @ weights.square().t()
            sums[part, :, 2] = (action.square().sum(-1) + self.negligible).double() @ weights.t()
        self.ranks.add_up(sums)
        importance = futures / torch.tensor(chance[steps])[:, None, None]
        return sums.cpu() * importance ** torch.tensor([1.0, 2.0, 1.0])

    def _branch(
        self, feedback: Feedback, steps: np.ndarray, past: int, future: int
    ) -> tuple[Tensor, Tensor]:
        """The slopes in two futures `[2, branches, N, features]`, and the actions."""
        rollout, count, seed = self.rollout, len(steps), seeds.derive(past, future)
        scenario = self._scenario(steps, past, seed)
        signs = draw_signs(self.patterns, 2 * count, seed)
        signs = torch.ones_like(signs) if self.social else signs
        shape = (count, rollout.game.num_players, rollout.game.action_dim or 1)
        slopes, action = signs.new_zeros(2, *shape), signs.new_zeros(shape)
        # On a large graph a branch is run a piece at a time, to bound the memory.
        piece = chunk_sizes(rollout.game, len(signs))[0] if count == 1 else len(signs)
        piece = piece if piece == len(signs) else LANES
        for first in range(0, len(signs), piece):
            part = scenario if piece == len(signs) else scenario.members(first, piece)
            states = rollout.states(feedback, part)
            for visit in rollout.sweep(feedback, part, states, signs[first : first + piece]):
                for branch in np.flatnonzero(steps == visit.step):
                    for side in range(2):
                        start = (2 * branch + side) * self.size - first
                        paths = slice(max(start, 0), max(start + self.size, 0))
                        slopes[side, branch] += by_feature(visit.slope[paths]).sum(0)
                    action[branch] = by_feature(visit.action)[2 * branch * self.size]
                if visit.step == steps.min():
                    break
        return slopes / self.size, action

    def _scenario(self, steps: np.ndarray, past: int, future: int) -> Scenario:
        """Pairs of groups that share everything before their step, given two seeds."""
        rollout, codes = self.rollout, walsh(self.mirrors).repeat(self.colours, 1)
        when = np.arange(rollout.steps)[:, None] - np.repeat(steps, 2)
        mirrors = codes[np.where(when < 0, 0, np.where(when == 0, 1, self.mirrors - 1))]
        shared = draw_scenario(
            rollout.game, len(steps), np.ones((rollout.steps, 1), np.float32), past
        )
        draws = draw_scenario(rollout.game, 2 * len(steps), mirrors[:, 0, :1], future).draws
        device, ones = draws.device, (1,) * (draws.dim() - 3)
        before = torch.tensor(when < 0, device=device).view(rollout.steps, *ones, -1, 1)
        scenario = Scenario(
            shared.x0.movedim(0, -1).repeat_interleave(2 * self.size, -1).movedim(-1, 0),
            torch.where(before, shared.draws.repeat_interleave(2, -2), draws),
            torch.tensor(mirrors, device=device),
        )
        if self.first_noise is None:
            return scenario
        noise = self.first_noise if rollout.game.state_dim is None else self.first_noise[:, None]
        at = torch.tensor(when == 0, device=noise.device)[..., None]
        return dataclasses.replace(scenario, unit=(at, rollout.h**0.5 * noise[..., None, :]))


def summarise(samples: Tensor) -> Residual:
    """Pool rounds of `sample`, and report the worse of the two weightings."""
    product, square, action = samples.unbind(-1)
    total = action.sum(0) + 1e-300
    value = product.sum(0) / total
    # Few branches say little of their own spread, so the players' spread is a lower limit.
    spread = (product - value * action).square().sum(0) * len(samples) / (len(samples) - 1)
    stderr = torch.maximum(spread, square.sum(0) / 2).sqrt() / total
    worse = int(value.argmax())
    return Residual(float(value[worse]), float(stderr[worse]))
