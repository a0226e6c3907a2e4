"""Ways in which a test of equilibrium can be fooled, each against an answer known by hand."""

import math
import time

import networkx as nx
import numpy as np
import pytest
import torch

from pyg_ntm import Game, nash_gap
from pyg_ntm.evaluation import residuals
from pyg_ntm.evaluation.judging import judge
from pyg_ntm.evaluation.strategies import as_strategy
from pyg_ntm.games import Cubic, LinearQuadratic, Portfolio
from pyg_ntm.model.stepper import Stepper

TOL, PAIR = 1e-3, nx.path_graph(2)


def verdict(game, strategy, steps=10, seed=0, tol=TOL, **options):
    stepper = Stepper(game, steps)
    act = as_strategy(stepper, strategy)
    return judge(stepper, act, social=False, tol=tol, seed=seed, **options)


class Stated(Game):
    """A running cost `cost(game, t, x, action)`, and states that `push` times the action moves."""

    def __init__(self, cost, graph=PAIR, push=0.0, **frame):
        super().__init__(graph, **frame)
        self.cost, self.push = cost, push

    def drift(self, t, x, action):
        return self.push * action

    def volatility(self, t, x, action):
        return 0.5

    def running_cost(self, t, x, action):
        return self.cost(self, t, x, action)

    def terminal_cost(self, x):
        return 0.0


def constant(value):
    return lambda t, x: 0 * x + value


class Measured(Game):
    """`base`, with each player's state, action and cost in other units and from other zeros."""

    def __init__(self, base, random):
        super().__init__(base.graph, horizon=base.horizon)
        shape = 3, base.num_players
        units = 10 ** random.uniform(-4, 4, shape) * random.choice([-1, 1], shape)
        units[0], units[2] = abs(units[0]), abs(units[2])
        zeros = units * 10 ** random.uniform(0, 5, shape)
        self.base, self.units, self.zeros = base, units, zeros

    def to_base(self, k, value):
        return (value - value.new_tensor(self.zeros[k])) / value.new_tensor(self.units[k])

    def from_base(self, k, value):
        return value * value.new_tensor(self.units[k]) + value.new_tensor(self.zeros[k])

    def call(self, name, t, x, action):
        value = getattr(self.base, name)(t, self.to_base(0, x), self.to_base(1, action))
        return value + torch.zeros_like(x)

    def initial_state(self, paths, generator=None):
        return self.from_base(0, self.base.initial_state(paths, generator).double())

    def drift(self, t, x, action):
        return self.call("drift", t, x, action) * x.new_tensor(self.units[0])

    def volatility(self, t, x, action):
        return self.call("volatility", t, x, action) * x.new_tensor(self.units[0])

    def running_cost(self, t, x, action):
        return self.from_base(2, self.call("running_cost", t, x, action))

    def terminal_cost(self, x):
        return self.from_base(2, self.base.terminal_cost(self.to_base(0, x)))

    def translated(self, strategy):
        return lambda t, x: self.from_base(1, strategy(t, self.to_base(0, x)))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("family", [LinearQuadratic, Cubic])
def test_units_and_zeros_change_no_residual(family, seed):
    base, exact = family(nx.path_graph(3)), LinearQuadratic(nx.path_graph(3)).exact(10)
    game = Measured(base, np.random.default_rng(seed))

    def spoilt(t, x):
        return 0.8 * exact.strategy(t, x) + 0.05

    plain, other = verdict(base, spoilt), verdict(game, game.translated(spoilt))
    assert other.players.tolist() == pytest.approx(plain.players.tolist(), rel=0.05)
    assert not other.passed(TOL)
    if family is LinearQuadratic:
        assert verdict(game, game.translated(exact.strategy)).passed(TOL)


def test_units_and_zeros_change_no_gap():
    base = LinearQuadratic(nx.path_graph(3))
    game, exact = Measured(base, np.random.default_rng(0)), base.exact(5)

    def spoilt(t, x):
        return exact.strategy(t, x) / 2

    plain = nash_gap(base, spoilt, steps=5, seed=0).gain
    other = nash_gap(game, game.translated(spoilt), steps=5, seed=0).gain
    assert (other.numpy() / game.units[2]).tolist() == pytest.approx(plain.tolist(), rel=0.1)


