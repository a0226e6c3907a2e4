"""The backward sweep of a game's affine-quadratic model.

If the drift is affine and the costs are quadratic, the model is the game, and the sweep gives its
Markov perfect equilibrium `a = offset + gain (x - centre)`. For any other game it is a first guess.
`expansion` measures the model, and `quadratic` solves each step.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.graphs.balls import within
from pyg_ntm.model.distribution import travel
from pyg_ntm.model.stepper import rollout
from pyg_ntm.nn.edge_sum import EdgeSum
from pyg_ntm.policies.affine import AffinePolicy
from pyg_ntm.policies.base import place_knots
from pyg_ntm.policies.stepwise import Times
from pyg_ntm.runtime import memory, threads
from pyg_ntm.runtime.distributed import ALONE
from pyg_ntm.solvers.induction import aggregates
from pyg_ntm.solvers.induction.balls import Balls
from pyg_ntm.solvers.induction.expansion import Expander
from pyg_ntm.solvers.induction.job import Job, Report
from pyg_ntm.solvers.induction.layout import Layout
from pyg_ntm.solvers.induction.operating_point import OperatingPoint
from pyg_ntm.solvers.induction.quadratic import INFINITE, SEVERAL, QuadraticSweep, Trouble

# A step's accuracy, over the square root of `tol`.
_ACCURACY, _GUESS_ACCURACY = 0.1, 0.3
_MOST_FLOAT64 = 200  # states; a larger game is swept in float32
_FAR = 10  # scales from zero: beyond this, actions are stored in float64 all the same
_EXPLODED = 1e3  # times the states' early range: a wider spread says nothing of the equilibrium's
_EARLY_STEPS = 5
_CENTRE_PATHS = 8  # whose mean is the centre of a sweep that follows a strategy
_HINTS = 4  # the steps at which a guess notes the directions that matter
_SLOPE_HINT = 0.03  # the weight of a value's gradient among them
_VALUE_COPIES = 7  # of every value that a step holds, with the maps and their indices
# Without a horizon:
_LOOK_EVERY = 10  # steps
_PATIENCE = 8  # times the steps that the discount allows
_SETTLED, _SETTLED_FLOAT32, _SETTLED_GUESS = 1e-9, 1e-5, 1e-4  # the gains' distance to their limit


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
        g.players[:, None] * outputs + torch.arange(outputs, device=layout.device)
        for g in layout.groups
    ]
    balls = [
        group.ball.where(group.ball < layout.states, layout.nothing) for group in layout.groups
    ]
    target, source, place = layout.store(rows, balls, 0)
    if job.settings.depth is not None:
        near = within(job.links, job.settings.depth)
        pairs = tuple(v.cpu().numpy().copy() for v in (target // outputs, source // layout.d))
        kept = torch.as_tensor(np.asarray(near[pairs]) > 0, device=layout.device)
        target, source, place = target[kept], source[kept], place[kept]
    order = (target * layout.states + source).argsort()
    edges = torch.stack([source[order], target[order]]).int()
    return EdgeSum(edges, (layout.states, layout.players * outputs)), place[order].int()


def affine_sweep(
    job: Job, point: OperatingPoint, balls: Balls, report: Report | None, follow: bool = False
) -> AffineResult:
    """Without `report` it is a guess, which any trouble ends. With `follow`, balls are centred on
    the mean path of the point's strategy."""
    guess, stepper, means = report is None, job.stepper, point.structure.means
    if guess or not means or balls.size is None:
        return AffineSweep(job, point, balls, guess, follow).run(report)
    # Which means of the states matter depends on the gains, though the gains hardly depend on it.
    rank, state = balls.rank + 3 * means, _units(job, point, guess)[0]
    directions = aggregates.mean_directions(stepper, point.strategy, *state, means, rank)
    basis = aggregates.basis_of(directions)
    result = AffineSweep(job, point, balls, guess, follow, basis).run(report)
    if result.policy is None:
        return result
    directions = aggregates.mean_directions(stepper, result.policy, *state, means, rank)
    if aggregates.spans(basis, directions):
        return result
    del result
    return AffineSweep(job, point, balls, guess, follow, aggregates.basis_of(directions)).run(None)


