"""Why a solve blew up or stopped short, in words that say what to change."""

import math

import torch
from torch import Tensor

from pyg_ntm.evaluation.residual import Residual
from pyg_ntm.model import dynamics
from pyg_ntm.model.probes import stiffness
from pyg_ntm.model.rollout import Feedback, Rollout
from pyg_ntm.policies.architecture import CUSTOM, Architecture
from pyg_ntm.solvers.settings import Settings

_COMFORTABLE = 0.4  # the step times the fastest rate that the advice aims for
NOT_A_MINIMUM = (
    "the players' costs curve downwards in their own actions, so this is no minimum: check that "
    "the costs are costs, not rewards, and convex in the action"
)


def _raise_steps(rollout: Rollout, measure: float) -> str:
    wanted = math.ceil(rollout.steps * min(measure, 1e4) / _COMFORTABLE / 10) * 10
    return (
        f"the time step {rollout.h:.3g} is too long for this game, whose states change at a rate "
        f"of up to {measure / rollout.h:.3g}: raise steps from {rollout.steps} to about {wanted}"
    )


def long_step(rollout: Rollout, x: Tensor, feedback: Feedback | None = None) -> str | None:
    """Advice if Euler steps overshoot at the states `x`: by the drift alone, or with `feedback`."""
    times = [rollout.h * (rollout.steps * k // 4) for k in range(4)]
    measure = max(stiffness(rollout, x, t) for t in times)
    if feedback is not None and not measure > 1:
        # Not near the horizon, where a large terminal cost rightly closes a gap in one step.
        measure = min(stiffness(rollout, x, t, feedback) for t in times[:3])
    return _raise_steps(rollout, measure) if measure > 1 else None


def blow_up(rollout: Rollout, x0: Tensor, iteration: int, settings: Settings) -> str:
    game = rollout.game
    action = dynamics.clip(x0.new_zeros(len(x0), *game.action_shape), rollout.limits)
    values = {"initial_state": x0}
    for method in dynamics.methods(game):
        values[method] = getattr(game, method)(*dynamics.arguments(method, 0.0, x0, action))
    broken = [
        k for k, v in values.items() if v is not None and not torch.as_tensor(v).isfinite().all()
    ]
    if broken:
        cause = f"{type(game).__name__}.{broken[0]} returns NaN or infinity at the initial states"
    else:
        cause = long_step(rollout, x0) or (
            "the likely cause is a time step too long for the game's fastest states (raise steps), "
            "a cost with no lower bound, or a method that is undefined at a state that was reached "
            "(a log, a root, a division)"
            + (", or too high a learning_rate" if settings.learning_rate else "")
        )
    return f"the solve blew up (NaN or infinity) at iteration {iteration}: {cause}"


def shortfall(
    residual: Residual, settings: Settings, architecture: Architecture, reach: int
) -> str:
    sees = architecture.kind not in ("fnn", CUSTOM)
    if sees and architecture.depth < reach:
        advice = (
            f"depth={architecture.depth} is too shallow for a game that reaches {reach} hops or "
            f"more: raise depth to {2 * reach}, or use policy='fnn' if all players interact"
        )
    elif settings.iterations or settings.rounds:
        advice = "raise iterations or rounds, or leave them out so that the solver decides"
    elif sees and architecture.depth < 2 * reach:
        advice = f"depth={architecture.depth} is too shallow: raise depth to {2 * reach}"
    elif residual.value < settings.tol:
        advice = "the test is too noisy to confirm it: raise tol or paths"
    else:
        advice = "raise depth, width, knots or paths, or accept a larger tol"
    return (
        f"the residual is {max(residual.value, 0):.2g} ± {residual.stderr:.1g}, which does not "
        f"meet tol={settings.tol:g}; {advice}"
    )
