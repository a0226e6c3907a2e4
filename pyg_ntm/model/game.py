"""The base class of every game."""

import copy
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from pyg_ntm.graphs import as_graph
from pyg_ntm.graphs.laplacian import Laplacian
from pyg_ntm.model import dynamics
from pyg_ntm.model.shapes import as_states, check_methods
from pyg_ntm.runtime import checks, seeds

Coefficient = Tensor | float
Self = TypeVar("Self", bound="Game")


class Game:
    r"""A stochastic differential game with one player at each node of a graph.

    Player :math:`i` steers its state

    .. math:: dX^i = b^i\,dt + \sigma^i\,dW^i + \sigma_0^i\,dW^0

    to minimise the expected value of :math:`\int_0^T f^i\,dt + g^i`. A subclass writes
    :meth:`drift`, :meth:`volatility`, :meth:`running_cost` and :meth:`terminal_cost` in plain
    PyTorch, for all players at once. States and actions are ``[paths, N]``, or ``[paths, N, d]``
    where the game declares vectors; costs are ``[paths, N]``; ``t`` is a float.

    Args:
        graph: Anything that :func:`pyg_ntm.as_graph` takes.
        horizon: The final time :math:`T`.
        spread: The initial states are uniform on plus or minus this.
        state_dim: The length of a player's state, or ``None`` for a number.
        action_dim: The length of a player's action, or ``None`` for a number.
        action_bounds: ``(low, high)``. Each is ``None``, a number, or values that broadcast to
            one path's actions.

    Attributes:
        graph: The graph as a PyG ``Data``.
        num_players: :math:`N`.
        names: The players' labels.
        device: Where the game's tensors live.
    """

    def __init__(
        self,
        graph: Any,
        *,
        horizon: float = 1.0,
        spread: float = 0.5,
        state_dim: int | None = None,
        action_dim: int | None = None,
        action_bounds: tuple[Any, Any] | None = None,
    ) -> None:
        self.horizon = checks.positive("horizon", horizon)
        self.spread = 0.0 if _is_zero(spread) else checks.positive("spread", spread)
        self.state_dim = None if state_dim is None else checks.count("state_dim", state_dim)
        self.action_dim = None if action_dim is None else checks.count("action_dim", action_dim)
        self.graph = as_graph(graph)
        self.num_players: int = self.graph.num_nodes
        self.names: list[Any] = self.graph.names
        self.device: torch.device = self.graph.edge_index.device
        self.action_bounds = action_bounds
        self._laplacian = Laplacian(self.graph)
        self._shared: dynamics.SharedLaplacian | None = None
        self._any_layout = True
        dynamics.action_limits(self)

    def drift(self, t: float, x: Tensor, action: Tensor) -> Tensor:
        """:math:`b`, a tensor like ``x``."""
        raise NotImplementedError(f"{type(self).__name__} must define drift(t, x, action)")

    def volatility(self, t: float, x: Tensor, action: Tensor) -> Coefficient:
        r""":math:`\sigma`, the size of a player's own noise: a tensor like ``x``, or a number."""
        raise NotImplementedError(f"{type(self).__name__} must define volatility(t, x, action)")

    def running_cost(self, t: float, x: Tensor, action: Tensor) -> Coefficient:
        """:math:`f`, the cost for a unit of time: ``[paths, N]``, or a number."""
        raise NotImplementedError(f"{type(self).__name__} must define running_cost(t, x, action)")

    def terminal_cost(self, x: Tensor) -> Coefficient:
        """:math:`g`, the cost at the horizon: ``[paths, N]``, or a number."""
        raise NotImplementedError(f"{type(self).__name__} must define terminal_cost(x)")

    def common_volatility(self, t: float, x: Tensor, action: Tensor) -> Coefficient | None:
        r"""Optional: :math:`\sigma_0`, the size of the noise that all players share.

        With vector states, each component has a common noise of its own.
        """
        return None

    def initial_state(self, paths: int, generator: torch.Generator | None = None) -> Tensor:
        """Optional: draw :math:`X_0` with ``generator``. The default is uniform on ±``spread``."""
        unit = torch.rand(paths, *self.state_shape, generator=generator, device=self.device)
        return (2 * unit - 1) * self.spread

    def hamiltonian_minimizer(self, t: float, x: Tensor, gradient: Tensor) -> Tensor:
        """Optional, for ``method="bsde"``: the action that minimises ``drift * gradient + cost``.

        ``gradient`` is like ``x``: the derivative of each player's value by its own state.
        """
        raise NotImplementedError(f"{type(self).__name__} declares no hamiltonian_minimizer")

    def exact(self, steps: int | None = None) -> Any:
        """The exact :class:`Solution`: of the continuous game, or of the grid with ``steps``.

        Raises:
            ValueError: If none is known for this game, or it is too large to hold.
        """
        raise ValueError(
            f"no exact equilibrium is known for {type(self).__name__}: "
            "solve it, and judge the answer with nash_gap"
        )

    @property
    def state_shape(self) -> tuple[int, ...]:
        """The shape of one path's states: ``(N,)`` or ``(N, state_dim)``."""
        return (self.num_players, *([self.state_dim] if self.state_dim else []))

    @property
    def action_shape(self) -> tuple[int, ...]:
        """The shape of one path's actions: ``(N,)`` or ``(N, action_dim)``."""
        return (self.num_players, *([self.action_dim] if self.action_dim else []))

    def laplacian(self, x: Tensor) -> Tensor:
        """:math:`Lx` for ``[paths, N, ...]``: how far each player is above its neighbours."""
        if self._shared is not None and self._shared.x is x:
            return self._shared.product(self._laplacian)
        return self._laplacian(x)

    def per_player(self, name: str, value: Any) -> Coefficient:
        """Check a parameter: one number, one value a player, or a dict by player name.

        Returns a float, or a tensor ``[N]`` that :meth:`to` converts along with the game.
        """
        if isinstance(value, Mapping):
            odd = [key for key in self.names if key not in value]
            if odd or len(value) != self.num_players:
                odd = odd or list(set(value) - set(self.names))
                raise ValueError(f"{name} must have one entry for each player; check {odd[0]!r}")
            value = [value[key] for key in self.names]
        try:
            array = value.detach().cpu().double() if isinstance(value, Tensor) else value
            values = torch.tensor(np.asarray(array, dtype=np.float64).copy())
        except (TypeError, ValueError):
            raise ValueError(f"{name} must be a number or one a player, got {value!r}") from None
        if values.shape not in ((), (self.num_players,)):
            raise ValueError(
                f"{name} must be one number or have length {self.num_players}, one value a player; "
                f"got shape {list(values.shape)}"
            )
        if not values.isfinite().all():
            raise ValueError(f"{name} must be finite, but holds NaN or infinity")
        return values.to(self.device) if values.dim() else values.item()

    def to(self: Self, device: Any = None, dtype: torch.dtype | None = None) -> Self:
        """This game with its tensor attributes on ``device`` and, if floating, in ``dtype``.

        The game itself is not changed. It is returned as it is when nothing has to move.
        """
        device = self.device if device is None else torch.empty(0, device=device).device
        moved: dict[str, Any] = {}
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                converted = value.to(device, dtype if value.is_floating_point() else None)
                if converted is not value:
                    moved[name] = converted
        if device != self.device:
            moved |= {"device": device, "graph": copy.copy(self.graph).to(device)}
        if not moved and (self._any_layout or dtype is None):
            return self
        game = copy.copy(self)
        vars(game).update(moved)
        # Rollouts keep paths innermost in memory, which a method that calls `.view` cannot take.
        for name in () if self._any_layout else (*dynamics.METHODS, "hamiltonian_minimizer"):
            setattr(game, name, dynamics.on_contiguous(getattr(type(game), name).__get__(game)))
        return game

    def reset(self, paths: int = 1, *, steps: int = 50, seed: int | None = None) -> Data:
        """Start an episode of ``steps`` Euler steps.

        Returns:
            The state: a ``Data`` with ``x`` (``[paths, N]``), the time ``t`` and the graph's edges.
        """
        paths, steps = checks.count("paths", paths), checks.count("steps", steps)
        seed = seeds.resolve(seed)
        game = check_game(self).to(dtype=torch.float32)
        return Data(
            x=dynamics.draw_initial(game, paths, seeds.derive(seed, "initial")),
            edge_index=self.graph.edge_index,
            edge_weight=self.graph.edge_weight,
            num_nodes=self.num_players,
            t=0.0,
            step=0,
            steps=steps,
            seed=seed,
        )

    def step(self, state: Data, action: Any) -> tuple[Data, Tensor, bool]:
        """Take one Euler step. ``state`` is not changed, and gradients flow through.

        Returns:
            The next state, each player's cost for the step (the last includes the terminal cost),
            and whether the episode is over.
        """
        if not isinstance(state, Data) or "steps" not in state:
            raise ValueError("state must be a Data that reset or step returned")
        if state.step >= state.steps:
            raise ValueError("the episode has reached the horizon: call reset")
        x = as_states("state.x", state.x, self.state_shape)
        action = as_states("action", action, self.action_shape).to(x)
        if len(action) != len(x):
            raise ValueError(f"action has {len(action)} paths, but the state has {len(x)}")
        game, h = self.to(x.device, x.dtype), self.horizon / state.steps
        action = dynamics.clip(action, dynamics.action_limits(game))
        source = seeds.generator(seeds.derive(state.seed, "step", state.step), x.device)
        after = copy.copy(state)
        after.step = state.step + 1
        after.t = self.horizon * (after.step / state.steps)
        shocks = dynamics.draw_shocks(game, len(x), h, source)
        after.x = dynamics.euler_step(game, state.t, h, x, action, shocks)
        cost = x.new_zeros(x.shape[:2]) + h * game.running_cost(state.t, x, action)
        done = after.step == state.steps
        return after, (cost + game.terminal_cost(after.x) if done else cost), done

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.num_players} players, horizon={self.horizon:g})"


def check_game(game: Any, device: Any = None) -> Game:
    """`game` on `device`, once its methods have been seen to return the right shapes."""
    if not isinstance(game, Game):
        raise ValueError(
            f"game must be a pyg_ntm.Game such as LinearQuadratic(graph), got {game!r:.80}"
        )
    if not hasattr(game, "_laplacian"):
        raise ValueError(f"{type(game).__name__}.__init__ must call super().__init__(graph)")
    try:
        game = game.to(device)
    except (AssertionError, RuntimeError, TypeError) as error:
        raise ValueError(f"device={device!r} cannot be used here: {error}") from None
    if not check_methods(game.to(dtype=torch.float32)):
        game._any_layout = False
    return game


def _is_zero(value: Any) -> bool:
    return isinstance(value, int | float) and value == 0
