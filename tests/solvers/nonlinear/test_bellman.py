"""The right side of the Bellman equation, against finite differences and quadrature."""

import math

import networkx as nx
import numpy as np
import pytest
import torch
from suite.games import Plain

from pyg_ntm.graphs.balls import links
from pyg_ntm.model.stepper import Stepper
from pyg_ntm.nn.gabor_net import GaborWeights
from pyg_ntm.runtime.distributed import ALONE
from pyg_ntm.solvers.induction.domain import action_domain
from pyg_ntm.solvers.induction.job import Job
from pyg_ntm.solvers.induction.operating_point import starting_point
from pyg_ntm.solvers.nonlinear.bellman import Bellman, Stage
from pyg_ntm.solvers.nonlinear.features import choose_features
from pyg_ntm.solvers.nonlinear.moments import next_moments
from pyg_ntm.solvers.nonlinear.next_value import NextValue
from pyg_ntm.solvers.settings import Settings

STEPS, PATHS, UNITS = 4, 3, 2


class Own(Plain):
    """An action enters its own player's drift, noises and cost."""

    def drift(self, t, x, action):
        return action.sin() + self.neighbour_mean(x) - x

    def volatility(self, t, x, action):
        return 0.3 + 0.1 * action**2

    def common_volatility(self, t, x, action):
        return 0.2 + 0.1 * action

    def running_cost(self, t, x, action):
        return action**2 + action * x.cos() + self.laplacian(x) ** 2


class Spilling(Own):
    def drift(self, t, x, action):
        return super().drift(t, x, action) + self.neighbour_mean(action).tanh()

    def running_cost(self, t, x, action):
        return super().running_cost(t, x, action) + (x - self.neighbour_mean(action)) ** 2


class Mixed(Plain):
    def drift(self, t, x, action):
        return torch.stack([x[..., 1], action[..., 0] + self.neighbour_mean(x[..., 0]).sin()], -1)

    def noise_matrix(self, t, x, action):
        return x.new_tensor([[0.3, 0.1, 0], [-0.2, 0.1, 0.2]]) * (1 + action[..., None] / 4)

    def common_volatility(self, t, x, action):
        return 0.1 + 0.1 * action

    def running_cost(self, t, x, action):
        return action.square().sum(-1) + self.laplacian(x[..., 0]) ** 2


class Market(Plain):
    def drift(self, t, x, action):
        return action + 3 * self.population_mean(action).sin()

    def running_cost(self, t, x, action):
        return action**2 + 20 * (1 + x * x) * self.population_mean(action.exp())


