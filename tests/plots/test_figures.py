import io
import sys
import warnings

import matplotlib
import networkx as nx
import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from matplotlib.text import Text

import pyg_ntm
from pyg_ntm import plots
from pyg_ntm.evaluation import NashGap
from pyg_ntm.games import LinearQuadratic
from pyg_ntm.plots.layout import layout, links

NAMES = [r"$\nope$", "_hidden", "A & B $1", "x" * 300, "007"]


class Plane(pyg_ntm.Game):
    def __init__(self, graph):
        super().__init__(graph, state_dim=2, action_dim=2)

    def drift(self, t, x, action):
        return action

    def volatility(self, t, x, action):
        return 0.3

    def running_cost(self, t, x, action):
        return action.square().sum(-1) / 2

    def terminal_cost(self, x):
        return self.laplacian(x).square().sum(-1) / 2


def rough(game, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pyg_ntm.ConvergenceWarning)
        return pyg_ntm.solve(game, steps=4, iterations=4, seed=0, **options)


@pytest.fixture(scope="module")
def eq():
    return rough(LinearQuadratic(nx.path_graph(NAMES), eps=[1, 2, 3, 4, 5]))


@pytest.fixture(scope="module")
def large():
    return rough(LinearQuadratic(nx.cycle_graph(450)), paths=16)


def curves(axes):
    return np.array([line.get_ydata() for line in axes.lines]).T


def test_paths_show_both_solutions_and_their_difference(eq):
    figure = plots.paths(eq, players=[3, 0], seed=2)
    ours, exact = eq.simulate(1, seed=2), eq.game.exact(4).simulate(1, seed=2)
    for axes, part in zip(figure.axes, ("x", "action"), strict=True):
        mine, truth = (getattr(run, part)[:, 0, [3, 0]] for run in (ours, exact))
        assert np.allclose(curves(axes), torch.cat([truth, mine], 1))
        assert np.allclose(curves(axes.child_axes[0]), (mine - truth).abs())


def test_the_planner_is_not_held_against_the_equilibrium(eq):
    planner = rough(eq.game, objective="social")
    assert not plots.paths(planner).axes[1].child_axes
    assert not plots.paths(eq, False).axes[1].child_axes
    assert plots.paths(planner, eq).axes[1].child_axes


def test_a_large_game_has_exact_actions_from_balls(large):
    states, actions = plots.paths(large, players=[7]).axes
    x, exact = large.simulate(1, seed=0).x, large.game.exact(4)
    truth = [exact.strategy(step / 4, x[step])[0, 7] for step in range(4)]
    assert np.allclose(curves(actions)[:, 0], truth, atol=3e-3) and not states.child_axes


def test_convergence_shows_the_history(eq):
    costs, tests = plots.convergence(eq).axes
    assert curves(costs)[:, 0].tolist() == [entry["cost"] for entry in eq.history]
    assert tests.lines[0].get_ydata()[-1] == pytest.approx(eq.history[-1]["residual"])


def test_network_colours_each_player_at_its_place(eq):
    places = {name: (index, index**2) for index, name in enumerate(NAMES)}
    relative = torch.tensor([0.03, 0.01])
    gap = NashGap(torch.tensor([4, 1]), relative, relative, relative, relative)
    for values, expected in (
        (gap, {4: 3, 1: 1}),
        ([5, 3, np.nan, 9, 1], {0: 5, 1: 3, 3: 9, 4: 1}),
        (None, dict(enumerate(eq.simulate(8192, seed=0).cost.mean(0).tolist()))),
    ):
        dots = plots.network(eq, values, positions=places).axes[0].collections[-1]
        drawn = dict(zip(dots.get_offsets()[:, 0].tolist(), dots.get_array().tolist(), strict=True))
        assert drawn == pytest.approx(expected)


def test_influence_shows_the_matrix_and_points_at_who_reacts(eq):
    arrows, matrix, _ = plots.influence(eq, 0.25, players=[2, 0, 1]).axes
    truth = eq.influence(0.25).to_dense()[[2, 0, 1]][:, [2, 0, 1]].numpy()
    assert np.allclose(matrix.images[0].get_array(), truth, atol=1e-6)
    reacting, source = np.unravel_index(np.argmax(np.abs(truth) * (1 - np.eye(3))), (3, 3))
    widest = max(arrows.patches, key=lambda arrow: arrow.get_linewidth())
    assert np.allclose(widest._posA_posB, arrows.collections[-1].get_offsets()[[source, reacting]])


def test_vectors():
    eq = rough(Plane(nx.path_graph(3)))
    norms = eq.influence(0.5).to_dense().view(3, 2, 3, 2).square().sum((1, 3)).sqrt()
    assert np.allclose(plots.influence(eq).axes[1].images[0].get_array(), norms, atol=1e-6)
    drawn = curves(plots.paths(eq, players=[2], component=1).axes[0])
    assert np.allclose(drawn[:, 0], eq.simulate(1, seed=0).x[:, 0, 2, 1])


