"""`pyg-ntm device`: the same solves on a GPU and on the CPU, their answers and their speeds."""

import argparse
import time
import warnings
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyg_ntm import Equilibrium, Game

# A name, a built-in game, the share of --players that it gets, and the method.
_JOBS = (
    ("affine", "LinearQuadratic", 1, "induction"),
    ("nonlinear", "Cubic", 0.005, "induction"),
    ("dp", "LinearQuadratic", 0.1, "dp"),
)
# Two answers that are each within `tol` of the truth are within 4 `tol` of each other.
_TOL, _APART = 1e-3, 4
_FEWEST, _PATHS = 3, 16  # players in a game, and paths on which answers are compared
_FIRST_STEPS = 2
_ROW = "{:10} {:>8} {:>9} {:>9} {:>8} {:>11}  {}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the subcommand's flags."""
    parser.description = (
        "Solve three games on a device and on the CPU. Say whether the answers agree, and how many "
        "times as fast the device is."
    )
    parser.add_argument("device", nargs="?", default="cuda", help="cuda (default), cuda:1, ...")
    parser.add_argument("--players", type=int, default=10_000, help="of the largest game (10000)")
    parser.add_argument("--steps", type=int, default=20, help="the time steps of each game (20)")


def run(args: argparse.Namespace) -> int:
    """Print a row for each game. The exit status is 1 if the device fails any."""
    import networkx as nx

    from pyg_ntm import games
    from pyg_ntm.runtime import checks, devices

    device, failed = devices.usable(args.device), False
    most, steps = checks.count("--players", args.players), checks.count("--steps", args.steps)
    print(_ROW.format("game", "players", "cpu", str(device), "speed-up", "difference", "result"))
    for name, family, share, method in _JOBS:
        graph = nx.cycle_graph(max(round(share * most), _FEWEST))
        game = getattr(games, family)(graph)
        for place in ("cpu", device):  # a first solve loads libraries and compiles kernels
            _timed(game, method=method, steps=_FIRST_STEPS, device=place)
        (expected, slow), (found, fast) = (
            _timed(game, method=method, steps=steps, device=place) for place in ("cpu", device)
        )
        difference = _difference(expected, found)
        result = "ok" if difference <= _APART * _TOL else "FAILED: the answers differ"
        for answer in (expected, found):
            if not answer.converged:
                result = f"FAILED on {answer.game.device}: {answer.message}"
        failed |= result != "ok"
        figures = f"{slow:.1f} s", f"{fast:.1f} s", f"{slow / fast:.2f}", f"{difference:.1e}"
        print(_ROW.format(name, f"{len(graph):,}", *figures, result), flush=True)
    return int(failed)


def _timed(game: "Game", **options: Any) -> tuple["Equilibrium", float]:
    """A solve ends by reading its verdict, so the device has nothing left to do."""
    from pyg_ntm import solve

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the coarse grid; the row says if a solve failed
        start = time.perf_counter()
        return solve(game, tol=_TOL, seed=0, **options), time.perf_counter() - start


def _difference(expected: "Equilibrium", found: "Equilibrium") -> float:
    """The relative mean square between the actions, on the paths that the device simulates."""
    run = found.simulate(_PATHS, seed=0)
    apart = size = 0.0
    for t, x, action in zip(run.t.tolist(), run.x.cpu(), run.action.cpu(), strict=False):
        wanted = expected.strategy(t, x)
        apart += float((action - wanted).square().sum())
        size += float(wanted.square().sum())
    return apart / size
