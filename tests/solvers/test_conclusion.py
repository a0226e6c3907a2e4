"""What a solve says before it starts and after it ends."""

import math
import warnings

import networkx as nx
import pytest
import torch

from pyg_ntm import Game, solve


class Steering(Game):
    def __init__(self, cost, force=lambda t, x: 0.0, **frame):
        super().__init__(nx.path_graph(2), **frame)
        self.cost, self.force = cost, force

    def drift(self, t, x, action):
        return action + self.force(t, x)

    def volatility(self, t, x, action):
        return 0.3

    def running_cost(self, t, x, action):
        return action**2 + self.cost(t, x)

    def terminal_cost(self, x):
        return 0.0


def solved(game, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        return solve(game, seed=0, **options), [str(warning.message) for warning in said]


def test_every_fault_of_a_gradient_is_named_before_the_first_step():
    def stop(entry):
        raise KeyboardInterrupt

    game = Steering(
        lambda t, x: x**2 + (x < 0) * (0.33 < t < 0.35), lambda t, x: x.detach().sin() * (t > 0.5)
    )
    with pytest.warns(UserWarning) as said, pytest.raises(KeyboardInterrupt):
        solve(game, seed=0, progress=stop)
    jump, detached = (str(warning.message) for warning in said)
    assert jump.startswith("running_cost has a jump") and "t=0.34" in jump and "sigmoid" in jump
    assert detached.startswith("drift changes in a way") and "detach" in detached


def test_a_jump_is_warned_of_once_and_stays_in_the_message():
    eq, said = solved(Steering(lambda t, x: x**2 + (x < 0) / 10), steps=4)
    assert sum("has a jump" in text for text in said) == 1 and "has a jump" in eq.message


def yearly(t, x):
    return (x - [0, 3, -3, 3, 0][round(t)]) ** 2 * 4


def test_a_check_that_cannot_run_keeps_the_answer():
    eq, said = solved(Steering(yearly, horizon=5.2), steps=5)
    assert eq.converged and eq.grid_error == math.inf
    assert "the time step could not be checked (IndexError" in said[0]


def test_a_game_in_periods_is_called_at_no_other_times():
    times = set()
    eq, said = solved(Steering(lambda t, x: times.add(t) or yearly(t, x), horizon=5, dt=1.0))
    assert eq.converged and eq.grid_error == 0 and not said and times == {0, 1, 2, 3, 4}


def test_a_steep_terminal_cost_is_no_reason_for_a_finer_grid():
    """The actions along the path are 3.5% from the continuous game's."""

    class Docking(Steering):
        def drift(self, t, x, action):
            return torch.stack([x[..., 1], action], -1)

        def volatility(self, t, x, action):
            return 0.0

        def terminal_cost(self, x):
            return 1e6 * ((x[..., 0] - 1) ** 2 + x[..., 1] ** 2)

    eq, said = solved(Docking(lambda t, x: 0.0, state_dim=2))
    assert not said and 1 / 3 < eq.grid_error / 0.035**2 < 3


def test_growth_that_the_grid_understates_is_a_reason():
    """Nobody minds the states, so the strategy is the same on every grid. The paths are not."""
    eq, said = solved(Steering(lambda t, x: 0.0, lambda t, x: 4 * x), steps=20)
    euler, exact = (torch.arange(1, 21) * rate for rate in (math.log(1.2), 0.2))
    truth = float((euler.exp() - exact.exp()).square().sum() / exact.exp().square().sum())
    assert 1 / 3 < eq.grid_error / truth < 3 and "steps=" in said[0]
