"""The seven functions that the networks learn."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data

from pyg_ntm.games import LinearQuadratic
from pyg_ntm.runtime import checks
from pyg_ntm.supervised.graphs import dense_laplacian, small_graph

_HOPS = {"lq": 1, "lqmh": 3}
_INTERACTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "nl": torch.log1p,
    "quad": torch.square,
    "rq": lambda x: x * x / (1 + x),
    "kink": lambda x: (x - 0.5).relu(),
}
TARGETS = ("lq", "lqmh", "nl", "nlm", "quad", "rq", "kink")


@dataclass(frozen=True, eq=False)
class Target:
    """A target on one graph. `weights` is `[N]`, or for NLM `[N, N]` with a row a power."""

    name: str
    weights: Tensor

    def __call__(self, x: Any) -> Tensor:
        x = torch.as_tensor(x)
        nodes = self.weights.shape[-1]
        if x.ndim == 0 or x.shape[-1] != nodes:
            raise ValueError(f"x must have shape [samples, {nodes}], got {list(x.shape)}")
        if not x.is_floating_point():
            x = x.to(torch.get_default_dtype())
        weights = self.weights.to(x)
        if self.name == "nlm":
            return _mixture(weights, x)
        if self.name in _INTERACTIONS:
            x = _INTERACTIONS[self.name](x)
        return (x * weights).sum(-1)


def target(name: str, graph: Any) -> Callable[[Tensor], Tensor]:
    """Build one of the paper's target functions on a graph.

    Each stands for a feedback strategy of player 0, on the unit cube. See :doc:`/supervised` for
    the formulas.

    Args:
        name: ``"lq"``, ``"lqmh"``, ``"nl"``, ``"nlm"``, ``"quad"``, ``"rq"`` or ``"kink"``.
        graph: Anything that :func:`~pyg_ntm.as_graph` takes.

    Returns:
        A differentiable function from ``[samples, N]`` to ``[samples]``, which keeps the dtype
        and device of its input.
    """
    checks.option("target", name, TARGETS)
    return build_target(name, small_graph(graph))


def build_target(name: str, graph: Data) -> Target:
    """`target`, for arguments that are already checked."""
    if name in _HOPS:
        return Target(name, -LinearQuadratic(graph, hops=_HOPS[name]).exact().gain(0.0)[0])
    spectrum, basis = torch.linalg.eigh(dense_laplacian(graph))
    spectrum = spectrum.clamp(min=0)
    if name == "nlm":
        i = torch.arange(1, len(spectrum) + 1, dtype=spectrum.dtype)[:, None]
        traces = (1 / (1 + i * spectrum)).sum(1, keepdim=True)
        filters = _unit_filter(spectrum, i, traces, i.flip(0))
        return Target(name, 10 * (basis * filters) @ basis.T)
    filters = _unit_filter(spectrum, 1, (1 / (1 + spectrum)).norm(), 2)
    return Target(name, 3 * (basis[0] * filters) @ basis.T)


def _unit_filter(spectrum: Tensor, m: Tensor | int, factor: Tensor, n: Tensor | int) -> Tensor:
    """The eigenvalues of `det(I/2 + L) L^m + factor L^n` over its Frobenius norm.

    In logarithms, since the determinant and the powers overflow on a large graph.
    """
    log_det = (0.5 + spectrum).log().sum()
    logs = torch.logaddexp(log_det + m * spectrum.log(), factor.log() + n * spectrum.log())
    return (2 * logs).softmax(-1).sqrt()


def _mixture(weights: Tensor, x: Tensor) -> Tensor:
    """`sum_ij weights[i, j] sin(2 pi x_j) (1 + x_j)^((i + 1) / N)`, by Horner's rule."""
    root = (x.log1p() / len(weights)).exp()
    total = weights[-1]
    for row in weights[:-1].flip(0):
        total = torch.addcmul(row, root, total)
    return (torch.sin(2 * math.pi * x) * root * total).sum(-1)
