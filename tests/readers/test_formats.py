"""GML, GraphML, GEXF, Pajek and Matrix Market, as different tools write them."""

import networkx as nx
import numpy as np
import pytest
import scipy.io

from pyg_ntm.graphs import read_graph

PATH = [[0, 2, 0], [2, 0, 1e-05], [0, 1e-05, 0]]


def read(path, **options):
    graph, notes = read_graph(path, **options)
    matrix = np.zeros((graph.num_nodes, graph.num_nodes))
    matrix[tuple(graph.edge_index.numpy())] = graph.edge_weight.numpy()
    return graph.names, matrix.tolist(), "\n".join(notes)


def saved(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "graph"  # No suffix: the content must tell the format.
    path.write_text(text, encoding)
    return path


@pytest.mark.parametrize("write", [nx.write_gml, nx.write_graphml, nx.write_gexf, nx.write_pajek])
@pytest.mark.parametrize("directed", [False, True])
def test_what_networkx_writes(tmp_path, write, directed):
    renamed = {"Valjean": "Jean Valjean", "Myriel": "Zürich & <Co>", "Javert": "007"}
    source = nx.relabel_nodes(nx.les_miserables_graph(), renamed)
    source.add_node("NA")
    write(source.to_directed() if directed else source, tmp_path / "graph.gz")
    expected = (list(source), nx.to_numpy_array(source).tolist(), "")
    assert read(tmp_path / "graph.gz", weight="weight") == expected
    assert "weights ignored" in read(tmp_path / "graph.gz")[2]


@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
@pytest.mark.parametrize("form", [np.array, scipy.sparse.coo_array])
def test_what_scipy_writes(tmp_path, symmetry, form):
    scipy.io.mmwrite(tmp_path / "graph.mtx", form(PATH), symmetry=symmetry)
    assert read(tmp_path / "graph.mtx", weight=True) == (["1", "2", "3"], PATH, "")


DIALECTS = {
    "igraph's GML": """Creator "igraph"\nVersion 1\ngraph\n[\n directed 0
        node [ id 5 name "NA" ] node [ id 0 name "007" ] node [ id 1 name "Z&uuml;rich" ]
        edge [ source 5 target 0 weight 2 ] edge [ source 1 target 0 weight 1e-05 ] ]""",
    "yEd's GML": """graph [ # drawn by hand
        edge [ source 0 target 1 value 1 ] edge [ source 1 target 0 value 1 label "a \\"b\\" ]" ]
        node [ id 0 label "NA" graphics [ x -1.5 fill "#FFCC00" ] ] node [ id 1 label "007" ]
        node [ id 2 LabelGraphics [ text "Zürich" ] ] edge [ source 1 target 2 value 1.0E-5 ] ]""",
    "yEd's GraphML": """<graphml xmlns:y="http://www.yworks.com/xml/graphml">
        <key id="d0" for="edge" attr.name="Weight"><default>2</default></key>
        <key id="d1" for="node" yfiles.type="nodegraphics"/><key id="d2" attr.name="name"/>
        <graph edgedefault="directed"><node id="n0"><data key="d1"><y:ShapeNode>
        <y:NodeLabel>NA<y:LabelModel/></y:NodeLabel></y:ShapeNode></data>
        <graph><node id="n0::n0"><data key="d2">007</data></node></graph></node>
        <node id="n1"><data key="d2">Zürich</data></node><edge source="n0" target="n0::n0"/>
        <edge source="n1" target="n0::n0"><data key="d0">1e-5</data></edge></graph></graphml>""",
    "Gephi's GEXF": """\n<?xml version="1.0" encoding="UTF-8"?>
        <gexf xmlns="http://www.gephi.org/gexf"><graph type="static">
        <attributes class="node"><attribute id="0" title="name"/></attributes>
        <attributes class="edge"><attribute id="0" title="Weight"/></attributes>
        <nodes><node id="0.0" label="NA"><viz:size value="1"/></node><node id="007"/>
        <node id="2.0" label="Zürich"><attvalues><attvalue id="0" value="x"/></attvalues></node>
        </nodes><edges><edge source="0.0" target="007" type="directed"><attvalues>
        <attvalue for="0" value="2"/></attvalues></edge><edge source="2.0" target="007">
        <attvalues><attvalue id="0" value="1e-5"/></attvalues></edge></edges></graph></gexf>""",
    "Pajek": """% a comment\n*Network banks\n*VERTICES 3\n 1 "NA" 0.1 0.2 ic Red\n 3 Zürich
        2 "007"\n*Arcs :1 "loans"\n1 2 2 c Red\n*Edges\n\n3 2 1e-5\n*Vector v\n*Vertices 3\n1""",
    "Pajek's matrix": '*Vertices 3\n1 NA\n2 007\n3 "Zürich"\n*Matrix\n0 2 0\n2 0 1e-5\n0 0 0\n',
}


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_what_other_tools_write(tmp_path, dialect, encoding):
    path = saved(tmp_path, DIALECTS[dialect], encoding)
    assert read(path, weight=True)[:2] == (["NA", "007", "Zürich"], PATH)


@pytest.mark.parametrize(
    "text",
    [
        "graph [ node [ id 1 ] node [ id 2 ] node [ id 3 ] node [ id 4 ]"
        " edge [ source 2 target 1 ] edge [ source 2 target 3 ] ]",
        "*Vertices 4\n*Edgeslist\n2 1 3\n",
        "*Vertices 4\n*Arcs\n*Edges\n1 2 c Red\n2 3\n",
        "%MatrixMarket matrix coordinate pattern symmetric\n% by hand\n4 4 2\n2 1\n\n3 2",
    ],
)
def test_nodes_without_labels_are_named_by_their_ids(tmp_path, text):
    expected = [[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]]
    assert read(saved(tmp_path, text)) == (["1", "2", "3", "4"], expected, "")


def test_nodes_that_share_a_label_stay_apart(tmp_path):
    names, _, notes = read(saved(tmp_path, "*Vertices 3\n1 a\n2 a\n3 b\n*Edges\n1 2\n"))
    assert names == ["a (1)", "a (2)", "b"] and "share the labels 'a'" in notes


def test_repeated_and_undeclared_nodes_are_noted(tmp_path):
    nodes = '<node id="a"/><node id="a"/><edge source="a" target="b"/>'
    names, _, notes = read(saved(tmp_path, f"<graphml><graph>{nodes}</graph></graphml>"))
    assert names == ["a", "b"]
    assert "1 repeated node merged" in notes and "named only by edges added: 'b'" in notes


def test_xml_is_read_in_its_declared_encoding(tmp_path):
    text = (
        '<?xml version="1.0" encoding="cp1251"?><graphml><graph><node id="Омск"/></graph></graphml>'
    )
    assert read(saved(tmp_path, text, "cp1251")) == (["Омск"], [[0]], "")


BANNER = "%%MatrixMarket matrix coordinate real general\n"


def test_a_signed_matrix_needs_its_weights_dropped_on_purpose(tmp_path):
    path = saved(tmp_path, BANNER + "2 2 1\n1 2 -3\n")
    with pytest.raises(ValueError, match="negative weight.*--no-weight"):
        read(path)
    assert read(path, weight=False)[1] == [[0, 1], [1, 0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("graph [ ]", "empty"),
        ("graph [ node [ id 1 ] edge [ source 1", "cut short"),
        ("graph [ node [ id 1 ]\nedge [ source 1 target 2 ] ]", "line 2.*'2'"),
        ("graph [ node [ id 1 ]\nnode [ id 1 label b ] ]", "line 2: two nodes"),
        ("graph [ node [ id 1 ]\nedge [ source 1 target 1 weight -2 ] ]", "line 2.*negative"),
        ('graph [ node [ id 1 label "a ] ]', "line 1.*quotes"),
        ('<graphml>\n<graph><node id="a"/>', "line 2.*cut short"),
        ('<graphml><graph><edge source="a"/></graph></graphml>', "lacks its source or target"),
        ("<graphml><graph><hyperedge/></graph></graphml>", "hyperedge"),
        ('<!DOCTYPE gexf [<!ENTITY a "b">]><gexf>&a;</gexf>', "entities"),
        ("<!DOCTYPE html><html></html>", "<html>"),
        ("*Vertices 2\n*Edges\n1 3\n", "line 3.*'3'"),
        ("*Vertices 2\n*Matrix\n0 1\n", "4 entries, but has 2"),
        ("*Vertices 99999999999\n", "limit"),
        (BANNER + "99999999999 99999999999 1\n1 2 1\n", "limit"),
        (BANNER + "2 2 99999999999\n1 2 1\n", "cut short"),
        (BANNER + "2 3 1\n1 2 1\n", "square"),
        (BANNER + "%\n2 2 1\n1 3 1\n", "line 4.*out of bounds"),
        (BANNER + "2 2 1\n1 2 1,5\n", "line 3"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(saved(tmp_path, text), weight=True)
