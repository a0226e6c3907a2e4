"""The backward sweep for any game: solve each step at sampled states, and fit what was found."""

import math

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.fitting.levenberg import Targets
from pyg_ntm.fitting.tracker import Tracker
from pyg_ntm.graphs.neighbourhoods import colour, couplings
from pyg_ntm.model.boundaries import soft_log
from pyg_ntm.model.dynamics import paths_innermost
from pyg_ntm.model.stepper import Stepper
from pyg_ntm.nn.gated_net import Function, Inputs
from pyg_ntm.policies.induced import NetworkPolicy, Sight
from pyg_ntm.runtime import memory, threads
from pyg_ntm.solvers.induction.affine import grid_times
from pyg_ntm.solvers.induction.cubature import Cubature, Draws
from pyg_ntm.solvers.induction.job import Job, Report
from pyg_ntm.solvers.induction.operating_point import OperatingPoint
from pyg_ntm.solvers.induction.quadratic import INFINITE, UNBOUNDED, Trouble
from pyg_ntm.solvers.induction.sampling import Sampler, near_the_paths, stored
from pyg_ntm.solvers.induction.sizes import Networks, is_rich
from pyg_ntm.solvers.induction.step_game import UNSETTLED, Marginals, Play, Stage, StepGame
from pyg_ntm.solvers.induction.trend import Trend
from pyg_ntm.solvers.induction.views import own_weights

_KEPT_WEIGHTS = 2**23  # of all steps' values, up to which they are kept for a warm start
_COLD_ROUNDS, _WARM_ROUNDS = 60, 12
_RESTS = 6  # without a horizon, the hidden layers move once in this many steps
_SURE = 1e-5  # a value's misfit, below which actions that run away are the game's own doing
_SURPRISE = 15.0
_LOST = 1e-2  # a value's misfit, beyond which a sweep that was going well is cut short
_FURTHEST = 30  # times a typical action
_ROOM = 2.0  # of the range of the actions found: how far beyond it a strategy may go


