"""Which stage of training comes next, and when to stop.

Cheap stages come first, and a test of equilibrium follows each. Every choice rests on what has been
measured and on counted work, never on the clock, so that a seed decides the result.
"""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

import torch

from pyg_ntm.evaluation.residual import Residual
from pyg_ntm.fitting.trainer import (
    ADAM,
    APPROACH,
    EVERYTHING,
    HIDDEN,
    OFFSETS,
    PAPER,
    READOUT,
    READOUT_ONLY,
    SETTLE,
    Stage,
)
from pyg_ntm.model.game import Game
from pyg_ntm.model.probes import FARTHEST, Survey
from pyg_ntm.policies.architecture import Architecture
from pyg_ntm.runtime.simd import LANES
from pyg_ntm.solvers.gradient.schedules import Schedule
from pyg_ntm.solvers.settings import Settings

# Work is counted in states advanced by one step, forward and back. PyTorch's calls for one step
# cost as much as this many.
_CALLS = 30_000
_STATES = 14_000  # at one time in a gradient step of a small game
_PATIENCE = 2e9  # the work after which a small solve gives up
_POLISH = 1e8  # the most that a stage may cost once the tolerance is met with room to spare
AIM = 1 / 2  # of the tolerance: the solver goes on to here while that is cheap
_OWN_NOISE = 4.0  # over the paths seen: the error that learning each player's own weights adds
_SMALL = 20_000  # edges and nodes, below which more layers cost next to nothing
_WIDTHS = {"fnn": 32, "cheb": 8, "gcn": 8}
_MOST_GROWTHS, _MOST_ADAM_STAGES, _LONGEST_APPROACH = 2, 3, 40


@dataclass
class Progress:
    """Where a solve stands. With the method's tensors, it is all that a checkpoint holds."""

    architecture: Architecture
    stage: Stage
    position: int = 0  # within the stage
    iteration: int = 0
    work: float = 0.0
    step_size: float = math.inf  # the last Newton step's
    rescaled: bool = False
    done: bool = False
    growths: int = 0
    tested: list[tuple[str, float]] = field(default_factory=list)  # since the last growth
    history: list[dict[str, Any]] = field(default_factory=list)

    def enter(self, stage: Stage) -> None:
        self.stage, self.position, self.step_size = stage, 0, math.inf


