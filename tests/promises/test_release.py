"""Programs written for the first release keep working, and what they saved keeps opening.

The names and flags of every release are held here.
"""

import functools
import importlib
import inspect
import json
import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import networkx as nx
import pytest
import safetensors.torch
import torch
from torch.testing import assert_close

import pyg_ntm
from pyg_ntm.cli import main
from pyg_ntm.evaluation import strategy_error

released = SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("released.py"))))
FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASES = ("release", "release-2")


def record(release, name):
    return json.loads((FIXTURES / release / f"{name}.json").read_text())


def named(label):
    module, _, path = label.partition(":")
    return functools.reduce(getattr, path.split("."), importlib.import_module(module))


EXPECTED = record("release", "expected")
NAMES = {release: record(release, "names") for release in RELEASES}
GRAPH, X = nx.path_graph(4), released.X[..., 0]
OWN_GAMES = {
    "attributes set first": lambda: released.OwnWords(GRAPH),
    "attributes set last": lambda: released.OwnWords(GRAPH, early=False),
    "methods": lambda: released.OwnHelpers(GRAPH),
}
own_games = pytest.mark.parametrize("make", OWN_GAMES.values(), ids=OWN_GAMES)


@pytest.mark.parametrize(("release", "label"), [(r, label) for r in NAMES for label in NAMES[r]])
def test_every_name_takes_the_calls_that_it_took(release, label):
    value, then = named(label), NAMES[release][label]
    if then is None:
        return
    now = released.parameters(value)
    kinds = {name: kind for name, kind, _ in now}
    for position, (name, kind, optional) in enumerate(then):
        if kind.startswith("VAR_"):
            assert kind in kinds.values()
        elif kind == "KEYWORD_ONLY":
            assert kinds.get(name) in (kind, "POSITIONAL_OR_KEYWORD")
        else:
            assert now[position][:2] == [name, kind]
        assert not optional or [name, kinds[name], True] in now
    known = {name for name, _, _ in then}
    assert not [n for n, kind, free in now if not (free or n in known or kind.startswith("VAR_"))]


def test_every_default_is_as_it_was():
    """A default may become None, which leaves the value to the function."""
    for label, defaults in record("release-2", "defaults").items():
        now = inspect.signature(named(label)).parameters
        for name, value in defaults.items():
            assert now[name].default in (value, None), (label, name)


@pytest.mark.parametrize("release", RELEASES)
def test_every_flag_takes_the_values_that_it_took(release):
    now = released.flags()
    for flag, (count, choices, required) in record(release, "flags").items():
        assert now[flag][0] == count and now[flag][2] <= required, flag
        assert now[flag][1] is None or choices and set(choices) <= set(now[flag][1]), flag


@pytest.mark.parametrize("name", released.layers())
def test_a_state_dict_loads_and_gives_the_same_output(name):
    layer = released.layers()[name]
    layer.load_state_dict(safetensors.torch.load_file(FIXTURES / "release" / f"{name}.safetensors"))
    assert_close(layer(released.X), torch.tensor(EXPECTED[name]))


@own_games
def test_a_games_own_words_mean_nothing_to_its_steps_or_its_file(make):
    game, path = make(), FIXTURES / "release" / "own-game.safetensors"
    assert game.discount == 0.8
    assert_close(released.episode(game), torch.tensor(EXPECTED["episode"]))
    assert_close(pyg_ntm.load(path).strategy(0.4, X), torch.tensor(EXPECTED["action"]))
    loaded = pyg_ntm.load(path, game=game)
    assert_close(loaded.simulate(2, seed=0).cost, torch.tensor(EXPECTED["cost"]))
    assert set(EXPECTED["attributes"]) <= set(dir(loaded))


@own_games
def test_a_game_with_its_own_words_solves_as_it_did(make):
    solved = pyg_ntm.solve(make(), steps=5, seed=0)
    assert solved.converged and set(EXPECTED["settings"]) <= set(solved.settings)
    assert set(EXPECTED["attributes"]) <= set(dir(solved))
    truth = torch.tensor(EXPECTED["converged action"])
    assert (solved.strategy(0.4, 0.3 * X) - truth).square().sum() < 2e-3 * truth.square().sum()


@pytest.mark.filterwarnings("ignore::pyg_ntm.ConvergenceWarning")
def test_a_finished_checkpoint_is_taken_by_the_call_that_made_it(tmp_path):
    path = shutil.copy(FIXTURES / "release" / "own-game-checkpoint.safetensors", tmp_path)
    solved = pyg_ntm.solve(
        released.OwnWords(GRAPH),
        **released.SOLVE,
        checkpoint=path,
        progress=lambda _: pytest.fail("trained"),
    )
    assert_close(solved.strategy(0.4, X), torch.tensor(EXPECTED["action"]))


@pytest.mark.filterwarnings("ignore::pyg_ntm.ConvergenceWarning")
def test_an_unfinished_checkpoint_resumes(tmp_path):
    path = shutil.copy(FIXTURES / "format-1-checkpoint.safetensors", tmp_path)
    saved = pyg_ntm.load(path)
    given = {name: saved.settings[name] for name in ("steps", "iterations", "paths", "depth")}
    resumed = pyg_ntm.solve(saved.game, **given, checkpoint=path)
    assert resumed.history[:3] == saved.history and len(resumed.history) == given["iterations"]


@pytest.fixture
def enlarged(tmp_path):
    """Stopped just after the release began again with a deeper network, which knew nothing yet.

    Its best strategy until then had depth 3 and a residual of 4.5e-4.
    """
    path = shutil.copy(FIXTURES / "release" / "enlarged-checkpoint.safetensors", tmp_path)
    saved = pyg_ntm.load(path)
    assert strategy_error(saved) > 0.1
    return saved, functools.partial(pyg_ntm.solve, saved.game, steps=3, tol=1e-6, checkpoint=path)


def test_a_gradient_method_goes_on_from_a_checkpoints_best_strategy(enlarged):
    (saved, resume), seen = enlarged, []

    def stop(entry):
        seen.append(entry)
        if len(seen) == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as stopped:
        resume(method="dp", progress=stop)
    assert seen[0]["iteration"] == len(saved.history) and seen[0]["residual"] < 1e-3
    assert stopped.value.equilibrium.history[:50] == saved.history[:50]
    assert strategy_error(stopped.value.equilibrium) < 3e-3


def test_induction_goes_on_from_a_checkpoints_best_strategy(enlarged, tmp_path):
    resume, path = enlarged[1], tmp_path / "enlarged-checkpoint.safetensors"
    before = path.read_bytes()

    def stop(entry):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        resume(progress=stop)
    # Until it has something better, the file holds the only copy of that strategy.
    assert path.read_bytes() == before or strategy_error(pyg_ntm.load(path)) < 1e-3
    assert strategy_error(resume()) < 1e-6


def test_the_supervised_benchmarks_results_are_kept(tmp_path, capsys):
    folder = shutil.copytree(FIXTURES / "release" / "supervised", tmp_path / "out")
    saved = json.loads((folder / "results.json").read_text())
    saved["cells"][0]["errors"][0] += 1  # so that a cell that was run again would show
    (folder / "results.json").write_text(json.dumps(saved))
    assert main([*released.SUPERVISED.split(), "--out", str(folder)]) == 0
    assert json.loads(capsys.readouterr().out)["cells"] == saved["cells"]
    assert json.loads((folder / "results.json").read_text())["cells"] == saved["cells"]
