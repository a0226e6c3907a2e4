"""One Euler step of a game, in one shape and one precision whatever the game returns."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyg_ntm.model import dynamics
from pyg_ntm.model.game import Game
from pyg_ntm.model.grid import step_length
from pyg_ntm.runtime import seeds

# From a time and states `[paths, N, d]` to actions `[paths, N, m]`, before any bounds.
Strategy = Callable[[float, Tensor], Tensor]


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
        low, high: `[N, m]` bounds on actions, both 0 at a passive node.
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
            self.move(0.0, x, self.allowed(x.new_zeros(3, self.players, self.m)))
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
