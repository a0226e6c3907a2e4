"""The actions at which a game is defined, and one of them to start from.

Nothing here takes zero for a natural action. The start is the equilibrium of the running costs
alone, which myopic players would play. Where a running cost has no minimum, it is the action that
holds the states still.
"""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from pyg_ntm.fitting.anderson import Anderson
from pyg_ntm.model.distribution import constant, sample_states
from pyg_ntm.model.search import Function, edge_of_domain, own_minimum, unilateral
from pyg_ntm.model.stepper import Stepper

# Tried in turn, only to find some action at which the game is defined.
_TRIES = (0.0, *(side * 10 ** (k / 4) for k in sorted(range(-28, 37), key=abs) for side in (1, -1)))
_DRAWS = 16  # initial states, at whose mean the searches are made
_ROUNDS = 8  # of best responses, at most
_SETTLED = 1e-6  # of the first round's change: a smaller change ends the rounds
_MOST_FOR_ROUNDS = 5000  # actions; a larger game has one round


@dataclass(frozen=True)
class Domain:
    """All `[N, m]`. An open end may be neared but not reached, as zero is under a logarithm."""

    start: Tensor
    low: Tensor
    high: Tensor
    open_low: Tensor
    open_high: Tensor

    @property
    def free(self) -> Tensor:
        return self.low < self.high

    @property
    def is_bounded(self) -> bool:
        return bool((self.free & (self.low.isfinite() | self.high.isfinite())).any())

    def toward(self, action: Tensor, wanted: Tensor, share: float = 0.9) -> Tensor:
        """`wanted`, cut to the bounds, and to `share` of the way from `action` to an open end."""
        low, high = self.low.to(action.dtype), self.high.to(action.dtype)
        low = torch.where(self.open_low, torch.lerp(action, low, share), low)
        high = torch.where(self.open_high, torch.lerp(action, high, share), high)
        return wanted.clamp(low, high)


@torch.no_grad()
def action_domain(stepper: Stepper) -> Domain:
    """The declared bounds, narrowed to where the game is defined whatever the states."""
    x, low, high = _typical_state(stepper), stepper.low, stepper.high
    tries = (_within(value, low, high) for value in _TRIES)
    defined = (action for action in tries if _total(stepper, x, action[None]).isfinite().all())
    start = next(defined, _within(0.0, low, high))
    (low, open_low), (high, open_high) = (_end(stepper, x, start, end) for end in (low, high))
    domain = Domain(start, low, high, open_low, open_high)

    def cost(action: Tensor) -> Tensor:
        return stepper.move(0.0, x.expand(len(action), -1, -1), action).cost

    myopic, found = _equilibrium(stepper, x, cost, domain, start)
    if (lacking := domain.free & ~found).any():
        myopic = steady_action(stepper, replace(domain, start=myopic.where(found, start)), lacking)
    return (
        replace(domain, start=myopic)
        if _total(stepper, x, myopic[None]).isfinite().all()
        else domain
    )


def steady_action(stepper: Stepper, domain: Domain, which: Tensor) -> Tensor:
    """`domain.start`, with the entries `which` chosen so that the states move least."""
    x, start = _typical_state(stepper), domain.start

    def motion(action: Tensor) -> Tensor:
        """`[paths, N, d, terms]`: the drift and the noises, each over the whole horizon."""
        move = stepper.move(0.0, x.expand(len(action), -1, -1), action)
        terms = [(move.mean - x) * stepper.steps**0.5, *(p for p in move[1:3] if p is not None)]
        terms = [term if term.dim() == 4 else term[..., None] for term in terms]
        return torch.cat([term.expand(len(action), *x.shape[1:], -1) for term in terms], 3)

    # Each state is measured by how much actions move it, so that its own unit does not matter.
    shares = torch.rand(4, *start.shape, generator=stepper.generator(0), device=x.device) - 0.5
    beside = domain.toward(start, start + 1e-4 * (1 + start.abs()) * shares * which)
    unit = (motion(beside) - motion(start[None])).square().sum((0, 3)).nan_to_num(0)
    weight = (1 / unit).where(unit > 0, 0.0)[..., None]

    def cost(action: Tensor) -> Tensor:
        return (weight * motion(action).square()).sum((1, 2, 3))[:, None].expand(action.shape[:2])

    held = replace(domain, low=domain.low.where(which, start), high=domain.high.where(which, start))
    steady = _equilibrium(stepper, x, cost, held, start)[0]
    inner = domain.toward(start, steady, 1 - 1e-4)
    if not (at_open_end := inner != steady).any():
        return steady
    scale = sample_states(stepper, constant(inner), 4, 0, (), idle=True).action_scale
    return (
        inner + at_open_end * (inner - steady).sign() * scale.minimum(domain.high - domain.low) / 2
    )


