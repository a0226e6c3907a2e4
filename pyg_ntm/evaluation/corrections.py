"""What a deviating player adds to its action: a linear function of features, smooth in time."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from pyg_ntm.evaluation.scales import Scales
from pyg_ntm.model.distribution import StateDistribution
from pyg_ntm.runtime.simd import LANES

_SEEN = 16  # components of states that a player sees one by one, if it has that many itself
_WALK = 4  # hops over which those are chosen
_BENDS = 6  # nonlinear features
_TIME_DEGREE = 5
_NEW, _NEW_BEND = 1e-5, 1e-3  # the share of a feature that those before it must leave unexplained
# A coefficient whose square is this many times its variance is no noise. The second is for
# steered noise, whose gradients have heavy tails.
_CLEAR, _CLEAR_OF_TAILS = 12, 36


def nearest(adjacency: sp.csr_array, player: int, count: int) -> np.ndarray:
    """`player`, and then those whom short walks from it reach with the most weight."""
    walk = total = np.eye(1, adjacency.shape[0], player)[0]
    for _ in range(_WALK):
        walk = adjacency @ walk / 2
        total = total + walk
    total[player] = np.inf
    some = np.argpartition(-total, count - 1)[:count]
    return some[np.argsort(-total[some], kind="stable")]


class Corrections:
    """For `players`, each on the paths of its class.

    States and actions of everyone are `[N * features * classes, paths]`. Tensors of the players
    themselves are `[players, features, paths]`.

    Attributes:
        weights: `[players, features, polynomials of time, m]`.
        action_rows: Where each component of the players' actions is among everyone's.
    """

    def __init__(
        self,
        distribution: StateDistribution,
        adjacency: sp.csr_array,
        players: Tensor,
        colours: Tensor,
        scales: Scales,
    ) -> None:
        self.stepper = stepper = distribution.stepper
        self.players, self.colours, self.classes = players, colours, int(colours.max()) + 1
        count = min(stepper.players, max(_SEEN // stepper.d, 3))
        balls = np.stack([nearest(adjacency, player, count) for player in players.tolist()])
        ball = torch.as_tensor(balls, device=stepper.device)
        self.ball_rows, self.action_rows = self.rows(ball, stepper.d), self.rows(players, stepper.m)
        self.sees_all = count == stepper.players

        self.transform, self.heavy_tails = distribution.transform, scales.steers_noise
        self.action_mean, self.action_unit = (
            part[players][..., None] for part in (scales.mean, scales.unit)
        )
        self.own_rows, self.logs = self.rows(players, stepper.d), bool(self.transform.logged.any())
        visited = torch.cat([x[:LANES] for x in distribution.states.values()])
        seen = self._seen(visited.repeat(self.classes, 1, 1))
        self.spread, self.centre = torch.std_mean(seen, -1, keepdim=True)
        least = distribution.spread[ball].flatten(1)[..., None]
        self.spread[:, -least.shape[1] :] = least
        self.spread = self.spread.where(self.spread > 0, 1.0)

        self._bent = False  # whether the nonlinear features are in use yet
        close = stepper.m + stepper.d * min(count, 2)
        source = stepper.generator(0, "bends")
        self.bends = torch.randn(_BENDS, close + 1, generator=source, device=stepper.device)
        self.bends = self.bends.to(stepper.dtype) / close**0.5
        degree = 0 if stepper.endless else min(_TIME_DEGREE, stepper.steps - 1)
        basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, stepper.steps), degree)
        self.basis = torch.as_tensor(basis, device=stepper.device)
        size = 1 + stepper.m + stepper.d * (count + 3 * (not self.sees_all)) + _BENDS
        self.weights = self.basis.new_zeros(len(players), size, degree + 1, stepper.m)

    def rows(self, nodes: Tensor, features: int) -> Tensor:
        """Of the `nodes` `[players, ...]`, on the paths of each player's class."""
        entries = nodes.reshape(len(nodes), -1, 1) * features + torch.arange(features).to(nodes)
        return (entries.flatten(1) * self.classes + self.colours[:, None]).flatten()

    def own(self, everyone: Tensor, rows: Tensor) -> Tensor:
        """`rows` of a tensor `[classes * paths, N, ...]`, as `[players, features, paths]`."""
        flat = everyone.movedim(0, -1).reshape(-1, len(everyone) // self.classes)
        return flat.index_select(0, rows).unflatten(0, (len(self.players), -1))

    def _seen(self, x: Tensor) -> Tensor:
        """Averages that stand for the players beyond the ball, if any, and then its own states."""
        parts = [self.own(self.transform(x) if self.logs else x, self.ball_rows)]
        if not self.sees_all:
            first = self.stepper.game.laplacian(x)
            rings = (first, self.stepper.game.laplacian(first))
            mean = x.movedim(0, -1).mean(0).unflatten(1, (self.classes, -1)).transpose(0, 1)
            parts[:0] = [*(self.own(ring, self.own_rows) for ring in rings), mean[self.colours]]
        return torch.cat(parts, 1)

    def features(self, x: Tensor, action: Tensor) -> Tensor:
        """The simplest come first."""
        seen = (self._seen(x) - self.centre) / self.spread
        acted = (self.own(action, self.action_rows) - self.action_mean) / self.action_unit
        one, near = torch.ones_like(seen[:, :1]), 3 * self.stepper.d * (not self.sees_all)
        close = torch.cat([one, acted, seen[:, near : near + 2 * self.stepper.d]], 1)
        return torch.cat([one, acted, seen, torch.tanh(self.bends @ close)], 1)

    def by_step(self, weights: Tensor) -> Tensor:
        """`[steps, players, m, features]`, which multiply the features."""
        return torch.einsum("sk,pfkm->spmf", self.basis, weights).to(self.stepper.dtype)

    def metric(self, grams: Tensor, curvature: Tensor) -> Tensor:
        """The Cholesky factor `[players, m, weights, weights]` of the cost's curvature in weights.

        Args:
            grams: `[steps, players, features, features]`, the features' mean products.
            curvature: `[steps, players, m]`.
        """
        pairs = self.basis[:, :, None] * self.basis[:, None]
        timed = curvature[..., None, None] * pairs[:, None, None]
        metric = torch.einsum("spmkl,spfg->pmfkgl", timed, grams)
        metric = metric.flatten(4).flatten(2, 3).nan_to_num(0, 0, 0)
        diagonal = metric.diagonal(dim1=-2, dim2=-1)
        diagonal[..., -_BENDS * self.basis.shape[1] :] *= 1 + _NEW_BEND
        diagonal += _NEW * diagonal + 1e-9 * diagonal[..., :1] + 1e-200
        return torch.linalg.cholesky_ex(metric).L.nan_to_num(0, 0, 0)

    def targets(self, gradients: Tensor, factor: Tensor) -> Tensor:
        """`[players, m, weights, groups]`: where Newton's method leads, by each gradient."""
        change = torch.cholesky_solve(gradients.flatten(2, 3).permute(1, 3, 2, 0), factor)
        return self.weights.flatten(1, 2).mT[..., None] - change

    def change(self, targets: Tensor, factor: Tensor, settled: bool) -> tuple[Tensor, Tensor]:
        """The way to the targets' mean, without what is only noise, and the curvature along it.

        Until the states have `settled`, faint and nonlinear terms could grow harmful.
        """
        # In these coordinates each feature is what the simpler ones leave of it.
        variance, mean = torch.var_mean(factor.mT @ targets, -1)
        signal = mean.square() / (variance / targets.shape[-1] + 1e-300)
        signal = signal.unflatten(-1, self.weights.shape[1:3])
        # A faint coefficient counts as far as those of its feature, and of its degree, are real.
        faint = signal.clamp(max=_CLEAR)
        rows, columns = ((1 - 1.3 / faint.mean(k, True)).clamp(min=0) for k in (-1, -2))
        trust = (settled * rows * columns).sqrt().where(signal < _CLEAR, 1.0)
        if self.heavy_tails:
            trust[..., 1:, :] = signal[..., 1:, :] > _CLEAR_OF_TAILS
        self._bent |= settled
        trust[..., -_BENDS:, :] *= self._bent
        kept = (1 - 1 / signal).clamp(min=0) * trust
        now = factor.mT @ self.weights.flatten(1, 2).mT[..., None]
        way = ((kept.flatten(-2) * mean)[..., None] - now).nan_to_num(0, 0, 0)
        change = torch.linalg.solve_triangular(factor.mT, way, upper=True).nan_to_num(0, 0, 0)
        return change[..., 0].mT.reshape(self.weights.shape), way.square().sum((1, 2, 3))
