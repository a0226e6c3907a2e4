import networkx as nx
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch_geometric.data import Data

import pyg_ntm
from pyg_ntm.games import LinearQuadratic


def test_takes_any_kind_of_states_at_any_time(cycle_equilibrium, states):
    x, strategy = states(5, 10), cycle_equilibrium.strategy
    for t in (0, 0.013, 0.99, 1.0):
        expected = strategy(t, x)
        exact = cycle_equilibrium.game.exact().strategy(t, x)
        assert (expected - exact).square().sum() < 3e-3 * exact.square().sum()
        for form in (x.numpy(), Data(x=x), x.double(), x.clone().requires_grad_()):
            torch.testing.assert_close(strategy(t, form).float(), expected)
    assert strategy(0, x.half()).dtype == torch.float16 and strategy(0, x[0]).shape == (10,)
    assert torch.autograd.gradcheck(lambda x: strategy(0.5, x), x.double().requires_grad_())


def test_refuses_bad_states_and_times(cycle_equilibrium):
    with pytest.raises(ValueError, match=r"\[paths, 10\]"):
        cycle_equilibrium.strategy(0, torch.zeros(10, 3))
    with pytest.raises(ValueError, match="outside the horizon"):
        cycle_equilibrium.strategy(1.1, torch.zeros(3, 10))


def test_influence_matches_the_exact_gains(cycle_equilibrium):
    for t in (0.0, 0.5, 0.98):
        influence = cycle_equilibrium.influence(t)
        assert influence.is_sparse
        gain = cycle_equilibrium.game.exact(50).gain(t).float()
        torch.testing.assert_close(influence.to_dense(), -gain, rtol=0, atol=0.015)


@pytest.mark.parametrize("policy", ["ntm", "fnn"])
def test_influence_is_the_jacobian(brief, policy):
    game = LinearQuadratic(nx.random_labeled_tree(25, seed=0), spread=0)
    equilibrium = brief(game, policy=policy, depth=2)
    # At time 0 every path is at the origin, so the mean is one Jacobian.
    x = torch.zeros(25)
    expected = torch.autograd.functional.jacobian(lambda x: equilibrium.strategy(0, x), x)
    torch.testing.assert_close(equilibrium.influence(0).to_dense(), expected)
    rows = equilibrium.influence(0, players=[3]).to_dense()
    torch.testing.assert_close(rows[3], expected[3])
    assert not rows[:3].any()


@settings(max_examples=12, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 99),
    depth=st.integers(1, 3),
    policy=st.sampled_from(["ntm", "ntm-per-player", "cheb", "gcn"]),
)
def test_a_strategy_sees_as_far_as_its_depth(brief, states, seed, depth, policy):
    graph = nx.random_labeled_tree(14, seed=seed)
    equilibrium = brief(LinearQuadratic(graph), policy=policy, depth=depth, steps=2, iterations=4)
    hops = nx.single_source_shortest_path_length(graph, 0)
    x, beyond = states(8, 14), torch.tensor([hops[node] > depth for node in graph])
    actions = [equilibrium.strategy(0.1, x + moved)[:, 0] for moved in (0, beyond, ~beyond)]
    assert torch.equal(actions[0], actions[1]) and not torch.equal(actions[0], actions[2])


class Leashed(pyg_ntm.Game):
    """Nobody may do more than the state of the player two places on allows."""

    def __init__(self):
        super().__init__(nx.cycle_graph(7), dt=0.5, action_bounds=(-9, self.most))

    def most(self, t, x):
        return {0: 2, 0.5: 3}[t] * x.roll(-2, 1) - 1

    def initial_state(self, paths, generator=None):
        return torch.rand(paths, 7, generator=generator) / 4

    def drift(self, t, x, action):
        return 0.0

    def volatility(self, t, x, action):
        return 0.0

    def running_cost(self, t, x, action):
        return action**2

    def terminal_cost(self, x):
        return 0.0


def test_a_strategy_follows_bounds_that_are_functions_or_says_that_it_cannot(tmp_path):
    free = Leashed()
    free.action_bounds = None
    idle, game, x = pyg_ntm.solve(free, seed=0), Leashed(), torch.arange(7.0) / 40
    eq = pyg_ntm.Equilibrium(game, idle._policy, idle._architecture, idle._outcome)
    for t in (0.5, 0.8, 1.0):  # the last period's bounds hold to its end
        torch.testing.assert_close(eq.strategy(t, x), 3 * x.roll(-2) - 1)
    torch.testing.assert_close(eq.influence(0.2).to_dense(), 2 * torch.eye(7).roll(2, 1))
    with pytest.raises(ValueError, match="cross for player 5 at t = 0.5"):
        eq.strategy(0.7, x - 9 * (x == 0))
    eq.save(tmp_path / "file")
    loaded, alone = pyg_ntm.load(tmp_path / "file", Leashed()), pyg_ntm.load(tmp_path / "file")
    assert torch.equal(loaded.simulate(3, seed=0).action, eq.simulate(3, seed=0).action)
    for use in (lambda: alone.strategy(0, x), lambda: pyg_ntm.simulate(free, alone)):
        with pytest.raises(ValueError, match="action_bounds of Leashed are functions"):
            use()
    assert pyg_ntm.solve(free, start=alone, seed=0).converged
    with pytest.raises(ValueError, match="other action_bounds"):
        pyg_ntm.load(tmp_path / "file", free)
