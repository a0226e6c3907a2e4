"""`pyg-ntm graph`: what is read from a file. `solve` reads its graph here too."""

import argparse
import json
import os
from typing import TYPE_CHECKING, Any

from pyg_ntm.cli.console import one_line
from pyg_ntm.cli.graph_flags import add_graph_flags, add_players_flags, graph_options, players_table

if TYPE_CHECKING:
    from torch_geometric.data import Data

_FIRST_NAMES = 8


def add_file_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="an edge list or a matrix (text, xlsx or npy), an adjacency list, node-link JSON, "
        "GraphML, GML, GEXF, Pajek, Matrix Market, GAL, GWT or TNTP; "
        "or a built-in real network: karate (default), les-miserables, florentine, southern-women",
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the subcommand's flags."""
    parser.description = "Read a graph as `solve` would, and say what was found and changed."
    parser.usage = "%(prog)s [FILE] [options]"
    add_file_argument(parser)
    parser.add_argument("--json", action="store_true", help="print JSON, with all the names")
    add_graph_flags(parser)
    add_players_flags(parser)


def run(args: argparse.Namespace) -> int:
    """Describe the graph."""
    graph, facts = read(args)
    if args.players is not None:
        players_table(args, graph, None, facts["notes"])
        facts |= counts(graph)
    if args.json:
        print(json.dumps({**facts, "names": [str(name) for name in graph.names]}, indent=2))
        return 0

    from pyg_ntm.readers.edges import listed

    lines = [*heading(facts), f"names: {listed(graph.names, _FIRST_NAMES)}"]
    titles = ("out-degrees", "in-degrees") if facts["directed"] else ("degrees",)
    for title, ends in zip(titles, graph.edge_index, strict=False):
        degree = ends.bincount(minlength=graph.num_nodes)
        lines.append(
            f"{title}: {int(degree.min())} to {int(degree.max())} "
            f"({listed([graph.names[int(degree.argmax())]])}), "
            f"mean {float(degree.double().mean()):.3g}"
        )
    if alone := graph.num_nodes - len(graph.edge_index.unique()):
        lines[-1] += f"; {alone} isolated"
    if facts["directed"]:
        seen, seer = (listed([graph.names[end]]) for end in graph.edge_index[:, 0].tolist())
        lines.append(f"directed: {seer} sees {seen}, for example; --reverse changes that")
    if facts["weighted"]:
        weights = graph.edge_weight
        lines.append(f"weights: {float(weights.min()):g} to {float(weights.max()):g}")
    print("\n".join(map(one_line, lines)))
    return 0


def read(args: argparse.Namespace) -> "tuple[Data, dict[str, Any]]":
    """The graph that the flags name, and the facts about it."""
    if args.file is None and isinstance(args.weight, str) and os.path.isfile(args.weight):
        raise ValueError(f"--weight took {args.weight} for a column's name: put the file before it")

    from pyg_ntm.graphs import read_graph, real_network
    from pyg_ntm.graphs.networks import NETWORKS

    name = "karate" if args.file is None else args.file
    built_in = args.file is None or (name in NETWORKS and not os.path.isfile(name))
    source: Any = real_network(name) if built_in else name
    graph, notes = read_graph(source, **graph_options(args))
    credit = source.graph["credit"] if built_in else None
    return graph, {"source": name, "credit": credit, **counts(graph), "notes": notes}


def counts(graph: "Data") -> dict[str, Any]:
    """The facts that the graph itself tells. A directed graph's edges count once each way."""
    from scipy.sparse.csgraph import connected_components

    from pyg_ntm.graphs.laplacian import is_directed, weight_matrix

    weights, directed = graph.edge_weight, is_directed(graph)
    return {
        "players": graph.num_nodes,
        "edges": len(weights) // (1 if directed else 2),
        "components": int(connected_components(weight_matrix(graph), directed=False)[0]),
        "weighted": bool((weights != 1).any()),
        "directed": directed,
    }


def heading(facts: dict[str, Any]) -> list[str]:
    """The counts, whose form scripts rely on; then the credit, and a line for each note."""
    sizes = "{players} players, {edges} edges, {components} component".format(**facts)
    sizes += "s" * (facts["components"] != 1)
    return [sizes, *filter(None, [facts["credit"]]), *(f"note: {n}" for n in facts["notes"])]
