"""What the test of equilibrium found, pooled over its rounds."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.evaluation.wishes import Wishes
from pyg_ntm.model.distribution import StateDistribution

WORST = 10  # how many times `tol` a single player may be off
_MUTED, _MANY = 8, 64  # times what is sought; and the futures that it takes to be sure of it
_CROWD = 50  # players for each branch
_NEGLIGIBLE = 1e-4  # of an action that would move the states noticeably


@dataclass(frozen=True)
class Verdict:
    """Mean squares of the changes of action that players want, over those of their actions.

    Attributes:
        value: For all players together. Infinite if the strategy blows up.
        stderr: Its standard error.
        players: `[N]`, each one's own; 0 at a passive node.
        worst: What the largest of those is at least, as far as the paths can tell.
        who: That player's position.
        cost: The players' mean cost.
        no_minimum: A player and a time at which its cost curves downwards in its own action, or
            falls without end.
        work: The states simulated, counted once for each step.
    """

    value: float
    stderr: float
    players: Tensor
    worst: float
    who: int
    cost: float
    no_minimum: tuple[int, float] | None = None
    work: float = 0.0

    def passed(self, tol: float) -> bool:
        """Whether the strategy is within `tol`, and surely within three times that."""
        sure = self.value + 2 * self.stderr <= 3 * tol
        return self.value <= tol and sure and self.worst <= WORST * tol

    def rank(self, tol: float) -> tuple[bool, float]:
        """For choosing among strategies: less is better."""
        return not self.passed(tol), max(self.value + self.stderr, self.worst / WORST)


class Tally:
    """The rounds so far. A round counts for less where its noise outweighs what is sought."""

    def __init__(self, territory: StateDistribution, tol: float) -> None:
        self.stepper, self.tol, self.sought = territory.stepper, tol, tol
        active, lever = self.stepper.active, territory.action_scale.double().square().sum(-1)
        self.cost = float(territory.cost[active].mean())
        self.least = _NEGLIGIBLE**2 * lever * active + 1e-300
        usual = territory.action.double().square().sum(-1)
        # A player who hardly acts is judged against a little of what it could do, or others do.
        self.usual = usual.maximum((1e-3 * lever).minimum(1e-2 * usual[active].mean()))
        self.rounds: list[Wishes] = []
        self.steps: list[np.ndarray] = []

    def add(self, wishes: Wishes, steps: np.ndarray) -> None:
        self.rounds.append(wishes)
        self.steps.append(steps)

    def revise(self, wishes: Wishes) -> None:
        """Replace the last round by one with more futures."""
        self.rounds[-1] = wishes

    def blur(self, wishes: Wishes) -> float:
        """What noise adds to the standard deviation of one branch's pooled value."""
        blur = wishes.blur.square().mean(0).sum().sqrt()
        return float(blur / (wishes.energy.mean(0) + self.least).sum())

    def _weights(self, wishes: Wishes) -> Tensor:
        # A branch on a knife's edge can be so noisy that it would hide what all the others show.
        scale = self.sought * (wishes.energy.mean(0) + self.least).sum()
        bearable = (wishes.square.sum(1) / 3).maximum(_MUTED * scale)
        excess = wishes.blur.norm(dim=1) / bearable * (wishes.samples >= _MANY)
        weight = 1 / (1 + excess.square())
        blur = (weight * wishes.blur.norm(dim=1) / scale).square().mean() / weight.square().mean()
        return weight / (3 + blur.clamp(max=1e200))

    def verdict(self, work: float) -> Verdict:
        weight = torch.cat([self._weights(part) for part in self.rounds])[:, None]
        weight = weight / weight.sum()
        square, noise, blur, energy, known, no_minimum = (
            torch.cat([getattr(part, name) for part in self.rounds])
            for name in ("square", "noise", "blur", "energy", "known", "no_minimum")
        )
        energy = energy + self.least * known
        value, stderr = _ratio(square.sum(1, keepdim=True), energy.sum(1, keepdim=True), weight)
        stderr = stderr.maximum((weight * blur).norm() / ((weight * energy).sum() + 1e-300))
        self.sought = max(self.tol, float(value - 2 * stderr))

        own, spread = _ratio(square, energy, weight)
        if crowded := len(own) > _CROWD * len(weight):
            # Among many players, some meet one state that is too rare to stand for all of theirs.
            kept = weight.expand_as(square).scatter(
                0, (weight * (square - own * energy)).argmax(0, keepdim=True), 0.0
            )
            others = (kept * square).sum(0) / ((kept * energy).sum(0) + 1e-300)
            own = own.minimum(2 * others.maximum(value))
        met = (weight * energy).sum(0)
        size = met.maximum(self.usual) + self.least
        own, spread = own * met / size, spread * met / size
        # Among many players some futures agree by chance, and understate their own noise.
        active, chance = self.stepper.active, 2**0.5 * (weight * noise).norm(dim=0) / size
        chance = chance.maximum(chance[active].median())
        self.doubts = spread.maximum(chance) * active
        rarity = math.sqrt(2 * math.log(len(own)))
        surely = (own - 2 * spread - rarity * chance).clamp(min=0) * active
        if crowded:
            # Some meet only unlucky states: a mean of k squares varies by sqrt(2 / k) of itself.
            surely = surely.minimum(own.clamp(min=0) / (1 + rarity * math.sqrt(2 / len(weight))))
        who = int(surely.argmax() if surely.any() else own.where(active, -math.inf).argmax())
        return Verdict(
            max(float(value), 0.0),
            float(stderr),
            # A player stands out from the rest only by what is not its noise.
            own.minimum((own - max(2, rarity) * chance).maximum(value)).clamp(min=0).float(),
            float(surely[who]),
            who,
            self.cost,
            self._latest(no_minimum),
            work,
        )

    def unsure(self, verdict: Verdict) -> float:
        """Above 1 while some player's figure could be off by both a quarter of it and `tol`."""
        return float((self.doubts / (verdict.players / 4).clamp(min=self.tol)).max())

    def _latest(self, no_minimum: Tensor) -> tuple[int, float] | None:
        """The last time, since what goes wrong there spreads backwards."""
        found, steps = no_minimum.any(1).cpu().numpy(), np.concatenate(self.steps)
        if not found.any():
            return None
        branch = int(np.argmax(np.where(found, steps, -1)))
        return int(no_minimum[branch].int().argmax()), float(steps[branch] * self.stepper.h)


def _ratio(top: Tensor, bottom: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The ratio of weighted sums over the branches, and its standard error."""
    total = (weight * bottom).sum(0) + 1e-300
    ratio = (weight * top).sum(0) / total
    freedom = (1 - weight.square().sum()).clamp(min=0.1)
    return ratio, ((weight * (top - ratio * bottom)).square().sum(0) / freedom).sqrt() / total
