"""Two processes on loopback give one process's answer, or each solve a game of their own."""

import socket
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest
import suite
import torch
from suite import exact, games

from pyg_ntm import load, solve
from pyg_ntm.games import LinearQuadratic

SCRIPT = """
import os, networkx as nx, torch
from pyg_ntm import DivergenceError, solve
from pyg_ntm.games import LinearQuadratic
from suite.games import Geared, Plain

class Outbidding(Plain):
    def running_cost(self, t, x, action):
        return (action - self.neighbour_mean(action) - 1) ** 2

rank = int(os.environ["RANK"])
sparse = solve(LinearQuadratic(nx.random_labeled_tree(150, seed=0)), steps=3, seed=0)
sparse.save(f"sparse{rank}")
for size, objective in [(3, "nash"), (100, "nash"), (100, "social")]:
    found = solve(LinearQuadratic(nx.cycle_graph(size)), steps=3, objective=objective, seed=0)
    assert found.residual < 1e-5, (size, objective)
try:
    solve(Outbidding(nx.random_labeled_tree(150, seed=0), noise=0.5), steps=3, seed=0)
    raise AssertionError("a game with no equilibrium was not refused")
except DivergenceError as error:
    assert "no equilibrium" in str(error)
network = solve(Geared(nx.path_graph(110), horizon=0.3), steps=3, tol=0.01, seed=0)
network.save(f"network{rank}")
torch.save(network.strategy(0.1, torch.eye(110) / 2), f"actions{rank}")
own = LinearQuadratic(nx.path_graph(3), c=1.0 + rank)
solve(own, steps=3, seed=0, share_paths=False).save(f"own{rank}")
"""


@pytest.mark.filterwarnings("ignore:.*grid")
@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_two_processes(tmp_path, monkeypatch, states):
    (tmp_path / "job.py").write_text(SCRIPT)
    (tmp_path / "suite").symlink_to(Path(suite.__file__).parent)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={port}", "job.py"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=240)
    assert run.returncode == 0, run.stderr

    assert not (tmp_path / "sparse1").exists() and not (tmp_path / "network1").exists()
    shared, x = load(tmp_path / "sparse0"), states(8, 150)
    alone = solve(shared.game, steps=3, seed=0)
    assert shared.converged
    torch.testing.assert_close(shared.strategy(0, x), alone.strategy(0, x), atol=1e-4, rtol=0)

    game = games.Geared(nx.path_graph(110), horizon=0.3)
    network = load(tmp_path / "network0", game=game)
    assert network.converged and exact.errors(network, exact.interbank(game, 3))[0] < 0.01
    assert torch.equal(*(torch.load(tmp_path / f"actions{rank}") for rank in (0, 1)))

    for rank in (0, 1):
        truth = exact.interbank(LinearQuadratic(nx.path_graph(3), c=1.0 + rank), 3)
        assert exact.errors(load(tmp_path / f"own{rank}"), truth)[1] < 1e-6
