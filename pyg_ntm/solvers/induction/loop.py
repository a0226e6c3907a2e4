r"""Backward induction, on a ladder of ever richer values, until its answer passes the test.

In a Markov perfect equilibrium, player i's value at step k obeys the Bellman equation

    V_i(k, x) = Q_i(k, x, a*),
    Q_i(k, x, a) = h f_i(t, x, a) + exp(-r h) E[V_i(k + 1, X') | x, a],

where the actions a* are a Nash equilibrium of the step's game, whose costs are Q. A sweep solves
these games from the last step to the first. The rungs of the ladder differ in the form of V:

1. affine: the game's own quadratic values, by algebra, if it has such.
2. quadratic: convex quadratics, fitted near the paths. These sweeps only find where the paths go.
3. network: a quadratic and as many nonlinear units as it takes.

A rung that fails the test is tried again, along the new paths or at a larger size, or is left.
"""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

from pyg_ntm.equilibrium.result import Equilibrium, Outcome
from pyg_ntm.errors import DivergenceError
from pyg_ntm.evaluation.judging import judge
from pyg_ntm.model.game import Game
from pyg_ntm.model.stepper import Strategy
from pyg_ntm.policies.affine import constant_policy
from pyg_ntm.policies.architecture import INDUCED, Architecture
from pyg_ntm.policies.gabor import GaborPolicy
from pyg_ntm.policies.stepwise import InducedPolicy
from pyg_ntm.runtime import memory, seeds
from pyg_ntm.solvers.checkpoint import Checkpoint, uninterrupted
from pyg_ntm.solvers.conclusion import conclude
from pyg_ntm.solvers.induction import ladder, messages
from pyg_ntm.solvers.induction.affine import affine_sweep, grid_times
from pyg_ntm.solvers.induction.balls import ball_sizes, depth
from pyg_ntm.solvers.induction.job import Job, Report
from pyg_ntm.solvers.induction.ladder import Progress, Status
from pyg_ntm.solvers.induction.operating_point import (
    OperatingPoint,
    is_out_of_sight,
    operating_point,
    pilot_run,
    starting_point,
)
from pyg_ntm.solvers.induction.quadratic import SEVERAL
from pyg_ntm.solvers.induction.state import Best, State
from pyg_ntm.solvers.nonlinear.climb import Climber, require_memory
from pyg_ntm.solvers.nonlinear.guides import first_climb, first_guide
from pyg_ntm.solvers.nonlinear.rungs import network_rung
from pyg_ntm.solvers.progress import Reporter
from pyg_ntm.solvers.warm_start import WarmStart

_FOR_SWEEPS = 0.8  # of a time limit; the rest is for testing the last strategy
_NO_SWEEP = {"iteration": 1, "sweep": 0, "rung": "none", "cost": math.inf}  # a history's entry


class _OutOfTime(Exception):
    """The time limit has come, in the middle of a sweep."""


