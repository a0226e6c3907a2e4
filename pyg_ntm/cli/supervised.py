"""`pyg-ntm supervised`: compare architectures on the paper's target functions."""

import argparse
import hashlib
import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyg_ntm.cli.console import say
from pyg_ntm.cli.graph_flags import add_graph_flags, graph_options
from pyg_ntm.runtime import checks

if TYPE_CHECKING:
    from torch_geometric.data import Data

    from pyg_ntm.supervised.experiment import Experiment

_VARIANTS: dict[str, Callable[[str], Any]] = {
    "width": int,
    "depth": int,
    "act": str,
    "player": int,
    "graph": str,
    "lr": float,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the subcommand's flags."""
    parser.description = (
        "Fit target functions on graphs many times over, and compare the architectures' relative "
        "mean-square errors. Training follows the paper unless a flag says otherwise."
    )
    add = parser.add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "NAME"}
    add("--target", **several, help="lq (default), lqmh, nl, nlm, quad, rq, kink, or all")
    add(
        "--graph",
        **several,
        help="cycle (default), star, bipartite, tree, all for those four, inferred-tree (the "
        "paper's tree, as inferred from its figures), or a graph file",
    )
    add(
        "--architecture",
        **several,
        help="fnn, ntm, cheb (default: those three), gcn, or all. A variant follows a colon, as in "
        "ntm:width=1,act=tanh; it may set " + ", ".join(_VARIANTS),
    )
    add("--runs", type=int, default=30, help="independent runs in each cell (default: 30)")
    add("--seed", type=int, default=0, help="fixes weights and samples (default: 0)")
    add("--nodes", type=int, default=10, help="players in a built-in graph (default: 10)")
    add("--tree-seed", type=int, default=0, help="which random tree is drawn (default: 0)")
    add("--epochs", type=int, help="gradient steps (default: 2000 to 8000, by target)")
    add("--batch-size", type=int, default=256, help="samples in an epoch (default: 256)")
    add("--test-samples", type=int, default=25_000, help="samples in a test (default: 25000)")
    add("--device", default="cpu", help="where to train (default: cpu)")
    add("--json", action="store_true", help="print JSON, with every run's error")
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="write results.json, table.csv and box_plots.png; cells that DIR holds are reused",
    )
    add_graph_flags(parser)


def run(args: argparse.Namespace) -> int:
    """Train every cell that the flags name, and print the table."""
    runs, seed = checks.count("--runs", args.runs), checks.count("--seed", args.seed, 0)

    from pyg_ntm.runtime import seeds
    from pyg_ntm.supervised.results import Results

    cells = _plan(args)
    results = Results(args.out)
    waiting = []
    for key, experiment in cells.items():
        # A stream for each cell, or one unlucky start would recur across the whole table.
        settings = {"runs": runs, "seed": seed, "cell_seed": seeds.derive(seed, *key)}
        described = {**settings, **_describe(experiment)}
        if not results.holds(key, described):
            waiting.append((key, experiment, described))

    for number, (key, experiment, described) in enumerate(waiting, 1):
        label = f"[{number}/{len(waiting)}] {' / '.join(key)}"
        with _progress(label) as report:
            errors = experiment.run(runs, described["cell_seed"], report)
        results.add(key, described, errors)
        say(f"{label}: median {results.cells[key]['median']:.2e}")

    results.export()
    if args.json:
        print(results.to_json(list(cells)))
        return 0
    print(f"Relative mean-square error over {runs} run{'s' * (runs > 1)}")
    print(results.to_text(list(cells)))
    if args.out:
        print(f"Table and box plots are in {args.out}")
    return 0


def _plan(args: argparse.Namespace) -> "dict[tuple[str, str, str], Experiment]":
    """Check every cell before the first one trains."""
    from pyg_ntm.supervised.experiment import ARCHITECTURES, Experiment
    from pyg_ntm.supervised.graphs import GRAPHS
    from pyg_ntm.supervised.targets import TARGETS

    targets = _expand([name.lower() for name in args.target or ["lq"]], TARGETS)
    graphs = {name: _graph(name, args) for name in _expand(args.graph or ["cycle"], GRAPHS)}
    labels = _expand(args.architecture or ["fnn", "ntm", "cheb"], ARCHITECTURES)
    models = {label: _architecture(label, args) for label in labels}
    flags = {name: getattr(args, name) for name in ("epochs", "batch_size", "test_samples")}
    flags["device"] = args.device
    return {
        (target, name, label): Experiment(target, graph, **models[label], **flags)
        for target, (name, graph), label in itertools.product(targets, graphs.items(), labels)
    }


def _expand(names: list[str], everything: tuple[str, ...]) -> list[str]:
    return [each for name in names for each in (everything if name == "all" else [name])]


def _graph(name: str, args: argparse.Namespace) -> "Data":
    from pyg_ntm.graphs import as_graph
    from pyg_ntm.supervised.graphs import NAMES, benchmark_graph

    if name in NAMES:
        return benchmark_graph(name, args.nodes, seed=args.tree_seed)
    if not Path(name).exists():
        raise ValueError(f"unknown graph {name!r}: choose from {', '.join(NAMES)}, or name a file")
    return as_graph(name, **graph_options(args))


def _architecture(label: str, args: argparse.Namespace) -> dict[str, Any]:
    """The arguments that a label such as `ntm:width=1,act=tanh` stands for."""
    name, _, variant = label.partition(":")
    options: dict[str, Any] = {"architecture": name.lower()}
    for pair in variant.split(",") if variant else []:
        key, _, value = pair.partition("=")
        convert = _VARIANTS[checks.option("variant", key, _VARIANTS)]
        try:
            options[key] = convert(value)
        except ValueError:
            kind = "a whole number" if convert is int else "a number"
            raise ValueError(f"cannot read {pair!r} in {label!r}: {key} takes {kind}") from None
    if "graph" in options:
        options["model_graph"] = _graph(options.pop("graph"), args)
    return options


def _describe(experiment: "Experiment") -> dict[str, Any]:
    """What a cell's errors depend on."""
    names = ("depth", "width", "act", "player", "epochs", "lr", "batch_size", "test_samples")
    return {
        "nodes": experiment.graph.num_nodes,
        **{name: getattr(experiment, name) for name in names},
        "edges_hash": _hash(experiment.graph),
        "model_edges_hash": _hash(experiment.model_graph),
    }


def _hash(graph: "Data") -> str:
    edges = graph.edge_index.tolist(), graph.edge_weight.tolist()
    return hashlib.sha256(repr(edges).encode()).hexdigest()[:12]


@contextmanager
def _progress(label: str) -> Iterator[Callable[[float], object]]:
    """A bar with the time left, on a terminal only."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(escape(label), total=1)
        yield lambda done: bar.update(task, completed=done)
