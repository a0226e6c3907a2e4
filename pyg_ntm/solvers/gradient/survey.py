"""What gradient steps need to know of a game, from the probes of the default method."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyg_ntm.graphs.balls import links
from pyg_ntm.model.distribution import middle, sample_states
from pyg_ntm.model.probes import game_reach
from pyg_ntm.model.stepper import Stepper
from pyg_ntm.runtime.simd import LANES
from pyg_ntm.solvers.induction.domain import Domain
from pyg_ntm.solvers.induction.structure import Structure, measure, probe_steps

_STATES = 4096  # at one time, from which the scales are measured


class Survey(NamedTuple):
    """Of paths on which nobody acts. The sizes are by feature, for all players alike."""

    sample: Tensor  # some paths' states in mid-game
    center: Tensor
    scale: Tensor
    action: Tensor  # an action that would move the states by their spread over the horizon
    structure: Structure
    reach: int  # in hops, of the states and actions that a player depends on


@torch.no_grad()
def survey(stepper: Stepper, seed: int) -> Survey:
    paths, kept = max(LANES, _STATES // stepper.players), probe_steps(stepper)
    distribution = sample_states(stepper, stepper.idle, paths, seed, {*kept, stepper.steps}, True)
    low, high, closed = stepper.low, stepper.high, torch.zeros_like(stepper.low, dtype=torch.bool)
    domain = Domain(torch.zeros_like(low).clamp(low, high), low, high, closed, closed)
    found = measure(distribution, stepper.idle, domain, links(stepper.game.graph))
    states = torch.cat([*distribution.states.values()])
    scale, center = torch.std_mean(states, (0, 1), correction=0)
    spread = middle(distribution.spread * distribution.transform.unit(states.mean(0)))
    action = middle(distribution.action_scale.where(stepper.low < stepper.high, torch.nan))
    sample = distribution.states[kept[len(kept) // 2]][:LANES]
    reach = game_reach(stepper.game, stepper.arguments(0.0, sample, sample)[1])
    return Survey(sample, center, scale.maximum(spread), action.nan_to_num(1.0), found, reach)