def test_every_component_has_a_panel():
    eq = rough(Plane(nx.path_graph(3)))
    run, panels = eq.simulate(1, seed=0), plots.paths(eq, players=[2]).axes
    assert len(panels) == 4 and np.allclose(curves(panels[3])[:, 0], run.action[:, 0, 2, 1])


def test_strategy_has_the_exact_slopes():
    exact = LinearQuadratic(nx.path_graph(3)).exact(4)
    for axes, node in zip(plots.strategy(exact, 1, 2, times=[0.5]).axes, (1, 2), strict=True):
        slope = np.polyfit(*axes.lines[0].get_data(), 1)[0]
        assert slope == pytest.approx(-float(exact.gain(0.5)[1, node]), rel=1e-3)


def test_a_response_is_the_shock_carried_on_by_the_exact_gains():
    game = LinearQuadratic(nx.path_graph("abc"), a=0.0)
    exact, shock = game.exact(4), torch.tensor([0.0, -1, 0], dtype=torch.float64)
    states, actions = plots.response(exact, {"b": -1}, 0.5, players=["a", "b"], paths=8).axes
    change = (-exact.gain(0.5) @ shock).tolist()
    assert states.lines[2].get_xdata().tolist() == [0.5, 0.75, 1]
    assert states.lines[2].get_ydata()[:2] == pytest.approx([-1, -1 + change[1] / 4], abs=1e-5)
    assert actions.lines[1].get_ydata()[0] == pytest.approx(change[0], abs=1e-5)
    with pytest.raises(ValueError, match="shock names 'z'"):
        plots.response(exact, {"z": 1})


def test_arrows_follow_a_directed_graph():
    game = LinearQuadratic(pyg_ntm.as_graph(nx.DiGraph([(0, 1), (2, 1)]), directed=True))
    heads = (
        plots.network(game, [1, 2, 3], positions=[(0, 0), (1, 0), (1, 1)]).axes[0].collections[1]
    )
    assert sorted(zip(heads.U, heads.V, strict=True)) == [(0, -1), (1, 0)]


def test_a_large_graph_gets_few_names(large):
    assert plots.influence(large).axes[1].images[0].get_array().shape == (30, 30)
    assert 1 <= len(plots.network(large.game, np.arange(450)).axes[0].texts) <= 5


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["paths", "network", "influence"])
def test_names_are_text_and_nothing_global_changes(eq, name, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)  # importing it now fails
    before = dict(dict.items(matplotlib.rcParams)), torch.get_rng_state(), np.random.get_state()[2]
    figure = getattr(plots, name)(eq, **({"players": range(5)} if name == "paths" else {}))
    figure.savefig(io.BytesIO(), dpi=60)  # mathtext would fail on the first name
    texts = {text.get_text() for text in figure.findobj(Text)}
    assert set(NAMES[:3]) <= texts and max(map(len, texts)) < 80
    assert dict(dict.items(matplotlib.rcParams)) == before[0]
    assert torch.get_rng_state().equal(before[1]) and np.random.get_state()[2] == before[2]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_single_player_in_the_users_figure():
    eq = rough(LinearQuadratic(nx.empty_graph(1)))
    for name in plots.__all__:
        figure = Figure()
        assert getattr(plots, name)(eq, figure=figure) is figure and figure.axes


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda eq: plots.paths(eq.game), "solution must be"),
        (lambda eq: plots.paths(eq, players=["nobody"]), "unknown player"),
        (lambda eq: plots.paths(eq, component=1), "component must be below 1"),
        (lambda eq: plots.paths(eq, LinearQuadratic(nx.path_graph(2)).exact(4)), "another game"),
        (lambda eq: plots.network(eq, [1, 2]), "each of the 5 players"),
        (lambda eq: plots.network(eq, range(5), positions={}), "positions must"),
        (lambda eq: plots.network(eq.game), "without values"),
        (lambda eq: plots.influence(eq, 2.0), "outside the horizon"),
        (lambda eq: plots.convergence(eq, figure=plots.convergence(eq)), "empty Matplotlib"),
    ],
)
def test_bad_input_is_named(eq, draw, cause):
    with pytest.raises(ValueError, match=cause):
        draw(eq)


@pytest.mark.parametrize(
    ("graph", "is_local"),
    [
        (nx.grid_2d_graph(6, 6), True),
        (nx.grid_2d_graph(40, 40), True),
        (nx.disjoint_union(nx.cycle_graph(300), nx.path_graph(300)), True),
        (nx.star_graph(1000), False),
        (nx.empty_graph(500), False),
        (nx.empty_graph(7), False),
    ],
    ids=str,
)
def test_layout_parts_players_and_keeps_neighbours_near(graph, is_local):
    adjacency = links(pyg_ntm.as_graph(graph))
    points = layout(adjacency)
    size, width = len(points), np.ptp(points, axis=0).max()
    cells = np.unique((points / width * 3 * size**0.5).astype(int), axis=0)
    assert len(cells) > size / 2
    if is_local:
        ends = points[np.stack(adjacency.nonzero())]
        assert np.linalg.norm(ends[0] - ends[1], axis=1).mean() < 2 * width / size**0.5
