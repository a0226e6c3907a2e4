"""The NTM as a policy: one network for all players, or a pruned one for each."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyg_ntm.nn.fused.reference import Reference
from pyg_ntm.nn.fused.runner import Runner, Scaling
from pyg_ntm.nn.fused.wiring import NEIGHBOUR, SELF, Stage, Wiring
from pyg_ntm.policies.base import Frame, Policy, Pullback, from_rows, to_rows
from pyg_ntm.runtime import jit, modes
from pyg_ntm.runtime.simd import LANES


class NTMPolicy(Policy):
    """Runs fused where it can, and by message passing otherwise."""

    def __init__(self, frame: Frame, wiring: Wiring, generator: torch.Generator, fused: bool):
        self.wiring, self.fused = wiring, fused
        self._runner = Runner(wiring)
        self._scaled: tuple[object, Scaling] | None = None
        self._references: dict[torch.device, Reference] = {}
        # Where set, each pullback into the weights adds to its step's lower triangle.
        self.gram: Tensor | None = None
        self.reads = len(wiring.stages) * (frame.in_features or 1)
        common = torch.zeros(wiring.common_size, dtype=torch.float32)
        own = torch.zeros(wiring.own_size, dtype=torch.float32)
        for stage in wiring.stages:
            self._initialise(frame, stage, common, own, generator)
        super().__init__(frame, common, own)
        self.reach = len(wiring.stages)

    def _initialise(
        self, frame: Frame, stage: Stage, common: Tensor, own: Tensor, generator: torch.Generator
    ) -> None:
        """Start linear: each layer averages the neighbours, the gates are shut, the output is 0."""
        if stage is self.wiring.stages[-1]:
            return
        features, width = frame.in_features or 1, stage.channels - 1
        edges = common[stage.common_edges].view(2, features, features, width + 1)
        edges[NEIGHBOUR, :, :, 0] = torch.eye(features)
        # The kinks lie among the states, across a node's value and its gap to the neighbours.
        kinks = torch.randn(features, features, width, generator=generator)
        kinks /= kinks.norm(dim=1, keepdim=True)
        lean = torch.tensor([(-1.0, -1.0, 0.0, 0.0, 1.0)[r % 5] for r in range(width)])
        sides = torch.tensor([(-1.0) ** r for r in range(width)])
        edges[SELF, :, :, 1:] = sides * (kinks if features > 1 else 1)
        edges[NEIGHBOUR, :, :, 1:] = lean * edges[SELF, :, :, 1:]
        shifts = common[stage.common_rows].view(features, -1)[:, 1 : width + 1]
        shifts.copy_(-torch.rand(features, width, generator=generator) - 0.3)

    def _reference(self, device: torch.device) -> Reference:
        reference = self._references.get(device) or Reference(self.wiring, device)
        if not modes.is_recording():  # its tensors would belong to the recording
            self._references[device] = reference
        return reference

    def _observe(self, step: int, x: Tensor, common: Tensor, own: Tensor) -> None:
        if self.gram is not None:
            sizes = (self.frame.out_features or 1, self.reads)
            rows = to_rows(self._standardise(x))
            self.gram[step] += self._reference(x.device).gram(rows, common, own, *sizes).tril()

    def network(self, x: Tensor, common: Tensor, own: Tensor) -> Tensor:
        rows = self._reference(x.device)(to_rows(x), common, own)
        return from_rows(rows, self.frame.out_features or 1)

    def _for_each_weight(
        self, edge_values: list[np.ndarray], row_values: list[np.ndarray]
    ) -> Tensor:
        """Spread values by row over each stage's own edge weights, and its shifts and gates."""
        parts = []
        for stage, edges, rows in zip(self.wiring.stages, edge_values, row_values, strict=True):
            parts += [np.repeat(edges, np.diff(stage.start) * stage.channels)]
            parts += [np.repeat(rows, stage.row_size)]
        return torch.from_numpy(np.concatenate(parts)).to(self.own.device)

    def own_rates(self) -> Tensor:
        # A hub's many weights move less, so that every unit's value moves alike.
        sizes = [np.diff(stage.start).astype(np.float32) for stage in self.wiring.stages]
        return self._for_each_weight([n**-0.5 for n in sizes], [0 * n + 0.5 for n in sizes])

    def owners(self) -> Tensor:
        owners = [stage.owner for stage in self.wiring.stages]
        return self._for_each_weight(owners, owners)

    def output_weights(self) -> tuple[slice, slice]:
        readout = self.wiring.stages[-1]
        return slice(readout.common_edges.start, None), slice(readout.edge_own, None)

    def readout_change(self, knot: int, x: Tensor, direction: Tensor) -> Tensor:
        """The standardised output at a knot, had the readout the weights `direction` alone."""
        step, (common_part, own_part) = self.frame.knots[knot], self.output_weights()
        common, own = self.common[step].clone(), self.own[knot].clone()
        common[common_part], own[own_part] = 0, direction
        if not self._runs_fused(x):
            return self._evaluate(x, common, own) / self.output_scale
        weights = (common.numpy(), own.numpy(), own.numpy())
        out, _ = self._runner.forward(_lanes(x, self.wiring.inputs), weights, 0.0, self._scaling())
        return (
            from_rows(torch.from_numpy(out[:, : len(x)]), self.frame.out_features)
            / self.output_scale
        )

    def _scaling(self) -> Scaling:
        sources = (self.center, self.scale, self.output_scale)
        key = [(id(tensor), tensor._version) for tensor in sources]
        if self._scaled is None or self._scaled[0] != key:
            center, scale, output = (tensor.numpy() for tensor in sources)
            self._scaled = key, Scaling(1 / scale, -center / scale, output, 0 * output)
        return self._scaled[1]

    def freeze_hidden(self, frozen: bool) -> None:
        """Hidden layers that are frozen, with their gates shut, run as linear maps."""
        self._runner.shut_gates(
            frozen and not any(map(self._has_open_gate, self.wiring.stages[:-1]))
        )

    def _has_open_gate(self, stage: Stage) -> bool:
        rows = (self.common[:, stage.common_rows], self.own[:, stage.own_rows])
        gates = (r.unflatten(1, (-1, stage.row_size))[..., stage.channels :] for r in rows)
        return self.own.is_cpu and any(gate.any() for gate in gates)

    def zero_grad(self) -> None:
        super().zero_grad()
        if self.gram is not None:
            self.gram.zero_()

    def restore(self, tensors: dict[str, Tensor]) -> None:
        super().restore(tensors)
        self.freeze_hidden(True)

    def release(self) -> None:
        super().release()
        self.gram = None
        self.freeze_hidden(True)

    def _runs_fused(self, x: Tensor) -> bool:
        return self.fused and jit.suits(x) and self.own.is_cpu and x.shape[0] > 0

    def __call__(self, t: float, x: Tensor) -> Tensor:
        if x.requires_grad and torch.is_grad_enabled() or not self._runs_fused(x):
            return super().__call__(t, x)
        return self.linearize(t, x)[0]

    def linearize(self, t: float, x: Tensor) -> tuple[Tensor, Pullback]:
        if not self._runs_fused(x):
            return super().linearize(t, x)
        step, early, late, blend = self.locate(t)
        own, paths, frame = self.own.numpy(), x.shape[0], self.frame
        weights = (self.common_at(step).numpy(), own[early], own[late])
        scaling = self._scaling()
        inputs, outputs = self.wiring.inputs, self.wiring.stages[-1].rows
        out, units = self._runner.forward(_lanes(x, inputs), weights, blend, scaling)

        def pullback(to_inputs: Tensor, to_weights: Tensor | None) -> Tensor:
            first, second, grads = _lanes(to_inputs, outputs), None, weights
            if to_weights is not None:
                assert self.common.grad is not None and self.own.grad is not None
                second, d_own = _lanes(to_weights, outputs), self.own.grad.numpy()
                grads = (self.common.grad.numpy()[int(step)], d_own[early], d_own[late])
                if paths % LANES:  # the kernel would count the padding as samples
                    self._observe(int(step), x.detach(), *self._weights_at(t, x))
                elif self.gram is not None:
                    gram = self._runner.gram(units, frame.out_features or 1, self.reads)
                    self.gram.numpy()[int(step)] += gram
            rows = self._runner.backward(units, first, second, weights, blend, scaling, grads)
            return from_rows(torch.from_numpy(rows[:, :paths]), frame.in_features)

        return from_rows(torch.from_numpy(out[:, :paths]), frame.out_features), pullback


