"""What is measured after a solve: the costs, the Nash gap and the error."""

import argparse
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from pyg_ntm import DivergenceError, __version__
from pyg_ntm.cli.console import working_on
from pyg_ntm.equilibrium import Equilibrium, measures
from pyg_ntm.evaluation import NashGap, strategy_error
from pyg_ntm.model.solution import Solution


@dataclass
class Findings:
    """A measure that is `None` has its reason in `missing`."""

    equilibrium: Equilibrium
    debug: bool = False
    costs: Tensor | None = None  # [paths, N]
    gap: NashGap | None = None
    exact: Solution | None = None
    error: float | None = None
    missing: dict[str, str] = field(default_factory=dict)

    @classmethod
    def measure(cls, equilibrium: Equilibrium, args: argparse.Namespace) -> "Findings":
        found = cls(equilibrium, args.debug)
        with found.attempt("cost"), working_on("simulating the costs", args.progress):
            found.costs = measures.sample_costs(equilibrium, found.seed, args.cost_paths).cpu()
        if args.gap:
            with found.attempt("nash_gap"):
                found.gap = equilibrium.nash_gap(seed=found.seed, progress=args.progress)
        else:
            found.missing["nash_gap"] = "skipped with --no-gap"
        if not args.error:
            found.missing["error"] = "skipped with --no-error"
        elif not measures.aims_at_nash(equilibrium):
            found.missing["error"] = "the exact answers are equilibria, not the planner's optimum"
        else:
            with found.attempt("error"), working_on("looking for an exact answer", args.progress):
                found.exact = measures.cheap_exact(equilibrium)
                if found.exact is None and not measures.has_local_exact(equilibrium):
                    raise ValueError("no exact answer is cheap for this game")
                found.error = strategy_error(equilibrium, found.exact)
        return found

    @property
    def seed(self) -> int:
        """The solve's own, so that the same run always reports the same figures."""
        return self.equilibrium.settings["seed"]

    @contextmanager
    def attempt(self, name: str) -> Iterator[None]:
        """A measure that fails is reported, and costs neither the solve nor the other measures."""
        try:
            yield
        except (ValueError, DivergenceError) as error:
            self.missing[name] = str(error)
        except Exception as error:
            if self.debug:
                raise
            self.missing[name] = f"{type(error).__name__}: {error}; --debug shows the traceback"

    def cost_columns(self) -> tuple[Tensor, Tensor]:
        """Each player's expected cost, and its standard error. A passive node has neither."""
        assert self.costs is not None
        costs = self.costs.where(self.active, math.nan)
        return costs.mean(0), costs.std(0) / len(costs) ** 0.5

    @property
    def active(self) -> Tensor:
        return torch.from_numpy(measures.active_players(self.equilibrium.game))

    @property
    def residuals(self) -> Tensor | None:
        residuals = self.equilibrium.residuals
        return None if residuals is None else residuals.cpu().where(self.active, math.nan)

    def record(self) -> dict[str, Any]:
        """The summary as plain data."""
        equilibrium = self.equilibrium
        return {
            "version": __version__,
            "converged": equilibrium.converged,
            "message": equilibrium.message,
            "residual": equilibrium.residual,
            "residual_stderr": equilibrium.residual_stderr,
            "worst_residual": self._worst_record(),
            "grid_error": equilibrium.grid_error,
            "notes": equilibrium._outcome.notes,
            "dt": equilibrium.dt,
            "endless": math.isinf(equilibrium.game.horizon),
            "periods": equilibrium.game._declared.period is not None,
            "passive": int((~self.active).sum()),
            "iterations": equilibrium.history[-1]["iteration"] if equilibrium.history else 0,
            "sweeps": equilibrium.history[-1].get("sweep") if equilibrium.history else None,
            "nash_gap": None if self.gap is None else self._gap_record(self.gap),
            "cost": None if self.costs is None else self._cost_record(self.costs),
            "error": self.error,
            "missing": self.missing,
            "settings": equilibrium.settings,
        }

    def _worst_record(self) -> dict[str, Any] | None:
        if (residuals := self.residuals) is None:
            return None
        worst = int(residuals.nan_to_num(-1).argmax())
        return {"player": str(self.equilibrium.names[worst]), "residual": float(residuals[worst])}

    def _gap_record(self, gap: NashGap) -> dict[str, Any]:
        worst = int(gap.share.argmax())
        return {
            "players": len(gap.players),
            "share": float(gap.share[worst]),
            "player": str(self.equilibrium.names[int(gap.players[worst])]),
            "gain": float(gap.gain[worst]),
            "stderr": float(gap.stderr[worst]),
            "mean_share": float(gap.share.mean()),
            "relative": float(gap.relative.max()),
            "mean_relative": float(gap.relative.mean()),
        }

    def _cost_record(self, costs: Tensor) -> dict[str, Any]:
        mean, stderr = self.cost_columns()
        record: dict[str, Any] = {"paths": len(costs), "mean": float(mean.nanmean())}
        record["stderr"] = float(costs[:, self.active].mean(1).std() / len(costs) ** 0.5)
        for end, sign in (("lowest", 1), ("highest", -1)):
            k = int((sign * mean).nan_to_num(math.inf).argmin())
            name = str(self.equilibrium.names[k])
            record[end] = {"player": name, "cost": float(mean[k]), "stderr": float(stderr[k])}
        return record
