"""Made-up files in the shapes that engineers and geographers have. / parts their lines."""

import random

import networkx as nx
import numpy as np
import openpyxl
import pytest

from pyg_ntm.graphs import read_graph


@pytest.fixture
def read(tmp_path):
    def read(text, name="graph.txt", **options):
        if text is not None:
            (tmp_path / name).write_text(text.replace("/", "\n"))
        graph, notes = read_graph(tmp_path / name, **options)
        ends = [(graph.names[u], graph.names[v]) for u, v in graph.edge_index.T.tolist()]
        found = dict(zip(map("-".join, ends), graph.edge_weight.tolist(), strict=True))
        return found, graph.names, "\n".join(notes)

    return read


def both_ways(edges):
    return {way for edge in edges.split() for way in (edge, "-".join(edge.split("-")[::-1]))}


@pytest.mark.parametrize("header", [None, True])
@pytest.mark.parametrize(
    ("table", "edges"),
    [
        ("name,bus0,bus1,kv/1,1,2_low,220/2,3,4_low,220/3,2,4_low,110", "1-2_low 3-4_low 2-4_low"),
        ("name,bus0,bus1,type,x/3,3,3_low,,0.1/7,7,7_low,,0.1", "3-3_low 7-7_low"),
        ("no,circuits,x_a,x_b/1,2,1,2/2,1,2,3/3,2,1,4", "1-2 2-3 1-4"),
        ("code,fbus,tbus/1,5,1/2,5,2/3,2,4", "5-1 5-2 2-4"),
        ("line,near,far/1,2,3/2,3,1/3,1,4/4,4,2/5,3,4", "2-3 3-1 1-4 4-2 3-4"),
        # Pairs that describe the ends.
        ("firm,peer,k1,k2/a,b,1,2/b,c,2,3/c,a,3,1", "a-b b-c c-a"),
        ("firm,bank,q1,q2/a,x,1,5/a,y,2,7/b,x,3,9", "a-x a-y b-x"),
        ("who,whom,v0,v1/1,2,5,8/1,3,8,7/2,3,8,6", "1-2 1-3 2-3"),
        ("lat1,lat2,city1,city2/1.5,2.5,a,b/2.5,3.5,b,c", "a-b b-c"),
        # An empty last column.
        ("name,bus0,bus1,net/0,Ash,Elm,/1,Elm,Oak,/2,Oak,Fir,", "Ash-Elm Elm-Oak Oak-Fir"),
        ("who,whom,kg,remark/a,x,1,/b,y,2,/c,y,2,", "a-x b-y c-y"),
    ],
)
def test_the_ends_of_a_table_of_lines(read, table, edges, header):
    assert read(table, header=header)[0].keys() == both_ways(edges)


def test_a_sheet_with_empty_columns_on_either_side(read, tmp_path):
    rows = [("uid", "idx", "bus1", "bus2", "r", "owner", "xcoord")]
    rows += [(k, k, a, b, 0.1, None, None) for k, (a, b) in enumerate([(0, 1), (0, 2), (1, 3)])]
    for order in (1, -1):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row[::order])
        book.save(tmp_path / "lines.xlsx")
        assert read(None, "lines.xlsx", directed=True)[0].keys() == {"0-1", "0-2", "1-3"}


def test_routes_whose_last_cell_may_be_empty(read):
    routes = "QA,11,AAA,501,BBB,502,,0,J1/QA,11,BBB,502,CCC,503,Y,0,/QB,12,CCC,503,AAA,501,,0,J2 J1"
    assert read(routes)[0].keys() == both_ways("AAA-BBB BBB-CCC CCC-AAA")


@pytest.mark.parametrize("rows", [2, 3, 6, 25])
@pytest.mark.parametrize("seed", range(10))
def test_a_first_column_of_days_is_passed_over_or_pointed_out(read, seed, rows):
    draw = random.Random(seed)
    edges = draw.sample(list(nx.gnm_random_graph(12, rows, seed).edges), rows)
    edges = [edge[:: draw.choice([1, -1])] for edge in edges]
    days = sorted((draw.randint(1, 12) for _ in edges), reverse=seed % 3 == 0)
    table = "/".join(f"{day} {a} {b}" for day, (a, b) in zip(days, edges, strict=True))
    try:
        found, _, said = read(table)
    except ValueError as refusal:
        found, said = {}, str(refusal)
    truth = both_ways(" ".join(f"{a}-{b}" for a, b in edges))
    assert found.keys() == truth or "columns='2,3'" in said or "can be read in 2 ways" in said


@pytest.mark.parametrize("table", ["Mon,1,2/Mon,3,4/Tue,5,6", "3-Jan,1,2/9-Jan,3,4/1-Feb,5,6"])
def test_days_in_words_are_no_players(read, table):
    assert read(table)[0].keys() == both_ways("1-2 3-4 5-6")


@pytest.mark.parametrize(
    ("table", "edges"),
    [
        (
            "1 1 3/1 2 4/1 4 2/2 3 5/2 6 1/3 4 1/3 5 2/4 5 3",
            "1-2 1-4 2-3 2-6 3-4 3-5 4-5",
        ),  # a self-loop
        ("1 2 2/1 3 1/1 4 1", "1-2 1-3 1-4"),  # 4's weight is the mean of 1's others
    ],
)
def test_a_sorted_list_with_small_weights_keeps_its_ends(read, table, edges):
    assert read(table)[0].keys() == both_ways(edges)


def test_rows_that_give_no_edge_are_never_passed_in_silence(read):
    with pytest.raises(ValueError, match="no row joins two players"):
        read("code,copy,kind/a,a,x/b,b,x/c,c,y")
    assert "no edge was read" in read("*Vertices 3/1/1/2")[2]


