"""Gauss-Newton steps for an NTM's readout, in which its output is linear.

The gradient must be that of half the mean square of a residual, in the network's standardised
units, summed over the outputs and the steps. Its curvature is then the Gram matrix of what the
readout reads, so no learning rate has to be tuned.
"""

import functools

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from pyg_ntm.nn.fused.wiring import NEIGHBOUR
from pyg_ntm.policies.ntm import NTMPolicy
from pyg_ntm.runtime.distributed import ALONE, Ranks

_RIDGE = 3e-4  # relative; the features are linearly dependent while the gates are shut
_DIAGONAL = 0.1  # of the made-up samples' Gram matrix, since it too may come from one draw
_FAINT = 3e-3  # a feature with less variance than this is left to the classes that feel it
_TRUST_RADIUS = 2  # in sizes of the present output; far from the answer the curvature misleads
_LONGEST_OWN_STEP = 0.5  # of the gradient, however flat the line search finds the cost
_TINY = 1e-30


def _solve(gram: Tensor, grad: Tensor, floor: float = 1e-9) -> Tensor:
    ridge = torch.diag_embed(_RIDGE * gram.diagonal(dim1=-2, dim2=-1) + floor)
    return torch.linalg.solve_ex(gram + ridge, grad)[0]


def _independent_share(policy: NTMPolicy, classes: np.ndarray) -> np.ndarray:
    """For each class, the fraction of its players that count as independent samples.

    It is tiny for the leaves of a hub, whose neighbours are all the same node.
    """
    readout, outputs = policy.wiring.stages[-1], policy.frame.out_features or 1
    first = slice(None, None, policy.reads)  # a row's first edge to each node
    row = np.repeat(np.arange(readout.rows), np.diff(readout.start) // policy.reads)
    offset = readout.edge_common[first] - readout.common_edges.start
    kept = (offset // (outputs * policy.reads) % 2 == NEIGHBOUR) & (row % outputs == 0)
    entries = (classes[row[kept] // outputs], readout.source[first][kept])
    shape = (classes.max() + 1, policy.wiring.inputs)
    heard = sp.csr_array((readout.coupling[first][kept].astype(float) ** 2, entries), shape)
    sources = (heard.sum(1) ** 2 + _TINY) / ((heard * heard).sum(1) + _TINY)
    return np.minimum(sources / np.bincount(classes), 1)


class Newton:
    def __init__(
        self, policy: NTMPolicy, ranks: Ranks = ALONE, smooth: bool = False, caution: float = 16
    ) -> None:
        """Prepare `policy` to gather its Gram matrices.

        Args:
            smooth: Whether a common step is fitted at the knots only, and interpolated between.
            caution: How many made-up samples hold a class of few players near the pooled step.
        """
        self.policy, self.ranks, self._smooth, self._caution = policy, ranks, smooth, caution
        self._common, self._own = policy.output_weights()
        shares = policy.knot_shares()
        self._masses, self._shares = shares.sum(0)[:, None], shares.double()
        readout, size = policy.wiring.stages[-1], 2 * policy.reads + 1
        self._outputs = outputs = policy.frame.out_features or 1
        classes = (readout.row_common[::outputs] - readout.common_rows.start) // outputs
        self._sizes = policy.own.new_tensor(np.bincount(classes))  # the players of each class
        self._independent = policy.own.new_tensor(_independent_share(policy, classes))
        policy.gram = policy.own.new_zeros(policy.frame.steps, len(self._sizes), size, size)

    def _by_class(self, common: Tensor) -> Tensor:
        """The common readout `[steps, size]` as `[steps, classes, features, outputs]`."""
        shape = (len(self._sizes), self._outputs)
        edges, bias = common.double().tensor_split([-shape[0] * shape[1]], 1)
        edges = edges.unflatten(1, (shape[0], 2, shape[1], -1)).transpose(3, 4).flatten(2, 3)
        return torch.cat([edges, bias.unflatten(1, shape)[:, :, None]], 2)

    def _fit(self, gram: Tensor, grad: Tensor, samples: Tensor) -> Tensor:
        """Everyone first. Then each class for what is left, the more warily the noisier it is."""
        shares = (self._sizes / self._sizes.sum()).double()[:, None, None]
        pooled = [(shares * part).sum(1, keepdim=True) for part in (gram, grad)]
        step = _solve(pooled[0], pooled[1], _FAINT)
        usual = gram.mean(0, keepdim=True)
        usual = usual + _DIAGONAL * torch.diag_embed(usual.diagonal(dim1=-2, dim2=-1))
        independent = samples * self._independent[:, None, None]
        caution = self._caution / independent * usual
        return step + _solve(gram + caution, grad - gram @ step)

    def step_common(self, rate: float) -> Tensor:
        """Fit the residual by least squares at each time.

        Returns the mean square of a full step's change to an output, over that of the output, for
        the output that changes most.
        """
        policy, players = self.policy, self._sizes.double()[:, None, None]
        assert policy.gram is not None and policy.common.grad is not None
        gram = (policy.gram + policy.gram.tril(-1).mT).double()
        # The constant feature counts the samples. A step at which no action matters has none.
        samples = gram[..., -1:, -1:].clamp(min=1)
        gram = gram / samples
        grad = self._by_class(policy.common.grad[:, self._common]) / players
        if self._smooth:
            # Pooling before the fit, not after it, keeps a step from overshooting at any time.
            pool = self._shares.t() / self._masses
            pooled = (torch.tensordot(pool, part, 1) for part in (gram, grad, samples))
            step = torch.tensordot(self._shares, self._fit(*pooled), 1)
        else:
            step = self._fit(gram, grad, samples)
        weights = self._by_class(policy.common[:, self._common])
        moves, present = ((v * (gram @ v)).sum(2, keepdim=True) for v in (step, weights))
        longest = _TRUST_RADIUS * (present.clamp(min=1) / moves.clamp(min=_TINY)).sqrt()
        step = step * (rate * longest.clamp(max=1))
        edges = step[:, :, :-1].unflatten(2, (2, -1)).transpose(3, 4).flatten(1)
        policy.common[:, self._common] -= torch.cat([edges, step[:, :, -1].flatten(1)], 1).float()
        moves, present = ((players * part).sum((0, 1, 2)) for part in (moves, present))
        return (moves / (present + _TINY)).max()

    def step_offsets(self, rate: float) -> None:
        """Move each output by a constant, the same at all times."""
        policy, biases = self.policy, self.policy.wiring.stages[-1].own_rows
        assert policy.own.grad is not None
        residual = policy.own.grad[:, biases].sum(0) / policy.frame.steps
        policy.own[:, biases] -= rate * residual.clamp(-1, 1)

    def step_own(self, rate: float, states: list[Tensor]) -> None:
        """Steepest descent, with a line search for each output on `states`, one for each knot.

        The search sees the same paths as the gradient did, so a hub with more weights than there
        are paths takes short steps by itself.
        """
        policy, rows = self.policy, self._row_of_each_weight
        assert policy.own.grad is not None
        grad, outputs = policy.own.grad[:, self._own], policy.wiring.stages[-1].rows
        direction = grad / self._masses
        descent = grad.new_zeros(outputs).index_add_(0, rows, (grad * direction).sum(0))
        curvature = torch.zeros_like(descent)
        for knot, x in enumerate(states):
            change = policy.readout_change(knot, x, direction[knot])
            curvature += self._masses[knot] * change.square().mean(0).flatten()
        self.ranks.add_up(curvature)
        curvature = curvature / self.ranks.size + _TINY
        length = (descent / curvature).clamp(max=_LONGEST_OWN_STEP)
        length = torch.minimum(length, (policy.frame.steps / curvature).sqrt())
        policy.own[:, self._own].addcmul_(direction, length[rows], value=-rate)

    @functools.cached_property
    def _row_of_each_weight(self) -> Tensor:
        readout = self.policy.wiring.stages[-1]
        rows = np.arange(readout.rows)
        rows = np.concatenate([np.repeat(rows, np.diff(readout.start)), rows])
        return torch.tensor(rows, device=self.policy.own.device)