class Induction:
    def __init__(
        self,
        game: Game,
        job: Job,
        seed: int,
        start: WarmStart | None,
        checkpoint: Checkpoint,
        reporter: Reporter,
        deadline: float | None = None,
    ) -> None:
        """`deadline` is a `time.monotonic()`."""
        self.game, self.job, self.seed, self.start = game, job, seed, start
        self.checkpoint, self.reporter, self.deadline = checkpoint, reporter, deadline
        self.state, self._began = State(), time.monotonic()
        self._climber = Climber(job, seeds.derive(seed, "paths"))
        self._first: OperatingPoint | None = None

    def run(self) -> Equilibrium:
        if saved := self.checkpoint.training():
            self.state = State.restore(*saved, self.checkpoint.strategy(), self.job.stepper)
            self.checkpoint.forget()
        try:
            while (status := self.state.progress.status) != Status.DONE:
                self._save()
                self._test() if status == Status.TEST else self._sweep()
            return self._finish()
        except _OutOfTime:
            return self._stop()
        except (KeyboardInterrupt, DivergenceError) as stop:
            self._save(now=True)
            stop.equilibrium = self._unfinished(tested=True)  # type: ignore[union-attr]
            raise

    def _sweep(self) -> None:
        job, state, entries = self.job, self.state, list[dict[str, Any]]()
        progress, point = state.progress, self._point()
        if progress.status == Status.AFFINE and not ladder.may_be_affine(job, point, self.start):
            progress = ladder.leave_affine(job, progress, None if state.latest else self.start)
            point = self._point(progress.status)
        sweep = self._affine_sweep if progress.status == Status.AFFINE else self._fitted_sweep
        try:
            policy, progress = sweep(point, progress, entries)
        except memory.MemoryRefusal:
            if state.best is None:
                raise
            policy, progress = None, dataclasses.replace(progress, status=Status.DONE)
        with uninterrupted():
            self.state = State(
                progress, policy or state.latest, state.best, state.last, state.history + entries
            )

    def _affine_sweep(
        self, point: OperatingPoint, progress: Progress, entries: list[dict[str, Any]]
    ) -> tuple[InducedPolicy | None, Progress]:
        job = self.job
        cost = float(point.distribution.cost[job.stepper.active].mean())
        report = self._reporter("affine", entries, lambda: cost)
        balls = ball_sizes(job, point, progress.level)
        found = affine_sweep(job, point, balls, report, progress.sweeps > 0)
        is_exact = ladder.is_affine(job, point)
        if found.policy is None and is_exact and found.trouble is not None:
            raise DivergenceError(messages.explain(self.game, job, found.trouble))
        return found.policy, ladder.after_affine(job, progress, found, is_exact, depth(job, balls))

    def _fitted_sweep(
        self, point: OperatingPoint, progress: Progress, entries: list[dict[str, Any]]
    ) -> tuple[InducedPolicy | None, Progress]:
        job, climber, pace = self.job, self._climber, progress.pace
        report = self._reporter(progress.status.value, entries, lambda: climber.cost)
        if progress.status == Status.QUADRATIC:
            guide: Strategy = self.state.latest or point.strategy
            climb = Climber.quadratic if progress.tries else first_climb
            climbed = climb(climber, point, guide, pace, report)
        else:
            seed = self._key("sweep")
            climbed = climber.network(point, self._earlier(), progress.level, pace, seed, report)
        hops = depth(job, ball_sizes(job, point, progress.level, True))
        return climbed.policy, ladder.after_climb(job, progress, climbed, hops)

    def _point(self, status: Status | None = None) -> OperatingPoint:
        """Where the next sweep looks: along the latest strategy, if that is a guide to its rung."""
        job, state, seed = self.job, self.state, self._key("pilot")
        if state.latest is not None and (status or state.progress.status) != Status.QUADRATIC:
            guide = state.guide()
            pilot = pilot_run(job, guide, seed)
            if not pilot.diverged or state.progress.rung != Status.AFFINE:
                return operating_point(job, guide, pilot)
        if self._first is None:
            seed = seeds.derive(self.seed, "pilot")
            if self.start is None:
                idle = starting_point(job, seed)
                if not idle.structure.quadratic:
                    require_memory(job, network_rung(job, 0))
                self._first = first_guide(job, idle, seed)
            else:
                self._first = operating_point(job, self.start, pilot_run(job, self.start, seed))
            messages.require_numbers(self.game, job, self._first)
        return self._first

    def _earlier(self) -> GaborPolicy | None:
        """A network answer, whose units the next sweep may take."""
        policy = self.state.latest or (self.start and self.start.policy)
        return policy if isinstance(policy, GaborPolicy) and policy.width > 1 else None

    def _key(self, purpose: str) -> int:
        return seeds.derive(self.seed, purpose, self.state.progress.sweeps)

    def _reporter(
        self, rung: str, entries: list[dict[str, Any]], cost: Callable[[], float]
    ) -> Report:
        sweep = self.state.progress.sweeps + 1

        def report(done: int, total: int | None) -> None:
            iteration = len(self.state.history) + len(entries) + 1
            entries.append(
                {"iteration": iteration, "sweep": sweep, "rung": rung, "cost": _finite(cost())}
            )
            self.reporter.step(entries[-1], f"sweep {sweep} ({rung})", done + 1, total)
            if self.deadline is not None and done + 1 != total:
                end = self._began + _FOR_SWEEPS * (self.deadline - self._began)
                if self.job.ranks.from_first(time.monotonic() > end):
                    raise _OutOfTime

        return report

    def _test(self) -> None:
        job, state, tol = self.job, self.state, self.job.settings.tol
        policy, best = state.latest or self._idle(), state.best
        self.reporter.testing()
        memory.trim()  # the test's tensors do not fit the gaps that a sweep leaves
        verdict = judge(
            job.stepper,
            policy,
            social=job.settings.social,
            tol=tol,
            seed=self._key("test"),
            ranks=job.ranks,
            previous=state.last,
            deadline=self.deadline,
        )
        if math.isfinite(verdict.value) and (
            best is None or verdict.rank(tol) < best.verdict.rank(tol)
        ):
            best = Best(
                policy, verdict, state.progress.trouble[-1] if state.progress.trouble else None
            )
        progress = ladder.after_test(job, state.progress, verdict)
        if self._first is not None and is_out_of_sight(job, self._first.structure):
            progress = dataclasses.replace(progress, status=Status.DONE)
        found = {"residual": verdict.value, "stderr": verdict.stderr}
        found |= {"cost": verdict.cost} if math.isfinite(verdict.cost) else {}
        *history, last = state.history or [_NO_SWEEP]
        with uninterrupted():
            self.state = State(progress, state.latest, best, verdict, [*history, last | found])
        self.reporter.tested(self.state.history[-1])

    def _idle(self) -> InducedPolicy:
        """What stands in until the first sweep ends: the start, if it is on this grid."""
        job, policy = self.job, self.start and self.start.policy
        if isinstance(policy, InducedPolicy) and policy.times == grid_times(job):
            return policy
        action = job.domain.start if self._first is None else self._first.distribution.action_mean
        return constant_policy(grid_times(job), action, job.stepper.d)

    def _result(self, policy: InducedPolicy, outcome: Outcome) -> Equilibrium:
        sizes = self.state.progress.depth, policy.width, len(policy.times.knots)
        return Equilibrium(self.game, policy, Architecture(INDUCED, *sizes), outcome)

    def _outcome(self, problem: str | None) -> Outcome:
        settings = dataclasses.asdict(self.job.settings) | {"seed": self.seed}
        return Outcome(settings, self.state.history, None, None, problem)

    def _unfinished(
        self, tested: bool, problem: str = "the solve was stopped before its end"
    ) -> Equilibrium:
        """The best strategy so far and, if asked, what its test found."""
        best, outcome = self.state.best, self._outcome(problem)
        if best is None:
            return self._result(self.state.latest or self._idle(), outcome)
        value, stderr, players = best.verdict.value, best.verdict.stderr, best.verdict.players
        if tested:
            outcome = dataclasses.replace(
                outcome, residual=value, residual_stderr=stderr, residuals=players
            )
        return self._result(best.policy, outcome)

    def _stop(self) -> Equilibrium:
        """At the time limit. The checkpoint is left as it was, so that it can be resumed."""
        self._save(now=True)
        if not self.state.history or "residual" not in self.state.history[-1]:
            self._test()
        best, tol = self.state.best, self.job.settings.tol
        if best is not None and best.verdict.passed(tol):
            return self._finish()
        return self._unfinished(
            True, messages.out_of_time(self.game, self.job, best and best.verdict)
        )

    def _finish(self) -> Equilibrium:
        job, best, progress = self.job, self.state.best, self.state.progress
        if best is None or ladder.is_hopeless(progress):
            iteration = len(self.state.history)
            raise DivergenceError(messages.failure(self.game, job, progress.trouble, iteration))
        problem, notes = None, []
        if not best.verdict.passed(job.settings.tol):
            structure = self._point(Status.QUADRATIC).structure
            problem = messages.shortfall(self.game, job, best.verdict, structure)
        if best.trouble is not None and best.trouble.kind == SEVERAL:
            notes = [messages.explain(self.game, job, best.trouble)]
        outcome = dataclasses.replace(self._outcome(problem), notes=notes)
        outcome = conclude(
            job.stepper, best.policy, best.verdict, outcome, job.ranks, self.deadline
        )
        result = self._result(best.policy, outcome)
        self.checkpoint.write(result)
        return result

    def _save(self, now: bool = False) -> None:
        # Until the first sweep ends, the file may hold the only copy of what it started from.
        if self.checkpoint.is_due(now) and (self.state.latest or self.start is None):
            self.checkpoint.write(self._unfinished(tested=False), *self.state.contents())


def _finite(cost: float) -> float:
    return cost if math.isfinite(cost) else math.inf
