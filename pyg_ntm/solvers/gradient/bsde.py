"""Deep BSDE: learn each player's value gradient, from the mismatch of its terminal condition.

All players share one forward simulation. Along it, player i's value obeys

    Y_T = Y_0(x_0) - sum of f h + sum over players j of p^i_j sigma_j dW_j + z^i dW^0,

and the loss is the mean square of Y_T - g. With the actions held fixed, that is a regression.
Different players' increments are orthogonal, so keeping p^i_j only for j near i adds noise to the
fit of p^i_i, but no bias.

The action is the game's `hamiltonian_minimizer` at p^i_i. A saved strategy must work without the
game's code, so a network for the actions follows the minimiser throughout, and is the result.
"""

import dataclasses

import torch
from torch import Tensor

from pyg_ntm.fitting.trainer import ADAM, EVERYTHING, Stage, Trainer
from pyg_ntm.model.game import Game
from pyg_ntm.model.shapes import by_feature, check_result
from pyg_ntm.model.stepper import Stepper, add_cost, on_features, rollout
from pyg_ntm.policies.architecture import Architecture
from pyg_ntm.runtime import seeds
from pyg_ntm.solvers.gradient.bsde_networks import ValueGradients, build_initial_value, like_actions
from pyg_ntm.solvers.gradient.method import Job, Method
from pyg_ntm.solvers.gradient.sampling import Scenario
from pyg_ntm.solvers.gradient.schedules import Turn
from pyg_ntm.solvers.gradient.survey import Survey

# The network that follows the minimiser: its most knots, and how it trains if it is an NTM or not.
_FOLLOWER_KNOTS = 12
_FOLLOWER_RULES = {True: (EVERYTHING, 0.01), False: (ADAM, 0.02)}


def check_game(stepper: Stepper, survey: Survey) -> None:
    """Refuse a game that Deep BSDE cannot solve."""
    game, name = stepper.game, type(stepper.game).__name__
    if survey.structure.controls_noise:
        raise ValueError(
            f"method='bsde' needs noise that the players do not control, but {name}'s volatility "
            "depends on the action: use method='dp'"
        )
    if type(game).hamiltonian_minimizer is Game.hamiltonian_minimizer:
        raise ValueError(
            f"method='bsde' needs {name} to define hamiltonian_minimizer(t, x, gradient): "
            "define it, or use method='dp'"
        )
    _, x, action = stepper.arguments(0.0, survey.sample, stepper.idle(0.0, survey.sample))
    label = f"{name}.hamiltonian_minimizer"
    check_result(label, lambda: game.hamiltonian_minimizer(0.0, x, 0 * x), action.shape)
    if not survey.structure.own_noise.all():
        raise ValueError(
            f"method='bsde' learns from each state's own noise, but {name}'s volatility is zero "
            "for some: use method='dp'"
        )


class DeepBSDE(Method):
    def __init__(self, job: Job, architecture: Architecture) -> None:
        knots = min(architecture.knots, _FOLLOWER_KNOTS)
        super().__init__(job, dataclasses.replace(architecture, paper=False, knots=knots))
        self.gradients = ValueGradients(job, architecture)
        self.initial_value = build_initial_value(job, architecture)
        self.learner = self.gradients.policy
        self.networks |= {"gradients": self.learner, "value": self.initial_value}
        if job.settings.schedule == "simultaneous":
            self.frozen = ValueGradients(job, architecture).policy

    def prepare(self, seed: int) -> None:
        if self.job.settings.paper:
            return
        scenario, _ = next(self.job.sampler.chunks(64, seed, signed=False))
        stepper, costs = self.job.stepper, scenario.x0.new_zeros(())
        for step in rollout(stepper, self.policy.as_strategy(), scenario.x0, scenario.noise):
            costs = add_cost(stepper, costs, step)
        sizes = torch.stack([costs.square().mean(), costs.var(0).mean()])
        self.job.ranks.add_up(sizes)
        size, spread = (sizes / self.job.ranks.size).sqrt().clamp(min=1e-30)
        self.initial_value.output_scale.fill_(size)
        self.gradients.policy.output_scale.copy_(spread / self.policy.scale)

    def begin(self, stage: Stage) -> None:
        rule, rate = _FOLLOWER_RULES[self.architecture.is_ntm]
        super().begin(dataclasses.replace(stage, rule=rule, rate=rate))
        for name in ("gradients", "value"):
            self.trainers[name] = Trainer(self.networks[name], stage, self.job.ranks)

    def update(self, position: int, turn: Turn) -> None:
        for name in ("gradients", "value"):
            self.trainers[name].step(position, [], player=turn.player, decay=turn.decay)
        self.trainers["policy"].step(position, self._states)

    def gradient(self, stage: Stage, turn: Turn, seed: int) -> Tensor:
        for network in self.networks.values():
            network.zero_grad()
        chunks = list(self.turns(stage, turn, seeds.derive(seed, "bsde")))
        paths = sum(len(movers) for _, movers in chunks) * self.job.ranks.size
        self._states = []
        with torch.no_grad():
            costs = [self._learn_from(scenario, movers, paths) for scenario, movers in chunks]
        return torch.stack(costs).sum() / paths

    def _minimiser(self, t: float, x: Tensor, gradients: Tensor) -> Tensor:
        at = (v.to(self.job.stepper.game_dtype) for v in (x, self.gradients.own(gradients)))
        return self.game.hamiltonian_minimizer(t, *at).to(x.dtype)

    def _learn_from(self, scenario: Scenario, movers: Tensor, paths: int) -> Tensor:
        stepper, gradients = self.job.stepper, scenario.x0.new_empty(0)

        def act(t: float, x: Tensor) -> Tensor:
            nonlocal gradients
            gradients = self.gradients.policy(t, x)
            action = self._minimiser(t, x, gradients)
            self._follow(t, x, action, paths)
            if self.frozen is None:
                return action
            before = self._minimiser(t, x, self.frozen(t, x))
            return action.where(like_actions(movers > 0, action), before)

        value, to_initial_value = self.initial_value.linearize(0.0, self.in_game_shape(scenario.x0))
        cost, states, noises = torch.zeros_like(value), [], []
        for step in rollout(stepper, on_features(self.game, act), scenario.x0, scenario.noise):
            own, common = scenario.noise(step.number)
            own = own * (0.0 if step.move.own is None else step.move.own)
            states.append(self.in_game_shape(step.x))
            noises.append(self.in_game_shape(torch.cat([own, stepper.h**0.5 * common], 1)))
            value = value + self.gradients.martingale(gradients, noises[-1])
            cost = add_cost(stepper, cost, step)
        mismatch = (value - cost) * movers * (2 / paths) / self.initial_value.output_scale**2
        to_initial_value(mismatch, mismatch)
        for number, (x, noise) in enumerate(zip(states, noises, strict=True)):
            cotangent = self.gradients.cotangent(mismatch, noise)
            self.gradients.policy.linearize(number * stepper.h, x)[1](cotangent, cotangent)
        self._states = self._states or [states[knot] for knot in self.policy.frame.knots]
        return cost.mean(1).sum()

    def _follow(self, t: float, x: Tensor, target: Tensor, paths: int) -> None:
        """Add the gradient of the action network's distance from the minimiser."""
        action, pullback = self.policy.linearize(t, x)
        mine, theirs = (self.job.stepper.clip(t, x, by_feature(a)) for a in (action, target))
        apart = (mine != theirs).view(action.shape)  # beyond the same bound, the two agree
        residual = (action - target) * apart / (paths * self.policy.output_scale**2)
        pullback(residual, residual)
