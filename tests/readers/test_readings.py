"""The choice among a table's readings, on the kinds of table that researchers have.

Tables are written with / between rows, and graphs as their edges and then any isolated players.
"""

import argparse
import json
import random
import re
import shlex

import networkx as nx
import numpy as np
import pytest

from pyg_ntm.cli.graph_flags import add_graph_flags, graph_options
from pyg_ntm.graphs import read_graph

TRIANGLE = "A-B A-C B-C"
K4 = "0-1 0-2 0-3 1-2 1-3 2-3"


@pytest.fixture
def read(tmp_path):
    def read(table, name="graph.txt", **options):
        if table is not None:
            (tmp_path / name).write_text(table.replace("/", "\n"))
        graph, notes = read_graph(tmp_path / name, **options)
        found = nx.Graph([graph.names[u], graph.names[v]] for u, v in graph.edge_index.T.tolist())
        found.add_nodes_from(graph.names)
        return found, "\n".join(notes)

    return read


def same(found, expected):
    if isinstance(expected, str):
        expected = nx.parse_adjlist(expected.split(), delimiter="-")
    return nx.utils.graphs_equal(found, expected)


def remedies(message):
    """The options of each reading that a message offers, through the command line's own flags."""
    parser = argparse.ArgumentParser()
    add_graph_flags(parser)
    offers = [re.findall(r"=\S+ \((--[^)]*)\)", part) for part in message.split("; for ")]
    return [graph_options(parser.parse_args(shlex.split(" ".join(flags)))) for flags in offers]


