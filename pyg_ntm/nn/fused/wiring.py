"""The layout of an NTM stack as a sparse circuit of scalar units.

Units are numbered: inputs first, then each hidden layer, then the outputs. A hidden unit is an
NTM layer's formula plus a linear channel, the skip connection:

    u_r = shift_r + sum over edges of weight_r * source,      r = 0 .. width
    value = u_0 + sum over r >= 1 of gate_r * relu(u_r)

An output unit has the linear channel alone. Vector features are just more units, and a network for
each player is just more copies of them, so one kernel serves all.

Weights are two flat vectors. `own` has an entry for every weight. `common` has one for each *kind*
of weight, and an edge's weight is `coupling * common + own`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyg_ntm.runtime import memory

SELF, NEIGHBOUR = 0, 1
# Building an edge and then training its weights takes about this much.
_BYTES_FOR_AN_EDGE = 300


class Links(NamedTuple):
    """Which nodes each row of a layer reads. A key is `copy * N + node`."""

    row: np.ndarray
    key: np.ndarray
    coupling: np.ndarray
    kind: np.ndarray


class Readout(NamedTuple):
    """The output rows: what each reads, its kind, and the player that it belongs to."""

    links: Links
    kind: np.ndarray
    owner: np.ndarray


@dataclass(frozen=True)
class Stage:
    """One layer in CSR form. Its units are `first_unit .. first_unit + rows`."""

    first_unit: int
    channels: int
    start: np.ndarray
    source: np.ndarray
    coupling: np.ndarray
    edge_common: np.ndarray  # where each edge's common weights begin
    row_common: np.ndarray  # where each row's common shifts and gates begin
    edge_own: int  # where the stage's own edge weights begin
    row_own: int
    owner: np.ndarray  # each row's player
    common_edges: slice
    common_rows: slice

    @property
    def rows(self) -> int:
        return len(self.start) - 1

    @property
    def row_size(self) -> int:
        """Shifts for all channels, then gates for all but the linear one."""
        return 2 * self.channels - 1

    @property
    def own_edges(self) -> slice:
        return slice(self.edge_own, self.row_own)

    @property
    def own_rows(self) -> slice:
        return slice(self.row_own, self.row_own + self.rows * self.row_size)


@dataclass(frozen=True)
class Wiring:
    inputs: int
    stages: tuple[Stage, ...]

    @property
    def units(self) -> int:
        return self.stages[-1].first_unit + self.stages[-1].rows

    @property
    def own_size(self) -> int:
        return self.stages[-1].own_rows.stop

    @property
    def common_size(self) -> int:
        return self.stages[-1].common_rows.stop


def with_self_loops(adjacency: sp.csr_array) -> sp.csr_array:
    return sp.csr_array(adjacency + sp.eye_array(adjacency.shape[0], format="csr"))


def neighbourhoods(closed: sp.csr_array, keys: np.ndarray) -> Links:
    """One row for each key, reading its node and that node's neighbours in the same copy."""
    node = keys % closed.shape[0]
    sizes = np.diff(closed.indptr)[node]
    memory.require(
        float(sizes.sum()) * _BYTES_FOR_AN_EDGE,
        f"a network layer with {sizes.sum():,} edges",
        "lower depth, or use policy='ntm', whose size is linear in the graph's",
    )
    row = np.repeat(np.arange(len(keys)), sizes)
    entry = np.arange(len(row)) + np.repeat(closed.indptr[node] - (np.cumsum(sizes) - sizes), sizes)
    source = closed.indices[entry]
    kind = np.where(source == node[row], SELF, NEIGHBOUR).astype(np.int32)
    return Links(row, (keys - node)[row] + source, closed.data[entry].astype(np.float32), kind)


def node_readout(
    closed: sp.csr_array, players: np.ndarray, classes: np.ndarray, *, per_player: bool
) -> Readout:
    """An output row for each of `players`, in one shared network or each in a copy of its own.

    The rows of a class share their common weights.
    """
    links = neighbourhoods(closed, players * (closed.shape[0] + 1 if per_player else 1))
    return Readout(links._replace(kind=links.kind + 2 * classes[links.row]), classes, players)


