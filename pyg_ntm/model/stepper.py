"""The one Euler step of a game, and the one loop over steps.

    x' = x + b(t, x, a) h + sigma(t, x, a) sqrt(h) z + sigma_0(t, x, a) sqrt(h) z_0

The action is first cut to its bounds, and then x' to the states'. The step costs f(t, x, a) h.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyg_ntm.model import dynamics, population, rules
from pyg_ntm.model.grid import step_length
from pyg_ntm.model.rules import Equations
from pyg_ntm.runtime import seeds

# From a time and states `[paths, N, d]` to actions `[paths, N, m]`, before any bounds.
Strategy = Callable[[float, Tensor], Tensor]
# From a step's number to its standard normal draws, as `Stepper.draw` returns them.
Noise = Callable[[int], tuple[Tensor, Tensor]]

# A state that a bound has just emptied may be a rounding error below zero, which crosses the
# bounds by as much. This share of their size is let pass.
_ROUNDING_OF_BOUNDS = 1e-5


class Move(NamedTuple):
    """What a step does, before its noise is drawn. Tensors broadcast to the shapes below."""

    mean: Tensor  # [paths, N, d]
    own: Tensor | None  # [paths, N, d], or [paths, N, d, k] if `Stepper.mixes_noise`
    common: Tensor | None  # [paths, N, d]
    cost: Tensor  # [paths, N]: the step's own, not discounted; 0 at a passive node

    def total(self) -> Tensor:
        """`[paths, N]`, finite wherever all its parts are."""
        return self.cost + sum(part.flatten(2).sum(2) for part in self[:3] if part is not None)


class _Decay(torch.autograd.Function):
    """`exp(-rate * h)`. It saves no tensor, so a backward pass may be repeated."""

    @staticmethod
    def forward(ctx: Any, rate: Tensor, h: float) -> Tensor:
        ctx.inputs = rate, h
        return torch.exp(-rate * h)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        rate, h = ctx.inputs
        return -h * grad * torch.exp(-rate * h), None


class Stepper:
    """States are `[paths, N, d]` and actions `[paths, N, m]`, with any strides.

    A game whose code refuses `dtype` is run in the other precision, and its results are converted.
    Its tensors are taken as constants, unless `differentiable`.

    Attributes:
        h, steps: The grid. Without a horizon, `steps` is where the discount leaves next to nothing.
        endless: Whether the game has no horizon.
        in_periods: Whether the game may be called at the times of this grid only.
        decay: What a cost counts for one step earlier: a tensor if it has a gradient.
        bounds_vary: Whether the bounds on actions depend on the time and the states.
        precision: The rounding error of a step, in the coarser of `dtype` and the game's own.
    """

    def __init__(
        self,
        game: Equations,
        steps: int,
        h: float | None = None,
        dtype: torch.dtype = torch.float64,
        differentiable: bool = False,
    ) -> None:
        declared = game._declared
        self._passive = None if declared.passive is None else declared.passive.to(game.device)
        self._constants: dict[tuple[float, int], Tensor] = {}
        self.steps, self.h = steps, step_length(game, steps, h)
        self.dtype, self.device, self.differentiable = dtype, game.device, differentiable
        self.players, self.d, self.m = game.num_players, game.state_dim or 1, game.action_dim or 1
        self.endless, self.in_periods = math.isinf(game.horizon), declared.period is not None
        self.mixes_noise = declared.mixes_noise
        self.bounds_actions = game.action_bounds is not None or declared.passive is not None
        self.bounds_vary = any(rules.bound_functions(game.action_bounds))
        self.bounds_states = declared.state_limits is not None
        self.decay: Any = math.exp(-declared.discount * self.h)
        self.game_dtype = game._working_dtype(dtype)
        self.precision = max(torch.finfo(dtype).eps, torch.finfo(self.game_dtype).eps)
        with torch.set_grad_enabled(differentiable):
            self.game = (game if differentiable else game._detached()).to(dtype=self.game_dtype)
            if differentiable and declared.discount_tensor is not None:
                self.decay = _Decay.apply(declared.discount_tensor.to(self.device, dtype), self.h)
            limits = dynamics.action_limits(game, detach=not differentiable)
            # `[N, m]`, the constant bounds on actions, both 0 at a passive node; and `[N, d]`.
            self.low, self.high = self._box(limits, game.action_shape)
            self.floor, self.ceiling = self._box(declared.state_limits, game.state_shape)
        self._size_of_bounds: Tensor | None = None

    def _box(self, limits: rules.Limits, shape: tuple[int, ...]) -> list[Tensor]:
        if limits is None:
            size = shape[0], math.prod(shape[1:])
            return [self._constant(end, 2).expand(size) for end in (-math.inf, math.inf)]
        ends = (end.to(self.device, self.dtype) for end in limits)
        return [end.expand(shape).reshape(shape[0], -1) for end in ends]

    @functools.cached_property
    def active(self) -> Tensor:
        """`[N]`, false for the nodes that have no player."""
        everyone = torch.ones(self.players, dtype=torch.bool, device=self.device)
        return everyone if self._passive is None else ~self._passive

    @functools.cached_property
    def noises(self) -> int:
        """How many Brownian motions of its own a player has."""
        if not self.mixes_noise:
            return self.d
        x = self.initial(3, 0)
        at = self.arguments(0.0, x, self.act(self.idle, 0.0, x))
        return dynamics.noise_matrix(self.game, *at).shape[-1]

    def initial(self, paths: int, seed: int) -> Tensor:
        x = dynamics.draw_initial(self.game, paths, seed, self.dtype)
        x = x.reshape(paths, self.players, self.d)
        return dynamics.paths_innermost(x if self.differentiable else x.detach())

    def idle(self, t: float, x: Tensor) -> Tensor:
        """The strategy of doing nothing."""
        return x.new_zeros(self.players, self.m, len(x)).movedim(-1, 0)

    def bounds(self, t: float, x: Tensor) -> tuple[Tensor, Tensor]:
        """The least and greatest actions, which broadcast to `[paths, N, m]`.

        They are differentiable in `x`, and lie within `low` and `high`. They never cross, since
        solvers also try states that no path reaches: `check_bounds` is for those that one does.
        """
        if not self.bounds_vary:
            return self.low, self.high
        low, high = (end.clamp(self.low, self.high) for end in self._stated_bounds(t, x))
        return low, high.clamp(min=low)

    def _stated_bounds(self, t: float, x: Tensor) -> list[Tensor]:
        game, ends = self.game, [self.low, self.high]
        for side, function in enumerate(rules.bound_functions(game.action_bounds)):
            if function is not None:
                end = function(t, self._given(x, game.state_dim).contiguous())
                end = torch.as_tensor(end, dtype=self.dtype, device=self.device)
                ends[side] = end if game.action_dim else end[..., None]
        return ends

    @torch.no_grad()
    def check_bounds(self, t: float, x: Tensor) -> None:
        """Raise `ValueError` if a player has no allowed action at some finite state of `x`."""
        if not self.bounds_vary or x.is_meta:
            return

        def sizes(ends: Any) -> Tensor:
            either = sum(end.abs().nan_to_num(0, 0, 0) for end in ends)
            return (either + self.idle(t, x[:1])).amax(0)

        if self._size_of_bounds is None:
            self._size_of_bounds = sizes(self._stated_bounds(0.0, self.initial(4, 0)))
        low, high, _ = torch.broadcast_tensors(*self._stated_bounds(t, x), self.idle(t, x))
        self._size_of_bounds = torch.maximum(self._size_of_bounds, sizes((low, high)))
        crossed = ~(low <= high + _ROUNDING_OF_BOUNDS * self._size_of_bounds)
        crossed &= self.active[:, None] & x.flatten(1).isfinite().all(1)[:, None, None]
        if crossed.any():
            path, player, _ = where = tuple(crossed.nonzero()[0].tolist())
            state = ", ".join(f"{value:.6g}" for value in x[path, player].tolist())
            raise ValueError(
                f"action_bounds cross for player {self.game.names[player]!r} at t = {t:g}, in the "
                f"state {state}: low is {low[where]:.6g} and high is {high[where]:.6g}. Leave an "
                "action in every state that a path can reach, or give state_bounds"
            )

    def clip(self, t: float, x: Tensor, action: Tensor) -> Tensor:
        """The allowed action that is nearest to `action`."""
        return dynamics.clip(action, self.bounds(t, x)) if self.bounds_actions else action

    def act(self, strategy: Strategy, t: float, x: Tensor) -> Tensor:
        return self.clip(t, x, strategy(t, x))

    def inside(self, x: Tensor) -> Tensor:
        return x.clamp(self.floor, self.ceiling) if self.bounds_states else x

    def arguments(self, t: float, x: Tensor, action: Tensor) -> tuple[float, Tensor, Tensor]:
        """In the shapes and the precision that the game's own methods take."""
        return t, self._given(x, self.game.state_dim), self._given(action, self.game.action_dim)

    def _given(self, value: Tensor, features: int | None) -> Tensor:
        value = value if features else value.squeeze(-1)
        return value if value.dtype == self.game_dtype else value.to(self.game_dtype)

    def _constant(self, value: float, axes: int = 3) -> Tensor:
        """Kept, since making a tensor takes as long as a small game's arithmetic."""
        if (value, axes) not in self._constants:
            with torch.inference_mode(False):
                made = torch.full([1] * axes, value, dtype=self.dtype, device=self.device)
            self._constants[value, axes] = made
        return self._constants[value, axes]

    def _coefficient(self, value: Any, factor: float = 1.0) -> Tensor | None:
        """`factor * value` with three axes, or `None` for one that is plainly zero."""
        if not isinstance(value, Tensor):
            return self._constant(factor * float(value)) if value else None
        value = value if value.dtype == self.dtype else value.to(self.dtype)
        value = value if factor == 1 else value * self._constant(factor, 0)
        value = value if self.game.state_dim else value.unsqueeze(-1)
        return value if value.dim() == 3 else value[(None,) * (3 - value.dim())]

    def _as_costs(self, value: Any, x: Tensor, factor: float = 1.0) -> Tensor:
        """`factor * value` as `[paths, N]`, with 0 at the passive nodes."""
        if not isinstance(value, Tensor):
            value = self._constant(factor * float(value), 2)
        else:
            value = value if value.dtype == self.dtype else value.to(self.dtype)
            value = value if factor == 1 else value * self._constant(factor, 0)
        value = value if value.shape == x.shape[:2] else value.expand(x.shape[:2])
        return value if self._passive is None else value.masked_fill(self._passive, 0)

    def move(self, t: float, x: Tensor, action: Tensor, *, costs: bool = True) -> Move:
        """Without `costs`, the running cost is not called and counts as 0."""
        game, at, root = self.game, self.arguments(t, x, action), self.h**0.5
        with dynamics.SharingLaplacian(at[1]):
            drift = self._coefficient(game.drift(*at))
            own = dynamics.noise_matrix(game, *at) if self.mixes_noise else game.volatility(*at)
            common, cost = game.common_volatility(*at), game.running_cost(*at) if costs else None
        return Move(
            x if drift is None else torch.add(x, drift, alpha=self.h),
            own.to(self.dtype) * root if self.mixes_noise else self._coefficient(own, root),
            self._coefficient(common, root),
            self._as_costs(cost, x, self.h) if costs else self._constant(0.0, 2),
        )

    def final_cost(self, x: Tensor) -> Tensor:
        """The terminal cost, not discounted. A game without a horizon has none."""
        given = self._given(x, self.game.state_dim)
        return self._as_costs(0.0 if self.endless else self.game.terminal_cost(given), x)

    def draw(self, paths: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Standard normal draws: the players' own `[paths, N, noises]`, and `[paths, 1, d]`.

        They are the same in either precision, and as the releases drew them for a seed.
        """
        shape = self.players + 1, max(self.noises, self.d), paths
        draws = torch.randn(shape, generator=generator, device=self.device, dtype=torch.float32)
        draws = draws if self.dtype == torch.float32 else draws.to(self.dtype)
        return self.split(draws.permute(2, 0, 1))

    def split(self, draws: Tensor) -> tuple[Tensor, Tensor]:
        """The own and the common parts of `[..., N + 1, max(noises, d)]`."""
        own, common = draws.split_with_sizes((self.players, 1), -2)
        if self.noises == self.d:
            return own, common
        return own[..., : self.noises], common[..., : self.d]

    def noise(self, paths: int, generator: torch.Generator) -> Noise:
        """Fresh draws at each step."""
        return lambda step: self.draw(paths, generator)

    def after(self, move: Move, own: Tensor, common: Tensor) -> Tensor:
        """The next states, for draws as from `draw`. Further leading axes broadcast."""
        x = move.mean
        if move.own is not None and self.mixes_noise:
            x = x + (move.own * own[..., None, :]).sum(-1)
        elif move.own is not None:
            x = torch.addcmul(x, move.own, own)
        if move.common is not None:
            x = torch.addcmul(x, move.common, common)
        return self.inside(x)

    def generator(self, seed: int, *key: int | str) -> torch.Generator:
        return seeds.generator(seeds.derive(seed, *key), self.device)

    recording_means = staticmethod(population.recording_means)

    @functools.cached_property
    @torch.no_grad()
    def groups(self) -> Tensor | None:
        """`[N, k]`: the distinct weights in the game's calls of `population_mean`, if any."""
        x, groups = self.initial(1, 0), None
        for step in range(1 if self.endless else self.steps):
            with population.recording_means() as calls:
                self.move(step * self.h, x, self.act(self.idle, step * self.h, x))
                if step == 0:
                    self.final_cost(x)
            for call in calls:
                weights = call.weights.to(self.dtype)
                groups = weights[:, :1] if groups is None else groups
                while (new := population.new_columns(groups, weights)).numel():
                    groups = torch.cat([groups, weights[:, new[0]]], 1)
        return groups if groups is None else groups.contiguous()

    @functools.cached_property
    @torch.enable_grad()
    def uses_gradients(self) -> bool:
        """Whether any step uses a tensor that requires a gradient, if this is `differentiable`."""
        x = self.initial(1, 0)
        parts = [x, self.decay, self.floor, self.ceiling, self.final_cost(x.detach())]
        for step in range(1 if self.endless else self.steps):
            t = step * self.h
            parts += self.move(t, x, action := self.act(self.idle, t, x))
            if rules.has_gradient([*parts, action]):
                return True
            parts.clear()
        return False


class Step(NamedTuple):
    """One step of a rollout, from the states `x` at time `t` to the states `after`."""

    number: int
    t: float
    x: Tensor
    action: Tensor  # within its bounds
    move: Move
    after: Tensor


def rollout(
    stepper: Stepper,
    strategy: Strategy,
    x: Tensor,
    noise: Noise,
    first: int = 0,
    last: int | None = None,
    costs: bool = True,
) -> Iterator[Step]:
    """Play the steps from `first` up to but not including `last`, by default to the grid's end.

    It keeps nothing, never waits for the device, and is on the autograd graph if the caller is.
    """
    for number in range(first, stepper.steps if last is None else last):
        t = number * stepper.h
        action = stepper.act(strategy, t, x)
        move = stepper.move(t, x, action, costs=costs)
        step = Step(number, t, x, action, move, stepper.after(move, *noise(number)))
        yield step
        x = step.after


def add_cost(stepper: Stepper, total: Tensor | float, step: Step) -> Tensor:
    """`total` and the cost of `step`, discounted to time 0. The last has the terminal cost."""
    cost, weight = step.move.cost, stepper.decay**step.number
    total = total + (cost if isinstance(weight, float) and weight == 1 else weight * cost)
    if step.number + 1 < stepper.steps:
        return total
    return total + stepper.decay**stepper.steps * stepper.final_cost(step.after)


def on_features(game: Equations, function: Callable[[float, Tensor], Tensor]) -> Strategy:
    """A `Strategy` from a function in the game's own shapes, where numbers have no last axis."""

    def strategy(t: float, x: Tensor) -> Tensor:
        action = function(t, x if game.state_dim else x.squeeze(-1))
        return action if game.action_dim else action.unsqueeze(-1)

    return strategy
