"""The features that a derivative reads.

A strategy may read its neighbours only through a few means. Its derivative by one edge's weight, or
by one player's parameter, tells them apart. So the nearest players are features one by one.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyg_ntm.graphs.balls import ranked_balls
from pyg_ntm.policies.projection import Projection
from pyg_ntm.solvers.induction.job import Job
from pyg_ntm.solvers.induction.operating_point import OperatingPoint
from pyg_ntm.solvers.nonlinear.features import as_layer, as_matrix, choose_features

_ALL = 18  # states, up to which all are features
_NEAREST, _HOPS = 14, 3  # otherwise so many of the other players' are, from within so many hops


def derivative_features(job: Job, point: OperatingPoint) -> Projection:
    players, d = job.stepper.players, job.stepper.d
    projection = choose_features(job, point, min(players * d, _ALL), None)
    if players * d <= _ALL or point.structure.reach == 0:
        return projection
    count, means = max(_NEAREST // d, 1), as_matrix(projection.node_layer, projection.node_weight)
    balls = ranked_balls(job.links, 0 * job.links, np.full(players, count + 1), _HOPS).tocoo()
    order = np.lexsort((-balls.data, balls.row))
    row, column = balls.row[order], balls.col[order]
    rank = np.arange(len(row)) - np.searchsorted(row, row)  # 0 is the player itself
    entries = np.ones((rank > 0).sum()), ((row * count + rank - 1)[rank > 0], column[rank > 0])
    single = sp.csr_array(entries, (players * count, means.shape[1] // d))
    rows = sp.vstack([means, sp.kron(single, sp.eye_array(d))], "csr")
    owner = np.concatenate([np.arange(players).repeat(n) for n in (projection.size, count * d)])
    layer, weight = as_layer(rows[owner.argsort(kind="stable")], rows.shape[1], point.scale)
    return replace(projection, node_layer=layer, node_weight=weight.float())