@pytest.mark.parametrize(
    ("table", "graph"),
    [
        # The two ends are the columns that draw on one set of names.
        (
            "28820 101 102/28840 101 103/28860 102 103/28880 101 102/28900 103 104/28920 101 104",
            "101-102 101-103 102-103 103-104 101-104",
        ),
        ("20 1 2/40 1 3/60 2 3/80 3 4", "1-2 1-3 2-3 3-4"),
        ("Jan,A,B/Feb,B,C/Mar,C,A", TRIANGLE),
        ("2024-01-05,A,x/2024-01-06,B,x/2024-02-01,B,y", "A-x B-x B-y"),
        ("A\tlends\tB/B\tlends\tC/C\towns\tD/D\tlends\tA", "A-B B-C C-D D-A"),
        (
            "t,i,j,k,v/2019,4,8,10121,3.5/2019,4,12,10121,1.2/2019,8,12,20230,9.1/"
            "2019,12,20,10121,0.4/2019,20,4,30111,2.2/2019,20,8,30111,5.0",
            "4-8 4-12 8-12 12-20 20-4 20-8",
        ),
        (
            "v,i,j,t/3.5,4,8,2019/1.2,4,12,2019/9.1,8,12,2019/0.4,12,20,2019/2.2,20,4,2019",
            "4-8 4-12 8-12 12-20 20-4",
        ),
        ("Quarter,Reporter,Counterpart,Amount/2024Q1,A,B,5/2024Q1,B,C,2/2024Q2,C,A,7", TRIANGLE),
        ("Stichtag;Geber;Nehmer/2024Q1;A;B/2024Q1;B;C/2024Q2;C;A", TRIANGLE),
        ("part,part_age,cnt,cnt_age/1,70,2,66/2,66,3,45/3,45,1,70", "1-2 2-3 1-3"),
        ("Firm,Partner,From,To/A,B,2001,2004/B,C,2004,2009/C,A,2001,2009", TRIANGLE),
        ("origin,dest,2018,2019/A,B,1,2/B,C,4,5/C,A,7,8", TRIANGLE),
        ("case_id,infector,onset/A1,,2020-01-01/A2,A1,2020-01-04/A3,,2020-01-05", "A1-A2 A3"),
        ("id,onset,by/ann,2020-01-01,-/bob,2020-01-04,ann/cy,2020-01-05,unknown", "ann-bob cy"),
        ("7,A,B/7,A,C/9,B,C", TRIANGLE),
        # Ruled lines and units are no edges, but names may look like them.
        ("from,to,weight/-,-,-/A,B,1/B,C,2/C,A,3", TRIANGLE),
        ("giver,taker,size/[-],[-],[kg]/A,B,1/B,C,2/C,A,3", TRIANGLE),
        ("from,to,amount/code,code,EUR/A,B,1/B,C,2/C,A,3", TRIANGLE),
        ("| from | to |/|:---|---:|/| A | B |/| B | C |/| C | A |", TRIANGLE),
        ("Geber Nehmer Betrag/===== ====== ======/A B 1.5/B C 2/C A 3/=====", TRIANGLE),
        ("from;to/(0,0);(0,1)/(0,1);(1,1)/(1,1);(1,0)", "(0,0)-(0,1) (0,1)-(1,1) (1,1)-(1,0)"),
        ("from,to,weight/A,A,1/B,C,2/C,D,3", "B-C C-D A"),
        # Two sides, and stars, whose weights may look like names.
        ("ann chess/bob chess/bob golf", "ann-chess bob-chess bob-golf"),
        ("1 101 3/1 102 1/2 101 2/3 103 1", "1-101 1-102 2-101 3-103"),
        ("1 4 5/2 5 4/3 4 2/3 6 1", "1-4 2-5 3-4 3-6"),
        ("0 1 2/0 2 1/0 3 2/0 4 3", "0-1 0-2 0-3 0-4"),
        (
            "11 71 1 1/25 71 2 1/38 72 1 2/44 75 2 2/59 72 1 1/63 75 2 1",
            "71-11-25 72-38-59 75-44-63",
        ),
        # Margins, and what only rows or only columns have.
        (",A,B,C,All/A,0,5,1,6/B,2,0,4,6/C,0,3,0,3/All,2,8,5,15", TRIANGLE),
        (",World,A,B,C/World,,2,8,5/A,6,0,5,1/B,6,2,0,4/C,3,0,3,0", TRIANGLE),
        (
            ",A,B,C,Rest/A,0,501,100,600/B,200,0,400,601/C,0,300,0,300/Rest,200,800,500,1500",
            TRIANGLE,
        ),
        (",A,B,C,Total assets/A,0,5,1,120/B,2,0,4,80/C,0,3,0,45", TRIANGLE),
        (
            ",A,B,C,Households,Exports,Output/A,10,40,5,30,15,100/B,20,15,35,90,40,200/"
            "C,5,25,10,110,0,150/Value added,65,120,100,,,",
            TRIANGLE,
        ),
        (",A,B,Homes,Output/A,1,2,7,10/B,3,4,13,20/Wages,6,14,0,20/Output,10,20,20,50", "A-B"),
        ("from,to,value/A,World,6/A,B,5/A,C,1/B,World,7/B,A,3/B,C,4", TRIANGLE),
        ("code,name,01,02,Final use/01,Farms,1,2,9/02,Mills,4,5,9/VA,Wages,3,3,", "01-02"),
        ("from,to,value/A,B,5/B,C,7/C,A,9/All lenders,All borrowers,21", TRIANGLE),
        ("from,to,value/A,B,5/A,C,1/B,C,4/C,A,9/A,World,6/B,World,4/C,World,9", TRIANGLE),
        (
            ",A,B,C,Sectors,Homes,Output/A,1,2,3,6,4,10/B,4,5,6,15,5,20/C,7,8,9,24,6,30/"
            "Sectors,12,15,18,45,15,60/Wages,9,5,4,18,,/Output,21,20,22,63,,",
            TRIANGLE,
        ),
        # Players that are no margins.
        ("from,to,value/A,B,1/B,C,1/C,A,1/D,E,3", TRIANGLE + " D-E"),
        (",A,B,Total/A,0,5,1/B,2,0,4/Total,1,3,0", "A-B A-Total B-Total"),
        (",A,B,World/A,0,5,9/B,2,0,4/World,7,8,0", "A-B A-World B-World"),
        (",A,B,C/A,,1,1/B,1,,1/C,1,1,", TRIANGLE),
        # Matrices with numbers as labels, on one side or without a corner.
        ("11 0 5 0 0/12 0 0 7 0/13 9 0 0 0/14 0 0 3 0", "11-12 12-13 11-13 13-14"),
        ("11 12 13/11 4 5 1/12 2 6 7/13 9 3 8", "11-12 12-13 11-13"),
        ("16 0 49/0 40 0/0 90 17", "0-2 1-2"),
        # R and pandas.
        ('"","V1","V2","V3"/"1",0,1,1/"2",1,0,0/"3",1,0,0', "1-2 1-3"),
        ('"V1" "V2" "V3"/"A" 4 1 1/"B" 1 7 2/"C" 1 5 9', TRIANGLE),
        ('"","A.1","X3M"/"A 1",0,1/"3M",1,0', nx.Graph([("A 1", "3M")])),
        ('"","V1","V2"/"1","A","B"/"2","B","C"', "A-B B-C"),
        ('"V1" "V2"/"1" 5 6/"2" 6 7/"3" 7 9', "5-6 6-7 7-9"),
        ("0,1/A,B/B,C/C,A", TRIANGLE),
        # An edge_index.
        ("0,0,1,2,3,1/1,2,2,3,4,4", "0-1 0-2 1-2 2-3 3-4 1-4"),
        ("0 1 1 3/1 0 3 1", "0-1 1-3 2"),
        (",0,1,2,3/0,0,1,1,2/1,2,3,4,3", "0-2 1-3 1-4 2-3"),
        ("source,A,B,C/target,B,C,A", TRIANGLE),
        ("5 7 7 9/7 8 9 5/0.5 1.5 2 2.5", "5-7 7-8 7-9 9-5"),
        # Neighbours.
        ("A -> B, C/B -> C", TRIANGLE),
        ("0: [1, 2]/1: [0]/2: [0]", "0-1 0-2"),
        ("node,neighbours/a,b c/b,a/c,a d/d,c", "a-b a-c c-d"),
        ("a b c d/b a c d/c a b e/d b e a/e c d", "a-b a-c a-d b-c b-d c-e d-e"),
        ("0 1 2 3/1 2 3/2 3/3/4", K4 + " 4"),
        ("0 1 2 3/1/2/3", "0-1 0-2 0-3"),
        ("A: B, C/B: A/C: A", "A-B A-C"),
        ("id,friend1,friend2,friend3/1,2,3,4/2,1,NA,NA/3,4/4,1,5", "1-2 1-3 1-4 3-4 4-5"),
    ],
)
def test_a_table_is_read_with_no_option(read, table, graph):
    assert same(read(table)[0], graph)


