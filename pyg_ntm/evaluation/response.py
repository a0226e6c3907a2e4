"""Best responses for some players, found by policy iteration and then measured on fresh paths.

Each colour class of players has its own copy of the paths, on the same noise. A round takes every
step's action gradient from one adjoint sweep, fits a correction to the best-response steps, and
keeps as much of it as lowers the player's cost.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from pyg_ntm.evaluation.adjoint import Stage, adjoint, stage
from pyg_ntm.evaluation.corrections import Corrections
from pyg_ntm.evaluation.gradients import NUDGE, nudge
from pyg_ntm.evaluation.scales import BROKEN, Scales, signs
from pyg_ntm.model.distribution import StateDistribution
from pyg_ntm.model.stepper import Strategy
from pyg_ntm.runtime import seeds
from pyg_ntm.runtime.simd import LANES

_ANTITHETIC = 8  # paths that share their draws, with the signs of each block of time varied
_IN_A_CHUNK = 2**17  # states at one time
_JITTER = 0.14  # of the spread, over the horizon: a game with no noise would show no other state
_FIRST_PATHS = 64  # of a round, and all of the first: enough for curvatures and step lengths
_LONGEST = 100  # levers: the longest step, for a cost that is linear in the action
_MOST_STAKE = 10  # times the action's size: a greater square only shows where its zero was put
_HALVINGS = 4  # of a step that raises the cost
_SMALL = 0.1  # of all that acting can save: a step that leaves the last round's targets true
_PRECISION, _NEGLIGIBLE = 0.02, 1e-4  # the standard error sought, of the gain or else of the stake


class Paths(NamedTuple):
    """A chunk of paths, named by its seed."""

    size: int
    seed: int
    jitter: bool = False
    nudge: bool = False


class Sweep(NamedTuple):
    cost: Tensor  # [players, paths]
    gradients: Tensor  # [steps, players, m, paths], by the actions
    actions: Tensor  # like `gradients`
    by_weights: Tensor  # [groups, *weights.shape]
    grams: Tensor  # [steps, players, features, features]


class Responders:
    """The players of `corrections`, who deviate from `strategy`.

    Attributes:
        stake: `[players]`, what the strategy's actions are worth: half of the curvature times
            their square, summed over the steps.
    """

    def __init__(
        self,
        distribution: StateDistribution,
        scales: Scales,
        strategy: Strategy,
        corrections: Corrections,
        seed: int,
    ) -> None:
        self.distribution, self.scales, self.strategy = distribution, scales, strategy
        self.stepper, self.corrections, self.seed = scales.stepper, corrections, seed
        stepper, players = self.stepper, corrections.players
        self.cost_rows = corrections.rows(players, 1)
        blocks = 1 + np.arange(stepper.steps) * (_ANTITHETIC - 1) // stepper.steps
        self.flips = torch.tensor(scipy.linalg.hadamard(_ANTITHETIC)[blocks]).to(stepper.low)
        self.stake = torch.zeros_like(players, dtype=torch.float64)
        self._source = seeds.generator(0, stepper.device)

    def _chunks(self, paths: int, *key: int | str) -> Iterator[Paths]:
        most = _IN_A_CHUNK // (self.corrections.classes * self.stepper.players * self.stepper.d)
        count = math.ceil(paths / max(most // LANES * LANES, LANES))
        for index in range(count):
            each = LANES * math.ceil(paths / count / LANES)
            yield Paths(each, seeds.derive(self.seed, *key, index))

    def _copies(self, groups: Tensor, flips: Tensor, classes: int) -> Tensor:
        """`[groups, ...]` as `[classes * antithetic * groups, ...]`."""
        copies = groups.movedim(0, -1)[..., None, :] * flips[:, None]
        return copies.flatten(-2).tile(classes).movedim(-1, 0)

    def _start(self, paths: Paths, classes: int) -> Tensor:
        x = self.stepper.initial(paths.size // _ANTITHETIC, paths.seed // 2)
        return self._copies(x, torch.ones_like(self.flips[0]), classes)

    def _signs(self, seed: int, *shape: int) -> Tensor:
        return signs(self.stepper.low, shape, self._source.manual_seed(seed))

    def _sides(self, paths: Paths) -> Tensor:
        """`[players, 1, paths]`: random signs, alike within a group of antithetic paths."""
        shape = len(self.stake), 1, paths.size // _ANTITHETIC
        return self._signs(paths.seed // 5, *shape).tile(_ANTITHETIC)

    def _step(
        self, paths: Paths, gains: Tensor | None, by: Tensor | float, step: int, x: Tensor
    ) -> Stage:
        """With the players' actions corrected by `by` times `gains`, if those are given."""
        stepper, corrections, t = self.stepper, self.corrections, step * self.stepper.h
        groups, copies = paths.size // _ANTITHETIC, len(x) // paths.size
        draws = stepper.draw(groups, self._source.manual_seed(paths.seed + step))
        noise = [self._copies(part, self.flips[step], copies) for part in draws]
        action = stepper.act(self.strategy, t, x)
        if gains is None:
            return stage(stepper, step, x, action, noise)
        rows, features = corrections.action_rows, corrections.features(x, action)
        own, ends = corrections.own(action, rows) + by * (gains[step] @ features), []
        if stepper.bounds_actions:
            ends = [corrections.own(end.expand_as(action), rows) for end in stepper.bounds(t, x)]
            own = own.clamp(*ends)
        rooms = [(end - own).detach() for end in ends]
        if paths.nudge:
            change = (
                NUDGE * corrections.action_unit * self._signs(paths.seed // 3 + step, *own.shape)
            )
            own = own + (nudge(change, *rooms) if rooms else change)
        flat = action.movedim(0, -1).reshape(-1, paths.size).index_copy(0, rows, own.flatten(0, 1))
        now = stage(stepper, step, x, flat.view(*action.shape[1:], -1).movedim(-1, 0), noise)
        after = now.after
        if paths.jitter:
            shake = self._signs(paths.seed // 7 + step, groups, stepper.players, stepper.d)
            shake = self._copies(shake * _JITTER / stepper.steps**0.5, self.flips[step], copies)
            unit = self.distribution.transform.unit(after.detach()) * self.distribution.spread
            after = stepper.inside(after + shake * unit)
        return Stage(own, now.cost, after, (features.detach(), rooms))

    def _costs(self, weights: Tensor | None, paths: Paths, by: Tensor | float = 1.0) -> Tensor:
        """`[players, paths]`. Without `weights` nobody deviates, and one copy will do."""
        corrections, total = self.corrections, self.stake.new_zeros(())
        gains = None if weights is None else corrections.by_step(weights)
        x = self._start(paths, 1 if weights is None else corrections.classes)
        for step in range(self.stepper.steps):
            _, cost, x, _ = self._step(paths, gains, by, step, x)
            total = total + self.stepper.decay**step * cost.double()
        if weights is None:
            return total[:, corrections.players].t()
        return corrections.own(total, self.cost_rows)[:, 0]

    def _sweep(self, paths: Paths) -> Sweep:
        stepper, corrections, found = self.stepper, self.corrections, []
        advance = functools.partial(
            self._step, paths, corrections.by_step(corrections.weights), 1.0
        )
        # With random signs, what others in a class do to a player's cost is only noise.
        weight = self._sides(paths) * self.scales.weight[corrections.players][:, None, None]
        weights = weight.new_zeros(stepper.players * corrections.classes, paths.size)
        weights = weights.index_copy(0, self.cost_rows, weight[:, 0]).view(stepper.players, -1).t()
        x, total = self._start(paths, corrections.classes), self.stake.new_zeros(())
        for step, now, (gradient,) in adjoint(stepper, advance, x, [weights], self.scales.bulk):
            total = stepper.decay * total + corrections.own(now.cost, self.cost_rows)[:, 0].double()
            gradient = (stepper.decay**step * gradient / weight).nan_to_num(0, 0, 0)
            features, rooms = now.extra
            features, free = features.nan_to_num(0, 0, 0).double(), gradient
            if rooms:
                free = gradient * torch.where(gradient > 0, rooms[0] < 0, rooms[1] > 0)
            by_group = (part.double().unflatten(-1, (_ANTITHETIC, -1)) for part in (features, free))
            pull = torch.einsum("pfeg,pmeg->gpfm", *by_group) / _ANTITHETIC
            found.append((gradient, now.action.detach(), pull, features @ features.mT / paths.size))
        gradients, actions, pulls, grams = (torch.stack(p[::-1]) for p in zip(*found, strict=True))
        by_weights = torch.einsum("sgpfm,sk->gpfkm", pulls, corrections.basis)
        return Sweep(total, gradients, actions, by_weights, grams)

    def _curvature(self, plain: Sweep, paths: Paths) -> Tensor:
        """`[steps, players, m]`, from the same paths with every action nudged at random."""
        nudged, players = self._sweep(paths._replace(nudge=True)), self.corrections.players
        change = (nudged.actions - plain.actions).nan_to_num(0, 0, 0).double()
        ways = [self._signs(paths.seed // 3 + k, *change.shape[1:]) for k in range(len(change))]
        answer = ((nudged.gradients - plain.gradients) * torch.stack(ways)).double().mean(-1)
        curvature = (answer / (change * torch.stack(ways)).mean(-1)).nan_to_num(0, 0, 0)
        # Too large a curvature only shortens a step, and too small a one could be noise.
        around = torch.nn.functional.avg_pool1d(curvature.permute(1, 2, 0), 7, 1, 3, False, False)
        curvature = curvature.abs().maximum(around.permute(2, 0, 1).abs())
        longest = _LONGEST * self.scales.lever[players].maximum(self.scales.unit[players])
        curvature = curvature.maximum(plain.gradients.mean(-1).abs() / longest)
        if not self.stake.any():
            usual = curvature.new_zeros(self.scales.unit.shape)
            size = self.scales.action_size(usual.index_copy(0, players, curvature.mean(0)))[players]
            square = plain.actions.nan_to_num(0, 0, 0).double().square().mean(-1)
            worth = (curvature * (square + (longest / _LONGEST**2) ** 2)).sum(0)
            self.stake = worth.minimum(_MOST_STAKE * curvature.sum(0) * size).sum(1) / 2
        return curvature

    def train(self, paths: int, rounds: int, advance: Callable[[float], None]) -> None:
        """Rounds of `paths` each. Once the steps are small, several rounds' targets are pooled."""
        corrections, gained, idle = self.corrections, torch.zeros_like(self.stake), 0
        pool: list[Tensor] = []
        for number in range(rounds):
            chunks = [*self._chunks(min(paths, _FIRST_PATHS), "first", number)]
            chunks += self._chunks((paths - _FIRST_PATHS) * (number > 0), "training", number)
            chunks = [chunk._replace(jitter=True) for chunk in chunks]
            first = self._sweep(chunks[0])
            if not pool:
                curvature = self._curvature(first, chunks[0])
            rest = [self._sweep(chunk)[3:] for chunk in chunks[1:]]
            gradients, grams = zip(first[3:], *rest, strict=True)
            factor = corrections.metric(torch.stack(grams).mean(0), curvature)
            pool.append(corrections.targets(torch.cat(gradients), factor))
            change, bend = corrections.change(torch.cat(pool, -1), factor, len(pool) > 1)
            length = torch.ones_like(bend)
            if len(pool) == 1 or (bend / 2 > _SMALL**2 * (self.stake + gained)).any():
                length = self._length(change, bend, first, chunks[0])
            corrections.weights += length[:, None, None, None] * change
            saved = length * bend / 2
            gained += saved
            advance((number + 1) / rounds)
            little = bool((bend / 2 <= _PRECISION * gained + _NEGLIGIBLE * self.stake).all())
            idle = idle + 1 if little and len(pool) > 1 else 0
            if idle == 1 + (paths < 8 * _FIRST_PATHS):
                return
            if ((saved > _SMALL * (self.stake + gained)) | (length < 3 * _SMALL)).any():
                pool.clear()

    def _length(self, change: Tensor, bend: Tensor, first: Sweep, paths: Paths) -> Tensor:
        """How much of `change` suits each player: less where its cost bends more than `bend`."""
        slope, sound = (first.by_weights.mean(0) * change).sum((1, 2, 3)), first.cost.isfinite()
        settled = bend <= _SMALL * _NEGLIGIBLE * self.stake  # too little to be seen
        length, taken = torch.ones_like(slope), settled.to(slope)
        for _ in range(_HALVINGS):
            if settled.all():
                break
            step = taken.where(settled, length)[:, None, None, None] * change
            rise = self._costs(self.corrections.weights + step, paths) - first.cost
            rise = rise.where(sound, 0.0).mean(1).nan_to_num(math.inf, math.inf, math.inf)
            seen = 2 * (rise - length * slope) / length**2
            best = torch.where(seen > 0, bend / seen, length)
            good = ~settled & (best >= 0.4 * length)
            taken, settled = torch.where(good, best.minimum(length), taken), settled | good
            length = best.maximum(length / 8)
        return taken

    def measure(
        self, most: int, exactly: bool, advance: Callable[[float], None]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Each player's mean saving, its standard error, and its cost."""
        parts, done, wanted = [], 0, most if exactly else min(most, 4 * _FIRST_PATHS)
        while True:
            for paths in self._chunks(wanted - done, "measure", done):
                parts.append(self._savings(paths))
                done += paths.size
                advance(done / most)
            saving, cost = torch.cat(parts, -1)
            # A path that the response alone breaks would cost it dearly, but not all its gain.
            broken = ~saving.isfinite() & cost.isfinite()
            saving = torch.where(broken, -saving.nan_to_num(0, 0, 0).abs().amax(1, True), saving)
            gain, stderr = saving.nanmean(1), saving.nan_to_num().std(1) / saving.shape[1] ** 0.5
            excess = (stderr / (_PRECISION * gain).maximum(_NEGLIGIBLE * self.stake)).nan_to_num()
            wanted = min(most, math.ceil(1.1 * done * min(float(excess.max()), 1e3) ** 2))
            if wanted <= 1.1 * done:
                lost = cost.isnan().double().mean(1) > BROKEN
                return gain, stderr, cost.nanmean(1).masked_fill(lost, math.nan)

    def _savings(self, paths: Paths) -> Tensor:
        """`[2, players, groups]`: the saving and the cost on each independent group of paths."""
        weights = self.corrections.weights
        if not weights.any():
            loyal = deviant = self._costs(None, paths)
        elif len(weights) == self.corrections.classes:
            loyal, deviant = self._costs(None, paths), self._costs(weights, paths)
        else:
            # A random half of a class deviates in one rollout, and the rest in its twin. What
            # they do to each other's costs then has mean zero, and shows in the error.
            side = self._sides(paths) > 0
            one, other = (self._costs(weights, paths, by) for by in (side, ~side))
            loyal, deviant = one.where(~side[:, 0], other), one.where(side[:, 0], other)
        return torch.stack([loyal - deviant, loyal]).unflatten(2, (_ANTITHETIC, -1)).mean(2)
