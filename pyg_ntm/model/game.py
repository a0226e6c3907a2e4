"""The base class of every game."""

import copy
import dataclasses
import math
import numbers
import types
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch_geometric.data import Data

from pyg_ntm.graphs import as_graph, learned_weights
from pyg_ntm.graphs.laplacian import Laplacian
from pyg_ntm.model import dynamics, population, rules
from pyg_ntm.model.grid import time_grid
from pyg_ntm.model.neighbour_mean import NeighbourMean
from pyg_ntm.model.precision import choose_precision
from pyg_ntm.model.shapes import as_states, by_feature, check_methods
from pyg_ntm.model.stepper import Stepper, add_cost, rollout
from pyg_ntm.runtime import checks, devices, seeds

Coefficient = Tensor | float
Self = TypeVar("Self", bound="Game")
_STEPS_FOR_PRECISION = 4  # an episode's strategy is not known, and doing nothing soon strays


class Game:
    r"""A stochastic differential game with one player at each node of a graph.

    Player :math:`i` steers its state

    .. math:: dX^i = b^i\,dt + \sigma^i\,dW^i + \sigma_0^i\,dW^0

    to minimise the expected value of :math:`\int_0^T e^{-rt} f^i\,dt + e^{-rT} g^i`.
    A subclass writes
    :meth:`drift`, :meth:`volatility`, :meth:`running_cost` and :meth:`terminal_cost` in plain
    PyTorch, for all players at once. States and actions are ``[paths, N]``, or ``[paths, N, d]``
    where the game declares vectors; costs are ``[paths, N]``; ``t`` is a float.

    In place of :meth:`volatility` it may define ``noise_matrix(t, x, action)``, which returns what
    broadcasts to ``[paths, N, d, k]``: how a player's own k Brownian motions move its d components.

    Args:
        graph: Anything that :func:`pyg_ntm.as_graph` takes. For a directed game, pass the
            result of ``as_graph(source, directed=True)``.
        horizon: The final time :math:`T`. With ``math.inf`` no method may depend on ``t``,
            :meth:`terminal_cost` is not used, and either there is a discount or the costs die out.
        spread: By default the initial states are uniform between ``-spread`` and ``spread``.
        state_dim: The length of a player's state, or ``None`` for a number.
        action_dim: The length of a player's action, or ``None`` for a number.
        action_bounds: ``(low, high)``. Each is ``None``, a number, values that broadcast to one
            path's actions, or a function ``(t, x)`` that returns what broadcasts to the actions.
        discount: The rate :math:`r` at which later costs count for less.
        passive: The names of nodes that have a state but no player. Their actions and costs are 0.
        state_bounds: Like ``action_bounds``, but not functions. Initial states and each step's
            result are cut to them.
        dt: The game is played in periods of this length, and on no other grid.

    Attributes:
        graph: The graph as a PyG ``Data``.
        num_players: :math:`N`.
        names: The players' labels.
        device: Where the game's tensors live.
    """

    _declared = rules.Rules()

    def __init__(
        self,
        graph: Any,
        *,
        horizon: float = 1.0,
        spread: Coefficient = 0.5,
        state_dim: int | None = None,
        action_dim: int | None = None,
        action_bounds: tuple[Any, Any] | None = None,
        discount: Coefficient = 0.0,
        passive: Any = None,
        state_bounds: tuple[Any, Any] | None = None,
        dt: float | None = None,
    ) -> None:
        if rules.has_gradient([horizon, dt]):
            raise ValueError("horizon and dt set the grid, and cannot require a gradient")
        endless = isinstance(horizon, numbers.Real) and horizon == math.inf
        self.horizon = math.inf if endless else checks.positive("horizon", horizon)
        size = spread.detach() if isinstance(spread, Tensor) else spread
        size = 0.0 if _is_zero(size) else checks.positive("spread", size)
        self.spread = spread if rules.has_gradient(spread) else size
        self.state_dim = None if state_dim is None else checks.count("state_dim", state_dim)
        self.action_dim = None if action_dim is None else checks.count("action_dim", action_dim)
        self.graph = as_graph(graph)
        self.num_players: int = self.graph.num_nodes
        self.names: list[Any] = self.graph.names
        self.device: torch.device = self.graph.edge_index.device
        self.action_bounds = action_bounds
        # An attribute, so that it is converted and detached along with the game's other tensors.
        self._learned_weights = (
            self.graph.edge_weight if self.graph.edge_weight.requires_grad else None
        )
        self._laplacian = Laplacian(self.graph)
        self._mean_over_edges = NeighbourMean(self.graph)
        self._declared = rules.Rules(
            rules.check_discount(discount),
            rules.check_passive(passive, self.names),
            rules.check_bounds("state_bounds", state_bounds, self.state_shape),
            rules.defines_noise_matrix(type(self), Game),
            rules.check_period(dt, self.horizon),
            discount if isinstance(discount, Tensor) and discount.requires_grad else None,
        )
        self._code_needs = rules.Needs()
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
        """Optional: draw the initial states :math:`X_0` with ``generator``.

        By default they are uniform between ``-spread`` and ``spread``.
        """
        shape = (paths, *self.state_shape)
        unit = torch.rand(shape, generator=generator, device=self.device, dtype=torch.float32)
        return ((2 * unit - 1) * self.spread).to(torch.get_default_dtype())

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
        """The shape of one path's states, which is ``(N,)`` or ``(N, state_dim)``."""
        return (self.num_players, *([self.state_dim] if self.state_dim else []))

    @property
    def action_shape(self) -> tuple[int, ...]:
        """The shape of one path's actions, which is ``(N,)`` or ``(N, action_dim)``."""
        return (self.num_players, *([self.action_dim] if self.action_dim else []))

    def laplacian(self, x: Tensor) -> Tensor:
        """:math:`Lx` for ``[paths, N, ...]``, with the normalised Laplacian of :doc:`mathematics`.

        Where degrees differ, it is not zero on equal states; ``x - neighbour_mean(x)`` is.
        """
        return dynamics.apply_laplacian(self._laplacian_product, x)

    def _laplacian_product(self, x: Tensor) -> Tensor:
        return self._by_weights(self._laplacian(x), x, learned_weights.laplacian_entries)

    def neighbour_mean(self, x: Tensor) -> Tensor:
        """The mean of ``[paths, N, ...]`` over each node's neighbours, by the edges' weights.

        An edge from u to v makes u a neighbour of v. A node with none gets its own value.
        """
        return self._by_weights(self._mean_over_edges(x), x, learned_weights.mean_entries)

    def _by_weights(self, product: Tensor, x: Tensor, entries: Callable[..., Tensor]) -> Tensor:
        """`product`, on the autograd graph of the edges' weights if they have one."""
        weights = self._learned_weights
        if weights is None or not (weights.requires_grad and torch.is_grad_enabled()):
            return product
        index = self.graph.edge_index
        values = entries(index, weights, self.num_players)
        return learned_weights.with_gradient(product, x.to(product.dtype), index, values)

    def population_mean(self, values: Tensor, weights: Any = None) -> Tensor:
        """The mean of ``[paths, N, ...]`` over all nodes, as ``[paths, 1, ...]``.

        Every strategy sees a term that goes through this, however many players there are.

        Args:
            values: Any function of each player's own state and action.
            weights: ``[N]``, or ``[N, k]`` for k groups, which gives ``[paths, k, ...]``. Each
                group's weights are divided by their sum. Passive nodes count unless theirs are 0.
        """
        return population.population_mean(values, weights, self.num_players)

    def per_player(self, name: str, value: Any) -> Coefficient:
        """Check a parameter: one number, one value a player, or a dict by player name.

        Returns a float, or a tensor ``[N]`` that :meth:`to` converts along with the game. A tensor
        that requires a gradient keeps it.
        """
        if isinstance(value, Mapping):
            odd = [key for key in self.names if key not in value]
            if odd or len(value) != self.num_players:
                odd = odd or list(set(value) - set(self.names))
                raise ValueError(f"{name} must have one entry for each player; check {odd[0]!r}")
            value = [value[key] for key in self.names]
        try:
            values = rules.as_float64(value)
        except (TypeError, ValueError, RuntimeError):
            raise ValueError(f"{name} must be a number or one a player, got {value!r}") from None
        if values.shape not in ((), (self.num_players,)):
            raise ValueError(
                f"{name} must be one number or have length {self.num_players}, one value a player; "
                f"got shape {list(values.shape)}"
            )
        if not values.isfinite().all():
            raise ValueError(f"{name} must be finite, but holds NaN or infinity")
        if values.requires_grad:  # the very tensor, so that the game follows an optimiser's steps
            return (value if isinstance(value, Tensor) else values).to(self.device)
        return values.to(self.device, copy=True) if values.dim() else values.item()

    def to(self: Self, device: Any = None, dtype: torch.dtype | None = None) -> Self:
        """This game with its tensor attributes on ``device`` and, if floating, in ``dtype``.

        The game itself is not changed. It is returned as it is when nothing has to move.
        """
        device = self.device if device is None else devices.usable(device)
        moved: dict[str, Any] = {}
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                converted = value.to(device, dtype if value.is_floating_point() else None)
                if converted is not value:
                    moved[name] = converted
        if device != self.device:
            moved |= {"device": device, "graph": copy.copy(self.graph).to(device)}
        is_ready = dtype is None or not self._code_needs.contiguous
        return self if is_ready and not moved else self._copy_with(moved)

    def _detached(self: Self) -> Self:
        """This game with its tensor attributes and its state bounds off the autograd graph."""
        attached = (item for item in vars(self).items() if isinstance(item[1], Tensor))
        changes: dict[str, Any] = {
            k: value.detach() for k, value in attached if value.requires_grad
        }
        if (limits := self._declared.state_limits) and rules.has_gradient(limits):
            limits = limits[0].detach(), limits[1].detach()
            changes["_declared"] = dataclasses.replace(self._declared, state_limits=limits)
        return self._copy_with(changes) if changes else self

    def _working_dtype(self, wanted: torch.dtype) -> torch.dtype:
        """`wanted`, unless this game's code runs only in the other precision."""
        if not self._code_needs.dtypes:
            check_methods(self)
        return wanted if wanted in self._code_needs.dtypes else self._code_needs.dtypes[0]

    def _copy_with(self: Self, attributes: dict[str, Any]) -> Self:
        """A copy with other `attributes`, which its methods and its bounds then use."""
        game = copy.copy(self)
        vars(game).update(attributes)

        def rebound(method: Any) -> Any:
            is_mine = isinstance(method, types.MethodType) and method.__self__ is self
            return types.MethodType(method.__func__, game) if is_mine else method

        if self.action_bounds is not None and any(rules.bound_functions(self.action_bounds)):
            game.action_bounds = rebound(self.action_bounds[0]), rebound(self.action_bounds[1])
        names = (*dynamics.methods(game), "hamiltonian_minimizer")
        for name in names if self._code_needs.contiguous else ():
            method = getattr(game, name)
            method = method.method if isinstance(method, _OnContiguous) else method
            setattr(game, name, _OnContiguous(rebound(method)))
        return game

    def reset(
        self,
        paths: int = 1,
        *,
        steps: int | None = None,
        dt: float | None = None,
        seed: int | None = None,
    ) -> Data:
        """Start an episode of ``steps`` Euler steps (50 by default), or of steps of length ``dt``.

        A game without a horizon needs ``dt``. By default its episode lasts until the discount
        leaves 1e-4 of a cost, or for 5,000 steps; without a discount, for 1,000.

        Returns:
            A ``Data`` with the states ``x`` (``[paths, N]``), the time ``t`` and the graph's edges.
        """
        paths, seed = checks.count("paths", paths), seeds.resolve(seed)
        steps, h = time_grid(check_game(self), steps, dt)
        dtype = choose_precision(self, min(steps, _STEPS_FOR_PRECISION), h).result
        x = Stepper(self, steps, h, dtype).initial(paths, seeds.derive(seed, "initial"))
        return Data(
            x=x.reshape(paths, *self.state_shape).contiguous(),
            edge_index=self.graph.edge_index,
            edge_weight=self.graph.edge_weight,
            num_nodes=self.num_players,
            t=0.0,
            step=0,
            steps=steps,
            dt=h,
            seed=seed,
        )

    def step(self, state: Data, action: Any) -> tuple[Data, Tensor, bool]:
        """Take one Euler step. ``state`` is not changed.

        Gradients flow through, with the strategy held fixed: they are not the equilibrium's
        response.

        Returns:
            The next state, each player's cost for the step (discounted to time 0; the last includes
            the terminal cost), and whether the episode is over.
        """
        if not isinstance(state, Data) or "steps" not in state:
            raise ValueError("state must be a Data that reset or step returned")
        if state.step >= state.steps:
            raise ValueError("the episode has reached the horizon: call reset")
        x = as_states("state.x", state.x, self.state_shape)
        action = as_states("action", action, self.action_shape).to(x)
        if len(action) != len(x):
            raise ValueError(f"action has {len(action)} paths, but the state has {len(x)}")
        endless = math.isinf(self.horizon)
        h = state.dt if endless else None
        stepper = Stepper(self.to(x.device), state.steps, h, x.dtype, torch.is_grad_enabled())
        x, action = by_feature(x), by_feature(action)
        stepper.check_bounds(state.step * stepper.h, x)
        noise = stepper.noise(len(x), stepper.generator(state.seed, "step", state.step))
        step = next(rollout(stepper, lambda t, x: action, x, noise, state.step))
        after = copy.copy(state)
        after.x, after.step = step.after.reshape(len(x), *self.state_shape), state.step + 1
        after.t = after.step * state.dt if endless else self.horizon * (after.step / state.steps)
        return after, add_cost(stepper, 0.0, step), after.step == state.steps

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
    game = game.to(device)
    check_methods(game)
    return game


class _OnContiguous:
    def __init__(self, method: Callable[..., Any]) -> None:
        self.method = method

    def __call__(self, *args: Any, **options: Any) -> Any:
        laid_out = (arg.contiguous() if isinstance(arg, Tensor) else arg for arg in args)
        return self.method(*laid_out, **options)


def _is_zero(value: Any) -> bool:
    return isinstance(value, int | float | Tensor) and bool(value == 0)
