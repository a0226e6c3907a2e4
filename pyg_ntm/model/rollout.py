"""The gradient methods' rollout, which stores states alone, and the adjoint sweep back."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from pyg_ntm.model import dynamics
from pyg_ntm.model.game import Game
from pyg_ntm.model.scenarios import Scenario
from pyg_ntm.model.shapes import by_feature
from pyg_ntm.model.stepper import Stepper, add_cost, on_features, rollout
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

    `gradient` is the derivative of each player's own cost by its action, for a unit of time and as
    valued at that step.
    """

    step: int
    action: Tensor
    gradient: Tensor
    cost: Tensor  # the step's discounted cost a unit of time, averaged over players and paths


def like_actions(per_player: Tensor, action: Tensor) -> Tensor:
    return per_player if action.dim() == 2 else per_player[..., None]


class Rollout:
    """Runs one game on one grid, in float32 and in the game's own shapes, as the policies do.

    Nothing in its loops waits for the device.
    """

    def __init__(self, game: Game, steps: int, h: float | None = None) -> None:
        self.stepper = stepper = Stepper(game, steps, h, torch.float32)
        self.game, self.steps, self.h = stepper.game, steps, stepper.h
        low, high = (end.view(game.action_shape) for end in (stepper.low, stepper.high))
        self.limits = (low, high) if stepper.bounds_actions else None

    def as_states(self, x: Tensor) -> Tensor:
        """`[paths, N, d]` in the game's own shape."""
        return x if self.game.state_dim else x.squeeze(-1)

    @torch.no_grad()
    def states(
        self, feedback: Callable[[float, Tensor], Tensor], scenario: Scenario
    ) -> list[Tensor]:
        strategy, states = on_features(self.game, feedback), [self.as_states(scenario.x0)]
        for step in rollout(self.stepper, strategy, scenario.x0, scenario.noise, costs=False):
            states.append(memory.set_aside(self.as_states(step.after)))
            memory.return_gaps(step.after, step.number)
        return states

    @torch.no_grad()
    def costs(self, feedback: Callable[[float, Tensor], Tensor], scenario: Scenario) -> Tensor:
        strategy, cost = on_features(self.game, feedback), scenario.x0.new_zeros(())
        for step in rollout(self.stepper, strategy, scenario.x0, scenario.noise):
            cost = add_cost(self.stepper, cost, step)
        return cost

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
        `learn(step, gradient)` is pushed into the weights. Consumes `states`.
        """
        stepper, h, signs = self.stepper, self.h, dynamics.of_players(self.game, signs)
        decay, x = stepper.decay, states.pop().detach().requires_grad_()
        with torch.enable_grad():
            terminal = stepper.final_cost(by_feature(x))
        (adjoint,) = pull([(terminal, signs)], (x,))
        ending = decay**self.steps * terminal.detach().mean() / h
        adjoint = torch.zeros_like(x) if adjoint is None else adjoint
        floor, ceiling = (self.as_states(end) for end in (stepper.floor, stepper.ceiling))
        for step in reversed(range(self.steps)):
            if stepper.bounds_states:  # a state that was cut to its bound forgets how it got there
                adjoint = adjoint * ((x > floor) & (x < ceiling))
            if decay != 1:
                adjoint = decay * adjoint
            t, x = step * h, states.pop()
            memory.return_gaps(x, step)
            raw, pullback = feedback.linearize(t, x)
            action = dynamics.clip(raw, self.limits)
            by_state, by_action, cost = self._step_back(step, x, action, adjoint, signs, scenario)
            to_weights = gradient = by_action * like_actions(signs, action)
            if self.limits is not None:
                inside = (action == raw) & (self.limits[0] < self.limits[1])
                by_action = by_action * inside
                returns = ((raw - action) * gradient > 0).to(gradient.dtype)
                to_weights = gradient * (inside + _LEAK * returns)
            change = pullback(by_action, None if learn is None else learn(step, to_weights))
            adjoint = torch.add(adjoint, change if by_state is None else change + by_state, alpha=h)
            cost = cost if decay == 1 else decay**step * cost
            yield Visit(step, action, gradient, cost + ending if step == self.steps - 1 else cost)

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
        stepper, x, action = self.stepper, x.detach(), action.detach()
        x, action = x.requires_grad_(), action.requires_grad_()
        with torch.enable_grad():
            drift, own, common, cost = stepper.coefficients(step * self.h, x, action)
        pairs: list[tuple[object, Tensor]] = [(drift, adjoint), (cost, signs)]
        if _varies(own) or _varies(common):
            by_noise, (own_noise, common_noise) = adjoint / self.h**0.5, scenario.noise(step)
            if stepper.mixes_noise:
                pairs.append((own, by_feature(by_noise)[..., None] * own_noise[:, :, None]))
            else:
                pairs.append((own, by_noise * self.as_states(own_noise)))
            pairs.append((common, by_noise * self.as_states(common_noise)))
        by_state, by_action = pull(pairs, (x, action))
        by_action = torch.zeros_like(action) if by_action is None else by_action
        cost = stepper.as_costs(cost.detach() if isinstance(cost, Tensor) else cost, x)
        return by_state, by_action, cost.mean()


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
