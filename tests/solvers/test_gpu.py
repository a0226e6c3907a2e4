"""Each kind of game, and all that is done with an answer, on a pretend GPU."""

import math
import statistics
from itertools import pairwise

import networkx as nx
import pytest
import torch
from suite.games import Plain
from suite.graphs import small_world
from suite.pretend_gpu import DEVICE, PretendGPU

import pyg_ntm
from pyg_ntm.evaluation import strategy_error
from pyg_ntm.games import LinearQuadratic, Portfolio
from pyg_ntm.runtime import devices

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*grid", "ignore::pyg_ntm.ConvergenceWarning", "ignore:.*requires a gradient"
)
PATH = nx.path_graph(3)


class Banks(Plain):
    def common_volatility(self, t, x, action):
        return 0.4

    def running_cost(self, t, x, action):
        return action**2 + (self.population_mean(x) - x) ** 2 + (x - self.neighbour_mean(x)) ** 2


class Flock(Plain):
    def noise_matrix(self, t, x, action):
        return 0.2 + 0.1 * torch.eye(2, 3, device=x.device)

    def running_cost(self, t, x, action):
        return ((action + 1) ** 2 + self.laplacian(x) ** 2).sum(-1)


def flock(**frame):
    horizon = frame.pop("horizon", 1.0)
    return Flock(PATH, horizon=horizon, frame={"state_dim": 2, "action_dim": 2} | frame)


BOUNDED = {"state_bounds": (-1, None), "passive": [0], "discount": 1.0}
BRIEF = {"iterations": 2, "paths": 16}
CASES = {
    "balls and means": (lambda: Banks(nx.cycle_graph(1600), noise=0.3), {}),
    "the planner with no horizon": (
        lambda: flock(horizon=math.inf, discount=2.0, dt=0.5),
        {"objective": "social", "steps": None},
    ),
    "bounds of every kind": (
        lambda: flock(action_bounds=(lambda t, x: -1.5 - x, 1.0), **BOUNDED),
        {"tol": 0.03},
    ),
    "steered noise": (lambda: Portfolio(nx.path_graph(2)), {}),
    "dp": (lambda: flock(action_bounds=(-1, 1), **BOUNDED), BRIEF),
    "bsde": (
        lambda: LinearQuadratic(PATH),
        BRIEF | {"method": "bsde", "policy": "fnn", "schedule": "simultaneous"},
    ),
}


def solve(game, **options):
    return pyg_ntm.solve(game, **{"steps": 2, "tol": 0.01, "seed": 0} | options)


@pytest.fixture
def gpu():
    with PretendGPU() as gpu:
        yield gpu
    assert not gpu.faults


@pytest.mark.parametrize("name", CASES)
def test_a_gpu_gives_the_answer_of_the_cpu(name, gpu, tmp_path):
    """The CPU's solve has the GPU as its default device, which shows a tensor that names none."""
    make, options = CASES[name]
    with DEVICE:
        solve(make(), device="cpu", **options).save(tmp_path / "cpu")
    found = solve(make(), device=DEVICE, **options)
    expected = pyg_ntm.load(tmp_path / "cpu", found.game)
    assert found.converged == expected.converged == ("iterations" not in options)
    run = found.simulate(8, seed=0, steps=2)
    assert {run.x.device, run.cost.device, found.residuals.device} == {DEVICE}
    mine, theirs = (eq.strategy(0.5, run.x[1]) for eq in (found, expected))
    assert (mine - theirs).square().mean() < 0.01 * theirs.square().mean()


def test_what_is_done_with_an_answer(gpu, tmp_path):
    rate = torch.tensor(0.3, device=DEVICE, requires_grad=True)
    game = LinearQuadratic(PATH, a=rate, sigma=[0.1, 0.2, 0.3]).to(DEVICE)
    eq = solve(game, differentiable=True)
    run = eq.simulate(4, seed=0)
    run.cost.sum().backward()
    assert rate.grad != 0 and len(run.to_frame()) == 9
    x = run.x[1].detach()
    assert torch.allclose(eq.to_module()(0.5, x), eq.strategy(0.5, x))
    assert game.step(game.reset(4), run.action[0])[1].device == DEVICE
    assert eq.influence(0.5).shape == (3, 3)
    with DEVICE:
        assert strategy_error(eq) < 1e-8
        eq.save(tmp_path / "file")
        again = pyg_ntm.load(tmp_path / "file", game)
    assert again.nash_gap([0], seed=0).relative.max() < 1e-3


@pytest.mark.parametrize(
    ("game", "rung", "most"),
    [(LinearQuadratic(small_world(600)), "affine", 4), (Portfolio(PATH), "network", 10)],
)
def test_a_step_seldom_waits(game, rung, most, gpu):
    waits = []

    def mark(entry):
        if entry["rung"] == rung:
            waits.append(gpu.waits.total())
        if len(waits) == 6:
            raise StopIteration

    with pytest.raises(StopIteration):
        solve(game, steps=6, device=DEVICE, progress=mark)
    assert statistics.median(b - a for a, b in pairwise(waits)) <= most


def test_a_simulation_waits_no_more_for_more_steps(gpu):
    game, waits = flock(action_bounds=(-1, 1), **BOUNDED).to(DEVICE), []
    for steps in (2, 2, 6):
        gpu.waits.clear()
        pyg_ntm.simulate(game, lambda t, x: -x, 4, steps=steps, seed=0)
        waits.append(gpu.waits.total())
    assert waits[1] == waits[2]


def test_eigh_takes_any_batch(gpu):
    matrices = torch.rand(3, 12_000, 2, 2, generator=torch.Generator().manual_seed(0)).to(DEVICE)
    matrices = matrices + matrices.mT
    values, vectors = devices.eigh(matrices)
    assert torch.allclose(vectors * values[..., None, :] @ vectors.mT, matrices, atol=1e-5)


@pytest.mark.parametrize("device", ["mps", DEVICE])
def test_a_device_without_float64_is_refused(device):
    game = LinearQuadratic(PATH)
    with PretendGPU(float64=False):
        for use in (game.to, lambda device: solve(game, method="dp", device=device)):
            with pytest.raises(ValueError, match="cannot be used.*float64"):
                use(device)


@pytest.mark.parametrize(
    "fault",
    [
        lambda x: x + torch.ones(2),
        lambda x: torch.ones(2)[x.long()],
        lambda x: x.normal_(generator=torch.Generator()),
        lambda x: x.median(0),
        lambda x: torch.linalg.eigh(x.expand(60_000, 2, 2)),
    ],
)
def test_the_pretend_gpu_refuses_what_cuda_would(fault):
    with PretendGPU() as gpu, pytest.raises(RuntimeError):
        fault(torch.ones(2, device=DEVICE))
    assert len(gpu.faults) == 1
