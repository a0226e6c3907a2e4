import math

import networkx as nx
import numpy as np
import pytest
import torch
from suite import comparisons

from pyg_ntm import Game, nash_gap
from pyg_ntm.evaluation import residuals
from pyg_ntm.evaluation.grid import grid_error, steps_needed
from pyg_ntm.evaluation.judging import judge
from pyg_ntm.evaluation.jumps import gradient_warnings
from pyg_ntm.evaluation.scales import take_stock
from pyg_ntm.evaluation.strategies import as_strategy
from pyg_ntm.games import LinearQuadratic, Portfolio
from pyg_ntm.model.distribution import sample_states
from pyg_ntm.model.stepper import Stepper, rollout


class Homing(Game):
    """Everyone steers towards `home`, alone. With c = 1 the exact gain is 1 / (2 - t)."""

    def __init__(self, graph=None, *, noise=0.0, home=0.0, extra=lambda x, a: 0.0, **frame):
        super().__init__(graph or nx.path_graph(2), **frame)
        self.noise, self.home, self.extra = noise, home, extra

    def initial_state(self, paths, generator=None):
        return torch.full((paths, self.num_players), self.home + 1.0)

    def drift(self, t, x, action):
        return action

    def volatility(self, t, x, action):
        return self.noise

    def running_cost(self, t, x, action):
        return action**2 / 2 + self.extra(x, action)

    def terminal_cost(self, x):
        return (x - self.home) ** 2 / 2


class Endless(Homing):
    terminal_cost = Game.terminal_cost


def homing(t, x):
    return -x / (2 - t)


def verdict(game, strategy, steps=10, social=False):
    stepper = Stepper(game, steps)
    return judge(stepper, as_strategy(stepper, strategy), social=social, tol=1e-3, seed=0)


def test_one_wrong_player_among_many_is_found():
    game = LinearQuadratic(nx.cycle_graph(300))
    exact, factor = game.exact(5), torch.ones(300)
    factor[77] = 1.3
    assert verdict(game, exact, 5).passed(1e-3)
    found = verdict(game, lambda t, x: factor * exact.strategy(t, x), 5)
    assert found.value < 1e-3 and not found.passed(1e-3) and found.who == 77
    assert found.players[77] == pytest.approx((0.3 / 1.3) ** 2, rel=0.5)


def test_a_plan_that_is_right_only_on_its_path_is_refuted():
    assert residuals(Homing(), homing, steps=10, seed=0).max() < 1e-9
    assert residuals(Homing(), lambda t, x: 0 * x - 0.5, steps=10, seed=0).min() > 3e-3


def test_states_far_from_zero_keep_their_precision():
    assert verdict(Homing(home=1e6, noise=0.3), lambda t, x: homing(t, x - 1e6)).value < 1e-9


def test_steered_noise():
    game = Portfolio(nx.path_graph(4))
    exact = game.exact(10)
    assert verdict(game, exact).value < 1e-6
    assert 1e-2 / 3 < verdict(game, lambda t, x: 1.1 * exact.strategy(t, x)).value < 3e-2


def test_the_planner_and_the_players_want_different_things():
    game = LinearQuadratic(nx.path_graph(4))
    planner = comparisons.social_optimum(game, 10)
    assert verdict(game, planner, social=True).value < 1e-9 < 1e-2 < verdict(game, planner).value


def test_bounds_and_passive_nodes():
    game = Homing(action_bounds=(-0.01, 1), passive=[1])
    assert residuals(game, lambda t, x: 0 * x - 0.01, steps=10, seed=0).max() < 1e-3
    wrong = residuals(game, lambda t, x: 0 * x - 0.005, steps=10, seed=0)
    assert wrong[0] > 0.1 and wrong[1] == 0
    assert nash_gap(game, homing, steps=3, seed=0).players.tolist() == [0]
    with pytest.raises(ValueError, match="passive"):
        nash_gap(game, homing, [1])


def test_no_horizon():
    game, h, value = Endless(horizon=math.inf, discount=1.0, extra=lambda x, a: x**2 / 2), 0.5, 0.0
    for _ in range(100):
        later = math.exp(-h) * value
        gain = later / (1 + h * later)
        value = h + gain
    assert residuals(game, lambda t, x: -gain * x, dt=h, seed=0).max() < 1e-6
    assert residuals(game, lambda t, x: -2 * gain * x, dt=h, seed=0).min() > 0.1
    idle = nash_gap(game, lambda t, x: 0 * x, [0], dt=h, seed=0)
    assert float(idle.gain) == pytest.approx((h / (1 - math.exp(-h)) - value) / 2, rel=0.03)


