"""The paper's tables for its three games, with its published figures beside ours.

Each cell is saved as it ends, so a run that is stopped goes on where it was.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import networkx as nx
from suite.games import paper_portfolio
from suite.graphs import TEN

import pyg_ntm
from pyg_ntm.evaluation import mre, rmse, strategy_error
from pyg_ntm.games import Cubic, LinearQuadratic

GAMES = {"lq": LinearQuadratic, "portfolio": paper_portfolio, "cubic": Cubic}
GRAPHS = dict(zip(("cycle", "star", "tree"), TEN.values(), strict=True))
CHECKS = {"complete": lambda: nx.complete_graph(10)}
FIVE = {"5-cycle": lambda: nx.cycle_graph(5), "5-star": lambda: nx.star_graph(4)}
# The paper's sizes for its networks, with our training. Chebyshev has ours.
DEFAULT = "default"
NTM = {"method": "dp", "policy": "ntm-per-player", "depth": 2}
SOLVERS = {
    DEFAULT: {},
    "DP": {"policy": "fnn", "method": "dp"},
    "NTM-DP": NTM | {"width": 3},
    "NTM-DP, M=1": NTM | {"width": 1},
    "DBSDE": {"policy": "fnn", "method": "bsde"},
    "NTM-DBSDE": NTM | {"width": 3, "method": "bsde"},
    "NTM-DBSDE, M=1": NTM | {"width": 1, "method": "bsde"},
    "Chebyshev": {"policy": "cheb", "method": "dp"},
}

# Hu, Long and Zhou: RMSE of states, RMSE of actions and MRE, in per cent, on cycle, star and tree.
PUBLISHED = {
    ("lq", "DP"): "1.89 2.69 2.36, 2.10 2.47 2.09, 1.89 2.68 2.36",
    ("lq", "NTM-DP"): "1.88 2.57 2.14, 2.09 2.36 1.89, 1.88 2.56 2.30",
    ("lq", "NTM-DP, M=1"): "1.90 2.65 2.46, 2.11 2.44 2.04, 1.90 2.64 2.33",
    ("lq", "DBSDE"): "1.88 3.44 2.74, 2.08 3.12 2.35, 1.88 3.46 2.45",
    ("lq", "NTM-DBSDE"): "1.88 2.91 1.66, 2.08 2.57 3.58, 1.88 2.83 2.90",
    ("lq", "NTM-DBSDE, M=1"): "1.90 3.21 1.96, 2.11 3.60 1.85, 1.90 3.22 1.66",
    ("portfolio", "DP"): "1.79 0.963 0.541, 1.75 0.957 0.701, 1.77 0.947 0.573",
    ("portfolio", "NTM-DP"): "1.67 0.757 0.560, 1.70 0.856 0.625, 1.67 0.768 0.517",
    ("portfolio", "NTM-DP, M=1"): "1.41 0.300 0.526, 1.45 0.419 0.631, 1.41 0.298 0.530",
    ("cubic", "NTM-DP"): "0.0200 0.264 1.90, 0.0158 0.215 1.01, 0.0172 0.249 1.30",
    ("cubic", "NTM-DP, M=1"): "0.0209 0.318 2.15, 0.0174 0.271 1.41, 0.0194 0.313 1.52",
    ("cubic", "NTM-DBSDE"): "0.0140 1.23 2.10, 0.0085 1.00 2.20, 0.0143 1.18 2.06",
    ("cubic", "NTM-DBSDE, M=1"): "0.0116 1.47 1.42, 0.0155 1.84 1.61, 0.0115 1.46 1.35",
}
PUBLISHED_CHEBYSHEV = {
    ("lq", "5-cycle"): "1.26 23.2 13.26",
    ("portfolio", "5-star"): "1.54 0.67 1.18",
}


def cells() -> dict[tuple[str, str, str], list[str]]:
    """Game, solver and graph, with the paper's three figures."""
    table = {(game, DEFAULT, graph): ["n/a"] * 3 for game in GAMES for graph in GRAPHS}
    table |= {
        (game, solver, graph): figures.split()
        for (game, solver), row in PUBLISHED.items()
        for graph, figures in zip(GRAPHS, row.split(", "), strict=True)
    }
    table["lq", "NTM-DP", "complete"] = ["n/a"] * 3
    table |= {(g, "Chebyshev", n): row.split() for (g, n), row in PUBLISHED_CHEBYSHEV.items()}
    return dict(sorted(table.items(), key=lambda cell: list(GAMES).index(cell[0][0])))


