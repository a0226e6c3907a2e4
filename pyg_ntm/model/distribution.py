"""Where a strategy takes the states, in what units, and which states lie beside its paths.

Every scale here is a difference that the game itself makes, never a distance from zero. So all of
them follow a shift or a rescaling of any state, action or cost.
"""

from collections.abc import Container, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from pyg_ntm.model.boundaries import LogTransform, find_boundary
from pyg_ntm.model.search import own_minimum
from pyg_ntm.model.stepper import Stepper, Strategy, rollout
from pyg_ntm.runtime import seeds

EXPLODED = 1e15  # a state beyond this has diverged; its square still fits in float32
_SAMPLED_STEPS = 6  # at which the scales are measured
_PROBED_PATHS = 16  # on which the game is called again, for its boundaries and its actions' effect
_ONE_SIDED = 0.9  # of the paths keep to one side of a boundary; a step takes a rare one across
_HEADROOM = 4.0  # times the greatest distance from a boundary: how far a move by a factor may go
_LOG_WIDTH = 1e-3  # of the least distance from a boundary: below it, the logarithm becomes a line
_STILL = 0.2  # of the distance over which its cost levels out: the spread of a state without noise
_FAINT = 1e-5  # of that distance: less noise than this is none
_AT_A_WALL = 1e-4  # of a move: a state with less room than this has none
_MOST_TIED = 100  # states, beyond which ties are not sought
_TIED = 1e-9  # a direction with less variance than this, in standard units, has none


@dataclass
class StateDistribution:
    """States along a strategy's paths. The other tensors are `[N, d]` or `[N, m]`.

    Attributes:
        states: `[paths, N, d]` at each step that was kept.
        transform: The logarithm, for the components that keep to one side of a boundary.
        limits: `[2, N, d]`, what a state beside the paths stays above and below.
        spread: How far the transformed states range, over paths and time. Never zero.
        action_mean, action_spread: The actions' mean and standard deviation, over paths and time.
        action_scale: A change of action that moves the states by their spread over the horizon.
            For an action that moves nothing, how much its best value varies with the states.
        cost: Each player's mean cost `[N]`.
        diverged: The share of players' paths whose cost or states left the numbers. Such states
            were held at their last value.
        ties: `[N d, N d]`, the projection of a move on the directions that no action or noise can
            take, as where several states are copies of one. `None` if none is known.
    """

    stepper: Stepper
    states: dict[int, Tensor]
    transform: LogTransform
    limits: Tensor
    spread: Tensor
    action_mean: Tensor
    action_spread: Tensor
    action_scale: Tensor
    cost: Tensor
    diverged: float
    ties: Tensor | None = None

    def shift(self, x: Tensor, by: Tensor) -> Tensor:
        """`x` moved by `by` spreads. A logged state's distance to its boundary is scaled."""
        by, transform = by * self.spread.to(x.dtype), self.transform
        if self.ties is not None:  # what is left of the move keeps its length
            by = by * (len(self.ties) / (len(self.ties) - self.ties.trace())).sqrt().to(x.dtype)
        height = x - transform.boundary.to(x.dtype)
        by = torch.where(transform.logged, height * by.clamp(-5, 5).expm1(), by)
        room = torch.where(by < 0, self.limits[0], self.limits[1]).to(x.dtype) - x
        moved = x + torch.where(room.isfinite() & (room * by > 0), by / (1 + by / room), by)
        if self.stepper.bounds_vary:  # a state that rests against a wall can only move inwards
            moved = moved.where(room.abs() > _AT_A_WALL * by.abs(), x - by)
        if self.ties is not None:
            moved = moved - ((moved - x).flatten(1) @ self.ties.to(x.dtype)).view(x.shape)
            moved = moved.where(transform.inside(moved).all((1, 2), keepdim=True), x)
        return self.stepper.inside(moved)

    def defined(self, step: int, moved: Tensor, x: Tensor, strategy: Strategy) -> Tensor:
        """`moved`, drawn back towards the visited `x` wherever the game is undefined."""
        stepper = self.stepper
        for share in (0.5, 0.25, 0.0, 0.0):
            bad = undefined(stepper, step, moved, strategy)
            if not bad.any():
                return moved
            moved = torch.where(bad[..., None], torch.lerp(x, moved, share), moved)
        return torch.where(
            undefined(stepper, step, moved, strategy).any(1)[:, None, None], x, moved
        )


