"""A file knows its game: it rebuilds a built-in one, and tells any other from it."""

import math
from contextlib import contextmanager

import networkx as nx
import pytest
import torch
from torch.testing import assert_close

import pyg_ntm
from pyg_ntm import as_graph
from pyg_ntm.equilibrium import container, identity
from pyg_ntm.games import LinearQuadratic, Solution
from pyg_ntm.model import dynamics

PAIR = nx.path_graph(2)


def arrows(back=5.0, reverse=False):
    graph = nx.DiGraph()
    graph.add_weighted_edges_from([("a", "b", 100), ("b", "a", back), ("c", "b", 1)])
    return as_graph(graph, weight="weight", directed=True, reverse=reverse)


RULES = {"horizon": math.inf, "discount": 0.5, "passive": "c", "state_bounds": (-0.4, None)}


class Decay(Solution):
    def _act(self, t, x):
        return dynamics.clip(-x, dynamics.action_limits(self.game))


def through_a_file(game, path):
    record, tensors = identity.describe(game)
    container.write(path, record, tensors | identity.visits(Decay(game, 4, 0.25)))
    return container.read(path)


@pytest.mark.parametrize("family", [LinearQuadratic, type("Own", (LinearQuadratic,), {})])
def test_rules_and_directions_are_saved_and_rebuilt(family, tmp_path):
    game = family(arrows(), **RULES)
    saved = through_a_file(game, tmp_path / "file")
    rebuilt = identity.rebuild(*saved)
    assert identity.difference(game, *saved, start=True) is None
    assert torch.equal(rebuilt.graph.edge_index, game.graph.edge_index)
    assert torch.equal(rebuilt.graph.edge_weight, game.graph.edge_weight)
    assert dynamics.features(rebuilt) == ["horizon=inf", "discount", "passive", "state_bounds"]
    assert_close(dynamics.action_limits(rebuilt), dynamics.action_limits(game))
    assert identity.difference(game, *through_a_file(rebuilt, tmp_path / "again")) is None
    if family is LinearQuadratic:
        first, second = (Decay(g, 9, 0.25).simulate(5, seed=0).cost for g in (game, rebuilt))
        assert torch.equal(first, second)


@pytest.mark.parametrize(
    ("graph", "change", "reason"),
    [
        (arrows(), {"discount": 0.4}, "discount is 0.5, not 0.4"),
        (arrows(), {"horizon": 3.0}, "horizon is inf"),
        (arrows(), {"passive": "a"}, "passive"),
        (arrows(), {"passive": None}, "passive"),
        (arrows(), {"state_bounds": (-0.5, None)}, "state_bounds"),
        (arrows(back=6), {}, "edge weights"),
        (arrows(reverse=True), {}, "another graph"),
        (nx.path_graph("abc"), {}, "with directions"),
    ],
)
def test_other_rules_or_directions_make_another_game(graph, change, reason, tmp_path):
    saved = through_a_file(LinearQuadratic(arrows(), **RULES), tmp_path / "file")
    assert reason in identity.difference(LinearQuadratic(graph, **RULES | change), *saved)


def test_a_noise_matrix_is_compared_entry_by_entry(tmp_path):
    class Mixed(LinearQuadratic):
        def noise_matrix(self, t, x, action):
            return self.matrix

    game = Mixed(PAIR)
    game.matrix = torch.tensor([0.1, 0.2])
    saved = through_a_file(game, tmp_path / "file")
    assert identity.difference(game, *saved) is None
    game.matrix = torch.tensor([0.3, 0.0])
    assert "noise_matrix" in identity.difference(game, *saved)
    assert "noise_matrix" in identity.difference(LinearQuadratic(PAIR), *saved)


class Capped(pyg_ntm.Game):
    """Only the players' own actions take the states to the cap."""

    def __init__(self, cap=8.0, center=0.0, size=0.1):
        super().__init__(PAIR, action_bounds=(torch.tensor([-0.1, -0.3]), None))
        self.cap, self.center, self.size = cap, center, size
        self.target = self.per_player("target", torch.tensor([9.1, 9.3]))

    def drift(self, t, x, action):
        return action

    def volatility(self, t, x, action):
        return 0.1

    def running_cost(self, t, x, action):
        return action**2 + 0.1 * x.clamp(max=self.cap)

    def terminal_cost(self, x):
        return 20 * (x - self.target) ** 2

    def initial_state(self, paths, generator=None):
        return self.center + self.size * torch.randn(paths, 2, generator=generator)


@contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.filterwarnings("ignore::pyg_ntm.ConvergenceWarning")
def test_games_are_compared_where_their_states_go(tmp_path):
    path = tmp_path / "run"
    solved = pyg_ntm.solve(Capped(), steps=4, tol=0.05, seed=0, checkpoint=path)
    assert solved.simulate(seed=0).x[-1].min() > 7
    with pytest.raises(ValueError, match="another game: its running_cost"):
        pyg_ntm.solve(Capped(cap=6.0), steps=4, tol=0.05, seed=0, checkpoint=path)
    with pytest.raises(ValueError, match="another game: its running_cost"):
        pyg_ntm.load(path, game=Capped(cap=6.0))


@pytest.mark.parametrize(
    "dtypes", [(torch.float32, torch.float64), (torch.float64, torch.float32)], ids=str
)
def test_a_checkpoint_outlives_a_change_of_default_dtype(brief, tmp_path, dtypes):
    def interrupt(entry):
        if entry["iteration"] == 3:
            raise KeyboardInterrupt

    with default_dtype(dtypes[0]), pytest.raises(KeyboardInterrupt):
        brief(Capped(), checkpoint=tmp_path / "run", progress=interrupt)
    with default_dtype(dtypes[1]):
        for other in (Capped(center=0.2), Capped(size=0.3)):
            with pytest.raises(ValueError, match="its initial_state"):
                brief(other, checkpoint=tmp_path / "run")
        begun = pyg_ntm.load(tmp_path / "run").history
        resumed = brief(Capped(), checkpoint=tmp_path / "run")
        assert begun and resumed.history[: len(begun)] == begun and len(resumed.history) == 8
        assert (resumed.simulate(9, seed=0).action >= torch.tensor([-0.1, -0.3]).float()).all()


class Audited(pyg_ntm.Game):
    """One player's term is changed at one step, beside a constant and at any scale."""

    def __init__(self, term, change, step=17, fixed=0.0, scale=1.0, players=300):
        super().__init__(nx.cycle_graph(players), action_bounds=(None, self.most))
        self.term, self.step, self.fixed, self.scale = term, step, fixed, scale
        self.change = change * (torch.arange(players) == players // 3)

    def factor(self, term, t):
        return 1 + self.change * (term == self.term and round(50 * t) == self.step)

    def most(self, t, x):
        return (9 + x) * self.factor("action_bounds", t)

    def drift(self, t, x, action):
        return action * self.factor("drift", t)

    def volatility(self, t, x, action):
        return 0.3 * self.factor("volatility", t)

    def running_cost(self, t, x, action):
        fine = (x - 1) ** 2 * self.factor("running_cost", t) + (x > 0) * self.factor("jump", t)
        return self.fixed + self.scale * (action**2 + fine)

    def terminal_cost(self, x):
        return 0.0


@pytest.mark.parametrize(
    ("term", "options"),
    [
        ("running_cost", {"step": 0}),
        ("running_cost", {"step": 49, "fixed": 1e15}),
        ("running_cost", {"scale": 1e-30}),
        ("running_cost", {"scale": 1e40}),
        ("jump", {"fixed": 1e7, "players": 4}),
        ("drift", {}),
        ("volatility", {}),
        ("action_bounds", {}),
    ],
    ids=str,
)
def test_a_change_for_one_player_at_one_step_makes_another_game(term, options):
    game = Audited(term, 0.0, **options)
    record, tensors = identity.describe(game)
    tensors |= identity.visits(Decay(game, 50))
    assert identity.difference(Audited(term, 0.0, **options), record, tensors, start=True) is None
    reason = identity.difference(Audited(term, 0.1, **options), record, tensors)
    assert f"its {term.replace('jump', 'running_cost')} gives other values" in reason


def test_a_start_far_from_zero_is_compared_by_its_spread():
    def game(center):
        return Capped(center=torch.tensor([center] * 2, dtype=torch.float64))

    record, tensors = identity.describe(game(1e9))
    tensors |= identity.visits(Decay(game(1e9), 4))
    assert identity.difference(game(1e9), record, tensors, start=True) is None
    assert "initial_state" in identity.difference(game(1e9 + 0.1), record, tensors, start=True)
