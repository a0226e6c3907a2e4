"""One step of the Bellman equation for affine dynamics and quadratic costs, where it is algebra.

With the next state `x' = A x + B a + c`, player i's cost `f_i` and its next value `V_i'`,

    V_i(x) = min over a_i of f_i(x, a) + decay V_i'(x').

Additive noise only adds a constant. The step's Markov perfect equilibrium is the gains `G` for
which `a = G x` meets every player's first-order condition at all `x`, and the values follow by
substitution. A player's value and gains are kept on its ball. Both are in the expansion's units,
and in the states' distance from a centre, so that a ball leaves out little.
"""

from collections import ChainMap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from pyg_ntm.fitting.anderson import Anderson
from pyg_ntm.runtime.devices import eigh
from pyg_ntm.runtime.distributed import Ranks
from pyg_ntm.solvers.induction.expansion import Expander, Model
from pyg_ntm.solvers.induction.forms import Quadratic
from pyg_ntm.solvers.induction.layout import Group, Map
from pyg_ntm.solvers.induction.solvability import unmet_condition

UNBOUNDED, NONE, SEVERAL, INFINITE = "unbounded", "none", "several", "infinite"

MOST_ROUNDS = 60  # of best responses, in a step
_SLOW_ROUNDS = 12  # after which the step's game is checked for having a solution at all
_ONE_PLAYER = 10  # times the accuracy asked of all players together, which each must reach
_FLAT = 1e-11  # of the largest curvature in a player's conditions: less is none
_SPARE_RANK = 1.6  # times its rank, that a value's vectors may number before they are cut

Values = dict[int, Quadratic]  # by group


@dataclass(frozen=True)
class Trouble:
    """A step whose game has no single solution. `kind` is one of the four above."""

    kind: str
    step: int
    player: int


class Conditions(NamedTuple):
    """A group's action gradients, as linear forms in its stencil and in its next ball."""

    by_stencil: Tensor  # [n, m, S]
    by_next: Tensor  # [n, m, K]
    constant: Tensor  # [n, m]
    curvature: Tensor  # [n, m, m], in its own actions


class Stage(NamedTuple):
    """One step's game, in all but the gains."""

    model: Model
    later: Values  # the next values, discounted
    states: Tensor  # [N d, factors + 1]: each state's loadings on the factors, then the centre
    offsets: list[Tensor]  # [n, d]: the next state at the expansion's point, from the next centre
    conditions: dict[int, Conditions]