def _units(job: Job, point: OperatingPoint, guess: bool) -> list[tuple[Tensor, Tensor]]:
    """The expansion's point and scale: for the states, and for the actions."""
    (state, scale), visited, domain = point.point(), point.distribution, job.domain
    size = torch.maximum(visited.action_spread, visited.action_scale)
    if not guess and point.idle:  # an unstable game explodes under a constant action
        visits = itertools.islice(travel(job.stepper, point.strategy, 2, 0), _EARLY_STEPS)
        early = torch.cat([torch.cat([x, after]) for x, *_, after in visits])
        shrink = _EXPLODED * (early.amax(0) - early.amin(0)) / scale
        shrink = shrink.clamp(max=1).where(shrink > 0, 1.0)
        state, scale = early.mean(0).where(shrink < 1, state), shrink * scale
        size = size * shrink.amin(1, keepdim=True)
    action = domain.toward(domain.start, visited.action_mean, 0.99)
    room = torch.minimum(
        (action - domain.low).where(domain.open_low, torch.inf),
        (domain.high - action).where(domain.open_high, torch.inf),
    )
    return [(state, scale), (action, size.minimum(room))]


def require_memory(job: Job, balls: Balls, values: int = _VALUE_COPIES) -> None:
    """Refuse a sweep on `balls` that holds so many copies of the `values`, if it cannot fit."""
    stepper, knots = job.stepper, len(grid_times(job).knots)
    ball, players = (balls.size or stepper.players) * stepper.d, stepper.players
    rows = ball if balls.size or values > _VALUE_COPIES else min(ball, 2 * balls.rank)
    stored, working = 4.0 * players * ball * stepper.m * knots, 4.0 * players * ball * rows * values
    remedy = (
        f"pass knots={max(2, knots // 5)} to store the strategy at fewer times, or lower steps"
        if stored > working and knots > 2
        else "use fewer players or components of the state, or a machine with more memory"
    )
    what = f"a sweep of {players:,} players who each see {ball:,} states at {knots:,} times"
    memory.require(stored + working, what, remedy, stepper.device)


