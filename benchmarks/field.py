"""Error and time of default solves, on nonlinear games as their fields state them.

No exact answer is known, so the error is that of a brute-force judge (suite/judge.py), with its
standard error. It can be below zero by chance. The time includes the test of equilibrium, and not
the judge. The large cases run only when they are named.
"""

import argparse
import math
import statistics
import time
import warnings

from suite.cases import PAIR
from suite.field_cases import GAMES, LARGE
from suite.judge import Judgement, judge

import pyg_ntm
from pyg_ntm.games import Cubic

# The judge's effort, by the most states for which it is affordable.
EFFORTS = {
    6: {"paths": 1024},
    100: {"paths": 128},
    10_000: {"paths": 16, "states": 3, "players": 2},
}
ROW = "{:16} {:>7} {:>9} {:>7} {:>9} {:>10} {:>8}"


def measure(name: str, seed: int, judged: bool, time_limit: float | None) -> float:
    """Print a row, and return its seconds."""
    game, began = (GAMES | LARGE)[name](), time.perf_counter()
    try:
        result = pyg_ntm.solve(game, seed=seed, progress=False, time_limit=time_limit)
    except pyg_ntm.DivergenceError as error:
        print(f"{name:16} failed after {time.perf_counter() - began:.1f} s: {error}", flush=True)
        return math.inf
    seconds, states = time.perf_counter() - began, math.prod(game.state_shape)
    effort = next((effort for most, effort in EFFORTS.items() if states <= most), None)
    found = Judgement(math.nan, math.nan)
    if judged and effort:
        found = judge(game, result.strategy, **effort)
    figures = f"{found.error:.1e}", f"{found.stderr:.0e}", f"{result.residual:.1e}"
    print(ROW.format(name, states, *figures, str(result.converged), f"{seconds:.1f}"), flush=True)
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(GAMES), help=", ".join(GAMES | LARGE))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-judge", action="store_true", help="only time the solves")
    parser.add_argument("--time-limit", type=float, help="seconds for each solve")
    arguments = parser.parse_args()
    if unknown := set(arguments.names).difference(GAMES, LARGE):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore")
    pyg_ntm.solve(Cubic(PAIR, horizon=0.1), steps=2, progress=False)  # pays for the first imports
    print(ROW.format("case", "states", "error", "stderr", "residual", "converged", "seconds"))
    options = arguments.seed, not arguments.no_judge, arguments.time_limit
    times = [measure(name, *options) for name in arguments.names]
    print(f"the median of {len(times)}: {statistics.median(times):.1f} s")


if __name__ == "__main__":
    main()
