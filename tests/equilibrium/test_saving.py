import json
import shutil
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest
import safetensors.torch
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch_geometric.nn import SAGEConv

from pyg_ntm import as_graph, load, solve
from pyg_ntm.equilibrium import container
from pyg_ntm.games import Cubic, LinearQuadratic, Portfolio

FIXTURES = Path(__file__).parents[1] / "fixtures"
GAME = LinearQuadratic(nx.path_graph(4))


def test_every_method_and_policy_acts_the_same_in_a_new_process(brief, states, tmp_path):
    cases = [
        {"method": method, "policy": policy}
        for method in ("dp", "bsde")
        for policy in ("ntm", "ntm-per-player", "fnn", "cheb", "gcn")
    ]
    cases += [{"preset": "paper", "method": method} for method in ("dp", "bsde")]
    x, expected = states(5, 4), []
    for index, options in enumerate(cases):
        equilibrium = brief(GAME, iterations=4, **options)
        equilibrium.save(tmp_path / str(index))
        expected.append(equilibrium.strategy(0.4, x).tolist())
    script = f"""if True:
        import json, torch, pyg_ntm
        x = torch.tensor({x.tolist()})
        actions = [pyg_ntm.load(str(k)).strategy(0.4, x).tolist() for k in range({len(cases)})]
        print(json.dumps(actions))
    """
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert json.loads(run.stdout) == expected


@settings(max_examples=10, derandomize=True, deadline=None)
@given(
    names=st.lists(
        st.text(max_size=4) | st.integers() | st.tuples(st.integers(), st.text(max_size=2)),
        min_size=2,
        max_size=6,
        unique=True,
    ),
    family=st.sampled_from([LinearQuadratic, Cubic, Portfolio]),
)
def test_save_then_load_changes_nothing(brief, tmp_path_factory, names, family):
    graph = nx.path_graph(names)
    nx.set_edge_attributes(graph, {edge: 0.1 + k for k, edge in enumerate(graph.edges)}, "w")
    game = family(as_graph(graph, weight="w"), sigma=torch.linspace(0.1, 0.3, len(names)))
    saved, path = brief(game, steps=2, iterations=3), tmp_path_factory.mktemp("saved") / "file"
    saved.save(path)
    loaded = load(path)
    assert type(loaded.game) is family and loaded.names == names
    for name in ("converged", "history", "settings", "residual", "message"):
        assert getattr(loaded, name) == getattr(saved, name)
    assert torch.equal(loaded.simulate(7, seed=0).cost, saved.simulate(7, seed=0).cost)


def test_a_users_game_acts_alone_and_simulates_with_its_code(brief, herding, states, tmp_path):
    game = herding(nx.path_graph(4), action_bounds=(-0.1, 0.1))
    saved = brief(game)
    saved.save(tmp_path / "first")
    load(tmp_path / "first").save(tmp_path / "second")
    alone = load(tmp_path / "second")
    assert torch.equal(alone.strategy(0.2, states(9, 4)), saved.strategy(0.2, states(9, 4)))
    for use in (alone.simulate, alone.nash_gap, lambda: alone.influence(0)):
        with pytest.raises(ValueError, match="Herding.*game="):
            use()
    whole = load(tmp_path / "second", game=game)
    assert torch.equal(whole.simulate(4, seed=0).cost, saved.simulate(4, seed=0).cost)
    with pytest.raises(ValueError, match="another game"):
        load(tmp_path / "second", game=GAME)


def test_a_users_module_needs_its_factory(brief, states, tmp_path):
    saved = brief(GAME, policy=SAGEConv)
    saved.save(tmp_path / "file")
    with pytest.raises(ValueError, match="policy="):
        load(tmp_path / "file")
    loaded = load(tmp_path / "file", policy=SAGEConv)
    assert torch.equal(loaded.strategy(0.2, states(9, 4)), saved.strategy(0.2, states(9, 4)))


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("format-*.safetensors")), ids=lambda p: p.stem
)
def test_files_of_every_format_version_still_open(path):
    expected = json.loads((FIXTURES / "expected.json").read_text())[path.stem]
    loaded = load(path)
    actions = loaded.strategy(0.4, torch.tensor(expected["x"]))
    torch.testing.assert_close(actions, torch.tensor(expected["action"]))
    assert loaded.names == expected["names"] and len(loaded.history) == expected["iterations"]
    assert load(path, game=loaded.game).simulate(2).cost.shape == (2, len(loaded.names))


@pytest.mark.filterwarnings("ignore:.*grid")
def test_files_of_version_2_resume_and_start_a_solve(tmp_path):
    path = shutil.copy(FIXTURES / "format-2-checkpoint.safetensors", tmp_path)
    saved, options = load(path), {"steps": 3, "tol": 0.03, "seed": 0}
    resumed = solve(saved.game, width=4, paths=160, **options, checkpoint=path)
    assert resumed.converged and resumed.history[:3] == saved.history[:3]
    start = load(FIXTURES / "format-2-network.safetensors")
    assert solve(start.game, start=start, **options).converged


@pytest.mark.filterwarnings("ignore:.*grid")
def test_a_checkpoint_of_version_3_resumes(tmp_path):
    path = shutil.copy(FIXTURES / "format-3-checkpoint.safetensors", tmp_path)
    saved, options = load(path), {"steps": 3, "tol": 2e-3, "width": 4, "paths": 160, "seed": 0}
    resumed = solve(saved.game, **options, checkpoint=path)
    assert not saved.converged and resumed.converged and resumed.history[:3] == saved.history[:3]


def test_the_present_format_has_a_fixture():
    assert list(FIXTURES.glob(f"format-{container.FORMAT_VERSION}-*.safetensors"))


def test_bad_files_are_named(cycle_equilibrium, tmp_path):
    path = tmp_path / "file"
    with pytest.raises(ValueError, match="no file"):
        load(path)
    cycle_equilibrium.save(path)
    whole = path.read_bytes()
    for content, message in (
        (b"", "cut short"),
        (whole[: len(whole) // 2], "cut short"),
        (whole[:-999] + bytes([whole[-999] ^ 1]) + whole[-998:], "damaged"),
        (whole.replace(b'"format_version":"3"', b'"format_version":"9"'), "upgrade"),
        (safetensors.torch.save({"w": torch.ones(2)}), "not one that pyg_ntm saved"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            load(path)


def test_a_name_in_a_file_is_never_imported(cycle_equilibrium, tmp_path):
    cycle_equilibrium.save(tmp_path / "file")
    record, tensors = container.read(tmp_path / "file")
    record["game"]["name"] = "this:Game"
    container.write(tmp_path / "file", record, tensors)
    with pytest.raises(ValueError, match="usable"):
        load(tmp_path / "file")
    assert "this" not in sys.modules


def test_a_failed_write_keeps_the_old_file(cycle_equilibrium, tmp_path, monkeypatch):
    def full_disk(tensors, path, header):
        Path(path).write_bytes(b"half")
        raise OSError("no space left")

    (tmp_path / "file").write_bytes(b"old")
    monkeypatch.setattr(safetensors.torch, "save_file", full_disk)
    with pytest.raises(OSError, match="no space"):
        cycle_equilibrium.save(tmp_path / "file")
    assert [p.read_bytes() for p in tmp_path.iterdir()] == [b"old"]
