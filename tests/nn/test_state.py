"""Averaging, moving and loading a layer's state leaves its graph alone."""

import copy
from pathlib import Path

import pytest
import torch
from torch.func import functional_call, stack_module_state, vmap
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from pyg_ntm.nn import NTM, NTMConv

DECAY = 0.9999
NODES = torch.arange(3000)
RING = torch.stack([NODES, NODES.roll(1)])
FIXTURES = Path(__file__).parents[1] / "fixtures"


def in_place(average, model):
    for mine, theirs in zip(
        average.state_dict().values(), model.state_dict().values(), strict=True
    ):
        mine.copy_(DECAY * mine + (1 - DECAY) * theirs)


def shadow(average, model, convert=torch.clone):
    state, theirs = {k: convert(v) for k, v in average.state_dict().items()}, model.state_dict()
    for _ in range(300):
        for name, value in state.items():
            value.mul_(DECAY).add_(theirs[name], alpha=1 - DECAY)
    average.load_state_dict(state)


def shadow_in_single_precision(average, model):
    shadow(average, model, lambda value: value.float().clone())


def buffers(average, model):
    swa = AveragedModel(average, multi_avg_fn=get_ema_multi_avg_fn(DECAY), use_buffers=True)
    for _ in range(3):
        swa.update_parameters(model)
    return swa.module


def federated(average, model):
    states = [average.state_dict(), model.state_dict(), model.state_dict()]
    average.load_state_dict({k: torch.stack([s[k] for s in states]).mean(0) for k in states[0]})


def weighted(average, model):
    state = model.state_dict()
    average.load_state_dict({k: sum(w * v for w in (0.1, 0.2, 0.7)) for k, v in state.items()})


@pytest.mark.parametrize(
    "loop", [in_place, shadow, shadow_in_single_precision, buffers, federated, weighted]
)
@pytest.mark.parametrize("player", [None, 2999])
def test_averaging_a_model_with_itself_changes_nothing(loop, player):
    model, x = NTM(1, 1, 1, RING, player=player), torch.randn(3000, 1)
    average = copy.deepcopy(model)
    average = loop(average, model) or average
    assert torch.equal(average.convs[0].edge_index, model.convs[0].edge_index)
    torch.testing.assert_close(average(x, RING), model(x), atol=1e-3, rtol=1e-3)
    model.load_state_dict(average.state_dict())


def test_an_average_of_two_models_has_their_mean_weights(edges):
    first, second = NTMConv(2, 3, edges, 7), NTMConv(2, 3, edges, 7)
    expected = (first.weight + 2 * second.weight) / 3
    federated(first, second)
    torch.testing.assert_close(first.weight, expected)


@pytest.mark.parametrize("dtype", [torch.int64, torch.float64, torch.float32, torch.bfloat16])
def test_a_converted_state_dict_loads_only_into_its_own_graph(dtype):
    conv, moved = NTMConv(1, 1, RING), RING.clone()
    moved[0, 5] += 1
    state = conv.state_dict()
    state["edge_index"] = state["edge_index"].to(dtype)
    conv.load_state_dict(state)
    assert torch.equal(conv.edge_index, NTMConv(1, 1, RING).edge_index)
    with pytest.raises(ValueError, match="another graph"):
        NTMConv(1, 1, moved).load_state_dict(state)


def test_an_average_over_two_graphs_is_refused(edges):
    with pytest.raises(ValueError, match="another graph"):
        federated(NTMConv(1, 1, edges, 7), NTMConv(1, 1, edges.flip(0), 7))


@pytest.mark.parametrize("assign", [False, True])
def test_the_graph_outlives_half_precision_and_the_meta_device(assign):
    conv, x = NTMConv(1, 1, RING), torch.randn(3000, 1)
    twin = copy.deepcopy(conv).half().float().to("meta")
    twin = twin if assign else twin.to_empty(device="cpu")
    twin.load_state_dict(conv.state_dict(), assign=assign)
    assert torch.equal(twin(x, RING), conv(x))


def test_stacked_models_keep_their_own_graphs(edges):
    convs, x = [NTMConv(2, 3, e, 7) for e in (edges, edges.flip(0))], torch.randn(7, 2)
    out = vmap(lambda state: functional_call(convs[0], state, x))(stack_module_state(convs))
    torch.testing.assert_close(out, torch.stack([conv(x) for conv in convs]))


def test_what_the_first_release_saved_still_loads(edges):
    saved = torch.load(FIXTURES / "layer-0.1.0.pt", weights_only=False)
    model = NTM(2, 3, 1, edges, 7, player=4)
    model.load_state_dict(saved["state_dict"])
    in_place(saved["module"].double().float(), model)
    for loaded in (model, saved["module"]):
        torch.testing.assert_close(loaded(saved["x"], edges), saved["out"])
    with pytest.raises(ValueError, match="another graph"):
        NTM(2, 3, 1, edges.flip(0), 7, player=4).load_state_dict(saved["state_dict"])
