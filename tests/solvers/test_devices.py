"""A rollout stays on its device and never waits for it; processes on loopback share a solve."""

import socket
import subprocess
import sys

import networkx as nx
import pytest
import torch

import pyg_ntm
from pyg_ntm.evaluation import strategy_error
from pyg_ntm.fitting.trainer import READOUT, Stage, Trainer
from pyg_ntm.games import LinearQuadratic, Portfolio
from pyg_ntm.model.rollout import Rollout
from pyg_ntm.policies.architecture import Architecture, action_frame, build_policy
from pyg_ntm.runtime.distributed import ALONE
from pyg_ntm.solvers.gradient.sampling import Sampler
from pyg_ntm.solvers.settings import Settings


@pytest.mark.parametrize("kind", ["ntm", "ntm-per-player", "fnn", "cheb", "gcn"])
@pytest.mark.parametrize("family", [LinearQuadratic, Portfolio])
def test_a_rollout_runs_on_meta_tensors(kind, family):
    """Meta tensors hold no values, so reading one back, or mixing in a CPU tensor, fails."""
    on_cpu = family(nx.path_graph(5), sigma=[0.1, 0.2, 0.3, 0.4, 0.5])
    game = on_cpu.to("meta", torch.float32)
    game.action_bounds = (-1.0, 1.0)
    rollout = Rollout(game, 3)
    policy = build_policy(on_cpu.graph, action_frame(game, 3, 2), Architecture(kind, 2, 3, 2), 0)
    if kind.startswith("ntm"):
        Trainer(policy, Stage(READOUT, 1, 32))
    settings = Settings(*[None] * len(Settings.__dataclass_fields__))
    sampler = Sampler(Rollout(on_cpu, 3), settings, 1, False, ALONE)
    sampler.rollout, sampler.colourings._game = rollout, game
    policy.zero_grad()
    for scenario, signs in sampler.chunks(32, 0, signed=True):
        states = rollout.states(policy, scenario)
        assert all(x.is_meta for x in (*states, scenario.draws, signs, game.graph.edge_index))
        visits = list(rollout.sweep(policy, scenario, states, signs, learn=lambda _, slope: slope))
        assert len(visits) == 3 and all(visit.gradient.is_meta for visit in visits)
    assert policy.own.is_meta and policy.own.grad.is_meta


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("method", ["dp", "bsde"])
def test_cuda(tmp_path, method):
    game = LinearQuadratic(nx.cycle_graph(6))
    equilibrium = pyg_ntm.solve(game, method=method, steps=10, seed=0, device="cuda")
    assert equilibrium.simulate(16).cost.is_cuda and equilibrium.influence(0.5).is_cuda
    assert equilibrium.nash_gap([0], seed=0).relative.max() < 5e-3
    equilibrium.save(tmp_path / "file")
    assert strategy_error(pyg_ntm.load(tmp_path / "file")) < 3e-3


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
