from types import SimpleNamespace

import numpy as np
import pytest
import torch

from pyg_ntm.evaluation.verdict import Tally
from pyg_ntm.evaluation.wishes import Wishes

PLAYERS, BRANCHES, TOL = 300_000, 4, 1e-3


def verdict_on(errors, seed):
    """Players whose wanted changes are Gaussian, with the mean squares `errors`."""
    source, one = torch.Generator().manual_seed(seed), torch.ones(PLAYERS, 1)
    stepper = SimpleNamespace(active=one[:, 0] > 0, h=1.0)
    tally = Tally(SimpleNamespace(stepper=stepper, action_scale=one, action=one, cost=one), TOL)
    change = errors.sqrt() * torch.randn(BRANCHES, PLAYERS, generator=source, dtype=torch.float64)
    zero, samples = torch.zeros_like(change), torch.full((BRANCHES,), 2.0)
    found = Wishes(
        change[..., None], change.square(), zero, zero, zero + 1, zero == 0, zero > 0, samples, 0.0
    )
    tally.add(found, np.arange(BRANCHES))
    return tally.verdict(0.0)


@pytest.mark.parametrize("seed", range(3))
def test_nobody_in_a_crowd_is_condemned_for_unlucky_states(seed):
    errors = torch.full((PLAYERS,), 0.1 * TOL)
    errors[::10] = 4 * TOL
    assert verdict_on(errors, seed).passed(TOL)


def test_wrong_players_in_a_crowd_are_still_found():
    errors = torch.full((PLAYERS,), 0.1 * TOL)
    errors[:50] = 100 * TOL
    verdict = verdict_on(errors, 0)
    assert verdict.value < TOL and not verdict.passed(TOL) and verdict.who < 50
