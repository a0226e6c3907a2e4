"""Passive nodes, discounts and endless games, against their textbooks' equilibria."""

import math
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from pyg_ntm import load, solve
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


@shared_states
def test_the_default_solver_finds_a_shared_states_equilibrium(family, horizon, discount, dt):
    game = family(horizon=horizon, discount=discount)
    solved, truth = solve(game, dt=dt, seed=0), exact(game, discount, dt)
    run = solved.simulate(50, seed=0, steps=10)
    wanted = torch.stack([truth(k * dt, x) for k, x in enumerate(run.x[:-1])])
    assert solved.converged and not run.action[..., 0].any() and not run.cost[:, 0].any()
    assert (run.action - wanted).square().sum() < 1e-6 * wanted.square().sum()


def test_the_default_solver_matches_quantecon_and_saves_it(tmp_path):
    solve(textbook.Duopoly(), dt=1, seed=0).save(tmp_path / "file")
    x = torch.tensor([[0.0, 0], [1, 0], [0, 1]])
    for t in (0, 1e6):
        found = load(tmp_path / "file").strategy(t, x)
        torch.testing.assert_close(found, textbook.duopoly_equilibrium(t, x), atol=1e-4, rtol=0)
