"""Direct parameterisation: the network is the strategy, and each player descends its own cost."""

import math

import torch
from torch import Tensor

from pyg_ntm.fitting.trainer import Stage
from pyg_ntm.model.stepper import Strategy
from pyg_ntm.policies.architecture import Architecture
from pyg_ntm.solvers.gradient.curvature import Curvature, measure_curvature
from pyg_ntm.solvers.gradient.method import Job, Method
from pyg_ntm.solvers.gradient.own_gradients import learning, sweep
from pyg_ntm.solvers.gradient.sampling import chunk_sizes
from pyg_ntm.solvers.gradient.schedules import Turn

_CURVATURE_SAMPLES = 2560  # players times paths
_BULK_OF_A_GAME = 20  # numbers for each state in the autograd graph of a game's step, about


class DirectParameterisation(Method):
    def __init__(self, job: Job, architecture: Architecture) -> None:
        super().__init__(job, architecture)
        stepper, ones = job.stepper, self.policy.own.new_ones
        self.curvature = Curvature(ones(stepper.steps, stepper.m), ones(stepper.players, stepper.m))
        # An NTM's graph holds at most a number for each weight. Of other networks that is unknown.
        weights = self.policy.own.shape[1] if architecture.is_ntm else math.inf
        self._bulk = _BULK_OF_A_GAME + weights / job.sampler.states
        if job.settings.schedule == "simultaneous":
            self.frozen = self.build_actions()

    def refresh(self, seed: int) -> None:
        job, policy = self.job, self.policy
        paths = chunk_sizes(job.sampler.states, -(-_CURVATURE_SAMPLES // job.stepper.players))[0]
        chunks = job.sampler.chunks(paths, seed, signed=not job.settings.social)
        self.curvature = measure_curvature(
            job.stepper,
            policy.as_strategy(),
            chunks,
            self._bulk,
            policy.output_scale,
            seed,
            job.ranks,
        )

    def tensors(self) -> dict[str, Tensor]:
        return super().tensors() | {
            f"curvature.{k}": v for k, v in self.curvature._asdict().items()
        }

    def gradient(self, stage: Stage, turn: Turn, seed: int) -> Tensor:
        job, stepper, policy = self.job, self.job.stepper, self.policy
        paths = job.sampler.share(stage.paths) * job.ranks.size
        # Divided by the curvature, every game's gradient is that of a plain least-squares fit.
        by_step = 1 / (paths * stepper.h * policy.output_scale**2 * self.curvature.by_step)

        def factor(step: int) -> Tensor | float:
            return 1 / paths if job.settings.paper else by_step[step] / self.curvature.by_player

        policy.zero_grad()
        states, cost, seen = {}, stepper.low.new_zeros(()), 0
        for scenario, signs in self.turns(stage, turn, seed):
            strategy = learning(policy, stepper, signs, factor)
            if self.frozen is not None:
                strategy = _deviating(strategy, self.frozen.as_strategy(), signs[..., None] > 0)
            for step, now, _ in sweep(strategy, scenario, signs, self._bulk):
                cost.add_(now.cost.detach().sum(), alpha=stepper.decay**step)
                if step in policy.frame.knots and not seen:
                    states[step] = now.extra.detach()
            seen += len(signs)
        self._states = [self.in_game_shape(states[knot]) for knot in policy.frame.knots]
        return cost / (seen * job.ranks.size * stepper.players)


def _deviating(learner: Strategy, rest: Strategy, movers: Tensor) -> Strategy:
    return lambda t, x: torch.where(movers, learner(t, x), rest(t, x))
