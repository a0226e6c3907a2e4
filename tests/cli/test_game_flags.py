import math
from pathlib import Path

import networkx as nx
import pytest

from pyg_ntm import as_graph
from pyg_ntm.cli.game_flags import build_game
from pyg_ntm.cli.program import build_parser
from pyg_ntm.model.stepper import Stepper


def game_of(*flags, names="abc"):
    args = build_parser().parse_args(["solve", *flags])
    return build_game(args, as_graph(nx.path_graph(names)), [])[0]


def test_rules_are_set_like_parameters():
    flags = ("--set", "horizon=inf,discount=0.5", "--set", "state_bounds=(0, None)")
    stepper = Stepper(game_of(*flags), 3, 2.0)
    assert stepper.endless and stepper.decay == math.exp(-1)
    assert (stepper.floor == 0).all() and stepper.ceiling.isinf().all()


@pytest.mark.parametrize(
    ("text", "names", "active"),
    [
        ("b", "abc", [1, 0, 1]),
        ("a,c", "abc", [0, 1, 0]),
        ("[a, c]", "abc", [0, 1, 0]),
        ("[c]", "abc", [1, 1, 0]),
        ("['a','b']", "abc", [0, 0, 1]),
        ("7,9", [7, 8, 9], [0, 1, 0]),
        ("7", "789", [0, 1, 1]),
        ("007", ["7", "007", "x"], [1, 0, 1]),
        ("Smith, J", ["Smith, J", "Smith", "J"], [0, 1, 1]),
    ],
)
def test_passive_nodes_are_named_as_in_the_file(text, names, active):
    assert Stepper(game_of("--set", f"passive={text}", names=names), 2).active.tolist() == active


def test_a_games_own_discount_is_still_read_from_the_players_table():
    Path("mine.py").write_text(
        "from pyg_ntm.games import LinearQuadratic\n"
        "class Mine(LinearQuadratic):\n"
        "    def __init__(self, graph, discount=0.9, passive=1, **options):\n"
        "        super().__init__(graph, **options)\n"
        "        self.discount, self.passive = self.per_player('discount', discount), passive\n"
    )
    Path("players.csv").write_text("name,discount,eps\na,0.5,1\nb,0.25,2\nc,1,3\n")
    game = game_of("--game", "mine:Mine", "--players", "players.csv", "--set", "passive=0.5")
    assert game.discount.tolist() == [0.5, 0.25, 1] and game.passive == 0.5
    assert Stepper(game, 2).decay == 1
    assert Stepper(game_of("--players", "players.csv"), 2).decay == 1
