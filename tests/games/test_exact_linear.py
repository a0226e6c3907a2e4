import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from suite import comparisons

from pyg_ntm import as_graph
from pyg_ntm.games import LinearQuadratic

TWO_HOPS = {"a": 0.3, "q": 0.4, "eps": 0.7, "c": 2.0, "hops": 2}
# Player 0's first three gains at t = 0, continuous and on 50 steps. Then, on 50 steps: its cost,
# the price of anarchy, and its gaps when all do nothing and at the social optimum.
REFERENCE = {
    "cycle": (
        LinearQuadratic(nx.cycle_graph(10)),
        [0.7060302503, -0.2797179639, -0.0530436095],
        [0.6993067481, -0.2760580324, -0.0532976017],
        [0.1760951652, 1.0578505335, 0.1151898326, 0.0101020805],
    ),
    "star": (
        LinearQuadratic(nx.star_graph(9)),
        [0.4711756184, -0.1570585395, -0.1570585395],
        [0.4689672, -0.1563224, -0.1563224],
        [0.1918840240, 1.0223647672, 0.1439344485, 0.0231801397],
    ),
    "path": (
        LinearQuadratic(nx.path_graph(6), **TWO_HOPS),
        [0.3852334103, 0.0, -0.2412999049],
        [0.3844984144, 0.0, -0.2404498375],
        [0.0611320624, 1.0479508341, 0.0397216363, 0.0023178320],
    ),
    "karate": (
        LinearQuadratic(nx.karate_club_graph()),
        [0.7488253594, -0.0870799485, -0.0662533141],
        [0.7418455142, -0.0865667372, -0.0657111623],
        [0.1697425029, 1.0183817055, 0.1058725856, 0.0054436030],
    ),
}


def random_game(seed, players=6):
    """A weighted adjacency matrix, perhaps not connected, and parameters for each player."""
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.uniform(0.2, 3, (players, players)) * (rng.random((players,) * 2) < 0.5), 1)
    ranges = {"a": (0, 1), "sigma": (0.1, 1), "q": (-0.5, 0.5), "eps": (0.3, 3), "c": (0, 3)}
    return upper + upper.T, {name: rng.uniform(*ends, players) for name, ends in ranges.items()}


def build(adjacency, parameters, **options):
    return LinearQuadratic(as_graph(adjacency, weight=True), **parameters, **options)


def excess_matrix(game):
    return game.excess(torch.eye(game.num_players, dtype=torch.float64)).numpy()


def integrate(slope, start, horizon):
    return solve_ivp(
        slope, (0, horizon), start, "DOP853", dense_output=True, rtol=1e-10, atol=1e-12
    ).sol


@pytest.mark.parametrize("name", REFERENCE)
def test_reference_figures(name):
    game, continuous, euler, figures = REFERENCE[name]
    assert game.exact().gain(0)[0, :3].tolist() == pytest.approx(continuous, abs=1e-7)
    nash, social = game.exact(50), comparisons.social_optimum(game)
    assert nash.gain(0)[0, :3].tolist() == pytest.approx(euler, abs=1e-9)
    costs = comparisons.expected_costs(nash)
    assert [
        float(costs[0]),
        float(costs.sum() / comparisons.expected_costs(social).sum()),
        comparisons.nash_gap(comparisons.do_nothing(game), 0),
        comparisons.nash_gap(social, 0),
    ] == pytest.approx(figures, abs=1e-9)


@pytest.mark.parametrize(
    "change, options", [({}, {"hops": 2}), ({"c": 50.0}, {"horizon": 10.0}), ({"a": 5.0}, {})]
)
def test_continuous_gains_solve_the_dense_riccati_system(change, options):
    adjacency, parameters = random_game(0)
    game = build(adjacency, parameters | change, **options)
    m, own = excess_matrix(game), np.arange(6)
    a, q, eps, c = (np.broadcast_to(getattr(game, k), 6)[:, None] for k in ("a", "q", "eps", "c"))
    squares = m[:, :, None] * m[:, None]

    def slope(_, flat):
        f = flat.reshape(6, 6, 6)
        g = f[own, own]
        closed = -(a + q) * m - g
        source = g[:, :, None] * g[:, None] + (eps - q**2)[:, None] * squares
        return (f @ closed + closed.T @ f + source).ravel()

    dense, exact = integrate(slope, (c[:, None] * squares).ravel(), game.horizon), game.exact()
    for t in game.horizon * np.array([0, 0.123, 0.5, 0.97, 0.999, 1]):
        truth = q * m + dense(game.horizon - t).reshape(6, 6, 6)[own, own]
        assert np.abs(exact.gain(t).numpy() - truth).max() < 2e-6 * np.abs(truth).max()


@pytest.mark.parametrize("graph, hops", [(nx.petersen_graph(), 1), (nx.cycle_graph(9), 2)])
def test_semi_explicit_solution_on_vertex_transitive_graphs(graph, hops):
    a, q, c = 0.3, 0.6, 1.5
    game = LinearQuadratic(graph, a=a, q=q, eps=q**2, c=c, hops=hops)
    spectrum, basis = np.linalg.eigh(excess_matrix(game))

    # The paper's R, P and F are functions of M, so they act on its eigenvalues.
    def slope(t, r):
        decay, factor = np.exp(-t * (a + q) * spectrum), 1 + c * r * spectrum
        return np.exp(np.log(factor).mean()) * np.mean(spectrum / factor * decay) * decay

    solved, exact = integrate(slope, np.zeros(len(graph)), 1), game.exact()
    for t in (0, 0.4, 1):
        r = solved(1 - t)
        part = basis * (slope(1 - t, r) * c * spectrum / (1 + c * r * spectrum)) @ basis.T
        rows = part.diagonal()[:, None] * part / (part.trace() / len(graph))
        np.testing.assert_allclose(exact.gain(t), q * excess_matrix(game) + rows, atol=1e-6)


