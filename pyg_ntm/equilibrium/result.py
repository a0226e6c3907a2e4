"""What `solve` returns."""

import functools
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pyg_ntm.equilibrium import container, identity
from pyg_ntm.equilibrium.influence import mean_jacobian
from pyg_ntm.evaluation import NashGap, nash_gap
from pyg_ntm.model import dynamics
from pyg_ntm.model.game import Game
from pyg_ntm.model.grid import period_start
from pyg_ntm.model.rules import bound_functions
from pyg_ntm.model.shapes import by_feature
from pyg_ntm.model.solution import Solution
from pyg_ntm.model.stepper import Stepper, Strategy
from pyg_ntm.policies.affine import AffinePolicy
from pyg_ntm.policies.architecture import Architecture
from pyg_ntm.policies.base import Policy
from pyg_ntm.policies.gabor import GaborPolicy
from pyg_ntm.policies.induced import StrategyModule
from pyg_ntm.policies.stepwise import InducedPolicy
from pyg_ntm.runtime import distributed


@dataclass(frozen=True)
class Outcome:
    """How a solve was set up, and how it ended. `problem` is `None` if it converged."""

    settings: dict[str, Any]
    history: list[dict[str, Any]]
    residual: float | None
    residual_stderr: float | None
    problem: str | None
    residuals: Tensor | None = None
    grid_error: float | None = None
    notes: list[str] = field(default_factory=list)  # what the user was warned of


