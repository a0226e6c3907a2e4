"""One Euler step of a game, in one shape and one precision whatever the game returns."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyg_ntm.model import dynamics, population, rules
from pyg_ntm.model.game import Game
from pyg_ntm.model.grid import step_length
from pyg_ntm.runtime import seeds

# From a time and states `[paths, N, d]` to actions `[paths, N, m]`, before any bounds.
Strategy = Callable[[float, Tensor], Tensor]
# From a step's number to its standard normal draws, as `Stepper.draw` returns them.
Noise = Callable[[int], tuple[Tensor, Tensor]]


class Move(NamedTuple):
    """What a step does, before its noise is drawn. Tensors broadcast to the shapes below."""

    mean: Tensor  # [paths, N, d]
    own: Tensor | None  # [paths, N, d], or [paths, N, d, k] if `Stepper.mixes_noise`
    common: Tensor | None  # [paths, N, d]
    cost: Tensor  # [paths, N]: the step's own, not discounted; 0 at a passive node

    def total(self) -> Tensor:
        """`[paths, N]`, finite wherever all its parts are."""
        return self.cost + sum(part.flatten(2).sum(2) for part in self[:3] if part is not None)


class Stepper:
    """States are `[paths, N, d]` and actions `[paths, N, m]`, with any strides.

    A game whose code refuses `dtype` is run in float32, and its results are converted.

    Attributes:
        h, steps: The grid. Without a horizon, `steps` is where the discount leaves next to nothing.
        endless: Whether the game has no horizon.
        decay: What a cost counts for one step earlier.
        active: `[N]`, false for the nodes that have no player.
        in_periods: Whether the game may be called at the times of this grid only.
        low, high: `[N, m]`, the constant bounds on actions, both 0 at a passive node.
        bounds_vary: Whether `bounds` adds others, which depend on the time and the states.
        floor, ceiling: `[N, d]` bounds on states.
        noises: How many Brownian motions of its own a player has.
        precision: The rounding error of the game's own arithmetic.
    """

    def __init__(
        self, game: Game, steps: int, h: float | None = None, dtype: torch.dtype = torch.float64
    ) -> None:
        self.steps, self.h = steps, step_length(game, steps, h)
        self.dtype, self.device = dtype, game.device
        self.players, self.d, self.m = game.num_players, game.state_dim or 1, game.action_dim or 1
        self.endless, self.decay = math.isinf(game.horizon), dynamics.discount_factor(game, self.h)
        everyone = torch.ones(self.players, dtype=torch.bool, device=self.device)
        self.active, self.mixes_noise = (
            dynamics.of_players(game, everyone),
            game._declared.mixes_noise,
        )
        limits, state_limits = dynamics.action_limits(game), game._declared.state_limits
        self.bounds_actions, self.bounds_states = limits is not None, state_limits is not None
        self.bounds_vary = any(rules.bound_functions(game.action_bounds))
        self.in_periods = game._declared.period is not None
        self.low, self.high = self._box(limits, game.action_shape)
        self.floor, self.ceiling = self._box(state_limits, game.state_shape)
        self.game, self._inner = game.to(dtype=dtype), dtype
        if dtype != torch.float32 and not self._runs():
            self.game, self._inner = game.to(dtype=torch.float32), torch.float32
        self.noises = dynamics.own_noises(self.game, self._inner)
        self.precision = torch.finfo(self._inner).eps

    def _box(self, limits: dynamics.Limits, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        low, high = (
            torch.as_tensor(end).to(self.device, self.dtype).expand(shape).reshape(shape[0], -1)
            for end in limits or (-math.inf, math.inf)
        )
        return low, high

    def _runs(self) -> bool:
        x = self.initial(3, 0)
        try:
            self.move(0.0, x, self.clip(0.0, x, x.new_zeros(3, self.players, self.m)))
            self.final_cost(x)
        except RuntimeError:
            return False
        return True

    def _given(self, value: Tensor, features: int | None) -> Tensor:
        return (value if features else value[..., 0]).to(self._inner)

    def _taken(self, value: Any, features: int | None) -> Tensor | None:
        """A coefficient with three axes, or `None` for one that is plainly zero."""
        if not isinstance(value, Tensor):
            if not value:
                return None
            return torch.full((1, 1, 1), value, dtype=self.dtype, device=self.device)
        value = (value if features else value[..., None]).to(self.dtype)
        return value[(None,) * (3 - value.dim())]

    def _costs(self, value: Any, x: Tensor) -> Tensor:
        value = value.to(self.dtype) if isinstance(value, Tensor) else x.new_full((), value)
        return dynamics.of_players(self.game, value.expand(x.shape[:2]))

    def initial(self, paths: int, seed: int) -> Tensor:
        x = dynamics.draw_initial(self.game, paths, seed).to(self.dtype)
        return dynamics.paths_innermost(x.reshape(paths, self.players, self.d))

    def allowed(self, action: Tensor) -> Tensor:
        return dynamics.clip(action, (self.low, self.high)) if self.bounds_actions else action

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
                end = function(t, self._given(x, game.state_dim))
                end = torch.as_tensor(end, dtype=self.dtype, device=self.device)
                ends[side] = end if game.action_dim else end[..., None]
        return ends

    def clip(self, t: float, x: Tensor, action: Tensor) -> Tensor:
        """The allowed action that is nearest to `action`."""
        return dynamics.clip(action, self.bounds(t, x)) if self.bounds_actions else action

    def act(self, strategy: Strategy, t: float, x: Tensor) -> Tensor:
        return self.clip(t, x, strategy(t, x))

    def inside(self, x: Tensor) -> Tensor:
        return x.clamp(self.floor, self.ceiling) if self.bounds_states else x

    def move(self, t: float, x: Tensor, action: Tensor) -> Move:
        game, d = self.game, self.game.state_dim
        at = (t, self._given(x, d), self._given(action, game.action_dim))
        drift, own, common = (
            self._taken(game.drift(*at), d),
            dynamics.noise_matrix(game, *at).to(self.dtype)
            if self.mixes_noise
            else self._taken(game.volatility(*at), d),
            self._taken(game.common_volatility(*at), d),
        )
        return Move(
            x if drift is None else torch.add(x, drift, alpha=self.h),
            None if own is None else own * self.h**0.5,
            None if common is None else common * self.h**0.5,
            self._costs(self.h * game.running_cost(*at), x),
        )

    def final_cost(self, x: Tensor) -> Tensor:
        return self._costs(dynamics.final_cost(self.game, self._given(x, self.game.state_dim)), x)

    def draw(self, paths: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Standard normal draws: the players' own `[paths, N, noises]`, and `[paths, 1, d]`."""
        own, common = (
            torch.randn(*shape, paths, generator=generator, device=self.device, dtype=torch.float32)
            for shape in ((self.players, self.noises), (1, self.d))
        )
        return own.movedim(-1, 0).to(self.dtype), common.movedim(-1, 0).to(self.dtype)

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
        idle = x.new_zeros(1, self.players, self.m)
        for step in range(1 if self.endless else self.steps):
            with population.recording_means() as calls:
                self.move(step * self.h, x, self.clip(step * self.h, x, idle))
                if step == 0:
                    self.final_cost(x)
            for call in calls:
                weights = call.weights.to(self.dtype)
                groups = weights[:, :1] if groups is None else groups
                while (new := (population.matching_columns(groups, weights) < 0).nonzero()).numel():
                    groups = torch.cat([groups, weights[:, new[0]]], 1)
        return groups if groups is None else groups.contiguous()

    def columns(self, call: population.MeanCall) -> Tensor:
        """`[k]`: which columns of `groups` are the weights of `call`."""
        assert self.groups is not None
        return population.matching_columns(self.groups, call.weights)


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
) -> Iterator[Step]:
    """Play the steps from `first` up to but not including `last`, by default to the grid's end.

    It keeps nothing, never waits for the device, and is on the autograd graph if the caller is.
    """
    for number in range(first, stepper.steps if last is None else last):
        t = number * stepper.h
        action = stepper.act(strategy, t, x)
        move = stepper.move(t, x, action)
        step = Step(number, t, x, action, move, stepper.after(move, *noise(number)))
        yield step
        x = step.after