def constant(action: Tensor) -> Strategy:
    """The strategy that plays `action` `[N, m]` at all times and states."""
    return lambda t, x: action.to(x.dtype)[..., None].expand(-1, -1, len(x)).movedim(-1, 0)


@torch.no_grad()
def undefined(stepper: Stepper, step: int, x: Tensor, strategy: Strategy) -> Tensor:
    """`[paths, N]`: whose dynamics or cost are not finite at the states `x`."""
    if step == stepper.steps and not stepper.endless:
        return ~stepper.final_cost(x).isfinite()
    t = step * stepper.h
    return ~stepper.move(t, x, stepper.act(strategy, t, x)).total().isfinite()


@torch.no_grad()
def travel(
    stepper: Stepper, strategy: Strategy, paths: int, seed: int
) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """A rollout that holds a diverging state at its last value, so that the others can go on.

    It yields the states, the actions, the step's cost, and the next states before any is held.
    """
    x = stepper.inside(stepper.initial(paths, seeds.derive(seed, "initial")))
    noise = stepper.noise(paths, stepper.generator(seed, "noise"))
    for number in range(stepper.steps):
        step = next(rollout(stepper, strategy, x, noise, number))
        yield x, step.action, step.move.cost, step.after
        x = torch.where(step.after.abs() < EXPLODED, step.after, x)


