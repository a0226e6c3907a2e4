"""Cheap passes over the steps, which say where rollouts are needed and how many."""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.evaluation.scales import Scales, signs, span
from pyg_ntm.evaluation.verdict import WORST
from pyg_ntm.model.dynamics import paths_innermost
from pyg_ntm.model.stepper import Strategy, add_cost, rollout

PATHS = 8  # of the first two passes
_HIDDEN = 0.15  # of a limit: the most that may hide in one stretch of time
_STANDS_OUT = 20  # times the players' mean
_PIECES = 5  # into which a rough stretch of time is cut
# Evenly spaced multiples of one draw of noise. They are lopsided, so that an even function shows.
_ALONG_A_LINE = (-2.0, -0.5, 1.0, 2.5)
_NUDGE, _LOOK_EVERY = 0.3, 10  # of the action's unit; steps
_CUT_OFF = 0.03  # of the root of tol: the share of a gradient that a short rollout may leave out
_ROUNDING = 100  # times the precision
_BEND = 1e-4  # of a cost's variation: a smaller third difference is rounding


class Rough(NamedTuple):
    """Steps of which the steps around them say little, and the players who alone make some so."""

    steps: np.ndarray
    lone_steps: np.ndarray
    lone_players: Tensor  # [N]


def rough_steps(
    scales: Scales, strategy: Strategy, states: dict[int, Tensor], per_size: Tensor, tol: float
) -> Rough:
    """Between two steps of `states`, the game and the strategy are called at every step.

    If neither strays from a straight line in time, the residual does not either. A stretch in which
    one does is cut up. `per_size` `[N, m]` turns a squared change of action into a residual.
    """
    active, found, lone_steps = scales.stepper.active, set[int](), set[int]()
    lone_players = active & False
    stretches = [(*pair, states[pair[0]]) for pair in itertools.pairwise(sorted(states))]
    while stretches:
        first, last, x = stretches.pop()
        if last - first < 2:
            continue
        hidden = _hidden(scales, strategy, range(first, last + 1), x, per_size) * active
        mean = hidden.sum() / active.sum()
        lone = hidden > (_HIDDEN * WORST * tol + _STANDS_OUT * mean)
        of_many, of_one = torch.stack([mean > _HIDDEN * tol, lone.any()]).tolist()
        if of_many or of_one:
            steps = np.unique(np.linspace(first, last, _PIECES + 1).round()).astype(int).tolist()
            stretches += [(*pair, x) for pair in itertools.pairwise(steps)]
            found.update(steps)
            lone_steps.update(steps * of_one)
            lone_players |= lone
    return Rough(np.array(sorted(found), int), np.array(sorted(lone_steps), int), lone_players)


def _hidden(
    scales: Scales, strategy: Strategy, steps: range, x: Tensor, per_size: Tensor
) -> Tensor:
    """For each player, about how large a residual could lie between the ends of `steps`."""
    stepper, half, t = scales.stepper, len(x) // 2, steps[0] * scales.stepper.h
    # The game is called at each state twice, since its actions' part may be small beside the rest.
    twice, held = paths_innermost(x[:half].repeat(2, 1, 1)), stepper.act(strategy, t, x[:half])
    moved = held + _NUDGE * scales.unit * signs(x, held.shape, stepper.generator(steps[0]))
    actions = paths_innermost(stepper.clip(t, twice, torch.cat([held, moved])))

    def results(step: int) -> list[Tensor]:
        move = stepper.move(step * stepper.h, twice, actions)
        parts = (move.mean - twice, move.own, move.common, move.cost[..., None])
        terms = [part.flatten(2) for part in parts if part is not None and len(part) > 1]
        return [stepper.act(strategy, step * stepper.h, x), *terms]

    def contrasts(term: Tensor) -> Tensor:
        """`[2, half, N, components]`: between two actions at one state, and between two states."""
        plain, other = term.contiguous().chunk(2)
        return torch.stack([other - plain, plain - plain.roll(1, 0)])

    first, last = results(steps[0]), results(steps[-1])
    sums = [0 * first[0], *(0 * contrasts(term) for term in first[1:])]
    for step in steps[1:-1]:
        share, now = (step - steps[0]) / (steps[-1] - steps[0]), results(step)
        if not len(first) == len(now) == len(last):  # a term comes and goes
            return torch.ones_like(per_size[:, 0])
        action, *terms = (n - a.lerp(b, share) for n, a, b in zip(now, first, last, strict=True))
        for total, stray in zip(sums, [action, *map(contrasts, terms)], strict=True):
            total.addcmul_(stray, stray)
    # One freak state is the rollouts' business, and is left out.
    squares = sums[0].contiguous().nan_to_num(0)
    hidden = ((squares.sum(0) - squares.amax(0)) / (len(x) - 1) * per_size).sum(-1)
    for total, a, b in zip(sums[1:], first[1:], last[1:], strict=True):
        size = (contrasts(a).square() + contrasts(b).square()).nansum(1) / 2
        rounding = (_ROUNDING * stepper.precision * a[0].nan_to_num(0)).square()
        hidden = hidden + (total.nansum(1) / (size + rounding)).nan_to_num(0, 1e9).amax((0, 2))
    return hidden / stepper.steps


