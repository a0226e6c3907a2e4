"""The training loop: stages of gradient steps, each followed by a test of equilibrium."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyg_ntm.equilibrium.result import Equilibrium, Outcome
from pyg_ntm.errors import DivergenceError
from pyg_ntm.evaluation.residual import Residual, ResidualTest, summarise
from pyg_ntm.fitting.trainer import APPROACH, Stage
from pyg_ntm.model import dynamics
from pyg_ntm.model.game import Game
from pyg_ntm.model.probes import Survey, game_reach, survey
from pyg_ntm.model.rollout import Rollout
from pyg_ntm.policies.architecture import Architecture, action_frame, build_policy
from pyg_ntm.policies.modules import Factory
from pyg_ntm.runtime import seeds, threads
from pyg_ntm.runtime.distributed import Ranks
from pyg_ntm.runtime.memory import MemoryRefusal
from pyg_ntm.solvers.checkpoint import Checkpoint, uninterrupted
from pyg_ntm.solvers.gradient import bsde, diagnosis
from pyg_ntm.solvers.gradient.bsde import DeepBSDE
from pyg_ntm.solvers.gradient.dp import DirectParameterisation
from pyg_ntm.solvers.gradient.method import Job, Method
from pyg_ntm.solvers.gradient.plan import AIM, Planner, Progress
from pyg_ntm.solvers.gradient.sampling import Sampler
from pyg_ntm.solvers.gradient.schedules import Schedule
from pyg_ntm.solvers.progress import Reporter
from pyg_ntm.solvers.settings import Settings

_METHODS = {"dp": DirectParameterisation, "bsde": DeepBSDE}
_NEW_CURVATURE_AT = (3, 7, 15, 30)  # steps of the approach, in which it changes fastest


@dataclass
class Best:
    """The policy with the lowest residual so far."""

    residual: Residual
    architecture: Architecture
    tensors: dict[str, Tensor]


def descend(
    game: Game,
    settings: Settings,
    seed: int,
    ranks: Ranks,
    fused: bool,
    factory: Factory | None,
    checkpoint: Checkpoint,
    reporter: Reporter,
) -> Equilibrium:
    """Solve `game` by one of the gradient methods."""
    rollout = Rollout(game.to(dtype=torch.float32), settings.steps)
    sizes = survey(rollout, rollout.idle, seeds.derive(seed, "survey"))
    if settings.method == "bsde":
        bsde.check_game(rollout.game, sizes)
    reach = game_reach(rollout.game, sizes.sample)
    sampler = Sampler(rollout, settings, reach, sizes.controls_volatility, ranks)
    job = Job(rollout, settings, sampler, reach, seed, ranks, fused, factory)
    return Loop(game, job, sizes, checkpoint, reporter).run()


class Loop:
    def __init__(
        self,
        game: Game,
        job: Job,
        first_survey: Survey,
        checkpoint: Checkpoint,
        reporter: Reporter,
    ) -> None:
        self.game, self.job, self.survey = game, job, first_survey
        self.checkpoint, self.reporter = checkpoint, reporter
        self.schedule = Schedule(job.settings, game.num_players, job.seed)
        self.planner = Planner(game, job.settings, job.reach, first_survey, self.schedule)
        self.test = ResidualTest(
            job.rollout,
            job.sampler.colourings,
            social=job.settings.social,
            survey=first_survey,
            ranks=job.ranks,
        )
        self.progress = Progress(self.planner.architecture(), self.planner.first_stage())
        self.best: Best | None = None
        self.method: Method
        self.has_state = False

    def _key(self, purpose: str) -> int:
        return seeds.derive(self.job.seed, purpose, self.progress.iteration)

    def _blown_up(self) -> DivergenceError:
        rollout, job = self.job.rollout, self.job
        x0 = dynamics.draw_initial(rollout.game, 16, 0)
        return DivergenceError(
            diagnosis.blow_up(rollout, x0, self.progress.iteration, job.settings)
        )

    def _fresh_method(self, architecture: Architecture, scales: Survey) -> Method:
        method = _METHODS[self.job.settings.method](self.job, architecture)
        if not self.job.settings.paper:
            method.set_scales(scales.center, scales.scale, scales.action)
        method.prepare(self._key("curvature"))
        return method

    def start(self) -> None:
        saved = self.checkpoint.training()
        if saved is None:
            if not self.survey.scale.isfinite().all():
                raise self._blown_up()
            self.method = self._fresh_method(self.progress.architecture, self.survey)
            self.method.begin(self.progress.stage)
        else:
            self._restore(*saved)
            self.checkpoint.forget()
        self.has_state = True

    def run(self) -> Equilibrium:
        try:
            self.start()
            while not self.progress.done:
                threads.adapt()
                if self.progress.position < self.progress.stage.iterations:
                    self._train()
                else:
                    self._advance()
            return self._finish()
        except (KeyboardInterrupt, DivergenceError) as stop:
            if self.has_state:
                self._save(now=True)
                stop.equilibrium = self._unfinished()  # type: ignore[union-attr]
            raise

    def _train(self) -> None:
        """Take one gradient step."""
        progress, method = self.progress, self.method
        stage, position = progress.stage, progress.position
        turn = self.schedule.turn(stage, position, progress.iteration)
        if turn.new_round:
            method.start_round()
        if stage.rule == APPROACH and position in _NEW_CURVATURE_AT:
            method.curvature = method.measure_curvature(self._key("curvature"))
        cost = method.gradient(stage, turn, self._key("paths"))
        self.job.ranks.add_up(cost)
        if not (method.pool() and cost.isfinite()):
            raise self._blown_up()
        with uninterrupted():
            size = method.update(position, turn)
            progress.position, progress.iteration = position + 1, progress.iteration + 1
            progress.work += self.planner.work(stage) / stage.iterations
            if self.planner.ends_early(progress, size):
                progress.stage = dataclasses.replace(stage, iterations=progress.position)
            progress.step_size = size
            progress.history.append({"iteration": progress.iteration, "cost": float(cost)})
        self._save()
        stage = progress.stage
        self.reporter.step(progress.history[-1], stage.rule, progress.position, stage.iterations)

    def _advance(self) -> None:
        """Move on to the next stage, if there is one."""
        progress = dataclasses.replace(self.progress, tested=list(self.progress.tested))
        method, best = self.method, self.best
        stage: Stage | None
        if progress.stage.rule == APPROACH:
            scales = None if progress.rescaled or self.planner.fixed else self._better_scales()
            progress.rescaled = True
            stage = self.planner.first_stage() if scales else self.planner.after_approach(progress)
            method = self._fresh_method(progress.architecture, scales) if scales else method
        else:
            self.reporter.testing()
            residual = self._test()
            progress.tested.append((progress.stage.rule, residual.value))
            found = {"residual": residual.value, "stderr": residual.stderr}
            progress.history = [*progress.history[:-1], progress.history[-1] | found]
            if best is None or residual.bound < best.residual.bound:
                tensors = {name: t.clone() for name, t in method.policy.tensors().items()}
                best = Best(residual, method.architecture, tensors)
            stage = self.planner.after_test(progress, residual, best.residual)
            if len(progress.tested) > 1 and diagnosis.long_step(
                self.job.rollout, self.survey.sample
            ):
                stage = None  # more training cannot mend the grid
            if stage is not None and stage.rule == APPROACH:
                method = self._grown(progress.architecture)
                stage = stage if method is not self.method else None
        with uninterrupted():
            self.method, self.best, self.progress = method, best, progress
            progress.done = stage is None
            if stage is not None:
                progress.enter(stage)
                method.begin(stage)
        self._save()
        if "residual" in progress.history[-1] and self.progress.tested:
            self.reporter.tested(progress.history[-1])

    def _survey_now(self) -> Survey:
        return survey(self.job.rollout, self.method.policy, seeds.derive(self.job.seed, "survey"))

    def _better_scales(self) -> Survey | None:
        """The states' sizes under the present strategy, if the first guess was far off."""
        scales, policy = self._survey_now(), self.method.policy
        shrunk = (scales.scale / policy.scale).log().abs() > math.log(2)
        moved = (scales.center - policy.center).abs() > scales.scale
        return scales if (shrunk | moved).any() and scales.scale.isfinite().all() else None

    def _grown(self, architecture: Architecture) -> Method:
        try:
            return self._fresh_method(architecture, self._survey_now())
        except MemoryRefusal:
            return self.method

    def _test(self) -> Residual:
        """Ever longer rounds of the test, until the verdict is clear or costs too much."""
        method, tol = self.method, self.job.settings.tol
        method.curvature = method.measure_curvature(self._key("curvature"))
        allowed = self.planner.test_rollouts(self.progress, self.test.paths)
        samples: list[Tensor] = []
        while True:
            threads.adapt()
            seed, futures = (
                seeds.derive(self._key("test"), len(samples)),
                min(2 ** len(samples), 16),
            )
            samples.append(self.test.sample(method.policy, method.curvature, futures, seed))
            residual, allowed = summarise(torch.cat(samples)), allowed - futures
            if not math.isfinite(residual.bound):
                raise self._blown_up()
            fails = (
                residual.value - 2 * residual.stderr > tol and residual.stderr < residual.value / 4
            )
            passes = residual.bound <= (tol if residual.value > AIM * tol else 1.3 * AIM * tol)
            if fails or passes or residual.stderr < tol / 20 or allowed < futures:
                return residual

    def _unfinished(self) -> Equilibrium:
        outcome = self._outcome(None, "the solve was stopped before its end")
        return Equilibrium(self.game, self.method.policy, self.method.architecture, outcome)

    def _outcome(self, residual: Residual | None, problem: str | None) -> Outcome:
        return Outcome(
            settings=dataclasses.asdict(self.job.settings) | {"seed": self.job.seed},
            history=self.progress.history,
            residual=max(residual.value, 0.0) if residual else None,
            residual_stderr=residual.stderr if residual else None,
            problem=problem,
        )

    def _finish(self) -> Equilibrium:
        job, best, policy = self.job, self.best, self.method.policy
        assert best is not None
        if best.architecture != self.method.architecture:
            frame = action_frame(job.rollout.game, job.rollout.steps, best.architecture.knots)
            policy = build_policy(self.game.graph, frame, best.architecture, 0, fused=job.fused)
        self.has_state = False  # from here the method no longer holds what a checkpoint needs
        policy.restore(best.tensors)
        problem = diagnosis.long_step(job.rollout, self.survey.sample, policy)
        if problem is None and self.method.curvature.concave.any():
            problem = diagnosis.NOT_A_MINIMUM
        if problem is None and not best.residual.bound <= job.settings.tol:
            problem = diagnosis.shortfall(best.residual, job.settings, best.architecture, job.reach)
        policy.release()
        result = Equilibrium(
            self.game, policy, best.architecture, self._outcome(best.residual, problem)
        )
        self.checkpoint.write(result)
        return result

    def _save(self, now: bool = False) -> None:
        if not self.checkpoint.is_due(now):
            return
        record, tensors = (
            {"progress": vars(self.progress) | {"history": None}},
            self.method.tensors(),
        )
        if self.best is not None:
            record["best"] = {
                "residual": self.best.residual,
                "architecture": self.best.architecture,
            }
            tensors |= {f"best.{name}": tensor for name, tensor in self.best.tensors.items()}
        self.checkpoint.write(self._unfinished(), record, tensors)

    def _restore(
        self, record: dict[str, Any], tensors: dict[str, Tensor], history: list[dict[str, Any]]
    ) -> None:
        saved = record["progress"]
        parts = {
            "architecture": Architecture(**saved["architecture"]),
            "stage": Stage(**saved["stage"]),
        }
        self.progress = Progress(**saved | parts | {"history": history})
        self.method = _METHODS[self.job.settings.method](self.job, self.progress.architecture)
        self.method.restore(self.progress.stage, tensors)
        if "best" in record:
            device = self.job.rollout.game.device
            self.best = Best(
                Residual(**record["best"]["residual"]),
                Architecture(**record["best"]["architecture"]),
                {k[5:]: t.to(device) for k, t in tensors.items() if k.startswith("best.")},
            )