def test_closed_form_on_the_complete_graph():
    """Carmona, Fouque and Sun's, whose mean includes the player itself."""
    n, a, q, eps, c = 7, 0.4, 0.3, 1.2, 0.8
    exact = LinearQuadratic(nx.complete_graph(n), a=a, q=q, eps=eps, c=c).exact()
    scale, square = n / (n - 1), 1 - 1 / n**2
    a, q, eps, c = a * scale, q * scale, eps * scale**2, c * scale**2
    root = np.sqrt((a + q) ** 2 + square * (eps - q**2))
    upper, lower = (root - a - q) / square, (-root - a - q) / square
    for t in (0, 0.3, 1):
        shrink = (c - upper) / (c - lower) * np.exp(-2 * root * (1 - t))
        eta = (upper - shrink * lower) / (1 - shrink)
        np.testing.assert_allclose(
            exact.gain(t), (q + eta / scale) * (np.eye(n) - 1 / n), atol=1e-6
        )


@pytest.mark.parametrize("options", [{"hops": 3}, {"horizon": 10.0}])
def test_nobody_gains_by_deviating_from_the_euler_equilibrium(options):
    nash = build(*random_game(1), **options).exact(40)
    assert max(abs(comparisons.nash_gap(nash, player)) for player in range(6)) < 1e-11


def test_euler_gains_approach_the_continuous_ones_at_first_order():
    game = build(*random_game(2))
    limit = game.exact().gain(0.5)
    coarse, fine = ((game.exact(n).gain(0.5) - limit).abs().max() for n in (100, 400))
    assert coarse / fine == pytest.approx(4, rel=0.03)


def test_open_loop_equilibrium_is_stationary_when_nobody_reacts():
    game = build(*random_game(3))
    answers = comparisons.open_loop_equilibrium(game, 8), game.exact(8)
    slopes = []
    for answer in answers:
        x, actions, cost = torch.linspace(-1, 1, 6).double()[None], [], 0
        for step in range(8):
            actions.append(action := answer.strategy(step / 8, x.detach()).requires_grad_())
            cost = cost + game.running_cost(0, x, action) / 8
            x = x + game.drift(0, x, action) / 8
        cost = (cost + game.terminal_cost(x))[0]
        own = [
            torch.autograd.grad(cost[i], actions[0], retain_graph=True)[0][0, i] for i in range(6)
        ]
        slopes.append(torch.stack(own).abs().max())
    assert slopes[0] < 1e-13 and slopes[1] > 1e-4


def test_expected_costs_match_a_simulation():
    nash = build(*random_game(4)).exact(10)
    cost = nash.simulate(40_000, seed=0, keep_paths=False).cost
    assert ((cost.mean(0) - comparisons.expected_costs(nash)).abs() <= 4 * cost.std(0) / 200).all()


def test_grid_gains_are_constant_within_a_step_and_survive_float32_times():
    exact = LinearQuadratic(nx.path_graph(3), horizon=0.7).exact(130)
    for step, t in enumerate(torch.linspace(0, 0.7, 131)[:-1]):
        assert torch.equal(exact.gain(t), exact.gain(0.7 * (step + 0.9) / 130))
    assert not torch.equal(exact.gain(0), exact.gain(0.7 / 130))
    assert torch.equal(exact.gain(0.7), exact.gain(0.699))
    exact.gain(0).zero_()
    assert exact.gain(0).any()
    with pytest.raises(ValueError, match="outside the horizon"):
        exact.gain(0.8)


@settings(derandomize=True, deadline=None, max_examples=8, database=None)
@given(st.integers(0, 999), st.permutations(range(6)), st.sampled_from([None, 10]))
def test_relabelling_players_relabels_the_answer(seed, order, steps):
    adjacency, parameters = random_game(seed)
    moved = build(adjacency[order][:, order], {k: v[order] for k, v in parameters.items()})
    gain = build(adjacency, parameters).exact(steps).gain(0.2)
    torch.testing.assert_close(moved.exact(steps).gain(0.2), gain[order][:, order])


@settings(derandomize=True, deadline=None, max_examples=8, database=None)
@given(st.integers(0, 999), st.integers(1, 4), st.sampled_from([None, 10]))
def test_components_do_not_affect_each_other(seed, size, steps):
    (a, first), (b, second) = parts = random_game(seed), random_game(seed + 1, size)
    adjacency = torch.block_diag(torch.tensor(a), torch.tensor(b)).numpy()
    both = build(adjacency, {k: np.r_[first[k], second[k]] for k in first})
    apart = torch.block_diag(*(build(*part).exact(steps).gain(0) for part in parts))
    torch.testing.assert_close(both.exact(steps).gain(0), apart, atol=1e-6, rtol=0)


@pytest.mark.parametrize("steps", [None, 5])
def test_players_with_nothing_at_stake_do_nothing(steps):
    for game in LinearQuadratic(nx.empty_graph(1)), LinearQuadratic(nx.path_graph(3), eps=0, c=0):
        assert not game.exact(steps).gain(0).any()


def test_a_game_too_large_to_hold_is_refused():
    with pytest.raises(ValueError, match="limit is 2,000 players"):
        LinearQuadratic(nx.cycle_graph(2001)).exact()
    with pytest.raises(ValueError, match="GiB.*lower steps"):
        LinearQuadratic(nx.cycle_graph(1000)).exact(10**8)
