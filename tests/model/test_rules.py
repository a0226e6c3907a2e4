"""Discounts, endless games, passive nodes, bounds on states, mixed noise and neighbours' means."""

import math
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import torch
from torch.testing import assert_close

from pyg_ntm import Game, as_graph
from pyg_ntm.games import Cubic, LinearQuadratic, Portfolio, Solution
from pyg_ntm.model import dynamics
from pyg_ntm.model.grid import time_grid
from pyg_ntm.model.stepper import Stepper
from pyg_ntm.solvers.gradient.own_gradients import sweep
from pyg_ntm.solvers.gradient.sampling import draw_scenario

GRAPH = nx.path_graph(["a", "b", "price"])


class Costs(Game):
    def drift(self, t, x, action):
        return action

    def running_cost(self, t, x, action):
        return (action**2 + x**2).reshape(*x.shape[:2], -1).sum(-1)


class Endless(Costs):
    def volatility(self, t, x, action):
        return 0.0


class Calm(Endless):
    def terminal_cost(self, x):
        return 3 * x**2


class Mixed(Costs):
    def noise_matrix(self, t, x, action):
        return self.matrix.to(x)

    def common_volatility(self, t, x, action):
        return 0.5

    def terminal_cost(self, x):
        return 0.0


class Decay(Solution):
    def _act(self, t, x):
        return dynamics.clip(-x, dynamics.action_limits(self.game))


def episode(game, x0, **grid):
    state, total, done = game.reset(1, seed=0, **grid), 0, False
    state.x = x0[None]
    while not done:
        state, cost, done = game.step(state, -state.x)
        total = total + cost
    return state, total[0]


def test_costs_are_discounted_from_the_start_of_each_step():
    game, x0 = Calm(GRAPH, horizon=2, discount=0.3), torch.tensor([1.0, 2, 3])
    ratio = math.exp(-0.3 * 0.5) * 0.5**2
    truth = x0**2 * (sum(ratio**k for k in range(4)) + 3 * ratio**4)
    assert_close(Decay(game, 4).simulate(x0=x0).cost[0], truth)
    assert_close(episode(game, x0, dt=0.5)[1], truth)


@pytest.mark.parametrize("family", [Endless, Calm])
def test_an_endless_game_sums_its_geometric_series(family):
    game, x0 = family(GRAPH, horizon=math.inf, discount=0.5), torch.tensor([1.0, 2, 3])
    ratio = math.exp(-0.5 * 0.1) * 0.9**2
    solution = Decay(game, *time_grid(game, dt=0.1))
    assert_close(solution.simulate(x0=x0).cost[0], 0.2 * x0**2 / (1 - ratio))
    short, (state, cost) = solution.simulate(x0=x0, steps=7), episode(game, x0, dt=0.1, steps=7)
    assert_close(short.t, 0.1 * torch.arange(8))
    assert_close(short.cost[0], 0.2 * x0**2 * (1 - ratio**7) / (1 - ratio))
    assert_close((cost, state.x, state.t), (short.cost[0], short.x[-1], 0.7))
    assert_close(solution.strategy(1e9, x0), -x0)
    for t in (-1, math.inf):
        with pytest.raises(ValueError, match="outside"):
            solution.strategy(t, x0)


def test_the_grid_follows_steps_or_dt():
    game, endless = Calm(GRAPH, horizon=2.1), Endless(GRAPH, horizon=math.inf, discount=1)
    assert time_grid(game) == (50, 0.042)
    assert time_grid(game, dt=0.7) == time_grid(game, dt=0.8) == time_grid(game, 3, 0.7)
    assert time_grid(endless, dt=0.5) == (19, 0.5)  # exp(-9.5) < 1e-4 < exp(-9)
    with pytest.raises(ValueError, match="disagree"):
        time_grid(game, 4, 0.7)
    with pytest.raises(ValueError, match="needs dt"):
        endless.reset(steps=5)


def test_an_endless_game_may_not_depend_on_time():
    class Twice(Endless):
        def running_cost(self, t, x, action):
            return 0.96**t * action**2

    with pytest.raises(ValueError, match="Twice.running_cost depends on t"):
        Twice(GRAPH, horizon=math.inf, discount=0.1).reset(dt=1)


def test_a_passive_node_neither_acts_nor_pays():
    class Undefined(Calm):
        def running_cost(self, t, x, action):
            return action**2 / action**2

    game = Undefined(GRAPH, passive="price", action_bounds=(-5, -1))
    run = Decay(game, 2).simulate(x0=torch.tensor([2.0, 4, 7]))
    assert run.x[-1, 0].tolist() == [0.5, 1, 7] and run.cost[0].tolist() == [1.75, 4, 0]
    assert_close(episode(game, torch.tensor([2.0, 4, 7]), steps=2)[1], run.cost[0])
    action = torch.tensor([[-2.0, -2, 0]], requires_grad=True)
    game.step(game.reset(steps=2), action)[0].x.sum().backward()
    assert action.grad.tolist() == [[0.5, 0.5, 0]]


