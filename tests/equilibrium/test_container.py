"""Files whose header is damaged, while every byte of their tensors is right."""

import json
import math
from pathlib import Path

import pytest
import torch

from pyg_ntm import load
from pyg_ntm.equilibrium import container

FIXTURES = Path(__file__).parents[1] / "fixtures"
SAME_SIZE = {"F32": "I32", "I32": "F32", "F64": "I64", "I64": "F64", "U8": "I8", "BOOL": "U8"}


def with_header_changed(source, target, name, **change):
    whole = source.read_bytes()
    end = 8 + int.from_bytes(whole[:8], "little")
    header = json.loads(whole[8:end])
    header[name] |= change
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)
    target.write_bytes(len(text).to_bytes(8, "little") + text + whole[end:])
    return target


def entries(path):
    whole = path.read_bytes()
    header = json.loads(whole[8 : 8 + int.from_bytes(whole[:8], "little")])
    return {name: entry for name, entry in header.items() if name != "__metadata__"}


def test_any_other_shape_or_dtype_is_refused(tmp_path):
    source = FIXTURES / "format-2-fnn.safetensors"
    for name, entry in entries(source).items():
        for change in ({"shape": [1, *entry["shape"]]}, {"dtype": SAME_SIZE[entry["dtype"]]}):
            with pytest.raises(ValueError, match="damaged.*checksum"):
                load(with_header_changed(source, tmp_path / "file", name, **change))


@pytest.mark.parametrize("kind", ["ntm", "fnn", "checkpoint"])
def test_a_file_of_version_1_is_held_against_its_record(tmp_path, kind):
    source = FIXTURES / f"format-1-{kind}.safetensors"
    for name, entry in entries(source).items():
        changes = [{"dtype": SAME_SIZE[entry["dtype"]]}] if name != "record" else []
        if name in ("policy.common", "policy.own", "graph.edge_index", "game.signature"):
            size = math.prod(entry["shape"])
            changes.append({"shape": [size, 1] if size else [10**9, 0]})
        for change in changes:
            with pytest.raises(ValueError, match=f"damaged: {name} cannot be"):
                container.read(with_header_changed(source, tmp_path / "file", name, **change))


@pytest.mark.parametrize("shape", [[10**9, 0], [2**63, 0], [2**40, 2**40, 0], [10**8, 1]])
@pytest.mark.parametrize("version", [1, 2])
def test_a_huge_shape_is_refused_by_the_reader(tmp_path, version, shape):
    source = FIXTURES / f"format-{version}-fnn.safetensors"
    with pytest.raises(ValueError, match="damaged|not a whole"):
        container.read(with_header_changed(source, tmp_path / "file", "policy.common", shape=shape))


def test_every_kind_of_tensor_comes_back(tmp_path):
    tensors = {
        "number": torch.tensor(2.5),
        "empty": torch.zeros(3, 0),
        "short": torch.ones(2, 3, dtype=torch.bfloat16).t(),
        "column": torch.arange(6.0).view(1, 6)[:, 2],
        "flags": torch.tensor([True, False]),
    }
    container.write(tmp_path / "file", {"a": 1}, tensors)
    record, found = container.read(tmp_path / "file")
    assert record == {"a": 1}
    torch.testing.assert_close(found, tensors, rtol=0, atol=0)
