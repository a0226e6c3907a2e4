"""One gradient step for a policy, by whichever rule suits the policy and the stage of a solve."""

from dataclasses import dataclass

from torch import Tensor

from pyg_ntm.fitting.adam import Adam
from pyg_ntm.fitting.gauss_newton import Newton
from pyg_ntm.policies.base import Policy
from pyg_ntm.policies.ntm import NTMPolicy
from pyg_ntm.runtime.distributed import ALONE, Ranks

# What moves in a stage, and by which rule. The first five need an NTM.
APPROACH = "approach"  # the common readout, by full Newton steps
SETTLE = "settle"  # the common readout, averaging the Newton steps' noise away
OFFSETS = "offsets"  # the common readout, and a constant for each player
READOUT = "readout"  # the common readout, and each player's own
EVERYTHING = "everything"  # both readouts, and by Adam all hidden weights
ADAM = "adam"  # every weight by Adam
PAPER = "paper"  # every weight by Adam, with PyTorch's defaults and no decay within the stage

READOUT_ONLY = (APPROACH, SETTLE, OFFSETS, READOUT)

_OWN_SHARE = 0.2  # Adam's rate for own weights, over its rate for the common ones


@dataclass(frozen=True)
class Stage:
    rule: str
    iterations: int
    paths: int
    rate: float = 0.0  # Adam's, at the start of the stage


class Trainer:
    """Turns the gradient that has gathered in a policy into a step."""

    def __init__(
        self, policy: Policy, stage: Stage, ranks: Ranks = ALONE, jittery: bool = False
    ) -> None:
        """A gradient is `jittery` if its noise changes from step to step of the grid."""
        self.policy, self.stage, self.ranks = policy, stage, ranks
        self._newton: Newton | None = None
        self._adam: Adam | None = None
        self.freeze()
        if stage.rule in (ADAM, PAPER):
            self._adam = Adam(policy, paper=stage.rule == PAPER, jittery=jittery)
            return
        assert isinstance(policy, NTMPolicy)
        rough = 0.2 if stage.rule in (READOUT, EVERYTHING) else 0.01
        self._newton = Newton(policy, ranks, rough if jittery else 1.0)
        if stage.rule == EVERYTHING:
            common, own = policy.output_weights()
            self._adam = Adam(policy, common=slice(common.start), own=slice(own.start))

    def freeze(self) -> None:
        """Let the policy skip the work that this stage, with its present weights, does not need."""
        self.policy.freeze_hidden(self.stage.rule in READOUT_ONLY)

    def pool(self) -> bool:
        """Add up the gradient over the ranks, and say whether it is finite."""
        policy = self.policy
        assert policy.common.grad is not None and policy.own.grad is not None
        parts = [policy.common.grad]
        if self.stage.rule not in (APPROACH, SETTLE):
            parts.append(policy.own.grad)
        if isinstance(policy, NTMPolicy) and policy.gram is not None:
            parts.append(policy.gram)
        self.ranks.add_up(*parts)
        return bool(sum(part.sum() for part in parts).isfinite())  # type: ignore[union-attr]

    def step(
        self,
        position: int,
        states: list[Tensor],
        *,
        player: int | None = None,
        decay: float | None = None,
    ) -> None:
        """Take the stage's step number `position`.

        Args:
            states: The gradient's own states at each knot.
            player: The only player whose network moves.
            decay: The factor on the rates, in place of the stage's own fall to zero.
        """
        rule = self.stage.rule
        if decay is None:
            decay = min(1.0, 1.5 * (1 - position / self.stage.iterations))
        if self._newton is not None:
            if rule == OFFSETS:
                self._newton.step_offsets(2 / (position + 3))
            elif rule in (READOUT, EVERYTHING):
                self._newton.step_own(0.6 * decay, states)
            rate = {APPROACH: 0.9, SETTLE: 1.2 / (position + 2), OFFSETS: 2 / (position + 6)}.get(
                rule, 0.3 * decay
            )
            self._newton.step_common(rate)
        if self._adam is not None:
            rate = self.stage.rate * decay
            shared = self.policy.common.numel() > 0 and rule != PAPER and player is None
            self._adam.step(rate * shared, rate * (_OWN_SHARE if shared else 1), player)

    def tensors(self) -> dict[str, Tensor]:
        return {} if self._adam is None else self._adam.tensors()
