"""What a user can ask of a nonlinear solve: a time limit, a start, progress and a module."""

import copy
import re
import time

import networkx as nx
import pytest
import torch
from suite import exact, games
from suite.field_cases import GAMES
from torch_geometric.nn import MessagePassing

from pyg_ntm import ConvergenceWarning, load, solve
from pyg_ntm.games import LinearQuadratic

pytestmark = pytest.mark.filterwarnings("ignore:.*grid", "ignore:.*coarse")
STEPS = 4
OPTIONS = {"steps": STEPS, "seed": 0}


def geared(graph=None):
    return games.Geared(graph or nx.path_graph(3), horizon=0.08)


def error(found, game):
    return exact.errors(found, exact.interbank(game, STEPS))[0]


@pytest.fixture(scope="module")
def answer():
    return solve(geared(), **OPTIONS)


@pytest.fixture
def late_at(monkeypatch):
    """A progress function that puts the clock an hour on, at the first entry that `is_it`."""
    clock, ahead = time.monotonic, [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock() + ahead[0])

    def progress(is_it):
        return lambda entry: ahead.__setitem__(0, 3600.0) if is_it(entry) else None

    return progress


@pytest.mark.parametrize("rung", ["quadratic", "network"])
def test_a_time_limit_leaves_a_tested_answer_and_a_checkpoint(rung, late_at, answer, tmp_path):
    game, file = geared(), tmp_path / "run.safetensors"
    progress = late_at(lambda entry: entry.get("rung") == rung)
    with pytest.warns(ConvergenceWarning, match="time limit"):
        early = solve(game, time_limit=1800, checkpoint=file, progress=progress, **OPTIONS)
    assert not early.converged and "time_limit" in early.message
    assert error(early, game) > 1e-3 and early.residual > 1e-3
    assert len(early.history) < len(answer.history)

    resumed = solve(game, checkpoint=file, **OPTIONS)
    x = answer.simulate(8, seed=0).x[1]
    assert resumed.converged and len(resumed.history) == len(answer.history)
    torch.testing.assert_close(resumed.strategy(0.02, x), answer.strategy(0.02, x))


def test_a_time_limit_that_is_not_reached_changes_nothing(answer):
    assert solve(geared(), time_limit=1e6, **OPTIONS).residual == answer.residual


def test_ctrl_c_carries_the_strategy_so_far():
    def press(entry):
        if entry["rung"] == "network":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as stop:
        solve(game := geared(), progress=press, **OPTIONS)
    assert not stop.value.equilibrium.converged
    assert error(stop.value.equilibrium, game) < 0.5  # doing nothing gives 1


def test_a_start_may_have_other_edges(answer):
    game = geared(nx.cycle_graph(3))
    found = solve(game, start=answer, **OPTIONS)
    assert found.converged and error(found, game) < 1e-3 < error(answer, game)
    assert {entry["rung"] for entry in found.history} == {"network"}


def test_a_start_with_units_on_edges_may_lose_an_edge():
    old, new = (games.Coupled(make(14), horizon=0.08) for make in (nx.cycle_graph, nx.path_graph))
    found = solve(new, start=solve(old, **OPTIONS), **OPTIONS)
    assert found.converged and error(found, new) < 1e-3


def test_progress_lines_name_the_rung_the_step_and_the_residual(capsys):
    found = solve(geared(), progress=True, **OPTIONS)
    lines = capsys.readouterr().err.splitlines()
    assert any(f"sweep 1 (quadratic), step 1 of {STEPS}" in line for line in lines)
    shown = re.findall(r"best residual ([-+.e\d]+)", "\n".join(lines))
    assert float(shown[-1]) == pytest.approx(max(found.residual, 0), rel=0.06)


@pytest.fixture(scope="module", params=["network", "affine"])
def either(request, answer):
    if request.param == "network":
        return answer
    return solve(LinearQuadratic(nx.path_graph(3), horizon=0.08), **OPTIONS)


def test_the_module_is_the_strategy_in_message_passing_layers(either, states, tmp_path):
    either.save(tmp_path / "file")
    modules = [either.to_module(), load(tmp_path / "file").to_module()]
    x = states(16, 3)
    for module in [*modules, copy.deepcopy(modules[0])]:
        assert any(isinstance(layer, MessagePassing) for layer in module.modules())
        for t in (0.0, 0.03, 0.06):
            torch.testing.assert_close(module(t, x), either.strategy(t, x))


def test_the_module_trains_and_leaves_the_answer_alone(either, states):
    module, x = either.to_module(), states(64, 3)
    before = either.strategy(0.0, x).clone()
    wanted, losses = before + 0.1 * x.sin(), []
    optimiser = torch.optim.LBFGS(module.parameters(), max_iter=20, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        losses.append(loss := (module(0.0, x) - wanted).square().sum())
        loss.backward()
        return loss

    optimiser.step(closure)
    assert closure() < losses[0] / 3
    assert either.strategy(0.0, x).equal(before)

    twin = either.to_module()
    twin.load_state_dict(module.state_dict())
    torch.testing.assert_close(twin.double()(0.0, x.double()).float(), module(0.0, x))


def test_a_solve_stopped_after_its_coarse_sweeps_can_be_used_saved_and_resumed(tmp_path):
    def interrupt(entry):
        if entry["rung"] == "network":
            raise KeyboardInterrupt

    game, path = GAMES["capacity"](), tmp_path / "run.safetensors"
    with pytest.raises(KeyboardInterrupt) as stop:
        solve(game, steps=20, seed=0, progress=interrupt, checkpoint=path)
    rough = stop.value.equilibrium
    assert rough.settings["knots"] == 10 and rough.steps == 20
    run = rough.simulate(50, seed=0)
    assert torch.equal(load(path, game=game).simulate(50, seed=0).action, run.action)
    resumed, unbroken = (solve(game, steps=20, seed=0, checkpoint=file) for file in (path, None))
    assert resumed.converged
    assert torch.equal(*(answer.strategy(0.5, run.x[1]) for answer in (resumed, unbroken)))
