"""All that backward induction holds between sweeps, and so all that a checkpoint holds."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from pyg_ntm.equilibrium import Equilibrium
from pyg_ntm.evaluation.verdict import Verdict
from pyg_ntm.model.stepper import Stepper
from pyg_ntm.policies import induced
from pyg_ntm.policies.stepwise import InducedPolicy
from pyg_ntm.solvers.induction.ladder import ROUGH, Progress, Status
from pyg_ntm.solvers.induction.quadratic import Trouble
from pyg_ntm.solvers.nonlinear.climb import Pace

_MUCH_WORSE = 3  # times the best score


class Best(NamedTuple):
    policy: InducedPolicy
    verdict: Verdict
    trouble: Trouble | None


@dataclass(frozen=True)
class State:
    progress: Progress = field(default_factory=Progress)
    latest: InducedPolicy | None = None
    best: Best | None = None
    last: Verdict | None = None  # of the last test
    history: list[dict[str, Any]] = field(default_factory=list)

    def guide(self) -> InducedPolicy:
        """The latest strategy, unless its test found it much worse than the best."""
        assert self.latest is not None
        scores = self.progress.scores
        if self.best is None or "residual" not in self.history[-1]:
            return self.latest
        return (
            self.latest if scores[-1] <= max(_MUCH_WORSE * min(scores), ROUGH) else self.best.policy
        )

    def contents(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """What a checkpoint adds to the file of the best strategy, or else of the latest."""
        record: dict[str, Any] = {"ladder": self.progress}
        tensors = {}
        for name, verdict in (("best", self.best and self.best.verdict), ("last", self.last)):
            if verdict is not None:
                record[name] = vars(verdict) | {"players": None}
                tensors[f"{name}.players"] = verdict.players.clone()
        if self.best is not None:
            record["trouble"] = self.best.trouble
            if self.latest is not None and self.latest is not self.best.policy:
                record["latest"], weights = self.latest.contents()
                tensors |= {f"latest.{name}": part.clone() for name, part in weights.items()}
        return record, tensors

    @classmethod
    def restore(
        cls,
        record: dict[str, Any],
        tensors: dict[str, Tensor],
        history: list[dict[str, Any]],
        shown: Equilibrium,
        stepper: Stepper,
    ) -> "State":
        """`shown` is the file's own strategy."""
        policy = shown._policy
        assert isinstance(policy, InducedPolicy)
        if "ladder" not in record:
            # Format version 2 had another ladder and test, so its strategy only guides a new start.
            sweeps = len(record["progress"]["trouble"])
            return cls(Progress(sweeps=sweeps), policy if sweeps else None, history=history)
        saved = Progress(**record["ladder"])
        progress = dataclasses.replace(
            saved,
            status=Status(saved.status),
            rung=Status(saved.rung),
            pace=Pace(*saved.pace),
            trouble=[t and Trouble(**t) for t in record["ladder"]["trouble"]],
        )
        verdicts = {
            name: Verdict(
                **record[name] | {"players": tensors[f"{name}.players"].to(stepper.device)}
            )
            for name in ("best", "last")
            if name in record
        }
        best, latest = None, policy if progress.sweeps else None
        if "best" in verdicts:
            best = Best(
                policy, verdicts["best"], record["trouble"] and Trouble(**record["trouble"])
            )
        if "latest" in record:
            weights = {
                name.removeprefix("latest."): part.to(stepper.device)
                for name, part in tensors.items()
                if name.startswith("latest.")
            }
            latest = induced.restore(
                record["latest"], weights, (stepper.players, stepper.d, stepper.m)
            )
        return cls(progress, latest, best, verdicts.get("last"), history)