class Equilibrium(Solution):
    """A learned equilibrium, from :func:`~pyg_ntm.solve` or :func:`~pyg_ntm.load`.

    Attributes:
        converged: Whether the test of equilibrium passed, on a time step short enough for the game.
        residual: What the test measured: the mean square of the change that a player would still
            like to make to its action, over the square of that action's size, on average over the
            players; see :doc:`checking`. ``None`` in the checkpoint of an unfinished solve.
        residual_stderr: Its standard error.
        residuals: The same for each player alone, as a tensor ``[N]``. ``None`` in a file of format
            version 1.
        grid_error: The estimated relative mean square by which paths and costs would change on a
            much finer grid. ``None`` in a file of format version 1.
        message: How the solve ended and, if it fell short, what to change.
        history: A dict for each step of each sweep, or for each gradient step, with ``iteration``
            and the players' mean ``cost``, and with ``residual`` and ``stderr`` where a test
            followed it.
        settings: The arguments of the solve, with the seed and the network's final sizes.
    """

    def __init__(
        self,
        game: Game,
        policy: Policy | InducedPolicy,
        architecture: Architecture,
        outcome: Outcome,
    ) -> None:
        if isinstance(policy, InducedPolicy):
            super().__init__(game, policy.times.steps, policy.times.h)
        else:
            super().__init__(game, policy.frame.steps)
        self._every_rank_saves = False
        # Added to the policy, it gives the actions' derivatives, though not their values.
        self._change: Strategy | None = None
        self._policy, self._architecture, self._outcome = policy, architecture, outcome
        self._limits = dynamics.action_limits(game)
        self._steppers: dict[tuple[torch.dtype, bool], Stepper] = {}
        self.converged: bool = outcome.problem is None
        self.residual, self.residual_stderr = outcome.residual, outcome.residual_stderr
        self.residuals, self.grid_error = outcome.residuals, outcome.grid_error
        self.message = "; ".join(
            [outcome.problem or "the test of equilibrium passed", *outcome.notes]
        )
        self.history = outcome.history
        sizes = {name: getattr(architecture, name) for name in ("depth", "width", "knots")}
        self.settings: dict[str, Any] = outcome.settings | sizes

    @property
    def game(self) -> Game:
        """The game that was solved."""
        if isinstance(self._game, identity.AbsentGame):
            raise ValueError(
                f"this needs the game itself, {self._game.record['name']}, whose code no file "
                "holds: pass it as in pyg_ntm.load(path, game=...)"
            )
        return self._game

    @property
    def num_parameters(self) -> int:
        """How many weights the players' networks have in all, at one time."""
        return self._policy.parameters_at_a_time()

    def _check_states(self, t: float, x: Tensor) -> None:
        game = self._game
        if isinstance(game, identity.AbsentGame) and game.record.get("bounds_vary"):
            raise ValueError(
                f"the action_bounds of {game.record['name']} are functions, whose code no file "
                "holds, and the strategy needs them: pass it as in pyg_ntm.load(path, game=...)"
            )
        if any(bound_functions(game.action_bounds)):
            x = by_feature(x).to(game.device)
            self._stepper(x.dtype).check_bounds(period_start(game, t), x)

    def _stepper(self, dtype: torch.dtype) -> Stepper:
        key = dtype, self._differentiable
        if key not in self._steppers or self._differentiable:  # a backward pass frees its graph
            with torch.inference_mode(False):
                self._steppers[key] = Stepper(self._game, self.steps, self.dt, *key)
        return self._steppers[key]

    def _act(self, t: float, x: Tensor) -> Tensor:
        """Without the game's code this knows only the constant bounds, which suits a warm start."""
        game, t = self._game, period_start(self._game, t)
        if isinstance(self._policy, InducedPolicy):
            action = self._policy(t, by_feature(x))
        else:
            action = by_feature(self._policy(t, x))
        if not (self._differentiable or any(bound_functions(game.action_bounds))):
            return dynamics.clip(action if game.action_dim else action.squeeze(-1), self._limits)
        states, action = by_feature(x).to(game.device), action.to(game.device)
        raw, clip = action, functools.partial(self._stepper(x.dtype).clip, t, states)
        action = clip(raw)
        if self._change is not None and torch.is_grad_enabled():
            followed = clip(raw + self._change(t, states))
            action = action.detach() + (followed - followed.detach())
        action = action.to(x.device)
        return action if game.action_dim else action.squeeze(-1)

    def nash_gap(
        self, players: Any = None, *, seed: int | None = None, progress: bool | None = None
    ) -> NashGap:
        """What each of ``players`` could still save by deviating; see :func:`~pyg_ntm.nash_gap`."""
        return nash_gap(self.game, self, players, steps=self.steps, seed=seed, progress=progress)

    def influence(self, t: float, players: Any = None) -> Tensor:
        """Who reacts to whom: the mean derivative of each action by each state, at time ``t``.

        The mean is over the equilibrium's own states at that time.

        Args:
            t: The time.
            players: The positions of the only players whose rows to fill, to save memory.

        Returns:
            A sparse COO tensor ``[N, N]``, whose entry (i, j) is player i's reaction to player j.
            With vectors it is ``[N * action_dim, N * state_dim]``, a block for each pair.
        """
        with torch.inference_mode(False):
            return mean_jacobian(self, self._policy, t, players)

    def to_module(self) -> torch.nn.Module:
        """The strategy as a module of message-passing layers, with a copy of its weights to train.

        ``module(t, x)`` maps states ``[paths, N]`` to actions. It applies constant bounds, but not
        those that are functions, and needs none of the game's code.

        Raises:
            ValueError: For an answer of the paper's methods, or a network of format version 2.
        """
        game, policy = self._game, self._policy
        if not isinstance(policy, AffinePolicy | GaborPolicy):
            raise ValueError("only this version's backward induction gives a module: solve again")
        sizes = game.num_players, game.state_dim or 1, game.action_dim or 1
        return StrategyModule(policy, sizes, self._limits, game.action_shape)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, atomically. Of ranks that solved together, the first does."""
        if self._every_rank_saves or distributed.is_first():
            container.write(Path(path), *self._contents(identity.describe(self._game)))

    def _contents(
        self, game: tuple[dict[str, Any], dict[str, Tensor]]
    ) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """The record and the tensors of a file, given the game's own from `identity.describe`."""
        record: dict[str, Any] = {
            "game": game[0],
            "architecture": self._architecture,
            "outcome": {k: v for k, v in vars(self._outcome).items() if k != "residuals"},
        }
        tensors = game[1] | identity.visits(self)
        if self.residuals is not None:
            tensors["residuals"] = self.residuals
        if isinstance(self._policy, InducedPolicy):
            record["policy"], weights = self._policy.contents()
        else:
            weights = self._policy.tensors()
            if self._policy.classes is not None:
                tensors["classes"] = torch.from_numpy(self._policy.classes)
        return record, tensors | {f"policy.{name}": value for name, value in weights.items()}

    def __repr__(self) -> str:
        residual = "untested" if self.residual is None else f"residual={self.residual:.2g}"
        if self.residuals is not None:
            worst = int(self.residuals.argmax())
            residual += f", worst={self.residuals[worst]:.2g} at {self.names[worst]!r}"
        if self.grid_error is not None:
            residual += f", grid_error={self.grid_error:.2g}"
        players = self._game.num_players
        return f"Equilibrium({players} players, converged={self.converged}, {residual})"