def build(
    closed: sp.csr_array,
    readout: Readout,
    *,
    depth: int,
    width: int,
    in_channels: int,
    out_channels: int,
    per_player: bool = False,
    read_all_layers: bool = True,
) -> Wiring:
    """Lay out `depth - 1` hidden layers, pruned to what `readout` can see.

    With `read_all_layers` the readout has weights on the input and on every hidden layer. It is
    then linear in the first `depth` powers of the adjacency, which makes training near convex.
    """
    nodes = closed.shape[0]
    keys: list[np.ndarray] = []
    links = [readout.links]
    for _ in range(depth - 1):
        keys.insert(0, _distinct(links[0].key, nodes))
        links.insert(0, neighbourhoods(closed, keys[0]))
    first = np.cumsum([0, nodes, *map(len, keys)]) * in_channels

    def units(level: int, key: np.ndarray) -> np.ndarray:
        index = np.searchsorted(keys[level - 1], key) if level else key % nodes
        return first[level] + index * in_channels

    stages: list[Stage] = []
    for level, (key, hidden) in enumerate(zip(keys, links, strict=False)):
        owner = key // nodes if per_player else key
        rows = Readout(hidden, np.zeros(len(key), np.int32), owner)
        sizes = (in_channels, in_channels, width + 1)
        stages.append(_stage(stages, first[level + 1], rows, [units(level, hidden.key)], *sizes))
    levels = range(depth) if read_all_layers else [depth - 1]
    sources = [units(level, readout.links.key) for level in levels]
    stages.append(_stage(stages, first[-1], readout, sources, in_channels, out_channels, 1))
    return Wiring(nodes * in_channels, tuple(stages))


def _distinct(keys: np.ndarray, nodes: int) -> np.ndarray:
    return np.flatnonzero(np.bincount(keys)) if keys.max() < nodes else np.unique(keys)


def _stage(
    before: list[Stage],
    first_unit: int,
    rows: Readout,
    sources: list[np.ndarray],
    fan_in: int,
    fan_out: int,
    channels: int,
) -> Stage:
    """Expand links between nodes into edges between units.

    The common edge weights form an array `[kind, out, layer read, in, channel]`.
    """
    links, reads = rows.links, len(sources) * fan_in
    own, common = (before[-1].own_rows.stop, before[-1].common_rows.stop) if before else (0, 0)
    source = (np.stack(sources, 1)[:, :, None] + np.arange(fan_in)).astype(np.int32)
    # One entry for each link and output feature, in the order of the units.
    unit = (links.row[:, None] * fan_out + np.arange(fan_out)).ravel()
    link, feature = np.divmod(np.argsort(unit, kind="stable"), fan_out)
    group = ((links.kind[link] * fan_out + feature) * reads).astype(np.int32)
    edge_common = common + (group[:, None] + np.arange(reads, dtype=np.int32)) * channels
    kinds = 2 * (int(rows.kind.max()) + 1)  # itself and its neighbours, for each kind of row
    common_rows = common + kinds * fan_out * reads * channels
    row_group = (rows.kind[:, None] * fan_out + np.arange(fan_out)).ravel()
    row_size = 2 * channels - 1
    sizes = np.bincount(unit, minlength=len(row_group)) * reads
    return Stage(
        first_unit=int(first_unit),
        channels=channels,
        start=np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64),
        source=source[link].ravel(),
        coupling=np.repeat(links.coupling[link], reads).astype(np.float32),
        edge_common=edge_common.ravel().astype(np.int32),
        row_common=(common_rows + row_group * row_size).astype(np.int32),
        edge_own=own,
        row_own=own + len(link) * reads * channels,
        owner=np.repeat(rows.owner, fan_out),
        common_edges=slice(common, common_rows),
        common_rows=slice(common_rows, common_rows + (int(row_group.max()) + 1) * row_size),
    )
