import argparse

import networkx as nx
import openpyxl
import pytest

from pyg_ntm.cli.graph_flags import add_players_flags, players_options
from pyg_ntm.graphs import as_graph, read_players

NAMES = ["NA", "007", "Zürich"]
PARAMETERS = ["a", "sigma", "q", "eps", "c"]
VALUES = {"a": [0.1, 0.2, 0.3], "sigma": [1, 2, 3]}
CLEAN = "name,a,sigma\nZürich,0.3,3\nNA,0.1,1\n007,0.2,2\n"


@pytest.fixture
def read(tmp_path):
    def read(content, names=NAMES, parameters=PARAMETERS, **options):
        path = tmp_path / "players.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        found = read_players(path, names, parameters, **options)
        return {name: values.tolist() for name, values in found.items()}

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-16"),
        CLEAN.replace(",", ";").replace(".", ",").encode("cp1252"),
        CLEAN.replace(",", " "),
        CLEAN.replace("ü", "u\u0308").replace("007", "'007"),
        CLEAN.replace("name", ""),
        "# " + CLEAN,
        CLEAN.replace("sigma\n", "sigma\n-,[1/year],%\n"),
        "Parameters, May\nYear,2024\n\n" + CLEAN,
        " Σ , Bank ,A,Country,Assets\n3,Zürich,30%,CH,9\n\n1, NA ,10%,NA,8\n2,007,20%,UK,7\n",
    ],
)
def test_every_spelling_gives_the_same_values(read, content):
    assert read(content) == VALUES


def test_a_workbook_with_the_graph_on_another_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["source", "target"])
    sheet = book.create_sheet("banks")
    for row in (["Player", "EPS"], [2, 0.5], [1, "1,5"]):
        sheet.append(row)
    book.save(tmp_path / "both.xlsx")
    assert read_players(tmp_path / "both.xlsx", [1, 2], PARAMETERS)["eps"].tolist() == [1.5, 0.5]


def test_a_row_number_is_not_taken_for_the_name(read):
    assert read(",node,c\n0,1,10\n1,0,20\n", [0, 1]) == {"c": [20, 10]}
    with pytest.raises(ValueError, match="could hold the players' names"):
        read("bank,rank,c\n0,1,10\n1,0,20\n", [0, 1])


def test_extra_columns_are_noted(read):
    notes = []
    assert read("name,c,assets,city\nx,2,9,Bern\n", ["x"], notes=notes) == {"c": [2]}
    assert "'assets', 'city'" in notes[0] and "'sigma'" in notes[0]


def test_without_parameters_every_numeric_column_is_returned(read):
    assert read(CLEAN, parameters=None) == VALUES


def test_columns_can_be_named_by_flag(read):
    parser = argparse.ArgumentParser()
    add_players_flags(parser)
    options = players_options(parser.parse_args(["--players-columns", "name,-,sigma"]))
    for content in (CLEAN.partition("\n")[2], CLEAN.replace("sigma", "sgima")):
        with pytest.raises(ValueError, match="--players-columns"):
            read(content)
        assert read(content, **options) == {"sigma": [1, 2, 3]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "Bern,1,1\n", "line 5: the graph has no player 'Bern'"),
        (CLEAN.replace("Zürich", "Zurich"), "line 2.*did you mean 'Zürich'"),
        (CLEAN.replace("007", "7"), "line 4.*did you mean '007'"),
        (CLEAN + "NA,1,1\n", "line 5: 'NA' is already on line 3"),
        (CLEAN.replace("NA,0.1,1\n", ""), "line 3 with 1 player missing.*'NA'"),
        (CLEAN.replace("NA,", ","), "line 3: the player's name is missing"),
        (CLEAN.replace("0.2", ""), "line 4, column 'a': the number is missing"),
        (CLEAN.replace("0.2", "nan"), "line 4, column 'a'"),
        (CLEAN.replace("0.2", "0,2"), "line 4 has 4 cells"),
        (CLEAN.replace("sigma", "A"), "two columns give 'a'"),
        (CLEAN.replace("sigma", "sigmma"), "did you mean 'sigma'"),
        (CLEAN.replace("sigma", "epsilon"), "did you mean 'eps'"),
        (CLEAN.replace("a,sigma", "size,age"), "no column .* gives a parameter.*'sigma'"),
        ("name,a\n", "no row"),
        ("", "empty"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(read, content, message):
    with pytest.raises(ValueError, match="players.csv: .*" + message):
        read(content)


def test_a_player_with_a_row_and_no_edge_joins_the_graph(read):
    graph, notes = as_graph(nx.Graph([("007", "NA")])), []
    assert read(CLEAN, graph, notes=notes) == {"a": [0.2, 0.1, 0.3], "sigma": [2, 1, 3]}
    assert (graph.names, graph.num_nodes) == (["007", "NA", "Zürich"], 3)
    assert "1 isolated player added" in notes[0] and "'Zürich'" in notes[0]


def test_no_player_joins_while_another_lacks_a_row(read):
    graph = as_graph(nx.Graph([("007", "Zurich"), ("007", "NA")]))
    with pytest.raises(ValueError, match="did you mean 'Zurich'"):
        read(CLEAN, graph)
    assert graph.num_nodes == 3
