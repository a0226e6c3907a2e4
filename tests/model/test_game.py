import networkx as nx
import numpy as np
import pytest
import torch
from torch_geometric.data import Data

from pyg_ntm import DivergenceError
from pyg_ntm.games import Cubic, Game, LinearQuadratic, Portfolio, Solution

GRAPH = nx.lollipop_graph(3, 2)
LAPLACIAN = torch.tensor(nx.normalized_laplacian_matrix(GRAPH).toarray())


class Herding(Game):
    def drift(self, t, x, action):
        return t * action

    def volatility(self, t, x, action):
        return 0.0

    def running_cost(self, t, x, action):
        return action**2

    def terminal_cost(self, x):
        return self.laplacian(x) ** 2


class Feedback(Solution):
    def _act(self, t, x):
        return -(1 + t) * x


def test_the_three_games_follow_their_equations():
    x, action = torch.randn(
        2, 4, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )
    average, a = torch.eye(5) - LAPLACIAN, torch.linspace(0, 1, 5).double()
    game, gap = (
        LinearQuadratic(GRAPH, a=a, q=0.3, eps=2, c=3, hops=3),
        x @ average.matrix_power(3) - x,
    )
    close = torch.testing.assert_close
    close(game.drift(0, x, action), a * gap + action)
    close(game.running_cost(0, x, action), action**2 / 2 - 0.3 * action * gap + gap**2)
    close(game.terminal_cost(x), 1.5 * gap**2)
    best = game.hamiltonian_minimizer(0, x, action).requires_grad_()
    (game.drift(0, x, best) * action + game.running_cost(0, x, best)).sum().backward()
    close(best.grad, torch.zeros_like(x))
    close(Cubic(GRAPH, a=2).drift(0, x, action), 2 * (x @ average - x) ** 3 + action)
    cost = Portfolio(GRAPH, delta=2, theta=0.4).terminal_cost(x)
    close(cost, torch.exp(-(x - 0.4 * x @ average) / 2))


def test_an_episode_matches_a_simulation_and_the_euler_scheme():
    game = Herding(GRAPH, horizon=2)
    solution, state = Feedback(game, 4), game.reset(3, steps=4, seed=0)
    assert isinstance(state, Data) and torch.equal(state.edge_index, game.graph.edge_index)
    run, total, ends = solution.simulate(3, x0=state.x), 0, []
    for t in (0, 0.5, 1, 1.5):
        before, action = state, solution.strategy(state.t, state)
        state, cost, done = game.step(before, action)
        assert before.t == t
        torch.testing.assert_close(state.x, before.x + 0.5 * t * action)
        total, ends = total + cost, [*ends, done]
    assert ends == [False, False, False, True]
    torch.testing.assert_close(state.x, run.x[-1])
    torch.testing.assert_close(total, run.cost)
    torch.testing.assert_close(
        total, (run.action**2).sum(0) / 2 + (state.x @ LAPLACIAN.float()) ** 2
    )
    with pytest.raises(ValueError, match="call reset"):
        game.step(state, action)


def test_a_step_has_own_and_common_noise_of_the_right_size():
    game = Portfolio(GRAPH, mu=1, nu=0.6, sigma=0.8, spread=0)
    state = game.step(game.reset(40_000, steps=4, seed=0), torch.ones(40_000, 5))[0]
    torch.testing.assert_close(state.x.mean(0), torch.full((5,), 0.25), atol=0.01, rtol=0)
    torch.testing.assert_close(state.x.T.cov(), (0.36 * torch.eye(5) + 0.64) / 4, atol=0.01, rtol=0)


def test_a_step_clips_actions_and_passes_gradients():
    game = Herding(GRAPH, action_bounds=(None, 1))
    action = torch.tensor([[-3.0, 0, 0.5, 2, 9]], requires_grad=True)
    game.step(game.reset(1, steps=2), action)[1].sum().backward()
    assert action.grad.tolist() == [[-3, 0, 0.5, 0, 0]]


def test_simulations_repeat_with_a_seed_and_leave_the_global_state_alone():
    game, before = LinearQuadratic(GRAPH), torch.get_rng_state()
    exact = game.exact(6)
    run, ends = exact.simulate(7, seed=1), exact.simulate(7, seed=1, keep_paths=False)
    assert (run.t.shape, run.x.shape, run.action.shape) == ((7,), (7, 7, 5), (6, 7, 5))
    assert torch.equal(run.cost, ends.cost) and torch.equal(run.x[[0, -1]], ends.x)
    assert not torch.equal(run.cost, exact.simulate(7, seed=2).cost)
    assert not torch.equal(exact.simulate(7).cost, exact.simulate(7).cost)
    assert torch.equal(game.reset(2, seed=3).x, game.reset(2, seed=3).x)
    assert torch.equal(before, torch.get_rng_state())


