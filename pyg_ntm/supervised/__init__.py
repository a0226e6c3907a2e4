"""How well, and how reliably, each architecture fits functions that look like equilibria.

The benchmark is that of Hu, Long and Zhou, "Finite-Agent Stochastic Differential Games on Large
Graphs: II. Graph-Based Architectures".
"""

from pyg_ntm.supervised.experiment import run
from pyg_ntm.supervised.figure import box_plots
from pyg_ntm.supervised.graphs import benchmark_graph
from pyg_ntm.supervised.summary import Summary, summarize
from pyg_ntm.supervised.targets import target

__all__ = ["Summary", "benchmark_graph", "box_plots", "run", "summarize", "target"]
