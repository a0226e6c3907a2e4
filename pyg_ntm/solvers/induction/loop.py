"""Backward induction, until its answer passes the test of equilibrium.

1. Simulate the present strategy, to learn where the states go and what depends on what.
2. Sweep from the last step to the first. Solve each step's game, given the later values.
3. Test. If that fails, start again from the new strategy, with larger balls or networks.
"""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyg_ntm.equilibrium.result import Equilibrium, Outcome
from pyg_ntm.errors import DivergenceError
from pyg_ntm.evaluation.judging import judge
from pyg_ntm.evaluation.verdict import Verdict
from pyg_ntm.model.game import Game
from pyg_ntm.model.stepper import Strategy
from pyg_ntm.policies import induced
from pyg_ntm.policies.affine import constant_policy
from pyg_ntm.policies.architecture import INDUCED, Architecture
from pyg_ntm.policies.induced import InducedPolicy, NetworkPolicy
from pyg_ntm.runtime import seeds
from pyg_ntm.runtime.memory import MemoryRefusal
from pyg_ntm.solvers.checkpoint import Checkpoint, uninterrupted
from pyg_ntm.solvers.conclusion import conclude
from pyg_ntm.solvers.induction import messages, sizes
from pyg_ntm.solvers.induction.affine import affine_sweep, grid_times
from pyg_ntm.solvers.induction.balls import Balls, ball_sizes, depth
from pyg_ntm.solvers.induction.fitted import FittedSweep
from pyg_ntm.solvers.induction.job import Job
from pyg_ntm.solvers.induction.operating_point import (
    OperatingPoint,
    operating_point,
    part_way,
    pilot_run,
    starting_point,
    with_guess,
)
from pyg_ntm.solvers.induction.quadratic import SEVERAL, Trouble
from pyg_ntm.solvers.induction.views import choose_sight
from pyg_ntm.solvers.progress import Reporter
from pyg_ntm.solvers.warm_start import WarmStart

_MOST_SWEEPS = 9
_ROUGH = 0.1  # a residual above which a strategy may lead the states astray
_HIDDEN = 4  # a strategy's error over its misfit, since the values' errors add to it
_AIM = 0.7  # of the tolerance: a small game goes on to here, for one sweep


@dataclass
class Progress:
    """Where a solve stands between sweeps. With two policies, it is all that a checkpoint holds."""

    sweeps: int = 0
    level: int = 0
    fitted: bool = False  # whether the quadratic model has been found wanting
    linear: bool = False  # whether the last sweep's model was the game itself
    polishing: bool = False  # whether a sweep has passed, and one more is tried
    untested: bool = False
    done: bool = False
    depth: int = 1
    misfit: float = 0.0  # the last sweep's, which shows errors at states too rare for the test
    bounds: list[float] = field(default_factory=list)  # what each test found, at most
    trouble: list[Trouble | None] = field(default_factory=list)


class Best(NamedTuple):
    policy: InducedPolicy
    verdict: Verdict
    sweep: int


