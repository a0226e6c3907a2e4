"""One gradient step for a policy, by whichever rule suits the policy and the stage of a solve."""

from dataclasses import dataclass

from torch import Tensor

from pyg_ntm.fitting.adam import Adam
from pyg_ntm.fitting.gauss_newton import Newton
from pyg_ntm.policies.base import Policy
from pyg_ntm.policies.ntm import NTMPolicy
from pyg_ntm.runtime.distributed import ALONE, Ranks

# What moves in a stage, and by which rule. The first six need an NTM.
APPROACH = "approach"  # the common readout, by full Newton steps
SETTLE = "settle"  # the common readout, averaging the Newton steps' noise away
HIDDEN = "hidden"  # the common readout, and by Adam the common hidden weights
OFFSETS = "offsets"  # the common readout, and a constant for each player
READOUT = "readout"  # the common readout, and each player's own
EVERYTHING = "everything"  # both readouts, and by Adam all hidden weights
ADAM = "adam"  # every weight by Adam
PAPER = "paper"  # every weight by Adam, with PyTorch's defaults and no decay within the stage

READOUT_ONLY = (APPROACH, SETTLE, OFFSETS, READOUT)

_OWN_SHARE = 0.2  # Adam's rate for own weights, over its rate for the common ones
_DECAY_FROM = 1 / 3  # of a stage, after which the rates fall linearly to zero
# Fractions of a full Gauss-Newton step. The common and own readouts move at once towards the same
# target, so together they take less than all of it.
_APPROACH_RATE, _COMMON_RATE, _OWN_RATE = 0.9, 0.3, 0.6
# Made-up samples that hold a class of few players near the pooled step: in the first stages, which
# may be too short to average its noise away, and later. A noisy gradient takes more.
_CAUTION, _NOISY_CAUTION = (128, 16), (16_000, 180)


@dataclass(frozen=True)
class Stage:
    rule: str
    iterations: int
    paths: int
    rate: float = 0.0  # Adam's, at the start of the stage
    averaged: int = 0  # the earlier steps whose mean the stage goes on with


class Trainer:
    """Turns the gradient that has gathered in a policy into a step."""

    def __init__(
        self, policy: Policy, stage: Stage, ranks: Ranks = ALONE, noisy: bool = False
    ) -> None:
        """The gradient is `noisy` if actions scale the noise: each step's increment then enters."""
        self.policy, self.stage, self.ranks = policy, stage, ranks
        self._newton: Newton | None = None
        self._adam: Adam | None = None
        self.freeze()
        if stage.rule in (ADAM, PAPER):
            self._adam = Adam(policy, paper=stage.rule == PAPER, noisy=noisy)
            return
        assert isinstance(policy, NTMPolicy)
        is_late = stage.rule not in (APPROACH, SETTLE, OFFSETS)
        caution = (_NOISY_CAUTION if noisy else _CAUTION)[is_late]
        self._newton = Newton(policy, ranks, noisy, caution)
        if stage.rule in (HIDDEN, EVERYTHING):
            common, own = policy.output_weights()
            own = slice(own.start if stage.rule == EVERYTHING else 0)
            self._adam = Adam(policy, common=slice(common.start), own=own)

    def freeze(self) -> None:
        """Let the policy skip the work that this stage, with its present weights, does not need."""
        self.policy.freeze_hidden(self.stage.rule in READOUT_ONLY)

    def pool(self) -> bool:
        """Add up the gradient over the ranks, and say whether it is finite."""
        policy = self.policy
        assert policy.common.grad is not None and policy.own.grad is not None
        parts = [policy.common.grad]
        if self.stage.rule not in (APPROACH, SETTLE, HIDDEN):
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
    ) -> Tensor | None:
        """Take the stage's step number `position`, and return what `Newton.step_common` does.

        Args:
            states: The gradient's own states at each knot.
            player: The only player whose network moves.
            decay: The factor on the rates, in place of the stage's own fall to zero.
        """
        rule, size = self.stage.rule, None
        if decay is None:
            decay = min(1.0, (1 - position / self.stage.iterations) / (1 - _DECAY_FROM))
        if self._newton is not None:
            # Rates that fall as 1 / position make the weights a mean of the steps' noisy targets.
            position += self.stage.averaged
            if rule == OFFSETS:
                self._newton.step_offsets(2 / (position + 3))
            elif rule in (READOUT, EVERYTHING):
                self._newton.step_own(_OWN_RATE * decay, states)
            rates = {
                APPROACH: _APPROACH_RATE,
                SETTLE: 1.2 / (position + 2),
                OFFSETS: 2 / (position + 6),
            }
            size = self._newton.step_common(rates.get(rule, _COMMON_RATE * decay))
        if self._adam is not None:
            rate = self.stage.rate * decay
            shared = self.policy.common.numel() > 0 and rule != PAPER and player is None
            self._adam.step(rate * shared, rate * (_OWN_SHARE if shared else 1), player)
        return size

    def tensors(self) -> dict[str, Tensor]:
        return {} if self._adam is None else self._adam.tensors()
