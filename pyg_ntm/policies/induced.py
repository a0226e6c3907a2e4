"""The strategies that backward induction finds, from a file's contents or as a module to train."""

from typing import Any

import torch
from torch import Tensor

from pyg_ntm.nn.gabor_net import NET
from pyg_ntm.policies.affine import AffinePolicy
from pyg_ntm.policies.gabor import GaborPolicy
from pyg_ntm.policies.gated import GatedPolicy
from pyg_ntm.policies.stepwise import InducedPolicy, Tensors, Times, checked_layer


def restore(record: dict[str, Any], tensors: Tensors, sizes: tuple[int, int, int]) -> InducedPolicy:
    """The policy whose `contents` these are, for `sizes` of N, d and m."""
    players, states, _ = sizes
    times, (inputs, outputs) = Times(**record["times"]), record["size"]
    layer = checked_layer(tensors["edge_index"], (max(inputs, players * states), outputs))
    if record["kind"] == AffinePolicy.kind:
        return AffinePolicy.restore(record, times, layer, tensors, players)
    build = GaborPolicy.restore if record["kind"] == GaborPolicy.kind else GatedPolicy
    return build(record, times, layer, tensors)


class StrategyModule(torch.nn.Module):
    """A copy of a policy whose weights are parameters. It maps `t` and states to actions."""

    def __init__(
        self,
        policy: InducedPolicy,
        sizes: tuple[int, int, int],
        limits: tuple[Tensor, Tensor] | None,
        action_shape: tuple[int, ...],
    ) -> None:
        super().__init__()
        record, tensors = policy.contents()
        self.weights = torch.nn.ParameterDict()
        for name in filter(policy.is_trainable, tensors):
            tensors[name] = torch.nn.Parameter(tensors[name].detach().clone())
            self.weights[name.replace(".", "_")] = tensors[name]
        self._policy = restore(record, tensors, sizes)
        self._sizes, self._limits, self._action_shape = sizes, limits, action_shape
        self.layers = torch.nn.ModuleList([self._policy.layer])
        if isinstance(self._policy, GaborPolicy):
            self.layers.extend([self._policy.projection.edge_layer, NET])

    def forward(self, t: float, x: Tensor) -> Tensor:
        action = self._policy(float(t), x.reshape(-1, *self._sizes[:2]))
        action = action.reshape(-1, *self._action_shape)
        return action.clamp(*(end.to(x) for end in self._limits)) if self._limits else action
