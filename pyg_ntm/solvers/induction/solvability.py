"""Whether a large step's first-order conditions have a solution at all.

At one state they are a sparse linear system `J a = b` in everyone's actions, plus a few dense terms
for the means. Best responses that converge slowly cannot tell a hard system from one without a
solution. Least squares can: it ends with a residual that no change of the actions reduces.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import aslinearoperator as operator
from scipy.sparse.linalg import lsmr
from torch import Tensor

from pyg_ntm.solvers.induction.expansion import Model
from pyg_ntm.solvers.induction.layout import Layout

_SINGULAR = 1e-6  # of the largest singular value: less is none, since the entries are float32
_UNMET = 1e-3  # of the action scale: a smaller residual may be rounding
_MOST_ITERATIONS = 5000
_LEAST_SQUARES = 2  # how SciPy's LSMR says that it ended on a system with no solution


def unmet_condition(
    layout: Layout,
    model: Model,
    basis: Tensor,
    by_stencil: Sequence[Tensor],
    by_next: Sequence[Tensor],
    steps: Tensor,
) -> int | None:
    """A player whose best-response step, among `steps` `[N m]`, no actions can bring to zero.

    For each group, `by_stencil` and `by_next` say how its stencil and next ball change the steps.
    """
    groups, size = layout.groups, layout.nothing + 1

    def sparse(rows: list[Tensor], columns: list[Tensor], blocks: Sequence[Tensor]) -> sp.csr_array:
        row, column, place = (part.cpu() for part in layout.store(rows, columns, 0))
        values = torch.cat([block.flatten() for block in blocks]).cpu()[place].double()
        return sp.csr_array((values.numpy(), (row.numpy(), column.numpy())), shape=(size, size))

    def placed(first: int, block: Tensor) -> sp.linalg.LinearOperator:
        """`block` as the rows from `first` on."""
        rows = sp.eye_array(size, len(block), k=-first)
        return operator(rows) @ operator(block.cpu().double().numpy())

    actions, stencils = [layout.own_actions(g) for g in groups], [g.stencil for g in groups]
    direct = sparse(actions, stencils, by_stencil)
    later = sparse(actions, [g.ball for g in groups], by_next)
    drift = sparse([layout.own_states(g) for g in groups], stencils, [p.drift for p in model.parts])
    chosen = operator(sp.eye_array(size, layout.actions, k=-layout.states))
    now = chosen + placed(layout.states + layout.actions, model.means[:, layout.states :])
    after, loadings = operator(drift) @ now, placed(0, basis)
    factors = placed(layout.probed, torch.eye(layout.factors, device=layout.device))
    after += (factors - loadings) @ loadings.T @ after / layout.states
    system = chosen.T @ (operator(direct) @ now + operator(later) @ after)
    wanted = steps.cpu().double().numpy()
    found, end = lsmr(system, wanted, atol=_SINGULAR, maxiter=_MOST_ITERATIONS)[:2]
    miss = np.abs(system @ found - wanted)
    unmet = end in (0, _LEAST_SQUARES) and miss.max() > _UNMET * min(1, np.abs(wanted).max())
    return int(miss.argmax()) // layout.m if unmet else None
