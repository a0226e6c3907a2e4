"""Exported models take any batch, hold only standard operators, and still check the graph."""

import onnxruntime
import pytest
import torch
from onnxruntime.capi.onnxruntime_pybind11_state import InvalidArgument
from torch.export import Dim

from pyg_ntm.nn import NTM, NTMConv

pytestmark = pytest.mark.filterwarnings(
    "ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning", "ignore::FutureWarning"
)


def by_export(model, inputs, axes, path):
    sizes = {"batch": Dim("batch"), "nodes": 7 * Dim("copies"), "edges": Dim("edges")}
    shapes = [{k: sizes[name] for k, name in names.items()} for names in axes]
    program = torch.export.export(model, inputs, dynamic_shapes=shapes)
    assert "pyg_ntm." not in program.graph_module.code
    return program.module(check_guards=False)  # PyTorch assumes that a `Batch` has several copies


def by_onnx(model, inputs, axes, path, dynamo=True):
    names = ["x", "edges", "weights"][: len(inputs)]
    if dynamo:
        sizes = {"dynamic_shapes": axes, "verbose": False}
    else:
        sizes = {"dynamic_axes": dict(zip(names, axes, strict=True))}
    torch.onnx.export(model.eval(), inputs, str(path), input_names=names, dynamo=dynamo, **sizes)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])

    def run(*inputs):
        feed = {name: value.numpy() for name, value in zip(names, inputs, strict=True)}
        return torch.from_numpy(session.run(None, feed)[0])

    return run


def by_traced_onnx(*arguments):
    return by_onnx(*arguments, dynamo=False)


@pytest.fixture(params=[by_export, by_onnx, by_traced_onnx])
def export(request, tmp_path):
    return lambda *arguments: request.param(*arguments, tmp_path / "model.onnx")


def batch_of(edges, copies):
    batch = torch.cat([edges + 7 * k for k in range(copies)], 1)
    return torch.randn(7 * copies, 2), batch[:, torch.randperm(batch.size(1))]


@pytest.mark.parametrize("path", ["blocked"], indirect=True)
def test_a_batch_of_signals(export, edges, path):
    model = NTM(2, 3, 2, edges, 7, aggr="mean", skip=True)
    run = export(model, (torch.randn(4, 7, 2),), [{0: "batch"}])
    for x in (torch.randn(1, 7, 2), torch.randn(9, 7, 2)):
        torch.testing.assert_close(run(x), model(x))


def test_a_batch_of_copies_is_checked(export, edges):
    model = NTM(2, 2, 2, edges, 7, player=0)
    run = export(model, batch_of(edges, 3), [{0: "nodes"}, {1: "edges"}])
    for copies in (1, 5):
        x, batch = batch_of(edges, copies)
        torch.testing.assert_close(run(x, batch), model(x))
    for other in (batch.flip(0), batch[:, 1:], batch + 7, batch - 7):
        with pytest.raises((RuntimeError, InvalidArgument), match="another graph|out of data"):
            run(x, other)


def test_weighted_subgraphs(export, edges):
    conv = NTMConv(2, 3, edges, 7, aggr="max", subgraphs=True)
    axes = [{0: "nodes"}, {1: "edges"}, {0: "edges"}]
    run = export(conv, (*batch_of(edges, 3), torch.rand(36)), axes)
    x, batch = batch_of(edges, 2)
    inputs = x, batch[:, :15], torch.rand(15)
    torch.testing.assert_close(run(*inputs), conv(*inputs))
    with pytest.raises((RuntimeError, InvalidArgument), match="repeats|out of data"):
        run(x, batch.repeat(1, 2), torch.rand(48))


def test_torchscript_is_refused_by_name(edges):
    for model in (NTMConv(1, 1, edges), torch.nn.Sequential(NTM(1, 1, 1, edges))):
        with pytest.raises(NotImplementedError, match="TorchScript.*torch.export"):
            torch.jit.script(model)
