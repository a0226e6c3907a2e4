"""`solve`: checks its arguments, sets a job up, and runs the loop."""

import math
import os
import warnings
import zlib
from pathlib import Path
from typing import Any

import torch

from pyg_ntm.equilibrium import Equilibrium, fingerprints
from pyg_ntm.errors import ConvergenceWarning
from pyg_ntm.model.game import Game, check_game
from pyg_ntm.model.probes import game_reach, survey
from pyg_ntm.model.rollout import Rollout
from pyg_ntm.model.scenarios import chunk_sizes
from pyg_ntm.policies.modules import Factory
from pyg_ntm.runtime import checks, distributed, memory, seeds, threads
from pyg_ntm.solvers.checkpoint import Checkpoint
from pyg_ntm.solvers.gradient import bsde
from pyg_ntm.solvers.gradient.loop import Loop
from pyg_ntm.solvers.gradient.method import Job
from pyg_ntm.solvers.gradient.sampling import Sampler
from pyg_ntm.solvers.progress import Callback, reporting
from pyg_ntm.solvers.settings import Settings, check_settings

_MOST_PATHS = 2**20
_BYTES_FOR_A_STEP = 4000  # a tensor's bookkeeping and the common weights, whatever the graph


def solve(
    game: Game,
    *,
    method: str = "dp",
    policy: str | Factory = "ntm",
    schedule: str = "joint",
    objective: str = "nash",
    steps: int = 50,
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
    seed: int | None = None,
    device: Any = None,
    fused: bool = True,
    share_paths: bool = True,
    progress: bool | Callback | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Equilibrium:
    """Compute a Markovian Nash equilibrium of ``game`` on an Euler grid.

    Args:
        game: A :class:`Game`.
        method: ``"dp"`` (direct parameterisation) or ``"bsde"`` (Deep BSDE).
        policy: ``"ntm"`` (one network for all players), ``"ntm-per-player"``, ``"fnn"``,
            ``"cheb"``, ``"gcn"``, or a function ``(in_channels, out_channels)`` or
            ``(in_channels, out_channels, edge_index)`` that returns a PyG module.
        schedule: ``"joint"`` (all players move at each gradient step), or ``"alternating"`` or
            ``"simultaneous"`` (rounds of fictitious play, with a network for each player).
        objective: ``"nash"``, or ``"social"`` for the planner who minimises the sum of costs.
        steps: The Euler grid's number of steps.
        tol: The largest :attr:`~Equilibrium.residual` that counts as converged.
        depth: How many hops the policy sees. By default it follows the game's reach, and grows if
            that is not enough.
        width: The channels of a layer: the paper's M for an NTM, 3 by default.
        knots: At how many times the network's weights are stored; they are interpolated between.
            ``knots=steps`` is one network for each time step.
        iterations: A fixed number of gradient steps. By default the solver decides when to stop.
        paths: The paths of a gradient step, rounded up to a multiple of 16 for each process.
        rounds: A fixed number of rounds of fictitious play.
        round_iterations: The gradient steps of each player in a round.
        learning_rate: Train every weight with Adam, starting at this rate.
        preset: ``"paper"`` for the paper's networks, schedule and settings, which take hours.
            Other arguments that you give still count.
        seed: Makes the result repeatable. The global random state is never touched.
        device: Where to compute. The default is the device of the game's graph.
        fused: ``False`` runs the network by message passing on a CPU too, as on a GPU.
        share_paths: Under ``torchrun``, ``False`` lets each process solve a game of its own.
        progress: ``True`` shows a bar on a terminal and plain lines elsewhere; ``None`` shows the
            bar only; a function is called with each entry of the history.
        checkpoint: A file that is written as the solve goes, and resumed from if it exists.

    Raises:
        ValueError: For a bad argument, a game that returns wrong shapes, a job that cannot fit in
            memory, or a checkpoint of another game or other settings.
        DivergenceError: If the solve blows up. Like a ``KeyboardInterrupt`` from a solve, it
            carries the work done so far as its attribute ``equilibrium``, if there was any.

    Warns:
        ConvergenceWarning: If the result has ``converged == False``.
    """
    given = locals()
    settings = check_settings(**{name: given[name] for name in Settings.__dataclass_fields__})
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise ValueError(f"progress must be True, False, None or a function, got {progress!r}")
    seed = None if seed is None else checks.count("seed", seed, minimum=0)
    factory = policy if callable(policy) else None
    with torch.inference_mode(False), threads.sharing_cores():
        game = check_game(game, distributed.local_device(device))
        _require_memory(game, settings)
        ranks = distributed.join(game.device) if share_paths else distributed.ALONE
        _check_same_job(game, settings, ranks)
        file = Checkpoint(
            None if checkpoint is None else Path(checkpoint), game, settings, seed, ranks
        )
        result = file.finished(factory)
        if result is None:
            seed = ranks.from_first(seeds.resolve(seed if file.seed is None else file.seed))
            with (
                reporting(progress, ranks.rank == 0) as reporter,
                memory.reusing_large_blocks(_state_bytes(game)),
            ):
                threads.adapt(_state_bytes(game) // 4)
                rollout = Rollout(game.to(dtype=torch.float32), settings.steps)
                sizes = survey(rollout, rollout.idle, seeds.derive(seed, "survey"))
                if settings.method == "bsde":
                    bsde.check_game(rollout.game, sizes)
                reach = game_reach(rollout.game, sizes.sample)
                sampler = Sampler(rollout, settings, reach, sizes.controls_volatility, ranks)
                job = Job(rollout, settings, sampler, reach, seed, ranks, fused, factory)
                result = Loop(game, job, sizes, file, reporter).run()
    if not result.converged and ranks.rank == 0:
        warnings.warn(
            f"the solve did not converge: {result.message}", ConvergenceWarning, stacklevel=2
        )
    return result


def _state_bytes(game: Game) -> int:
    """The size of a chunk's states at one time."""
    return 4 * math.prod(game.state_shape) * max(chunk_sizes(game, 1024))


def _require_memory(game: Game, settings: Settings) -> None:
    """Paths come in chunks, so only the steps, the players and the paths' bookkeeping count."""
    needed = (settings.steps + 60) * (1.25 * _state_bytes(game) + _BYTES_FOR_A_STEP)
    what = f"solving for {game.num_players:,} players with steps={settings.steps:,}"
    memory.require(needed, what, "lower steps", game.device)
    if (settings.paths or 0) > _MOST_PATHS:
        raise ValueError(
            f"paths={settings.paths:,} is far more than a gradient step can use in time or "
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
