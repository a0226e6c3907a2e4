"""Counterfactuals, tables, periods, bounds that follow the state, and the precision of paths."""

import math

import networkx as nx
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import pyg_ntm
from pyg_ntm.games import LinearQuadratic

BANKS = nx.path_graph(["a", "b", ("c", 1)])


def test_two_runs_from_a_later_time_differ_by_the_shock_alone():
    game = LinearQuadratic(BANKS, sigma=0.7)
    exact, shock = game.exact(10), torch.tensor([0.0, -1, 0])
    whole = exact.simulate(5, seed=3)
    rest, hit = (exact.simulate(5, seed=3, t0=whole.t[4], x0=whole.x[4] + s) for s in (0, shock))
    assert_close((rest.t, rest.x, rest.action), (whole.t[4:], whole.x[4:], whole.action[4:]))
    before = sum(0.1 * game.running_cost(0, whole.x[k], whole.action[k]) for k in range(4))
    assert_close(before + rest.cost, whole.cost)
    for step in range(4, 10):
        shock = shock + 0.1 * game.drift(0, shock[None], exact.strategy(step / 10, shock))[0]
    assert_close(hit.x[-1] - rest.x[-1], shock.expand(5, 3))


@pytest.mark.parametrize("t0", [0.45, -0.1, 1.0, math.nan, "soon"])
def test_a_start_off_the_grid_is_refused(t0):
    with pytest.raises(ValueError, match="t0"):
        LinearQuadratic(BANKS).exact(10).simulate(t0=t0)


def test_any_strategy_plays_in_any_game_with_the_same_noise():
    game = LinearQuadratic(BANKS)
    exact = game.exact(5)
    own, gain = exact.simulate(7, seed=1), torch.stack([exact.gain(k / 5) for k in range(5)])
    for strategy, steps in (
        (exact, None),
        (exact.strategy, None),
        (lambda t, x: -x @ gain[round(5 * t)].float().T, 5),
        (lambda t, x: own.action[round(5 * t)].numpy(), 5),
    ):
        run = pyg_ntm.simulate(game, strategy, 7, steps=steps, seed=1)
        assert_close((run.x, run.cost), (own.x, own.cost))
    other = LinearQuadratic(BANKS, a=0, sigma=0, passive="a")
    run = pyg_ntm.simulate(other, lambda t, x: 2, x0=[0, 0, 1], dt=0.5)
    assert run.x.shape == (3, 1000, 3) and run.x[-1, 0].tolist() == [0, 2, 3]
    with pytest.raises(ValueError, match="broadcasts to"):
        pyg_ntm.simulate(game, lambda t, x: x[:, :2])
    with pytest.raises(ValueError, match="another order"):
        pyg_ntm.simulate(LinearQuadratic(nx.path_graph([("c", 1), "b", "a"])), exact)


def test_a_table_summarises_each_time_and_player():
    run = LinearQuadratic(BANKS).exact(5).simulate(200, seed=0)
    table = run.to_frame()
    assert table.player.tolist() == ["a", "b", ("c", 1)] * 6
    (row,) = table[(table.t == 0.6) & (table.player == "b")].itertuples()
    for name, values in (("x", run.x[3, :, 1]), ("action", run.action[3, :, 1])):
        truth = [
            values.mean(),
            values.std() / 200**0.5,
            *values.quantile(torch.tensor([0.05, 0.95])),
        ]
        found = [getattr(row, f"{name}_{part}") for part in ("mean", "stderr", "q05", "q95")]
        assert found == pytest.approx([float(value) for value in truth], abs=1e-6)
    assert table.action_mean.isna().tolist() == [False] * 15 + [True] * 3
    x = torch.arange(8.0).view(2, 1, 2, 2)
    vectors = pyg_ntm.games.Simulation(run.t[:2], x, x[:1, ..., 0], x[0, ..., 0]).to_frame()
    assert vectors.x1_mean.tolist() == [1, 3, 5, 7] and np.isnan(vectors.x0_stderr).all()


class Saver(pyg_ntm.Game):
    """Spends from its cash, in yearly periods, and fails at any other time."""

    def __init__(self, least=0.0, horizon=3):
        bounds = least, self.cash
        super().__init__(
            nx.empty_graph(["ann", "bob"]), horizon=horizon, dt=1, action_bounds=bounds
        )
        self.share = self.per_player("share", [1.0, 0.5])

    def cash(self, t, x):
        return self.share * x

    def initial_state(self, paths, generator=None):
        return 1 + torch.rand(paths, 2, generator=generator)

    def drift(self, t, x, action):
        return {0: 0.1, 1: 0.0, 2: 0.3}[t] - action

    def volatility(self, t, x, action):
        return 0.0

    def running_cost(self, t, x, action):
        return (action - 2) ** 2

    def terminal_cost(self, x):
        return 0.0