def _typical_state(stepper: Stepper) -> Tensor:
    return stepper.inside(stepper.initial(_DRAWS, 0)).mean(0, keepdim=True)


def _within(value: float, low: Tensor, high: Tensor) -> Tensor:
    """`value` where the bounds allow it, and elsewhere a point as far inside one of them."""
    inside = (low + abs(value)).where(low.isfinite(), high - abs(value))
    inside = inside.where(inside <= high, (low + high) / 2)
    return inside.masked_fill((low <= value) & (value <= high), value)


def _total(stepper: Stepper, x: Tensor, action: Tensor, t: float = 0.0) -> Tensor:
    """`[paths, N]`: finite where a player's cost, its dynamics and their derivatives are."""
    with torch.enable_grad():
        action = action.detach().requires_grad_()
        total = stepper.move(t, x.expand(len(action), -1, -1), action).total()
        if not total.requires_grad:
            return total
        slope = torch.autograd.grad(total.sum(), action, materialize_grads=True)[0]
    return total.detach() + 0 * slope.sum(2)


def _end(stepper: Stepper, x: Tensor, start: Tensor, bound: Tensor) -> tuple[Tensor, Tensor]:
    """The domain's end on the side of `bound`, and whether it is open."""
    eps, total = stepper.precision, partial(_total, stepper, x)
    # A pole is defined on both sides, so no search finds it. The usual place for one is tried.
    pole = (start * bound < 0) & ~unilateral(total, start)(0 * start).isfinite()
    edge, found = edge_of_domain(total, start, bound.masked_fill(pole, 0.0), eps)
    if not found.any():
        return bound, found
    # An edge that moves with the time, the states or the other actions is no end.
    nudge, margin = eps**0.4, 100 * eps * (edge.abs() + start.abs()) * (bound - start).sign()
    total = partial(_total, stepper, x + nudge * (1 + x.abs()), t=(stepper.steps - 1) * stepper.h)
    moved = unilateral(total, torch.lerp(start, edge, nudge).where(found, start * (1 + nudge)))
    inside, outside = (moved((edge + k * margin).where(found, start)).isfinite() for k in (-1, 1))
    declared = (edge - bound).abs() <= margin.abs()
    found &= declared | pole & (edge == 0) | inside & ~outside
    return edge.where(found & ~declared, bound), found


def _equilibrium(
    stepper: Stepper, x: Tensor, cost: Function, domain: Domain, action: Tensor
) -> tuple[Tensor, Tensor]:
    """Best responses to each other under `cost`, and which of them are stationary points.

    If the rounds do not settle, it is the first round's responses.
    """
    low, high = (end.expand(1, *action.shape)[0] for end in stepper.bounds(0.0, x))
    low, high = (end.clamp(domain.low, domain.high) for end in (low, high))
    respond = partial(own_minimum, cost, low=low, high=high, eps=stepper.precision)
    action, mixer = action.clamp(low, high), Anderson()
    best, found = first = respond(action)
    size = (best - action).abs().max()
    for _ in range(_ROUNDS if size > 0 and action.numel() <= _MOST_FOR_ROUNDS else 0):
        wanted = mixer.next(action.flatten(), (best - action).flatten()).view(action.shape)
        action = domain.toward(action, wanted.clamp(low, high), 1 - 1e-9)
        best, found = respond(action)
        if (best - action).abs().max() <= _SETTLED * size:
            return best, found
    return first
