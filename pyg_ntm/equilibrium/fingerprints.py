"""What a game's methods return at stored points, which is all that a file knows of its code.

Each method is called at every step. Its values, their differences between paths, and its
derivatives are summed over players for each step, and over steps for each player. A constant of
any size drops out of all but the first, and so hides nothing.

Saved files hold these sums, so no number in this file may change, except the tolerances.
"""

import contextlib
import math
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from pyg_ntm.model import dynamics, rules
from pyg_ntm.model.dynamics import pull
from pyg_ntm.model.game import Game
from pyg_ntm.model.grid import period_start, time_span
from pyg_ntm.model.shapes import by_feature
from pyg_ntm.model.solution import Solution
from pyg_ntm.model.stepper import Stepper, on_features, rollout

_VISITS = 6  # times at which states and actions along a solution's paths are stored
_STATES_IN_A_SAMPLE = 1024
_LONGEST_ENDLESS_PATH = 500
_DEVIATION = 0.15  # how far every other path is moved, as a share of its range
_SIGNATURE_TIMES = (0.0, 0.23, 0.51, 0.77, 0.98)
# A parameter may have been through float32 in one run and not in the other.
_TOLERANCE = 2e-5
_ROUNDINGS = 64  # of the game's own arithmetic, which differs between devices

Point = tuple[float, Tensor, Tensor]  # a time, states and actions


def _wave(shape: tuple[int, ...], phase: float, like: Tensor) -> Tensor:
    """Numbers in [-1, 1] that look random, and are the same on every device."""
    index = torch.arange(math.prod(shape), dtype=torch.float64, device="cpu")
    return torch.sin(phase + 2.399963 * index + 0.37 * (index % 7) ** 2).view(shape).to(like)