def test_nobody_spends_more_than_the_state_allows():
    game = Saver()
    run = pyg_ntm.simulate(game, lambda t, x: 9.0, 50, seed=0)
    assert run.t.tolist() == [0, 1, 2, 3] and run.x.min() >= 0
    assert_close(run.action, run.x[:-1] * torch.tensor([1, 0.5]))
    state = game.reset(2, seed=0)
    assert_close(game.step(state, state.x + 5)[0].x, state.x * torch.tensor([0, 0.5]) + 0.1)
    assert game.to(dtype=torch.float32).action_bounds[1](0, state.x).dtype == torch.float32


def test_bounds_that_cross_name_the_player_and_the_time():
    with pytest.raises(ValueError, match="cross for player 'ann' at t = 1"):
        pyg_ntm.simulate(Saver(least=0.2), lambda t, x: 9.0)
    with pytest.raises(ValueError, match="cross for player 'bob' at t = 0"):
        pyg_ntm.solve(Saver(least=0.9))
    game = Saver()
    game.action_bounds = 0, lambda t, x: x.sum(1)
    with pytest.raises(ValueError, match="Saver.action_bounds must return shape"):
        game.reset()


def test_the_papers_methods_refuse_what_they_cannot_follow():
    class Herd(LinearQuadratic):
        def excess(self, x):
            return x - self.population_mean(x)

    for method in ("dp", "bsde"):
        with pytest.raises(ValueError, match="action_bounds that are functions"):
            pyg_ntm.solve(Saver(), method=method)
        with pytest.raises(ValueError, match="cannot follow population_mean"):
            pyg_ntm.solve(Herd(BANKS), method=method)


def test_a_game_in_periods_has_one_grid():
    assert Saver().reset(steps=3, dt=1.0).steps == 3
    for grid in ({"steps": 6}, {"dt": 0.5}):
        with pytest.raises(ValueError, match=f"periods of dt=1.*leave out {next(iter(grid))}"):
            Saver().reset(**grid)
    with pytest.raises(ValueError, match="whole number of periods"):
        Saver(horizon=2.5)


class Shifted(LinearQuadratic):
    """The same game, with states and actions measured from other zeros."""

    def __init__(self, state, action):
        super().__init__(nx.cycle_graph(4))
        self.zeros = torch.tensor([[state, 0, 0, 0], [action] * 4], dtype=torch.float64)

    def initial_state(self, paths, generator=None):
        return self.zeros[0] + super().initial_state(paths, generator)

    def excess(self, x):
        return super().excess(x - self.zeros[0])

    def drift(self, t, x, action):
        return super().drift(t, x, action - self.zeros[1])

    def running_cost(self, t, x, action):
        return super().running_cost(t, x, action - self.zeros[1])


class Damping(pyg_ntm.games.Solution):
    def _act(self, t, x):
        return self.game.zeros[1].to(x) - (x - self.game.zeros[0].to(x))


@pytest.mark.parametrize("zeros", [(1e3, 0), (1e6, 0), (1e9, 0), (0, 1e7)])
def test_paths_get_the_precision_that_they_need(zeros):
    plain, game = Damping(Shifted(0, 0), 20).simulate(50, seed=0), Shifted(*zeros)
    run = Damping(game, 20).simulate(50, seed=0)
    assert plain.x.dtype == torch.float32
    assert_close(run.cost.float(), plain.cost, atol=1e-5, rtol=1e-4)
    assert_close((run.x - game.zeros[0]).float(), plain.x, atol=1e-4, rtol=0)
    start = game.reset(9, seed=0).x - game.zeros[0]
    assert_close(start.float(), Shifted(0, 0).reset(9, seed=0).x, atol=1e-4, rtol=0)


@pytest.mark.filterwarnings("ignore:the time step", "ignore:.*gradient")
@pytest.mark.parametrize("options", [{}, {"method": "dp", "iterations": 30}], ids=str)
def test_a_float64_module_is_taken_as_it_is(options, tmp_path):
    class Learned(LinearQuadratic):
        def drift(self, t, x, action):
            return self.net(torch.stack([self.excess(x), action], -1)).squeeze(-1)

    game, truth = Learned(BANKS), LinearQuadratic(BANKS).exact(4).simulate(64, seed=0)
    game.net = torch.nn.Linear(2, 1, bias=False, dtype=torch.float64)
    game.net.weight.data = torch.tensor([[-0.1, 1.0]], dtype=torch.float64)
    pyg_ntm.solve(game, steps=4, seed=0, tol=1e-2, **options).save(tmp_path / "file")
    run = pyg_ntm.load(tmp_path / "file", game).simulate(64, seed=0)
    assert_close(run.cost.mean(), truth.cost.mean(), rtol=0.02, atol=0)
    assert game.net.weight.dtype == torch.float64 and game.net.weight.grad is None
