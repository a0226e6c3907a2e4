"""What the test of equilibrium found, and the rule by which that passes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

WORST = 10  # how many times `tol` a single player may be off
MARGIN = 3  # a figure plus two standard errors must be within this many times its limit
_NAMED = 3  # players, or stretches of time, in a message


@dataclass(frozen=True)
class Verdict:
    """The residual: the mean square of the best-response steps, over the actions' sizes.

    All fields but `players` are plain values, so that a checkpoint can hold them as JSON.

    Attributes:
        value: The mean over the players. Infinite if the strategy blows up.
        stderr: Its standard error.
        players: `[N]`, each one's own; 0 at a passive node.
        worst: The least limit that every player's figure is within, with its `MARGIN`.
        who: The position of the player who sets it.
        cost: The players' mean cost.
        no_minimum: A player and a time at which its cost curves downwards in its own action, or
            falls without end, or is lower at a bound.
        work: The states simulated, counted once for each step.
        failing: The players whose figures are surely above `WORST` times `tol`, the worst first.
        doubtful: The others who do not pass.
        steps: Where most of their residual lies, or else most of the mean's.
        complete: Whether every step was looked at before the deadline.
        seed: That of the states, with which a later test looks there again.
        h: The length of a step.
    """

    value: float
    stderr: float
    players: Tensor
    worst: float
    who: int
    cost: float
    no_minimum: tuple[int, float] | None = None
    work: float = 0.0
    failing: list[int] = field(default_factory=list)
    doubtful: list[int] = field(default_factory=list)
    steps: list[int] = field(default_factory=list)
    complete: bool = True
    seed: int | None = None
    h: float = 0.0

    def passed(self, tol: float) -> bool:
        """Whether the mean is within `tol`, and every player within `WORST` times that."""
        sure = self.value + 2 * self.stderr <= MARGIN * tol
        return self.complete and self.value <= tol and sure and self.worst <= WORST * tol

    def rank(self, tol: float) -> tuple[bool, float]:
        """For choosing among strategies: less is better."""
        return not self.passed(tol), max(self.value + self.stderr, self.worst / WORST)

    def describe(self, tol: float, names: Sequence[Any]) -> str:
        """Why it does not pass: who fails or is in doubt and when."""
        found = f"the residual is {self.value:.2g} ± {self.stderr:.1g}"
        if not self.complete:
            return f"{found}, but the time ran out before the test had covered every step"
        parts = []
        if self.value > tol or self.value + 2 * self.stderr > MARGIN * tol:
            parts.append(f"{found}, which does not meet tol={tol:g}")
        if self.failing:
            parts.append(
                f"the residual of {_players(self.failing, names)} is over {WORST} times "
                f"tol={tol:g}, at up to {float(self.players[self.failing[0]]):.2g}"
            )
        if self.doubtful and self.value <= tol:
            parts.append(
                f"the test could not tell whether the residual of {_players(self.doubtful, names)} "
                f"is within {WORST} times tol={tol:g}"
            )
        when = f", mostly at t = {_stretches(self.steps, self.h)}" if self.steps else ""
        return ", and ".join(parts or [found]) + when


def _players(positions: list[int], names: Sequence[Any]) -> str:
    listed = ", ".join(repr(names[position]) for position in positions[:_NAMED])
    more = " and others" if len(positions) > _NAMED else ""
    return f"player{'s' * (len(positions) > 1)} {listed}{more}"


def _stretches(steps: list[int], h: float) -> str:
    chosen = set(steps)
    firsts, lasts = ([k for k in steps if k + side not in chosen] for side in (-1, 1))
    if len(firsts) > _NAMED:
        firsts, lasts = firsts[:1], lasts[-1:]
    return " and ".join(
        f"{first * h:.4g}" + (f" to {last * h:.4g}" if last > first else "")
        for first, last in zip(firsts, lasts, strict=True)
    )
