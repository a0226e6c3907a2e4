import inspect
import json
import subprocess
import sys
from pathlib import Path

import pytest

import pyg_ntm
from pyg_ntm.cli.program import build_parser
from pyg_ntm.graphs.networks import NETWORKS


def test_help_imports_nothing_slow():
    words = [sys.executable, "-X", "importtime", "-m", "pyg_ntm", "solve", "--help"]
    run = subprocess.run(words, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "pyg_ntm.cli.solve" in imported and "--players" in run.stdout
    assert not imported & {"torch", "numpy", "networkx", "matplotlib", "rich"}


def test_every_argument_of_solve_is_a_flag():
    flags = vars(build_parser().parse_args(["solve"]))
    # Derivatives live on an autograd graph, which no command outlives.
    assert set(inspect.signature(pyg_ntm.solve).parameters) - set(flags) == {"differentiable"}


def test_graph_counts_first_and_notes_after(command):
    Path("two.txt").write_text("a b\nb b\nb c\nx y\n")
    status, out, err = command("graph", "two.txt")
    assert (status, err) == (0, "")
    assert out.splitlines()[:2] == ["5 players, 3 edges, 2 components", "note: 1 self-loop removed"]
    facts = json.loads(command("graph", "two.txt", "--largest-component", "--json").out)
    assert (facts["names"], facts["edges"], facts["components"]) == (["a", "b", "c"], 2, 1)
    assert "weights: 1 to 4" in command("graph", "edges.csv", "--weight", "amount").out


def test_built_in_networks_keep_their_credit(command):
    counts, credit, *_ = command("graph").out.splitlines()
    assert counts == "34 players, 78 edges, 1 component" and "Zachary" in credit
    usage = "".join(command("graph", "--help").out.split())
    for name, (_, credit) in NETWORKS.items():
        assert name in usage and credit in command("graph", name).out
    Path("karate").write_text("a b\n")
    assert command("graph", "karate").out.startswith("2 players")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("graph absent.csv", "absent.csv: no such file"),
        ("graph .", "cannot be read"),
        ("graph --weight edges.csv", "put the file before it"),
        ("sovle", "invalid choice"),
        ("solve --stepz 3", "see pyg-ntm solve --help"),
        ("solve --steps many", "invalid int"),
        ("solve --steps 0", "steps must be a positive"),
        ("solve --method newton", "'dp', 'bsde'"),
        ("solve --device abacus", "unknown device"),
        ("solve --cost-paths 1", "--cost-paths must be"),
        ("solve --out a --checkpoint b", "not allowed with"),
        ("solve --out edges.csv", "it is a file"),
        ("solve --game chess", "lq, cubic, portfolio"),
        ("solve --game absent:Game", "no module 'absent'"),
        ("solve --game absent.py:Game", "no file absent.py"),
        ("solve --game json:Game", "defines no 'Game'"),
        ("solve --game json:loads", "not a subclass"),
        ("solve --set a", "NAME=VALUE"),
        ("solve --set alpha=1", "it has a, sigma"),
        ("solve --set a=0,2", "with a point"),
        ("solve --set a=fast", "a must be a number"),
        ("solve --set a=nan", "a must be finite"),
        ("solve --set a=1 --set a=2", "twice"),
        ("solve --set q=2", "must not exceed eps"),
        ("solve --players-sheet 2", "name it with --players"),
        ("solve edges.csv --game cubic --set a=1e9 --steps 9 --no-progress", "blew up"),
        ("supervised --runs 0", "--runs must be"),
    ],
)
def test_an_error_is_one_line(command, words, cause):
    status, _, err = command(*words.split())
    assert status in (1, 2)
    assert err.startswith("pyg-ntm: error: ") and err.count("\n") == 1 and cause in err


def test_debug_raises(command):
    with pytest.raises(ValueError, match="no such file"):
        command("graph", "absent.csv", "--debug")


def test_directions_and_players_without_edges(command, solve):
    out = command("graph", "edges.csv", "--reverse").out
    assert out.startswith("4 players, 3 edges") and "'a' sees 'b'" in out
    Path("table.csv").write_text("name,sigma\n" + "".join(f"{name},0.3\n" for name in "abcde"))
    for run in (
        command("graph", "edges.csv", "--players", "table.csv"),
        solve("--players", "table.csv"),
    ):
        assert run.out.startswith("5 players, 3 edges, 2") and "1 isolated player" in run.out
    assert solve("--players", "table.csv", "--largest-component").out.startswith("4 players")
