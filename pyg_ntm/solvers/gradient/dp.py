"""Direct parameterisation: the network is the strategy, and each player descends its own cost."""

import torch
from torch import Tensor

from pyg_ntm.fitting.trainer import Stage
from pyg_ntm.model.scenarios import chunk_sizes
from pyg_ntm.policies.architecture import Architecture
from pyg_ntm.solvers.gradient.curvature import Batch, Curvature, measure_curvature
from pyg_ntm.solvers.gradient.method import Job, Method
from pyg_ntm.solvers.gradient.schedules import Turn

_CURVATURE_SAMPLES = 2560  # players times paths


class DirectParameterisation(Method):
    def __init__(self, job: Job, architecture: Architecture) -> None:
        super().__init__(job, architecture)
        steps, features = job.rollout.steps, self.game.action_dim or 1
        ones = self.policy.own.new_ones
        self.curvature = Curvature(ones(steps, features), ones(self.game.num_players, features))
        if job.settings.schedule == "simultaneous":
            self.frozen = self.build_actions()

    def prepare(self, seed: int) -> None:
        self.refresh(seed)

    def refresh(self, seed: int) -> None:
        job = self.job
        paths = chunk_sizes(self.game, -(-_CURVATURE_SAMPLES // self.game.num_players))[0]
        chunks = job.sampler.chunks(paths, seed, signed=not job.settings.social)
        batches = (Batch(self.policy, scenario, signs) for scenario, signs in chunks)
        typical = self.policy.output_scale
        self.curvature = measure_curvature(job.rollout, batches, typical, seed, job.ranks)

    def tensors(self) -> dict[str, Tensor]:
        return super().tensors() | {f"curvature.{k}": v for k, v in vars(self.curvature).items()}

    def start_round(self) -> None:
        if self.frozen is not None:
            self.frozen.restore(self.policy.tensors())

    def gradient(self, stage: Stage, turn: Turn, seed: int) -> Tensor:
        rollout, policy, paths = self.job.rollout, self.policy, self.job.sampler.total(stage.paths)
        # Divided by the curvature, every game's gradient is that of a plain least-squares fit.
        learn = self.curvature.newton_step(1 / (paths * policy.output_scale**2))
        if self.job.settings.paper:
            learn = lambda step, gradient: gradient * (rollout.h / paths)  # noqa: E731
        policy.zero_grad()
        self._states, costs, seen = [], [], 0
        for feedback, scenario, signs in self.turns(policy, self.frozen, stage, turn, seed):
            states = rollout.states(feedback, scenario)
            self._states = self._states or [states[knot] for knot in policy.frame.knots]
            sweep = rollout.sweep(feedback, scenario, states, signs, learn=learn)
            costs.append(torch.stack([visit.cost for visit in sweep]).sum() * len(signs))
            seen += len(signs)
        return rollout.h * torch.stack(costs).sum() / (seen * self.job.ranks.size)