class Induction:
    def __init__(
        self,
        game: Game,
        job: Job,
        seed: int,
        start: WarmStart | None,
        checkpoint: Checkpoint,
        reporter: Reporter,
    ) -> None:
        self.game, self.job, self.seed, self.start = game, job, seed, start
        self.checkpoint, self.reporter = checkpoint, reporter
        self.progress, self.history = Progress(), list[dict[str, Any]]()
        self.latest: InducedPolicy | None = None
        self.best: Best | None = None
        self._survey: OperatingPoint | None = None

    def run(self) -> Equilibrium:
        if saved := self.checkpoint.training():
            self._restore(*saved)
            self.checkpoint.forget()
        try:
            while not self.progress.done:
                self._save()
                self._test() if self.progress.untested else self._sweep()
            return self._finish()
        except (KeyboardInterrupt, DivergenceError) as stop:
            self._save(now=True)
            stop.equilibrium = self._unfinished()  # type: ignore[union-attr]
            raise

    def _key(self, purpose: str) -> int:
        return seeds.derive(self.seed, purpose, self.progress.sweeps)

    def _look(self) -> OperatingPoint:
        """From the last strategy, unless that is much worse than the best, or no guide at all."""
        job, bounds, seed = self.job, self.progress.bounds, self._key("survey")

        def along(strategy: Strategy) -> OperatingPoint:
            return operating_point(job, strategy, pilot_run(job, strategy, seed))

        guide = self.latest
        if self.best is not None and not bounds[-1] <= max(3 * min(bounds), _ROUGH):
            guide = self.best.policy
        if guide is not None and min(bounds) < _ROUGH:
            return along(guide)
        safe = starting_point(job, seed) if self.start is None else along(self.start)
        return safe if guide is None else part_way(job, safe, guide, seed)

    def _sweep(self) -> None:
        job, progress = self.job, dataclasses.replace(self.progress)
        found, entries = self._look(), list[dict[str, Any]]()
        structure = found.structure
        messages.require_numbers(self.game, job, found)
        progress.fitted |= not structure.quadratic or structure.controls_noise
        bounded = job.domain.is_bounded or job.stepper.bounds_states
        progress.linear = not (progress.fitted or structure.varies_noise or bounded)
        progress.fitted |= not progress.linear and self._like(found) is not None
        label, cost = f"sweep {progress.sweeps + 1}", _mean_cost(found)

        def report(done: int, total: int | None) -> None:
            iteration = len(self.history) + len(entries) + 1
            entries.append({"iteration": iteration, "sweep": progress.sweeps + 1, "cost": cost})
            self.reporter.step(entries[-1], label, done + 1, total)

        balls = ball_sizes(job, found, progress.level, for_features=progress.fitted)
        progress.depth = depth(job, balls)
        policy: InducedPolicy | None
        try:
            if progress.fitted:
                sweep = self._prepare(found, balls)
                policy = sweep.run(report)
                trouble, progress.misfit = sweep.trouble, _HIDDEN * sweep.misfit
            else:
                policy, trouble, _, _ = affine_sweep(job, found, balls, report, progress.sweeps > 0)
        except MemoryRefusal:
            if self.best is None:
                raise
            self.progress.done = True
            return
        if policy is None and progress.linear and trouble is not None:
            raise DivergenceError(messages.explain(self.game, job, trouble))
        if policy is None:  # the model has no answer, which says little of the game
            self.progress.fitted = True
            return
        progress.trouble, progress.untested = [*progress.trouble, trouble], True
        with uninterrupted():
            self.progress, self.latest, self._survey = progress, policy, found
            self.history = self.history + entries

    def _like(self, found: OperatingPoint) -> NetworkPolicy | None:
        """For the first sweep: the start's networks, if they can serve this game."""
        like = None if self.start is None or self.progress.sweeps else self.start.policy
        if (
            not isinstance(like, NetworkPolicy)
            or self.job.settings.depth
            or self.job.settings.width
        ):
            return None
        knee = like.sight.knee[..., 0]
        return (
            like
            if knee.device == found.transform.width.device
            and (knee > 0).equal(found.transform.width > 0)
            else None
        )

    def _prepare(self, found: OperatingPoint, balls: Balls) -> FittedSweep:
        """The quadratic model shows what each player should see, and gives a first guess."""
        job, level = self.job, self.progress.level
        if (like := self._like(found)) is not None:
            networks = sizes.warm_sizes(job, found, like)
            return FittedSweep(job, found, like.sight, networks, self._key("sweep"), like)
        guess = affine_sweep(job, found, balls, None)
        if self.start is None and self.latest is None and guess.policy is not None:
            found = with_guess(job, found, guess.policy, self._key("survey"))
        views = sizes.view_count(job, level)
        sight = choose_sight(job, found, guess, views)
        networks = sizes.network_sizes(job, found, views, sight.code.shape[1], level)
        return FittedSweep(job, found, sight, networks, self._key("sweep"))

    def _test(self) -> None:
        job, tol, policy = self.job, self.job.settings.tol, self.latest
        assert policy is not None
        self.reporter.testing()
        for effort in (1, 4):
            verdict = judge(
                job.stepper,
                policy,
                social=job.settings.social,
                tol=tol,
                seed=seeds.derive(self._key("test"), effort),
                effort=effort,
                ranks=job.ranks,
            )
            unclear = verdict.value - 1.5 * verdict.stderr < tol < 3 * verdict.stderr < 6 * tol
            if verdict.passed(tol) or not unclear:
                break
        best, (failed, bound) = self.best, verdict.rank(tol)
        bound = max(bound, self.progress.misfit)
        if math.isfinite(verdict.value) and (
            best is None
            or (failed, bound) < (not best.verdict.passed(tol), self.progress.bounds[best.sweep])
        ):
            best = Best(policy, verdict, self.progress.sweeps)
        progress = dataclasses.replace(
            self.progress, untested=False, sweeps=self.progress.sweeps + 1
        )
        progress.bounds = [*progress.bounds, bound]
        self._plan(progress, best)
        found = {"residual": verdict.value, "stderr": verdict.stderr}
        found |= {"cost": verdict.cost} if math.isfinite(verdict.cost) else {}
        with uninterrupted():
            self.progress, self.best = progress, best
            self.history = [*self.history[:-1], self.history[-1] | found]
        self.reporter.tested(self.history[-1])

    def _plan(self, progress: Progress, best: Best | None) -> None:
        """Stop, or choose the next sweep: at the new states, and larger if that did not help."""
        tol, bounds = self.job.settings.tol, progress.bounds
        if best is not None and best.verdict.passed(tol):
            near = bounds[-1] <= _AIM * tol or min(bounds[:-1], default=math.inf) < 2 * tol
            small = progress.fitted and sizes.is_rich(self.job)
            progress.done, progress.polishing = progress.polishing or near or not small, True
            progress.level += progress.misfit > _AIM * tol
            return
        stuck = len(bounds) > 2 and not min(bounds[-2:]) < 0.7 * min(bounds[:-2])
        runaway = len(bounds) > 1 and all(t and t.kind != SEVERAL for t in progress.trouble[-2:])
        if not (progress.fitted or progress.linear):
            progress.fitted = True
        elif progress.linear or (len(bounds) > 1 and not bounds[-1] < min(bounds[:-1]) / 4):
            progress.level += 1
        hopeless = runaway and not min(bounds) < _ROUGH and not bounds[-1] < min(bounds[-2], 1) / 2
        hopeless |= best is None and len(bounds) > 1 and bool(messages.long_step(self.job))
        too_large = progress.level > sizes.most_levels(self.job, progress.fitted)
        progress.done = (
            hopeless or too_large or (stuck and progress.level > 1) or len(bounds) >= _MOST_SWEEPS
        )

    def _result(self, policy: InducedPolicy, outcome: Outcome) -> Equilibrium:
        architecture = Architecture(
            INDUCED, self.progress.depth, policy.width, len(policy.times.knots)
        )
        return Equilibrium(self.game, policy, architecture, outcome)

    def _outcome(self, problem: str | None) -> Outcome:
        settings = dataclasses.asdict(self.job.settings) | {"seed": self.seed}
        return Outcome(settings, self.history, None, None, problem)

    def _unfinished(self) -> Equilibrium:
        job, policy = self.job, self.latest if self.best is None else self.best.policy
        policy = policy or constant_policy(grid_times(job), job.domain.start, job.stepper.d)
        return self._result(policy, self._outcome("the solve was stopped before its end"))

    def _finish(self) -> Equilibrium:
        job, best, troubles = self.job, self.best, self.progress.trouble
        if best is None or (
            not best.verdict.value < _ROUGH and all(t and t.kind != SEVERAL for t in troubles[-2:])
        ):
            raise DivergenceError(messages.failure(self.game, job, troubles, len(self.history)))
        trouble, problem = troubles[best.sweep], None
        if not best.verdict.passed(job.settings.tol):
            structure = (self._survey or self._look()).structure
            problem = messages.shortfall(self.game, job, best.verdict, structure)
        outcome = self._outcome(problem)
        if trouble is not None and trouble.kind == SEVERAL:
            outcome = dataclasses.replace(
                outcome, notes=[messages.explain(self.game, job, trouble)]
            )
        outcome = conclude(job.stepper, best.policy, best.verdict, outcome, job.ranks)
        result = self._result(best.policy, outcome)
        self.checkpoint.write(result)
        return result

    def _save(self, now: bool = False) -> None:
        # Until the first sweep ends, the file may hold the only copy of what it started from.
        if not self.checkpoint.is_due(now) or (self.latest is None and self.start is not None):
            return
        record: dict[str, Any] = {"progress": self.progress}
        tensors: dict[str, Tensor] = {}
        if self.best is not None:
            record["best"] = [vars(self.best.verdict) | {"players": None}, self.best.sweep]
            tensors["best.players"] = self.best.verdict.players
            if self.latest is not None and self.latest is not self.best.policy:
                record["latest"], weights = self.latest.contents()
                tensors |= {f"latest.{name}": part.clone() for name, part in weights.items()}
        self.checkpoint.write(self._unfinished(), record, tensors)

    def _restore(
        self, record: dict[str, Any], tensors: dict[str, Tensor], history: list[dict[str, Any]]
    ) -> None:
        stepper, self.history = self.job.stepper, history
        self.progress = Progress(**record["progress"])
        self.progress.trouble = [t and Trouble(**t) for t in record["progress"]["trouble"]]
        shown = self.checkpoint.strategy()._policy
        assert isinstance(shown, InducedPolicy)
        self.latest = shown if self.progress.trouble else None
        if "best" in record:
            verdict, sweep = record["best"]
            players = tensors["best.players"].to(stepper.device)
            self.best = Best(shown, Verdict(**verdict | {"players": players}), sweep)
        if "latest" in record:
            weights = {
                k.removeprefix("latest."): v.to(stepper.device)
                for k, v in tensors.items()
                if k.startswith("latest.")
            }
            self.latest = induced.restore(
                record["latest"], weights, (stepper.players, stepper.d, stepper.m)
            )


def _mean_cost(found: OperatingPoint) -> float:
    cost = found.distribution.cost[found.distribution.stepper.active].mean()
    return float(cost.nan_to_num(torch.inf, torch.inf))
