import re
import runpy
import sys
from pathlib import Path

import pytest
import torch

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))


def numbers(text, line):
    (found,) = (row for row in text.splitlines() if row.startswith(line))
    return [float(number) for number in re.findall(r"\d+\.\d+(?:e[-+]\d+)?", found)]


def planner_is_cheapest(text):
    planner, selfish, idle = (numbers(text, name)[0] for name in ("planner", "equilibrium", "no c"))
    return planner < selfish < idle


CLAIMS = {
    "linear_quadratic": lambda text: numbers(text, "error")[0] < 3e-3,
    "portfolio": lambda text: numbers(text, "error")[0] < 0.04,
    "cubic": lambda text: numbers(text, "error against the exact")[0] < 0.02,
    "deep_bsde": lambda text: numbers(text, "bsde")[1] < 0.2 and numbers(text, "dp")[1] < 0.1,
    "epidemic": lambda text: 0 < numbers(text, "ever")[1] < numbers(text, "ever")[0] < 1,
    "cars": lambda text: numbers(text, "the gap")[1] > numbers(text, "the gap")[0] + 3,
    "hospitals": lambda text: numbers(text, "the peak")[1] < 0.8 * numbers(text, "the peak")[0],
    "batteries": lambda text: (
        0 < numbers(text, "the price")[1] < 0.9 * numbers(text, "the price")[0]
    ),
    "households": lambda text: numbers(text, "savings")[0] > 2 * numbers(text, "savings")[1],
    "flocking": lambda text: numbers(text, "Nash gap")[0] < 1,
    "systemic_risk": planner_is_cheapest,
    "contagion": lambda text: numbers(text, "Small 2")[0] > 1.5 * numbers(text, "Small 2")[1],
    "price_of_anarchy": lambda text: 1 < numbers(text, "star")[2] < 1.5,
    "opinions": lambda text: numbers(text, "members")[0] > 90,
    "liquidation": lambda text: "earns -" not in text and numbers(text, "the seller")[1] > 0,
    "duopoly": lambda text: (
        numbers(text, "firm 1") == pytest.approx(numbers(text, "Quant"), abs=1e-4)
    ),
    "pollution": lambda text: numbers(text, "treaty")[0] < numbers(text, "equilibrium")[0],
    "funds": lambda text: numbers(text, "at risk")[0] == pytest.approx(2, abs=0.1),
    "synchrony": lambda text: numbers(text, "coupling 1")[1] < numbers(text, "coupling 2")[1],
    "many_processes": lambda text: "converged=True" in text,
}


@pytest.mark.filterwarnings("error::pyg_ntm.ConvergenceWarning")
@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.stem)
def test_example_runs(script, tmp_path, monkeypatch, capsys):
    draws = '"--out"' in script.read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script), "--quick", *(["--out", "figures"] * draws)])
    dtype = torch.get_default_dtype()
    try:
        with torch.random.fork_rng(devices=[]):  # a script may set what a library may not
            runpy.run_path(str(script), run_name="__main__")
    finally:
        torch.set_default_dtype(dtype)

    text = capsys.readouterr().out
    assert text and not re.search(r"\b(nan|inf)\b", text)
    assert script.stem not in CLAIMS or CLAIMS[script.stem](text), text
    assert [path.name for path in tmp_path.iterdir()] == ["figures"] * draws
    assert bool(list(tmp_path.glob("figures/*.png"))) == draws


def test_every_claim_has_its_example():
    assert set(CLAIMS) <= {script.stem for script in EXAMPLES}
