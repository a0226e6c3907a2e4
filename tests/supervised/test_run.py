import random

import networkx as nx
import numpy as np
import pytest
import torch

from pyg_ntm import DivergenceError
from pyg_ntm.supervised import experiment, run, target
from pyg_ntm.supervised.experiment import Experiment
from pyg_ntm.supervised.sampling import LatinHypercubes

CYCLE = nx.cycle_graph(10)
QUICK = {"epochs": 12, "batch_size": 32, "test_samples": 100}


@pytest.mark.parametrize("architecture", ["fnn", "ntm", "cheb", "gcn"])
def test_stacked_runs_equal_runs_trained_alone(architecture, monkeypatch):
    options = {"seed": 3, "lr": 0.02, **QUICK}
    together = run("nl", CYCLE, architecture, runs=4, **options)
    monkeypatch.setattr(experiment, "_CPU_STACK_FLOATS", 0)
    alone = run("nl", CYCLE, architecture, runs=3, **options)
    assert together.shape == (4,) and len(set(together)) == 4
    np.testing.assert_allclose(together[:3], alone, rtol=1e-3)


@pytest.mark.parametrize("architecture", ["fnn", "ntm", "cheb"])
def test_a_ruined_run_does_not_touch_the_others(architecture):
    plan = Experiment("nl", CYCLE, architecture, **QUICK)
    errors = []
    for factor in (1, float("nan")):
        model = plan.network([np.random.default_rng(i) for i in range(3)])
        for parameter in model.parameters():
            parameter.data[1] *= factor
        list(plan.train(model, LatinHypercubes([0, 1, 2], 10)))
        errors.append(plan.test(model, LatinHypercubes([3, 4, 5], 10)))
    assert errors[1][1].isnan()
    assert torch.equal(errors[0][::2], errors[1][::2])


@pytest.mark.parametrize("architecture, gamma", [("fnn", 1), ("cheb", 0.5)])
def test_training_is_the_ordinary_adam_loop(architecture, gamma, monkeypatch):
    monkeypatch.setattr(experiment, "_HALF_LIFE", 5)
    plan = Experiment("nlm", CYCLE, architecture, act="tanh", **QUICK)
    ours, plain = (plan.network([np.random.default_rng(0)]) for _ in range(2))
    list(plan.train(ours, LatinHypercubes([0], 10)))

    function, sampler = target("nlm", CYCLE), LatinHypercubes([0], 10)
    optimizer = torch.optim.Adam(plain.parameters(), 0.01 / gamma)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 5, gamma)
    for _ in range(12):
        x = sampler.draw(32)
        optimizer.zero_grad()
        (plain(x)[0] - function(x[0].T)).square().mean().backward()
        optimizer.step()
        scheduler.step()
    torch.testing.assert_close(ours.state_dict(), plain.state_dict(), atol=1e-4, rtol=0)

    x = LatinHypercubes([1], 10).draw(100)
    truth = function(x[0].T)
    expected = (plain(x)[0] - truth).square().sum() / truth.square().sum()
    assert plan.test(ours, LatinHypercubes([1], 10)).item() == pytest.approx(expected.item(), 1e-3)


@pytest.mark.parametrize(
    "name, epochs, lr",
    [("lq", 2000, 1e-3), ("lqmh", 4000, 1e-3), ("nl", 6000, 5e-3), ("nlm", 8000, 1e-2)]
    + [(name, 6000, 5e-3) for name in ("quad", "rq", "kink")],
)
def test_defaults_are_the_papers(name, epochs, lr):
    plans = [Experiment(name, CYCLE, each) for each in ("fnn", "ntm", "cheb")]
    shapes = [(32, "tanh", lr), (3, "relu", lr), (64, "relu", 2 * lr)]
    assert [(plan.width, plan.act, plan.lr) for plan in plans] == shapes
    sizes = {(plan.epochs, plan.depth, plan.batch_size, plan.test_samples) for plan in plans}
    assert sizes == {(epochs, 3, 256, 25_000)}


def test_run_hands_on_the_same_defaults():
    assert Experiment.__init__.__kwdefaults__.items() <= run.__kwdefaults__.items()


def test_ntm_learns_unless_it_is_built_for_the_wrong_graph_or_player():
    options = {"runs": 3, "seed": 0, "epochs": 200, "lr": 0.02, "test_samples": 1000}
    far_apart = nx.Graph()
    far_apart.add_nodes_from(range(10))
    nx.add_path(far_apart, [0, 4, 5, 6, 3, 7, 2, 8, 1, 9])
    assert np.median(run("lq", CYCLE, **options)) < 2e-3
    # The neighbours hold 24% of the target's variance, and player 0 the rest.
    assert run("lq", CYCLE, model_graph=far_apart, **options).min() > 0.2
    assert run("lq", CYCLE, player=5, **options).min() > 0.9


def test_seed_fixes_the_result_and_spares_global_state():
    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    before = states()
    first, other, fresh = (run("rq", CYCLE, runs=2, seed=seed, **QUICK) for seed in (1, 2, None))
    with torch.no_grad():
        again = run("rq", CYCLE, runs=2, seed=1, **QUICK)
    assert states() == before
    assert (first == again).all() and (first != other).all() and (first != fresh).all()


def test_progress_rises_to_one(monkeypatch):
    monkeypatch.setattr(experiment, "_CPU_STACK_FLOATS", 0)
    seen = []
    run("kink", CYCLE, runs=2, progress=seen.append, **QUICK)
    assert seen == [0, 0.5, 1]


def test_a_blow_up_is_an_error():
    with pytest.raises(DivergenceError, match="lower lr"):
        run("nl", CYCLE, runs=2, seed=0, lr=1e30, **QUICK)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"runs": 0}, "runs must be"),
        ({"seed": -1}, "seed must be"),
        ({"architecture": "mlp"}, "unknown architecture 'mlp'.*'cheb'"),
        ({"act": "gelu"}, "unknown act"),
        ({"depth": 1}, "depth must be"),
        ({"lr": float("nan")}, "lr must be"),
        ({"player": 10}, "from 0 to 9"),
        ({"architecture": "cheb", "player": 1}, "only the NTM"),
        ({"architecture": "fnn", "model_graph": CYCLE}, "leave model_graph out"),
        ({"model_graph": nx.path_graph(4)}, "has 4 players"),
        ({"graph": nx.Graph({0: [], 1: [2]})}, "has no neighbour"),
        ({"batch_size": 10**9}, "lower width, depth, batch_size"),
        ({"device": "abacus"}, "cannot use device"),
        ({"progress": True}, "progress must be a function"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        run(**{"name": "nl", "graph": CYCLE, "runs": 1, **options})
