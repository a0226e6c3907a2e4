"""Direct parameterisation: the network is the strategy, and each player descends its own cost."""

import torch
from torch import Tensor

from pyg_ntm.fitting.trainer import Stage
from pyg_ntm.policies.architecture import Architecture
from pyg_ntm.solvers.gradient.method import Job, Method
from pyg_ntm.solvers.gradient.schedules import Turn


class DirectParameterisation(Method):
    def __init__(self, job: Job, architecture: Architecture) -> None:
        super().__init__(job, architecture)
        if job.settings.schedule == "simultaneous":
            self.frozen = self.build_actions()

    def prepare(self, seed: int) -> None:
        self.curvature = self.measure_curvature(seed)

    def start_round(self) -> None:
        if self.frozen is not None:
            self.frozen.restore(self.policy.tensors())

    def gradient(self, stage: Stage, turn: Turn, seed: int) -> Tensor:
        rollout, policy, paths = self.job.rollout, self.policy, self.job.sampler.total(stage.paths)
        # Slopes over curvatures make every game's gradient that of a plain least-squares fit.
        learn = self.curvature.wanted_change(1 / (paths * policy.output_scale**2))
        if self.job.settings.paper:
            learn = lambda step, slope: slope * (rollout.h / paths)  # noqa: E731
        policy.zero_grad()
        self._states, costs, seen = [], [], 0
        for feedback, scenario, signs in self.turns(policy, self.frozen, stage, turn, seed):
            states = rollout.states(feedback, scenario)
            self._states = self._states or [states[knot] for knot in policy.frame.knots]
            sweep = rollout.sweep(feedback, scenario, states, signs, learn=learn)
            costs.append(torch.stack([visit.cost for visit in sweep]).sum() * len(signs))
            seen += len(signs)
        return rollout.h * torch.stack(costs).sum() / (seen * self.job.ranks.size)
