"""`solve`: checks its arguments, sets a job up, and runs the loop."""

import math
import os
import time
import warnings
import zlib
from pathlib import Path
from typing import Any

import torch

from pyg_ntm.equilibrium import Equilibrium, fingerprints
from pyg_ntm.errors import ConvergenceWarning
from pyg_ntm.evaluation.jumps import headline
from pyg_ntm.graphs.balls import links
from pyg_ntm.model.distribution import constant
from pyg_ntm.model.game import Game, check_game
from pyg_ntm.model.parameters import Parameters
from pyg_ntm.model.simulation import check_bounds_on_paths
from pyg_ntm.model.solution import Solution
from pyg_ntm.model.stepper import Stepper
from pyg_ntm.policies.modules import Factory
from pyg_ntm.runtime import checks, distributed, memory, seeds, threads
from pyg_ntm.solvers.checkpoint import Checkpoint
from pyg_ntm.solvers.conclusion import warn_early
from pyg_ntm.solvers.derivatives.attach import attach
from pyg_ntm.solvers.gradient.loop import descend
from pyg_ntm.solvers.induction.domain import action_domain
from pyg_ntm.solvers.induction.job import Job
from pyg_ntm.solvers.induction.loop import Induction
from pyg_ntm.solvers.progress import Callback, Reporter, reporting
from pyg_ntm.solvers.settings import Settings, check_settings
from pyg_ntm.solvers.warm_start import WarmStart

_MOST_PATHS = 2**20
# A derivative jumps where a bound begins to bind, so its mean square error goes as the root of the
# strategy's. The fits then aim at this share of their usual errors.
_FOR_A_DERIVATIVE = 0.1
_BYTES_FOR_A_STEP = 4000  # a tensor's bookkeeping and the common weights, whatever the graph
_BYTES_FOR_A_STATE = 6000  # the probes take most of this, and any sweep or test more