@pytest.mark.parametrize(("players", "step"), [(2, 0), (2, 23), (60, 3), (60, 22), (60, 41)])
def test_a_fault_at_one_step_is_found_and_dated(players, step):
    game = LinearQuadratic(nx.cycle_graph(players))
    exact = game.exact(50)
    found = verdict(game, lambda t, x: (round(50 * t) != step) * exact.strategy(t, x), 50)
    assert not found.passed(TOL) and found.steps == [step]
    assert f"mostly at t = {step / 50:g}" in found.describe(TOL, game.names)


@pytest.mark.parametrize("seed", range(3))
def test_one_player_in_a_crowd_who_is_wrong_for_a_while_is_named(seed):
    who, opens = np.random.default_rng(seed).integers([400, 45])
    odd = torch.arange(400) == who

    def target(game, t, x):
        mean = game.neighbour_mean(x)
        return mean + (opens <= round(50 * t) < opens + 5) * odd * torch.sin(6 * mean)

    game = Stated(lambda game, t, x, a: (a - target(game, t, x)) ** 2, nx.cycle_graph(400))
    found = verdict(game, lambda t, x: game.neighbour_mean(x), 50, seed)
    assert found.failing == [who]
    assert set(found.steps) <= set(range(opens, opens + 5))
    assert f"player {who} is over" in found.describe(TOL, game.names)


@pytest.mark.parametrize("step", [7, 22, 38])
def test_a_fault_of_one_player_at_one_step_is_found(step):
    game = Stated(lambda game, t, x, a: (a - x) ** 2, nx.cycle_graph(300))
    odd = torch.arange(300) == step
    found = verdict(game, lambda t, x: x * (1 + 2 * odd * (round(50 * t) == step)), 50, step)
    assert not found.passed(TOL) and found.who == step and found.steps == [step]


def test_every_step_counts_where_actions_steer_the_noise():
    game = Portfolio(nx.cycle_graph(30))
    exact = game.exact(50)
    found = verdict(game, lambda t, x: (1 - (round(50 * t) == 20) / 2) * exact.strategy(t, x), 50)
    assert not found.passed(TOL) and found.steps == [20]


def test_noise_counts_where_one_cost_bends_far_from_the_mean_path():
    """A rollout without noise would never pay the fine, and so would find nothing to change."""

    class Fined(Stated):
        def terminal_cost(self, x):
            return 20 * (torch.arange(1000) == 5) * (x - 0.5).relu() ** 2

    game = Fined(lambda game, t, x, a: a**2, nx.cycle_graph(1000), push=1.0, spread=0.1)
    found = verdict(game, constant(0.0))
    assert not found.passed(TOL) and found.who == 5


def test_a_crowd_of_right_players_passes():
    game = LinearQuadratic(nx.connected_watts_strogatz_graph(200, 4, 0.1, seed=0))
    found = verdict(game, game.exact(20), 20)
    assert found.passed(TOL) and found.value < TOL / 10


def test_two_rollouts_that_agree_by_chance_are_no_sure_failure():
    """The action is right, but at a few states a ripple makes each rollout's gradient huge."""

    class Rippled(Stated):
        def terminal_cost(self, x):
            return torch.sin(20 * x) * (-((2 * x - 2) ** 2)).exp() / 10

    game = Rippled(lambda game, t, x, a: (a - x) ** 2, push=1.0)
    found = [verdict(game, lambda t, x: x, 1, seed) for seed in range(8)]
    assert all(v.passed(TOL) for v in found)


@pytest.mark.parametrize("seed", range(4))
def test_a_fault_at_rare_states_is_found(seed):
    """One state in 200 is wrong, which makes a residual of about 5 tol."""
    game = Stated(lambda game, t, x, a: (a - x) ** 2)

    def faulty(t, x):
        return x + 0.4 * (x.abs() > 2.7 * (1 / 12 + t / 4) ** 0.5)

    assert not verdict(game, faulty, 50, seed).passed(TOL)