def test_uneven_rows_get_a_remedy_only_if_it_helps(read):
    with pytest.raises(ValueError, match="columns='1,2'"):
        read("a b friend/b c/c d foe")
    with pytest.raises(ValueError, match="put quotes") as refusal:
        read("Boston Salem/New York Boston/Salem Dover/Boston Dover")
    assert "columns" not in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("% a case/function mpc = case2/mpc.bus = [/1 3 0;/2 1 0;/];", "MATPOWER"),
        ("[TITLE]/a town//[JUNCTIONS]/1 10 0/2 12 0/[PIPES]/1 1 2 100", "EPANET"),
        ('{"type": "FeatureCollection", "features": []}', "GeoJSON"),
        ("MATLAB 5.0 MAT-file\0\0", "MATLAB"),
        ("<NUMBER OF ZONES> 2/<END OF METADATA>/Origin 1/2 : 5.0;", "only TNTP's networks"),
    ],
)
def test_a_kind_of_file_that_is_not_read_is_named(read, text, kind):
    with pytest.raises(ValueError, match=kind) as refusal:
        read(text)
    assert "--" not in str(refusal.value)


PARTS = {
    "partition": "*Partition kinds/*Vertices 3/1/1/2",
    "vector": "*Vector mass/*Vertices 3/0.5/1.5/2",
    "network": '*Network pond/*Vertices 3/1 "Algae"/2 "Snail"/3 "Perch"/*Arcs/1 2 8.5/2 3 2',
    "turned": '*Network pond/*Arcs/1 2 8.5/2 3 2/*Vertices 3/1 "Algae"/2 "Snail"/3 "Perch"',
    "another": "*Network other/*Vertices 2/*Edges/1 2",
}


@pytest.mark.parametrize(
    "order", ["partition network", "vector partition turned", "network vector another partition"]
)
def test_a_pajek_project_in_any_order(read, order):
    found, _, notes = read(
        "/".join(PARTS[part] for part in order.split()), weight=True, directed=True
    )
    assert found == {"Algae-Snail": 8.5, "Snail-Perch": 2}
    assert ("only the first network" in notes) == ("another" in order)


@pytest.mark.parametrize("name", ["regions.gal", "regions.txt"])
@pytest.mark.parametrize("top", ["4", "0 4 regions.shp CODE"])
@pytest.mark.parametrize("island", ["07 0/", "07 0//"])
def test_gal(read, name, top, island):
    found, names, notes = read(f"{top}/1 2/2 3/{island}2 2/1 3/3 2/1 2", name)
    assert (found.keys(), names, notes) == (both_ways("1-2 1-3 2-3"), ["1", "07", "2", "3"], "")


def test_gwt_keeps_directions_weights_and_islands(read):
    text = "0 4 regions.shp CODE/1 2 0.5/2 1 0.25/2 4 1.5"
    found, names, _ = read(text, weight=True, directed=True)
    assert (found, names) == ({"1-2": 0.5, "2-1": 0.25, "2-4": 1.5}, ["1", "2", "3", "4"])
    assert (
        read(text, weight=3, directed=True, skip_rows=1)[0]
        == read(text, weight=3, directed=True)[0]
    )
    assert "states 4 nodes" in read("4/a b 1/b a 1", "regions.gwt")[2]


ROADS = (
    "<NUMBER OF ZONES> 3/<NUMBER OF NODES> 4/<NUMBER OF LINKS> 2/<END OF METADATA>//"
    "~ \tInit node \tTerm node \tCapacity \tLength \t;/\t1\t2\t1200.5\t5\t;/\t3\t1\t800\t7;"
)


def test_tntp(read):
    found, names, _ = read(ROADS, weight="capacity", directed=True)
    assert (found, names) == ({"1-2": 1200.5, "3-1": 800}, ["1", "2", "3", "4"])
    assert read(ROADS, weight="Length")[0]["1-3"] == 7


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        ("3/1 2/2 3/2 1/1", "a.gal", "line 3.*'3'|promises 3 regions"),
        ("2/1 2/2/2 1/1", "a.gal", "line 3 should list the 2 neighbours"),
        ("regions/1 2 1", "a.gwt", "number of regions"),
        ("2/1 2", "a.gwt", "line 2"),
        (ROADS.rpartition("/")[0], "a.tntp", "promises 2 links"),
    ],
)
def test_a_damaged_file_is_refused_with_its_cause(read, text, name, message):
    with pytest.raises(ValueError, match=message):
        read(text, name)


@pytest.mark.parametrize("label", ["Average", "Typical"])
@pytest.mark.parametrize("over", [4, 3])  # with the diagonal, or without
@pytest.mark.parametrize("as_list", [False, True])
def test_a_margin_of_means_is_no_player(read, label, over, as_list):
    flows = np.array([[0, 4, 2, 6], [8, 0, 1, 3], [5, 7, 0, 8], [1, 9, 7, 0]])
    flows = np.c_[flows, flows.sum(1) / over]
    flows, names = np.r_[flows, [flows.sum(0) / over]].round(2), [*"ABCD", label]
    rows = [["", *names], *([name, *row] for name, row in zip(names, flows, strict=True))]
    if as_list:
        rows = [[a, b, flows[i, j]] for i, a in enumerate(names) for j, b in enumerate(names)]
    _, players, notes = read("/".join(",".join(map(str, row)) for row in rows))
    assert players == list("ABCD") and label in notes


@pytest.mark.parametrize("matrix", [np.arange(1, 26).reshape(5, 5), np.ones((5, 5), int)])
def test_a_player_that_happens_to_be_average_stays(read, matrix):
    rows = [["", *"ABCDE"], *([name, *row] for name, row in zip("ABCDE", matrix, strict=True))]
    assert read("/".join(",".join(map(str, row)) for row in rows))[1] == list("ABCDE")
