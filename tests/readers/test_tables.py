"""Edge lists and matrices, as people and programs save them."""

import argparse
import bz2
import gzip
import lzma

import networkx as nx
import numpy as np
import openpyxl
import pytest

from pyg_ntm.cli.graph_flags import add_graph_flags, graph_options
from pyg_ntm.graphs import read_graph
from pyg_ntm.readers import decoding

NAMES = ["NA", "007", "Zürich"]
WEIGHTS = [[0, 1.5, 0], [1.5, 0, 2000], [0, 2000, 0]]
CLEAN = "source,target,weight\nNA,007,1.5\n007,Zürich,2000\n"
MATRIX = ",NA,007,Zürich\nNA,0,1.5,0\n007,1.5,0,2000\nZürich,0,2000,0\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "graph.csv"
        if isinstance(content, openpyxl.Workbook):
            content.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        graph, notes = read_graph(path, **options)
        matrix = np.zeros((graph.num_nodes, graph.num_nodes))
        matrix[tuple(graph.edge_index.numpy())] = graph.edge_weight.numpy()
        return graph.names, matrix.tolist(), "\n".join(notes)

    return read


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


SPELLINGS = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.encode("cp1252"),
    "pounds": CLEAN.replace("weight", "Exposure (£m)").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "german": "Von;Nach;Betrag\nNA;007;1,5\n007;Zürich;2.000\n",
    "german bare": "NA;007;1,5\n007;Zürich;2.000,00 €\n",
    "thousands": 'from,to,amount\nNA,007,$1.50\n007,Zürich,"2,000"\n',
    "declared": "sep=:\n" + CLEAN.replace(",", ":"),
    "title": "Exposures, 2024\nUnit:,EUR,m\n,,\n" + CLEAN,
    "title without header": "Our little network of banks\n\nNA 007 1.5\n007 Zürich 2000",
    "title and odd header": "Banks,,\nwho,whom,how much\nNA,007,1.5\n007,Zürich,2000\n",
    "untidy": ' SOURCE , Target ,WEIGHT,\n\n NA ,\t"007" , 1.5,\n,,,\n007\xa0,Zürich,2000,\n',
    "margin": ",source,target,weight\n,NA,007,1.5\n,007,Zürich,2000\n",
    "extra columns": 'Id,Weight,Target,Note,Source\n1,1.5,007,"a\nb",NA\n2,2000,Zürich,,007\n',
    "index column": ",p,q,size\n0,NA,007,1.5\n1,007,Zürich,2000\n",
    "units": CLEAN.replace("\nNA", "\n,,(EUR m)\nNA"),
    "total": CLEAN + "Total,,2001.5\n",
    "joined": CLEAN.replace("007,Z", "source,target,weight\n007,Z"),
    "comments": "# a graph\n% of three\nNA  007\t1.5 # first\n# more\n007 Zürich 2e3\n",
    "commented header": "# weight source target\n1.5 NA 007\n2000 007 Zürich\n",
    "spaces and commas": "NA 007 1,5\n007 Zürich 2000,0\n",
    "aligned": "NA\t\t007\t1.5\n007\tZürich\t2000\n",
    "networkx": "NA 007 {'weight': 1.5, 'a': 1}\n007 Zürich {'weight': np.float64(2000.0)}\n",
    "matrix": MATRIX,
    "matrix with corner": "Exposures\nlender/borrower" + MATRIX,
    "matrix with units": MATRIX.replace("\nNA", "\n,-,-,-\nNA"),
    "matrix reordered": ";ZÜRICH;na;007\nNA;;-;1,5\n007;2 000;1,5;x\nZürich;;;2000\n",
    "matrix without corner": MATRIX[1:].replace(",", " "),
    "matrix with totals": ",NA,007,Zürich,Total\nNA,,1.5,,1.5\n007,,,2000,2000\nZürich,,,,0\n"
    "Total,0,1.5,2000,2001.5\n",
    "matrix labelled last": "NA,007,Zürich,\n0,1.5,0,NA\n1.5,0,2000,007\n0,2000,0,Zürich\n",
    "matrix triangle": ",NA,007,Zürich\nNA\n007,1.5\nZürich,0,2000\n",
    "matrix, column labels": "NA,007,Zürich\n0,1.5,0\n1.5,0,2000\n0,2000,0\n",
    "workbook": workbook(
        about=[["Made in May"]],
        edges=[["Banks"], [], [None, "From", "To", "Value"], [None, "NA", "007", 1.5]]
        + [[None, "007", "Zürich", "2000"]],
    ),
    "workbook matrix": workbook(
        one=[[None, *NAMES]] + [[name, *row] for name, row in zip(NAMES, WEIGHTS, strict=True)]
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_graph(read, spelling):
    assert read(SPELLINGS[spelling], weight=True)[:2] == (NAMES, WEIGHTS)
    names, matrix, notes = read(SPELLINGS[spelling])
    assert (names, matrix) == (NAMES, np.sign(WEIGHTS).tolist())
    assert "weights ignored" in notes


@pytest.mark.parametrize(
    ("content", "names", "edges"),
    [
        ("0 1\n1 2\n", "0 1 2", 2),
        ("10,3\n3,700\n", "10 3 700", 2),
        ("7 007\n", "7 007", 1),
        ("a b\n", "a b", 1),
        ("a -> b\nb -> c\n", "a b c", 2),
        ("Loans, May 2024\nann,bob\nbob,cy\n", "ann bob cy", 2),
        ("s,a\na,source\nsource,target\n", "s a source target", 3),
        ("9 9 2\n1 2\n2 3\n", "1 2 3", 2),
        ("\t1\t2\n1\t\t1\n2\t1\t\n", "1 2", 1),
        (",a\na,0\n", "a", 0),
        ("1.000e+00 2.000e+00\n2.000e+00 1.200e+01\n", "1 2 12", 2),
        ("1,2.0\n2,3.0\n", "1 2 3", 2),
        ("1.1,1.10\n", "1.1 1.10", 1),
        ("Genève,Bern\nGene\u0300ve,Chur\n", "Genève Bern Chur", 2),
        ("1,ann,bob\n2,bob,cy\n", "ann bob cy", 2),
        ("a b\nc d\nd e\n", "a b c d e", 3),
        ("u v\n1 2\n2 3\n", "1 2 3", 2),
        ("hub 1\nhub 2\n", "hub 1 2", 2),
        ("node1,node2\nann,bob\nbob,cy\n", "ann bob cy", 2),
        ("node1,node2\nnode3,node4\nnode4,node5\n", "node1 node2 node3 node4 node5", 3),
        ("3\n1 2\n2 3\n", "1 2 3", 2),
        ("1 2 3\n2 3 1\n3 1 2\n", "1 2 3", 3),
        ("0 1 1\n1 0 0\n1 0 0\n", "0 1 2", 2),
        ("0,1,2,3\n0,1,0,0\n1,0,1,0\n0,1,0,0\n0,0,0,0\n", "0 1 2 3", 2),
        (",1,2\n1,0,1\n2,1,0\n", "1 2", 1),
        (",from,to\nfrom,0,1\nto,1,0\n", "from to", 1),
        (",0,1\n0,5,6\n1,6,7\n2,7,8\n", "5 6 7 8", 3),
        ("# Directed graph: x\n# Nodes: 3\n# FromNodeId\tToNodeId\n5\t2\n2\t5\n2\t9\n", "5 2 9", 2),
        ("% sym positive\n% 2 3 3\n1 2\t1\t1000\n2 3\t1\t1001\n", "1 2 3", 2),
        ('"#a",b\nb,c\n', "#a b c", 2),
    ],
)
def test_players_and_edges(read, content, names, edges):
    found, matrix, _ = read(content)
    assert (found, np.sum(matrix) / 2) == (names.split(), edges)


@pytest.mark.parametrize("form", ["{},{}", "{}\t{}", "{};{}", '"{}" "{}"'])
def test_names_may_hold_spaces(read, form):
    lines = [form.format("Bank A", "Bank B"), form.format("Bank B", "Old Bank C")]
    assert read("\n".join(lines))[0] == ["Bank A", "Bank B", "Old Bank C"]


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
def test_random_graphs_survive_as_lists_and_matrices(read, delimiter):
    random = np.random.default_rng(0)
    for size in range(3, 9):
        matrix = np.triu(random.integers(0, 4, (size, size)), 2) + np.eye(size, k=1, dtype=int)
        matrix += matrix.T
        graph = nx.from_numpy_array(matrix)
        listing = "\n".join(nx.generate_edgelist(graph, delimiter, ["weight"]))
        names, found, _ = read(listing, weight=True)
        order = list(map(int, names))
        assert found == matrix[order][:, order].tolist()
        square = "\n".join(delimiter.join(map(str, row)) for row in matrix)
        assert read(square, weight=True)[1] == matrix.tolist()


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (CLEAN.encode("cp1252"), "Windows-1252 (line 3 has 'Zürich')"),
        ("Banks\n" + CLEAN, "1 line above the table skipped"),
        ("a,b\nb,a\nb,c\n", "directions dropped"),
        ("Source,Target,Type\na,b,Directed\n", "directions dropped"),
        ("a,b\na,b\n", "1 repeated edge merged"),
        ("from,to\na,b\nSource: ECB, 2024\n", "footnote"),
        ("from,to,value\n-,-,EUR\na,b,1\n", "line 2 ('-', '-', 'EUR') skipped as units"),
        ("from,to,value\nGiver,Taker,Sum\na,b,1\n", "if a row of headings"),
        ("day,bank\n2024-01-05,a\n2024-01-06,a\n2024-01-06,b\n", "'2024-01-05' read as a player"),
        ("7 6\n" + "".join(f"{k} {k + 1}\n" for k in range(6)), "--skip-rows 1"),
        ("a,b\nb,b\n", "1 self-loop removed"),
        ("a,b\n#tag,b\n", "'#tag,b' skipped"),
        ("ann,bob\nAnn,bob\n", "'ann', 'Ann' kept as two players"),
        ("% bip unweighted\n1 1\n2 1\n", "bipartite"),
        ("from,to,colour\na,b,red\n", "columns ignored: 'colour'"),
    ],
)
def test_what_is_assumed_or_changed_is_noted(read, content, note):
    assert note in read(content)[2]


