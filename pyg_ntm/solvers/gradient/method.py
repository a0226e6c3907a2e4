"""What the methods have in common: a policy for the actions, trainers, and a state to save."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from pyg_ntm.fitting.trainer import Stage, Trainer
from pyg_ntm.model.stepper import Stepper
from pyg_ntm.policies.architecture import Architecture, action_frame, build_policy
from pyg_ntm.policies.base import Policy
from pyg_ntm.policies.modules import Factory
from pyg_ntm.runtime import seeds
from pyg_ntm.runtime.distributed import Ranks
from pyg_ntm.solvers.gradient.sampling import Sampler, Scenario
from pyg_ntm.solvers.gradient.schedules import Turn
from pyg_ntm.solvers.gradient.survey import Survey
from pyg_ntm.solvers.settings import Settings


@dataclass(frozen=True)
class Job:
    """What stays the same for a whole solve."""

    stepper: Stepper  # in float32, as the policies are
    settings: Settings
    sampler: Sampler
    survey: Survey
    seed: int
    ranks: Ranks
    fused: bool
    factory: Factory | None


class Method:
    """`gradient` changes nothing that is saved, so it may be interrupted; `update` may not."""

    def __init__(self, job: Job, architecture: Architecture) -> None:
        self.job, self.game, self.architecture = job, job.stepper.game, architecture
        self.policy = self.build_actions()
        self.networks: dict[str, Policy] = {"policy": self.policy}
        self.trainers: dict[str, Trainer] = {}
        self.learner = self.policy  # the network that decides the actions while training
        self.frozen: Policy | None = None  # last round's learner, in simultaneous play
        self._states: list[Tensor] = []

    def build_actions(self) -> Policy:
        job = self.job
        frame = action_frame(self.game, job.stepper.steps, self.architecture.knots)
        seed = seeds.derive(job.seed, "weights")
        return build_policy(
            self.game.graph, frame, self.architecture, seed, fused=job.fused, factory=job.factory
        )

    def in_game_shape(self, x: Tensor) -> Tensor:
        """States `[paths, N, d]` as the networks take them."""
        return x if self.game.state_dim else x.squeeze(-1)

    def set_scales(self) -> None:
        for network in self.networks.values():
            network.center.copy_(self.job.survey.center)
            network.scale.copy_(self.job.survey.scale)
        self.policy.output_scale.copy_(self.job.survey.action)

    def prepare(self, seed: int) -> None:
        """Measure what the first gradient step needs."""
        self.refresh(seed)

    def refresh(self, seed: int) -> None:
        """Measure again whatever changes with the strategy."""

    def begin(self, stage: Stage) -> None:
        self.trainers = {}  # frees the old moments first
        noisy = self.job.sampler.noisy
        self.trainers = {"policy": Trainer(self.policy, stage, self.job.ranks, noisy)}

    def gradient(self, stage: Stage, turn: Turn, seed: int) -> Tensor:
        """Gather this rank's part of the gradient. Returns its part of the players' mean cost."""
        raise NotImplementedError

    def pool(self) -> bool:
        """Add up the ranks' gradients, and say whether all are finite."""
        return all([trainer.pool() for trainer in self.trainers.values()])

    def update(self, position: int, turn: Turn) -> Tensor | None:
        """Move the weights. Returns what `Trainer.step` does."""
        trainer = self.trainers["policy"]
        return trainer.step(position, self._states, player=turn.player, decay=turn.decay)

    def start_round(self) -> None:
        """In simultaneous play, fix the strategies that this round responds to."""
        if self.frozen is not None:
            self.frozen.restore(self.learner.tensors())

    def turns(self, stage: Stage, turn: Turn, seed: int) -> Iterator[tuple[Scenario, Tensor]]:
        """Chunks for a gradient step. The signs are zero for players who do not move on a path."""
        schedule, players = self.job.settings.schedule, self.game.num_players
        if schedule == "joint":
            signed = self.job.settings.method == "dp" and not self.job.settings.social
            yield from self.job.sampler.chunks(stage.paths, seed, signed=signed)
            return
        everyone = torch.arange(players, device=self.game.device)
        each, done = self.job.sampler.share(stage.paths), 0
        paths = each * self.job.ranks.size * (players if turn.player is None else 1)
        for scenario, ones in self.job.sampler.chunks(paths, seed, signed=False):
            path = done + torch.arange(len(ones), device=ones.device)
            mover = path // each + (turn.player or 0)
            yield scenario, ones * (mover[:, None] == everyone)
            done += len(ones)

    def tensors(self) -> dict[str, Tensor]:
        """Everything that a resumed solve needs. Writing into them restores it."""
        parts = {name: network.tensors() for name, network in self.networks.items()}
        parts |= {f"adam.{name}": trainer.tensors() for name, trainer in self.trainers.items()}
        if self.frozen is not None:
            parts["frozen"] = self.frozen.tensors()
        return {f"{a}.{b}": tensor for a, part in parts.items() for b, tensor in part.items()}

    def restore(self, stage: Stage, tensors: dict[str, Tensor]) -> None:
        self.begin(stage)
        for name, mine in self.tensors().items():
            # Release 0.1.0 may have been moving other weights: Adam then starts afresh.
            if not name.startswith("adam.") or mine.shape == getattr(tensors.get(name), "shape", 0):
                mine.copy_(tensors[name])
        for trainer in self.trainers.values():
            trainer.freeze()
        if self.frozen is not None:
            self.frozen.freeze_hidden(True)
