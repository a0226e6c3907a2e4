"""Best responses for some players, trained together and then measured."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.errors import DivergenceError
from pyg_ntm.evaluation.curvature import Batch, Curvature, measure_curvature
from pyg_ntm.fitting.trainer import APPROACH, EVERYTHING, OFFSETS, READOUT, Stage, Trainer
from pyg_ntm.model.feedback import Deviating
from pyg_ntm.model.probes import Survey
from pyg_ntm.model.rollout import Feedback, Rollout
from pyg_ntm.model.scenarios import Scenario, block_mirrors, chunk_sizes, draw_scenario, draw_signs
from pyg_ntm.nn.fused.wiring import node_readout
from pyg_ntm.policies.architecture import (
    Architecture,
    action_frame,
    build_policy,
    closed_adjacency,
    player_classes,
)
from pyg_ntm.policies.ntm import NTMPolicy
from pyg_ntm.runtime import seeds
from pyg_ntm.runtime.simd import LANES

# Budgets, in states at one time: for a gradient step, and for all of the measuring.
_TRAINING, _MEASURING = 40_000, 4_000_000
_LARGE = 1000  # states a path, above which the schedule is short
_PRECISION, _NEGLIGIBLE = 0.02, 1e-4  # the standard error sought, of the gain or else of the cost


class Responders:
    """One NTM, pruned to what `players` see, corrects the strategy of one team on each path."""

    def __init__(
        self,
        rollout: Rollout,
        base: Feedback,
        players: np.ndarray,
        teams: np.ndarray,
        survey: Survey,
        depth: int,
        seed: int,
    ) -> None:
        self.rollout, self.base, self.seed, self.game = rollout, base, seed, rollout.game
        self.players, self.teams = (
            torch.tensor(a, device=self.game.device) for a in (players, teams)
        )
        self.survey = survey
        self.team_count = int(teams.max()) + 1
        self.size = math.prod(self.game.state_shape)
        architecture = Architecture("ntm", depth, 3, min(rollout.steps, 5))
        frame = action_frame(self.game, rollout.steps, architecture.knots)
        classes = np.unique(player_classes(self.game.graph)[players], return_inverse=True)[1]
        readout = node_readout(
            closed_adjacency(self.game.graph), players, classes, per_player=False
        )
        policy = build_policy(self.game.graph, frame, architecture, seed, readout=readout)
        assert isinstance(policy, NTMPolicy)
        self.policy = policy
        policy.center, policy.scale, policy.output_scale = (
            survey.center,
            survey.scale,
            survey.action,
        )

    def _chunks(self, paths: int, mirrors: int, seed: int) -> Iterator[tuple[Scenario, Tensor]]:
        """`paths` for each team, with the mask `[paths, players]` of whose paths they are."""
        codes, done = block_mirrors(self.rollout.steps, mirrors), 0
        for count in chunk_sizes(self.game, paths * self.team_count):
            team = torch.arange(done, done + count, device=self.game.device) // paths
            scenario = draw_scenario(self.game, count // mirrors, codes, seeds.derive(seed, done))
            yield scenario, (self.teams[:, None] == team).float().t()
            done += count

    def _deviating(self, mask: Tensor) -> Deviating:
        return Deviating(self.base, self.policy, self.players, mask, replace=False)

    def _batches(self, paths: int, seed: int) -> Iterator[Batch]:
        mirrors = 16 if self.survey.controls_volatility else 8
        for index, (scenario, mask) in enumerate(self._chunks(paths, mirrors, seed)):
            flips = draw_signs(
                mask.new_ones(mask.shape[1], 1), len(mask), seeds.derive(seed, index)
            )
            signs = mask.new_zeros(self.game.num_players, len(mask)).t()
            signs[:, self.players] = flips * mask
            yield Batch(self._deviating(mask), scenario, signs)

    def train(self) -> None:
        paths = LANES * min(max(_TRAINING // (self.size * self.team_count * LANES), 1), 32)
        if self.size > _LARGE:
            stages = [Stage(APPROACH, 3, paths), Stage(READOUT, 3, paths)]
        else:
            stages = [Stage(APPROACH, 5, paths), Stage(READOUT, 12, paths)]
        if self.survey.controls_volatility:  # the gradient is too noisy for many weights
            stages = [Stage(OFFSETS, 2 * stages[1].iterations, paths)]
        elif (
            self.size <= _LARGE
            and not self.survey.affine
            and self.size * self.team_count * paths <= 4 * _TRAINING
        ):
            stages.append(Stage(EVERYTHING, 30, paths, 0.04))
        curvature = None
        for number, stage in enumerate(stages):
            if curvature is None or self.size <= _LARGE:
                key = seeds.derive(self.seed, "curvature", number)
                typical = self.policy.output_scale
                curvature = measure_curvature(self.rollout, self._batches(paths, key), typical, key)
            trainer = Trainer(self.policy, stage, jittery=self.survey.controls_volatility)
            for position in range(stage.iterations):
                key = seeds.derive(self.seed, "training", number, position)
                states, mask = self._gradient(curvature, paths, key)
                if not trainer.pool():
                    raise DivergenceError(
                        "a best response blew up: the cost may have no lower bound against this "
                        "strategy, or the time step is too long (raise steps)"
                    )
                trainer.step(position, states, mask=mask)
        self.policy.release()

    def _gradient(self, curvature: Curvature, paths: int, seed: int) -> tuple[list[Tensor], Tensor]:
        """Gather the gradient, and return the states at the knots and the mask of all its paths."""
        policy, kept, masks = self.policy, [], []
        learn = curvature.wanted_change(1 / (paths * self.team_count * policy.output_scale**2))
        policy.zero_grad()
        for feedback, scenario, signs in self._batches(paths, seed):
            policy.observed = signs[:, self.players].abs()
            states = self.rollout.states(feedback, scenario)
            kept.append([states[knot] for knot in policy.frame.knots])
            masks.append(policy.observed)
            for _ in self.rollout.sweep(feedback, scenario, states, signs, learn=learn):
                pass
        return [torch.cat(parts) for parts in zip(*kept, strict=True)], torch.cat(masks)

    def measure(self, paths: int | None) -> tuple[Tensor, Tensor, Tensor]:
        """Each player's mean saving, its standard error, and its cost."""
        budget = max(
            2 * LANES, _MEASURING // (self.size * self.team_count * (1 + 7 * (self.size > _LARGE)))
        )
        each = -(-(paths or min(max(budget // 8, 2 * LANES), 2048)) // LANES) * LANES
        mirrors = 8 if each >= 256 else 2
        rounds: list[Tensor] = []
        while True:
            rounds.append(
                self._savings(each, mirrors, seeds.derive(self.seed, "measure", len(rounds)))
            )
            saving, cost = torch.cat(rounds, 1)
            gain, stderr = saving.mean(0), saving.std(0) / len(saving) ** 0.5
            wanted = torch.maximum(_PRECISION * gain, _NEGLIGIBLE * cost.mean(0).abs())
            if (
                paths
                or not (stderr > wanted).any()
                or (len(rounds) + 1) * each > min(budget, 2**16)
            ):
                return gain.float(), stderr.float(), cost.mean(0).float()

    def _savings(self, paths: int, mirrors: int, seed: int) -> Tensor:
        """`[2, groups, players]`: the saving and the cost in each independent group of paths.

        A random half of a team deviates in one rollout, and the rest in its twin. What teammates
        do to each other's costs then has mean zero, and shows in the standard error.
        """
        parts = []
        for index, (scenario, mask) in enumerate(self._chunks(paths, mirrors, seed)):
            ones, groups = mask.new_ones(mask.shape[1], mirrors), len(mask) // mirrors
            side = draw_signs(ones, groups, seeds.derive(seed, index))
            first, second = (
                self.rollout.costs(self._deviating(mask * (side == s)), scenario)[:, self.players]
                for s in (1, -1)
            )
            both = torch.stack([side * (second - first), torch.where(side > 0, second, first)])
            parts.append(both.double().unflatten(1, (groups, mirrors)).mean(2))
        by_team = torch.cat(parts, 1).unflatten(1, (self.team_count, -1))
        everyone = torch.arange(len(self.players), device=self.players.device)
        return by_team[:, self.teams, :, everyone].permute(1, 2, 0)
