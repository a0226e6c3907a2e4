"""The mean of the next step's values over a step's noise, and its gradient in the next states.

The next states are Gaussian, and so are the features, which are linear in them. So the mean has a
closed form, and no noise is drawn. Players are taken a block at a time. A block's backward pass
follows its forward pass at once, while its units are still in the cache.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from pyg_ntm.model.stepper import Stepper
from pyg_ntm.nn.gabor_net import NET, Features, GaborWeights
from pyg_ntm.policies.projection import Projection
from pyg_ntm.solvers.nonlinear.features import as_layer, as_matrix
from pyg_ntm.solvers.nonlinear.moments import Moments

_FAINT = 1e-4  # of the size that it could have: a smaller term of a covariance is dropped
_MEAN, _OWN, _COMMON = range(3)  # the fields of `Moments`

# Tensors with the weights of their entries in a sum, whose gradient autograd can then take.
Costates = list[tuple[Tensor, Tensor]]


class _Rows:
    """Rows of a matrix over the nodes and their groups' means, each of which has an `owner`."""

    def __init__(self, matrix: sp.sparray, owner: np.ndarray, groups: np.ndarray, like: Tensor):
        self.layer, self.weight = as_layer(matrix, matrix.shape[1], like)
        # The same rows on their owners' own states alone, which are also a small part of the means.
        players, table = groups.shape[1], sp.coo_array(matrix)
        width = matrix.shape[1] // (players + len(groups))
        node, player = table.col // width, owner[table.row]
        share, is_mean = (node == player).astype(float), node >= players
        share[is_mean] = groups[node[is_mean] - players, player[is_mean]]
        self.first, self.last = int(owner[0]) * width, int(owner[-1] + 1) * width
        columns = player * width + table.col % width - self.first
        shape = matrix.shape[0], self.last - self.first
        self.own = as_layer(
            sp.coo_array((table.data * share, (table.row, columns)), shape), shape[1], like
        )

    def __call__(self, x: Tensor) -> Tensor:
        return self.layer(x, self.weight)

    def pull(self, gradient: Tensor, total: Tensor, own: bool) -> None:
        """Add the transposed product to `total`."""
        layer, weight = self.own if own else (self.layer, self.weight)
        total[slice(self.first, self.last) if own else slice(None)] += layer.fused(
            gradient, weight, True
        )


