"""The paper's methods, in which every player descends its own cost along simulated paths.

1. Train for a round: estimate each player's gradient (`dp` or `bsde`), and move the weights.
2. Test the strategy for equilibrium, and keep it if it is the best so far.
3. Stop if it passed with room to spare, or if longer rounds no longer help. Else double the round.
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
from pyg_ntm.model.stepper import Stepper
from pyg_ntm.policies.modules import Factory
from pyg_ntm.runtime import memory, seeds, threads
from pyg_ntm.runtime.distributed import Ranks
from pyg_ntm.solvers import diagnosis
from pyg_ntm.solvers.checkpoint import Checkpoint, uninterrupted
from pyg_ntm.solvers.conclusion import conclude
from pyg_ntm.solvers.gradient import bsde
from pyg_ntm.solvers.gradient.bsde import DeepBSDE
from pyg_ntm.solvers.gradient.dp import DirectParameterisation
from pyg_ntm.solvers.gradient.method import Job
from pyg_ntm.solvers.gradient.rounds import Rounds, default_architecture
from pyg_ntm.solvers.gradient.sampling import Sampler, chunk_sizes
from pyg_ntm.solvers.gradient.schedules import Schedule
from pyg_ntm.solvers.gradient.survey import survey
from pyg_ntm.solvers.progress import Reporter
from pyg_ntm.solvers.settings import Settings

_METHODS = {"dp": DirectParameterisation, "bsde": DeepBSDE}
_AIM = 0.5  # of the tolerance: training goes on to here while that helps, and takes little
_GAIN = 0.75  # what a round must bring the residual down to, once every weight moves
_MOST_DOUBLINGS = 3  # once every weight moves
_WORKING_STATES = 100  # tensors like a chunk's states that a step and its test hold, about
_WORK_FOR_A_FULL_TEST = 1e7  # states that the training has advanced by a step
_LEAST_EFFORT, _MOST_EFFORT = 0.1, 2  # of a full test; the least is for a training of fixed length


@dataclass
class Progress:
    """Where a solve stands. With the method's tensors and the best, it makes a checkpoint."""

    round: int = 0
    position: int = 0  # within the round
    done: bool = False
    history: list[dict[str, Any]] = field(default_factory=list)
    early: bool = False  # whether the round is to end here, before its last step


class Best(NamedTuple):
    verdict: Verdict
    weights: dict[str, Tensor]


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
    stepper = Stepper(game, settings.steps, dtype=torch.float32)
    _require_memory(stepper, settings)
    found = survey(stepper, seeds.derive(seed, "survey"))
    if settings.policy != "fnn" and found.structure.means:
        raise ValueError(
            f"policy={settings.policy!r} sees only along the graph, and so cannot follow "
            "population_mean: use policy='fnn', or the default method, induction"
        )
    if settings.method == "bsde":
        bsde.check_game(stepper, found)
    sampler = Sampler(stepper, found.reach, found.structure.controls_noise, settings.paper, ranks)
    job = Job(stepper, settings, sampler, found, seed, ranks, fused, factory)
    return Descent(game, job, checkpoint, reporter).run()


def _require_memory(stepper: Stepper, settings: Settings) -> None:
    """Paths come in chunks, so their number does not count. A network checks its own weights."""
    states = stepper.players * stepper.d
    chunk = stepper.dtype.itemsize * states * max(chunk_sizes(states, settings.paths or 1024))
    memory.require(
        chunk * (stepper.steps + _WORKING_STATES),
        f"method={settings.method!r} on {stepper.players:,} players in {stepper.steps:,} steps",
        "lower steps" if stepper.steps > _WORKING_STATES else "use fewer players, or more memory",
        stepper.device,
    )


