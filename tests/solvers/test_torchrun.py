"""Processes on loopback share a solve."""

import socket
import subprocess
import sys

import pytest
import torch

import pyg_ntm
from pyg_ntm.evaluation import strategy_error

SCRIPT = """
import os, sys, networkx, torch, pyg_ntm
from pyg_ntm.solvers.gradient import sampling

rank, draw, seen = os.environ["RANK"], sampling.draw_scenario, []
sampling.draw_scenario = lambda *args: seen.append(draw(*args)) or seen[-1]
def watch(entry):
    print("step", rank, entry["iteration"], flush=True)
    if entry["iteration"] == 12 and "die" in sys.argv:
        os.kill(int(open("pid1").read()), 9)

open(f"pid{rank}", "w").write(str(os.getpid()))
game = pyg_ntm.games.LinearQuadratic(networkx.path_graph(5))
options = {"steps": 6, "seed": 0, "iterations": 30}
resumed = pyg_ntm.solve(game, checkpoint="run", progress=watch, **options)
unbroken = pyg_ntm.solve(game, **options)
unbroken.save(f"saved{rank}")
torch.save([resumed._policy.own, unbroken._policy.own, seen[0].draws], f"weights{rank}")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_two_processes_share_a_solve_and_survive_a_death(tmp_path, monkeypatch):
    (tmp_path / "job.py").write_text(SCRIPT)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")

    def torchrun(*arguments):
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            port = free.getsockname()[1]
        command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
        command += ["--master-addr=127.0.0.1", f"--master-port={port}", "job.py", *arguments]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=240)

    assert torchrun("die").returncode != 0
    done = len(pyg_ntm.load(tmp_path / "run").history)
    assert 0 < done < 30
    second = torchrun()
    assert second.returncode == 0, second.stderr
    assert second.stdout.startswith(f"step 0 {done + 1}\n") and "step 1" not in second.stdout
    first, other = (torch.load(tmp_path / f"weights{rank}") for rank in (0, 1))
    assert torch.equal(first[0], other[0]) and torch.equal(first[0], first[1])
    assert not torch.equal(first[2], other[2])
    assert not (tmp_path / "saved1").exists()
    assert strategy_error(pyg_ntm.load(tmp_path / "saved0")) < 1e-3