class _Sites:
    """Some players' nodes, or their edges: from the states' moments to those of the features."""

    def __init__(self, matrix: sp.csr_array, owner: Tensor, groups: np.ndarray, stepper: Stepper):
        self.owner, self.size = owner, matrix.shape[0] // len(owner)
        self._matrix, self._groups, self._stepper = matrix, groups, stepper
        self._mean = _Rows(matrix, owner.cpu().numpy().repeat(self.size), groups, stepper.low)

    def rows(self, kind: int) -> _Rows:
        return self._covariance if kind == _OWN else self._mean

    @functools.cached_property
    def _covariance(self) -> _Rows:
        """Two features covary through the nodes that both read."""
        size, d, matrix = self.size, self._stepper.d, self._matrix
        rows = np.arange(matrix.shape[0]).reshape(-1, size)
        first, second = (rows[:, index].ravel() for index in np.triu_indices(size))
        left, right = matrix[first], matrix[second]
        if self._stepper.mixes_noise:
            nodes, ones = sp.eye_array(matrix.shape[1] // d), np.ones((1, d))
            left = left @ sp.kron(nodes, np.kron(np.eye(d), ones))
            right = right @ sp.kron(nodes, np.kron(ones, np.eye(d)))
        pairs, norms = sp.csr_array(left * right), np.sqrt((matrix * matrix).sum(1))
        terms = np.diff(pairs.indptr)
        most = norms[first] * norms[second] / np.maximum(terms, 1)
        pairs.data[np.abs(pairs.data) < _FAINT * most.repeat(terms)] = 0
        owner = self.owner.cpu().numpy()[first // size]
        return _Rows(pairs, owner, self._groups**2, self._stepper.low)

    def moments(self, inputs: dict[int, Tensor]) -> tuple[Tensor, Tensor | None]:
        """The features' means and covariances, from the products of `rows`."""
        count, covariance = len(self.owner), None
        if _OWN in inputs:
            covariance = inputs[_OWN].unflatten(0, (count, -1))
        if _COMMON in inputs:
            loads = inputs[_COMMON].view(count, self.size, self._stepper.d, -1)
            first, second = torch.triu_indices(self.size, self.size, device=loads.device)
            shared = (loads[:, first] * loads[:, second]).sum(2)
            covariance = shared if covariance is None else covariance + shared
        return inputs[_MEAN].view(count, self.size, -1), covariance


class _Block(NamedTuple):
    players: slice
    edges: slice


class NextValue:
    def __init__(self, stepper: Stepper, projection: Projection, blocks: Sequence[slice]) -> None:
        self.stepper, self.projection = stepper, projection
        first = projection.first_edges
        self._blocks = [_Block(b, slice(first[b.start], first[b.stop])) for b in blocks]
        self._weight = stepper.decay * stepper.active.to(stepper.dtype)[:, None, None]
        self._matrices = [
            as_matrix(projection.node_layer, projection.node_weight),
            as_matrix(projection.edge_layer, projection.edge_weight),
        ]
        self._bend, nodes = None, self._matrices[0][:, : projection.centre.numel()]
        if projection.has_logarithms:
            scale = (projection.scale * projection.transform.logged).flatten().cpu().numpy()
            bend = nodes.power(3) @ scale / np.maximum(nodes.power(2).sum(1) ** 2, 1e-30)
            self._bend = stepper.low.new_tensor(bend).view(stepper.players, 1, -1)
        self._sites: dict[tuple[int, int], _Sites] = {}

    def __call__(
        self, weights: GaborWeights, moments: Moments, classes: Tensor | None = None
    ) -> tuple[Tensor, list[Costates]]:
        """The discounted means `[P, N]`, and their gradients in the moments that autograd follows.

        There is one set of those, of each player's value in its own state. Or there is one for each
        of the `classes` `[C, N]`, of the sum of the values with those weights, in all states.
        """
        own = classes is None
        tables = {k: self._table(k, part) for k, part in enumerate(moments) if part is not None}
        plain = {kind: table.detach() for kind, table in tables.items()}
        followed = [kind for kind, table in tables.items() if table.requires_grad]
        signs = [None] if classes is None else list(classes)
        totals = [{kind: torch.zeros_like(plain[kind]) for kind in followed} for _ in signs]
        value = plain[_MEAN].new_zeros(self.stepper.players, plain[_MEAN].shape[1])
        for number in range(len(self._blocks)):
            value[self._blocks[number].players], found = self._block(
                number, weights, plain, followed
            )
            for sites, kind, gradient in found:
                for total, sign in zip(totals, signs, strict=True):
                    signed = gradient
                    if sign is not None:
                        signed = gradient.view(len(sites.owner), -1) * sign[sites.owner, None]
                    sites.rows(kind).pull(signed.view(gradient.shape), total[kind], own)
        return value.T, [[(tables[kind], total[kind]) for kind in followed] for total in totals]

    def _table(self, kind: int, moment: Tensor) -> Tensor:
        """A moment as the layers read it. Each component's common noise is a batch of its own."""
        with torch.set_grad_enabled(moment.requires_grad):
            moment = moment.expand(self.stepper.players, -1, -1)
            if kind == _COMMON and self.stepper.d > 1:
                moment = torch.diag_embed(moment.mT, dim1=1, dim2=2).flatten(2)
            return self.projection.with_means(moment, 2 if kind == _OWN else 1).contiguous()

    def _sites_of(self, number: int, on_edges: int) -> _Sites:
        if (number, on_edges) not in self._sites:
            some, matrix = self._blocks[number][on_edges], self._matrices[on_edges]
            owner = self.projection.owner
            if not on_edges:
                owner = torch.arange(self.stepper.players, device=owner.device)
            size, groups = matrix.shape[0] // len(owner), self.projection.groups.cpu().numpy()
            rows = matrix[some.start * size : some.stop * size]
            self._sites[number, on_edges] = _Sites(rows, owner[some], groups, self.stepper)
        return self._sites[number, on_edges]

    def _block(
        self, number: int, weights: GaborWeights, tables: dict[int, Tensor], followed: list[int]
    ) -> tuple[Tensor, list[tuple[_Sites, int, Tensor]]]:
        """A block's values, and their gradients in the products of its sites' rows."""
        (players, edges), projection = self._blocks[number], self.projection
        on_edges = weights.edge_units.numel() > 0 and edges.stop > edges.start
        sites = [self._sites_of(number, kind) for kind in range(1 + on_edges)]
        inputs = [
            {kind: some.rows(kind)(table) for kind, table in tables.items()} for some in sites
        ]
        leaves = [mine[kind].requires_grad_() for mine in inputs for kind in followed]
        with torch.set_grad_enabled(bool(leaves)):
            (node, covariance), *rest = map(_Sites.moments, sites, inputs)
            edge, edge_covariance = rest[0] if rest else (node[:0], None)
            owner, share = projection.owner[edges] - players.start, projection.share[edges].to(node)
            bend = None if self._bend is None else self._bend[players]
            features = Features(node, edge, owner, share, covariance, edge_covariance, bend)
            value = NET(features, weights.of(players) if len(self._blocks) > 1 else weights)
        weight = self._weight[players]
        found = torch.autograd.grad(value, leaves, weight.expand_as(value)) if leaves else ()
        places = [(some, kind) for some in sites for kind in followed]
        return (value.detach() * weight)[:, 0], [
            (*p, g) for p, g in zip(places, found, strict=True)
        ]
