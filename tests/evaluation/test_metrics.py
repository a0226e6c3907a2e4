import math

import networkx as nx
import numpy as np
import pytest
import torch
from suite import comparisons

from pyg_ntm import DivergenceError
from pyg_ntm.evaluation import metrics
from pyg_ntm.evaluation.metrics import has_cheap_error, mre, rmse, strategy_error
from pyg_ntm.games import Cubic, LinearQuadratic, Portfolio, Solution
from pyg_ntm.games.exact import balls

CYCLE = LinearQuadratic(nx.cycle_graph(10))


class Scaled(Solution):
    """Another solution's actions times a factor: the error is (factor - 1)²."""

    def __init__(self, other, factor):
        super().__init__(other.game, other.steps)
        self.other, self.factor = other, factor

    def _act(self, t, x):
        return self.factor * self.other._act(t, x)


class Myopic(Solution):
    def _act(self, t, x):
        return -0.7 * self.game.laplacian(x)


class Changed(LinearQuadratic):
    def terminal_cost(self, x):
        return x**4


def test_the_error_is_a_relative_mean_square():
    exact, before = CYCLE.exact(10), torch.get_rng_state()
    assert strategy_error(exact) == 0
    assert strategy_error(Scaled(exact, 1.1), paths=5) == pytest.approx(0.01, rel=1e-4)
    assert torch.equal(before, torch.get_rng_state())


def test_the_error_of_chosen_players():
    solution = Scaled(Portfolio(nx.path_graph("abc")).exact(2), torch.tensor([1, 1.5, 1]))
    assert strategy_error(solution, players=[0, "c"]) == 0
    for players in ["b"], "b", 1, torch.tensor([1]), np.array([1, 1]):
        assert strategy_error(solution, players=players) == pytest.approx(0.25)
    for players in [3], [-1], ["d"], [True], []:
        with pytest.raises(ValueError, match="player"):
            strategy_error(solution, players=players)


def test_the_error_tells_other_answers_from_the_nash_equilibrium():
    assert strategy_error(comparisons.social_optimum(CYCLE)) == pytest.approx(0.24, abs=0.02)
    assert strategy_error(comparisons.open_loop_equilibrium(CYCLE)) > 5e-3
    assert strategy_error(comparisons.do_nothing(CYCLE)) == 1


@pytest.mark.parametrize(
    "graph, options",
    [
        (nx.star_graph(119), {"q": 0.5}),
        (nx.complete_bipartite_graph(5, 115), {"hops": 2, "c": [1, 3] * 60}),
        (nx.barabasi_albert_graph(120, 1, seed=0), {}),
        (nx.watts_strogatz_graph(120, 4, 0.1, seed=0), {"eps": np.linspace(0.3, 3, 120)}),
        (nx.watts_strogatz_graph(120, 4, 0.1, seed=0), {"c": 50, "horizon": 3}),
        (nx.disjoint_union(nx.grid_2d_graph(10, 11), nx.empty_graph(10)), {"hops": 2}),
    ],
)
def test_balls_match_the_whole_answer_within_their_own_estimate(graph, options, monkeypatch):
    monkeypatch.setattr(balls, "_SIZES", (24, 48))
    game, players = LinearQuadratic(graph, **options), np.array([0, 3, 77, 119])
    run, local = game.exact(10).simulate(128, seed=0), balls.LocalGains(game, players, 10)
    actions = torch.stack([local.actions(step, run.x[step]) for step in range(10)])
    truth = run.action[:, :, players]
    assert (actions - truth).square().sum() / truth.square().sum() < local.lost + 1e-11
    assert local.lost < (0.1 if "horizon" in options else 1e-3)


def test_a_large_game_has_the_error_of_a_small_one_that_looks_the_same():
    small, large = (Myopic(LinearQuadratic(nx.cycle_graph(n)), 5) for n in (40, 3000))
    assert strategy_error(large) == pytest.approx(strategy_error(small), rel=0.05)


def test_the_hub_of_a_large_star_is_measured():
    """A hub's gain on its own state hardly changes once it has many leaves."""
    small, large = (Myopic(LinearQuadratic(nx.star_graph(n)), 5) for n in (100, 3000))
    errors = [strategy_error(solution, players=[0], paths=512) for solution in (small, large)]
    assert errors[1] == pytest.approx(errors[0], rel=0.1)


