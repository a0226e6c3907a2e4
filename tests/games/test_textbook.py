"""Passive nodes, discounts and endless games, against their textbooks' equilibria."""

import math
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

from pyg_ntm import solve
from pyg_ntm.evaluation import residuals
from pyg_ntm.games import LinearQuadratic

textbook = SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("textbook.py"))))
shared_states = pytest.mark.parametrize(
    ("family", "horizon", "discount", "dt"),
    [
        (textbook.StickyPrice, 2.0, 0.1, 0.2),
        (textbook.StickyPrice, math.inf, 0.5, 0.2),
        (textbook.Pollution, 10.0, 0.05, 1.0),
    ],
)


def exact(game, discount, dt):
    steps = 500 if math.isinf(game.horizon) else round(game.horizon / dt)
    return textbook.shared_state_equilibrium(game, discount, steps, dt)


@shared_states
def test_a_shared_state_has_the_textbooks_equilibrium(family, horizon, discount, dt):
    game = family(horizon=horizon, discount=discount)
    right = residuals(game, exact(game, discount, dt), dt=dt, seed=0)
    impatient = residuals(game, exact(game, discount + 3, dt), dt=dt, seed=0)
    assert right.max() < 1e-6 and impatient[0] == 0 and impatient[1:].min() > 1e-3


def test_the_endless_duopoly_has_quantecons_equilibrium():
    right, impatient = (
        residuals(textbook.Duopoly(factor), textbook.duopoly_equilibrium, dt=1, seed=0)
        for factor in (0.96, 0.8)
    )
    assert right.max() < 1e-6 and impatient.min() > 1e-3


@pytest.mark.parametrize("rule", [{"discount": 0.1}, {"state_bounds": (0, 1)}])
def test_deep_bsde_refuses_by_name_what_it_cannot_take(rule):
    with pytest.raises(
        ValueError, match=f"'bsde' cannot take LinearQuadratic's {next(iter(rule))}"
    ):
        solve(LinearQuadratic(textbook.SHARED, **rule), method="bsde")
