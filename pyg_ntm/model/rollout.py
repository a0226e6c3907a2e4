"""A rollout that stores states alone, and the adjoint sweep back through it."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from pyg_ntm.model import dynamics
from pyg_ntm.model.game import Game
from pyg_ntm.model.grid import step_length
from pyg_ntm.model.scenarios import Scenario
from pyg_ntm.runtime import memory

# Takes the cotangent for the inputs and the one for the weights (None to leave them alone), adds
# to the weights' gradient, and returns the inputs'.
Pullback = Callable[[Tensor, Tensor | None], Tensor]
# Beyond its bounds an action has no effect. This much of a pull back inside still gets through, so
# that a network which has strayed outside can return.
_LEAK = 0.02


class Feedback(Protocol):
    """A strategy for all players, before any bounds."""

    def __call__(self, t: float, x: Tensor) -> Tensor: ...

    def linearize(self, t: float, x: Tensor) -> tuple[Tensor, Pullback]: ...


class Visit(NamedTuple):
    """One step of the adjoint sweep.

    `slope` is each player's own marginal cost a unit of time, as valued at that step.
    """

    step: int
    action: Tensor
    slope: Tensor
    cost: Tensor  # the step's discounted cost a unit of time, averaged over players and paths


def like_actions(per_player: Tensor, action: Tensor) -> Tensor:
    return per_player if action.dim() == 2 else per_player[..., None]


class Rollout:
    """Runs one game on one grid. Nothing in its loops waits for the device.

    A game without a horizon needs `h`, here and in `draw_scenario`, and is cut off after `steps`.
    """

    def __init__(self, game: Game, steps: int, h: float | None = None) -> None:
        self.game, self.steps, self.h = game, steps, step_length(game, steps, h)
        limits = dynamics.action_limits(game)
        self.limits = limits and (
            limits[0].to(game.device, torch.float32),
            limits[1].to(game.device, torch.float32),
        )

    def idle(self, t: float, x: Tensor) -> Tensor:
        """The strategy of doing nothing."""
        return x.new_zeros(*self.game.action_shape, len(x)).movedim(-1, 0)

    @torch.no_grad()
    def states(
        self, feedback: Callable[[float, Tensor], Tensor], scenario: Scenario
    ) -> list[Tensor]:
        states = [scenario.x0]
        for step in range(self.steps):
            t, x = step * self.h, states[-1]
            action = dynamics.clip(feedback(t, x), self.limits)
            after = dynamics.euler_step(self.game, t, self.h, x, action, scenario.shocks(step))
            states.append(memory.set_aside(after))
            memory.return_gaps(after, step)
        return states

    @torch.no_grad()
    def costs(self, feedback: Callable[[float, Tensor], Tensor], scenario: Scenario) -> Tensor:
        x = scenario.x0
        cost = torch.zeros_like(x if x.dim() == 2 else x[..., 0])
        for step in range(self.steps):
            t = step * self.h
            action = dynamics.clip(feedback(t, x), self.limits)
            weight = self.h * dynamics.discount_factor(self.game, t)
            cost.add_(self.game.running_cost(t, x, action), alpha=weight)
            x = dynamics.euler_step(self.game, t, self.h, x, action, scenario.shocks(step))
        return dynamics.total_cost(self.game, cost, x, self.steps * self.h)

    def sweep(
        self,
        feedback: Feedback,
        scenario: Scenario,
        states: list[Tensor],
        signs: Tensor,
        *,
        learn: Callable[[int, Tensor], Tensor] | None = None,
    ) -> Iterator[Visit]:
        """Differentiate the sum of `signs * cost` by every action, from the last step back.

        The derivative flows through the other players' feedback, which is what makes the fixed
        point the Markovian equilibrium and not the open-loop one. Multiplied by a player's own
        sign, it estimates the derivative of that player's own cost. With `learn`,
        `learn(step, slope)` is pushed into the weights. Consumes `states`.
        """
        game, h, signs = self.game, self.h, dynamics.of_players(self.game, signs)
        decay, walls = dynamics.discount_factor(game, h), game._declared.state_limits
        x = states.pop().detach().requires_grad_()
        with torch.enable_grad():
            terminal = dynamics.final_cost(game, x)
        (adjoint,) = pull([(terminal, signs)], (x,))
        ending = decay**self.steps * self._mean(terminal, signs)
        adjoint = torch.zeros_like(x) if adjoint is None else adjoint
        for step in reversed(range(self.steps)):
            if walls is not None:  # a state that was cut to its bound forgets how it got there
                adjoint = adjoint * ((x > walls[0].to(x)) & (x < walls[1].to(x)))
            if decay != 1:
                adjoint = decay * adjoint
            t, x = step * h, states.pop()
            memory.return_gaps(x, step)
            raw, pullback = feedback.linearize(t, x)
            action = dynamics.clip(raw, self.limits)
            by_state, by_action, cost = self._step_back(step, x, action, adjoint, signs, scenario)
            to_weights = slope = by_action * like_actions(signs, action)
            if self.limits is not None:
                inside = (action == raw) & (self.limits[0] < self.limits[1])
                by_action = by_action * inside
                to_weights = slope * (inside + _LEAK * ((raw - action) * slope > 0).to(slope.dtype))
            change = pullback(by_action, None if learn is None else learn(step, to_weights))
            adjoint = torch.add(adjoint, change if by_state is None else change + by_state, alpha=h)
            cost = cost if decay == 1 else decay**step * cost
            yield Visit(step, action, slope, cost + ending / h if step == self.steps - 1 else cost)

    def _step_back(
        self,
        step: int,
        x: Tensor,
        action: Tensor,
        adjoint: Tensor,
        signs: Tensor,
        scenario: Scenario,
    ) -> tuple[Tensor | None, Tensor, Tensor]:
        """The Hamiltonian's derivatives by state and by action, and the mean running cost."""
        game, t = self.game, step * self.h
        x, action = x.detach().requires_grad_(), action.detach().requires_grad_()
        with torch.enable_grad(), dynamics.sharing_laplacian(x):
            pairs: list[tuple[object, Tensor]] = [
                (game.drift(t, x, action), adjoint),
                (game.running_cost(t, x, action), signs),
            ]
            factors = dynamics.noise_factors(game, t, x, action)
        if any(map(_varies, factors)):
            shocks = dynamics.matching_shocks(game, scenario.shocks(step), len(factors))
            for factor, shock in zip(factors, shocks, strict=True):
                pairs.append((factor, adjoint * shock / self.h))
        by_state, by_action = pull(pairs, (x, action))
        by_action = torch.zeros_like(action) if by_action is None else by_action
        return by_state, by_action, self._mean(pairs[1][0], signs)

    def _mean(self, cost: Any, like: Tensor) -> Tensor:
        if isinstance(cost, Tensor) and cost.dim():
            return dynamics.of_players(self.game, cost.detach()).mean()
        return cost.detach() if isinstance(cost, Tensor) else like.new_full((), cost)


def _varies(value: object) -> bool:
    return isinstance(value, Tensor) and value.requires_grad


def pull(
    pairs: list[tuple[object, Tensor]], inputs: tuple[Tensor, ...], retain: bool = False
) -> tuple[Tensor | None, ...]:
    """The gradient of the sum of `value * weight`, over the pairs whose value is not a constant."""
    values, weights = [], []
    for value, weight in pairs:
        if isinstance(value, Tensor) and value.requires_grad:
            values.append(value)
            weights.append(
                weight if weight.shape == value.shape else weight.sum_to_size(value.shape)
            )
    if not values:
        return (None,) * len(inputs)
    return torch.autograd.grad(values, inputs, weights, retain, allow_unused=True)
