"""What the probes find is a property of the game: at every step, for everyone, in any units."""

import math
from types import SimpleNamespace

import networkx as nx
import pytest
import torch
from suite import exact
from suite.games import Plain

from pyg_ntm import Game, solve
from pyg_ntm.games import Cubic, LinearQuadratic
from pyg_ntm.graphs.balls import links
from pyg_ntm.model.stepper import Stepper
from pyg_ntm.solvers.induction.domain import action_domain
from pyg_ntm.solvers.induction.operating_point import starting_point

pytestmark = pytest.mark.filterwarnings("ignore:.*grid")
PAIR = nx.path_graph(2)


def written(graph=PAIR, frame=None, start=None, noise=0.0, horizon=1.0, **methods):
    family = type("Written", (Plain,), methods)
    return family(graph, frame=frame, start=start, noise=noise, horizon=horizon)


def probe(game, steps=10):
    stepper = Stepper(game, steps)
    job = SimpleNamespace(stepper=stepper, domain=action_domain(stepper), links=links(game.graph))
    with torch.no_grad():
        return job.domain, starting_point(job, 0)


class Converted(Game):
    """`base` with a random zero and unit for each component of its states, actions and costs."""

    def __init__(self, base, seed):
        source = torch.Generator().manual_seed(seed)

        def units(size):
            unit, zero = torch.rand(2, size or 1, generator=source, dtype=torch.float64).squeeze(1)
            unit = 10 ** (6 * unit - 3)
            return unit, unit * 4000 * (zero - 0.5)

        state, action, cost = units(base.state_dim), units(base.action_dim), units(None)
        bounds = base.action_bounds and [action[0] * end + action[1] for end in base.action_bounds]
        sizes = {"state_dim": base.state_dim, "action_dim": base.action_dim}
        super().__init__(base.graph, horizon=base.horizon, action_bounds=bounds, **sizes)
        self.base, self.units = base, (state, action, cost)

    def back(self, x, action=None):
        parts = zip([x] if action is None else [x, action], self.units, strict=False)
        return [((z - zero) / unit).to(x.dtype) for z, (unit, zero) in parts]

    def drift(self, t, x, action):
        return (self.units[0][0] * self.base.drift(t, *self.back(x, action))).to(x.dtype)

    def volatility(self, t, x, action):
        return (self.units[0][0] * self.base.volatility(t, *self.back(x, action))).to(x.dtype)

    def running_cost(self, t, x, action):
        unit, zero = self.units[2]
        return unit * self.base.running_cost(t, *self.back(x, action)) + zero

    def terminal_cost(self, x):
        return self.units[2][0] * self.base.terminal_cost(*self.back(x))

    def initial_state(self, paths, generator=None):
        unit, zero = self.units[0]
        return unit * self.base.initial_state(paths, generator).double() + zero


def docking():
    """No noise, and nothing moves unless the players act."""
    return written(
        frame={"state_dim": 2},
        start=[[0.5, 0.0], [2.0, 0.0]],
        drift=lambda g, t, x, a: torch.stack([x[..., 1] + 0.1, a], -1),
        running_cost=lambda g, t, x, a: a**2 + 0.3 * a * a.flip(1),
        terminal_cost=lambda g, x: (x[..., 0] - 1) ** 2 + (x[..., 1] - 1) ** 2,
    )


GAMES = {
    "cubic": lambda: Cubic(PAIR, a=0.3),
    "docking": docking,
    "prices": lambda: written(
        noise=0.3,
        drift=lambda g, t, x, a: 1 - (-a).exp(),
        running_cost=lambda g, t, x, a: x**2 - a * (-a).exp(),
    ),
    "growth": lambda: written(
        start=[1.0, 2.0],
        frame={"action_bounds": (0.0, 0.9)},
        drift=lambda g, t, x, a: a * x**0.3 - 0.1 * x,
        volatility=lambda g, t, x, a: 0.1 * x,
        running_cost=lambda g, t, x, a: -((1 - a) * x.mean(1, keepdim=True)).log(),
    ),
    "fishery": lambda: written(
        start=100.0,
        drift=lambda g, t, x, a: 0.1 * x - a,
        running_cost=lambda g, t, x, a: -a.log(),
        terminal_cost=lambda g, x: -x.log(),
    ),
    "wealth": lambda: written(
        start=1.0,
        drift=lambda g, t, x, a: 0.1 * a,
        volatility=lambda g, t, x, a: 0.2 * a,
        running_cost=lambda g, t, x, a: 0.0,
        terminal_cost=lambda g, x: (-2 * x).exp(),
    ),
    "tracking": lambda: written(
        noise=0.3,
        drift=lambda g, t, x, a: 0 * a,
        running_cost=lambda g, t, x, a: (a - x.tanh()) ** 2,
    ),
}