def test_margins_without_labels_are_found_by_their_sums(read):
    assert same(read("0,5,1,6/2,0,4,6/0,3,0,3/2,8,5,15", format="matrix")[0], "0-1 0-2 1-2")


@pytest.mark.parametrize(
    ("table", "graphs"),
    [
        ("12,30,7,2/5,41,9,14/22,3,17,8/6,11,25,33", [K4, "12-30 5-41 22-3 6-11"]),
        ("May,A,B/June,B,C", ["May-A June-B", "A-B B-C"]),
        ("Firma,Partner/ann,bob/bob,cy", ["ann-bob bob-cy", "Firma-Partner ann-bob bob-cy"]),
        ("1 2 3 4/2 3", ["1-2 2-3", "1-2 1-3 1-4 2-3"]),
        ("0 1 2/1 2 0", ["0-1 1-2", "0-1 1-2 2-0"]),
        ("A,B,C/B,C,D/C,D,A", ["A-B B-C C-D", "A-B A-C B-C B-D C-D"]),
    ],
)
def test_two_readings_are_refused_and_each_remedy_gives_its_own(read, table, graphs):
    with pytest.raises(ValueError, match="can be read in 2 ways") as refusal:
        read(table)
    found = [read(table, **options)[0] for options in remedies(str(refusal.value))]
    assert len(found) == 2
    assert all(any(same(one, graph) for one in found) for graph in graphs)


@pytest.mark.parametrize(
    ("table", "graph"),
    [
        (",Agr,Man,Ser/A,1,2,3/B,4,5,6/C,7,8,0", TRIANGLE),
        (",A,Bee,C/A,0,2,3/B,4,0,6/C,7,8,0", TRIANGLE),
        (",x,y,z/A,1,0,1/B,0,1,0", "A-x A-z B-y"),
        ("name,x,y,z/A,1,0,1/B,0,1,0/C,0,0,1/D,1,0,0", "A-x A-z B-y C-z D-x"),
        ("a b friend/b c/c d foe", "a-b b-c c-d"),
    ],
)
def test_the_remedy_in_another_refusal_gives_the_graph(read, table, graph):
    with pytest.raises(ValueError) as refusal:
        read(table)
    assert same(read(table, **remedies(str(refusal.value))[0])[0], graph)


@pytest.mark.parametrize(
    ("table", "note", "graph"),
    [
        (",B,C,D/A,1,0,0/B,0,2,0/C,0,0,7", "only columns have 'D'", "A-B B-C C-D"),
        ("s,t,w/A,D,6/A,B,5/A,C,1/B,D,7/B,A,3/B,C,4", "'D' left out", TRIANGLE + " A-D B-D"),
        ("case,contact/ann,bob/bob,cy", "as a header", "case-contact ann-bob bob-cy"),
    ],
)
def test_the_remedy_in_a_note_undoes_what_it_tells(read, table, note, graph):
    (line,) = [line for line in read(table)[1].split("\n") if note in line]
    assert same(read(table, **remedies(line)[0])[0], graph)