@torch.no_grad()
def sample_states(
    stepper: Stepper,
    strategy: Strategy,
    paths: int,
    seed: int,
    keep: Container[int] | None = None,
    idle: bool = False,
) -> StateDistribution:
    """Simulate `strategy`, and keep the states at the steps `keep`, by default all.

    An `idle` strategy's actions are arbitrary, so a small move that they make sets no unit.
    """
    states, samples, stride = {}, [], max(1, stepper.steps // _SAMPLED_STEPS)
    cost = total = square = stepper.low.new_zeros(())
    least, most = (stepper.floor.new_full((), end) for end in (torch.inf, -torch.inf))
    for step, (x, action, running, after) in enumerate(travel(stepper, strategy, paths, seed)):
        if keep is None or step in keep:
            states[step] = x
        if step % stride == 0:
            samples.append((x, action))
        change = (action - samples[0][1][0]).nan_to_num(0, 0, 0)
        total, square = total + change, square.addcmul(change, change)
        cost = cost.add(running, alpha=stepper.decay**step)
        least, most, last = torch.minimum(least, x), torch.maximum(most, x), after
    held = ~(last.abs() < EXPLODED)
    x = torch.where(held, x, last)
    if keep is None or stepper.steps in keep:
        states[stepper.steps] = x
    samples.append((x, action))
    cost = cost + stepper.decay**stepper.steps * stepper.final_cost(x)
    diverged = float((held.any(2) | ~cost.isfinite()).float().mean())
    extremes = torch.stack([torch.minimum(least, x), torch.maximum(most, x)])

    # A few paths' states and actions, each from another time.
    picks = [(k % len(samples), k % paths) for k in range(min(paths, _PROBED_PATHS))]
    x, action = (torch.stack([samples[k][j][path] for k, path in picks]) for j in (0, 1))
    transform, limits = _transform(stepper, x, action, extremes)
    spread = _spread(stepper, [x for x, _ in samples], action, transform, idle)
    scale = _action_scale(stepper, x, action, middle(transform.unit(x)) * spread)
    scale = _filled(_varying_response(stepper, x, action, scale))
    room = (stepper.high - stepper.low) / 2
    scale = torch.minimum(scale, room.where(room > 0, torch.inf))
    total, square = (part.mean(0) / stepper.steps for part in (total, square))
    mean, deviation = samples[0][1][0] + total, (square - total**2).clamp(min=0).sqrt()
    ties = _ties(stepper, strategy, scale, seed)
    return StateDistribution(
        stepper,
        states,
        transform,
        limits,
        spread,
        mean,
        deviation,
        scale,
        cost.mean(0),
        diverged,
        ties,
    )


def middle(x: Tensor) -> Tensor:
    """The median along the first axis, leaving NaN out. PyTorch's own is not deterministic."""
    place = ((~x.isnan()).sum(0, keepdim=True) - 1).clamp(min=0) // 2
    return x.sort(0).values.gather(0, place)[0]


def trimmed(x: Tensor) -> Tensor:
    """States with the paths that are far from all others drawn in."""
    if len(x) < 32:
        return x
    centre = middle(x)
    far = 4 * (x - centre).abs().sort(0).values[int(0.9 * len(x)) - 1]
    return x.clamp(centre - far, centre + far)


def _filled(sizes: Tensor) -> Tensor:
    """`[N, features]` with each zero replaced by its feature's median, or by 1."""
    known = sizes.where((sizes > 0) & sizes.isfinite(), torch.nan)
    return torch.where(known.isnan(), middle(known).nan_to_num(1.0), sizes)


def _transform(
    stepper: Stepper, x: Tensor, action: Tensor, extremes: Tensor
) -> tuple[LogTransform, Tensor]:
    """The log transform and the limits, given each path's least and greatest states."""
    least, most = extremes[0].amin(0), extremes[1].amax(0)
    scale = _action_scale(stepper, x, action, (most - least).maximum(1e-2 * most.abs()))
    shares = torch.rand(action.shape, generator=stepper.generator(0), device=x.device) - 0.5
    action = (action + 1e-2 * _filled(scale) * shares).clamp(stepper.low, stepper.high)
    boundary, width, limits = torch.zeros_like(least), torch.zeros_like(least), []
    for side, nearest in zip((-1, 1), extremes, strict=True):
        place, logged = find_boundary(stepper, x, action, side)
        distance = side * (place - nearest)
        kept = (distance > 0).float().mean(0) >= _ONE_SIDED
        logged = logged & kept & (width == 0)
        closest = distance.where(distance > 0, torch.inf).amin(0)
        boundary, width = place.where(logged, boundary), width.where(~logged, -side * closest)
        limits.append(place.where(kept, side * torch.inf))
    low = torch.lerp(boundary, least, _HEADROOM).maximum(limits[0]).where(width < 0, limits[0])
    high = torch.lerp(boundary, most, _HEADROOM).minimum(limits[1]).where(width > 0, limits[1])
    for wall in _walls(stepper, x):
        slack = stepper.precision**0.5 * (most - least)
        low = low.where(~(wall < least + slack), low.maximum(wall))
        high = high.where(~(wall > most - slack), high.minimum(wall))
    ends = low.maximum(stepper.floor), high.minimum(stepper.ceiling)
    return LogTransform(boundary, _LOG_WIDTH * width), torch.stack(ends)


def _walls(stepper: Stepper, x: Tensor) -> Iterator[Tensor]:
    """`[N, d]`: where bounds on the actions bring a state to a dead stop, and elsewhere NaN.

    That is how a user says that a battery cannot be overfilled, or that a saver cannot borrow.
    """
    for end in (-EXPLODED, EXPLODED) if stepper.bounds_vary else ():
        pushing = constant(torch.full_like(stepper.low, end))
        noise, last = stepper.noise(len(x), stepper.generator(0, "walls")), x
        for step in rollout(stepper, pushing, x, noise, costs=False):
            before, last = last, step.after
        rounding = 100 * stepper.precision * x.abs().amax(0)
        stopped = (torch.cat([before, last]) - last[0]).abs().amax(0) <= rounding
        yield last[0].where(stopped & ((x - last).abs().amax(0) > rounding), torch.nan)


def _spread(
    stepper: Stepper, samples: list[Tensor], action: Tensor, transform: LogTransform, idle: bool
) -> Tensor:
    x, logs = samples[0].mean(0), bool(transform.logged.any())
    samples = [trimmed(transform(x) if logs else x).contiguous() for x in samples]
    means = torch.stack([z.mean(0) for z in samples])
    scatter = torch.stack([(z - z.mean(0)).square().mean(0) for z in samples]).mean(0).sqrt()
    spread = torch.maximum(scatter, 0.5 * means.std(0, correction=0))
    rounding = 100 * stepper.precision * means.abs().mean(0)
    noise = scatter if idle else spread
    if (noise > _FAINT * (1 + means.abs().mean(0))).all():
        return spread

    def cost(x: Tensor) -> Tensor:
        step = stepper.move(0.0, x, action[:1].expand(len(x), -1, -1))
        return stepper.steps * step.cost + stepper.final_cost(x)

    # A state that nothing shakes is measured by the distance over which its cost levels out.
    halfway = own_minimum(cost, x, stepper.floor, stepper.ceiling, stepper.precision, 0.5)[0]
    distance = (2 * (halfway - x).abs()).masked_fill(transform.logged, 1.0)
    wanted = spread.where(noise > rounding + _FAINT * distance, spread.maximum(_STILL * distance))
    return _filled(wanted.where(wanted > rounding + _FAINT**2 * wanted.amax(0), 0.0))


def _action_scale(stepper: Stepper, x: Tensor, action: Tensor, unit: Tensor) -> Tensor:
    """The change of action that moves the states by `unit`; infinite if it moves nothing."""
    action, unit = action.detach().clone().requires_grad_(), _filled(unit)
    source, strength = stepper.generator(0, "effect"), torch.zeros_like(stepper.low)
    with torch.enable_grad():
        move = stepper.move(stepper.h * (stepper.steps // 2), x, action)
        for part, times in zip(move[:3], (stepper.steps, *[stepper.steps**0.5] * 2), strict=True):
            if part is not None and part.requires_grad:
                part = part.sum(-1) if part.dim() == 4 else part
                signs = torch.randn(x.shape, generator=source, device=x.device).sign()
                total = (part * signs / unit).sum()
                grad = torch.autograd.grad(total, action, retain_graph=True, materialize_grads=True)
                strength += times * grad[0].nan_to_num(0, 0, 0).square().mean(0).sqrt()
    return 1 / strength


def _varying_response(stepper: Stepper, x: Tensor, action: Tensor, scale: Tensor) -> Tensor:
    """`scale`, or where that is infinite, how much the best action differs between states."""
    if not (asked := scale.isinf() & (stepper.low < stepper.high)).any():
        return scale
    t, start = stepper.h * (stepper.steps // 2), action[0]
    low, high = stepper.low.where(asked, start), stepper.high.where(asked, start)

    def response(state: Tensor) -> Tensor:
        def cost(action: Tensor) -> Tensor:
            return stepper.move(t, state.expand(len(action), -1, -1), action).cost

        return own_minimum(cost, start, low, high, stepper.precision)[0]

    best = torch.stack([response(state) for state in x[:4]])
    varied = best.amax(0) - best.amin(0)
    return varied.where(varied > stepper.precision**0.5 * best.abs().amax(0), 0).where(asked, scale)


def _ties(stepper: Stepper, strategy: Strategy, scale: Tensor, seed: int) -> Tensor | None:
    """Linear relations between the states that hold although all players deviate at random."""
    size, source = stepper.players * stepper.d, stepper.generator(seed, "ties")
    if not 1 < size <= _MOST_TIED:
        return None

    def erratic(t: float, x: Tensor) -> Tensor:
        action = stepper.act(strategy, t, x)
        shares = torch.rand(action.shape, generator=source, device=x.device) - 0.5
        return action + 0.2 * shares * scale

    visits, gram = travel(stepper, erratic, 16 + size, seed), scale.new_zeros(size, size).double()
    for step, (*_, after) in enumerate(visits, 1):
        moves = (after - after[0]).flatten(1).double()
        gram += (moves.T @ moves / moves.square().sum()).nan_to_num(0, 0, 0)
        if step in (2, 6) and _null_projection(gram) is None:
            return None
    return _null_projection(gram)


def _null_projection(gram: Tensor) -> Tensor | None:
    """Onto the directions without variance, among the components that have some."""
    varied = gram.diagonal() > 0
    scale = gram.diagonal().sqrt().where(varied, 1.0)
    values, vectors = torch.linalg.eigh(gram / scale / scale[:, None] + torch.diag(~varied))
    fixed = vectors[:, values < _TIED]
    return (fixed / scale[:, None]) @ (fixed.T * scale) if fixed.shape[1] else None
