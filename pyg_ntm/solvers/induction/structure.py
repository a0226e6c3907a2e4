"""What depends on what in a game, measured by calling it."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from pyg_ntm.graphs.neighbourhoods import hops_from
from pyg_ntm.model.distribution import StateDistribution
from pyg_ntm.model.stepper import Move, Stepper, Strategy
from pyg_ntm.solvers.induction.domain import Domain

FARTHEST = 4  # hops; a dependence from beyond counts as one on everyone
_PATHS = 12
_BEND = 1e-4  # of a term's variation: less than this, and the term counts as straight


@dataclass(frozen=True)
class Structure:
    """Reaches are in hops, and infinite where the graph does not explain the dependence."""

    own_noise: Tensor  # [N, k]: which Brownian motions move anything
    common_noise: Tensor  # [d]
    state_reach: float = 0  # of the states in a player's dynamics and costs
    action_reach: float = 0
    moves_others: bool = False  # an action enters another player's dynamics
    costs_others: bool = False  # an action enters another player's cost
    controls_noise: bool = False
    varies_noise: bool = False  # with the states or the actions
    quadratic: bool = True  # the drift is affine and the costs are quadratic

    @property
    def joint(self) -> bool:
        """Whether one player's action touches another within the step."""
        return self.moves_others or self.costs_others

    @property
    def reach(self) -> float:
        return max(self.state_reach, self.action_reach)


def probe_steps(stepper: Stepper) -> list[int]:
    """The steps at which `measure` needs a territory's states."""
    return sorted({0, stepper.steps // 3, 2 * stepper.steps // 3, stepper.steps - 1})


def measure(
    territory: StateDistribution, strategy: Strategy, domain: Domain, links: sp.csr_array
) -> Structure:
    stepper = territory.stepper
    source, found = stepper.generator(0, "structure"), _Findings(stepper, links)
    size = torch.maximum(territory.action, territory.action_scale)
    for step in probe_steps(stepper):
        t, visited, points = step * stepper.h, territory.states[step][:_PATHS], []
        for _ in range(2):
            x = territory.defined(step, territory.widen(visited, 1.0, source), visited, strategy)
            action = domain.toward(domain.start, strategy(t, x), 0.99)
            noise = torch.randn(action.shape, generator=source, device=x.device)
            points.append((x, domain.toward(action, action + size * noise, 0.5)))
        found.dependence(t, *points[0], source)
        found.straightness(t, *points)
    return Structure(**found.fields)


class _Findings:
    def __init__(self, stepper: Stepper, links: sp.csr_array) -> None:
        shapes = (stepper.players, stepper.noises), (stepper.d,)
        own, common = (
            torch.zeros(shape, dtype=torch.bool, device=stepper.device) for shape in shapes
        )
        self.stepper, self.fields = stepper, vars(Structure(own, common)).copy()
        # Each path follows one player: the hubs first, then others spread over the graph.
        order = np.argsort(-np.diff(links.indptr), kind="stable")
        self.chosen = order[np.linspace(0, len(order) - 1, _PATHS).round().astype(int)]
        hops = np.stack([hops_from(links, [node], FARTHEST) for node in self.chosen])
        self.hops = torch.tensor(hops, dtype=torch.float32, device=stepper.device)

    def _note(self, name: str, value: Tensor) -> None:
        self.fields[name] = max(self.fields[name], value.item())

    def dependence(self, t: float, x: Tensor, action: Tensor, source: torch.Generator) -> None:
        leaves = (x.detach().requires_grad_(), action.detach().requires_grad_())
        with torch.enable_grad():
            move = self.stepper.move(t, *leaves)
            costs = [move.cost, self.stepper.final_cost(leaves[0])]
        if move.own is not None:
            own = (move.own != 0).any(0)
            self.fields["own_noise"] |= own.any(1) if self.stepper.mixes_noise else own
        if move.common is not None:
            self.fields["common_noise"] |= (move.common != 0).any(0).any(0)

        def felt(parts: list[Tensor | None], by: Tensor) -> list[Tensor]:
            """`[paths, N]` twice: whose states and whose actions enter the players `by`."""
            terms = [part for part in parts if part is not None and part.requires_grad]
            if not terms:
                return [torch.zeros_like(by)] * 2
            weights = []
            for term in terms:
                shape = (*by.shape, *term.shape[2:])
                random = 0.5 + torch.rand(shape, generator=source, device=x.device, dtype=x.dtype)
                mask = by[(..., *[None] * (term.dim() - 2))]
                weights.append((random * mask).sum_to_size(term.shape))
            grads = torch.autograd.grad(terms, leaves, weights, True, materialize_grads=True)
            return [(grad.nan_to_num(0) != 0).any(2) for grad in grads]

        one = torch.zeros(x.shape[:2], dtype=torch.bool, device=x.device)
        one[np.arange(len(x)), self.chosen[: len(x)]] = True
        by_state, by_action = felt([*move[:3], *costs], one)
        self._note("state_reach", self.hops[: len(x)].where(by_state, 0.0).max())
        self._note("action_reach", self.hops[: len(x)].where(by_action, 0.0).max())
        half = torch.rand(x.shape[:2], generator=source, device=x.device) < 0.5
        outside = ~half & self.stepper.active
        self._note("moves_others", (felt(list(move[:3]), half)[1] & outside).any())
        self._note("costs_others", (felt([move.cost], half)[1] & outside).any())
        by_state, by_action = felt([move.own, move.common], torch.ones_like(half))
        self._note("controls_noise", (by_action & self.stepper.active).any())
        self._note("varies_noise", (by_state | by_action & self.stepper.active).any())
        if self.fields["moves_others"] or self.fields["costs_others"]:
            self.fields["action_reach"] = max(self.fields["action_reach"], 1)

    @torch.no_grad()
    def straightness(self, t: float, first: tuple[Tensor, ...], last: tuple[Tensor, ...]) -> None:
        """Along a line, a quadratic has no third difference, and an affine map no second."""
        if not self.fields["quadratic"]:
            return
        moves: list[Move] = []
        finals = []
        for share in (0, 1 / 3, 2 / 3, 1):
            x, action = (torch.lerp(a, b, share) for a, b in zip(first, last, strict=True))
            moves.append(self.stepper.move(t, x, action))
            finals.append(self.stepper.final_cost(x))
            moves[-1] = moves[-1]._replace(mean=moves[-1].mean - x)
        rounding = 30 * self.stepper.precision
        for values, order, more in (
            ([move.mean for move in moves], 2, first[0].abs().amax(0)),
            ([move.cost for move in moves], 3, 0),
            (finals, 3, 0),
        ):
            line = torch.stack(values)
            bend, variation = (line.diff(n, dim=0).abs().amax((0, 1)) for n in (order, order - 1))
            allowed = _BEND * variation + rounding * (line.abs().amax((0, 1)) + more)
            straight = (bend <= allowed) | (~self.stepper.active if order == 3 else False)
            self.fields["quadratic"] &= bool(straight.all())


def hops(reach: float) -> int:
    """A reach as a number of hops."""
    return FARTHEST if math.isinf(reach) else int(reach)