def _lanes(x: Tensor, units: int) -> np.ndarray:
    """States as the kernels read them: `[units, paths]`, padded to whole vectors."""
    values = x.numpy(force=True)
    if values.dtype != np.float32 or values.size != units * len(values):
        raise ValueError(f"expected {units} float32 values a path, got {x.dtype} {list(x.shape)}")
    rows = values.T if values.ndim == 2 else values.transpose(1, 2, 0)
    if not rows.flags.c_contiguous or len(values) % LANES:
        # PyTorch transposes much faster than NumPy.
        rows = pad(to_rows(x.detach()), (0, -len(values) % LANES)).contiguous().numpy()
    return rows.reshape(units, -1)


class PaperNTMPolicy(NTMPolicy):
    """The paper's network: Xavier weights, a fixed identity as skip connection, no common part."""

    def _initialise(
        self, frame: Frame, stage: Stage, common: Tensor, own: Tensor, generator: torch.Generator
    ) -> None:
        features = frame.in_features or 1
        bound = math.sqrt(3 / (frame.players * features))
        edges = (
            own[stage.own_edges]
            .view(-1, stage.channels)
            .uniform_(-bound, bound, generator=generator)
        )
        if stage is not self.wiring.stages[-1]:
            edges[:, 0] = 0
            skip = common[stage.common_edges].view(2, features, features, -1)
            skip[SELF, :, :, 0] = torch.eye(features)
            gates = own[stage.own_rows].view(stage.rows, -1)[:, stage.channels :]
            gates.uniform_(-bound, bound, generator=generator)

    def own_rates(self) -> Tensor:
        rates = Policy.own_rates(self)
        for stage in self.wiring.stages[:-1]:
            rates[stage.own_edges].view(-1, stage.channels)[:, 0] = 0
        return rates
