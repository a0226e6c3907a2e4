"""Why a solve blew up or fell short, in words that say what to change."""

import math

import torch
from torch import Tensor

from pyg_ntm.evaluation.verdict import Verdict
from pyg_ntm.model import dynamics
from pyg_ntm.model.game import Game
from pyg_ntm.model.stepper import Stepper

_OVERSHOOT, _COMFORTABLE = 1.5, 0.4  # the step times the drift's fastest rate
_POWER_ITERATIONS = 20


def _stiffness(stepper: Stepper, t: float, x: Tensor, action: Tensor) -> float:
    """The step times the drift's fastest rate of decay, averaged over `x`, by power iteration."""
    x = x.detach().requires_grad_()
    with torch.enable_grad():
        change = stepper.move(t, x, action.expand(len(x), -1, -1)).mean - x
    vector = torch.randn(x.shape[1:], generator=stepper.generator(0), device=x.device).to(x.dtype)
    rates = []
    for _ in range(_POWER_ITERATIONS):
        vector = vector / (vector.abs().max() + 1e-30)
        image = torch.autograd.grad(change, x, vector.expand_as(x), retain_graph=True)[0].mean(0)
        rates.append(float(image.norm() / (vector.norm() + 1e-30)))
        vector = image
    # Two steps together, since positions and velocities hand their growth to each other.
    return (rates[-1] * rates[-2]) ** 0.5


def long_step(stepper: Stepper, x: Tensor, action: Tensor) -> str | None:
    """Advice if the drift alone makes Euler steps overshoot, at the states `x`."""
    times = [stepper.h * (stepper.steps * k // 4) for k in range(4)]
    measure = max(_stiffness(stepper, t, x, action) for t in times)
    if not measure > _OVERSHOOT:
        return None
    wanted = math.ceil(stepper.steps * min(measure, 1e4) / _COMFORTABLE / 10) * 10
    remedy = f"raise steps from {stepper.steps} to about {wanted}"
    if stepper.endless:
        remedy = f"lower dt to about {stepper.h * stepper.steps / wanted:.2g}"
    return (
        f"the time step {stepper.h:.3g} is too long for this game, whose states change at a rate "
        f"of up to {measure / stepper.h:.3g}: {remedy}"
    )


@torch.no_grad()
def undefined_method(stepper: Stepper, x0: Tensor, action: Tensor) -> str | None:
    """Names a method that does not return numbers at the initial states."""
    game = stepper.game.to(dtype=torch.float32)
    x0 = x0.float().reshape(len(x0), *game.state_shape)
    action = action.float().reshape(game.action_shape).expand(len(x0), *game.action_shape)
    values = {"initial_state": x0}
    for method in dynamics.methods(game):
        value = getattr(game, method)(*dynamics.arguments(method, 0.0, x0, action))
        is_cost = method.endswith("cost") and isinstance(value, Tensor) and value.dim()
        values[method] = value[:, stepper.active] if is_cost else value
    for name, value in values.items():
        if value is not None and not torch.as_tensor(value).isfinite().all():
            return f"{type(game).__name__}.{name} returns NaN or infinity at the initial states"
    return None


def blow_up(iteration: int, cause: str | None) -> str:
    cause = cause or (
        "the likely cause is a time step too long for the game's fastest states (raise steps), a "
        "cost with no lower bound, or a method that is undefined at a state that was reached (a "
        "log, a root, a division: give state_bounds or action_bounds)"
    )
    return f"the solve blew up (NaN or infinity) at iteration {iteration}: {cause}"


def shortfall(game: Game, verdict: Verdict, tol: float, advice: str) -> str:
    """Why `verdict` does not pass. The method's `advice` stands unless the test knows better."""
    value, stderr = verdict.value, verdict.stderr
    found = verdict.describe(tol, game.names)
    if verdict.no_minimum is not None:
        player, time = verdict.no_minimum
        advice = (
            f"at t = {time:.6g}, the action of player {game.names[player]!r} is no minimum of its "
            "cost, which curves downwards there or is lower at a bound"
        )
    elif value - 2 * stderr < tol < 3 * stderr:
        advice = f"the test is too noisy to confirm it: raise tol, or {advice}"
    return f"{found}; {advice}"