def solved(game: str, solver: str, graph: str, arguments: argparse.Namespace):
    options = SOLVERS[solver] | {"tol": arguments.tol}
    if arguments.paper_settings and solver not in (DEFAULT, "Chebyshev"):
        options |= {"preset": "paper"}
    elif not solver.startswith((DEFAULT, "NTM-DP")):
        options |= {"iterations": arguments.adam_steps}
    file = arguments.out / f"{game}-{solver}-{graph}.safetensors".replace(", ", "-")
    made = GAMES[game]((GRAPHS | CHECKS | FIVE)[graph]())
    return pyg_ntm.solve(made, seed=0, checkpoint=file, **options)


def measure(game: str, solver: str, graph: str, arguments: argparse.Namespace) -> dict:
    start = time.perf_counter()
    result = solved(game, solver, graph, arguments)
    seconds, baseline = time.perf_counter() - start, None
    if game == "cubic":  # no exact answer: the paper compares with the FNN of the same method
        baseline = solved(game, "DBSDE" if "BSDE" in solver else "DP", graph, arguments)
    if game != "cubic":
        error = f"{strategy_error(result):.1e}"
    elif solver == DEFAULT:
        error = f"residual {result.residual:.1e}"
    else:
        error = f"{strategy_error(result, solved(game, DEFAULT, graph, arguments)):.1e}"
    paths = rmse(result, baseline, paths=arguments.paths, runs=arguments.runs)
    return vars(paths) | {
        "mre": mre(result, baseline, paths=min(25_000, arguments.paths * arguments.runs)),
        "error": error,
        "weights": result.num_parameters // result.game.num_players,
        "seconds": seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("paper_tables"), help="a folder")
    parser.add_argument("--paths", type=int, default=5000, help="in each run of the RMSE")
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--tol", type=float, default=1e-3)
    parser.add_argument(
        "--adam-steps", type=int, help="fix the steps of the paper's solvers but NTM-DP"
    )
    parser.add_argument("--graphs", nargs="+", choices=list(GRAPHS | CHECKS | FIVE))
    parser.add_argument("--games", nargs="+", choices=list(GAMES))
    parser.add_argument("--solvers", nargs="+", choices=list(SOLVERS))
    parser.add_argument("--paper-settings", action="store_true", help="train as it does: days")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pyg_ntm.ConvergenceWarning)
    arguments.out.mkdir(parents=True, exist_ok=True)
    print("game,solver,graph,weights,error,RMSE X,paper,RMSE α,paper,MRE,paper")
    for (game, solver, graph), paper in cells().items():
        chosen = ((game, arguments.games), (solver, arguments.solvers), (graph, arguments.graphs))
        if any(names and name not in names for name, names in chosen):
            continue
        how = f"{arguments.paths}x{arguments.runs}-{arguments.tol}-{arguments.paper_settings}"
        how += f"-{arguments.adam_steps}"
        file = arguments.out / f"{game}-{solver}-{graph}-{how}.json".replace(", ", "-")
        if not file.exists():
            file.write_text(json.dumps(measure(game, solver, graph, arguments)))
        ours = json.loads(file.read_text())
        figures = [
            f"{100 * ours[k]:.3g} ± {100 * ours[k + '_std']:.2g}" for k in ("state", "action")
        ]
        pairs = zip([*figures, f"{100 * ours['mre']:.3g}"], paper, strict=True)
        row = [game, f'"{solver}"', graph, ours["weights"], ours["error"]]
        print(*row, *(x for p in pairs for x in p), sep=",", flush=True)


if __name__ == "__main__":
    main()
