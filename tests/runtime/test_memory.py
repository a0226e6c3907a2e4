import networkx as nx
import psutil
import pytest
import torch

import pyg_ntm
from pyg_ntm.runtime import memory

CPU, GIB = torch.device("cpu"), 2**30


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job/step", "memory/memory.limit_in_bytes")],
)
def test_a_jobs_limit_counts_less_what_is_in_use(line, file, tmp_path, monkeypatch):
    for name, text in {"own": line, "job/step/memory.max": "max"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_text(str(psutil.Process().memory_info().rss + GIB // 10))
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_cgroup_limits", memory._cgroup_limits.__wrapped__)
    assert memory.available_bytes(CPU) == pytest.approx(GIB / 10, rel=0.2)


@pytest.mark.skipif(not psutil.LINUX, reason="reads Linux's limits")
def test_a_solve_that_exceeds_a_ulimit_is_refused():
    process, game = psutil.Process(), pyg_ntm.games.LinearQuadratic(nx.cycle_graph(2000))
    before = process.rlimit(psutil.RLIMIT_DATA)
    process.rlimit(psutil.RLIMIT_DATA, (process.memory_info().data + GIB, before[1]))
    try:
        with pytest.raises(ValueError, match=r"and (0\.9|1\.0) GiB is free: lower steps"):
            pyg_ntm.solve(game, method="dp", steps=2000)
    finally:
        process.rlimit(psutil.RLIMIT_DATA, before)
