"""Best responses for some players, found by policy iteration and then measured on fresh paths.

Each team of players has its own copy of the paths, on the same noise. A round takes every step's
marginal cost from one backward sweep, fits a correction to the wanted changes, and keeps as much of
it as lowers the player's cost.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from pyg_ntm.evaluation.corrections import Corrections
from pyg_ntm.evaluation.scales import Scales
from pyg_ntm.model.distribution import StateDistribution
from pyg_ntm.model.stepper import Strategy
from pyg_ntm.runtime import memory, seeds
from pyg_ntm.runtime.simd import LANES

_MIRRORS = 8  # paths that share their draws, with the signs of each block of time varied
_IN_A_CHUNK, _KEPT = 2**17, 2**26  # states at one time, and at all times
_JITTER = 0.02  # of the spread: without it, a game with no noise would show no state but one
_NUDGE = 0.05
_HALVINGS = 4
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
    slopes: Tensor  # [steps, players, m, paths]
    actions: Tensor  # like `slopes`
    gradient: Tensor  # [groups, *weights.shape]
    grams: Tensor  # [steps, players, features, features]


class Responders:
    """The players of `corrections`, who deviate from `strategy`.

    Attributes:
        stake: `[players]`, what the strategy's actions are worth: half of the curvature times
            their square, summed over the steps.
    """

    def __init__(
        self,
        territory: StateDistribution,
        scales: Scales,
        strategy: Strategy,
        corrections: Corrections,
        seed: int,
    ) -> None:
        self.territory, self.scales, self.strategy = territory, scales, strategy
        self.stepper, self.corrections, self.seed = territory.stepper, corrections, seed
        stepper, players = self.stepper, corrections.players
        self.cost_rows = corrections.rows(players, 1)
        self.alone = len(players) == corrections.team_count
        self.size = corrections.team_count * stepper.players * stepper.d
        self.low, self.high = stepper.low[players][..., None], stepper.high[players][..., None]
        blocks = 1 + np.arange(stepper.steps) * (_MIRRORS - 1) // stepper.steps
        self.mirrors = torch.tensor(scipy.linalg.hadamard(_MIRRORS)[blocks]).to(stepper.low)
        self.stake = torch.zeros_like(players, dtype=torch.float64)
        self._source = seeds.generator(0, stepper.device)
        memory.require(
            LANES * self.size * (stepper.steps + 30) * stepper.dtype.itemsize,
            "the Nash gap",
            "judge the answer by its residuals",
            stepper.device,
        )

    def _chunks(self, paths: int, *key: int | str) -> Iterator[Paths]:
        most = min(_IN_A_CHUNK, _KEPT // self.stepper.steps) // self.size
        count = math.ceil(paths / max(most // LANES * LANES, LANES))
        for index in range(count):
            each = LANES * math.ceil(paths / count / LANES)
            yield Paths(each, seeds.derive(self.seed, *key, index))

    def _for_teams(self, groups: Tensor, flips: Tensor, teams: int) -> Tensor:
        """`[groups, ...]` as `[teams * mirrors * groups, ...]`."""
        copies = groups.movedim(0, -1)[..., None, :] * flips[:, None]
        return copies.flatten(-2).tile(teams).movedim(-1, 0)

    def _start(self, paths: Paths, teams: int) -> Tensor:
        x = self.stepper.inside(self.stepper.initial(paths.size // _MIRRORS, paths.seed // 2))
        return self._for_teams(x, torch.ones_like(self.mirrors[0]), teams)

    def _coins(self, *shape: int) -> Tensor:
        return 2 * self.stepper.low.new_empty(shape).bernoulli_(0.5, generator=self._source) - 1

    def _act(self, step: int, x: Tensor, gains: Tensor, by: Tensor | float) -> tuple[Tensor, ...]:
        """Everyone's actions, the players' own, and their features. `by` scales corrections."""
        stepper, corrections = self.stepper, self.corrections
        action = stepper.allowed(self.strategy(step * stepper.h, x))
        features = corrections.features(x, action)
        own = corrections.own(action, corrections.action_rows) + by * (gains[step] @ features)
        return action, own.clamp(self.low, self.high) if stepper.bounds_actions else own, features

    def _move(
        self, step: int, x: Tensor, action: Tensor, own: Tensor | None, paths: Paths
    ) -> tuple[Tensor, Tensor]:
        """The next states, and the discounted costs, with the players' `own` actions put in."""
        stepper, teams = self.stepper, len(x) // paths.size
        self._source.manual_seed(paths.seed + step)
        groups, flips = paths.size // _MIRRORS, self.mirrors[step]
        noise = [self._for_teams(d, flips, teams) for d in stepper.draw(groups, self._source)]
        if own is not None:
            flat = action.movedim(0, -1).reshape(-1, paths.size)
            flat = flat.index_copy(0, self.corrections.action_rows, own.flatten(0, 1))
            action = flat.view(*action.shape[1:], -1).movedim(-1, 0)
        move = stepper.move(step * stepper.h, x, action)
        x = stepper.after(move, *noise)
        if paths.jitter:
            shake = (
                self._coins(groups, stepper.players, stepper.d)
                * _JITTER
                * (50 / stepper.steps) ** 0.5
            )
            logged = self.territory.transform.width > 0
            shake = self._for_teams(shake * self.territory.spread, flips, teams)
            x = stepper.inside(x + (shake * x.where(logged, 1.0) if logged.any() else shake))
        cost = move.cost * stepper.decay**step if stepper.decay != 1 else move.cost
        if step + 1 == stepper.steps and not stepper.endless:
            cost = cost + stepper.decay**stepper.steps * stepper.final_cost(x)
        return x, cost

    def _ways(self, step: int, own: Tensor, paths: Paths) -> Tensor:
        """The signs of a step's nudges."""
        self._source.manual_seed(paths.seed // 3 + step)
        return self._coins(*own.shape)

    def _nudged(self, step: int, own: Tensor, paths: Paths) -> Tensor:
        if not paths.nudge:
            return own
        size = _NUDGE * self.corrections.action_unit
        return (own + size * self._ways(step, own, paths)).clamp(self.low, self.high)

    def _costs(
        self, weights: Tensor, paths: Paths, by: Tensor | float = 1.0, kept: list | None = None
    ) -> Tensor:
        """`[players, paths]`. Each step's states are added to `kept`."""
        corrections, gains = self.corrections, self.corrections.by_step(weights)
        x, total = self._start(paths, corrections.team_count), self.stake.new_zeros(())
        for step in range(self.stepper.steps):
            if kept is not None:
                kept.append(x)
            action, own, _ = self._act(step, x, gains, by)
            x, cost = self._move(step, x, action, self._nudged(step, own, paths), paths)
            total = total + corrections.own(cost, self.cost_rows)[:, 0].double()
        return total

    def _loyal_costs(self, paths: Paths) -> Tensor:
        """`[players, paths]` where nobody deviates, for which one copy of the paths will do."""
        x, total = self._start(paths, 1), self.stake.new_zeros(())
        for step in range(self.stepper.steps):
            action = self.stepper.allowed(self.strategy(step * self.stepper.h, x))
            x, cost = self._move(step, x, action, None, paths)
            total = total + cost[:, self.corrections.players].t().double()
        return total

    def _sweep(self, paths: Paths) -> Sweep:
        corrections, states = self.corrections, list[Tensor]()
        gains, total = (
            corrections.by_step(corrections.weights),
            self._costs(corrections.weights, paths, kept=states),
        )
        # With random signs, what teammates do to each other's costs is only noise.
        self._source.manual_seed(paths.seed // 5)
        signs = self._coins(len(total), 1, paths.size // _MIRRORS).tile(_MIRRORS)
        scale = 1 / self.scales.weight[corrections.players][:, None, None]
        later, found = None, []
        for step in reversed(range(self.stepper.steps)):
            with torch.enable_grad():
                x = states.pop().requires_grad_()
                action, own, features = self._act(step, x, gains, 1.0)
                own = self._nudged(step, own, paths)
                after, cost = self._move(step, x, action, own, paths)
                value = (corrections.own(cost, self.cost_rows) * signs / scale).sum()
                value = value + 0 * own.sum() + (0 if later is None else (after * later).sum())
                later, slope = torch.autograd.grad(value, (x, own), materialize_grads=True)
            slope, own = (slope * signs * scale).nan_to_num(0, 0, 0), own.detach()
            features = features.detach().nan_to_num(0, 0, 0).double()
            held = ((own <= self.low) & (slope > 0)) | ((own >= self.high) & (slope < 0))
            by_group = (part.unflatten(-1, (_MIRRORS, -1)) for part in (features, slope * ~held))
            pull = torch.einsum("pfeg,pmeg->gpfm", *(part.double() for part in by_group))
            found.append((slope, own, pull / _MIRRORS, features @ features.mT / paths.size))
        slopes, actions, pulls, grams = (torch.stack(p[::-1]) for p in zip(*found, strict=True))
        gradient = torch.einsum("sgpfm,sk->gpfkm", pulls, corrections.basis)
        return Sweep(total, slopes, actions, gradient, grams)

    def _curvature(self, plain: Sweep, paths: Paths) -> Tensor:
        """`[steps, players, m]`, from the same paths with every action nudged at random."""
        nudged = self._sweep(paths._replace(nudge=True))
        change = (nudged.actions - plain.actions).nan_to_num(0, 0, 0).double()
        coins = torch.stack([self._ways(k, change[k], paths) for k in range(len(change))])
        answer = ((nudged.slopes - plain.slopes) * coins).double().mean(-1)
        curvature = (answer / (change * coins).mean(-1)).nan_to_num(0, 0, 0)
        # Too large a curvature only shortens a step, and too small a one could be noise.
        around = torch.nn.functional.avg_pool1d(curvature.permute(1, 2, 0), 7, 1, 3, False, False)
        curvature = curvature.abs().maximum(around.permute(2, 0, 1).abs())
        # A cost that is linear in the action has none, and its step must still be finite.
        lever = self.scales.lever[self.corrections.players]
        curvature = curvature.maximum(plain.slopes.mean(-1).abs() / (100 * lever))
        if not self.stake.any():
            square = plain.actions.nan_to_num(0, 0, 0).double().square().mean(-1)
            self.stake = (curvature * (square + (1e-2 * lever) ** 2)).sum((0, 2)) / 2
        return curvature

    def train(self, paths: int, rounds: int, advance: Callable[[float], None]) -> None:
        """Rounds of `paths` each. Once the steps are small, several rounds' targets are pooled."""
        corrections, gained, idle = self.corrections, torch.zeros_like(self.stake), 0
        pool: list[Tensor] = []
        for number in range(rounds):
            chunks = [c._replace(jitter=True) for c in self._chunks(paths, "training", number)]
            first = self._sweep(chunks[0])
            if not pool:
                curvature = self._curvature(first, chunks[0])
            rest = [self._sweep(chunk)[3:] for chunk in chunks[1:]]
            gradients, grams = zip(first[3:], *rest, strict=True)
            factor = corrections.metric(torch.stack(grams).mean(0), curvature)
            pool.append(corrections.targets(torch.cat(gradients), factor))
            change, bend = corrections.change(torch.cat(pool, -1), factor, len(pool) > 1)
            trusted = len(pool) > 1 and bool((bend / 2 <= _SMALL**2 * (self.stake + gained)).all())
            length = (
                torch.ones_like(bend) if trusted else self._length(change, bend, first, chunks[0])
            )
            corrections.weights += length[:, None, None, None] * change
            saved = length * bend / 2
            gained += saved
            advance((number + 1) / rounds)
            idle = (
                (idle + 1)
                * (len(pool) > 1)
                * bool((bend / 2 <= 0.015 * gained + _NEGLIGIBLE * self.stake).all())
            )
            if idle == 1 + (paths < 512):
                break
            if ((saved > _SMALL * (self.stake + gained)) | (length < 0.3)).any():
                pool.clear()

    def _length(self, change: Tensor, bend: Tensor, first: Sweep, paths: Paths) -> Tensor:
        """How much of `change` suits each player: less where its cost bends more than `bend`."""
        slope, sound = (first.gradient.mean(0) * change).sum((1, 2, 3)), first.cost.isfinite()
        length, taken = torch.ones_like(slope), torch.zeros_like(slope)
        settled = bend <= 1e-3 * _NEGLIGIBLE * self.stake  # too little to be seen
        taken[settled] = 1.0
        for _ in range(_HALVINGS):
            if settled.all():
                break
            trial = (
                self.corrections.weights
                + taken.where(settled, length)[:, None, None, None] * change
            )
            rise = (self._costs(trial, paths) - first.cost).where(sound, 0.0).mean(1)
            seen = 2 * (rise.nan_to_num(math.inf, math.inf, math.inf) - length * slope) / length**2
            best = torch.where(seen > 0, bend / seen, length)
            good = ~settled & (best >= 0.4 * length)
            taken, settled = torch.where(good, best.minimum(length), taken), settled | good
            length = best.maximum(length / 8)
        return taken

    def measure(
        self, most: int, exactly: bool, advance: Callable[[float], None]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Each player's mean saving, its standard error, and its cost."""
        parts, done, wanted = [], 0, most if exactly else min(most, 512)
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
                lost = cost.isnan().double().mean(1) > 0.05
                return gain, stderr, cost.nanmean(1).masked_fill(lost, math.nan)

    def _savings(self, paths: Paths) -> Tensor:
        """`[2, players, groups]`: the saving and the cost on each independent group of paths."""
        weights = self.corrections.weights
        if self.alone:
            loyal, deviant = self._loyal_costs(paths), self._costs(weights, paths)
        else:
            # A random half of a team deviates in one rollout, and the rest in its twin. What
            # teammates do to each other's costs then has mean zero, and shows in the error.
            self._source.manual_seed(paths.seed // 5)
            side = self._coins(len(weights), 1, paths.size // _MIRRORS).tile(_MIRRORS) > 0
            one, other = (self._costs(weights, paths, by) for by in (side, ~side))
            loyal, deviant = one.where(~side[:, 0], other), one.where(side[:, 0], other)
        return torch.stack([loyal - deviant, loyal]).unflatten(2, (_MIRRORS, -1)).mean(2)
