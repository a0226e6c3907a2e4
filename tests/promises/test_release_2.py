"""Programs written for the second release keep working, and what they saved keeps opening.

The tests use public names alone. Its names and flags are held in test_release.py.
"""

import json
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import safetensors.torch
import torch
from torch.testing import assert_close

import pyg_ntm
from pyg_ntm.cli import main

HERE = Path(__file__).parent
released = SimpleNamespace(**runpy.run_path(str(HERE / "released_2.py")))
FIXTURES = HERE.parent / "fixtures" / "release-2"
EXPECTED = safetensors.torch.load_file(FIXTURES / "expected.safetensors")
OUTCOMES, ATTRIBUTES, EXAMPLES = (
    json.loads((FIXTURES / f"{name}.json").read_text())
    for name in ("outcomes", "attributes", "examples")
)
FILES = released.ANSWERS | released.CHECKPOINTS
CLOSE = {"rtol": 1e-4, "atol": 1e-5}

pytestmark = pytest.mark.filterwarnings("ignore:.*(coarse|grid)")


def is_by_induction(name):
    return OUTCOMES[name]["settings"]["method"] == "induction"


def actions(answer, name):
    return released.actions(answer, EXPECTED[f"{name}.x"])


def relative_error(found, truth):
    return float((found - truth).square().sum() / truth.square().sum())


@pytest.mark.parametrize("name", FILES)
def test_a_saved_file_opens_whole_and_acts_as_it_did(name, tmp_path):
    game, path, outcome = FILES[name][0](), FIXTURES / f"{name}.safetensors", OUTCOMES[name]
    assert_close(actions(pyg_ntm.load(path), name), EXPECTED[f"{name}.action"], **CLOSE)
    loaded = pyg_ntm.load(path, game=game)
    loaded.save(tmp_path / "again")
    for answer in (loaded, pyg_ntm.load(tmp_path / "again", game=game)):
        assert_close(actions(answer, name), EXPECTED[f"{name}.action"], **CLOSE)
        assert [getattr(answer, key) for key in released.OUTCOME] == [
            outcome[key] for key in released.OUTCOME
        ]
        assert answer.names == game.names and len(answer.history) == outcome["iterations"]
        assert outcome["settings"].items() <= answer.settings.items()
    assert_close(loaded.simulate(2, seed=0).cost, EXPECTED[f"{name}.cost"], **CLOSE)
    assert loaded.influence(0.4, [0]).to_dense().isfinite().all()


@pytest.mark.parametrize("name", [*released.ANSWERS, "stopped-at-once", "stopped-untested"])
def test_a_saved_file_starts_a_solve(name):
    make, options = FILES[name][:2]
    options = options if is_by_induction(name) else {"steps": 3, "tol": 0.02, "seed": 0}
    solved = pyg_ntm.solve(make(), **options, start=pyg_ntm.load(FIXTURES / f"{name}.safetensors"))
    assert solved.converged
    if OUTCOMES[name]["converged"]:
        assert relative_error(actions(solved, name), EXPECTED[f"{name}.action"]) < 0.05


@pytest.mark.filterwarnings("ignore::pyg_ntm.ConvergenceWarning")
@pytest.mark.parametrize("name", released.CHECKPOINTS)
def test_an_unfinished_checkpoint_resumes_to_the_same_end(name, tmp_path):
    make, options, _ = FILES[name]
    path = shutil.copy(FIXTURES / f"{name}.safetensors", tmp_path)
    before = [entry["cost"] for entry in pyg_ntm.load(path).history][:-1]  # a test may add to it
    resumed = pyg_ntm.solve(make(), **options, checkpoint=path)
    assert [entry["cost"] for entry in resumed.history[: len(before)]] == before
    error = relative_error(actions(resumed, name), EXPECTED[f"{name}.resumed"])
    if is_by_induction(name):
        assert resumed.converged and error < 5e-3
    else:  # it takes the very same steps, which needs the optimiser's state too
        assert error < 1e-6
    assert pyg_ntm.load(path).residual == resumed.residual


@pytest.mark.filterwarnings("ignore::pyg_ntm.ConvergenceWarning")
@pytest.mark.parametrize("name", ["affine-endless", "network-for-each", "dp"])
def test_a_finished_checkpoint_is_taken_by_the_call_that_made_it(name, tmp_path):
    make, options = FILES[name]
    path = shutil.copy(FIXTURES / f"{name}.safetensors", tmp_path)
    taken = pyg_ntm.solve(make(), **options, checkpoint=path, progress=pytest.fail)
    assert_close(actions(taken, name), EXPECTED[f"{name}.action"], **CLOSE)


def test_results_keep_their_attributes():
    answer = pyg_ntm.load(FIXTURES / "affine-whole.safetensors")
    results = answer, answer.simulate(2, seed=0), answer.nash_gap([0], seed=0)
    for result, names in zip(results, ATTRIBUTES.values(), strict=True):
        assert set(names) <= set(dir(result))


@pytest.mark.parametrize("name", released.layers())
def test_a_state_dict_loads_and_gives_the_same_output(name):
    layer = released.layers()[name]
    layer.load_state_dict(safetensors.torch.load_file(FIXTURES / f"{name}.safetensors"))
    with torch.no_grad():
        assert_close(layer(released.first.X), EXPECTED[name])


def test_the_supervised_benchmarks_results_are_kept(tmp_path, capsys):
    folder = shutil.copytree(FIXTURES / "supervised", tmp_path / "out")
    saved = json.loads((folder / "results.json").read_text())
    saved["cells"][0]["errors"][0] += 1  # so that a cell that was run again would show
    (folder / "results.json").write_text(json.dumps(saved))
    assert main([*released.SUPERVISED.split(), "--out", str(folder)]) == 0
    assert json.loads(capsys.readouterr().out)["cells"] == saved["cells"]


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_runs_as_it_was_released(name, tmp_path):
    """test_examples.py runs those that have not changed. The others are kept beside this file."""
    present, kept = HERE.parents[1] / "examples" / name, HERE / "examples" / name
    if present.exists() and released.digest(present) == EXAMPLES[name]:
        return
    assert kept.exists() and released.digest(kept) == EXAMPLES[name], (
        f"examples/{name} has changed: keep the released one, with "
        f"git show 5339f36:examples/{name} > tests/promises/examples/{name}"
    )
    folder = shutil.copytree(HERE.parents[1] / "examples", tmp_path / "examples")  # for their data
    command = [sys.executable, "-W", "error:the solve did not", shutil.copy(kept, folder)]
    subprocess.run([*command, "--quick"], cwd=tmp_path, check=True)
