"""A sweep of the game's quadratic model: the answer if the game is one, and else a first guess."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.graphs.balls import within
from pyg_ntm.model.distribution import travel
from pyg_ntm.nn.edge_sum import EdgeSum
from pyg_ntm.policies.affine import AffinePolicy
from pyg_ntm.policies.base import place_knots
from pyg_ntm.policies.stepwise import Times
from pyg_ntm.runtime import memory, threads
from pyg_ntm.runtime.distributed import ALONE
from pyg_ntm.solvers.induction.balls import Balls
from pyg_ntm.solvers.induction.expansion import Expander
from pyg_ntm.solvers.induction.job import Job, Report
from pyg_ntm.solvers.induction.layout import Layout
from pyg_ntm.solvers.induction.operating_point import OperatingPoint
from pyg_ntm.solvers.induction.quadratic import INFINITE, SEVERAL, QuadraticSweep, Trouble

_HINTS = 4  # the steps at which a guess notes the directions that matter
_PATIENCE = 8  # times the steps that the discount allows, for a game without a horizon


class AffineResult(NamedTuple):
    """`hints` has, for each group, `[n, c, K]` directions in which gains and values change."""

    policy: AffinePolicy | None  # None if the sweep could not go on
    trouble: Trouble | None
    layout: Layout
    hints: list[Tensor]


def grid_times(job: Job) -> Times:
    stepper = job.stepper
    knots = (
        [0] if stepper.endless else place_knots(stepper.steps, job.settings.knots or stepper.steps)
    )
    return Times(stepper.h, stepper.steps, list(knots))


def ball_edges(job: Job, layout: Layout, outputs: int) -> tuple[EdgeSum, Tensor]:
    """A layer from each ball to its player's `outputs`, and where its weights are in a store of
    blocks `[n, outputs, K]`. Edges longer than a `depth` that the user gave are left out."""
    rows = [
        g.players[:, None] * outputs + torch.arange(outputs).to(g.players) for g in layout.groups
    ]
    target, source, place = layout.store(rows, [group.ball for group in layout.groups], 0)
    if job.settings.depth is not None:
        near = within(job.links, job.settings.depth)
        pairs = tuple(v.cpu().numpy().copy() for v in (target // outputs, source // layout.d))
        kept = torch.as_tensor(np.asarray(near[pairs]) > 0, device=layout.device)
        target, source, place = target[kept], source[kept], place[kept]
    order = (target * layout.states + source).argsort()
    edges = torch.stack([source[order], target[order]]).int()
    return EdgeSum(edges, (layout.states, layout.players * outputs)), place[order]


def _centres(job: Job, survey: OperatingPoint, point: Tensor, follow: bool) -> Tensor:
    """`[1 or steps + 1, N, d]`: the mean path if `follow`, and else one point."""
    if not follow:
        return point[None]
    means: list[Tensor] = []
    for x, *_, after in travel(job.stepper, survey.strategy, 8, 0):
        means[-1:] = [x.mean(0), after.mean(0)]
    return torch.stack(means)


def affine_sweep(
    job: Job, survey: OperatingPoint, balls: Balls, report: Report | None, follow: bool = False
) -> AffineResult:
    """Without `report` it is a guess: the point is probed finely, and any trouble ends it."""
    stepper, domain, structure = job.stepper, job.domain, survey.structure
    guess, territory = report is None, survey.distribution
    layout = Layout(stepper, structure, job.links, balls.size, balls.radius)
    times = grid_times(job)
    layer, place = ball_edges(job, layout, stepper.m)
    dtype = torch.float64 if layout.whole and layout.states <= 200 else torch.float32
    what = f"a strategy of {len(place):,} weights at each of {len(times.knots):,} times"
    # For each weight, a step holds about seven rows of a value on the ball.
    working = max(30, 7 * (balls.size or 0) * stepper.d // stepper.m)
    memory.require(
        dtype.itemsize * len(place) * (len(times.knots) + working),
        what,
        "lower steps, or give fewer knots",
        stepper.device,
    )
    threads.adapt(len(place) * 16)

    state, state_scale = survey.point()
    if not guess:  # a pilot run that explodes must not decide where the answer is accurate
        early = torch.cat([territory.states[step] for step in sorted(territory.states)[:2]])
        reach = 1e3 * (early.amax(0) - early.amin(0))
        exploded = (state_scale > reach) & (reach > 0)
        state = territory.states[0].mean(0).where(exploded, state)
        state_scale = reach.where(exploded, state_scale)
    start = domain.toward(domain.start, territory.action_mean, 0.99)
    action_scale = torch.maximum(territory.action_spread, territory.action_scale)
    room = torch.minimum(
        (start - domain.low).where(domain.open_low, torch.inf),
        (domain.high - start).where(domain.open_high, torch.inf),
    )
    action_scale = torch.minimum(action_scale, room)
    point, scale = (
        torch.cat([a.flatten(), b.flatten()])
        for a, b in ((state, start), (state_scale, action_scale))
    )
    stride = 1.0 if structure.quadratic else 0.05
    expander = Expander(stepper, layout, point, scale, stride, balls.rank, dtype)
    # The model has no term for a volatility, so it cannot choose one.
    free = domain.free & (not structure.controls_noise)
    accuracy = (0.3 if guess else 0.1) * math.sqrt(job.settings.tol)
    # One linear system, or one planner's gradient, cannot be divided among processes.
    ranks = ALONE if guess or layout.whole or job.settings.social else job.ranks
    sweep = QuadraticSweep(expander, free, job.settings.social, accuracy, ranks)
    centres = _centres(job, survey, state, follow and not layout.whole and not stepper.endless)

    def centre(step: int) -> Tensor:
        return ((centres[min(step, len(centres) - 1)] - state) / state_scale).flatten()

    source, target = layer.edge_index
    to_units = (action_scale.flatten()[target] / state_scale.flatten()[source]).to(dtype)
    gain = to_units.new_empty(len(times.knots), len(place))
    offset = state.new_empty(len(times.knots), *action_scale.shape)
    slot = {step: knot for knot, step in enumerate(times.knots)}
    hints: list[list[Tensor]] = [[] for _ in layout.groups]

    def keep(knot: int) -> None:
        blocks = sweep.blocks(sweep.gains)
        torch.mul(
            torch.cat([b[..., :-1].flatten() for b in blocks])[place], to_units, out=gain[knot]
        )
        for group, block in zip(layout.groups, blocks, strict=True):
            offset[knot, group.players] = block[..., -1].to(offset)
        offset[knot] = start + action_scale * offset[knot]

    def result(policy: AffinePolicy | None, trouble: Trouble | None) -> AffineResult:
        return AffineResult(policy, trouble, layout, [torch.cat(h, 1) for h in hints if h])

    sweep.begin(centre(stepper.steps))
    count = None if stepper.endless else stepper.steps
    settling = _Settling(stepper.steps, 1e-4 if guess else 1e-9 if dtype == torch.float64 else 1e-5)
    for done in range(count) if count else itertools.count():
        step = count - 1 - done if count else 0
        if guess and (done == 0 or (done + 1) % max(1, stepper.steps // _HINTS) == 0):
            _note(sweep, hints)
        sweep.step(step, centre(step), centre(step + 1))
        threads.adapt()
        if sweep.trouble is not None and sweep.trouble.kind != SEVERAL and (count or guess):
            return result(None, sweep.trouble)
        if report is not None and (count or done % 20 == 0):
            report(done, count)
        if count and step in slot:
            keep(slot[step])
        elif not count and done % 10 == 9:
            if (state_of := settling.look(sweep, done)) is not None:
                if not state_of:
                    return result(None, sweep.trouble or Trouble(INFINITE, 0, sweep.largest()))
                keep(0)
                break
            sweep.trouble = None  # only the limit need be an equilibrium
    if guess:
        _note(sweep, hints)
    centres = centres if len(centres) == 1 else centres[times.knots]
    finite = bool(gain.sum().isfinite() and offset.sum().isfinite())
    return result(
        AffinePolicy(times, layer, gain, offset, centres) if finite else None, sweep.trouble
    )


def _note(sweep: QuadraticSweep, hints: list[list[Tensor]]) -> None:
    """The gains, and the value's curvature applied once and twice to the player's own states."""
    for k, group in enumerate(sweep.groups):
        own = sweep.layout.own_states(group)[:, :, None] == group.ball[:, None]
        once = sweep.values[k].times(own.to(sweep.dtype))
        gains = sweep.blocks(sweep.gains)[k][..., :-1]
        once = once / once.norm(dim=2, keepdim=True)
        parts = torch.cat(
            [gains, once, sweep.values[k].times(once), sweep.values[k].slope[:, None]], 1
        )
        parts = (parts / parts.norm(dim=2, keepdim=True)).nan_to_num(0, 0, 0)
        parts[:, -1] *= 0.03
        hints[k].append(parts)


class _Settling:
    """Watches a sweep that has no horizon."""

    def __init__(self, steps: int, accuracy: float) -> None:
        self.steps, self.accuracy = steps, accuracy
        self.gains: Tensor | None = None
        self.size = self.growth = self.change = math.inf

    def look(self, sweep: QuadraticSweep, done: int) -> bool | None:
        """True once the gains have settled and the values are settling; false if never."""
        size = sweep.size()
        if not size < 1e30:
            return False
        growth, self.size = abs(size - self.size), size
        slowing = growth < self.growth * (1 - 1e-4) or growth <= 10 * self.accuracy * size
        change = math.inf if self.gains is None else float((sweep.gains - self.gains).norm())
        rate = min(change / self.change, 0.999) if self.change > 0 else 0.0
        small = change <= self.accuracy * (1 - rate) * float(sweep.gains.norm())
        self.gains, self.growth, self.change = sweep.gains, growth, change
        if done > _PATIENCE * self.steps + 200:
            return slowing
        return True if small and slowing and done > 30 else None