@pytest.mark.parametrize(
    ("graph", "passive", "mask"),
    [
        (nx.path_graph([5, 0, 1]), [0], [0, 1, 0]),
        (nx.path_graph([5, 0, 1]), torch.tensor([5, 1]), [1, 0, 1]),
        (nx.path_graph(["7", "8"]), 7, [1, 0]),
        (nx.grid_2d_graph(1, 3), (0, 2), [0, 0, 1]),
        (nx.grid_2d_graph(1, 3), {(0, 0), (0, 2)}, [1, 0, 1]),
        (GRAPH, [], [0, 0, 0]),
    ],
)
def test_passive_nodes_go_by_name(graph, passive, mask):
    assert (~Stepper(Calm(graph, passive=passive), 2).active).tolist() == mask


def test_states_are_cut_to_their_bounds():
    game = Calm(GRAPH, state_bounds=([0.3, -1, -1], 0.4))
    assert_close(
        Decay(game, 2).simulate(x0=torch.full((3,), 0.4)).x[-1, 0], torch.tensor([0.3, 0.1, 0.1])
    )
    state = game.reset(50, seed=0)
    assert state.x[:, 0].min() == 0.3 and state.x.max() == 0.4
    assert (game.step(state, torch.full((50, 3), 99.0))[0].x == 0.4).all()


@pytest.mark.parametrize(
    ("d", "matrix"),
    [(2, [[1.0], [-1.0]]), (2, [[1.0, 0, 0.5], [0.3, 1, 0]]), (None, [[0.6, 0.8]])],
)
def test_a_noise_matrix_gives_its_covariance(d, matrix):
    game = Mixed(nx.path_graph(2), horizon=0.25, spread=0, state_dim=d, action_dim=d)
    game.matrix = matrix = torch.tensor(matrix)
    common = torch.kron(torch.ones(2, 2), 0.25 * torch.eye(d or 1))
    truth, paths = 0.25 * (torch.block_diag(*[matrix @ matrix.T] * 2) + common), 40_000
    state, stepper = game.reset(paths, steps=1, seed=0), Stepper(game, 1)
    zero = stepper.initial(paths, 0)
    for x in (
        game.step(state, state.x)[0].x,
        Decay(game, 1).simulate(paths, seed=0).x[-1],
        stepper.after(stepper.move(0, zero, zero), *stepper.draw(paths, stepper.generator(0))),
    ):
        assert_close(x.flatten(1).T.cov().float(), truth, atol=0.01, rtol=0)


def test_the_most_derived_noise_counts_unless_it_is_a_helper():
    class Replaced(Calm):
        def noise_matrix(self, t, x, action):
            return 1.0

    class Restored(Replaced):
        def volatility(self, t, x, action):
            return 0.0

    class Helped(Replaced):
        def drift(self, t, x, action):
            return sum(self.noise_matrix(t, x, action) * a for a in [action])

    class OtherArguments(Calm):
        def noise_matrix(self):
            return torch.eye(3)

    class Both(Calm):
        volatility, noise_matrix = Calm.volatility, Replaced.noise_matrix

    def noisy(family):
        return bool(Decay(family(GRAPH, spread=0), 1).simulate(seed=0).x.any())

    assert [noisy(f) for f in (Replaced, Restored, Helped, OtherArguments)] == [1, 0, 0, 0]
    with pytest.warns(UserWarning, match="defines both"):
        assert noisy(Both)


@pytest.mark.parametrize("shape", [(3, 2, 2), (4, 1), (1, 1, 1, 1, 1), (0,)])
def test_a_noise_matrix_of_the_wrong_shape_is_named(shape):
    game = Mixed(nx.path_graph(2), state_dim=2, action_dim=2)
    game.matrix = torch.ones(shape)
    with pytest.raises(ValueError, match=r"Mixed.noise_matrix must return.*\[paths, 2, 2, k\]"):
        game.reset()


class Everything(Game):
    def drift(self, t, x, action):
        return action[..., None] * self.neighbour_mean(x) + 1

    def noise_matrix(self, t, x, action):
        return 0.3 * torch.stack([x, x.flip(-1) * action[..., None], 1 + 0 * x], -1)

    def running_cost(self, t, x, action):
        return action**2 + (x - self.neighbour_mean(x)).square().sum(-1)

    def terminal_cost(self, x):
        return x.sum(-1) ** 2