class FittedSweep:
    """Given the answer to a game `like` this one, it keeps that answer's hidden layers."""

    def __init__(
        self,
        job: Job,
        survey: OperatingPoint,
        sight: Sight,
        sizes: Networks,
        seed: int,
        like: NetworkPolicy | None = None,
    ) -> None:
        self.job, self.survey, self.sight, self.sizes, self.like = job, survey, sight, sizes, like
        stepper, structure = job.stepper, survey.structure
        if not is_rich(job) and survey.suits_float32():
            stepper = Stepper(stepper.game, stepper.steps, stepper.h, torch.float32)
        self.stepper, self.source = stepper, stepper.generator(seed, "fitted")
        size = stepper.players * stepper.d
        paths, kept = stored(stepper, sizes.paths)
        needed = size * (paths * len(kept) + sizes.paths * (30 + 4 * sizes.values[0].views))
        needed += stepper.players * stepper.m * sum(sizes.actions[-1].own) * len(kept)
        what = f"a sweep of {stepper.steps:,} steps at {sizes.paths:,} states"
        memory.require(
            stepper.dtype.itemsize * needed, what, "lower steps or paths", stepper.device
        )
        threads.adapt(size * sizes.paths * 16)
        self.sampler = Sampler(stepper, survey, sizes.paths, self.source, seed)
        self.territory = self.sampler.territory

        together = structure.joint
        whole = stepper.players * stepper.m <= (64 if together else 24)
        nudged = 4 if together or stepper.players <= 1000 else 1 + structure.controls_noise
        marginals = Marginals(
            stepper,
            structure,
            sight,
            own_weights(sight, stepper.dtype),
            self._teams(stepper.players if stepper.players <= 64 else 16, 3)
            if together
            else stepper.low.new_zeros(0, stepper.players),
            job.settings.social,
        )
        nudges = self._teams(stepper.players if whole else nudged, 1)
        self.game = StepGame(marginals, job.domain, nudges, sizes.accuracy)
        noises = structure.own_noise, structure.common_noise
        self.cubature = Cubature(stepper, self._colours(sizes.colours, 1), *noises, sizes.pairs)
        self.values = Tracker(sizes.values, sizes.value_aim, sizes.rounds, self.source, job.ranks)
        self.actions = Tracker(
            sizes.actions, sizes.action_aim, sizes.rounds, self.source, job.ranks
        )
        lever, acting = self.territory.action_scale, self.territory.action
        self.least = 1e-3 * lever
        # Beyond this an action would take the states far from where the values are known.
        acting = torch.maximum(acting, job.domain.start.abs()).to(lever)
        self.most = 3 * stepper.steps * lever + _FURTHEST * acting
        self.trouble: Trouble | None = None
        self._misses = stepper.low.new_zeros(2)
        self._values: dict[int, Function] = {}
        self._opening: Tensor | None = None  # a typical action at the last step

    @property
    def misfit(self) -> float:
        """Of the strategy to the actions found near the paths, relative; 0 if not measured."""
        return float((self._misses[0] / self._misses[1]).nan_to_num(0, 1))

    def _colours(self, count: int, radius: int) -> Tensor:
        players = self.stepper.players
        colours = (
            np.arange(players)
            if count >= players
            else colour(couplings(self.job.links, radius), count)
        )
        return torch.as_tensor(colours, device=self.stepper.device)

    def _teams(self, count: int, radius: int) -> Tensor:
        members = torch.nn.functional.one_hot(self._colours(count, radius)).T
        signs = torch.randn(members.shape[1], generator=self.source, device=members.device).sign()
        return (members * signs).to(self.stepper.dtype)

    def _inputs(self, x: Tensor) -> Inputs:
        return self.sight(x.permute(1, 2, 0))

    def _fit_values(
        self, step: int, inputs: Inputs, value: Tensor, usable: Tensor, like: Function | None = None
    ) -> Function:
        """By relative error where values are large, so that no rare state decides the fit."""
        value = value.where(usable & value.isfinite(), torch.nan).T[:, None]
        middle = value.nanmedian(2, keepdim=True).values
        value = value - middle
        typical = value.abs().nanmedian(2, keepdim=True).values
        unit = torch.maximum(
            1.5 * typical,
            0.3
            * value.abs()
            .nanmean(2, keepdim=True)
            .clamp(max=1e3 * typical.where(typical > 0, torch.inf)),
        )
        rounding = 1e5 * max(self.stepper.precision**1.5, 1e-15) * middle.abs()
        unit = torch.maximum(unit, rounding).nan_to_num(0).clamp(min=1e-30)
        value = value / unit
        weight = (1 + (value / 3).square()).rsqrt()
        targets = Targets(value.nan_to_num(0, 0, 0), weight.nan_to_num(0), None)
        if self.like is not None and (values := self.like.values):
            like = values[max(round(step / self.stepper.steps * len(values)) - 1, 0)]
        function = self.values.fit(inputs, targets, unit, like)
        if function.own.numel() * self.stepper.steps <= _KEPT_WEIGHTS:
            self._values[step] = function
        return function

    def _fit_actions(self, step: int, inputs: Inputs, action: Tensor, usable: Tensor) -> Function:
        domain, side = self.job.domain, None
        if domain.is_bounded:
            side = (action >= domain.high.to(action)).to(action) - (
                action <= domain.low.to(action)
            ).to(action)
            side = side.permute(1, 2, 0)
        size = action.square().mean(0).sqrt()
        self.least = torch.maximum(self.least, 0.2 * size)
        unit = torch.maximum(size, self.least)[..., None]
        value = action.permute(1, 2, 0) / unit
        weight = (1 + (value / 3).square()).rsqrt() * usable.T[:, None]
        self.actions.relatives = [self.values.function] if self.values.function else []
        like = None
        if self.like is not None:
            times = self.like.times
            like = self.like.functions[
                times.locate(step / self.stepper.steps * times.h * times.steps)[0]
            ]
        return self.actions.fit(inputs, Targets(value, weight, side), unit, like)

    def _limits(self, action: Tensor, usable: Tensor) -> Tensor:
        """`[2, N, m, 1]`: well beyond the actions found, but short of an open end."""
        domain, usable = self.job.domain, (usable | ~usable.any(0))[..., None]
        least, most = (
            action.where(usable, torch.inf).amin(0),
            action.where(usable, -torch.inf).amax(0),
        )
        room = _ROOM * (most - least)
        low = torch.maximum(
            least - room, ((least + 9 * domain.low) / 10).where(domain.open_low, -torch.inf)
        )
        high = torch.minimum(
            most + room, ((most + 9 * domain.high) / 10).where(domain.open_high, torch.inf)
        )
        return torch.stack([low, high])[..., None].to(action)

    def _play(
        self, step: int, x: Tensor, guess: Tensor, later: Function, draws: Draws, cold: bool
    ) -> Play:
        structure, stepper, ranks = self.survey.structure, self.stepper, self.job.ranks
        # Steady noise only adds a constant to a quadratic.
        plain = later.shape.gate < 0 and not (later.shape.width or self.sight.warps)
        if plain and not (structure.varies_noise or stepper.bounds_states):
            draws = self.cubature.mean()
        rough = draws if len(draws.weight) == 1 else self.cubature.mean()
        if structure.controls_noise:
            rough = self.cubature.draw(self.source, fewest=True)
        stage = Stage(step * stepper.h, later, draws, rough)
        mine = slice(*(len(x) * (ranks.rank + k) // ranks.size for k in (0, 1)))
        rounds = _COLD_ROUNDS if cold else _WARM_ROUNDS
        play = self.game.solve(stage, x[mine], guess[mine], self.least, self.most, rounds)
        if ranks.size > 1:
            whole = Play(*(part.new_zeros(len(x), *part.shape[1:]) for part in play))
            for everyone, part in zip(whole, play, strict=True):
                everyone[mine] = part
            ranks.add_up(*whole)
            play = Play(*map(paths_innermost, whole))
        ran = (play.action.abs() >= 0.999 * self.most).any(2)
        runaway = ran.to(x.dtype).mean(0)
        on_paths = ran[near_the_paths(x)].to(x.dtype).mean(0)
        if self.trouble is None and self.values.misfit < _SURE and on_paths.max() > 0.05:
            self.trouble = Trouble(UNBOUNDED, step, int(on_paths.argmax()))
        typical = play.action.abs().median(0).values.where(runaway[:, None] < 0.5, 0.0)
        self.most = torch.maximum(self.most, _FURTHEST * typical)
        # A few states without a best action lie where the game was not meant to go.
        return play._replace(unsettled=play.unsettled.masked_fill(ran & (runaway < 0.25), 1.0))

    def _step(
        self,
        step: int,
        x: Tensor,
        inputs: Inputs,
        later: Function,
        draws: Draws,
        limits: Tensor | None,
    ) -> tuple[Play, Tensor]:
        """Solve a step from the later step's strategy, fit its own, and return its limits."""
        if self.actions.function is None or limits is None:
            guess = self._first_guess(step, x)
        else:
            guess = self.actions.function(inputs).clamp(*limits.to(x)).permute(2, 0, 1)
        play = self._play(step, x, guess.nan_to_num(0, 0, 0), later, draws, limits is None)
        if limits is not None and (play.unsettled > UNSETTLED).float().mean() > 0.25:
            play = self._play(step, x, play.action, later, draws, True)  # the guess was far off
        usable = (play.unsettled < UNSETTLED) & play.value.isfinite()
        if limits is not None:
            usable &= _expected(play.action - guess).all(2)
            play = play._replace(unsettled=play.unsettled.where(usable, 1.0))
        function = self._fit_actions(step, inputs, play.action, usable)
        limits = self._limits(play.action, usable)
        if is_rich(self.job):
            near = (usable & near_the_paths(x)[:, None])[..., None]
            miss = function(inputs).clamp(*limits.to(x)).permute(2, 0, 1)
            parts = torch.stack([self.stepper.allowed(miss) - play.action, play.action])
            self._misses = self._misses + parts.where(near, 0.0).square().sum((1, 2, 3))
        threads.adapt()
        return play, limits

    def run(self, report: Report) -> NetworkPolicy:
        times = grid_times(self.job)
        found = (
            self._settle(report)
            if self.stepper.endless
            else self._backwards(report, set(times.knots))
        )
        functions, limits = zip(*found, strict=True)
        values = [self._values[step] for step in sorted(self._values)]
        whole = len(values) == (1 if self.stepper.endless else self.stepper.steps)
        return NetworkPolicy(times, self.sight, functions, torch.stack(limits), values * whole)

    def _end(self) -> Function:
        """The terminal costs, on a sample that is wide enough for the last step's actions."""
        steps = self.stepper.steps
        for _ in range(4):
            self.values.forget()
            x = self.sampler.draw(steps)
            final = self.stepper.final_cost(x)
            later = self._fit_values(steps, self._inputs(x), final, final.isfinite())
            x = self.sampler.draw(steps - 1)[: 32 * self.job.ranks.size]
            play = self._play(
                steps - 1,
                x,
                self._first_guess(steps - 1, x),
                later,
                self.cubature.draw(self.source),
                True,
            )
            wanted, self.trouble = self.sampler.wanted_width(steps - 1, x, play.action), None
            self._opening = play.action.median(0).values
            if not (wanted > 1.5 * self.sampler.width).any():
                break
            growth = (wanted / self.sampler.width).clamp(1, 4)
            self.sampler.width, self.most = (
                self.sampler.width * growth,
                self.most * growth.amax(1, keepdim=True),
            )
        return later

    def _backwards(self, report: Report, knots: set[int]) -> list[tuple[Function, Tensor]]:
        steps, later = self.stepper.steps, self._end()
        found: list[tuple[Function, Tensor]] = []
        misfits, limits = [self.values.misfit], None
        for step in reversed(range(steps)):
            x = self.sampler.draw(step)
            del self.territory.states[step + 1]
            inputs = self._inputs(x)
            draws = self.cubature.draw(self.source)
            play, limits = self._step(step, x, inputs, later, draws, limits)
            assert self.actions.function is not None
            if step in knots:
                found.append((self.actions.function, limits))
            report(steps - 1 - step, steps)
            if step == 0:
                break
            usable = (play.unsettled < UNSETTLED) & _expected(play.value - later(inputs)[:, 0].T)
            later = self._fit_values(step, inputs, play.value, usable)
            wanted = self.sampler.wanted_width(step, x, play.action)
            self.sampler.width = wanted.clamp(
                0.9 * self.sampler.width, 1.1 * self.sampler.width
            ).clamp(min=1)
            misfits.append(self.values.misfit)
            if len(found) > 3 and not min(misfits[-2:]) < max(
                _LOST, 100 * float(np.median(misfits))
            ):
                # The last sound strategy stands in for the rest, to guide the next sweep.
                found = found[:-3]
                found += found[-1:] * (len(knots) - len(found))
                break
        return found[::-1]

    def _first_guess(self, step: int, x: Tensor) -> Tensor:
        domain = self.job.domain
        guess = (
            self.survey.strategy(step * self.stepper.h, x)
            if self._opening is None
            else self._opening.expand(len(x), -1, -1)
        )
        return domain.toward(domain.start.to(x), guess, 0.999).nan_to_num(0, 0, 0)

    def _first_value(self, x: Tensor, action: Tensor) -> Tensor:
        """One that cares for the states keeps the first actions from spending them all."""
        stepper, knee = self.stepper, self.territory.transform.width
        cost, dearer = (stepper.move(0.0, x, a).cost for a in (action, 0.9 * action))
        stake = 10 * (dearer - cost).nanmedian(0).values.nan_to_num(0, 0, 0).clamp(min=0)
        stocks = (soft_log(x, knee) * (knee > 0)).sum(2)
        if self.survey.structure.moves_others:
            stocks = stocks + stepper.game.neighbour_mean(stocks)
        return (cost - stake * stocks) * min(20, 1 / (1 - stepper.decay))

    def _settle(self, report: Report) -> list[tuple[Function, Tensor]]:
        """Without a horizon: repeat one step, on one sample, until its solution stays as it is."""
        stepper, domain, x = self.stepper, self.job.domain, self.sampler.draw(0)
        inputs, draws = self._inputs(x), self.cubature.draw(self.source)
        action = domain.toward(domain.start.to(x), self.survey.strategy(0.0, x), 0.999)
        if self.like is not None and self.like.values:
            value = self.like.values[0](inputs)[:, 0].T
        else:
            value = self._first_value(x, action)
        usable, trend = value.isfinite(), Trend(0.03 * math.sqrt(self.job.settings.tol))
        for done in range(4 * stepper.steps + 100):
            later = self._fit_values(
                0, inputs, value, usable, self.values.function if done % _RESTS else None
            )
            play = self._play(0, x, action, later, draws, not done)
            action, value = play.action, play.value
            usable = (play.unsettled < UNSETTLED) & value.isfinite()
            report(done, None)
            threads.adapt()
            if trend.has_settled(action, later.unit):
                break
        else:
            if trend.is_growing:
                self.trouble = Trouble(INFINITE, 0, int(later.unit.argmax()))
        return [(self._fit_actions(0, inputs, action, usable), self._limits(action, usable))]


def _expected(change: Tensor) -> Tensor:
    """False where a change from the later step dwarfs that at other states.

    Such a state has stepped out of the later sample, to where the fit means nothing.
    """
    size = (change - change.nanmedian(0).values).abs().nan_to_num(torch.inf, torch.inf)
    usual = size.kthvalue(max(1, int(0.95 * len(size))), 0).values
    return (size <= _SURPRISE * usual) | (usual == 0)
