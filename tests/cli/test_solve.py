import csv
import json
import sys
from pathlib import Path

import pytest
import torch
from suite.comparisons import expected_costs

import pyg_ntm
from pyg_ntm.cli import solve as solve_command
from pyg_ntm.evaluation import strategy_error
from pyg_ntm.games import LinearQuadratic
from pyg_ntm.runtime import distributed

MINE = """
import pyg_ntm
from torch_geometric.nn import SAGEConv

print("loading")

class Herding(pyg_ntm.Game):
    def __init__(self, graph, *, pull, noise=0.3, **options):
        super().__init__(graph, **options)
        self.pull, self.noise = pull, noise

    def drift(self, t, x, action):
        return action

    def volatility(self, t, x, action):
        return self.noise

    def running_cost(self, t, x, action):
        return action**2 / 2

    def terminal_cost(self, x):
        return self.pull * self.laplacian(x) ** 2

class Broken(Herding):
    def drift(self, t, x, action):
        return acton

def module(inputs, outputs):
    return SAGEConv(inputs, outputs)
"""


def players(folder="out"):
    with open(Path(folder, "players.csv"), encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_the_main_job(command):
    Path("table.csv").write_text("Name;Sigma\nd;0,9\nb;0,3\na;0,2\nc;0,5\n")
    flags = "--weight --set a=0.2,c=2 --players table.csv --steps 4 --tol 0.005 --seed 1 --out out"
    status, out, err = command("solve", "edges.csv", *flags.split())
    assert status == 0 and "iteration 1" in err and "\x1b" not in err
    assert out.startswith("4 players, 3 edges, 1 component\n")
    for label in ("Result    converged", "Nash gap", "Costs", "Error", "sigma by player"):
        assert label in out
    assert "not measured" not in out and "not written" not in out

    graph = pyg_ntm.as_graph("edges.csv", weight="amount")
    game = LinearQuadratic(graph, a=0.2, c=2, sigma=[0.2, 0.3, 0.5, 0.9])
    saved = pyg_ntm.load("out/equilibrium.safetensors", game)  # refused if it is another game's
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["error"] == pytest.approx(strategy_error(saved)) and summary["error"] < 0.01
    rows = players()
    assert [(row["name"], row["degree"]) for row in rows] == list(zip("abcd", "1221", strict=True))
    costs = [float(row["cost"]) for row in rows]
    assert costs == pytest.approx(expected_costs(game.exact(4)).tolist(), rel=0.07)
    worst = max(float(row["nash_gap_relative"]) for row in rows)
    assert worst == pytest.approx(summary["nash_gap"]["relative"], rel=1e-4) and worst < 0.01
    shares = [float(row["nash_gap_share"]) for row in rows]
    assert max(shares) == pytest.approx(summary["nash_gap"]["share"], rel=1e-4)
    residuals = [float(row["residual"]) for row in rows]
    assert residuals == pytest.approx(saved.residuals.tolist(), rel=1e-4)
    assert summary["worst_residual"]["player"] == "abcd"[int(saved.residuals.argmax())]
    assert summary["grid_error"] == saved.grid_error and "\nGrid " in out
    with open("out/simulation.csv", newline="") as file:
        table = list(csv.DictReader(file))
    assert [(row["t"], row["player"]) for row in table[7:9]] == [("0.25", "d"), ("0.5", "a")]
    last = saved.simulate(1000, seed=1).x[-1, :, -1]
    assert float(table[-1]["x_q95"]) == pytest.approx(float(last.quantile(0.95)), rel=1e-4)
    assert {path.name for path in Path("out").iterdir()} == set(summary["files"])
    assert len([p for p in Path("out").glob("*.png") if p.read_bytes()[1:4] == b"PNG"]) == 7


def test_falling_short_is_said_but_is_no_error(solve):
    status, out, err = solve("--tol", "1e-9")
    assert (status, err) == (0, "") and "NOT converged" in out and "skipped with --no-gap" in out
    status, out, err = solve("--tol", "1e-9", "--json")
    summary = json.loads(out)
    assert status == 0 and not summary["converged"] and summary["message"] in err


def test_no_error_is_claimed_without_a_truth(solve):
    for flags in (["--objective", "social"], ["--game", "cubic"], ["--no-error"]):
        summary = json.loads(solve(*flags, "--json").out)
        assert summary["error"] is None and summary["missing"]["error"]


def test_a_measure_that_fails_costs_no_other(solve):
    summary = json.loads(solve("--cost-paths", 10**12, "--json").out)
    assert summary["cost"] is None and "memory" in summary["missing"]["cost"]
    assert summary["error"] > 0


@pytest.mark.parametrize("reference", ["mine:Herding", "games/mine.py:Herding"])
def test_a_users_game_takes_set_and_players(solve, reference):
    Path("games").mkdir()
    Path("games/mine.py" if "/" in reference else "mine.py").write_text(MINE)
    Path("table.csv").write_text("name,pull\nd,0\nc,1\nb,1\na,1\n")
    flags = ["--game", reference, "--set", "horizon=0.5", "--players", "table.csv"]
    status, out, err = solve(*flags, "--json", "--out", "out")
    assert status == 0 and "loading" in err
    assert json.loads(out)["game"]["by_player"] == ["pull"]
    game = sys.modules["mine"].Herding("edges.csv", pull=torch.tensor([1, 1, 1, 0]), horizon=0.5)
    assert pyg_ntm.load("out/equilibrium.safetensors", game).game.horizon == 0.5  # else refused
    assert "give it once" in solve(*flags, "--set", "pull=1").err
    assert "--set pull=VALUE" in solve("--game", reference).err


def test_a_users_mistake_is_placed(solve):
    Path("mine.py").write_text(MINE)
    status, _, err = solve("--game", "mine:Broken", "--set", "pull=1")
    line = MINE.splitlines().index("        return acton") + 1
    assert status == 1 and err.count("\n") == 1
    assert "NameError" in err and f"(mine.py, line {line})" in err


def test_a_users_policy(solve):
    Path("mine.py").write_text(MINE)
    assert json.loads(solve("--policy", "mine:module", "--json").out)["settings"]["policy"] != "ntm"


def test_names_stay_text_and_can_be_read_back(solve):
    names = ["=1+1", "-x", "@home", "+41", "007", "NA", 'Zürich, A "B"', "b;=1", "a\x1b[2Jb"]
    with open("odd.csv", "w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([("source", "target"), *zip(names, names[1:], strict=False)])
    status, out, _ = solve("--out", "out", file="odd.csv")
    assert status == 0 and "\x1b" not in out
    assert [row["name"] for row in players()] == [f"'{name}" for name in names[:4]] + names[4:]
    assert b'\n"b;=1",' in Path("out/players.csv").read_bytes()
    read = pyg_ntm.graphs.read_players("out/players.csv", names, ["degree"], notes=[])
    assert read["degree"].tolist() == [1, *[2] * 7, 1]


def test_a_warm_start_and_a_step_length(command):
    flags = "solve edges.csv --dt 0.25 --seed 0 --no-gap --no-figures --no-progress"
    quick = flags.split()
    assert command(*quick, "--method", "induction", "--out", "first").status == 0
    summary = json.loads(command(*quick, "--set", "a=0.11", "--start", "first", "--json").out)
    assert summary["converged"] and summary["settings"]["steps"] == 4 and summary["dt"] == 0.25
    status, _, err = command(*quick, "--start", "nowhere")
    assert status == 1 and "nowhere" in err


def test_later_ranks_are_silent(solve, monkeypatch):
    monkeypatch.setattr(solve_command, "_join", lambda args: distributed.Ranks(rank=1))
    # A later rank cannot solve without the first. The tests under torchrun hold that it is quiet.
    monkeypatch.setattr(solve_command, "_solve", lambda game, args, checkpoint: (None, 0.0))
    assert solve("--out", "out", "--progress") == (0, "", "")
    assert not Path("out").exists()