def test_balls_that_are_too_small_give_way_to_the_whole_answer_or_a_refusal(monkeypatch):
    monkeypatch.setattr(balls, "_SIZES", (8,))
    monkeypatch.setattr(metrics, "_WHOLE_IS_CHEAP", 10)
    solution = Scaled(LinearQuadratic(nx.wheel_graph(40)).exact(5), 1.1)
    assert strategy_error(solution, players=[0]) == pytest.approx(0.01, rel=1e-4)
    monkeypatch.setattr(metrics, "_WHOLE_IS_BEARABLE", 10)
    with pytest.raises(ValueError, match="reach too many players.*nash_gap"):
        strategy_error(solution, players=[0])


def test_which_errors_are_cheap():
    large, pair = nx.cycle_graph(2000), nx.path_graph(2)
    for game in CYCLE, LinearQuadratic(large), Portfolio(large), Cubic(pair):
        assert has_cheap_error(game)
    for game in Cubic(large), Changed(pair), LinearQuadratic(nx.gnm_random_graph(900, 9000, 0)):
        assert not has_cheap_error(game)
    with pytest.raises(ValueError, match="overrides terminal_cost"):
        strategy_error(Myopic(Changed(large), 5))


def expected_rmse(coarse, fine, steps):
    """The limit of many paths, from the joint covariance of both paths and the noise so far."""
    game, n, ratio = coarse.game, coarse.game.num_players, steps // coarse.steps
    eye, h = np.eye(n), 1 / steps
    reversion = game.a * game.laplacian(torch.eye(n).double()).numpy()
    ours, theirs, noise = np.split(np.eye(3 * n), 3)
    covariance, sums = game.spread**2 / 3 * (ours + theirs).T @ (ours + theirs), np.zeros(4)
    for step in range(steps):
        held, gain = coarse.gain(step * h).numpy(), fine.gain(step * h).numpy()
        rows = ours - theirs, theirs, held @ ours - gain @ theirs, gain @ theirs
        sums += [np.trace(row @ covariance @ row.T) for row in rows]
        move = np.vstack([ours, (eye - h * (reversion + gain)) @ theirs, noise])
        covariance = move @ covariance @ move.T
        covariance += h * game.sigma**2 * (theirs + noise).T @ (theirs + noise)
        if (step + 1) % ratio == 0:
            move = np.vstack(
                [(eye - h * ratio * (reversion + held)) @ ours + noise, theirs, 0 * noise]
            )
            covariance = move @ covariance @ move.T
    return sums[0] / sums[1], sums[2] / sums[3]


def test_the_floor_that_the_grid_sets_on_the_papers_rmse():
    exact = CYCLE.exact(50)
    state, action = expected_rmse(exact, CYCLE.exact(), 1000)
    assert (state, action) == pytest.approx((1.885e-2, 2.497e-2), rel=0.01)
    result = rmse(exact, paths=500, runs=6)
    assert abs(result.state - state) < 4 * result.state_std / 6**0.5 < 0.05 * state
    assert abs(result.action - action) < 4 * result.action_std / 6**0.5 < 0.05 * action


def test_a_baseline_on_the_same_grid_meets_the_same_noise():
    exact = Portfolio(nx.path_graph(3), spread=0).exact(5)
    result = rmse(Scaled(exact, 1.2), exact, paths=7, runs=1)
    assert (result.state, result.action) == pytest.approx((0.04, 0.04), rel=1e-4)
    assert math.isnan(result.state_std)
    # Constant holdings end in the same place on any grid, if the common noise is shared too.
    assert mre(exact, paths=50, baseline_steps=20) < 1e-5


def test_mre_matches_exact_costs():
    game = LinearQuadratic(nx.star_graph(3))
    social, nash = comparisons.social_optimum(game, 10), game.exact(10)
    truth = (comparisons.expected_costs(social) / comparisons.expected_costs(nash) - 1).abs().max()
    assert mre(social, nash) == pytest.approx(float(truth), rel=0.05)


@pytest.mark.parametrize("metric", [strategy_error, rmse, mre])
def test_bad_arguments_are_named(metric):
    exact = CYCLE.exact(4)
    with pytest.raises(ValueError, match="different games"):
        metric(exact, LinearQuadratic(nx.cycle_graph(10), horizon=2).exact(4))
    with pytest.raises(ValueError, match="paths must be"):
        metric(exact, paths=0)
    with pytest.raises(ValueError, match="expected what solve"):
        metric(CYCLE)
    with pytest.raises(DivergenceError):
        metric(Scaled(exact, math.nan), exact, paths=2)


def test_grids_that_do_not_nest_are_refused():
    with pytest.raises(ValueError, match="multiple of the solution's 4"):
        rmse(CYCLE.exact(4), CYCLE.exact(6))