def test_a_clean_file_has_no_notes(read):
    assert read(CLEAN, weight="Weight")[2] == ""


@pytest.mark.parametrize(
    ("content", "flags", "names"),
    [
        ("Firma,Partner\nann,bob\nbob,cy\n", "--header", "ann bob cy"),
        ("Firma,Partner\nann,bob\nbob,cy\n", "--no-header", "Firma Partner ann bob cy"),
        ("Москва,Омск\n".encode("cp1251"), "--encoding cp1251", "Москва Омск"),
        ("Łódź,Brno\n".encode("cp1250"), "--encoding cp1250", "Łódź Brno"),
        ("a,b,x;y\nb,c,x;z\n", "--delimiter comma", "a b c"),
        ("May,ann,bob\nJune,bob,cy\n", "--columns 2,3", "ann bob cy"),
        ("1 2 3 4\n2 3\n", "--columns 1,2", "1 2 3"),
        (",a,b\nx,1,0\ny,1,1\n", "--format matrix", "x y a b"),
        (workbook(old=[["a", "b"]], new=[["c", "d"]]), "--sheet new", "c d"),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(read, content, flags, names):
    with pytest.raises(ValueError, match=flags.split()[0]):
        read(content)
    parser = argparse.ArgumentParser()
    add_graph_flags(parser)
    assert read(content, **graph_options(parser.parse_args(flags.split())))[0] == names.split()


@pytest.mark.parametrize(
    ("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)]
)
def test_a_lone_separator_is_not_guessed(read, cell, point, comma):
    with pytest.raises(ValueError, match="line 1.*--decimal"):
        read(f"a;b;{cell}\n", weight=True)
    assert read(f"a;b;{cell}\n", weight=True, decimal=".")[1][0][1] == point
    assert read(f"a;b;{cell}\n", weight=True, decimal=",")[1][0][1] == comma


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("# nothing\n", "empty"),
        ("source,target\n", "empty"),
        (CLEAN + "x,,1\n", "line 4 .* does not name two players"),
        (CLEAN + "\nx,y,-1\n", r"'x' - 'y' \(line 5\) has a negative weight"),
        (CLEAN + "x,y,nan\n", "line 4.*NaN"),
        (CLEAN + "x,y,much\n", "line 4.*'much' is not a number"),
        (CLEAN + "x,y,\n", "line 4.*missing"),
        (CLEAN + "x,y,1,5\n", "line 4 has 4 cells"),
        ("a,b,2\nb,c,1,5\n", "line 2 has 4 cells"),
        (CLEAN + 'x,y,"1\ny,z,1\n', "line 4.*quote"),
        ("a,b\nb,c\n", "no column is clearly the weights"),
        (MATRIX.replace("\nZürich", "\nZurich"), "only columns have 'Zürich'"),
        (MATRIX.replace("0,1.5,0", "0,-1.5,0"), "negative"),
        (MATRIX.replace("0,1.5,0", "0,?,0"), "line 2, column '007'"),
        ("name,a,sigma\nx,0.1,0.5\ny,0.2,0.4\n", "its players would be 'x', '0.1'"),
        ("0 1 0 1\n1 0 1 0\n0 1 0 1\n", "3 rows and 4 columns"),
        ("0 2 3 0 0\n0 0 4 0 0\n0 0 0 5 0\n0 0 0 0 6\n", "4 rows and 5 columns"),
        ("(0, 1)\n(1, 2)\n", "remove the brackets"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0", "not a text file"),
        (b"PK\x03\x04 and no more", "cut short"),
        ('{"nodes": [1, 2]}', "JSON"),
        (workbook(one=[["from", "to", "weight"], ["a", "b", "=1+1"]]), "row 2.*formula"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_and_line(read, content, message):
    with pytest.raises(ValueError, match="graph.csv: .*" + message):
        read(content, weight=True)


def test_a_workbook_shows_names_as_its_cells_do(read):
    book = workbook(one=[["from", "to", "weight"], [7, 8.0, 1.234]])
    book.active["A2"].number_format = "000"
    assert read(book, weight=True, decimal=",")[:2] == (["007", "8"], [[0, 1.234], [1.234, 0]])


def test_a_sheet_is_chosen_by_name_or_number(read):
    book = workbook(old=[["a", "b"]], new=[["c", "d"]])
    assert read(book, sheet="NEW")[0] == read(book, sheet=2)[0] == ["c", "d"]
    with pytest.raises(ValueError, match="no sheet 3.*'old', 'new'"):
        read(book, sheet=3)


def test_sizes_past_the_limit_are_refused_even_when_compressed(read, monkeypatch):
    monkeypatch.setattr(decoding, "MAX_BYTES", 1000)
    for content in (b"1 2\n" * 300, gzip.compress(b"1 2\n" * 300)):
        with pytest.raises(ValueError, match="limit"):
            read(content)


def test_a_missing_file_and_an_unknown_option(read, tmp_path):
    with pytest.raises(ValueError, match="nowhere.csv: no such file"):
        read_graph(tmp_path / "nowhere.csv")
    with pytest.raises(ValueError, match="unknown option 'sep'.*'delimiter'"):
        read(CLEAN, sep=",")


def test_spaces_within_a_quoted_name_stay(read):
    names, _, _ = read('source,target\n"Zürich, ""Stadt""",b\nb,  "c"" ,d" \n')
    assert names == ['Zürich, "Stadt"', "b", 'c" ,d']
