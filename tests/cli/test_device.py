import pytest
import torch
from suite.pretend_gpu import DEVICE, PretendGPU

from pyg_ntm.cli import device

SMALL = "--players", 3, "--steps", 2


def test_a_device_that_agrees_passes_and_one_that_errs_fails(command, monkeypatch):
    monkeypatch.setattr(device, "_JOBS", device._JOBS[:1])
    with PretendGPU():
        status, out, _ = command("device", DEVICE, *SMALL)
        assert status == 0 and out.splitlines()[1].split()[::8] == ["affine", "ok"]
        solve = torch.linalg.lu_solve
        monkeypatch.setattr(
            torch.linalg, "lu_solve", lambda a, *rest: solve(a, *rest) * (1 if a.is_cpu else 1.2)
        )
        status, out, _ = command("device", DEVICE, *SMALL)
        assert status == 1 and f"FAILED on {DEVICE}" in out


def test_a_device_that_is_absent_is_named(command):
    status, out, err = command("device", "cuda:99")
    assert (status, out) == (1, "") and "'cuda:99' cannot be used here" in err


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_cuda(command):
    assert command("device", "--players", 1000).status == 0
