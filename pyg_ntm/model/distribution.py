"""Where a strategy takes the states, in what units, and which states lie beside its paths."""

from collections.abc import Container, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from pyg_ntm.model.boundaries import LogTransform, find_walls
from pyg_ntm.model.stepper import Stepper, Strategy
from pyg_ntm.runtime import seeds

_EXPLODED = 1e15  # its square still fits in float32
_HEADROOM = 4.0  # times the largest state seen: how far a move by a factor may go
_MOST_TIED = 100  # states, beyond which ties are not sought
_KNEE = 1e-3  # of the least state seen: below this the logarithm gives way to a line


@dataclass
class StateDistribution:
    """States along a strategy's paths. The other tensors are `[N, d]` or `[N, m]`.

    Attributes:
        states: `[paths, N, d]` at each step that was kept.
        transform: The logarithm, for the components that keep to one side of a boundary.
        limits: `[2, N, d]`, what a state beside the paths stays above and below.
        spread: How far the warped states range, over paths and time. Never zero.
        action: The actions' root mean square.
        action_mean, action_spread: Their mean and standard deviation, over paths and time.
        action_scale: A change of action that moves the states by their spread over the horizon.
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
    action: Tensor
    action_mean: Tensor
    action_spread: Tensor
    action_scale: Tensor
    cost: Tensor
    diverged: float
    ties: Tensor | None = None

    def widen(self, x: Tensor, amount: float, generator: torch.Generator) -> Tensor:
        """`x` moved at random by about `amount` of the spread, within the bounds on states."""
        noise = torch.randn(*x.shape[1:], len(x), generator=generator, device=x.device)
        return self.shift(x, amount * noise.movedim(-1, 0).to(x.dtype))

    def shift(self, x: Tensor, by: Tensor) -> Tensor:
        """`x` moved by `by` spreads. A state that must stay positive moves by a factor."""
        by = by * self.spread.to(x.dtype)
        if self.ties is not None:  # what is left of the move keeps its length
            by = by * (len(self.ties) / (len(self.ties) - self.ties.trace())).sqrt().to(x.dtype)
        by = torch.where(self.transform.width > 0, x * by.clamp(-5, 5).expm1(), by)
        room = torch.where(by < 0, self.limits[0], self.limits[1]).to(x.dtype) - x
        moved = x + torch.where(room.isfinite() & (room * by > 0), by / (1 + by / room), by)
        if self.ties is not None:
            moved = moved - ((moved - x).flatten(1) @ self.ties.to(x.dtype)).view(x.shape)
            moved = moved.where(
                ((self.transform.width == 0) | (moved > 0)).all((1, 2), keepdim=True), x
            )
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


@torch.no_grad()
def undefined(stepper: Stepper, step: int, x: Tensor, strategy: Strategy) -> Tensor:
    """`[paths, N]`: whose dynamics or cost are not finite at the states `x`."""
    if step == stepper.steps and not stepper.endless:
        return ~stepper.final_cost(x).isfinite()
    t = step * stepper.h
    return ~stepper.move(t, x, stepper.allowed(strategy(t, x))).total().isfinite()


@torch.no_grad()
def travel(
    stepper: Stepper, strategy: Strategy, paths: int, seed: int
) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """The states, the actions, the step's cost, and the next states before any is held."""
    x = stepper.inside(stepper.initial(paths, seeds.derive(seed, "initial")))
    source = stepper.generator(seed, "noise")
    for step in range(stepper.steps):
        action = stepper.allowed(strategy(step * stepper.h, x))
        move = stepper.move(step * stepper.h, x, action)
        after = stepper.after(move, *stepper.draw(paths, source))
        yield x, action, move.cost, after
        x = torch.where(after.abs() < _EXPLODED, after, x)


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
    states, samples, stride = {}, [], max(1, stepper.steps // 6)
    square = cost = stepper.low.new_zeros(())
    least, most = (stepper.floor.new_full((), end) for end in (torch.inf, -torch.inf))
    for step, (x, action, running, after) in enumerate(travel(stepper, strategy, paths, seed)):
        if keep is None or step in keep:
            states[step] = x
        if step % stride == 0:
            samples.append((x, action))
        square = square + action.square().mean(0).nan_to_num(0, 0, 0)
        cost = cost.add(running, alpha=stepper.decay**step)
        least, most, last = torch.minimum(least, x), torch.maximum(most, x), after
    held = ~(last.abs() < _EXPLODED)
    x = torch.where(held, x, last)
    if keep is None or stepper.steps in keep:
        states[stepper.steps] = x
    samples.append((x, action))
    cost = cost + stepper.decay**stepper.steps * stepper.final_cost(x)
    blown, cost = (held.any(2) | ~cost.isfinite()).float().mean(), cost.mean(0)
    least, most = torch.minimum(least, x), torch.maximum(most, x)
    x, action = (part[:16] for part in samples[len(samples) // 2])
    # An Euler step takes a rare path below zero even where the game itself would not.
    positive, least = (least > 0).sum(0) >= 0.9 * paths, least.where(least > 0, torch.inf).amin(0)
    x, most = x.where(~positive | (x > 0), least), most.amax(0)
    logged, at_zero, at_one = find_walls(stepper, x, action, positive, most < 1)
    knee, far = torch.where(logged, _KNEE * least, 0.0), torch.full_like(least, torch.inf)
    top = (_HEADROOM * most).where(logged, far).masked_fill(at_one, 1.0)
    walls = torch.stack([(-far).masked_fill(at_zero & ~logged, 0.0), top])
    transform = LogTransform(torch.zeros_like(knee), knee)
    spread = _spread(stepper, [transform(x) for x, _ in samples], logged, idle)
    unit = torch.where(knee > 0, x.abs().median(0).values, 1.0) * spread
    action_size, lever = (square / stepper.steps).sqrt(), _lever(stepper, x, action, unit)
    actions = torch.cat([action for _, action in samples]).nan_to_num(0, 0, 0)
    ties = _ties(stepper, strategy, lever, seed)
    return StateDistribution(
        stepper,
        states,
        transform,
        walls,
        spread,
        action_size,
        actions.mean(0),
        actions.std(0),
        lever,
        cost,
        float(blown),
        ties,
    )


def _ties(stepper: Stepper, strategy: Strategy, lever: Tensor, seed: int) -> Tensor | None:
    """Linear relations between the states that hold although all players deviate at random."""
    size, source = stepper.players * stepper.d, stepper.generator(seed, "ties")
    if not 1 < size <= _MOST_TIED:
        return None

    def erratic(t: float, x: Tensor) -> Tensor:
        action = stepper.allowed(strategy(t, x))
        noise = torch.rand(action.shape, generator=source, device=x.device) - 0.5
        return action + noise * action.abs().where(action != 0, lever)

    visits, gram = travel(stepper, erratic, 16 + size, seed), lever.new_zeros(size, size).double()
    for step, (*_, after) in enumerate(visits, 1):
        moves = (after - after[0]).flatten(1).double()
        if not (moves.abs() < _EXPLODED).all():
            break
        gram += moves.T @ moves / moves.square().sum().clamp(min=1e-300)
        if step in (2, 6) and _null_projection(gram) is None:
            return None
    return _null_projection(gram)


def _null_projection(gram: Tensor) -> Tensor | None:
    """Onto the directions without variance, among the components that have some."""
    varied = gram.diagonal() > 0
    scale = gram.diagonal().sqrt().where(varied, 1.0)
    values, vectors = torch.linalg.eigh(gram / scale / scale[:, None] + torch.diag(~varied))
    fixed = vectors[:, values < 1e-9]
    return (fixed / scale[:, None]) @ (fixed.T * scale) if fixed.shape[1] else None


def trimmed(x: Tensor) -> Tensor:
    """States with the paths that are far from all others drawn in."""
    if len(x) < 32:
        return x
    middle = x.median(0).values
    far = 4 * (x - middle).abs().kthvalue(int(0.9 * len(x)), 0).values
    return x.clamp(middle - far, middle + far)


def _spread(stepper: Stepper, samples: list[Tensor], logged: Tensor, idle: bool) -> Tensor:
    samples = [trimmed(x) for x in samples]
    means = torch.stack([x.mean(0) for x in samples])
    scatter = torch.stack([(x - x.mean(0)).square().mean(0) for x in samples]).mean(0).sqrt()
    spread = torch.maximum(scatter, 0.5 * means.std(0, correction=0))
    size, rounding = torch.where(logged, 1.0, means.abs().mean(0)), 100 * stepper.precision
    # A component that never moves is measured by its size, or else by its peers.
    moves = (scatter > rounding * size) | (spread > (1e-3 if idle else rounding) * size)
    spread = torch.where(moves, spread, 0.2 * size)
    return _filled(spread.where(spread > rounding**2 * spread.amax(0), 0.0))


def _filled(sizes: Tensor) -> Tensor:
    """`[N, features]` with each zero replaced by its feature's median, or by 1."""
    known = sizes.where((sizes > 0) & sizes.isfinite(), torch.nan)
    return torch.where(known.isnan(), known.nanmedian(0).values.nan_to_num(1.0), sizes)


def _lever(stepper: Stepper, x: Tensor, action: Tensor, unit: Tensor) -> Tensor:
    action = action.detach().clone().requires_grad_()
    source, strength = stepper.generator(0, "lever"), torch.zeros_like(stepper.low)
    with torch.enable_grad():
        move = stepper.move(stepper.h * (stepper.steps // 2), x, action)
        for part, times in zip(move[:3], (stepper.steps, *[stepper.steps**0.5] * 2), strict=True):
            if part is not None and part.requires_grad:
                part = part.sum(-1) if part.dim() == 4 else part
                signs = torch.randn(x.shape, generator=source, device=x.device).sign()
                total = (part * signs / unit).sum()
                grad = torch.autograd.grad(total, action, retain_graph=True, materialize_grads=True)
                strength += times * grad[0].nan_to_num(0, 0, 0).square().mean(0).sqrt()
    room = (stepper.high - stepper.low) / 2
    return torch.minimum(_filled(1 / strength), room.where(room > 0, torch.inf))