class Planner:
    def __init__(
        self, game: Game, settings: Settings, reach: int, survey: Survey, schedule: Schedule
    ) -> None:
        self.settings, self.schedule = settings, schedule
        self.affine, self.jittery = survey.affine, survey.controls_volatility
        # Where actions scale the noise, every step's own increment enters the gradient.
        self.own_noise = _OWN_NOISE * (50 if self.jittery else 1)
        self.reach = min(max(reach, 1), FARTHEST // 2)
        self.size = math.prod(game.state_shape)
        self.small = (game.graph.num_edges + game.num_players) * (game.state_dim or 1) < _SMALL
        # A path is one sample of a hub, however large the graph around it.
        degree = torch.bincount(game.graph.edge_index[0], minlength=game.num_players).double() + 1
        self.hub_paths = 8 * LANES if degree.sum() ** 2 < 100 * degree.square().sum() else LANES
        self.fixed = bool(settings.iterations or settings.rounds)
        self.newton = (
            settings.policy.startswith("ntm")
            and settings.schedule == "joint"
            and settings.method == "dp"
            and settings.learning_rate is None
        )

    def architecture(self) -> Architecture:
        s = self.settings
        depth = 2 * self.reach + (self.small and s.policy == "ntm" and self.size <= 1000)
        if s.policy == "ntm-per-player" and self.size <= 40:
            depth += 1
        knots = min(s.steps, 6 if self.small else 4)
        return Architecture(
            s.policy,
            s.depth or (2 if s.policy == "fnn" else depth),
            s.width or _WIDTHS.get(s.policy, 3),
            s.knots or knots,
            s.paper,
        )

    def _paths(self, states: int, fewest: int) -> int:
        """The user's choice, or a power of two that makes about `states` states at a time."""
        wanted = 2 ** round(math.log2(max(states / self.size, 1)))
        return self.settings.paths or min(max(wanted, fewest), 4096)

    def first_stage(self) -> Stage:
        s = self.settings
        if self.newton:
            longest = min(_LONGEST_APPROACH, math.ceil((s.iterations or 1e9) / 3))
            return Stage(APPROACH, longest, self._paths(_STATES, LANES))
        rate = s.learning_rate or (0.1 if s.policy.startswith("ntm") else 0.02)
        if s.schedule != "joint":
            paths = self._paths(4_000 if s.schedule == "alternating" else 1_000, LANES)
            rate = s.learning_rate or 0.03
            return Stage(PAPER if s.paper else ADAM, self.schedule.first_length(), paths, rate)
        states = 4_000 if s.policy.startswith("ntm") else 2_000  # other networks cost more a path
        return Stage(ADAM, s.iterations or 150, self._paths(states, 2 * LANES), rate)

    def ends_early(self, progress: Progress, size: float) -> bool:
        """Whether Newton's steps, of relative size² `size`, have done all that they can."""
        if progress.stage.rule == SETTLE:
            # Each step is by now mostly noise, and the stage averages them.
            return not self.fixed and size / (progress.position + 1) < AIM * self.settings.tol / 6
        stuck = progress.position >= 4 and 0.7 * progress.step_size < size < progress.position / 40
        return progress.stage.rule == APPROACH and (size < 2e-3 or stuck)

    def after_approach(self, progress: Progress) -> Stage:
        if self.settings.iterations:
            left = self.settings.iterations - progress.iteration
            if left > 4:
                rule, rate = (EVERYTHING, 0.02) if left >= 100 else (READOUT, 0.0)
                rule = OFFSETS if self.jittery and left < 300 else rule
                return Stage(rule, left, self._paths(_STATES, 4 * LANES), rate)
            return Stage(SETTLE, left, progress.stage.paths)
        if self.jittery:
            return dataclasses.replace(self._readout(0, 30), rule=OFFSETS)
        return Stage(SETTLE, 24, max(progress.stage.paths, self._paths(0, self.hub_paths)))

    def work(self, stage: Stage) -> float:
        per_path = self.size * (1 if stage.rule in READOUT_ONLY else 2)
        return float(stage.iterations) * self.settings.steps * (_CALLS + per_path * stage.paths)

    def test_rollouts(self, progress: Progress, paths: int) -> float:
        """The rollouts of `paths` that a test may take: half the work of the training so far."""
        return max(3.0, progress.work / 2 / self.work(Stage(SETTLE, 1, paths)))

    def after_test(self, progress: Progress, latest: Residual, best: Residual) -> Stage | None:
        """The next stage, if one is worth its cost. It starts afresh if its rule is APPROACH."""
        tol, passed = self.settings.tol, best.bound <= self.settings.tol
        too_shallow = (self.settings.depth or FARTHEST) < self.reach and len(progress.tested) > 1
        if self.fixed or too_shallow or (passed and best.value + best.stderr <= AIM * tol):
            return None
        stage = self._next_stage(progress, latest)
        if stage is None or (stage.rule == EVERYTHING and self.affine and not progress.growths):
            # A linear strategy gains more from seeing farther than from its hidden layers.
            stage = self._grow(progress, wider=stage is None, passed=passed) or stage
        if stage is None or stage.rule == APPROACH:
            return stage
        if passed and self.work(stage) > _POLISH * (5 if best.bound > 0.8 * tol else 1):
            return None
        return stage if progress.work + self.work(stage) <= self._patience() else None

    def _patience(self) -> float:
        """The work after which to give up. More players or a tighter tolerance earn more."""
        enough = self.work(self._readout(_OWN_NOISE / self.settings.tol))
        return max(_PATIENCE, 10 * enough) * (1 if self.newton else 3)  # Adam needs more steps

    def _readout(self, total_paths: float, iterations: int = 24) -> Stage:
        """A stage for each player's own weights that sees about `total_paths` paths."""
        wanted = max(self._paths(_STATES, 4 * LANES), total_paths / iterations)
        paths = self.settings.paths or 2 ** round(math.log2(wanted))
        return Stage(READOUT, max(iterations, min(round(total_paths / paths), 2000)), paths)

    def _next_stage(self, progress: Progress, latest: Residual) -> Stage | None:
        stage, tested, tol = progress.stage, progress.tested, self.settings.tol
        # How the last stage changed the residual: near 1, it did nothing.
        ratio = latest.value / tested[-2][1] if len(tested) > 1 and tested[-2][1] > 0 else 0.0
        unclear, seen = latest.stderr >= latest.value / 3, stage.iterations * stage.paths
        if stage.rule == ADAM:
            if len(tested) >= _MOST_ADAM_STAGES or ratio > 0.7:
                return None
            return Stage(
                ADAM, 2 * stage.iterations, self.settings.paths or 2 * stage.paths, stage.rate / 2
            )
        if stage.rule == OFFSETS and (ratio < 0.5 or unclear or len(tested) == 1):
            return dataclasses.replace(self._readout(4 * seen), rule=OFFSETS)
        if stage.rule == OFFSETS:
            return self._readout(max(seen, 3 * self.own_noise / latest.value))
        rate = min(0.04, 0.5 * math.sqrt(max(latest.value, 1e-5)))
        if stage.rule == SETTLE:
            noisy = progress.step_size / stage.iterations > latest.value / 8 or unclear
            if noisy and len(tested) < 3 and not self.settings.paths:
                return Stage(SETTLE, 24, 4 * stage.paths)
            if not self.affine:
                return Stage(HIDDEN, 60, self._paths(_STATES, LANES), 0.06)
        if stage.rule == HIDDEN and ratio < 0.5:
            return Stage(HIDDEN, 2 * stage.iterations, stage.paths, rate)
        if stage.rule in (SETTLE, HIDDEN):
            return self._readout(max(seen, self.own_noise / max(AIM * tol, latest.value / 30)))
        if stage.rule == READOUT:
            noisier = (
                not unclear
                and ratio > 1 + 5 * latest.stderr / latest.value
                and tested[-2][0] != READOUT
            )
            if ratio < 0.6 or noisier or unclear:
                return self._readout(3 * seen, min(2 * stage.iterations, 200))
            paths = self.settings.paths or max(self._paths(_STATES, 4 * LANES), stage.paths // 4)
            return Stage(EVERYTHING, max(100, 2 * seen // paths), paths, rate)
        if ratio > 0.75 and not unclear:
            return None
        return Stage(EVERYTHING, 2 * stage.iterations, stage.paths, rate)

    def _grow(self, progress: Progress, *, wider: bool, passed: bool) -> Stage | None:
        """Start again with a larger network, in the directions that the user left open."""
        s, old = self.settings, progress.architecture
        new = dataclasses.replace(old, depth=s.depth or old.depth + 2 * self.reach)
        if wider:
            new = dataclasses.replace(new, width=s.width or 2 * old.width + 1)
            new = dataclasses.replace(new, knots=s.knots or min(s.steps, 2 * old.knots))
        if new == old or passed or not self.newton or progress.growths >= _MOST_GROWTHS:
            return None
        if progress.work > self._patience() / 2:
            return None
        progress.architecture, progress.tested = new, []
        progress.growths += 1
        return self.first_stage()