@pytest.mark.parametrize("name", GAMES)
@pytest.mark.parametrize("seed", range(2))
def test_the_findings_follow_a_change_of_units(name, seed):
    base = GAMES[name]()
    game = Converted(base, seed)
    (domain, point), (other_domain, other) = probe(base), probe(game)
    (state_unit, state_zero), (unit, zero), _ = game.units
    ours, theirs = point.distribution, other.distribution

    def near(found, wanted, scale):
        return (((found - wanted).abs() <= 1e-2 * scale) | (found == wanted)).all()

    for name in ("start", "low", "high"):
        assert near(
            (getattr(other_domain, name) - zero) / unit, getattr(domain, name), ours.action_scale
        )
    assert other_domain.open_low.equal(domain.open_low)
    assert near((theirs.action_mean - zero) / unit, ours.action_mean, ours.action_scale)
    assert near(theirs.action_scale / unit, ours.action_scale, ours.action_scale)
    (centre, scale), (other_centre, other_scale) = point.point(), other.point()
    assert near((other_centre - state_zero) / state_unit, centre, scale)
    assert near(other_scale / state_unit, scale, scale)
    assert near((theirs.limits - state_zero) / state_unit, ours.limits, scale)
    assert theirs.transform.logged.equal(ours.transform.logged)
    for name, value in vars(point.structure).items():
        assert torch.as_tensor(value == getattr(other.structure, name)).all(), name


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("base", "limit"), [(docking, 1e-12), (lambda: LinearQuadratic(nx.cycle_graph(81)), 1e-5)]
)
def test_an_affine_answer_follows_a_change_of_units(base, limit, seed):
    base, steps = base(), 4
    game, right = Converted(base, seed), exact.affine(base, steps)
    found = solve(game, steps=steps, seed=0)
    (state_unit, state_zero), (unit, zero), _ = game.units
    x = torch.randn(16, *base.state_shape, generator=torch.Generator().manual_seed(0)).double()
    action = (found.strategy(0.0, state_unit * x + state_zero) - zero) / unit
    assert (action - right(0, x)).square().sum() < limit * right(0, x).square().sum()


def test_boundaries_are_found_where_the_game_puts_them():
    game = written(
        nx.path_graph(3),
        start=[[5.0, 1.0, 0.0]] * 3,
        frame={"state_dim": 3},
        drift=lambda g, t, x, a: torch.stack([(x[..., 0] - 3) * a, 0 * a, a], -1),
        volatility=lambda g, t, x, a: (
            0.1 * (x * x.new_tensor([1, 0, 0]) + x.new_tensor([-3, 1, 1]))
        ),
        running_cost=lambda g, t, x, a: a**2 - (7 - x[..., 1]).log(),
    )
    transform = probe(game)[1].transform
    assert transform.boundary[0].tolist() == pytest.approx([3, 7, 0])
    assert transform.width.sign().tolist() == [[1, -1, 0]] * 3


def test_an_edge_that_moves_with_the_state_is_no_end_of_the_domain():
    domain, _ = probe(
        written(start=5.0, running_cost=lambda g, t, x, a: -(a - 2).log() - (x - a).log())
    )
    assert domain.low.flatten().tolist() == pytest.approx([2, 2]) and domain.open_low.all()
    assert domain.high.isinf().all()
    assert domain.start.flatten().tolist() == pytest.approx([3.5, 3.5])


@pytest.mark.parametrize("step", [1, 7, 18])
def test_one_player_at_one_step_is_seen(step):
    odd = torch.arange(300) == 123

    def game(extra):
        def cost(g, t, x, a):
            return a**2 + g.laplacian(x) ** 2 + (round(20 * t) == step) * odd * extra(x, a)

        return written(nx.cycle_graph(300), noise=0.5, running_cost=cost)

    plain = probe(game(lambda x, a: 0 * x), 20)[1].structure
    assert plain.quadratic and plain.reach == 1 and not (plain.joint or plain.varies_in_time)
    assert not probe(game(lambda x, a: a * x.sin()), 20)[1].structure.quadratic
    assert probe(game(lambda x, a: a * a.roll(1, 1)), 20)[1].structure.costs_others
    far = probe(game(lambda x, a: a * x.roll(150, 1)), 20)[1].structure
    assert far.quadratic and far.state_reach == math.inf


def test_a_neighbour_who_crosses_its_boundary_does_not_hide_a_players_own():
    players = 120
    floor = torch.linspace(-5, 5, players, dtype=torch.float64)

    def output(game, x):
        return (x - floor) ** 0.3 * game.neighbour_mean(x - floor) ** 0.15

    game = written(
        nx.connected_watts_strogatz_graph(players, 4, 0.1, seed=0),
        {"action_bounds": (0, 0.9)},
        start=floor + 0.5 + 2.5 * torch.rand(players, generator=torch.Generator().manual_seed(0)),
        drift=lambda game, t, x, action: action * output(game, x),
        running_cost=lambda game, t, x, action: -((1 - action) * output(game, x)).log(),
    )
    transform = probe(game)[1].transform
    assert transform.logged.all()
    assert transform.boundary[:, 0].tolist() == pytest.approx(floor.tolist(), abs=1e-6)
