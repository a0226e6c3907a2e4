import contextlib
import json
import sys
from pathlib import Path

import pytest

from pyg_ntm.cli import files
from pyg_ntm.cli.folder import Folder
from pyg_ntm.solvers.progress import Reporter


def contents(folder="out"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_another_run_is_refused_and_the_same_one_is_not(solve):
    Path("out").mkdir()
    Path("out/notes.txt").write_text("mine")
    assert solve("--out", "out").status == 0
    before = contents()
    for other in (["--set", "a=0.3"], ["--seed", "1"], ["--steps", "4"], ["--weight"]):
        status, _, err = solve("--out", "out", *other)
        assert status == 1 and err.count("\n") == 1 and contents() == before
    assert solve("--out", "out").status == 0
    for name in ("notes.txt", "players.csv", "equilibrium.safetensors"):
        assert contents()[name] == before[name]


@pytest.mark.parametrize("name", ["players.csv", "summary.json", "equilibrium.safetensors"])
def test_a_foreign_file_stays(solve, name):
    Path("out").mkdir()
    Path("out", name).write_text("mine")
    status, _, err = solve("--out", "out")
    assert status == 1 and name in err and contents() == {name: b"mine"}


def test_edited_or_orphaned_results_stay(solve):
    solve("--out", "out")
    table = Path("out/players.csv").read_bytes()
    Path("out/players.csv").write_bytes(table + b"my remark\n")
    before = contents()
    assert solve("--out", "out").status == 1 and contents() == before

    Path("out/players.csv").write_bytes(table)
    Path("out/equilibrium.safetensors").unlink()
    before = contents()
    assert solve("--out", "out", "--seed", "5").status == 1 and contents() == before


def test_a_file_that_appears_meanwhile_stays(solve, monkeypatch):
    def intrude(findings):
        Path("out/players.csv").write_text("mine")
        return b"ours"

    monkeypatch.setattr(files, "players_table", intrude)
    assert "players.csv was not written" in solve("--out", "out").out
    assert contents()["players.csv"] == b"mine"


@pytest.mark.skipif(sys.platform == "win32", reason="folders are not locked on Windows")
def test_two_runs_cannot_share_a_folder(solve):
    with contextlib.ExitStack() as stack:
        Folder(Path("out"), stack)
        assert "another run is writing" in solve("--out", "out").err
    assert solve("--out", "out").status == 0


def test_a_refused_solve_leaves_no_folder(solve):
    assert solve("--out", "out", "--tol", "0").status == 1 and not Path("out").exists()


def test_ctrl_c_keeps_the_work_and_the_same_command_ends_it(solve, monkeypatch):
    seen = []

    def step(self, entry, *stage):
        seen.append(entry["iteration"])
        if seen == [1, 2]:
            raise KeyboardInterrupt

    monkeypatch.setattr(Reporter, "step", step)
    status, out, err = solve("--out", "out", "--json")
    assert (status, out) == (130, "") and "the same command resumes" in err
    assert list(contents()) == ["equilibrium.safetensors"]
    resumed = json.loads(solve("--out", "out", "--json").out)
    assert seen.count(1) == 1
    unbroken = json.loads(solve("--checkpoint", "alone.safetensors", "--json").out)
    assert all(resumed[key] == unbroken[key] for key in ("residual", "cost", "error"))
