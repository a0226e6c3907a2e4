"""Fits a `GaborNet` to one function after another, and keeps its units for as long as they serve.

The units are shared by all players, and are improved on a panel of a few. A round of that exchanges
units for better candidates and then moves them. The readouts are then fitted for everyone.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from pyg_ntm.fitting.candidates import propose, radial
from pyg_ntm.fitting.least_squares import Fit, LeastSquares, Ridge, Targets, quadratic_terms
from pyg_ntm.fitting.levenberg import Levenberg
from pyg_ntm.fitting.stepwise import exchange, prune
from pyg_ntm.nn.gabor_net import OUTPUTS, Features, GaborWeights, Units
from pyg_ntm.policies.projection import Projection
from pyg_ntm.runtime.distributed import Ranks

_PANEL, _WORST_ON_A_PANEL = 6, 2
_MOST_ALLOWANCE = 4  # times the aim: a panel's error if its worst have ten times that, as they may
_SURPRISE = 20  # times the last fit's worst error: a player with more gets a panel of its own
_NODE_CANDIDATES, _EDGE_CANDIDATES = 64, 32
FEW_COMPONENTS = 4  # of a state. With more, units also read the features' mean square
# A ridge biases every step's value alike, so it adds up, and must be far below the aim.
_RIDGE = 1e-3
_SHRINKAGE = 1.0
_RADIAL = 0.3  # of a quadratic's error: radial units that leave more are no start
_WORSE = 2.0  # an error this many times what was last reached calls for a round at once
# With this many players a unit costs more to keep than to find again, so units are dropped while
# the error is below this share of the aim.
CROWD, _SPARE = 100, 0.5
_MOST_ROUNDS, _MOVES_IN_A_ROUND = 12, 4
_WORTH_A_ROUND, _WORTH_A_MOVE = 0.75, 0.85  # of the error: a greater remainder ends the work
# So many times above the aim, with room for more units, small gains add up to much.
_FAR, _WORTH_A_FAR_ROUND = 30, 0.9


@dataclass(frozen=True)
class Budget:
    units: int  # at most, on nodes and edges together
    aim: float  # the relative mean square error at which the units are left alone
    rest: int = 1  # fits between rounds, where the error is above that but has not grown


class Regression:
    """Of the `ranks`, each fits its own blocks of players, and the first improves the units."""

    def __init__(
        self, projection: Projection, budget: Budget, source: torch.Generator, ranks: Ranks
    ) -> None:
        self.projection, self.budget, self.source, self.ranks = projection, budget, source, ranks
        self.units: Units | None = None
        self.errors: Tensor | None = None  # [N], of the last fit
        self._levenberg, self._norm = (
            Levenberg(source),
            projection.centre.shape[1] > FEW_COMPONENTS,
        )
        self._is_crowd = len(projection.centre) > CROWD
        self._ridge, self._reached, self._rested = Ridge(_RIDGE * budget.aim), 0.0, 0

    @property
    def error(self) -> Tensor:
        """The players' mean, in the last fit."""
        assert self.errors is not None
        return self.errors.mean()

    def fit(
        self,
        features: Features,
        targets: Targets,
        *,
        earlier: Units | None = None,
        improve: bool = True,
    ) -> GaborWeights:
        """Units that served an `earlier` function like this one are taken if they fit better."""
        if self.units is None:
            sizes = features.node.shape[1] + self._norm, features.edge.shape[1]
            self.units = Units._make(features.node.new_zeros(2, 0, size + 1) for size in sizes)
        if not (self.budget.units and improve):
            return self._fit_everyone(features, targets, self.units)
        before = self.errors
        weights = self._refit(features, targets, earlier)
        if len(targets.value) > _PANEL and self.errors is not None:
            # The panel came from the last function's errors, and may have missed a new shape.
            expected = (
                self.budget.aim if before is None else before.max().clamp(min=self.budget.aim)
            )
            if self.errors.max() > _SURPRISE * expected:
                return self._refit(features, targets, earlier)
        return weights

    def _refit(self, features: Features, targets: Targets, earlier: Units | None) -> GaborWeights:
        """Improve the units on a panel, and fit everyone with them."""
        assert self.units is not None
        panel = self._panel(targets)
        some = (features, targets) if panel is None else (_of(features, panel), targets.of(panel))
        problem = LeastSquares(*some, self._ridge, self._norm)
        fit = self._improved(problem, self.units, earlier, self._aim(panel))
        self.units, self._ridge = fit.units, self._ridge._replace(flat=_shrinkage(problem, fit))
        if self.ranks.size > 1:
            self.units = self.ranks.from_first(fit.units)
        elif panel is None:
            self.errors = fit.errors
            return problem.weights(fit)
        return self._fit_everyone(features, targets, self.units)

    def _panel(self, targets: Targets) -> Tensor | None:
        """The players who were fitted worst, and others at random; `None` for everyone."""
        if len(targets.value) <= _PANEL:
            return None
        used = (targets.value * targets.weight).flatten(1).any(1)
        score = torch.rand(len(used), generator=self.source, device=used.device) * used
        if self.errors is not None:
            score[self.errors.topk(_WORST_ON_A_PANEL).indices] += 1
        return score.topk(_PANEL).indices.sort().values

    def _aim(self, panel: Tensor | None) -> float:
        """The aim is for the players' mean, and a crowd's panel is far worse than that."""
        if panel is None or self.errors is None or not self._is_crowd:
            return self.budget.aim
        ratio = (self.errors[panel].mean() / self.error).nan_to_num(1).clamp(1, _MOST_ALLOWANCE)
        return self.budget.aim * float(ratio)

    def _improved(
        self, problem: LeastSquares, units: Units, earlier: Units | None, aim: float
    ) -> Fit:
        fit = problem.solve(units)
        self._rested += 1
        if self._norm and fit.error > aim and not any(units.counts):
            outputs = problem.value.shape[:2].numel() // len(problem.centre)
            node = radial(problem.inputs[0], outputs, self.budget.units)
            if (other := problem.solve(units._replace(node=node))).error < _RADIAL * fit.error:
                fit = other
        if earlier is not None and fit.error > aim:
            other = problem.solve(Units._make(part.to(units.node) for part in earlier))
            if other.error < fit.error and sum(earlier.counts) <= self.budget.units:
                fit, self._reached = other, max(self._reached, other.error / _WORSE)
        due = self._rested >= self.budget.rest or fit.error > _WORSE * self._reached
        if due and fit.error < _SPARE * aim and any(fit.units.counts) and self._is_crowd:
            self._rested = 0
            return problem.solve(prune(problem, fit, _SPARE * aim))
        if not (due and fit.error > aim):
            return fit
        for _ in range(_MOST_ROUNDS):
            before = fit.error
            candidates = self._candidates(problem, fit)
            fit = problem.solve(exchange(problem, fit, candidates, self.budget.units, aim))
            for _ in range(_MOVES_IN_A_ROUND):
                if (error := fit.error) < aim / 3:
                    break
                if not (fit := self._levenberg.step(problem, fit)).error < _WORTH_A_MOVE * error:
                    break
            has_room = sum(fit.units.counts) < self.budget.units and fit.error > _FAR * aim
            if (
                not aim / 2
                < fit.error
                < (_WORTH_A_FAR_ROUND if has_room else _WORTH_A_ROUND) * before
            ):
                break
        self._reached, self._rested = fit.error, 0
        return fit

    def _candidates(self, problem: LeastSquares, fit: Fit) -> Units:
        """Among their directions are those in which the functions themselves rise."""
        count, d = problem.spread.shape[1], self.projection.centre.shape[1]
        slopes = problem.coefficients(fit)[..., 1 : 1 + count] / problem.spread.mT
        hints = torch.nn.functional.pad(slopes.flatten(0, 1), (0, self._norm))
        (x, on_edges), (node, edge) = problem.inputs, fit.units
        readouts = problem.coefficients(fit)[..., problem.plain :].unflatten(2, (-1, OUTPUTS))
        strongest = readouts[..., 1:].square().sum((0, 1, 3)).argsort(descending=True)
        waves = (torch.nn.functional.pad(part[1, :, :-1].abs(), (0, 1)) for part in fit.units)
        frequencies = torch.cat([wave.amax(1) for wave in waves])[strongest]
        return Units(
            propose(x, node, hints, frequencies, d, _NODE_CANDIDATES, self.source),
            propose(on_edges, edge, hints[:0], frequencies, d, _EDGE_CANDIDATES, self.source)
            if on_edges.numel()
            else edge[:, :0],
        )

    def _fit_everyone(self, features: Features, targets: Targets, units: Units) -> GaborWeights:
        (players, count, paths), ranks = features.node.shape, self.ranks
        terms = quadratic_terms(count) + OUTPUTS * sum(units.counts)
        blocks = self.projection.blocks(paths * terms, paths * units.counts[1], ranks.size)
        pieces = list(zip(self.projection.split(features, blocks), blocks, strict=True))
        whole: list[Tensor] = []
        for part, block in pieces[ranks.rank :: ranks.size]:
            problem = LeastSquares(part, targets.of(block), self._ridge, self._norm)
            fit = problem.solve(units)
            found = [*problem.weights(fit)[:-2], fit.errors]
            if len(blocks) == 1:
                whole = found
                break
            whole = whole or [mine.new_zeros(players, *mine.shape[1:]) for mine in found]
            for everyone, mine in zip(whole, found, strict=True):
                everyone[block] = mine
        ranks.add_up(*whole)
        *own, self.errors = whole
        return GaborWeights._make([*own, *units])


def _shrinkage(problem: LeastSquares, fit: Fit) -> float:
    """The Bayesian ridge: the errors' variance for a state, over that of the readouts.

    It is what keeps a unit that only grazes one player's sample from getting a huge readout there.
    """
    readouts = fit.found[:, problem.plain :]
    noise = fit.residual.square().sum(2).mean() / fit.residual.shape[2]
    return _SHRINKAGE * float((noise / readouts.square().mean()).nan_to_num(0, 0, 0))


def _of(features: Features, players: Tensor) -> Features:
    kept = torch.isin(features.owner, players).nonzero()[:, 0]
    owner = torch.searchsorted(players, features.owner[kept])
    return Features(features.node[players], features.edge[kept], owner, features.share[kept])