def test_a_strategy_takes_any_form_of_states():
    exact, x = LinearQuadratic(GRAPH).exact(5), torch.linspace(-1, 1, 10).double().view(2, 5)
    truth = -x @ exact.gain(0.5).T
    for given in x, x.numpy(), Data(x=x):
        torch.testing.assert_close(exact.strategy(0.5, given), truth)
    torch.testing.assert_close(exact.strategy(0.5, x[0]), truth[0])
    torch.testing.assert_close(exact.strategy(0.5, x.half()), truth.half(), atol=2e-3, rtol=0)


def test_a_simulation_that_blows_up_says_so():
    with pytest.raises(DivergenceError, match="raise steps"):
        Feedback(Cubic(GRAPH, a=1000), 10).simulate(4, seed=0)


def test_parameters_can_be_given_by_name():
    game = LinearQuadratic(nx.path_graph(["b", "a"]), c={"a": 1, "b": 2})
    assert game.c.tolist() == [2, 1]
    assert game.to(dtype=torch.float32).c.dtype == torch.float32 and game.c.dtype == torch.float64


@pytest.mark.parametrize(
    "kind, options, message",
    [
        (LinearQuadratic, {"q": 2}, "q² must not exceed eps"),
        (Cubic, {"q": [0, 0, 0, 0, 2]}, "q² must not exceed eps"),
        (LinearQuadratic, {"horizon": 0}, "horizon must be a positive"),
        (LinearQuadratic, {"horizon": np.inf}, "horizon must be a positive"),
        (LinearQuadratic, {"spread": -1}, "spread must be"),
        (LinearQuadratic, {"hops": 1.5}, "hops must be a positive whole"),
        (LinearQuadratic, {"a": [1, 2]}, "a must be one number or have length 5"),
        (LinearQuadratic, {"c": -1}, "c must not be negative"),
        (LinearQuadratic, {"sigma": np.nan}, "sigma must be finite"),
        (LinearQuadratic, {"eps": "high"}, "eps must be a number"),
        (LinearQuadratic, {"eps": {0: 1}}, "eps must have one entry for each player; check 1"),
        (Portfolio, {"delta": 0}, "delta.*must be positive"),
        (Portfolio, {"nu": 0, "sigma": 0}, "must not both be zero"),
        (Herding, {"action_bounds": (1, 0)}, "low <= high"),
        (Herding, {"action_bounds": ([1, 2], 3)}, "broadcast"),
        (Herding, {"state_dim": 0}, "state_dim must be a positive whole"),
    ],
)
def test_bad_parameters_are_named(kind, options, message):
    with pytest.raises(ValueError, match=message):
        kind(GRAPH, **options)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda game: game.exact(0), "steps must be a positive whole"),
        (lambda game: game.reset(0), "paths must be a positive whole"),
        (lambda game: game.step(torch.zeros(1, 5), torch.zeros(1, 5)), "Data that reset"),
        (lambda game: game.step(game.reset(2), torch.zeros(3, 5)), "action has 3 paths"),
        (lambda game: game.step(game.reset(2), torch.zeros(2, 4)), r"shape \[paths, 5\]"),
        (lambda game: game.exact(2).strategy(0, torch.zeros(5, 2)), r"shape \[paths, 5\]"),
        (lambda game: game.exact(2).strategy(-0.1, torch.zeros(5)), "outside the horizon"),
        (lambda game: game.exact(2).strategy(np.nan, torch.zeros(5)), "outside the horizon"),
        (lambda game: game.exact(2).simulate(3, x0=torch.zeros(2, 5)), "x0 holds 2 paths"),
        (lambda game: game.exact(2).simulate(x0=[np.nan] * 5), "x0 must be finite"),
        (lambda game: game.exact(2).simulate(10**13), "GiB.*lower paths"),
        (lambda game: Herding(GRAPH).exact(), "no exact equilibrium is known for Herding"),
        (lambda game: Game(GRAPH).reset(), "must define drift"),
    ],
)
def test_bad_calls_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(LinearQuadratic(GRAPH))


@pytest.mark.parametrize(
    "method, wrong",
    [
        ("drift", lambda self, t, x, action: action.T),
        ("drift", lambda self, t, x, action: x @ torch.ones(2, 2)),
        ("volatility", lambda self, t, x, action: torch.ones(4)),
        ("common_volatility", lambda self, t, x, action: x[..., None]),
        ("running_cost", lambda self, t, x, action: (action**2).sum(1)),
        ("running_cost", lambda self, t, x, action: (action**2).mean()),
        ("terminal_cost", lambda self, x: None),
        ("initial_state", lambda self, paths, generator: torch.zeros(5)),
    ],
)
def test_a_method_of_the_wrong_shape_is_named(method, wrong):
    with pytest.raises(ValueError, match=f"Wrong.{method}"):
        type("Wrong", (Herding,), {method: wrong})(GRAPH).reset()