class AffineSweep:
    """A `QuadraticSweep` over the whole grid, and its gains in the game's own units."""

    def __init__(
        self,
        job: Job,
        point: OperatingPoint,
        balls: Balls,
        guess: bool,
        follow: bool,
        basis: Tensor | None = None,
        matrices: bool = False,
        dense: bool = False,
    ) -> None:
        require_memory(job, balls)
        self.job, self.guess, self.times = job, guess, grid_times(job)
        stepper, structure, social = job.stepper, point.structure, job.settings.social
        self.noisy = structure.own_noise.any() | structure.common_noise.any()
        (self.state, self.state_scale), (self.action, self.action_scale) = _units(job, point, guess)
        basis = self.state.new_zeros(self.state.numel(), 0) if basis is None else basis
        sizes, dense = (balls.size, balls.radius, basis.shape[1]), dense or (matrices and social)
        self.layout = layout = Layout(stepper, structure, job.links, *sizes, matrices, dense)
        self.layer, self.place = ball_edges(job, layout, stepper.m)
        threads.adapt(len(self.place) * 16)
        dtype = torch.float64 if layout.whole and layout.states <= _MOST_FLOAT64 else torch.float32
        at = torch.cat([self.state.flatten(), self.action.flatten()])
        scale = torch.cat([self.state_scale.flatten(), self.action_scale.flatten()])
        expander = Expander(stepper, layout, structure, at, scale, balls.rank, dtype)
        source, target = self.layer.edge_index
        self.to_units = (scale[layout.states + target] / scale[source]).to(dtype)
        # The model has no term for a volatility, so it cannot choose one.
        free = job.domain.free & (not structure.controls_noise)
        accuracy = (_GUESS_ACCURACY if guess else _ACCURACY) * math.sqrt(job.settings.tol)
        # One linear system, one planner's gradient or a mean cannot be divided among processes.
        ranks = ALONE if guess or layout.whole or social or layout.means else job.ranks
        self.sweep = QuadraticSweep(expander, basis, free, social, accuracy, ranks)
        self.centres = self.state[None]
        if follow and not layout.whole and not stepper.endless:
            visits = travel(stepper, point.strategy, _CENTRE_PATHS, 0)
            means = [(x.mean(0), after.mean(0)) for x, *_, after in visits]
            self.centres = torch.stack([means[0][0], *(after for _, after in means)])

    def centre(self, step: int) -> Tensor:
        """`[N d]`, in the expansion's units."""
        centre = self.centres[min(step, len(self.centres) - 1)]
        return ((centre - self.state) / self.state_scale).flatten()

    def steps(self) -> Iterator[int]:
        """Sweep, and yield each step once it is solved. Without a horizon that is step 0, again and
        again, until the gains settle. It ends early if the sweep's `trouble` is fatal."""
        sweep, stepper = self.sweep, self.job.stepper
        sweep.begin(self.centre(stepper.steps))
        if not stepper.endless:
            for step in reversed(range(stepper.steps)):
                sweep.step(step, self.centre(step), self.centre(step + 1))
                if self.failed:
                    return
                yield step
            return
        accuracy = _SETTLED if sweep.dtype == torch.float64 else _SETTLED_FLOAT32
        settling, done = _Settling(stepper.steps, _SETTLED_GUESS if self.guess else accuracy), 0
        settled = None
        while settled is None:
            sweep.trouble = None  # only the limit need be an equilibrium
            for _ in range(_LOOK_EVERY):
                sweep.step(0, self.centre(0), self.centre(0))
                if self.guess and self.failed:
                    return
            settled = settling.look(sweep, (done := done + _LOOK_EVERY))
            yield 0
        if not settled and not self.failed:
            sweep.trouble = Trouble(
                INFINITE, 0, int(sweep.value_sizes().nan_to_num(torch.inf).argmax())
            )

    @property
    def failed(self) -> bool:
        return self.sweep.trouble is not None and self.sweep.trouble.kind != SEVERAL

    def run(self, report: Report | None) -> AffineResult:
        sweep, stepper, layout, knots = self.sweep, self.job.stepper, self.layout, self.times.knots
        gain = self.to_units.new_empty(len(knots), len(self.place))
        far = (self.action.abs() > _FAR * self.action_scale).any()
        offset = (self.action if far else gain).new_empty(len(knots), *self.action.shape)
        loading = gain.new_empty(len(knots), layout.actions, layout.factors)
        slot = {step: knot for knot, step in enumerate(knots)}
        hints: list[list[Tensor]] = [[] for _ in layout.groups]
        for done, step in enumerate(self.steps()):
            threads.adapt()
            if report is not None:
                report(done, None if stepper.endless else stepper.steps)
            if self.guess and done % max(1, stepper.steps // _HINTS) == 0:
                _note(sweep, hints)
            if step in slot:
                gain[slot[step]], offset[slot[step]], loading[slot[step]] = self._in_units()
        if self.guess and not (self.failed and hints[0]):
            _note(sweep, hints)
        weights = (sweep.basis.T / layout.states / self.state_scale.flatten()).to(gain)
        centres = self.centres if len(self.centres) == 1 else self.centres[knots]
        factors = (weights.contiguous(), loading) if layout.factors else None
        policy = AffinePolicy(self.times, self.layer, gain, offset, centres, factors)
        good = not self.failed and (gain.sum() + offset.sum() + loading.sum()).isfinite()
        if good and not self.guess and stepper.endless and stepper.decay == 1:
            sweep.trouble = self._endless_cost(policy) or sweep.trouble
        hinted = [torch.cat(h, 1) for h in hints if h]
        return AffineResult(
            policy if good and not self.failed else None, sweep.trouble, layout, hinted
        )

    def _in_units(self) -> tuple[Tensor, Tensor, Tensor]:
        """The last step's gains on the edges, offsets, and loadings on the factors."""
        blocks, scale = self.sweep.blocks(self.sweep.gains), self.action_scale
        gain = torch.cat([block[..., :-1].flatten() for block in blocks])[self.place]
        tails = self.layout.tails(blocks)
        loading = tails[:, :-1]
        if self.layout.factors:  # the gains act on what the factors leave of the states
            loading = (loading - self.layer(self.sweep.basis, gain)) * scale.view(-1, 1)
        return gain * self.to_units, self.action + scale * tails[:, -1].view_as(scale), loading

    def _endless_cost(self, policy: AffinePolicy) -> Trouble | None:
        """With no horizon and no discount, a running cost has to die away."""
        stepper = self.job.stepper
        x, noise = stepper.initial(2, 0), stepper.noise(2, stepper.generator(0, "endless"))
        quarters = x.new_zeros(4, stepper.players)
        for step in rollout(stepper, policy, x, noise):
            quarters[4 * step.number // stepper.steps] += step.move.cost.abs().mean(0)
        lasting = (quarters[3] > 0.99 * quarters[2]) | self.noisy
        lasting &= quarters[3] > 1e-6 * quarters.sum(0)
        return Trouble(INFINITE, 0, int(lasting.byte().argmax())) if lasting.any() else None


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
        parts[:, -1] *= _SLOPE_HINT
        hints[k].append(parts)


class _Settling:
    """Watches a sweep that has no horizon."""

    def __init__(self, steps: int, accuracy: float) -> None:
        self.steps, self.accuracy = steps, accuracy
        self.gains: Tensor | None = None
        self.size = self.growth = self.change = math.inf

    def look(self, sweep: QuadraticSweep, done: int) -> bool | None:
        """True once the gains have settled and the values are settling; false if never."""
        size = float(sweep.value_sizes().sum())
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
