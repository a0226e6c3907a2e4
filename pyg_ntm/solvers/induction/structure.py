"""What depends on what in a game, measured by calling it at every step and for every player.

Derivatives at random points show whose states and actions enter a player's dynamics and costs.
Differences along random lines show whether the drift is affine and the costs are quadratic. Both
are taken at a few steps, and again at each step at which a cheap call shows the game to change.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from pyg_ntm.graphs.neighbourhoods import hops_from
from pyg_ntm.model.distribution import StateDistribution
from pyg_ntm.model.dynamics import paths_innermost
from pyg_ntm.model.stepper import Stepper, Strategy
from pyg_ntm.solvers.induction.domain import Domain

FARTHEST = 4  # hops; a dependence from beyond counts as one on everyone
_PATHS = 12  # of a probe, at least
_ENTRIES = 2**16  # states in all the paths of a probe, where that allows more paths
_SINGLES = 4  # paths that follow one player; each of the others follows a share of all players
_BEND = 1e-4  # of a term's variation: less than this, and the term counts as straight
_ROUNDING = 100  # times the precision: how far two results may differ by the order of their sums

Point = tuple[Tensor, Tensor]  # states and actions


@dataclass(frozen=True)
class Structure:
    """Reaches are in hops, and infinite where the graph does not explain the dependence.

    They leave out what goes through `population_mean`. The flags include it.
    """

    own_noise: Tensor  # [N, k]: which Brownian motions move anything
    common_noise: Tensor  # [d]
    state_reach: float = 0  # of the states in a player's dynamics and costs
    action_reach: float = 0
    means: int = 0  # how many numbers the game takes from `population_mean` in a step, at most
    moves_others: bool = False  # an action enters another player's dynamics
    costs_others: bool = False  # an action enters another player's cost
    controls_noise: bool = False
    varies_noise: bool = False  # with the states or the actions
    varies_in_time: bool = False
    quadratic: bool = True  # the drift is affine and the costs are quadratic

    @property
    def joint(self) -> bool:
        """Whether one player's action touches another within the step."""
        return self.moves_others or self.costs_others

    @property
    def reach(self) -> float:
        return max(self.state_reach, self.action_reach)


def hops(reach: float) -> int:
    """A reach as a number of hops."""
    return FARTHEST if math.isinf(reach) else int(reach)


