"""Finding what a game's gradients miss: a jump, or a term cut off from autograd."""

from collections.abc import Callable

import torch
from torch import Tensor

from pyg_ntm.model.distribution import StateDistribution
from pyg_ntm.model.stepper import Strategy

_STATES = 2**16  # in one call of the game
_POINTS, _ORDER = 16, 4  # on a segment; differences of this order leave little of a smooth curve
_ZOOMS = 10
_NOTICED = 1e-3  # of how much a value varies
_TIMES = 3

# From points `[points, segments]` in [0, 1] to each method's values `[points, segments, entries]`.
Line = Callable[[Tensor], dict[str, Tensor]]


def jump_warning(territory: StateDistribution, strategy: Strategy, seed: int) -> str | None:
    """The warning for a game whose values change in a way that their gradients do not show.

    The game is called along segments between states of `territory`, which must hold the last step.
    """
    stepper = territory.stepper
    steps = sorted(set(territory.states) - {stepper.steps})
    steps = sorted({steps[k * (len(steps) - 1) // (_TIMES - 1)] for k in range(_TIMES) if steps})
    segments = min(max(_STATES // (_POINTS * stepper.players * stepper.d), 1), 128)
    with torch.inference_mode(False), torch.no_grad():
        for step in steps if stepper.endless else [stepper.steps, *steps]:
            line = _line(territory, strategy, step, segments, stepper.generator(seed, "line", step))
            points = torch.linspace(0, 1, _POINTS, dtype=stepper.dtype, device=stepper.device)
            points = points[:, None].expand(-1, segments)
            for name, values in line(points).items():
                size = _noticeable(values, territory, step)
                if (entry := _jump(line, name, points, values, size)) is not None:
                    player = stepper.game.names[entry * stepper.players // values.shape[-1]]
                    return (
                        f"{name} has a jump (for player {player!r}, at t={step * stepper.h:.3g}), "
                        "as a comparison, sign or round makes. A jump has no gradient, so the "
                        "solver and its checks do not see it, and the answer may be wrong. Smooth "
                        "it: write torch.sigmoid((level - x) / width) for x < level, with a width "
                        "of about one step's move of x"
                    )
            if (detached := _detached(line, points[:1], stepper.precision)) is not None:
                return (
                    f"{detached} changes with the states or actions in a way that its gradient "
                    "does not show, so the solver and its checks miss that part, and the answer "
                    "may be wrong. Write it in PyTorch, without detach, item, NumPy or no_grad"
                )
    return None


def _line(
    territory: StateDistribution,
    strategy: Strategy,
    step: int,
    segments: int,
    source: torch.Generator,
) -> Line:
    stepper, visited = territory.stepper, territory.states[step]
    last, t = step == stepper.steps, step * stepper.h
    order = torch.arange(2 * segments, device=stepper.device) % len(visited)
    x = territory.defined(
        step, territory.widen(visited[order], 0.7, source), visited[order], strategy
    )
    ends = [x]
    if not last:
        action = stepper.allowed(strategy(t, x))
        factor = 0.5 + torch.rand(action.shape, generator=source, device=x.device)
        ends.append(stepper.allowed(action * factor))

    def line(points: Tensor) -> dict[str, Tensor]:
        share = points[..., None, None]
        x, *action = (end[:segments].lerp(end[segments:], share).flatten(0, 1) for end in ends)
        if last:
            values = {"terminal_cost": stepper.final_cost(x) * stepper.active}
        else:
            move = stepper.move(t, x, *action)
            own = "noise_matrix" if stepper.mixes_noise else "volatility"
            noises = {own: move.own, "common_volatility": move.common}
            values = {"running_cost": move.cost * stepper.active, "drift": move.mean - x}
            values |= {
                name: noise.expand(*x.shape, *noise.shape[3:])
                for name, noise in noises.items()
                if noise is not None and len(noise) > 1
            }
        return {name: v.reshape(*points.shape, -1) for name, v in values.items()}

    return line


def _noticeable(values: Tensor, territory: StateDistribution, step: int) -> Tensor:
    """For each entry, the least jump that matters and that rounding cannot make."""
    stepper, x = territory.stepper, territory.states[step]
    values = values.nan_to_num(0, 0, 0)
    varies, size = (values.amax(0) - values.amin(0)).mean(0), values.abs().amax((0, 1))
    offset = (x.abs().amax(0) / territory.spread).where(territory.transform.width == 0, 1.0).max()
    # A drift is known only as a part of the next state.
    size = size + x.abs().amax(0).flatten() if size.numel() == x[0].numel() else size
    return _NOTICED * varies + 100 * stepper.precision * (size + offset * varies) + 1e-30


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
    lasting = height * (height > heights[-5] / 2)
    segment = int(lasting.argmax())
    return int(entry[where[segment], segment]) if lasting[segment] > 1 else None


def _detached(line: Line, like: Tensor, precision: float) -> str | None:
    """The method whose change over a short stretch is, on most segments, not its gradient's."""
    width = precision ** (1 / 3)
    middle = torch.full_like(like, 0.37).requires_grad_()
    below, above = line(middle - width), line(middle + width)
    with torch.enable_grad():
        for name, value in line(middle).items():
            change = ((above[name] - below[name]) / (2 * width)).nan_to_num(0, 0, 0)
            rounding = 100 * precision / width * above[name].abs().nan_to_num(0, 0, 0)
            # Each entry counts alike, in the direction in which it moves.
            weight = change.sign() / (change.abs().mean(1, keepdim=True) + rounding + 1e-30)
            weight = weight * (change.abs() > rounding)
            slope = torch.zeros_like(middle)
            if value.requires_grad:
                (slope,) = torch.autograd.grad(value, middle, weight, retain_graph=True)
            seen = (change * weight).sum(-1)
            if ((slope - seen).abs() > 0.05 * seen + 0.01).double().mean() > 0.5:
                return name
    return None