def _fixed_points(game: Game, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Two paths. One is positive throughout, for games that are undefined below zero."""
    like = torch.zeros((), dtype=torch.float64, device="cpu")
    waves = (_wave((2, *s), k, like) for k, s in enumerate((game.state_shape, game.action_shape)))
    x, action = (torch.stack([0.6 + 0.4 * w[0], 1.5 * w[1]]).to(game.device, dtype) for w in waves)
    return dynamics.clip(x, game._declared.state_limits), action


def _values(game: Game, method: str, t: float, x: Tensor, action: Tensor) -> Tensor:
    """A method's result as `[paths, N, components]`, with 0 for what is not finite."""
    like = x.new_zeros(x.shape[:2] if method.endswith("cost") else x.shape)
    if method == "noise_matrix":
        value: Any = dynamics.noise_matrix(game, t, x, action)
        like = by_feature(like)[..., None]
    elif method == "action_bounds":
        ends = (f(t, x) if f else 0.0 for f in rules.bound_functions(game.action_bounds))
        like, value = x.new_zeros(()), torch.stack([torch.zeros_like(action) + e for e in ends], -1)
    else:
        value = getattr(game, method)(*dynamics.arguments(method, t, x, action))
    value = (like + (0.0 if value is None else value)).to(x.dtype).nan_to_num(0, 0, 0)
    return value.reshape(*x.shape[:2], -1)


def _terms(stepper: Stepper) -> tuple[str, ...]:
    return (*dynamics.methods(stepper.game), *["action_bounds"] * stepper.bounds_vary)


def _sample_size(game: Game, most: int) -> int:
    return min(max(_STATES_IN_A_SAMPLE // math.prod(game.state_shape), 2), most)


@torch.no_grad()
def take(solution: Solution) -> dict[str, Tensor]:
    """Points on and beside the paths of `solution`, and the sums of what its game returns."""
    game, steps = solution.game, solution.steps
    steps = min(steps, _LONGEST_ENDLESS_PATH) if math.isinf(game.horizon) else steps
    stepper, paths = Stepper(game, steps, solution.dt), _sample_size(game, 32)
    x, source = stepper.initial(paths, 0), stepper.generator(0)
    kept = {round(k * (steps - 1) / (_VISITS - 1)) for k in range(_VISITS)}
    strategy, states, actions = on_features(game, solution._act), [], []
    # A strategy that cannot be simulated is still worth saving.
    with contextlib.suppress(RuntimeError, ValueError):
        for step in rollout(stepper, strategy, x, stepper.noise(paths, source), costs=False):
            if not (step.after.sum() + step.action.sum()).isfinite():
                break
            if step.number in kept:
                states.append(step.after if step.number == steps - 1 else step.x)
                actions.append(step.action)
    points = torch.stack(states or [x]), torch.stack(actions or [stepper.idle(0.0, x)])
    for part in points:  # as by a deviation: without noise all paths would be one
        low, high = part.flatten(0, 1).aminmax(dim=0)
        size = (high - low).where(high > low, high.abs().where(high != 0, 1.0))
        part[:, 1::2] += size * torch.empty_like(part[:, 1::2]).uniform_(
            -_DEVIATION, _DEVIATION, generator=source
        )
    tensors = {
        "grid": torch.tensor([steps, solution.dt], dtype=torch.float64),
        "x": stepper.inside(points[0]),
        "action": dynamics.clip(points[1], (stepper.low, stepper.high)),
    }
    for name, sums, _ in _sums(stepper, tensors["x"], tensors["action"]):
        fits = torch.allclose(sums.float().double(), sums, rtol=_TOLERANCE / 100, atol=0)
        tensors[name] = sums.float() if fits else sums
    return {f"game.fingerprint.{name}": value.cpu() for name, value in tensors.items()}


def _sums(stepper: Stepper, x: Tensor, action: Tensor) -> Iterator[tuple[str, Tensor, Tensor]]:
    """Each sum's name, its values `[4, N + times]`, and how far rounding may move them."""
    game, steps = stepper.game, 1 if stepper.endless else stepper.steps
    x, action = (part.to(stepper.device) for part in (x, action))
    # Each step is given the stored visit that is nearest in time.
    nearest = [round(step * (len(x) - 1) / max(steps - 1, 1)) for step in range(steps)]
    visits = enumerate(nearest) if steps > 1 else ((0, k) for k in range(len(x)))
    along = [stepper.arguments(step * stepper.h, x[k], action[k]) for step, k in visits]
    fixed = _fixed_points(game, stepper.game_dtype)
    apart = [(step * stepper.h, *fixed) for step in range(0, steps, -(-steps // _VISITS))]
    for term in _terms(stepper):
        for place, points in (("along", along), ("apart", apart)):
            last = points[-1:] if term == "terminal_cost" else points
            yield f"{term}.{place}", *_summed(stepper, term, last)


def _summed(stepper: Stepper, term: str, points: Iterable[Point]) -> tuple[Tensor, Tensor]:
    by_player: Any = 0.0
    by_time, weights = [], {}

    def total(part: Tensor | None) -> Tensor:
        """`[2, N]`: a weighted sum over paths and components, and the size of its terms."""
        if part is None:
            return torch.zeros(2, stepper.players, dtype=torch.float64, device=stepper.device)
        part = by_feature(part).double().nan_to_num(0, 0, 0)
        return torch.stack([part * weight(part), part.abs()]).sum((1, 3))

    def weight(like: Tensor) -> Tensor:
        if like.shape not in weights:
            weights[like.shape] = 1 + 0.5 * _wave(like.shape, 2.0, like.double())
        return weights[like.shape]

    for number, (t, *point) in enumerate(points):
        with torch.inference_mode(False), torch.enable_grad():
            leaves = tuple(part.clone().requires_grad_() for part in point)
            values = _values(stepper.game, term, t, *leaves)
            grads = pull([(values, weight(values).to(values.dtype))], leaves)
        values = values.detach()
        sums = torch.stack([total(p) for p in (values, values - values[:1], *grads)], 1)
        # A small result may be a difference of large terms, which other players' results show.
        noise = sums[1] + sums[1].mean(-1, keepdim=True)
        noise[1] += noise[0]
        sums[1] = _TOLERANCE * sums[1] + _ROUNDINGS * stepper.precision * noise
        by_player = by_player + (1 + 0.5 * math.sin(number)) * sums
        by_time.append(sums.sum(-1))
    found, slack = torch.cat([by_player, torch.stack(by_time, -1)], -1).cpu()
    return found, slack


@torch.no_grad()
def changed_method(game: Game, tensors: dict[str, Tensor]) -> str | None:
    """The first of the game's methods that does not return what a file's `tensors` say."""
    if "game.signature" in tensors:
        return _changed_since_version_2(game, tensors)
    grid, x, action = (tensors[f"game.fingerprint.{name}"] for name in ("grid", "x", "action"))
    stepper = Stepper(game, int(grid[0]), float(grid[1]))
    for name, found, slack in _sums(stepper, x, action):
        if ((found - tensors[f"game.fingerprint.{name}"]).abs() > slack).any():
            return name.partition(".")[0]
    return None


@torch.no_grad()
def signature(game: Game) -> Tensor:
    """`[methods, N]`: a short fingerprint at five times, as files up to version 2 hold it."""
    dtype = game._working_dtype(torch.float32)
    game = game.to(dtype=dtype)
    x, action = _fixed_points(game, dtype)
    sums = x.new_zeros(len(dynamics.METHODS), game.num_players)
    for row, method in enumerate(dynamics.methods(game)):
        for k, share in enumerate(_SIGNATURE_TIMES[: 1 if method == "terminal_cost" else None]):
            t = period_start(game, share * time_span(game))
            sums[row] += (1 + 0.3 * k) * _values(game, method, t, x, action).sum((0, 2))
    return sums.float().cpu()


def _changed_since_version_2(game: Game, tensors: dict[str, Tensor]) -> str | None:
    """Those files know the signature and, from version 2, values at six times along paths."""
    methods, dtype = dynamics.methods(game), game._working_dtype(torch.float32)
    for method, new, old in zip(methods, signature(game), tensors["game.signature"], strict=False):
        if not torch.allclose(new, old, rtol=1e-5, atol=1e-5 * float(old.abs().mean())):
            return method
    if "game.visits.values" not in tensors:
        return None
    t, x, action, saved = (tensors[f"game.visits.{k}"] for k in ("t", "x", "action", "values"))
    game, x, action = game.to(dtype=dtype), x.to(game.device, dtype), action.to(game.device, dtype)
    for method, old in zip(methods, saved, strict=True):
        points = zip(t.tolist(), x, action, strict=True)
        new = torch.stack([_values(game, method, *point) for point in points]).float().cpu()
        new = new @ torch.arange(1.0, new.shape[-1] + 1).to(new).sqrt()
        new = new * (1 + 0.3 * torch.arange(len(t)).to(new))[:, None, None]
        size = new.abs().sum(0)
        slack = _TOLERANCE * (size + size.mean(0) + 0.01 * size.mean())
        if ((new.sum(0) - old).abs() > slack).any():
            return method
    return None


def generator_kind(game: Game) -> str:
    """What decides which numbers a seed gives to the game's `initial_state`."""
    return f"{game.device.type} {torch.get_default_dtype()}"


@torch.no_grad()
def initial_sample(
    game: Game, paths: int = 0, seed: int = 0, dtype: torch.dtype = torch.float64
) -> Tensor:
    game = game.to(dtype=game._working_dtype(dtype))
    paths = paths or max(_sample_size(game, 256), 8)
    return dynamics.draw_initial(game, paths, seed, torch.float64).cpu()


def starts_alike(game: Game, sample: Tensor, kind: str) -> bool:
    """Whether `game` could have drawn the initial states `sample`, by a generator of `kind`."""
    rounding = 8 * torch.finfo(sample.dtype).eps * sample.abs().mean(0)
    sample, again = sample.double(), initial_sample(game, len(sample), 0, sample.dtype)
    spread = sample.std(0)
    size = spread.where(spread > 0, sample[0].abs())  # not the mean, which may be far larger
    if ((sample - again).abs() <= _TOLERANCE * size + rounding).all():
        return True
    if kind == generator_kind(game):
        return False
    # Another generator gives other draws, so only their means and sizes can be compared.
    both = torch.cat([sample, initial_sample(game, 256, 1)])
    for values in (both, (both - both.mean(0)).abs()):
        apart = (values[: len(sample)].mean(0) - values[len(sample) :].mean(0)).abs()
        stderr = values.std(0) * (1 / len(sample) + 1 / 256) ** 0.5
        if (apart > 7 * stderr + _TOLERANCE * size + rounding).any():
            return False
    return True
