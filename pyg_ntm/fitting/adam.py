"""Adam over a policy's two sets of weights."""

import torch
from torch import Tensor

from pyg_ntm.policies.base import Policy


class Moments:
    """Adam's state for one block of weights `[times, size]`, of which a step may move only some."""

    def __init__(self, weights: Tensor, betas: tuple[float, float], floor: float) -> None:
        self.betas, self.floor = betas, floor
        self.mean, self.square = torch.zeros_like(weights), torch.zeros_like(weights)
        self.age = weights.new_zeros(weights.shape[1])

    def direction(self, grad: Tensor, moving: Tensor | None = None) -> Tensor:
        """The step for a learning rate of 1. `moving` is 1 or 0 for each column."""
        first, second = self.betas
        moving = torch.ones_like(self.age) if moving is None else moving
        self.age += moving
        self.mean.lerp_(grad, (1 - first) * moving)
        self.square.lerp_(grad.square(), (1 - second) * moving)
        age = self.age.clamp(min=1)
        size = (self.square / (1 - second**age)).sqrt_().add_(self.floor)
        return self.mean.div(size).mul_(moving / (1 - first**age))

    def tensors(self, prefix: str) -> dict[str, Tensor]:
        return {f"{prefix}.{name}": getattr(self, name) for name in ("mean", "square", "age")}


class Adam:
    """Moves the common and own weights in the given columns, each at its own rate."""

    def __init__(
        self,
        policy: Policy,
        *,
        common: slice = slice(None),
        own: slice = slice(None),
        paper: bool = False,
        jittery: bool = False,
    ) -> None:
        self.policy, self._common, self._own = policy, common, own
        settings = ((0.9, 0.999), 1e-8) if paper else ((0.8, 0.95), 1e-12)
        self._moments = (
            Moments(policy.common[:, common], *settings),
            Moments(policy.own[:, own], *settings),
        )
        self._rates = policy.own_rates()[own]
        if jittery and not paper and (biases := policy.output_biases()) is not None:
            # So noisy a gradient can train only a few weights fast.
            self._rates *= torch.where(biases[own], 3.0, 0.03)
        self._owners: Tensor | None = None

    def step(self, common_rate: float, own_rate: float, player: int | None = None) -> None:
        """With `player`, only that player's weights move, and the others' moments wait."""
        policy, moving = self.policy, None
        assert policy.common.grad is not None and policy.own.grad is not None
        if player is not None:
            if self._owners is None:
                self._owners = policy.owners()[self._own]
            moving = (self._owners == player).float()
        if common_rate:
            direction = self._moments[0].direction(policy.common.grad[:, self._common])
            policy.common[:, self._common].sub_(direction, alpha=common_rate)
        direction = self._moments[1].direction(policy.own.grad[:, self._own], moving)
        policy.own[:, self._own].addcmul_(direction, self._rates, value=-own_rate)

    def tensors(self) -> dict[str, Tensor]:
        return self._moments[0].tensors("common") | self._moments[1].tensors("own")
