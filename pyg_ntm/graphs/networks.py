"""Real networks that come with networkx, by name."""

import networkx as nx

from pyg_ntm.runtime import checks

#: Each network's maker, and the source of its data.
NETWORKS = {
    "karate": (
        nx.karate_club_graph,
        "Zachary's karate club (W. W. Zachary, Journal of Anthropological Research 33, 1977)",
    ),
    "les-miserables": (
        nx.les_miserables_graph,
        "Characters of Les Misérables (D. E. Knuth, The Stanford GraphBase, 1993)",
    ),
    "florentine": (
        nx.florentine_families_graph,
        "Florentine families (R. L. Breiger and P. E. Pattison, Social Networks 8, 1986)",
    ),
    "southern-women": (
        nx.davis_southern_women_graph,
        "Southern women (A. Davis, B. B. Gardner and M. R. Gardner, Deep South, 1941)",
    ),
}


def real_network(name: str = "karate") -> nx.Graph:
    """One of the real networks that networkx ships.

    Args:
        name: ``"karate"``, ``"les-miserables"``, ``"florentine"`` or ``"southern-women"``.

    Returns:
        A networkx graph, with its title and the source of its data in ``graph["credit"]``.
    """
    make, credit = NETWORKS[checks.option("network", name, NETWORKS)]
    network = make()
    network.graph["credit"] = credit
    return network
