"""What a sweep starts from: where the states go, in what units, and what depends on what."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pyg_ntm.model.boundaries import LogTransform
from pyg_ntm.model.distribution import StateDistribution, sample_states, trimmed
from pyg_ntm.model.stepper import Strategy
from pyg_ntm.solvers.induction.job import Job
from pyg_ntm.solvers.induction.structure import Structure, measure, probe_steps

_ALIKE = 3.0  # players whose spreads are within this factor of the usual one share their units


@dataclass(frozen=True)
class OperatingPoint:
    """`centre` and `scale` `[N, d]` standardise the warped states."""

    strategy: Strategy
    distribution: StateDistribution
    structure: Structure
    transform: LogTransform
    centre: Tensor
    scale: Tensor
    idle: bool = False

    def point(self) -> tuple[Tensor, Tensor]:
        """The same centre and scale in the game's own units."""
        centre = self.transform.inverse(self.centre)
        return centre, self.scale * self.transform.unit(centre)

    def suits_float32(self) -> bool:
        return bool(((self.centre.abs() < 100 * self.scale) & (self.scale < 1e9)).all())


def constant(action: Tensor) -> Strategy:
    return lambda t, x: action.to(x.dtype)[..., None].expand(-1, -1, len(x)).movedim(-1, 0)


def pilot_run(job: Job, strategy: Strategy, seed: int, idle: bool = False) -> StateDistribution:
    """A few paths, kept at a few steps."""
    stepper = job.stepper
    paths = min(128, max(8, 2**17 // (stepper.players * stepper.d)))
    return sample_states(
        stepper, strategy, paths, seed, {*probe_steps(stepper), stepper.steps}, idle
    )


def starting_point(job: Job, seed: int) -> OperatingPoint:
    """Under a constant action: near an open end, the largest that keeps the game defined."""
    domain = job.domain
    for share in (1.0, 0.1, 1e-2, 1e-4, 1e-6, 1.0):
        strategy = constant(
            torch.lerp(domain.low, domain.start, share).where(domain.open_low, domain.start)
        )
        territory = pilot_run(job, strategy, seed, idle=True)
        if territory.cost.isfinite().all() or not domain.open_low.any():
            break
    return replace(operating_point(job, strategy, territory), idle=True)


def with_guess(job: Job, idle: OperatingPoint, guess: Strategy, seed: int) -> OperatingPoint:
    """Half of the paths follow `guess` and half stay idle, unless either goes far astray."""
    territory = pilot_run(job, guess, seed)
    if idle.structure.controls_noise or territory.diverged or not territory.cost.isfinite().all():
        return idle
    if territory.transform.width.count_nonzero() < idle.transform.width.count_nonzero():
        return idle
    ratio = (idle.distribution.spread / territory.spread).nan_to_num(torch.inf).max()
    if idle.distribution.diverged or not idle.distribution.cost.isfinite().all() or ratio > _ALIKE:
        return operating_point(job, guess, territory)
    if (
        territory.cost.sum() > idle.distribution.cost.sum()
        and (territory.spread > _ALIKE * idle.distribution.spread).any()
    ):
        return idle

    def mixed(t: float, x: Tensor) -> Tensor:
        odd = torch.arange(len(x), device=x.device)[:, None, None] % 2 == 1
        return torch.where(odd, guess(t, x), idle.strategy(t, x))

    return operating_point(job, mixed, pilot_run(job, mixed, seed))


def part_way(job: Job, safe: OperatingPoint, wild: Strategy, seed: int) -> OperatingPoint:
    """As far towards a rough strategy as keeps the game defined, and positive states positive."""
    for share in (1.0, 0.8, 0.5, 0.2):

        def mixed(t: float, x: Tensor, share: float = share) -> Tensor:
            return torch.lerp(safe.strategy(t, x), job.stepper.allowed(wild(t, x)), share)

        territory = pilot_run(job, mixed, seed)
        near = (territory.spread < 100 * safe.distribution.spread).all()
        if (
            near
            and not territory.diverged
            and (territory.transform.width[safe.transform.width > 0] > 0).all()
        ):
            return operating_point(job, mixed, territory)
    return safe


def operating_point(job: Job, strategy: Strategy, territory: StateDistribution) -> OperatingPoint:
    # Like players get the very same units, so that a network can serve them all.
    knee = territory.transform.width
    least = knee.where(knee > 0, torch.inf).amin(0)
    knee = torch.where((knee > 0) & (knee < 1e3 * least), least, knee)
    transform = LogTransform(territory.transform.boundary, knee)
    centre = torch.stack([trimmed(transform(x)).mean(0) for x in territory.states.values()]).mean(0)
    scale, usual = territory.spread, territory.spread.median(0).values
    scale = usual.where((scale < _ALIKE * usual) & (usual < _ALIKE * scale), scale)
    middle = centre.quantile(0.5, 0) if len(centre) < 2**20 else centre.median(0).values
    centre = middle.where((centre - middle).abs() < 2 * scale, centre)
    structure = measure(territory, strategy, job.domain, job.links)
    return OperatingPoint(strategy, territory, structure, transform, centre, scale)
