"""A fully connected network for each player, all in one batch."""

import math
from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor

from pyg_ntm.policies.base import Frame, Policy, from_rows, to_rows


def _apply(weights: Tensor, z: Tensor) -> Tensor:
    """`[players, in, out]` on `[players, in, paths]`, or on a shared `[in, paths]`."""
    if z.dim() == 2:
        return (weights.mT.flatten(0, 1) @ z).unflatten(0, (len(weights), -1))
    return weights.mT @ z


class DensePolicy(Policy):
    """Each player sees every state, and has `outputs` rows of the result.

    With `direct`, a linear map from the states joins the output, and the output starts at zero.
    Without, it is the paper's network, with Xavier weights throughout.
    """

    def __init__(
        self,
        frame: Frame,
        generator: torch.Generator,
        *,
        depth: int,
        width: int,
        direct: bool,
        outputs: int = 1,
        act: Callable[[Tensor], Tensor] = torch.relu,
    ) -> None:
        inputs = frame.players * (frame.in_features or 1)
        sizes = [inputs, *[width] * (depth - 1), outputs * (frame.out_features or 1)]
        self.act, self.direct, self._inputs = act, direct, inputs
        # Each layer is [in + 1, out]: its last row is the bias.
        self.shapes = [(a + 1, b) for a, b in pairwise(sizes)]
        self.shapes[-1] = (self.shapes[-1][0] + direct * inputs, sizes[-1])
        size = sum(a * b for a, b in self.shapes)
        own = torch.zeros(frame.players, size, dtype=torch.float32, device="cpu")
        layers = self._layers(own)
        for layer in layers[:-1] if direct else layers:
            bound = math.sqrt(6 / (sum(layer.shape[1:]) - 1))
            layer[:, :-1].uniform_(-bound, bound, generator=generator)
        super().__init__(frame, own.new_zeros(0), own.flatten())

    def _layers(self, own: Tensor) -> list[Tensor]:
        sizes = [a * b for a, b in self.shapes]
        parts = own.view(-1, sum(sizes)).split(sizes, 1)
        return [part.unflatten(1, shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def network(self, x: Tensor, common: Tensor, own: Tensor) -> Tensor:
        *hidden, last = self._layers(own)
        z = states = to_rows(x)
        for index, layer in enumerate(hidden):
            change = self.act(_apply(layer[:, :-1], z) + layer[:, -1, :, None])
            z = z + change if index else change
        out = _apply(last[:, : z.shape[-2]], z) + last[:, -1, :, None]
        out = out + _apply(last[:, z.shape[-2] : -1], states) if self.direct else out
        return from_rows(out.flatten(0, 1), self.frame.out_features or 1)

    def own_rates(self) -> Tensor:
        rates = super().own_rates()
        if self.direct:
            # The linear map does most of the work, and the hidden units mend what it leaves.
            *hidden, last = self._layers(rates)
            for layer in hidden:
                layer /= math.sqrt(layer.shape[1])
            last *= 2 * min(1.0, 4 / math.sqrt(self._inputs))
            last[:, : -self._inputs - 1] /= last.shape[1] - self._inputs
        return rates

    def output_biases(self) -> Tensor:
        biases = torch.zeros_like(self.own[0], dtype=torch.bool)
        self._layers(biases)[-1][:, -1] = True
        return biases

    def owners(self) -> Tensor:
        players = torch.arange(self.frame.players, device=self.own.device)
        return players.repeat_interleave(self.own.shape[1] // self.frame.players)
