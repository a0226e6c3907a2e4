"""The one Euler step, with bounds that depend on the state and means over the population."""

import networkx as nx
import pytest
import torch

import pyg_ntm
from pyg_ntm.model.stepper import Stepper, rollout


class Market(pyg_ntm.Game):
    def __init__(self, **options):
        super().__init__(nx.empty_graph(4), action_bounds=(0, self.stock), **options)
        self.size = torch.tensor([1.0, 2.0, 3.0, 4.0])
        self.sectors = torch.tensor([[1, 0], [1, 0], [0, 1], [0, 1]])

    def stock(self, t, x):
        return x * self.size

    def initial_state(self, paths, generator=None):
        return 1 + torch.rand(paths, 4, generator=generator)

    def drift(self, t, x, action):
        return -action / 4

    def volatility(self, t, x, action):
        return 0.0

    def running_cost(self, t, x, action):
        late = self.population_mean(x, self.sectors)[:, :1] if t > 0.85 else 0.0
        return action * (self.population_mean(action) + late)

    def terminal_cost(self, x):
        return x * self.population_mean(x, torch.ones(4)) + self.population_mean(x**2, self.size)


def test_groups_are_the_distinct_weights_of_any_step():
    groups = Stepper(Market(), 10).groups
    expected = [[0.25] * 4, [0.1, 0.2, 0.3, 0.4], [0.5, 0.5, 0, 0], [0, 0, 0.5, 0.5]]
    torch.testing.assert_close(groups.t(), torch.tensor(expected, dtype=torch.float64))
    assert Stepper(pyg_ntm.games.LinearQuadratic(nx.path_graph(2)), 10).groups is None


def test_a_cut_mean_and_the_own_effect_on_it_add_up_to_the_derivative():
    stepper = Stepper(Market(), 10)
    x = stepper.initial(2, 0)
    action = torch.rand_like(x).requires_grad_()
    (whole,) = torch.autograd.grad(stepper.move(0.0, x, action).cost[:, 0].sum(), action)
    with stepper.recording_means(cut=True) as calls:
        cost = stepper.move(0.0, x, action).cost[:, 0].sum()
    (call,) = calls
    direct, by_mean = torch.autograd.grad(cost, (action, call.used))
    assert not direct[:, 1:].any()
    torch.testing.assert_close(direct + (by_mean @ call.weights.t())[..., None], whole)
    with stepper.recording_means(given=[torch.full((2, 1), 3.0)]):
        torch.testing.assert_close(stepper.move(0.0, x, action).cost, 0.3 * action[..., 0])


@pytest.mark.parametrize("weights", [[1, 2], [0, 0, 0, 0], [1, -1, 1, 1], torch.ones(3, 4), {0: 1}])
def test_bad_weights_are_named(weights):
    with pytest.raises(ValueError, match="weights must be"):
        Market().population_mean(torch.ones(3, 4), weights)


def test_a_rollout_keeps_within_bounds_that_follow_the_state():
    stepper = Stepper(Market(passive=[0]), 10)
    x = stepper.initial(2, 0).requires_grad_()
    noise = stepper.noise(2, stepper.generator(0))
    *_, last = rollout(stepper, lambda t, x: torch.full_like(x, 99.0), x, noise, first=3)
    kept = (1 - torch.tensor([0.0, 2, 3, 4], dtype=torch.float64)[:, None] / 40) ** 7
    torch.testing.assert_close(last.after, kept * x)
    torch.testing.assert_close(torch.autograd.grad(last.after.sum(), x)[0], kept.expand_as(x))
