import os
import subprocess
import sys
import threading
from types import SimpleNamespace

import pytest
import torch

from pyg_ntm.runtime import threads


@pytest.fixture
def machine(monkeypatch):
    """Four cores, of which others take `machine.busy`, and a user who allows three threads."""
    machine = SimpleNamespace(clock=0.0, others=0.0, busy=0.0)

    def wait(seconds):
        machine.clock += seconds
        machine.others += machine.busy * seconds

    machine.wait = wait
    clock = SimpleNamespace(sleep=wait, monotonic=lambda: machine.clock)
    monkeypatch.setattr(threads, "time", clock)
    monkeypatch.setattr(threads, "_load", lambda: threads._Load(machine.clock, machine.others, 4))
    monkeypatch.setattr(threads, "_quota", lambda: 4)
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield machine
    torch.set_num_threads(before)


def test_only_large_work_takes_threads_and_only_on_free_cores(machine):
    with threads.sharing_cores():
        assert (torch.get_num_threads(), threads.allowed()) == (1, 3)
        threads.adapt(threads.LARGE)
        assert torch.get_num_threads() == 3
        for machine.busy, expected in ((2.0, 2), (1.1, 3), (2.7, 1), (4.0, 1), (0.0, 3)):
            machine.wait(1)
            threads.adapt()
            assert torch.get_num_threads() == expected
        threads.adapt(threads.LARGE - 1)
        assert torch.get_num_threads() == 1
    assert torch.get_num_threads() == 3


def test_the_count_comes_back_after_an_inner_job_and_an_error(machine):
    with pytest.raises(KeyError), threads.sharing_cores():
        with threads.sharing_cores(threads.LARGE):
            assert torch.get_num_threads() == 3
        assert torch.get_num_threads() == 1
        raise KeyError
    threads.adapt(0)
    assert torch.get_num_threads() == 3


def test_overlapping_jobs_leave_new_threads_the_users_count(machine):
    began, first_ended, counts = threading.Event(), threading.Event(), []

    def second():
        with threads.sharing_cores():
            began.set()
            first_ended.wait()

    worker = threading.Thread(target=second)
    with threads.sharing_cores():
        worker.start()
        began.wait()
    first_ended.set()
    worker.join()
    later = threading.Thread(target=lambda: counts.append(torch.get_num_threads()))
    later.start()
    later.join()
    assert counts == [3]


def test_a_busy_process_shows_in_the_load():
    before = threads._load()
    spin = "import time\nwhile time.process_time() < 0.2: pass"
    subprocess.run([sys.executable, "-c", spin], check=True)
    assert threads._load().others - before.others > 0.1


AS_FOUND = """
import multiprocessing, os, random, warnings
import networkx, numba, numpy, torch
import pyg_ntm
from pyg_ntm import supervised
from pyg_ntm.runtime import jit, threads

def state():
    draws = torch.get_rng_state().tolist(), numpy.random.get_state()[1].tolist(), random.getstate()
    return draws, multiprocessing.get_start_method(allow_none=True), torch.get_num_threads()

def fit():
    return supervised.run("lq", networkx.cycle_graph(5), "fnn", runs=2, seed=0, epochs=3)

warnings.simplefilter("ignore", pyg_ntm.ConvergenceWarning)
# Every kernel takes both threads, however small its work and busy the machine.
jit._WORK_FOR_A_THREAD, threads.LARGE, threads._BACKGROUND = 1, 0, 10**6
torch.set_num_threads(2)
game, before = pyg_ntm.games.LinearQuadratic(networkx.cycle_graph(5)), state()
pyg_ntm.solve(game, method="dp", steps=2, iterations=1, paths=16, fused=False)
pyg_ntm.solve(game, steps=2, tol=0.5)
errors = fit()
assert state() == before, (state()[1:], before[1:])
assert numba.threading_layer() and numba.get_num_threads() == 3
if hasattr(os, "fork"):
    if (child := os.fork()) == 0:
        os._exit(0 if numpy.allclose(fit(), errors) else 1)
    assert os.waitpid(child, 0)[1] == 0
"""


def test_the_process_is_left_as_found_and_a_forked_child_works():
    environment = os.environ | {"NUMBA_NUM_THREADS": "3", "OMP_WAIT_POLICY": "passive"}
    run = subprocess.run(
        [sys.executable, "-c", AS_FOUND], env=environment, capture_output=True, timeout=300
    )
    assert run.returncode == 0, run.stderr.decode()