@pytest.mark.parametrize("horizon", [1.0, math.inf])
def test_the_adjoint_sweep_and_the_stepper_follow_every_rule(horizon):
    rules = {"discount": 0.7, "passive": [3], "state_bounds": (None, 0.8)}
    game, steps, h = Everything(nx.cycle_graph(4), horizon=horizon, state_dim=2, **rules), 4, 0.25
    stepper = Stepper(game, steps, h)
    scenario = draw_scenario(stepper, 1, np.ones((steps, 4), np.float32), 0)

    def strategy(t, x):
        return 0.5 + torch.tanh(x.roll(1, 1) - x).sum(-1)

    def costs(change):
        x, total = scenario.x0.double(), 0
        for step in range(steps):
            action = stepper.clip(0, x, (strategy(0, x) + change[step])[..., None])
            move, (own, common) = stepper.move(step * h, x, action), scenario.noise(step)
            total = total + math.exp(-0.7 * step * h) * move.cost
            x = stepper.after(move, own, common)
        return (total + stepper.decay**steps * stepper.final_cost(x))[0]

    signs, change = (
        torch.from_numpy(scipy.linalg.hadamard(4, float)),
        stepper.low.new_zeros(steps, 4),
    )
    found = [*sweep(lambda t, x: strategy(t, x)[..., None], scenario, signs, math.inf)][::-1]
    assert 0 < (found[-1][1].after == 0.8).float().mean() < 1
    assert_close(sum(stepper.decay**k * now.cost[0] for k, now, _ in found), costs(change))
    slopes = torch.stack([(by[..., 0] * signs).mean(0) * stepper.decay**k for k, _, (by,) in found])
    truth = torch.autograd.functional.jacobian(costs, change).diagonal(dim1=0, dim2=2)
    assert_close(slopes[:, :3], truth[:, :3])
    assert not truth[:, 3].any() and truth[:, :3].all()


def test_a_neighbours_mean_is_weighted_and_a_lone_node_gets_its_own():
    graph = nx.empty_graph(5)
    graph.add_weighted_edges_from([(0, 1, 1), (0, 2, 3), (3, 2, 0)])
    game, x = Calm(as_graph(graph, weight="weight")), torch.tensor([[1.0, 2, 6, 7, 9]])
    assert game.neighbour_mean(x).tolist() == [[5, 1, 1, 7, 9]]
    vectors = torch.stack([x, -x], -1).double().requires_grad_()
    assert game.neighbour_mean(vectors)[..., 1].tolist() == [[-5, -1, -1, -7, -9]]
    assert torch.autograd.gradcheck(game.neighbour_mean, vectors)
    with pytest.raises(ValueError, match="N = 5"):
        game.neighbour_mean(x[0])


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        (Calm, {"discount": -1}, "discount must be"),
        (Calm, {"discount": [0.1] * 3}, "discount must be one number"),
        (LinearQuadratic, {"horizon": math.inf}, "unless discount is positive"),
        (Portfolio, {"horizon": math.inf, "discount": 1}, "only cost falls at its end"),
        (Calm, {"passive": ["prize"]}, "no node 'prize'"),
        (Calm, {"passive": [False, False, True]}, "names of nodes"),
        (Calm, {"passive": list(GRAPH)}, "at least one player"),
        (Calm, {"state_bounds": (1, 0)}, "state_bounds must have low <= high"),
        (Calm, {"state_bounds": ([1, 2], 3)}, "state_bounds.*broadcast"),
    ],
)
def test_bad_rules_are_named(family, options, message):
    with pytest.raises(ValueError, match=message):
        family(GRAPH, **options)


@pytest.mark.parametrize("family", [LinearQuadratic, Cubic, Portfolio])
@pytest.mark.parametrize("rule", [{"discount": 0.1}, {"passive": 0}, {"state_bounds": (0, 1)}])
def test_an_exact_answer_of_another_game_is_refused(family, rule):
    with pytest.raises(ValueError, match=f"uses {next(iter(rule))}"):
        family(nx.path_graph(2), **rule).exact()


@pytest.mark.parametrize(
    "form",
    [lambda p: p, lambda p: p.expand(3), lambda p: [p, 1, 1], lambda p: dict.fromkeys(GRAPH, p)],
)
def test_a_parameter_keeps_its_gradient(form):
    eps = torch.ones((), requires_grad=True)
    game, x = LinearQuadratic(GRAPH, eps=form(eps)).to(dtype=torch.float32), torch.eye(3)[:1]
    game.running_cost(0.0, x, x)[0, 0].backward()
    assert eps.grad == 0.5


def test_threads_share_a_game_and_leave_it_as_it_was():
    class Viewing(LinearQuadratic):
        def drift(self, t, x, action):
            return super().drift(t, x, action.view(-1).view_as(x))

    game = Viewing(nx.cycle_graph(4))
    before, random_state = dict(vars(game)), torch.get_rng_state()

    def slopes(seed):
        game.reset()
        stepper = Stepper(game, 20, dtype=torch.float32)
        scenario = draw_scenario(stepper, 8, np.ones((20, 1), np.float32), seed)
        return [by for *_, by in sweep(lambda t, x: -x, scenario, torch.ones(8, 4), 0)]

    with ThreadPoolExecutor(4) as pool:
        assert_close(list(pool.map(slopes, range(12))), list(map(slopes, range(12))))
    assert vars(game).keys() == before.keys() and all(vars(game)[k] is v for k, v in before.items())
    assert torch.equal(torch.get_rng_state(), random_state)
