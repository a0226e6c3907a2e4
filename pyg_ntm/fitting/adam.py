"""PyTorch's Adam over a policy's two sets of weights, with a learning rate for each weight."""

import functools
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam

from pyg_ntm.policies.base import Policy

_PYTORCHS: dict[str, Any] = {"beta1": 0.9, "beta2": 0.999, "eps": 1e-8}  # which the paper uses
# A round has only some hundred steps, so the moments must forget soon.
_SHORT_MEMORY: dict[str, Any] = {"beta1": 0.8, "beta2": 0.95, "eps": 1e-12}
_PLAIN: dict[str, Any] = {"weight_decay": 0.0, "amsgrad": False, "maximize": False, "fused": True}
# Where actions scale the noise, the gradient is so noisy that only a few weights can train fast.
_NOISY_BIASES, _NOISY_OTHERS = 3.0, 0.03


class Moments:
    """Adam's state for weights `[times, size]`. `age` counts each column's steps."""

    def __init__(self, weights: Tensor, settings: dict[str, Any]) -> None:
        self._settings = settings | _PLAIN
        self.mean, self.square = (weights.new_zeros(weights.shape) for _ in range(2))
        self.age = weights.new_zeros(weights.shape[1])

    def change(self, grad: Tensor, columns: Any = slice(None)) -> Tensor:
        """The step of `columns` for a learning rate of 1. The other columns' moments wait."""
        grad, mean, square = (v[:, columns].contiguous() for v in (grad, self.mean, self.square))
        change = torch.zeros_like(grad)
        if change.numel():
            age = self.age[columns][0].clone()
            adam([change], [grad], [mean], [square], [], [age], lr=1.0, **self._settings)
            self.mean[:, columns], self.square[:, columns], self.age[columns] = mean, square, age
        return change

    def tensors(self, prefix: str) -> dict[str, Tensor]:
        return {f"{prefix}.{name}": getattr(self, name) for name in ("mean", "square", "age")}


class Adam:
    """Moves the common and the own weights in the given columns."""

    def __init__(
        self,
        policy: Policy,
        *,
        common: slice = slice(None),
        own: slice = slice(None),
        paper: bool = False,
        noisy: bool = False,
    ) -> None:
        self.policy, self._common, self._own = policy, common, own
        settings = _PYTORCHS if paper else _SHORT_MEMORY
        self._of_common = Moments(policy.common[:, common], settings)
        self._of_own = Moments(policy.own[:, own], settings)
        self._rates = policy.own_rates()[own]
        if noisy and not paper and (biases := policy.output_biases()) is not None:
            self._rates *= torch.where(biases[own], _NOISY_BIASES, _NOISY_OTHERS)

    @functools.cached_property
    def _columns_by_player(self) -> tuple[Tensor, ...]:
        owners = self.policy.owners()[self._own]
        counts = owners.bincount(minlength=self.policy.frame.players)
        return owners.argsort(stable=True).split(counts.tolist())

    def step(self, common_rate: float, own_rate: float, player: int | None = None) -> None:
        """With `player`, only that player's own weights move."""
        common, own = self.policy.common, self.policy.own
        assert common.grad is not None and own.grad is not None
        if common_rate:
            change = self._of_common.change(common.grad[:, self._common])
            common[:, self._common].add_(change, alpha=common_rate)
        columns = slice(None) if player is None else self._columns_by_player[player]
        change = self._of_own.change(own.grad[:, self._own], columns)
        own[:, self._own][:, columns] += change.mul_(own_rate * self._rates[columns])

    def tensors(self) -> dict[str, Tensor]:
        return self._of_common.tensors("common") | self._of_own.tensors("own")
