"""Hold the test of equilibrium against the truth, for solves cut short and for spoilt answers.

    python benchmarks/calibration.py [CASE ...] [--figure FILE]

Nothing that passes may have an error above three times `tol`, and nothing below a third of `tol`
may fail. The cases are the suite's affine and nonlinear games, and one of each built-in game.
"""

import argparse
import math
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from suite.cases import GROUPS
from torch import Tensor

import pyg_ntm
from pyg_ntm.evaluation.judging import judge
from pyg_ntm.evaluation.strategies import as_strategy
from pyg_ntm.model.distribution import travel
from pyg_ntm.model.stepper import Stepper, Strategy

STEPS, TOL, FLOOR = 50, 1e-3, 1e-6
Exact = Callable[[int, Tensor], Tensor]


class Point(NamedTuple):
    case: str
    kind: str
    tol: float
    error: float
    estimate: float
    passed: bool

    @property
    def is_wrong(self) -> bool:
        return self.error > 3 * self.tol if self.passed else self.error < self.tol / 3


BUILT_IN = {name: GROUPS["paper"][name] for name in ("lq-karate", "portfolio-cycle", "cubic-pair")}
CASES = GROUPS["affine"] | GROUPS["nonlinear"] | BUILT_IN


def true_error(stepper: Stepper, strategy: Strategy, exact: Exact) -> float:
    miss = size = 0.0
    for step, (x, action, _, _) in enumerate(travel(stepper, strategy, 500, seed=1)):
        states = x.reshape(len(x), *stepper.game.state_shape).double()
        right = exact(step, states).reshape(action.shape)
        miss, size = miss + (action - right).square().nansum(), size + right.square().nansum()
    return float(miss / size)


def spoilt(strategy: Strategy, horizon: float, by: float) -> dict[str, Strategy]:
    return {
        "scaled": lambda t, x: (1 - by) * strategy(t, x),
        "wavy": lambda t, x: (1 + 2 * by * math.sin(9 * t / horizon)) * strategy(t, x),
    }


def points(name: str, game: pyg_ntm.Game, exact: Exact) -> Iterator[Point]:
    stepper = Stepper(game, STEPS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        eq = pyg_ntm.solve(game, method="induction", tol=0.03, seed=0, progress=False)
    strategy = as_strategy(stepper, eq)
    error = true_error(stepper, strategy, exact)
    yield Point(name, "solved", 0.03, error, eq.residual, eq.converged)
    trials = [("solved", strategy)]
    for by in (0.01, 0.06):
        trials += spoilt(strategy, game.horizon, by).items()
    for seed, (kind, trial) in enumerate(trials):
        verdict = judge(stepper, trial, social=False, tol=TOL, seed=seed)
        error = true_error(stepper, trial, exact)
        yield Point(name, kind, TOL, error, verdict.value, verdict.passed(TOL))


def draw(found: list[Point], path: str) -> None:
    figure = Figure(figsize=(5.6, 4.8), dpi=130, layout="constrained")
    axes, ends = figure.subplots(), torch.tensor([FLOOR / 2, 0.1])
    axes.fill_between(ends, ends / 3, 3 * ends, color="0.9", label="within a factor of 3")
    for passed, marker, label in ((True, "o", "passed"), (False, "x", "failed")):
        chosen = [p for p in found if p.passed == passed and p.tol == TOL]
        place = [[max(value, FLOOR) for value in (p.error, p.estimate)] for p in chosen]
        axes.scatter(*torch.tensor(place).reshape(-1, 2).t(), s=18, marker=marker, label=label)
    axes.axhline(TOL, color="C3", linestyle="--", linewidth=1, label="tol")
    axes.set(xscale="log", yscale="log", xlabel="true error", ylabel="residual")
    axes.legend(loc="upper left")
    figure.savefig(path)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="CASE")
    parser.add_argument("--figure", metavar="FILE")
    args = parser.parse_args()
    if unknown := set(args.names) - set(CASES):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    found = []
    for name in args.names or CASES:
        case = CASES[name]
        game = case.game()
        for point in points(name, game, case.exact(game, STEPS)):
            found.append(point)
            line = "{:16}{:7} tol {:<6g} error {:.1e}  residual {:.1e}  passed {}".format(*point)
            print(line + "  WRONG" * point.is_wrong, flush=True)
        if args.figure:
            draw(found, args.figure)
    wrong = sum(point.is_wrong for point in found)
    print(f"{wrong} wrong verdicts of {len(found)}")
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
