"""An equilibrium of the paper's networks under threads, forward derivatives and tracing."""

import copy
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from torch.autograd import forward_ad

from pyg_ntm import load

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(params=["ntm", "per-player", "paper", "fnn", "cheb", "gcn"])
def equilibrium(request):
    return load(FIXTURES / f"format-1-{request.param}.safetensors")


def test_threads_get_what_one_thread_gets(equilibrium, states):
    x = states(48, len(equilibrium.names))

    def job(subject, k):
        t = 0.1 * (k % 9)
        if k % 4 == 0:
            return subject.influence(t).to_dense()
        return subject.strategy(t, x[: 16 * (k % 4)])

    twin, interval = copy.deepcopy(equilibrium), sys.getswitchinterval()
    expected = [job(twin, k) for k in range(36)]
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(lambda k: job(equilibrium, k), range(36)))
    finally:
        sys.setswitchinterval(interval)
    torch.testing.assert_close(found, expected)


def test_a_pullback_outlives_later_calls(equilibrium, states):
    x, y, cotangent = states(3, 16, len(equilibrium.names))
    pullback = equilibrium._policy.linearize(0.2, x)[1]
    expected = pullback(cotangent, None)
    equilibrium._policy.linearize(0.6, 5 * y)
    assert torch.equal(pullback(cotangent, None), expected)


def test_forward_derivatives_equal_finite_differences(equilibrium, states):
    x, direction = states(2, 16, len(equilibrium.names))
    ahead, behind = (equilibrium.strategy(0.3, x.double() + h * direction) for h in (1e-6, -1e-6))
    expected = ((ahead - behind) / 2e-6).float()
    assert expected.any()
    with forward_ad.dual_level():
        action = equilibrium.strategy(0.3, forward_ad.make_dual(x, direction))
        torch.testing.assert_close(forward_ad.unpack_dual(action).tangent, expected)
    found = torch.func.jvp(lambda x: equilibrium.strategy(0.3, x), (x,), (direction,))[1]
    torch.testing.assert_close(found, expected)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
def test_a_trace_follows_its_input(equilibrium, states):
    x = states(21, len(equilibrium.names))
    traced = torch.jit.trace(lambda x: equilibrium.strategy(0.3, x), x[:16])
    for other in (-2 * x[:16], x[16:]):
        torch.testing.assert_close(traced(other), equilibrium.strategy(0.3, other))
