"""What a sweep starts from: where the states go, in what units, and what depends on what."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import scipy.sparse as sp
import torch
from torch import Tensor

from pyg_ntm.model.stepper import Stepper, Strategy
from pyg_ntm.model.territory import Territory, explore, trimmed, warp
from pyg_ntm.runtime.distributed import Ranks
from pyg_ntm.solvers.induction.domain import Domain
from pyg_ntm.solvers.induction.structure import Structure, measure, probe_steps
from pyg_ntm.solvers.settings import Settings

_ALIKE = 3.0  # players whose spreads are within this factor of the usual one share their units


@dataclass(frozen=True)
class Job:
    """What stays the same for a whole solve."""

    stepper: Stepper
    settings: Settings
    domain: Domain
    links: sp.csr_array
    ranks: Ranks


@dataclass(frozen=True)
class Survey:
    """`centre` and `scale` `[N, d]` standardise the warped states."""

    strategy: Strategy
    territory: Territory
    structure: Structure
    knee: Tensor
    centre: Tensor
    scale: Tensor
    idle: bool = False

    def point(self) -> tuple[Tensor, Tensor]:
        """The same centre and scale in the game's own units."""
        logged = self.knee > 0
        centre = torch.where(logged, self.knee * self.centre.sinh(), self.centre)
        return centre, self.scale * centre.where(logged, 1.0)

    def suits_float32(self) -> bool:
        return bool(((self.centre.abs() < 100 * self.scale) & (self.scale < 1e9)).all())


# Told the step that is done, and how many a sweep has if that is known.
Report = Callable[[int, int | None], None]


def constant(action: Tensor) -> Strategy:
    return lambda t, x: action.to(x.dtype)[..., None].expand(-1, -1, len(x)).movedim(-1, 0)


def look_around(job: Job, strategy: Strategy, seed: int, idle: bool = False) -> Territory:
    """A few paths, kept at a few steps."""
    stepper = job.stepper
    paths = min(128, max(8, 2**17 // (stepper.players * stepper.d)))
    return explore(stepper, strategy, paths, seed, {*probe_steps(stepper), stepper.steps}, idle)


def first_survey(job: Job, seed: int) -> Survey:
    """Under a constant action: near an open end, the largest that keeps the game defined."""
    domain = job.domain
    for share in (1.0, 0.1, 1e-2, 1e-4, 1e-6, 1.0):
        strategy = constant(
            torch.lerp(domain.low, domain.start, share).where(domain.open_low, domain.start)
        )
        territory = look_around(job, strategy, seed, idle=True)
        if territory.cost.isfinite().all() or not domain.open_low.any():
            break
    return replace(survey(job, strategy, territory), idle=True)


def with_guess(job: Job, idle: Survey, guess: Strategy, seed: int) -> Survey:
    """Half of the paths follow `guess` and half stay idle, unless either goes far astray."""
    territory = look_around(job, guess, seed)
    if idle.structure.controls_noise or territory.blown or not territory.cost.isfinite().all():
        return idle
    if territory.knee.count_nonzero() < idle.knee.count_nonzero():
        return idle
    ratio = (idle.territory.spread / territory.spread).nan_to_num(torch.inf).max()
    if idle.territory.blown or not idle.territory.cost.isfinite().all() or ratio > _ALIKE:
        return survey(job, guess, territory)
    if (
        territory.cost.sum() > idle.territory.cost.sum()
        and (territory.spread > _ALIKE * idle.territory.spread).any()
    ):
        return idle

    def mixed(t: float, x: Tensor) -> Tensor:
        odd = torch.arange(len(x), device=x.device)[:, None, None] % 2 == 1
        return torch.where(odd, guess(t, x), idle.strategy(t, x))

    return survey(job, mixed, look_around(job, mixed, seed))


def part_way(job: Job, safe: Survey, wild: Strategy, seed: int) -> Survey:
    """As far towards a rough strategy as keeps the game defined, and positive states positive."""
    for share in (1.0, 0.8, 0.5, 0.2):

        def mixed(t: float, x: Tensor, share: float = share) -> Tensor:
            return torch.lerp(safe.strategy(t, x), job.stepper.allowed(wild(t, x)), share)

        territory = look_around(job, mixed, seed)
        near = (territory.spread < 100 * safe.territory.spread).all()
        if near and not territory.blown and (territory.knee[safe.knee > 0] > 0).all():
            return survey(job, mixed, territory)
    return safe


def survey(job: Job, strategy: Strategy, territory: Territory) -> Survey:
    # Like players get the very same units, so that a network can serve them all.
    knee = territory.knee
    least = knee.where(knee > 0, torch.inf).amin(0)
    knee = torch.where((knee > 0) & (knee < 1e3 * least), least, knee)
    centre = torch.stack([trimmed(warp(x, knee)).mean(0) for x in territory.states.values()]).mean(
        0
    )
    scale, usual = territory.spread, territory.spread.median(0).values
    scale = usual.where((scale < _ALIKE * usual) & (usual < _ALIKE * scale), scale)
    middle = centre.quantile(0.5, 0) if len(centre) < 2**20 else centre.median(0).values
    centre = middle.where((centre - middle).abs() < 2 * scale, centre)
    structure = measure(territory, strategy, job.domain, job.links)
    return Survey(strategy, territory, structure, knee, centre, scale)
