"""The fused kernels equal message passing, and message passing equals a stack of NTMConv."""

import networkx as nx
import pytest
import torch

import pyg_ntm
from pyg_ntm.fitting.gauss_newton import Newton
from pyg_ntm.nn import NTMConv
from pyg_ntm.policies.architecture import Architecture, action_frame, build_policy
from pyg_ntm.runtime import jit


def random_policy(kind="ntm", depth=3, width=3, dims=(None, None), paper=False):
    graph = nx.disjoint_union(nx.karate_club_graph(), nx.empty_graph(1))
    game = pyg_ntm.Game(graph, state_dim=dims[0], action_dim=dims[1])
    architecture = Architecture(kind, depth, width, 3, paper)
    policy = build_policy(game.graph, action_frame(game, 10, 3), architecture, 0)
    policy.own.normal_(0, 0.2)
    policy.common.normal_(0, 0.3)
    policy.center.normal_()
    policy.scale.uniform_(0.5, 2)
    policy.output_scale.uniform_(0.5, 2)
    return game, policy


def both_ways(game, policy, paths):
    x, (first, second) = (
        torch.randn(paths, *game.state_shape),
        torch.randn(2, paths, *game.action_shape),
    )
    Newton(policy)
    results = []
    for policy.fused in (True, False):
        policy.zero_grad()
        out, pullback = policy.linearize(0.3, x)
        by_input = pullback(first, second)
        sums = (policy.common.grad, policy.own.grad, policy.gram)
        results.append([out, by_input, pullback(first, None), *(s.clone() for s in sums)])
    return results


def assert_same(fused, plain):
    for ours, theirs in zip(fused, plain, strict=True):
        assert theirs.any()
        torch.testing.assert_close(ours, theirs, rtol=0, atol=2e-5 * float(theirs.abs().max()))


@pytest.mark.parametrize(
    ("options", "paths"),
    [
        ({}, 32),
        ({"depth": 1}, 5),
        ({"width": 1}, 16),
        ({"dims": (2, 3)}, 21),
        ({"kind": "ntm-per-player", "dims": (2, None)}, 16),
    ],
)
def test_kernels_equal_message_passing(options, paths):
    assert_same(*both_ways(*random_policy(**options), paths))


def test_threads_share_the_rows_without_changing_the_result(monkeypatch):
    monkeypatch.setattr(jit, "threads_for", lambda work: 3)
    monkeypatch.setattr(jit, "_pool", lambda: min(3, jit.numba.config.NUMBA_NUM_THREADS))
    assert_same(*both_ways(*random_policy(dims=(2, 2)), 48))


def test_shut_gates_skip_work_but_change_nothing():
    game, policy = random_policy()
    for stage in policy.wiring.stages[:-1]:
        for rows in (policy.common[:, stage.common_rows], policy.own[:, stage.own_rows]):
            rows.unflatten(1, (-1, stage.row_size))[..., stage.channels :] = 0
    policy.freeze_hidden(True)
    fused, plain = both_ways(game, policy, 16)
    for result in (fused, plain):
        for index, readout in zip((3, 4), policy.output_weights(), strict=True):
            result[index] = result[index][:, readout]
    assert_same(fused, plain)


def test_a_hidden_stage_is_an_ntmconv_plus_a_linear_skip():
    game, policy = random_policy(depth=2, dims=(2, 2))
    stage, n = policy.wiring.stages[0], game.num_players
    policy.common.zero_()
    own = policy.own[0]
    # The stage's edges are ordered by target, output feature, source and input feature.
    sizes = [int(size) for size in 2 * 4 * (stage.start[1::2] - stage.start[:-1:2])]
    blocks = [b.view(2, -1, 2, 4).permute(1, 3, 0, 2) for b in own[stage.own_edges].split(sizes)]
    weight, rows = torch.cat(blocks), own[stage.own_rows].view(n, 2, 7).transpose(1, 2)
    conv = NTMConv(2, 2, game.graph.edge_index, n, width=3)
    with torch.no_grad():
        conv.weight.copy_(weight[:, 1:])
        conv.bias.copy_(rows[:, 0])
        conv.shift.copy_(rows[:, 1:4])
        conv.gate.copy_(rows[:, 4:])
    x = torch.randn(16, n, 2)
    source, target = conv.edge_index
    messages = torch.einsum("eoi,bei->beo", weight[:, 0], x[:, source])
    expected = conv(x) + torch.zeros_like(x).index_add(1, target, messages)
    hidden = policy._reference(x.device).stages[0](x.flatten(1).t(), policy.common[0], own)
    torch.testing.assert_close(hidden.t().view(16, n, 2), expected)


def test_falls_back_with_a_notice_when_numba_is_disabled(monkeypatch):
    game, policy = random_policy()
    x = torch.randn(16, game.num_players)
    expected = policy(0.2, x)
    monkeypatch.setattr(jit.numba.config, "DISABLE_JIT", True)
    jit.available.cache_clear()
    try:
        with pytest.warns(UserWarning, match="falling back"):
            torch.testing.assert_close(policy(0.2, x), expected, rtol=1e-4, atol=1e-4)
    finally:
        jit.available.cache_clear()
