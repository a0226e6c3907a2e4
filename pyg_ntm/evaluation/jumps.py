"""Finding what a game's gradients miss: a jump, or a term cut off from autograd."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from pyg_ntm.evaluation.branches import Displacement
from pyg_ntm.model.distribution import StateDistribution
from pyg_ntm.model.stepper import Stepper, Strategy

_STATES = 2**15  # in one call of the game
_MOST_SEGMENTS, _FEW_SEGMENTS = 128, 16  # at the first step, and at each that differs from the last
_POINTS, _ORDER = 16, 4  # on a segment; differences of this order leave little of a smooth curve
_ZOOMS, _LASTING = 10, 4  # a jump keeps half its height over the last few of these
_NOTICED = 1e-3  # of how much a value varies
_ROUNDING = 100  # times the precision
_MISSED = 0.05  # the share of a change that a gradient may miss

_JUMP = (
    "{} has a jump (for player {!r}, at t={:.3g}), as a comparison, sign or round makes. A jump "
    "has no gradient, so the solver and its checks do not see it, and the answer may be wrong. "
    "Smooth it: write torch.sigmoid((level - x) / width) for x < level, and torch.tanh(x / width) "
    "for a sign, with a width of about one step's move of x"
)
_DETACHED = (
    "{} changes in a way that its gradient does not show (at t={:.3g}), so the solver and its "
    "checks miss that part, and the answer may be wrong. Write it in PyTorch, without detach, "
    "item, NumPy or no_grad; for a table, interpolate with torch.lerp"
)

# From points `[points, segments]` in [0, 1] to each method's values `[points, segments, entries]`.
Line = Callable[[Tensor], dict[str, Tensor]]


def headline(warning: str) -> str:
    """What is wrong with which method, without where it was seen."""
    return warning.partition(" (")[0]


def gradient_warnings(
    stepper: Stepper, distribution: StateDistribution, strategy: Strategy, seed: int
) -> list[str]:
    """A warning for each method that jumps, and for each that is cut off from autograd.

    The game is called at every step, along segments between states and actions near `strategy`'s.
    """
    found: dict[str, str] = {}
    with torch.inference_mode(False), torch.no_grad():
        ends = _ends(stepper, distribution, strategy, seed)
        points = torch.linspace(0, 1, _POINTS).to(ends[0])[:, None]
        for step, segments in _distinct_steps(stepper, ends):
            line, t = _line(stepper, step, [end[:, :segments] for end in ends]), step * stepper.h
            along = points.expand(-1, min(segments, ends[0].shape[1]))
            for name, values in line(along).items():
                if headline(_JUMP).format(name) in found:
                    continue
                size = _noticeable(stepper, values, ends[0])
                if (entry := _jump(line, name, along, values, size)) is not None:
                    player = stepper.game.names[entry * stepper.players // values.shape[-1]]
                    found[headline(_JUMP).format(name)] = _JUMP.format(name, player, t)
            for name in _detached(line, along[:1], stepper.precision):
                found.setdefault(headline(_DETACHED).format(name), _DETACHED.format(name, t))
    return list(found.values())


def _ends(
    stepper: Stepper, distribution: StateDistribution, strategy: Strategy, seed: int
) -> list[Tensor]:
    """The segments' states and actions, `[2, segments, N, ...]`. They come from all times."""
    segments = min(max(_STATES // (_POINTS * stepper.players * stepper.d), 1), _MOST_SEGMENTS)
    steps, states, actions = sorted(distribution.states, reverse=True), [], []
    displace, source = Displacement(distribution, seed), stepper.generator(seed)
    steps = steps[:: -(-len(steps) // (2 * segments))]
    for step in steps:
        x = displace.beside(step, strategy, -(-2 * segments // len(steps))).to(stepper.dtype)
        t = min(step, distribution.stepper.steps - 1) * stepper.h
        action = stepper.act(strategy, t, x)
        draws = torch.randn(action.shape, generator=source, device=x.device, dtype=x.dtype)
        action = action + draws * (distribution.action_spread + distribution.action_scale)
        states.append(x)
        actions.append(stepper.clip(t, x, action))
    count = sum(map(len, states))
    order = torch.randperm(max(count, 2 * segments), generator=source, device=stepper.device)
    order = order[: 2 * segments] % count
    return [torch.cat(part)[order].unflatten(0, (2, -1)) for part in (states, actions)]


def _distinct_steps(stepper: Stepper, ends: list[Tensor]) -> Iterator[tuple[int, int]]:
    """Each step at which the game is not as at the one before, and how many segments it gets."""
    last, few = dict[str, Tensor](), [end[:, :_FEW_SEGMENTS].flatten(0, 1) for end in ends]
    changed = []
    for step in range(1 if stepper.endless else stepper.steps):
        values = {name: v.nan_to_num(0, 0, 0) for name, v in _values(stepper, step, *few).items()}
        changed.append(stepper.active.new_full((), values.keys() != last.keys()))
        for name in values.keys() & last.keys():
            # A GPU sums in no fixed order, so even the same call is repeated only up to rounding.
            change = (values[name] - last[name]).abs()
            changed[-1] |= (change > _ROUNDING * stepper.precision * last[name].abs().amax(0)).any()
        last = values
    for step in torch.stack(changed).nonzero()[:, 0].tolist():
        yield step, _FEW_SEGMENTS if step else _MOST_SEGMENTS
    if not stepper.endless:
        yield stepper.steps, _MOST_SEGMENTS


def _values(stepper: Stepper, step: int, x: Tensor, action: Tensor) -> dict[str, Tensor]:
    """By the name of the game's method, with the leading axes `[paths, N]`."""
    if step == stepper.steps:
        return {"terminal_cost": stepper.final_cost(x)}
    move = stepper.move(step * stepper.h, x, action)
    values = {
        "running_cost": move.cost,
        "drift": move.mean - x,
        "noise_matrix" if stepper.mixes_noise else "volatility": move.own,
        "common_volatility": move.common,
    }
    return {
        name: value.expand(-1, stepper.players, *value.shape[2:])
        for name, value in values.items()
        if value is not None and len(value) > 1
    }


def _line(stepper: Stepper, step: int, ends: list[Tensor]) -> Line:
    def line(points: Tensor) -> dict[str, Tensor]:
        x, action = (end[0].lerp(end[1], points[..., None, None]).flatten(0, 1) for end in ends)
        return {
            name: v.reshape(*points.shape, -1)
            for name, v in _values(stepper, step, x, action).items()
        }

    return line


def _noticeable(stepper: Stepper, values: Tensor, ends: Tensor) -> Tensor:
    """For each entry, the least jump that matters and that rounding cannot make."""
    values, largest = values.nan_to_num(0, 0, 0), ends.abs().amax((0, 1))
    varies, size = (values.amax(0) - values.amin(0)).mean(0), values.abs().amax((0, 1))
    offset = (largest / (ends[0] - ends[1]).abs().amax(0)).nan_to_num(1, 1).median()
    # A drift is known only as a part of the next state.
    size = size + largest.flatten() if size.numel() == largest.numel() else size
    return _NOTICED * varies + _ROUNDING * stepper.precision * (size + offset * varies) + 1e-30


def _jump(line: Line, name: str, points: Tensor, values: Tensor, size: Tensor) -> int | None:
    """Zoom in on each segment's roughest stretch. A kink fades as it does, and a jump does not."""
    heights = []
    for zoom in range(_ZOOMS):
        values = line(points)[name] if zoom else values
        rough, entry = (values.diff(_ORDER, 0).abs().nan_to_num(0, 0, 0) / size).max(-1)
        height, where = rough.max(0)
        heights.append(height)
        if not (height > 1).any():
            return None
        low, high = (points.gather(0, where[None] + k) for k in (0, _ORDER))
        points = torch.lerp(low, high, torch.linspace(0, 1, _POINTS).to(points)[:, None])
    # At a pole or the edge of a logarithm's domain, the height grows or the values are lost.
    ratio = (height / heights[-1 - _LASTING]).where(values.isfinite().all(0).all(-1), 0.0)
    lasting = height.where((ratio > 1 / 2) & (ratio < 4), 0.0)
    segment = int(lasting.argmax())
    return int(entry[where[segment], segment]) if lasting[segment] > 1 else None


def _detached(line: Line, like: Tensor, precision: float) -> list[str]:
    """The methods whose change over a short stretch is, on most segments, not their gradient's."""
    width, found = precision ** (1 / 3), []
    middle = torch.full_like(like, 0.37).requires_grad_()
    with torch.enable_grad():
        lines = line(torch.cat([middle - width, middle, middle + width]))
    for name, values in lines.items():
        below, _, above = values
        change = ((above - below) / (2 * width)).nan_to_num(0, 0, 0)
        rounding = _ROUNDING * precision / width * above.abs().nan_to_num(0, 0, 0)
        # Each entry counts alike, in the direction in which it moves.
        weight = change.sign() / (change.abs().mean(0) + rounding + 1e-30)
        weight, slope = weight * (change.abs() > rounding), torch.zeros_like(middle)
        if values.requires_grad:
            by = torch.stack([0 * weight, weight, 0 * weight])
            (slope,) = torch.autograd.grad(values, middle, by, retain_graph=True)
        seen = (change * weight).sum(-1)
        if ((slope - seen).abs() > _MISSED * seen + 0.01).double().mean() > 0.5:
            found.append(name)
    return found