class Growing(Plain):
    def drift(self, t, x, action):
        return x * action

    def volatility(self, t, x, action):
        return self.noise * x

    def running_cost(self, t, x, action):
        return action**2 - x.log()


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def bellman_of(game, objective="nash"):
    """With next values of random weights, and in two blocks of players."""
    stepper = Stepper(game, STEPS)
    given = dict.fromkeys(Settings.__dataclass_fields__)
    settings = Settings(**given | {"objective": objective, "steps": STEPS, "tol": 1e-3})
    job = Job(stepper, settings, action_domain(stepper), links(game.graph), ALONE)
    point, n = starting_point(job, 0), stepper.players
    projection = choose_features(job, point, n * stepper.d if n <= 6 else 3, None)
    size, edges = projection.size, UNITS * bool(len(projection.owner))
    shapes = [(n, size, 1), (n, 0, 1), (n, 0, size)]
    shapes += [(n, 1, k) for k in (1, size, size**2, 0, 3 * UNITS, 3 * edges)]
    shapes += [(2, UNITS, size + 1), (2, edges, 4 * stepper.d + 1)]
    weights = GaborWeights._make(0.3 * normal(*shape, seed=k) for k, shape in enumerate(shapes))
    next_value = NextValue(stepper, projection, [slice(0, n // 2), slice(n // 2, n)])
    return Bellman(job, point.structure, next_value), Stage(0.0, weights)


def point_of(stepper):
    x = 0.5 * normal(PATHS, stepper.players, stepper.d, seed=40)
    return x, 0.5 * normal(PATHS, stepper.players, stepper.m, seed=41)


PLANE = {"state_dim": 2, "action_dim": 2, "discount": 0.3}
GAMES = {
    "own action": lambda: Own(nx.path_graph(5), frame={"discount": 0.3}),
    "own action, local features": lambda: Own(nx.cycle_graph(20)),
    "state bounds": lambda: Own(nx.path_graph(3), frame={"state_bounds": (-0.6, 0.9)}),
    "moves others": lambda: Spilling(nx.path_graph(5)),
    "noise matrix": lambda: Mixed(nx.path_graph(4), frame=PLANE),
    "means of few": lambda: Market(nx.empty_graph(5), noise=0.3),
    "means of many": lambda: Market(nx.empty_graph(70), noise=0.3),
}


@pytest.mark.parametrize("objective", ["nash", "social"])
@pytest.mark.parametrize("kind", GAMES)
def test_gradients_are_the_differences_of_values(kind, objective):
    bellman, stage = bellman_of(GAMES[kind](), objective)
    x, action = point_of(bellman.stepper)
    gradient, value = bellman.gradients(stage, x, action)
    torch.testing.assert_close(value, bellman.values(stage, x, action))
    players, stride = bellman.stepper.players, 1e-5
    for i in range(0, players, 1 + players // 6):
        for c in range(bellman.stepper.m):
            nudge = torch.zeros_like(action)
            nudge[:, i, c] = stride
            more, less = (bellman.values(stage, x, action + side * nudge) for side in (1, -1))
            change = (more - less).sum(1) if objective == "social" else (more - less)[:, i]
            torch.testing.assert_close(gradient[:, i, c], change / 2 / stride, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("kind", ["own action, local features", "noise matrix", "means of few"])
def test_values_are_the_cost_and_the_mean_of_sampled_next_values(kind):
    bellman, stage = bellman_of(GAMES[kind]())
    stepper, projection = bellman.stepper, bellman.projection
    x, action = (part[:1] for part in point_of(stepper))
    move, count = stepper.move(0.0, x, action), 100_000 // stepper.players
    own, common = stepper.draw(count, stepper.generator(0))
    noise = (move.own @ own[..., None])[..., 0] if stepper.mixes_noise else move.own * own
    noise = noise if move.common is None else noise + move.common * common
    after = move.mean + torch.cat([noise, -noise])
    features = projection(projection.standardised(after.permute(1, 2, 0)))
    pairs = projection.evaluate(features, stage.next_value).view(-1, 2, count).mean(1)
    right = move.cost[0] + stepper.decay * pairs.mean(1)
    miss = (bellman.values(stage, x, action)[0] - right).abs()
    assert (miss < 4.5 * pairs.std(1) / math.sqrt(count)).all()


def moments_and_truth(game, x):
    """The mean and variance of the standardised next state, and the same by a fine quadrature."""
    bellman, _ = bellman_of(game)
    stepper, projection = bellman.stepper, bellman.projection
    x = torch.tensor(x, dtype=torch.float64)[:, None, None].expand(-1, stepper.players, 1)
    move = stepper.move(0.0, x, torch.zeros_like(x))
    z = torch.as_tensor(np.linspace(-6, 6, 6001))
    weight = (-z * z / 2).softmax(0)
    after = stepper.inside(move.mean + move.own * z[:, None, None, None])
    y = projection.standardised(after.permute(2, 3, 0, 1).flatten(2)).unflatten(2, (len(z), -1))
    mean = weight @ y
    found = next_moments(stepper, projection, move)
    return found, mean, weight @ (y - mean[:, :, None]).square(), projection


def test_moments_at_a_bound_are_those_of_the_cut_gaussian():
    class Cut(Plain):
        def drift(self, t, x, action):
            return action + 0.5 * (x - 1.5)

        def running_cost(self, t, x, action):
            return action**2 + x**4

    game = Cut(nx.path_graph(2), noise=0.4, start=1.0, frame={"state_bounds": (0, 3)})
    found, mean, variance, _ = moments_and_truth(game, [0.0, 0.1, 0.2, 0.5, 1.5, 2.7, 3.0])
    torch.testing.assert_close(found.mean, mean, rtol=0, atol=1e-5)
    torch.testing.assert_close(found.own, variance, rtol=1e-4, atol=1e-7)


def test_moments_of_a_logarithm_are_near_those_of_quadrature():
    game = Growing(nx.path_graph(2), noise=0.2, start=1.0)
    found, mean, variance, projection = moments_and_truth(game, [0.1, 1.0, 1000.0])
    assert projection.has_logarithms
    # A step's noise is a tenth of the state, which lowers the logarithm's mean by 5e-3.
    assert ((found.mean - mean) * projection.scale).abs().max() < 2e-5
    torch.testing.assert_close(found.own, variance, rtol=2e-3, atol=0)
