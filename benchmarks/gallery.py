"""Run the gallery's examples at full size, and write their figures and times into the manual."""

import argparse
import csv
import runpy
import sys
import time
from pathlib import Path
from unittest import mock

import pyg_ntm

ROOT = Path(__file__).resolve().parents[1]
FIGURES = ROOT / "docs" / "gallery"
TIMES = FIGURES / "times.csv"
EXAMPLES = (
    "opinions liquidation duopoly pollution systemic_risk contagion flocking funds synchrony "
    "epidemic hospitals cars batteries households calibration design learned_game"
)


def run(name: str) -> list:
    """A row of the table. Only the solves are timed."""
    solve, answers, seconds = pyg_ntm.solve, [], []

    def timed(*arguments, **options):
        start = time.perf_counter()
        answers.append(solve(*arguments, **options))
        seconds.append(time.perf_counter() - start)
        return answers[-1]

    script = str(ROOT / "examples" / f"{name}.py")
    with (
        mock.patch.object(pyg_ntm, "solve", timed),
        mock.patch.object(sys, "argv", [script, "--out", str(FIGURES)]),
    ):
        runpy.run_path(script, run_name="__main__")
    converged = sum(answer.converged for answer in answers)
    return [name, len(answers[0].names), f"{converged} of {len(answers)}", f"{sum(seconds):.1f}"]


def main() -> None:
    known = EXAMPLES.split()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=known, help=f"some of: {EXAMPLES}")
    names = parser.parse_args().names
    if unknown := set(names) - set(known):
        parser.error(f"not in the gallery: {', '.join(sorted(unknown))}")
    earlier = TIMES.read_text().splitlines() if TIMES.exists() else []
    rows = {row[0]: row for row in csv.reader(earlier)}
    for name in names:
        rows[name] = run(name)
        print("{}: {} nodes, {} solves converged, {} s\n".format(*rows[name]), flush=True)
        with TIMES.open("w", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows(rows[n] for n in known if n in rows)


if __name__ == "__main__":
    main()