def test_a_failure_counts_until_it_is_mended():
    """The fault is at states so rare that some draws miss it."""
    game = Stated(lambda game, t, x, a: (a - x) ** 2)

    def faulty(t, x):
        return x + 9 * ((x - 0.2).abs() < 1e-3)

    found = [verdict(game, faulty, seed=seed) for seed in range(8)]
    failed = next(v for v in found if not v.passed(TOL))
    lucky = next(seed for seed, v in enumerate(found) if v.passed(TOL))
    assert not verdict(game, faulty, seed=lucky, previous=failed).passed(TOL)
    assert verdict(game, lambda t, x: x, seed=lucky, previous=failed).passed(TOL)


def test_a_player_left_in_doubt_is_named_and_does_not_pass():
    """Everyone is right, but a ripple that averages out buries one player's gradient in noise."""

    class Rippled(Stated):
        def terminal_cost(self, x):
            return (torch.arange(300) == 7) * torch.sin(40 * x) / 2

    game = Rippled(lambda game, t, x, a: (a - x) ** 2, nx.cycle_graph(300), push=1.0)
    found = verdict(game, lambda t, x: x, 5, effort=0.01)
    assert not found.passed(TOL) and found.failing + found.doubtful == [7]
    assert "player 7" in found.describe(TOL, game.names)


def test_a_clear_failure_ends_early_and_a_deadline_is_no_pass():
    still = Stated(lambda game, t, x, a: (a - x) ** 2 + x.cos(), nx.cycle_graph(1000))
    wrong, right = verdict(still, constant(0.0), 50), verdict(still, lambda t, x: x, 50)
    assert wrong.complete and wrong.value > 0.1 and wrong.work < right.work / 3
    late = verdict(still, lambda t, x: x, 50, deadline=time.monotonic())
    assert right.passed(TOL)
    assert late.value < 1e-9 and not late.passed(TOL)
    assert "time ran out" in late.describe(TOL, still.names)


@pytest.mark.parametrize("runaway", [constant(1e4), lambda t, x: 0 * x + 1e4 * t])
def test_actions_that_run_away_do_not_hide_their_error(runaway):
    game = Stated(lambda game, t, x, a: (a - game.neighbour_mean(a) - 1) ** 2, push=1.0)
    assert verdict(game, runaway).value > 10 * TOL


def test_a_constant_action_can_pass_and_can_fail():
    cournot = Stated(lambda game, t, x, a: -math.exp(-t) * a * (10 - a.sum(1, keepdim=True)))
    assert verdict(cournot, constant(3.333333)).passed(TOL)
    assert not verdict(cournot, constant(3.3)).passed(TOL)
    funds = Portfolio(nx.path_graph(3))
    exact = funds.exact(10)
    assert verdict(funds, lambda t, x: 1.005 * exact.strategy(t, x)).passed(TOL)
    assert not verdict(funds, lambda t, x: 1.05 * exact.strategy(t, x)).passed(TOL)


def test_a_linear_term_in_the_cost_does_not_loosen_the_test():
    """Paying 5 for each unit moved, and getting it back at the end, changes no incentive."""

    class Tilted(LinearQuadratic):
        def running_cost(self, t, x, action):
            return super().running_cost(t, x, action) + 5 * self.drift(t, x, action)

        def terminal_cost(self, x):
            return super().terminal_cost(x) - 5 * x

    exact = LinearQuadratic(nx.path_graph(3)).exact(10)
    found = verdict(Tilted(nx.path_graph(3)), lambda t, x: 0.9 * exact.strategy(t, x))
    assert 0.01 / 3 < found.value < 0.03