@pytest.mark.parametrize("seed", range(12))
def test_random_graphs_survive_each_shape(read, seed):
    draw = random.Random(seed)
    form = draw.choice(["{}", "10{}", "P{:02}"])
    graph = nx.connected_watts_strogatz_graph(draw.randint(8, 30), 4, 0.3, seed=seed)
    graph = nx.relabel_nodes(graph, form.format)
    edges = [edge[:: draw.choice([1, -1])] for edge in graph.edges]
    flows = nx.to_numpy_array(graph, dtype=int) * np.random.default_rng(seed).integers(
        1, 99, (len(graph),) * 2
    )
    flows = np.c_[flows, flows.sum(1)]
    labels = [*graph, "Everyone"]
    for rows in (
        [(*edge, draw.randint(1, 9)) for edge in edges],
        [(1700000000 + 37 * k, *edge) for k, edge in enumerate(edges)],
        [(2020, *edge, draw.random()) for edge in edges],
        [(a, "knows", b) for a, b in edges],
        list(zip(*edges, strict=True)),
        [(node, *graph[node]) for node in graph],
        [line.split() for line in nx.generate_adjlist(graph)],
        [
            ["", *labels],
            *([name, *row] for name, row in zip(labels, np.r_[flows, [flows.sum(0)]], strict=True)),
        ],
    ):
        assert same(read("/".join(",".join(map(str, row)) for row in rows))[0], graph), rows


@pytest.mark.parametrize("players", [100, 20_000])
def test_a_sample_of_a_long_list_finds_its_ends(read, players):
    graph = nx.relabel_nodes(nx.cycle_graph(players), lambda k: str(k + 1))
    edges = random.Random(0).sample(list(graph.edges), players)
    for row in ("{1} {2} {3}", "{0} {1} {2}"):
        rows = (row.format(10**6 + 20 * k, *edge, k % 7 + 1) for k, edge in enumerate(edges))
        assert same(read("/".join(rows))[0], graph)


def test_a_suffix_tells_lists_of_neighbours(read):
    assert same(read("a pp b c/d pd b/e", "graph.sif")[0], "a-b a-c d-b e")
    assert same(read("a b c/d e f", "graph.adjlist")[0], "a-b a-c d-e d-f")


@pytest.mark.parametrize("shape", ["edge_index", "rows", "matrix", "text"])
def test_what_numpy_writes(read, tmp_path, shape):
    index = np.array([[0, 0, 1, 2], [1, 2, 2, 3]])
    matrix = np.zeros((4, 4))
    matrix[tuple(index)] = 1
    if shape == "text":
        np.savetxt(tmp_path / "graph.npy", index)
    else:
        np.save(
            tmp_path / "graph.npy", {"edge_index": index, "rows": index.T, "matrix": matrix}[shape]
        )
    assert same(read(None, "graph.npy")[0], "0-1 0-2 1-2 2-3")


@pytest.mark.parametrize(
    "rows", [[[0, 1, 0.5], [1, 2, 2.5], [2, 3, 1.5]], [["from", "to"], [0, 1], [1, 2], [2, 3]]]
)
def test_a_numpy_list_may_be_square_or_have_a_header(read, tmp_path, rows):
    np.save(tmp_path / "graph.npy", rows)
    assert same(read(None, "graph.npy")[0], "0-1 1-2 2-3")


@pytest.mark.parametrize(
    "data",
    [
        nx.node_link_data(nx.parse_adjlist(["A C", "B"]), edges="links"),
        nx.node_link_data(nx.parse_adjlist(["A C", "B"]), edges="edges"),
        {"nodes": [{"name": name} for name in "ABC"], "links": [{"source": 0, "target": 2}]},
        {"nodes": list("ABC"), "links": [{"source": {"id": "A"}, "target": {"id": "C"}}]},
    ],
)
def test_node_link_json(read, data):
    assert same(read(json.dumps(data))[0], "A-C B")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"nodes": [{"id": 1}], "links": [{"source": 1, "target": 2}]}', "entry 1.*'2'"),
        ('{"nodes": [{"id": 1}], "links": [{"source": 1}]}', "lacks its source or target"),
        ('{"nodes": [{"id": 1}], "links": [', "cut short"),
    ],
)
def test_bad_json_is_refused_with_its_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
