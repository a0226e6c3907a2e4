"""What a user does with a solve and with its answer, whether that is affine or a network."""

import errno
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import pytest
import torch
from suite import exact
from torch.autograd import forward_ad

from pyg_ntm import load, solve
from pyg_ntm.equilibrium import container

pytestmark = pytest.mark.filterwarnings("ignore:.*grid")
X = 0.4 * torch.randn(16, 3, generator=torch.Generator().manual_seed(0))


def actions(answer):
    return torch.stack([answer.strategy(t, X) for t in (0.0, 0.1, 0.15, 0.3)])


def stop_at(event):
    def watch(entry):
        if event(entry):
            raise KeyboardInterrupt

    return watch


def test_a_seed_repeats_the_solve_and_spares_the_global_state(solved):
    before = torch.get_rng_state()
    again = solve(solved.game, **solved.options)
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(actions(again), actions(solved.result))
    assert again.history == solved.result.history


def test_progress_tells_the_history(solved):
    history = solved.result.history
    assert solved.result.converged and solved.result.settings["method"] == "induction"
    assert [entry["iteration"] for entry in history] == list(range(1, len(history) + 1))
    assert list({entry["iteration"]: entry for entry in solved.reports}.values()) == history
    assert solved.result.residual in [entry.get("residual") for entry in history]


@pytest.mark.parametrize(
    "event",
    [lambda entry: entry["iteration"] == 2, lambda entry: "residual" in entry],
    ids=["in a sweep", "after a test"],
)
def test_an_interrupted_solve_resumes_to_the_same_answer(solved, event, tmp_path):
    options = solved.options | {"checkpoint": tmp_path / "run"}
    with pytest.raises(KeyboardInterrupt) as stop:
        solve(solved.game, progress=stop_at(event), **options)
    assert not stop.value.equilibrium.converged and not load(tmp_path / "run").converged
    resumed = solve(solved.game, **options)
    assert torch.equal(actions(resumed), actions(solved.result))
    assert resumed.history == solved.result.history
    finished = solve(solved.game, progress=pytest.fail, **options)
    assert torch.equal(actions(finished), actions(resumed))


def test_a_failed_write_keeps_the_last_checkpoint_and_the_answer(solved, tmp_path, monkeypatch):
    write, kept, path = container.write, [], tmp_path / "run"

    def fill_the_disk(*arguments):
        if kept:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(*arguments)
        kept.append(path.read_bytes())

    monkeypatch.setattr(container, "write", fill_the_disk)
    with pytest.warns(UserWarning, match="could not be written.*No space"):
        found = solve(solved.game, checkpoint=path, **solved.options)
    assert torch.equal(actions(found), actions(solved.result))
    assert [path.read_bytes()] == kept


@pytest.mark.parametrize("with_game", [False, True])
def test_a_saved_answer_opens_whole(solved, with_game, tmp_path):
    result = solved.result
    result.save(tmp_path / "file")
    opened = load(tmp_path / "file", game=solved.game if with_game else None)
    assert torch.equal(actions(opened), actions(result))
    assert torch.equal(opened.residuals, result.residuals)
    for name in ("converged", "residual", "grid_error", "history", "settings", "message"):
        assert getattr(opened, name) == getattr(result, name)
    if with_game:
        assert torch.equal(opened.simulate(8, seed=0).cost, result.simulate(8, seed=0).cost)


def test_influence_is_the_exact_strategys_mean_slope(solved):
    truth, x = exact.interbank(solved.game, 3), solved.result.simulate(4000, seed=0).x[1].double()
    slopes = torch.autograd.functional.jacobian(lambda x: truth(1, x).mean(0), x).sum(1).float()
    torch.testing.assert_close(solved.result.influence(0.1).to_dense(), slopes, atol=0.08, rtol=0)
    assert solved.result.influence(0.1, [2]).indices()[0].unique().tolist() == [2]


def test_forward_mode_agrees_with_finite_differences(solved):
    x, way, act = X.double(), X.flip(0).double(), lambda x: solved.result.strategy(0.1, x)
    slope = (act(x + 1e-6 * way) - act(x - 1e-6 * way)) / 2e-6
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(act(forward_ad.make_dual(x, way))).tangent
    for found in (tangent, torch.func.jvp(act, (x,), (way,))[1]):
        torch.testing.assert_close(found, slope, atol=1e-6, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_a_trace_acts_on_other_states(solved):
    traced = torch.jit.trace(lambda x: solved.result.strategy(0.1, x), X.flip(0))
    torch.testing.assert_close(traced(X), solved.result.strategy(0.1, X))


def test_threads_share_a_strategy(solved):
    times = [0.0, 0.1, 0.15, 0.3] * 10
    with ThreadPoolExecutor(4) as pool:
        found = torch.stack(list(pool.map(lambda t: solved.result.strategy(t, X), times)))
    torch.testing.assert_close(found, actions(solved.result).repeat(10, 1, 1))


def test_a_warm_start_finds_the_new_games_answer(solved, tmp_path):
    solved.result.save(tmp_path / "file")
    game = type(solved.game)(nx.path_graph(3), horizon=0.4, eps=[1.0, 2, 3], c=1.5)
    found = solve(game, start=load(tmp_path / "file"), steps=4, tol=0.01, seed=0)
    assert found.converged and exact.errors(found, exact.interbank(game, 4))[0] < 0.01


def test_a_start_that_does_not_fit_is_refused(solved):
    family = type(solved.game)
    for game, options, reason in [
        (family(nx.path_graph(4)), {}, "another size"),
        (family(nx.cycle_graph("abc")), {}, "other names"),
        (solved.game, {"method": "dp"}, "'dp' cannot take start"),
        (solved.game, {"start": "file"}, "pyg_ntm.load"),
    ]:
        with pytest.raises(ValueError, match=reason):
            solve(game, **{"start": solved.result} | options)