@pytest.mark.parametrize(
    ("cost", "stationary", "best"),
    [
        (lambda a: a / 2 - a**2 / 2, -0.2, 2.0),  # concave
        (lambda a: a**2 - a**4 / 2, 0.0, 2.0),  # convex nearby
    ],
)
def test_a_stationary_point_that_a_bound_beats_does_not_pass(cost, stationary, best):
    game = Stated(lambda game, t, x, a: cost(a) + x**2, action_bounds=(-0.2, 2.0))
    found = verdict(game, constant(stationary))
    assert not found.passed(TOL) and found.no_minimum is not None
    assert verdict(game, constant(best)).passed(TOL)


def test_a_concave_cost_to_go_sends_a_player_to_the_far_bound():
    class Bold(Stated):
        def terminal_cost(self, x):
            return -((x - 2) ** 2)

    game = Bold(lambda game, t, x, a: 0 * a, push=1.0, action_bounds=(-3.0, 4.0))
    assert verdict(game, constant(4.0), 1).no_minimum is not None
    assert verdict(game, constant(-3.0), 1).passed(TOL)


def test_a_game_in_periods_is_judged_on_its_own_grid():
    game = Stated(lambda game, t, x, a: (a - 1) ** 2 + x**2, horizon=3, dt=1.0)
    assert residuals(game, constant(1.0), seed=0).max() == 0
    assert nash_gap(game, constant(0.0), seed=0).gain.tolist() == pytest.approx([3, 3], rel=0.01)


def test_a_constrained_players_reaction_flows_through_its_bound():
    """Player 1 spends all that player 0's state allows, and that costs player 0."""

    def cost(game, t, x, a):
        return torch.stack([a[:, 0] ** 2 / 2 + a[:, 1], -a[:, 1]], 1)

    def most(t, x):
        return torch.stack([0 * x[:, 0] + 10, x[:, 0]], 1)

    def strategy(foresight):
        return lambda t, x: 0 * x + x.new_tensor([-foresight * (0.9 - t), 100.0])

    game = Stated(cost, push=1.0, action_bounds=(None, most))
    assert verdict(game, strategy(1.0)).passed(TOL)
    assert verdict(game, strategy(0.5)).failing == [0]


@pytest.mark.parametrize("players", [2, 1000])
def test_a_players_own_effect_on_a_mean_counts(players):
    """Cournot firms, whose price falls with the mean output, each have its own cost `x`."""

    def cost(game, t, x, a):
        return a * (x - 3 + 2 * game.population_mean(a)) + a**2 / 2

    def strategy(own_effect):
        def act(t, x):
            mean = (3 - x.mean(1, keepdim=True)) / (3 + own_effect)
            return (3 - x - 2 * mean) / (1 + own_effect)

        return act

    game = Stated(cost, nx.empty_graph(players))
    assert verdict(game, strategy(2 / players)).passed(TOL)
    assert verdict(game, strategy(2 / players), tol=TOL / 10).value < TOL / 10
    assert verdict(game, strategy(0.0)).passed(TOL) == (players > 2)
    gap = nash_gap(game, strategy(1.2), [0, 1], steps=3, seed=0)
    assert (gap.gain > 4 * gap.stderr).all()


def test_a_thousand_firms_who_each_move_the_price_are_judged():
    def cost(game, t, x, a):
        return a * (x - 1003 + 1000 * game.population_mean(a)) + a**2 / 2

    def strategy(slope):
        return lambda t, x: (1003 - x.mean(1, True)) / 1002 - slope * (x - x.mean(1, True))

    game = Stated(cost, nx.empty_graph(1000))
    assert verdict(game, strategy(1 / 2), 3).passed(TOL)
    assert not verdict(game, strategy(0.7), 3).passed(TOL)


@pytest.mark.parametrize(("miss", "passes"), [(0.003, True), (0.05, False)])
def test_beside_a_fee_an_action_is_as_wrong_as_it_is_far_from_the_kink(miss, passes):
    """Small trades are not worth the fee. Newton's step from beside zero would be about 0.4."""
    game = Stated(lambda game, t, x, action: 0.4 * action.abs() + (action - x) ** 2 / 2)

    def strategy(t, x):
        return torch.nn.functional.softshrink(x, 0.4) + miss

    assert verdict(game, strategy).passed(TOL) == passes
