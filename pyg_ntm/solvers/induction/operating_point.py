"""What a sweep starts from: where the states go, in what units, and what depends on what."""

import math
import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pyg_ntm.fitting.regression import FEW_COMPONENTS
from pyg_ntm.model.boundaries import LogTransform
from pyg_ntm.model.distribution import StateDistribution, constant, middle, sample_states, trimmed
from pyg_ntm.model.stepper import Strategy, rollout
from pyg_ntm.solvers.induction.domain import steady_action
from pyg_ntm.solvers.induction.job import Job
from pyg_ntm.solvers.induction.structure import Structure, measure, probe_steps

MOST_WHOLE = 1500  # states, up to which every player can see all of them
_PILOT_STATES = 2**17  # in all the paths of a pilot run, within the next two counts of paths
_LEAST_PATHS, _MOST_PATHS = 8, 128
_ALIKE = 3.0  # players whose spreads are within this factor of the usual one share their units
_BY_CHANCE = 0.25  # of a spread: how far a pilot run may misjudge it, or a centre
_TOWARDS_AN_END = (0.5, 0.9, 0.999)  # how far other constant actions lie from the steady one
_PILOTS = 3  # constant actions that are given a pilot run, at most


@dataclass(frozen=True)
class OperatingPoint:
    """`centre` and `scale` `[N, d]` standardise the transformed states.

    It is `idle` if its strategy is a constant action, which says little of where players go.
    """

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


def pilot_run(job: Job, strategy: Strategy, seed: int, idle: bool = False) -> StateDistribution:
    """A few paths, kept at a few steps."""
    stepper = job.stepper
    paths = min(_MOST_PATHS, max(_LEAST_PATHS, _PILOT_STATES // (stepper.players * stepper.d)))
    kept = {*probe_steps(stepper), stepper.steps}
    return sample_states(stepper, strategy, paths, seed, kept, idle)


def operating_point(
    job: Job, strategy: Strategy, distribution: StateDistribution
) -> OperatingPoint:
    # Like players get the very same units, so that one network can serve them all.
    boundary, width = distribution.transform
    least = width.abs().where(width != 0, torch.inf).amin(0)
    width = (least * width.sign()).where((width != 0) & (width.abs() < 1e3 * least), width)
    transform, states = LogTransform(boundary, width), distribution.states.values()
    centre = torch.stack([trimmed(transform(x)).mean(0) for x in states]).mean(0)
    scale, structure = distribution.spread, measure(distribution, strategy, job.domain, job.links)
    if structure.reach > 0:  # players who meet only through means are best matched in their own
        usual = middle(scale)
        scale = usual.where((scale < _ALIKE * usual) & (usual < _ALIKE * scale), scale)
        usual = middle(centre)
        centre = usual.where((centre - usual).abs() < 2 * scale, centre)
    if job.stepper.d > FEW_COMPONENTS:  # units read the mean square, which chance must not distort
        usual, start = middle(scale.T)[:, None], transform(distribution.states[0]).mean(0)
        scale = usual.where((scale / usual - 1).abs() < _BY_CHANCE, scale)
        centre = start.where((centre - start).abs() < _BY_CHANCE * scale, centre)
    return OperatingPoint(strategy, distribution, structure, transform, centre, scale)


def is_out_of_sight(job: Job, structure: Structure) -> bool:
    """Whether players depend on others whom no ball and no network of any size would reach."""
    return math.isinf(structure.reach) and job.stepper.players * job.stepper.d > MOST_WHOLE


def starting_point(job: Job, seed: int) -> OperatingPoint:
    """Under a constant action: the domain's start or, if the game is not affine, a better one."""
    strategy = constant(job.domain.start)
    point = operating_point(job, strategy, pilot_run(job, strategy, seed, idle=True))
    if is_out_of_sight(job, point.structure):
        warnings.warn(
            "some players depend on others who are far from them in the graph, and a strategy "
            f"cannot see those in a game of over {MOST_WHOLE:,} states. If that is a mean or a sum "
            "over the players, such as x.mean(1), write it with self.population_mean(x), which "
            "every strategy sees. Otherwise add edges between those who depend on each other",
            stacklevel=2,
        )
    if point.distribution.diverged or not point.structure.quadratic:
        for action in _constant_actions(job, seed)[:_PILOTS]:
            diverged = point.distribution.diverged
            if not action.equal(job.domain.start):
                distribution = pilot_run(job, constant(action), seed, idle=True)
                if (diverged := distribution.diverged) <= point.distribution.diverged:
                    point = operating_point(job, constant(action), distribution)
            if not diverged:
                break
    return replace(point, idle=True)


def _constant_actions(job: Job, seed: int) -> Tensor:
    """`[count, N, m]`, from the myopic action through the steady one to the domain's ends.

    Those that players prefer come first. They vote by rank, so no cost's unit matters.
    """
    stepper, domain = job.stepper, job.domain
    steady = steady_action(stepper, domain, domain.free)
    actions = [domain.start]
    if not steady.allclose(domain.start, rtol=1e-9, atol=0):
        actions += [(domain.start + steady) / 2, steady]
    for end in (domain.low, domain.high):
        if (finite := end.isfinite() & domain.free).any():
            actions += [steady.lerp(end.where(finite, steady), k) for k in _TOWARDS_AN_END]
    count, paths = len(actions), max(1, min(_LEAST_PATHS, _PILOT_STATES // steady.numel() // 8))
    played = torch.stack(actions).repeat(paths, 1, 1)
    x = stepper.inside(stepper.initial(paths, seed)).repeat_interleave(count, 0)
    source, cost = stepper.generator(seed, "constant actions"), x.new_zeros(())

    def noise(step: int) -> tuple[Tensor, Tensor]:
        own, common = stepper.draw(paths, source)
        return own.repeat_interleave(count, 0), common.repeat_interleave(count, 0)

    for step in rollout(stepper, lambda t, x: played, x, noise):
        cost = cost + stepper.decay**step.number * step.move.cost
    cost = cost + stepper.decay**stepper.steps * stepper.final_cost(step.after)
    cost = (cost + 0 * step.after.sum(2)).unflatten(0, (paths, count)).mean(0)
    slack = stepper.precision**0.5 * (cost - middle(cost)).nan_to_num(0, 0, 0).abs().amax(0)
    beaten = (cost[:, None] > cost + slack).sum(1).where(cost.isfinite(), count * cost.shape[1])
    return played[beaten.sum(1).argsort(stable=True)]
