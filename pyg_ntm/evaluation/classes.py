"""Colour classes: the players whose costs are differentiated together, and who are kept apart."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from pyg_ntm.evaluation.scales import Scales
from pyg_ntm.graphs.neighbourhoods import clashes, colour

FEWEST_CLASSES = 4  # for everyone at once
_CLASH = 0.01  # a player's squared coupling to its own class, above which classes are added
_FEW_PLAYERS = 4  # for whom a longer batch costs less than another backward pass


class Classes(NamedTuple):
    players: Tensor  # the positions of those who are tested
    colour: Tensor  # [N]: each one's class, and -1 for the rest
    number: int
    apart: bool  # whether each class has its own rollouts, and not only its own backward pass

    def movers(self, coupled: bool) -> Tensor:
        """`[turns, N]`: who tries an action when. All may at once, unless costs are `coupled`."""
        turns = torch.arange(self.number if coupled else 1, device=self.colour.device)
        return self.colour % len(turns) == turns[:, None]


def usual_number(players: int) -> int:
    """Many players average out what few classes leave, and make every rollout dear."""
    return min(players, 16 if players <= 16 else 8 if players <= 400 else FEWEST_CLASSES)


def colour_classes(
    scales: Scales, adjacency: sp.csr_array, players: Tensor, number: int, apart: bool
) -> Classes:
    """About `number` classes: up to twice that, if close neighbours would share one."""
    stepper, listed = scales.stepper, players.cpu().numpy()
    shade, numbers = np.arange(len(listed)), [number, number + 1, number + 2, 2 * number]
    if len(listed) < stepper.players:
        near = adjacency[listed]
        adjacency = sp.csr_array(near[:, listed] + near @ near.T)
        adjacency = sp.csr_array(adjacency - sp.diags_array(adjacency.diagonal()))
    if len(listed) < int(stepper.active.sum()) and not scales.coupled:
        # A few players far apart hardly touch each other's costs, and can share a class.
        numbers = [fewer for fewer in (1, 2, 4) if fewer < number] + numbers
    for count in numbers if len(listed) > 2 else []:
        shade = np.arange(len(listed)) if count >= len(listed) else colour(adjacency, count)
        if clashes(adjacency, shade).max() <= _CLASH / (10 if count < number else 1):
            break
    colours = torch.full_like(stepper.active, -1, dtype=torch.int64)
    colours[players] = torch.as_tensor(shade, device=players.device)
    # Classes on the same rollouts are nudged together, which blurs the curvature of coupled costs.
    apart |= scales.coupled or scales.steers_noise or stepper.players <= _FEW_PLAYERS
    return Classes(players, colours, int(shade.max()) + 1, apart or not shade.any())