def solve(
    game: Game,
    *,
    method: str | None = None,
    policy: str | Factory = "ntm",
    schedule: str = "joint",
    objective: str = "nash",
    steps: int | None = None,
    dt: float | None = None,
    tol: float = 1e-3,
    depth: int | None = None,
    width: int | None = None,
    knots: int | None = None,
    iterations: int | None = None,
    paths: int | None = None,
    rounds: int | None = None,
    round_iterations: int | None = None,
    learning_rate: float | None = None,
    preset: str | None = None,
    start: Solution | None = None,
    differentiable: bool = False,
    seed: int | None = None,
    device: Any = None,
    fused: bool = True,
    share_paths: bool = True,
    progress: bool | Callback | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    time_limit: float | None = None,
) -> Equilibrium:
    """Compute a Markovian Nash equilibrium of ``game`` on an Euler grid.

    Args:
        game: A :class:`Game`.
        method: ``"induction"`` (backward induction), or the paper's gradient methods ``"dp"``
            (direct parameterisation) and ``"bsde"`` (Deep BSDE). The default is induction, or
            ``"dp"`` if you give a setting that only the gradient methods have: ``policy``,
            ``schedule``, ``iterations``, ``rounds``, ``learning_rate`` or ``preset``.
        policy: ``"ntm"`` (one network for all players), ``"ntm-per-player"``, ``"fnn"``,
            ``"cheb"``, ``"gcn"``, or a function ``(in_channels, out_channels)`` or
            ``(in_channels, out_channels, edge_index)`` that returns a PyG module.
        schedule: ``"joint"`` (all players move at each gradient step), or ``"alternating"`` or
            ``"simultaneous"`` (rounds of fictitious play, with a network for each player).
        objective: ``"nash"``, or ``"social"`` for the planner who minimises the sum of costs.
        steps: The Euler grid's number of steps, 50 by default.
        dt: The grid's step, in place of ``steps``. A game without a horizon needs it.
        tol: The largest :attr:`~Equilibrium.residual` that counts as converged.
        depth: How many hops the policy sees. By default it follows the game's reach, and grows if
            that is not enough.
        width: The channels of a layer: the hidden units under induction, and else the paper's M.
        knots: At how many times the network's weights are stored; they are interpolated between.
            ``knots=steps`` is one network for each time step.
        iterations: A fixed number of gradient steps. By default the solver decides when to stop.
        paths: The states sampled at a step, or the paths of a gradient step; rounded up to a
            multiple of 16.
        rounds: A fixed number of rounds of fictitious play.
        round_iterations: The gradient steps of each player in a round.
        learning_rate: Train every weight with Adam, starting at this rate.
        preset: ``"paper"`` for the paper's networks, schedule and settings, which take hours.
            Other arguments that you give still count.
        start: An earlier answer for the same players, to begin from. Its edges, parameters,
            horizon and steps may differ.
        differentiable: Put the answer's ``strategy`` and ``simulate`` on the autograd graph of the
            tensors that the game uses. See :doc:`derivatives`.
        seed: Makes the result repeatable. The global random state is never touched.
        device: Where to compute. The default is the device of the game's graph.
        fused: ``False`` runs a gradient method's network by message passing on a CPU too, as on a
            GPU. Induction runs the same operations on every device.
        share_paths: Under ``torchrun``, ``False`` lets each process solve a game of its own.
        progress: ``True`` shows a bar on a terminal and plain lines elsewhere; ``None`` shows the
            bar only; a function is called with each entry of the history.
        checkpoint: A file that is written as the solve goes, and resumed from if it exists.
        time_limit: Seconds after which induction stops, and returns its best answer so far with
            what the test found of it. Without it, the clock decides nothing.

    Raises:
        ValueError: For a bad argument, a game that returns wrong shapes, a job that cannot fit in
            memory, or a checkpoint of another game or other settings.
        DivergenceError: If the game has no equilibrium, or no strategy keeps its states finite.
            Like a ``KeyboardInterrupt`` from a solve, it
            carries the work done so far as its attribute ``equilibrium``, if there was any.

    Warns:
        ConvergenceWarning: If the result has ``converged == False``.
        UserWarning: If the grid is coarse, a cost has a jump, or there are several equilibria.
    """
    given = {
        name: value for name, value in locals().items() if name in Settings.__dataclass_fields__
    }
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise ValueError(f"progress must be True, False, None or a function, got {progress!r}")
    seed = None if seed is None else checks.count("seed", seed, minimum=0)
    deadline = None
    if time_limit is not None:
        deadline = time.monotonic() + checks.positive("time_limit", time_limit)
    factory, follows = policy if callable(policy) else None, torch.is_grad_enabled()
    with torch.inference_mode(False), threads.sharing_cores():
        game = check_game(game, distributed.local_device(device))
        settings = check_settings(game, **given)
        for name, value in (("start", start), ("time_limit", time_limit)):
            if value is not None and settings.method != "induction":
                raise ValueError(
                    f"method={settings.method!r} cannot take {name}: only induction does"
                )
        warm = None if start is None else WarmStart(game, start)
        _require_memory(game, settings)
        followed = _followed(game, settings, differentiable) if differentiable or follows else None
        ranks = distributed.join(game.device) if share_paths else distributed.ALONE
        _check_same_job(game, settings, ranks)
        path = None if checkpoint is None else Path(checkpoint)
        file = Checkpoint(path, game, settings, seed, ranks, any_method=method is None)
        result, said = file.finished(factory), set[str]()
        if result is None:
            seed = ranks.from_first(seeds.resolve(seed if file.seed is None else file.seed))
            with (
                reporting(progress, ranks.rank == 0) as reporter,
                memory.reusing_large_blocks(_state_bytes(game)),
            ):
                threads.adapt(_state_bytes(game) // 4)
                said = _warn_early(game, settings, seed) if ranks.rank == 0 else said
                if settings.method == "induction":
                    result = _induce(
                        game, settings, seed, warm, ranks, file, reporter, deadline, differentiable
                    )
                else:
                    result = descend(game, settings, seed, ranks, fused, factory, file, reporter)
        if followed is not None:
            try:
                attach(result, followed, settings)
            except memory.MemoryRefusal as refusal:
                refusal.equilibrium = result  # type: ignore[attr-defined]
                refusal.args = (f"{refusal}. The answer itself is this error's .equilibrium",)
                raise
    result._every_rank_saves = not share_paths
    if ranks.rank == 0:
        for note in result._outcome.notes:
            if headline(note) not in said:
                warnings.warn(note, stacklevel=2)
        if not result.converged:
            message = f"the solve did not converge: {result._outcome.problem}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


@torch.no_grad()
def _warn_early(game: Game, settings: Settings, seed: int) -> set[str]:
    stepper = Stepper(game, settings.steps, settings.dt)
    return warn_early(stepper, constant(action_domain(stepper).start), seed)


@torch.no_grad()
def _induce(
    game: Game,
    settings: Settings,
    seed: int,
    warm: WarmStart | None,
    ranks: distributed.Ranks,
    file: Checkpoint,
    reporter: Reporter,
    deadline: float | None,
    differentiable: bool,
) -> Equilibrium:
    if file.method not in (None, "induction"):  # go on from what another method had found
        warm = WarmStart(game, file.strategy())
        file.forget()
    stepper = Stepper(game, settings.steps, settings.dt)
    check_bounds_on_paths(stepper)
    closeness = _FOR_A_DERIVATIVE if differentiable and game.action_bounds is not None else 1.0
    job = Job(stepper, settings, action_domain(stepper), links(game.graph), ranks, closeness)
    return Induction(game, job, seed, warm, file, reporter, deadline).run()


def _followed(game: Game, settings: Settings, differentiable: bool) -> Parameters | None:
    """What the answer is to be differentiated by, if that is asked for."""
    if differentiable and settings.method != "induction":
        raise ValueError(f"method={settings.method!r} cannot be differentiable: only induction can")
    stepper = Stepper(game, settings.steps, settings.dt, differentiable=True)
    if differentiable:
        return Parameters(stepper)
    if stepper.uses_gradients:
        warnings.warn(
            "this game uses a tensor that requires a gradient, but the answer takes it as a "
            "constant: pass differentiable=True for derivatives by it, or else detach it",
            stacklevel=3,
        )
    return None


def _state_bytes(game: Game) -> int:
    """The size of the smallest batch of states at one time: 16 paths in float32."""
    return 4 * 16 * math.prod(game.state_shape)


def _require_memory(game: Game, settings: Settings) -> None:
    """What any method needs. Each checks the rest itself."""
    by_steps = settings.steps * _BYTES_FOR_A_STEP
    by_states = math.prod(game.state_shape) * _BYTES_FOR_A_STATE
    smaller = "use fewer players or components of the state, or a machine with more memory"
    what = f"solving for {game.num_players:,} players with steps={settings.steps:,}"
    remedy = "lower steps" if by_steps > by_states else smaller
    memory.require(by_steps + by_states, what, remedy, game.device)
    if (settings.paths or 0) > _MOST_PATHS:
        raise ValueError(
            f"paths={settings.paths:,} is far more than a step can use in time or "
            f"memory: lower paths to at most {_MOST_PATHS:,}"
        )


def _check_same_job(game: Game, settings: Settings, ranks: distributed.Ranks) -> None:
    if ranks.size == 1:
        return
    edges = zlib.crc32(game.graph.edge_index.cpu().contiguous().numpy())
    jobs = ranks.gather((settings, edges, fingerprints.signature(game).double().abs().sum(1)))
    if any(job[:2] != jobs[0][:2] or not torch.allclose(job[2], jobs[0][2]) for job in jobs):
        raise ValueError(
            "the processes were given different games or settings: build the same on every rank "
            "(seed any random graph), or pass share_paths=False to solve them apart"
        )