class QuadraticSweep:
    """Holds the values after a step. Where `free` `[N, m]` is false, an action stays put.

    Gains are one flat *store*, with a block `[n, m, K + 1]` for each group of players. `basis`
    `[N d, factors]` has orthogonal columns with a mean square of 1; see `aggregates`.
    """

    def __init__(
        self,
        expander: Expander,
        basis: Tensor,
        free: Tensor,
        social: bool,
        accuracy: float,
        ranks: Ranks,
    ) -> None:
        self.expander, self.layout, self.stepper = expander, expander.layout, expander.stepper
        self.groups, self.dtype = self.layout.groups, expander.dtype
        self.basis, self.social = basis.to(self.dtype), social
        self.accuracy, self.ranks = accuracy, ranks
        self.free = [free[group.players].to(self.dtype) for group in self.groups]
        self.shapes = [(len(g.players), self.layout.m, g.ball.shape[1] + 1) for g in self.groups]
        self.sizes = [a * b * c for a, b, c in self.shapes]
        self.mine = range(ranks.rank, len(self.groups), ranks.size)
        self.gains = self.earlier = self.free[0].new_zeros(sum(self.sizes))
        self.values: Values = {}
        # The share taken of a last best response: 0 once one has overshot, as in a large market.
        self.damping = self.gains.new_ones(())
        self.trouble: Trouble | None = None
        self._steps_done = self._last_round = 0

    def blocks(self, store: Tensor) -> list[Tensor]:
        return [
            p.view(shape) for p, shape in zip(store.split(self.sizes), self.shapes, strict=True)
        ]

    def begin(self, centre: Tensor) -> None:
        """Start from the terminal costs."""
        self.values = self.kept(self.final_values(self.expander.probe(None), centre))

    def step(self, step: int, centre: Tensor, next_centre: Tensor) -> None:
        """Solve one step's game, and move the values back over it."""
        model = self.expander.at(step * self.stepper.h)
        stage = self.stage(model, self.values, centre, next_centre, self.stepper.decay)
        self.values = stage.later  # so that no undiscounted copy takes memory meanwhile
        if self.layout.whole:
            gains = self._solve_whole(step, stage)
            values = self.evaluate(stage._replace(conditions={}), gains)[1]
        else:
            gains, values = self._iterate(step, stage)
        self.earlier, self.gains = (self.gains if self._steps_done else gains), gains
        self.values = self.kept(values)
        self._steps_done += 1

    def value_sizes(self) -> Tensor:
        """`[N]`: a norm of each player's value."""
        sizes = self.gains.new_zeros(self.layout.players)
        for k, value in self.values.items():
            sizes[self.groups[k].players] = value.sizes()
        self.ranks.add_up(sizes)
        return sizes

    def kept(self, values: Values) -> Values:
        """In the form in which each group keeps them."""
        rank = self.expander.rank

        def cut(group: Group, form: Quadratic) -> Quadratic:
            if group.matrices:
                return form.as_matrix()
            return form.as_vectors(rank) if form.curve.shape[1] >= _SPARE_RANK * rank else form

        return {k: cut(self.groups[k], value) for k, value in values.items()}

    def final_values(self, model: Model, centre: Tensor) -> Values:
        inputs = self._inputs(model, self._states(centre), torch.zeros_like(self.gains))
        return {
            k: model.parts[k].cost.through(self.groups[k].to_stencil.onto(inputs))
            for k in self.mine
        }

    def stage(
        self,
        model: Model,
        values: Values,
        centre: Tensor,
        next_centre: Tensor,
        decay: Tensor | float,
    ) -> Stage:
        later = {k: value.scaled(decay) for k, value in values.items()}
        offsets = [
            (part.offset - next_centre.view(-1, self.layout.d)[group.players]).to(self.dtype)
            for group, part in zip(self.groups, model.parts, strict=True)
        ]
        drifts = torch.cat([self.gains.new_zeros(1), *(p.drift.flatten() for p in model.parts)])
        shared = self._shared_moves(model) if self.layout.means else None
        conditions = {k: self._conditions(k, model, later[k], drifts, shared) for k in self.mine}
        return Stage(model, later, self._states(centre), offsets, conditions)

    def _states(self, centre: Tensor) -> Tensor:
        return torch.cat([self.basis, centre.to(self.dtype)[:, None]], 1)

    def _inputs(self, model: Model, states: Tensor, gains: Tensor) -> Tensor:
        """The store from which `Group.to_stencil` reads."""
        means = states[:0]
        if self.layout.means:
            means = model.means @ torch.cat([states, self.layout.tails(self.blocks(gains))])
        ends = gains.new_zeros(1), gains.new_ones(1)
        return torch.cat([*ends, states.flatten(), means.flatten(), gains])

    def _shared_moves(self, model: Model) -> tuple[Tensor, Tensor]:
        """How each action moves the means and the next factors, `[N, m, means + factors]`, and how
        those move each variable of a ball. Each is of order 1/N, and is a player's own effect."""
        layout, count = self.layout, self.layout.means
        weights = self.basis.view(layout.players, layout.d, -1) / layout.states
        moved = weights.new_zeros(layout.nothing + 1, layout.factors)
        follow = weights.new_zeros(layout.nothing + 1, count + layout.factors)
        for group, part in zip(self.groups, model.parts, strict=True):
            terms = (part.drift.mT @ weights[group.players]).flatten(0, 1)
            moved.index_add_(0, group.stencil.flatten(), terms)
            follow[layout.own_states(group), :count] = part.drift[..., -count:]
        follow[: layout.states, count:] = -self.basis
        follow[layout.probed : layout.constant, count:].fill_diagonal_(1)
        means, last = model.means[:, layout.states :].T, layout.states + layout.actions
        factors = moved[layout.states : last] + means @ moved[last : layout.probed]
        return torch.cat([means, factors], 1).view(layout.players, layout.m, -1), follow

    def _conditions(
        self,
        k: int,
        model: Model,
        value: Quadratic,
        drifts: Tensor,
        shared: tuple[Tensor, Tensor] | None,
    ) -> Conditions:
        group, cost, free = self.groups[k], model.parts[k].cost, self.free[k][..., None]
        own = one_hot(group.own, group.stencil.shape[1]).to(self.dtype)
        moved = drifts.index_select(0, group.moved.flatten()).view(group.moved.shape)
        if shared is not None:
            effect, count = shared[0][group.players], self.layout.means
            own[..., -count:] = effect[..., :count]
            moved = moved + effect @ shared[1][group.ball].mT
        own, moved = own * free, moved * free
        by_stencil, by_next = cost.times(own), value.times(moved)
        constant = (own * cost.slope[:, None]).sum(2) + (moved * value.slope[:, None]).sum(2)
        curvature = (by_stencil[:, :, None] * own[:, None]).sum(3)
        curvature = curvature + (by_next[:, :, None] * moved[:, None]).sum(3)
        return Conditions(
            by_stencil, by_next, constant, curvature + torch.diag_embed(1 - free[..., 0])
        )

    def _maps(self, stage: Stage, gains: Tensor) -> Iterator[tuple[int, Map, Map]]:
        """Under `gains`: each group's maps from its ball to its stencil, and to its next ball."""
        layout, inputs = self.layout, self._inputs(stage.model, stage.states, gains)
        stencils = {k: self.groups[k].to_stencil.onto(inputs) for k in self.mine}
        closed = []
        for k, (count, _, columns) in enumerate(self.shapes):
            if k in stencils:
                closed.append(stencils[k].pull(stage.model.parts[k].drift))
                closed[-1][..., -1] += stage.offsets[k]
            else:
                closed.append(gains.new_zeros(count, layout.d, columns))
        factors = stage.states[:0]
        if layout.factors:  # what all states do together moves the factors, and leaves the balls
            factors = self.basis.T @ layout.tails(closed) / layout.states
            together = (self.basis @ factors).view(layout.players, layout.d, -1)
            closed = [
                rows - pad(together[group.players], (rows.shape[2] - factors.shape[1], 0))
                for group, rows in zip(self.groups, closed, strict=True)
            ]
        store = torch.cat([gains.new_zeros(1), factors.flatten(), *(c.flatten() for c in closed)])
        self.ranks.add_up(store)
        for k in self.mine:
            yield k, stencils.pop(k), self.groups[k].to_next.onto(store)

    def evaluate(self, stage: Stage, gains: Tensor, valued: bool = True) -> tuple[Tensor, Values]:
        """Under `gains`: the first-order conditions' residuals, as a store, and the values if
        `valued`. They are most of the work."""
        blocks, values = self.blocks(torch.zeros_like(gains)), {}
        costs = [part.cost for part in stage.model.parts]
        for k, to_stencil, to_next in self._maps(stage, gains):
            if valued:
                values[k] = stage.later[k].through(to_next).plus(costs[k].through(to_stencil))
            if not self.social and (mine := stage.conditions.get(k)):
                blocks[k] = to_stencil.pull(mine.by_stencil) + to_next.pull(mine.by_next)
                blocks[k][..., -1] += mine.constant
        if not (self.social and stage.conditions):
            return torch.cat([block.flatten() for block in blocks]), values
        followed = gains.requires_grad
        with torch.enable_grad():
            gains = gains if followed else gains.detach().requires_grad_()
            maps = self._maps(stage, gains)
            total = torch.stack([costs[k].trace(a) + stage.later[k].trace(b) for k, a, b in maps])
            return torch.autograd.grad(total.sum(), gains, create_graph=followed)[0], values

    def responses(self, inverses: dict[int, Tensor], residuals: Tensor) -> Tensor:
        """Each player's best-response step for a store of `residuals`."""
        blocks = self.blocks(residuals)
        for k, inverse in inverses.items():
            blocks[k] = -(inverse[..., None] * blocks[k][:, None]).sum(2)
        change = torch.cat([block.flatten() for block in blocks])
        self.ranks.add_up(change)
        return change

    def _iterate(self, step: int, stage: Stage) -> tuple[Tensor, Values]:
        """Each player responds to the others' gains, from a guess that follows the later steps."""
        inverses, lost = self.inverses(stage)
        gains, mixer = 2 * self.gains - self.earlier, Anderson()
        for done in range(MOST_ROUNDS):
            # Only the last round needs the values, and it tends to be the same as a step later.
            residuals, values = self.evaluate(stage, gains, done == self._last_round)
            change = self.responses(inverses, residuals)
            unsettled, unbounded = True, False
            if done >= self._last_round - 1:  # to look is to wait for the device
                unsettled, unbounded = torch.stack(
                    [self._unsettled(gains, change), lost.any()]
                ).tolist()
            if unbounded and not self.social and self.trouble is None:
                self.trouble = Trouble(UNBOUNDED, step, int(lost.argmax()))
            if done == 0:
                first = change
            elif done == 1:
                self.damping = self.damping * (change.norm() <= first.norm())
            elif done == _SLOW_ROUNDS and not self.social:
                player = self._unmet(stage, inverses, first)
                if player is not None:
                    self.trouble = self.trouble or Trouble(NONE, step, player)
                    break
            if not unsettled or done == MOST_ROUNDS - 1:
                break
            gains = mixer.next(gains, change)
        valued = done == self._last_round
        self._last_round, gains = done, gains + self.damping * change
        return gains, values if valued else self.evaluate(stage._replace(conditions={}), gains)[1]

    def _unmet(self, stage: Stage, inverses: dict[int, Tensor], change: Tensor) -> int | None:
        """A player whose best-response step, in the store `change`, no actions bring to zero."""
        mine = {
            k: [(inverses[k] @ form).cpu() for form in (own.by_stencil, own.by_next)]
            for k, own in stage.conditions.items()
        }
        forms = ChainMap(*self.ranks.gather(mine))
        direct, later = zip(*(forms[k] for k in range(len(self.groups))), strict=True)
        steps = self.layout.tails(self.blocks(change))[:, -1]
        player = unmet_condition(self.layout, stage.model, self.basis, direct, later, steps)
        return self.ranks.from_first(player)

    def _unsettled(self, gains: Tensor, change: Tensor) -> Tensor:
        """Whether the players together, or any one of them, would still change their gains.

        A constant counts for at most one action scale, so that one that runs away does not pass.
        """
        squares = [block.square().sum(1) for block in self.blocks(gains)]
        sizes = torch.cat([s[:, :-1].sum(1) + s[:, -1].clamp(max=1) for s in squares])
        changes = torch.cat([block.square().sum((1, 2)) for block in self.blocks(change)])
        allowed = self.accuracy**2 * sizes
        alone = changes > _ONE_PLAYER**2 * allowed + allowed.mean()
        return (changes.sum() > allowed.sum()) | alone.any()

    def inverses(self, stage: Stage) -> tuple[dict[int, Tensor], Tensor]:
        """Of each player's Hessian in its own actions, taken as positive, by group; and `[N]`, 1
        for a player who has no best action. A flat direction stays as it is."""
        inverses, lost = {}, self.gains.new_zeros(self.layout.players)
        for k, mine in stage.conditions.items():
            size = mine.by_stencil.abs().amax(2) + mine.by_next.abs().amax(2)
            root = size.where(size > 0, 1.0).rsqrt()
            values, vectors = eigh(mine.curvature * root[:, None] * root[:, :, None])
            flat = values.abs() <= max(_FLAT, 10 * self.stepper.precision)
            pushed = ((mine.constant.abs() + size) > 0).any(1) & flat.all(1)
            lost[self.groups[k].players] = (pushed | ((values < 0) & ~flat).any(1)).to(self.dtype)
            vectors = vectors * root[:, :, None] * self.free[k][..., None]
            inverses[k] = (vectors * (1 / values.abs()).where(~flat, 0.0)[:, None]) @ vectors.mT
        self.ranks.add_up(lost)
        return inverses, lost

    def whole_system(self, stage: Stage) -> tuple[Tensor, Tensor, Tensor]:
        """All first-order conditions as `matrix @ gains = right`, and each row's divisor."""
        states, free, part = self.layout.states, self.free[0].flatten(), stage.model.parts[0]
        drift, mine = part.drift.flatten(0, 1), stage.conditions[0]
        if self.social:
            (slope, curve), (later_slope, later) = part.cost.total(), stage.later[0].total()
            by_next, by_stencil = drift[:, states:].T @ later, curve[states:]
            constant = slope[states:] + later_slope @ drift[:, states:]
        else:
            by_next, by_stencil = mine.by_next.flatten(0, 1), mine.by_stencil.flatten(0, 1)
            constant = mine.constant.flatten()
        rows = (by_stencil + by_next @ drift) * free[:, None]
        constant = (constant + by_next @ stage.offsets[0].flatten()) * free
        right = torch.cat(
            [rows[:, :states], constant[:, None] + rows[:, :states] @ stage.states], 1
        )
        size = rows.abs().amax(1, keepdim=True)
        size = size.where(size > 0, 1.0)
        return rows[:, states:] * free / size + torch.diag(1 - free), -right / size, size

    def _solve_whole(self, step: int, stage: Stage) -> Tensor:
        matrix, right, size = self.whole_system(stage)
        if self.social:
            hessian = (matrix + 1e-9 * torch.diag(torch.ones_like(size[:, 0]))) * size
            lost = (torch.linalg.cholesky_ex(hessian).info - 1) // self.layout.m
        else:
            lost = self.inverses(stage)[1]
            lost = lost.argmax().where(lost.any(), -1)
        factors, pivots, _ = torch.linalg.lu_factor_ex(matrix)
        flat = max(_FLAT, 10 * self.stepper.precision, 10 * torch.finfo(self.dtype).eps)
        singular = (factors.diagonal().abs().min() <= flat) & matrix.isfinite().all()
        player, is_singular = torch.stack([lost.long(), singular.long()]).tolist()
        if player >= 0 and self.trouble is None:
            self.trouble = Trouble(UNBOUNDED, step, player)
        if not is_singular:
            return torch.linalg.lu_solve(factors, pivots, right).flatten()
        gains = torch.linalg.pinv(matrix, rtol=flat) @ right
        miss = (matrix @ gains - right).abs().amax(1)
        if self.trouble is None or self.trouble.kind == SEVERAL:
            if miss.max() > 1e-5 * right.abs().max():
                self.trouble = Trouble(NONE, step, int(miss.argmax()) // self.layout.m)
            elif self.trouble is None:
                loose = int(factors.diagonal().abs().argmin()) // self.layout.m
                self.trouble = Trouble(SEVERAL, step, loose)
        return gains.flatten()
