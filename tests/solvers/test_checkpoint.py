import os
import signal
import subprocess
import sys

import networkx as nx
import pytest
import torch

import pyg_ntm
from pyg_ntm.games import Cubic, LinearQuadratic
from pyg_ntm.solvers import checkpoint

GAME = LinearQuadratic(nx.path_graph(4))
UNTIL_DONE = {"method": "dp", "iterations": None, "paths": None}


def assert_identical(first, second):
    assert first.history == second.history
    for name, tensor in first._policy.tensors().items():
        assert torch.equal(tensor, second._policy.tensors()[name])


@pytest.mark.parametrize(
    ("game", "options", "every"),
    [
        (Cubic(nx.path_graph(3), a=0.2), UNTIL_DONE | {"tol": 2e-3}, 7),
        (GAME, UNTIL_DONE, 1),
        (GAME, {"method": "bsde"}, 3),
        (GAME, {"policy": "fnn", "schedule": "alternating"}, 3),
        (GAME, {"policy": "ntm-per-player", "schedule": "simultaneous", "round_iterations": 4}, 3),
    ],
)
def test_ctrl_c_again_and_again_changes_nothing(brief, tmp_path, game, options, every):
    def press(entry):
        if entry["iteration"] % every == 0:
            signal.raise_signal(signal.SIGINT)

    for stops in range(500):  # noqa: B007
        try:
            resumed = brief(game, checkpoint=tmp_path / "run", progress=press, **options)
            break
        except KeyboardInterrupt as stop:
            assert stop.equilibrium.history == pyg_ntm.load(tmp_path / "run").history
    assert stops >= 2
    assert_identical(resumed, brief(game, **options))


def test_ctrl_c_waits_for_a_change_of_state():
    done = []
    with pytest.raises(KeyboardInterrupt), checkpoint.uninterrupted():
        signal.raise_signal(signal.SIGINT)
        done.append(True)
    assert done


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_solve_resumes_with_the_seed_it_drew(brief, tmp_path):
    script = """if True:
        import os, sys, networkx, pyg_ntm
        game = pyg_ntm.games.LinearQuadratic(networkx.path_graph(4))
        die = lambda entry: entry["iteration"] == 60 and os.kill(os.getpid(), 9)
        pyg_ntm.solve(game, steps=4, iterations=120, paths=32, progress=die, checkpoint=sys.argv[1])
    """
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "run"]).returncode == -9
    assert 0 < len(pyg_ntm.load(tmp_path / "run").history) <= 60
    resumed = brief(GAME, iterations=120, seed=None, checkpoint=tmp_path / "run")
    assert_identical(resumed, brief(GAME, iterations=120, seed=resumed.settings["seed"]))


def test_a_finished_checkpoint_is_returned_without_training(brief, tmp_path):
    first = brief(GAME, checkpoint=tmp_path / "new" / "run")
    again = brief(
        GAME, checkpoint=tmp_path / "new" / "run", progress=lambda _: pytest.fail("trained")
    )
    assert_identical(first, again)


def test_a_finished_checkpoint_of_dp_needs_no_method(brief, tmp_path):
    first = brief(GAME, checkpoint=tmp_path / "run", **UNTIL_DONE)
    options = UNTIL_DONE | {"method": None, "progress": lambda _: pytest.fail("trained")}
    assert_identical(first, brief(GAME, checkpoint=tmp_path / "run", **options))


@pytest.mark.parametrize(
    ("game", "options", "message"),
    [
        (LinearQuadratic(nx.path_graph(4), a=0.101), {}, "another game: its drift"),
        (LinearQuadratic(nx.path_graph(4), c=[1, 1, 1, 1.01]), {}, "terminal_cost"),
        (LinearQuadratic(nx.star_graph(3)), {}, "another graph"),
        (Cubic(nx.path_graph(4)), {}, "another game"),
        (GAME, {"seed": 1}, "seed=0, not 1"),
        (GAME, {"steps": 5}, "steps=4, not 5"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_kept(brief, tmp_path, game, options, message):
    brief(GAME, checkpoint=tmp_path / "run")
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(ValueError, match=message):
        brief(game, checkpoint=tmp_path / "run", **options)
    assert (tmp_path / "run").read_bytes() == before


def test_a_foreign_file_is_not_overwritten(brief, tmp_path):
    (tmp_path / "notes").write_text("my notes")
    with pytest.raises(ValueError, match="left as it is"):
        brief(GAME, checkpoint=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "my notes"
