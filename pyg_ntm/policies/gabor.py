"""The strategy of a nonlinear game: a `GaborNet` for each step, on linear features of the graph."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from pyg_ntm.model.boundaries import LogTransform
from pyg_ntm.nn.edge_sum import EdgeSum
from pyg_ntm.nn.gabor_net import GaborWeights, Units
from pyg_ntm.policies.projection import Projection
from pyg_ntm.policies.stepwise import InducedPolicy, Tensors, Times, checked_layer
from pyg_ntm.runtime import memory

_OF_THE_PROJECTION = ("centre", "scale", "groups", "node_weight", "edge_weight", "owner", "share")


@dataclass(frozen=True)
class ActionMap:
    """How a network's outputs become actions, all `[N, m, 1]`.

    Beside an end that an action may near but not reach, the output is the logarithm of the distance
    to it, so that no output crosses it. `side` is 1 for a lower end, -1 for an upper, or else 0.
    """

    end: Tensor
    side: Tensor

    @cached_property
    def is_plain(self) -> bool:
        return not self.side.any()

    def action(self, output: Tensor) -> Tensor:
        if self.is_plain:
            return output
        side = self.side.to(output)
        return torch.where(side == 0, output, self.end.to(output) + side * (side * output).exp())

    def output(self, action: Tensor) -> Tensor:
        if self.is_plain:
            return action
        side = self.side.to(action)
        return torch.where(side == 0, action, side * (side * (action - self.end.to(action))).log())

    def unit(self, unit: Tensor, action: Tensor) -> Tensor:
        """The change of output that moves `action` by about `unit`."""
        relative = (unit / (action - self.end).abs()).nan_to_num(1.0).clamp(max=1)
        return unit.where(self.side == 0, relative.to(unit))


class GaborPolicy(InducedPolicy):
    """`limits` `[knots, 2, N, m, 1]` bound the outputs, far from the states that were fitted.

    `value_units` are those of the values after each step. Only a later solve reads them.
    """

    kind = "gabor"

    def __init__(
        self,
        times: Times,
        projection: Projection,
        action_map: ActionMap,
        weights: Sequence[GaborWeights],
        limits: Tensor,
        value_units: Sequence[Units],
    ) -> None:
        width = max(sum(part.units.counts) for part in weights)
        super().__init__(times, projection.node_layer, max(width, 1))
        self.projection, self.action_map = projection, action_map
        self.weights, self.limits, self.value_units = weights, limits, value_units

    def _at(self, knot: int, x: Tensor) -> Tensor:
        weights, projection = self.weights[knot], self.projection
        features = projection(projection.standardised(x), weights.edge_units.numel() > 0)
        output = projection.evaluate(features, weights).clamp(*self.limits[knot].to(x))
        return self.action_map.action(output)

    def scaled(self, factor: float, shifts: Tensor) -> "GaborPolicy":
        """With the outputs multiplied by `factor`, and `shifts` `[knots, N, m, 1]` added."""
        pairs = zip(self.weights, shifts, strict=True)
        weights = [part.scaled(factor, shift) for part, shift in pairs]
        limits = factor * self.limits + shifts[:, None]
        return GaborPolicy(
            self.times, self.projection, self.action_map, weights, limits, self.value_units
        )

    def seen(self, players: int) -> sp.csr_array:
        projection, d = self.projection, self.projection.centre.shape[1]
        if len(projection.groups):
            memory.require(
                50.0 * players**2, "the influence of everyone on everyone", "simulate shocks"
            )
            return sp.csr_array(np.ones((players, players), bool))
        (source, target), owner = projection.edge_layer.edge_index.long(), projection.owner
        each = max(projection.edge_layer.size[1] // max(len(owner), 1), 1)
        pairs = owner[target // each].cpu().numpy(), (source // d).cpu().numpy()
        on_edges = sp.csr_array((np.ones(len(source), bool), pairs), (players, players))
        return super().seen(players) + on_edges

    def parameters_at_a_time(self) -> int:
        most = max(sum(part.numel() for part in weights[3:]) for weights in self.weights)
        return self.projection.node_weight.numel() + most

    def is_trainable(self, name: str) -> bool:
        learned = name.startswith("actions.") and name.endswith(GaborWeights._fields[3:])
        return learned or name.endswith("_weight")

    def contents(self) -> tuple[dict[str, Any], Tensors]:
        (record, tensors), projection = super().contents(), self.projection
        record |= {"edge_size": projection.edge_layer.size[1], "values": len(self.value_units)}
        tensors |= {f"projection.{name}": getattr(projection, name) for name in _OF_THE_PROJECTION}
        tensors |= {f"projection.{k}": v for k, v in projection.transform._asdict().items()}
        tensors |= {"projection.edge_index": projection.edge_layer.edge_index}
        for kind, steps in (("actions", self.weights), ("values", self.value_units)):
            for k, step in enumerate(steps):
                # Steps may share their units, and a file's tensors may not share memory.
                parts = step._asdict().items()  # type: ignore[attr-defined]
                tensors |= {f"{kind}.{k}.{name}": part.clone() for name, part in parts}
        ends = {"end": self.action_map.end, "side": self.action_map.side, "limits": self.limits}
        return record, tensors | ends

    @classmethod
    def restore(
        cls, record: dict[str, Any], times: Times, layer: EdgeSum, tensors: Tensors
    ) -> "GaborPolicy":
        parts = {name: tensors[f"projection.{name}"] for name in _OF_THE_PROJECTION}
        projection = Projection(
            LogTransform._make(tensors[f"projection.{name}"] for name in LogTransform._fields),
            node_layer=layer,
            edge_layer=checked_layer(
                tensors["projection.edge_index"], (layer.size[0], record["edge_size"])
            ),
            **parts,
        )
        weights = [
            GaborWeights._make(tensors[f"actions.{k}.{name}"] for name in GaborWeights._fields)
            for k in range(len(times.knots))
        ]
        values = [
            Units._make(tensors[f"values.{k}.{name}"] for name in Units._fields)
            for k in range(record["values"])
        ]
        action_map = ActionMap(tensors["end"], tensors["side"])
        return cls(times, projection, action_map, weights, tensors["limits"], values)