class Descent:
    def __init__(self, game: Game, job: Job, checkpoint: Checkpoint, reporter: Reporter) -> None:
        self.game, self.job, self.checkpoint, self.reporter = game, job, checkpoint, reporter
        self.stepper = Stepper(game, job.settings.steps)
        self.schedule = Schedule(job.settings, game.num_players, job.seed)
        self.rounds = Rounds(game, job.settings, self.schedule, job.survey.structure)
        self.progress = Progress()
        self.best: Best | None = None
        architecture = default_architecture(game, job.settings, job.survey.reach)
        saved = checkpoint.training()
        if saved and self.rounds.newton:
            architecture = checkpoint.architecture()
        self.method = _METHODS[job.settings.method](job, architecture)
        if saved:
            self._restore(*saved)
            checkpoint.forget()
        else:
            if not job.settings.paper:
                self.method.set_scales()
            self.method.prepare(self._key("curvature"))
            self.method.begin(self.rounds.stage(0))

    def run(self) -> Equilibrium:
        try:
            while not self.progress.done:
                threads.adapt()
                length = self.rounds.stage(self.progress.round).iterations
                if self.progress.position < length and not self.progress.early:
                    self._train()
                else:
                    self._end_round()
            return self._finish()
        except (KeyboardInterrupt, DivergenceError) as stop:
            self._save(now=True)
            stop.equilibrium = self._unfinished()  # type: ignore[union-attr]
            raise

    def _key(self, purpose: str) -> int:
        return seeds.derive(self.job.seed, purpose, len(self.progress.history))

    def _train(self) -> None:
        """Take one gradient step."""
        progress, method = self.progress, self.method
        stage, iteration = self.rounds.stage(progress.round), len(progress.history)
        turn = self.schedule.turn(stage, progress.position, iteration)
        if turn.new_round:
            method.start_round()
        if iteration >= 3 and (iteration + 1).bit_count() == 1:  # ever rarer, as changes slow down
            method.refresh(self._key("curvature"))
        cost = method.gradient(stage, turn, self._key("paths"))
        self.job.ranks.add_up(cost)
        if not (method.pool() and cost.isfinite()):
            raise self._blown_up()
        with uninterrupted():
            size = method.update(progress.position, turn)
            progress.position += 1
            is_first_try = self.best is None and progress.position < stage.iterations
            progress.early = is_first_try and self.rounds.ends_early(stage, progress.position, size)
            progress.history.append({"iteration": iteration + 1, "cost": float(cost)})
        self._save()
        label = f"round {progress.round}"
        self.reporter.step(progress.history[-1], label, progress.position, stage.iterations)

    def _end_round(self) -> None:
        progress, best, done = self.progress, self.best, False
        history, is_tested = progress.history, progress.round > 0
        if is_tested:
            verdict = self._test()
            history = [
                *history[:-1],
                history[-1] | {"residual": verdict.value, "stderr": verdict.stderr},
            ]
            done, tol = self._is_last(verdict), self.job.settings.tol
            if best is None or verdict.rank(tol) < best.verdict.rank(tol):
                best = Best(
                    verdict, {k: v.clone() for k, v in self.method.policy.tensors().items()}
                )
        after = Progress(progress.round + (not done), 0, done, history)
        # The test was too early, so the round goes on, unless no affine strategy can pass.
        if progress.early and is_tested and not done and self.job.survey.structure.quadratic:
            after = Progress(progress.round, progress.position, False, history)
        with uninterrupted():
            self.best, self.progress = best, after
            self.method.begin(self.rounds.stage(self.progress.round))
        self._save()
        if is_tested:
            self.reporter.tested(history[-1])

    def _test(self) -> Verdict:
        """A longer training earns a longer test."""
        settings, stage = self.job.settings, self.rounds.stage(self.progress.round)
        work = len(self.progress.history) * stage.paths * settings.steps * self.rounds.size
        least = _LEAST_EFFORT if self.rounds.fixed else 1
        self.reporter.testing()
        verdict = judge(
            self.stepper,
            self.method.policy.as_strategy(),
            social=settings.social,
            tol=settings.tol,
            seed=self._key("test"),
            effort=min(max(work / _WORK_FOR_A_FULL_TEST, least), _MOST_EFFORT),
            ranks=self.job.ranks,
            previous=self.best and self.best.verdict,
        )
        if self.best is None and not math.isfinite(verdict.value):
            raise self._blown_up()
        return verdict

    def _is_last(self, verdict: Verdict) -> bool:
        tol, before = self.job.settings.tol, self.best and self.best.verdict
        aim = _AIM if self.rounds.is_short(self.progress.round + 1) else 1
        if self.rounds.fixed or (verdict.passed(tol) and verdict.value <= aim * tol):
            return True
        if before is None:
            return False
        doublings = self.progress.round - len(self.rounds.rules)
        gained = verdict.rank(tol)[1] < _GAIN * before.rank(tol)[1]
        return doublings >= _MOST_DOUBLINGS or (doublings >= 0 and not gained)

    def _blown_up(self) -> DivergenceError:
        stepper, x0 = self.stepper, self.stepper.initial(16, 0)
        idle = stepper.act(stepper.idle, 0.0, x0[:1])
        cause = diagnosis.undefined_method(stepper, x0, idle) or diagnosis.long_step(
            stepper, x0, idle
        )
        message = diagnosis.blow_up(len(self.progress.history), cause)
        if cause is None and self.job.settings.learning_rate:
            message += ", or too high a learning_rate"
        return DivergenceError(message)

    def _advice(self) -> str:
        architecture, reach = self.method.architecture, max(self.job.survey.reach, 1)
        sees = self.method.policy.reach or math.inf
        if sees < reach or (sees < 2 * reach and not self.rounds.fixed):
            return (
                f"depth={architecture.depth} is too shallow for a game that reaches {reach} hops "
                f"or more: raise depth to {2 * reach}, or use policy='fnn' if all players interact"
            )
        if self.rounds.fixed:
            return "raise iterations or rounds, or leave them out so that the solver decides"
        return "raise depth, width, knots or paths, accept a larger tol, or use method='induction'"

    def _outcome(self, problem: str | None) -> Outcome:
        settings = dataclasses.asdict(self.job.settings) | {"seed": self.job.seed}
        return Outcome(settings, self.progress.history, None, None, problem)

    def _unfinished(self) -> Equilibrium:
        outcome = self._outcome("the solve was stopped before its end")
        return Equilibrium(self.game, self.method.policy, self.method.architecture, outcome)

    def _finish(self) -> Equilibrium:
        assert self.best is not None
        policy, verdict, tol = self.method.policy, self.best.verdict, self.job.settings.tol
        with uninterrupted():
            policy.restore(self.best.weights)
            policy.release()
        problem = None
        if not verdict.passed(tol):
            problem = diagnosis.shortfall(self.game, verdict, tol, self._advice())
        outcome = self._outcome(problem)
        outcome = conclude(self.stepper, policy.as_strategy(), verdict, outcome, self.job.ranks)
        result = Equilibrium(self.game, policy, self.method.architecture, outcome)
        self.checkpoint.write(result)
        return result

    def _save(self, now: bool = False) -> None:
        if not self.checkpoint.is_due(now):
            return
        record: dict[str, Any] = {"progress": vars(self.progress) | {"history": None}}
        tensors = self.method.tensors()
        if self.best is not None:
            record["verdict"] = vars(self.best.verdict) | {"players": None}
            tensors["verdict.players"] = self.best.verdict.players
            tensors |= {f"best.{name}": tensor for name, tensor in self.best.weights.items()}
        self.checkpoint.write(self._unfinished(), record, tensors)

    def _restore(
        self, record: dict[str, Any], tensors: dict[str, Tensor], history: list[dict[str, Any]]
    ) -> None:
        device = self.game.device
        best = {k[5:]: v.to(device) for k, v in tensors.items() if k.startswith("best.")}
        if "round" in record["progress"]:
            self.progress = Progress(**record["progress"] | {"history": history})
        else:
            self.progress = self._from_version_1(history, is_tested=bool(best))
            tensors = tensors | {f"policy.{name}": tensor for name, tensor in best.items()}
        self.method.restore(self.rounds.stage(self.progress.round), tensors)
        if "verdict" in record:
            players = tensors["verdict.players"].to(device)
            self.best = Best(Verdict(**record["verdict"] | {"players": players}), best)

    def _from_version_1(self, history: list[dict[str, Any]], is_tested: bool) -> Progress:
        """Where a checkpoint of format version 1 stands. Its best strategy is tested anew first."""
        approach, first = (self.rounds.stage(number).iterations for number in (0, 1))
        if is_tested:
            return Progress(1, first, False, history)
        if len(history) < approach:
            return Progress(0, len(history), False, history)
        return Progress(1, min(len(history) - approach, first), False, history)
