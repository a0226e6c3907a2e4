"""What a game's methods return at stored points, which is all that a file knows of its code."""

import math
from typing import Any

import torch
from torch import Tensor

from pyg_ntm.errors import DivergenceError
from pyg_ntm.model import dynamics
from pyg_ntm.model.game import Game
from pyg_ntm.model.grid import time_span
from pyg_ntm.model.solution import Solution
from pyg_ntm.runtime import seeds

_TIMES = (0.0, 0.23, 0.51, 0.77, 0.98)
_VISITS = 6  # times along a solution's paths
_STATES_IN_A_SAMPLE = 1024
_LONGEST_ENDLESS_PATH = 500


@torch.no_grad()
def signature(game: Game) -> Tensor:
    """`[methods, N]`: what each method returns for each player, at fixed states and actions.

    Saved files hold this, so the states, actions and times below must never change.
    """
    game = game.to(dtype=torch.float32)

    def wave(shape: tuple[int, ...], phase: float) -> Tensor:
        index = torch.arange(2 * math.prod(shape), dtype=torch.float64)
        values = torch.sin(phase + 2.399963 * index + 0.37 * (index % 7) ** 2).view(2, *shape)
        # One path is positive throughout, for games that are undefined below zero.
        return torch.stack([0.6 + 0.4 * values[0], 1.5 * values[1]]).to(game.device, torch.float32)

    x, action = wave(game.state_shape, 0.0), wave(game.action_shape, 1.0)
    x = dynamics.clip(x, game._declared.state_limits)
    sums = x.new_zeros(len(dynamics.METHODS), game.num_players)
    for row, method in enumerate(dynamics.methods(game)):
        for k, time in enumerate(_TIMES if method != "terminal_cost" else _TIMES[:1]):
            sums[row] += (1 + 0.3 * k) * _values(
                game, method, time * time_span(game), x, action
            ).sum((0, 2))
    return sums.cpu()


def _values(game: Game, method: str, t: float, x: Tensor, action: Tensor) -> Tensor:
    """A method's result as `[paths, N, components]`, with 0 for what is not finite."""
    if method == "noise_matrix":
        value: Any = dynamics.noise_matrix(game, t, x, action)
        like = x.new_zeros(*x.shape[:2], game.state_dim or 1, 1)
    else:
        value = getattr(game, method)(*dynamics.arguments(method, t, x, action))
        like = x.new_zeros(x.shape[:2] if method.endswith("cost") else x.shape)
    value = (like + (0.0 if value is None else value)).to(x.dtype).nan_to_num(0, 0, 0)
    return value.reshape(*x.shape[:2], -1)


def _sample_size(game: Game, most: int) -> int:
    return min(max(_STATES_IN_A_SAMPLE // math.prod(game.state_shape), 2), most)


@torch.no_grad()
def visits(solution: Solution) -> dict[str, Tensor]:
    """Points on and beside the paths of `solution`, and what its game returns there."""
    game = solution.game.to(dtype=torch.float32)
    steps = min(solution.steps, _LONGEST_ENDLESS_PATH) if math.isinf(game.horizon) else None
    try:
        run = solution.simulate(_sample_size(game, 32), seed=0, steps=steps)
    except (DivergenceError, RuntimeError, ValueError):
        return {}  # a strategy that cannot be simulated is still worth saving
    kept = torch.linspace(0, len(run.action), _VISITS).round().long()
    acted = kept.clamp(max=len(run.action) - 1)
    t, x, action = run.t[acted], run.x[kept], run.action[acted]
    # Every other path is moved a little, as by a deviation: without noise they would all be one.
    source = seeds.generator(0, game.device)
    for part in (x[:, 1::2], action[:, 1::2]):
        part *= part.new_empty(part.shape).uniform_(0.85, 1.15, generator=source)
    x = dynamics.clip(x, game._declared.state_limits)
    action = dynamics.clip(action, dynamics.action_limits(game))
    points = {"t": t, "x": x, "action": action, "values": _along(game, t, x, action).sum(1)}
    return {f"game.visits.{name}": value.cpu() for name, value in points.items()}


def _along(game: Game, t: Tensor, x: Tensor, action: Tensor) -> Tensor:
    """`[methods, times, paths, N]`. Times and components have unlike weights, for summing."""
    rows = []
    for method in dynamics.methods(game):
        points = zip(t.tolist(), x.to(game.device), action.to(game.device), strict=True)
        values = torch.stack([_values(game, method, *point) for point in points])
        rows.append(values @ torch.arange(1, values.shape[-1] + 1).to(values).sqrt())
    return torch.stack(rows).cpu() * (1 + 0.3 * torch.arange(len(t)).float())[:, None, None]


@torch.no_grad()
def changed_method(game: Game, tensors: dict[str, Tensor]) -> str | None:
    """The first of the game's methods that does not return what a file's `tensors` say."""
    methods = dynamics.methods(game)
    for method, new, old in zip(methods, signature(game), tensors["game.signature"], strict=False):
        if not torch.allclose(new, old, rtol=1e-5, atol=1e-5 * float(old.abs().mean())):
            return method
    if "game.visits.values" not in tensors:
        return None
    *points, saved = (tensors[f"game.visits.{name}"] for name in ("t", "x", "action", "values"))
    along = _along(game.to(dtype=torch.float32), *points)
    for method, new, old in zip(methods, along, saved, strict=True):
        # Rounding differs between devices, and a small result may be a difference of large terms.
        size = new.abs().sum(0)
        if ((new.sum(0) - old).abs() > 2e-5 * (size + size.mean(0) + 0.01 * size.mean())).any():
            return method
    return None


def generator_kind(game: Game) -> str:
    """What decides which numbers a seed gives to the game's `initial_state`."""
    return f"{game.device.type} {torch.get_default_dtype()}"


def initial_sample(game: Game) -> Tensor:
    return dynamics.draw_initial(
        game.to(dtype=torch.float32), max(_sample_size(game, 256), 8), 0
    ).cpu()


def starts_alike(game: Game, sample: Tensor, kind: str) -> bool:
    """Whether `game` could have drawn the initial states `sample`, by a generator of `kind`."""
    game = game.to(dtype=torch.float32)
    again = dynamics.draw_initial(game, len(sample), 0).cpu()
    if torch.allclose(sample, again, atol=1e-6 * float(sample.abs().mean())):
        return True
    if kind == generator_kind(game):
        return False
    # Another generator gives other draws, so only their means and sizes can be compared.
    both = torch.cat([sample, dynamics.draw_initial(game, 256, 1).cpu()]).double()
    for values in (both, (both - both.mean(0)).abs()):
        apart = (values[: len(sample)].mean(0) - values[len(sample) :].mean(0)).abs()
        stderr = values.std(0) * (1 / len(sample) + 1 / 256) ** 0.5
        if (apart > 7 * stderr + 1e-5 * both.abs().mean(0)).any():
            return False
    return True