def noise_averages_out(scales: Scales, strategy: Strategy, x: Tensor, seed: int) -> bool:
    """Whether every player's cost-to-go is quadratic in the states and in the noise.

    Its gradient is then affine, so the mean over rollouts is that of one rollout without noise.
    This follows two lines through the first states `x` and through the draws of every step.
    """
    stepper, along = scales.stepper, x.new_tensor(_ALONG_A_LINE).repeat_interleave(2)
    if scales.steers_noise:
        return False
    shares = ((along - along[0]) / (along[-1] - along[0]))[:, None, None]
    x = paths_innermost(torch.lerp(x[:2].repeat(4, 1, 1), x[2:4].repeat(4, 1, 1), shares))
    source, spread = stepper.generator(seed, "lines"), torch.eye(2).to(x).repeat(1, 4) * along

    def noise(step: int) -> tuple[Tensor, Tensor]:
        own, common = (part.movedim(0, -1) @ spread for part in stepper.draw(2, source))
        return own.movedim(-1, 0), common.movedim(-1, 0)

    total = x.new_zeros(())
    for step in rollout(stepper, strategy, x, noise):
        total = add_cost(stepper, total, step)
        if step.number in (1, stepper.steps - 1):  # most games that bend do so at once
            line = total.contiguous().unflatten(0, (4, 2))
            bend = line.diff(3, 0).abs().amax((0, 1))
            if not (bend <= _BEND * (line.amax((0, 1)) - line.amin((0, 1)))).all():
                return False
    return True


def steps_remembered(scales: Scales, strategy: Strategy, x: Tensor, tol: float, seed: int) -> int:
    """Without a horizon: for how many steps an action at the states `x` has an effect that counts.

    Feedback often undoes it long before the discount does. Paths with and without a change of
    action share their noise, until what is left of each difference would add little to its sum
    even if only the discount shrank it from then on.
    """
    stepper, source = scales.stepper, scales.stepper.generator(seed, "memory")
    action = stepper.act(strategy, 0.0, x)
    change = _NUDGE * scales.unit * signs(x, action.shape, source)
    actions = torch.cat([action, action + change])
    # An action that varies little beside its level needs more of its gradient's digits.
    less, same, more = (
        stepper.move(0.0, x, stepper.clip(0.0, x, action + side * change)).cost
        for side in (-1, 0, 1)
    )
    varies = (less - 2 * same + more).abs().nanmean(0) / (more - less).abs().nanmean(0) / _NUDGE
    cut_off = _CUT_OFF * tol**0.5 * varies.nan_to_num(1).clamp(max=1)[:, None]

    def noise(step: int) -> tuple[Tensor, Tensor]:
        own, common = stepper.draw(len(x), source)
        return torch.cat([own, own]), torch.cat([common, common])

    total = recent = x.new_zeros(())
    paths = rollout(
        stepper, lambda t, y: strategy(t, y) if t else actions, x.repeat(2, 1, 1), noise
    )
    for done, step in enumerate(itertools.islice(paths, 1, None), 1):
        plain, changed = torch.cat([step.x, step.move.cost[..., None]], 2).chunk(2)
        recent = recent + stepper.decay**done * (changed - plain).abs().nan_to_num(0).sum(0)
        if done % _LOOK_EVERY == 0:
            total = total + recent
            if (recent * span(stepper) / _LOOK_EVERY <= cut_off * total).all():
                return done
            recent = 0 * recent
    return stepper.steps