def probe_steps(stepper: Stepper) -> list[int]:
    """The steps at which `measure` needs a distribution's states."""
    return sorted({0, stepper.steps // 3, 2 * stepper.steps // 3, stepper.steps - 1})


def same(old: Tensor, new: Tensor, precision: float) -> Tensor:
    """Where two results `[paths, ...]` differ by no more than rounding, on all paths."""
    old, new = old.nan_to_num(0, 0, 0), new.nan_to_num(0, 0, 0)
    return (new - old).abs().amax(0) <= _ROUNDING * precision * new.abs().amax(0)


def common_factor(old: Tensor, new: Tensor, precision: float) -> tuple[Tensor, Tensor]:
    """For costs `[paths, ...]`: the factor in `new = factor * old + constant`, and where there is
    one."""
    apart, now = old - old[0], new - new[0]
    factor = ((apart * now).sum(0) / apart.square().sum(0)).nan_to_num(1.0)
    return factor, same(new[0] + factor * apart, new, precision) & (factor != 0)


def measure(
    distribution: StateDistribution, strategy: Strategy, domain: Domain, links: sp.csr_array
) -> Structure:
    stepper = distribution.stepper
    probe, kept = _Probe(distribution, strategy, domain, links), probe_steps(stepper)
    if stepper.players * stepper.d > _ENTRIES:  # so many players make up for fewer points
        kept = sorted({0, kept[len(kept) // 2]})
    changes: list[int] = []
    for first, following in zip(kept, [*kept[1:], stepper.steps], strict=True):
        ends = probe.point(first), probe.point(first)
        if first == 0 and not stepper.endless:
            changes = probe.changes(*ends[0])
        for step in [first, *(step for step in changes if first < step < following)]:
            probe.dependence(step * stepper.h, *ends[0])
            probe.straightness(step * stepper.h, *ends)
    return probe.findings()


class _Probe:
    """Its findings stay on the device until the end."""

    def __init__(
        self,
        distribution: StateDistribution,
        strategy: Strategy,
        domain: Domain,
        links: sp.csr_array,
    ) -> None:
        self.distribution, self.strategy, self.domain = distribution, strategy, domain
        self.stepper = stepper = distribution.stepper
        self.source, players = stepper.generator(0, "structure"), stepper.players
        self.paths = max(_PATHS, min(players, _ENTRIES // (players * stepper.d)))
        self.own_noise = stepper.active.new_zeros(players, stepper.noises)
        self.common_noise = stepper.active.new_zeros(stepper.d)
        self.found: dict[str, Tensor] = {}
        self.means = 0
        # A path's derivatives are those of the players that it follows. Together the paths follow
        # everyone; a few follow one player, from the hubs down, to show a long reach in full.
        singles = 0 if players <= self.paths else _SINGLES
        shares = min(players, self.paths - singles)
        share = np.random.default_rng(0).permutation(players) % shares
        by_degree = np.argsort(-np.diff(links.indptr), kind="stable")
        followed = [np.flatnonzero(share == k % shares) for k in range(self.paths - singles)]
        followed += list(by_degree[np.linspace(0, players - 1, singles).astype(int), None])
        distances = np.stack([hops_from(links, nodes, FARTHEST) for nodes in followed])
        self.hops = torch.tensor(distances, dtype=torch.float32, device=stepper.device)

    def _note(self, name: str, value: Tensor) -> None:
        self.found[name] = torch.maximum(self.found.get(name, value.float()), value.float())

    def findings(self) -> Structure:
        found = dict(zip(self.found, torch.stack([*self.found.values()]).tolist(), strict=True))
        found = {name: v if name.endswith("reach") else bool(v) for name, v in found.items()}
        quadratic = not found.pop("bent")
        return Structure(
            self.own_noise, self.common_noise, means=self.means, quadratic=quadratic, **found
        )

    def _noise(self, features: int) -> Tensor:
        """Standard draws, part of which all players share, so that their means move too."""
        stepper, shape = self.stepper, (features, self.paths)
        groups = stepper.groups if self.means else torch.ones_like(stepper.low[:, :1])
        assert groups is not None
        own, shared = (
            torch.randn(size, *shape, generator=self.source, device=stepper.device).to(groups)
            for size in groups.shape
        )
        shared = torch.tensordot(groups / groups.amax(0), shared, 1)
        return (0.8 * own + 0.6 * shared).movedim(-1, 0)

    def point(self, step: int) -> Point:
        """Random states and actions beside the paths, at which the game is defined."""
        distribution, domain, t = self.distribution, self.domain, step * self.stepper.h
        visited = distribution.states[step]
        visited = visited[torch.arange(self.paths, device=visited.device) % len(visited)]
        x = distribution.shift(visited, self._noise(self.stepper.d))
        x = distribution.defined(step, x, visited, self.strategy)
        action = domain.toward(domain.start, self.strategy(t, x), 0.99)
        size = torch.maximum(distribution.action_spread, distribution.action_scale)
        action = domain.toward(action, action + size * self._noise(self.stepper.m), 0.5)
        return x, self.stepper.clip(t, x, action)

    @torch.no_grad()
    def changes(self, x: Tensor, action: Tensor) -> list[int]:
        """The steps at which the game differs from the step before, beyond a factor on a cost."""
        stepper, x, action = self.stepper, paths_innermost(x[:3]), paths_innermost(action[:3])
        zero = x.new_zeros(())
        own = (*x.shape, stepper.noises) if stepper.mixes_noise else x.shape

        def results(step: int) -> list[Tensor]:
            move = stepper.move(step * stepper.h, x, action)
            shapes = x.shape, own, x.shape, x.shape[:2]
            return [(zero if p is None else p).expand(s) for p, s in zip(move, shapes, strict=True)]

        rows, changed = [results(0)], [stepper.active.new_zeros(1)]
        for step in range(1, stepper.steps):
            rows.append(results(step))
            if len(rows) * x.numel() < _ENTRIES and step < stepper.steps - 1:
                continue  # many steps of a small game are compared at once
            *dynamics, cost = (torch.stack(part, 1) for part in zip(*rows, strict=True))
            steady = [
                same(part[:, :-1], part[:, 1:], stepper.precision) for part in (cost, *dynamics)
            ]
            self._note("varies_in_time", ~torch.stack([part.all() for part in steady]).all())
            steady[0] = common_factor(cost[:, :-1], cost[:, 1:], stepper.precision)[1]
            changed.append(~torch.stack([part.flatten(1).all(1) for part in steady]).all(0))
            del rows[:-1]
        return torch.cat(changed).nonzero()[:, 0].tolist()

    def dependence(self, t: float, x: Tensor, action: Tensor, cut: bool = True) -> None:
        """With `cut`, no derivative passes through a mean over the players."""
        stepper, leaves = self.stepper, [part.detach().requires_grad_() for part in (x, action)]
        with torch.enable_grad(), stepper.recording_means(cut=cut) as calls:
            move = stepper.move(t, *leaves)
            running, final = len(calls), stepper.final_cost(leaves[0])
        if move.own is not None:
            own = (move.own != 0).any(0)
            self.own_noise |= own.any(1) if stepper.mixes_noise else own
        if move.common is not None:
            self.common_noise |= (move.common != 0).any(0).any(0)

        def felt(*parts: Tensor | None) -> list[Tensor]:
            """`[paths, N]` twice: whose states and whose actions enter the players followed."""
            terms = [part for part in parts if part is not None and part.requires_grad]
            weights = []
            for term in terms:
                shape = (*followed.shape, *term.shape[2:])
                random = 0.5 + torch.rand(shape, generator=self.source, device=x.device)
                mask = followed[(..., *[None] * (term.dim() - 2))]
                weights.append((random.to(x.dtype) * mask).sum_to_size(term.shape))
            if not terms:
                return [torch.zeros_like(followed)] * 2
            grads = torch.autograd.grad(terms, leaves, weights, True, materialize_grads=True)
            by_state, by_action = ((grad.nan_to_num(0) != 0).any(2) for grad in grads)
            return [by_state, by_action & stepper.active]

        followed = self.hops == 0
        drift, noise, cost = felt(move.mean), felt(move.own, move.common), felt(move.cost, final)
        self._note("moves_others", ((drift[1] | noise[1]) & ~followed).any())
        self._note("costs_others", (cost[1] & ~followed).any())
        self._note("controls_noise", noise[1].any())
        self._note("varies_noise", (noise[0] | noise[1]).any())
        for k, name in enumerate(("state_reach", "action_reach") if cut else ()):
            self._note(name, self.hops.where(drift[k] | noise[k] | cost[k], 0.0).max())
        if cut and calls:
            sizes = [call.result[0].numel() for call in calls]
            self.means = max(self.means, sum(sizes[:running]), sum(sizes[running:]))
            self.dependence(t, x, action, cut=False)

    @torch.no_grad()
    def straightness(self, t: float, first: Point, last: Point) -> None:
        """Along a line, a quadratic has no third difference, and an affine map no second."""
        stepper, lines = self.stepper, max(2, min(_PATHS, 8 * _ENTRIES // first[0][0].numel()))
        shares = torch.arange(4, device=stepper.device).to(stepper.dtype)[:, None, None, None] / 3
        x, action = (
            torch.lerp(a[:lines], b[:lines], shares) for a, b in zip(first, last, strict=True)
        )
        # Far from zero, rounding the points themselves bends a line by this share of its length.
        offsets = (z.abs().amax((0, 1)) / z.diff(dim=0).abs().amax((0, 1)) for z in (x, action))
        coarse = sum(offset.nan_to_num(0, 0, 0).max() for offset in offsets)
        move = stepper.move(t, x.flatten(0, 1), action.flatten(0, 1))
        for values, order, size in (
            (move.mean - x.flatten(0, 1), 2, x.abs().amax((0, 1))),
            (move.cost, 3, 0),
            (stepper.final_cost(x.flatten(0, 1)), 3, 0),
        ):
            line = values.unflatten(0, (4, -1))
            sizes = [line.diff(n, dim=0).abs().amax((0, 1)) for n in range(order + 1)]
            rounding = _ROUNDING * stepper.precision * (sizes[0] + size + coarse * sizes[1])
            self._note("bent", ~(sizes[order] <= _BEND * sizes[order - 1] + rounding).all())