@pytest.mark.parametrize("slow", [0.0, 0.02])
def test_without_a_horizon_a_faint_but_lasting_effect_counts(slow):
    """An action moves one state that is gone within a step or two, and one that never decays."""

    class Lasting(Game):
        def drift(self, t, x, action):
            return torch.stack([action - 0.9 * x[..., 0], slow * action], -1)

        def volatility(self, t, x, action):
            return 1.0

        def running_cost(self, t, x, action):
            return (action + x[..., 0] / 2) ** 2 / 2 + x.sum(-1)

    game = Lasting(nx.path_graph(2), horizon=math.inf, discount=0.05, state_dim=2)
    decay = math.exp(-0.05)
    lasting = slow / (1 - decay)  # what a unit of action costs through the second state
    best = -decay * (lasting + (1 - decay * lasting / 2) / (1 + 0.4 * decay))
    for level, right in ((best, True), (0.8 * best, False)):
        found = residuals(game, lambda t, x, level=level: level - x[..., 0] / 2, dt=1.0, seed=0)
        assert found.max() < 1e-5 if right else found.min() > 1e-2


def test_a_hilltop_is_no_equilibrium():
    found = verdict(Homing(home=-1.0, extra=lambda x, a: -9 * a**2), lambda t, x: 0 * x)
    assert not found.passed(1e-3) and found.no_minimum == (0, pytest.approx(0.9))


def test_blowing_up_is_a_verdict():
    assert verdict(Homing(), lambda t, x: (30 * x).exp()).value == math.inf


@pytest.mark.parametrize(("horizon", "steps"), [(1, 21), (20, 20), (3, 5)])
def test_the_grids_error(horizon, steps):
    game = LinearQuadratic(nx.cycle_graph(5), horizon=horizon)

    def truth(steps):
        """Actions along the exact equilibria of this grid and of a far finer one, on one noise."""
        draws = torch.randn(steps, 8, 200, 5, 1, generator=torch.Generator().manual_seed(0))
        runs = []
        for part in (draws.sum(1) / 8**0.5, draws.flatten(0, 1)):
            stepper = Stepper(game, len(part))
            strategy, x = as_strategy(stepper, game.exact(len(part))), stepper.initial(200, 0)
            played = rollout(stepper, strategy, x, lambda k, part=part: (part[k], None))
            runs.append(torch.stack([step.action for step in played])[:: len(part) // steps])
        return float((runs[0] - runs[1]).square().sum() / runs[1].square().sum())

    stepper, exact = Stepper(game, steps), game.exact(steps)
    strategy = as_strategy(stepper, exact)
    scales = take_stock(stepper, strategy, np.zeros(1, int), 0)[1]
    error = grid_error(scales, strategy, social=False, seed=0)
    assert 1 / 3 < error / truth(steps) < 3
    assert truth(steps_needed(steps, error)) < 1e-2


@pytest.mark.parametrize(
    ("extra", "said"),
    [
        (lambda x, a: 0.1 * (x < 0.6), "running_cost has a jump"),
        (lambda x, a: x.abs() + 0.05 * (a < -0.5), "running_cost has a jump"),
        (lambda x, a: x.detach() ** 2, "without detach"),
        (lambda x, a: (x - 0.7).abs() + (a + 0.5).relu() + x.clamp(0.5, 0.9), None),
        (lambda x, a: torch.sigmoid((0.6 - x) / 1e-3) + (x - 0.7).abs().sqrt(), None),
    ],
)
def test_jumps_are_told_from_kinks(extra, said):
    territory = sample_states(Stepper(Homing(noise=0.3, extra=extra), 10), homing, 32, 0)
    found = gradient_warnings(territory.stepper, territory, homing, 0)
    assert not found if said is None else said in found[0]


def test_share_ignores_a_constant_in_the_cost():
    shares = [
        float(
            nash_gap(
                Homing(extra=lambda x, a, c=c: c),
                lambda t, x: homing(t, x) / 2,
                [0],
                steps=5,
                seed=0,
            ).share
        )
        for c in (0.0, -0.3, 1e6)
    ]
    assert shares == pytest.approx([shares[0]] * 3, rel=0.02) and 0.1 < shares[0] < 0.9
