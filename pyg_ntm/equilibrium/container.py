"""One safetensors file: a JSON record and named tensors, checksummed and written atomically."""

import dataclasses
import json
import os
import secrets
import zlib
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from pyg_ntm.equilibrium import version_1

FORMAT_VERSION = 3
_FORMAT = "pyg_ntm"
_RECORD = "record"  # a tensor of UTF-8 bytes: a million names would overflow the header


def _checksum(tensors: dict[str, Tensor], version: int = FORMAT_VERSION) -> str:
    """Of every name and byte and, from version 2, of every dtype and shape."""
    total = 0
    for name, tensor in sorted(tensors.items()):
        label = name if version == 1 else json.dumps([name, str(tensor.dtype), list(tensor.shape)])
        total = zlib.crc32(label.encode(), total)
        flat = tensor.as_strided([tensor.numel()], [1])  # every tensor here is contiguous
        total = zlib.crc32(flat.view(torch.uint8).numpy().data, total)
    return f"{total:08x}"


def check_destination(path: Path) -> None:
    if path.is_dir():
        raise ValueError(f"{path} is a folder: give the name of a file in it")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"cannot write {path}: {folder} is not a writable folder")


def write(path: Path, record: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """A reader, even after a crash, finds the old file or the new one, never a part."""
    check_destination(path)
    text = bytearray(json.dumps(record, default=dataclasses.asdict).encode())
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    tensors[_RECORD] = torch.frombuffer(text, dtype=torch.uint8)
    header = {"format": _FORMAT, "format_version": str(FORMAT_VERSION), "crc32": _checksum(tensors)}
    path = path.resolve()  # a link keeps pointing at the file
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        draft.touch()
        mode = draft.stat().st_mode  # safetensors would make the file private
        safetensors.torch.save_file(tensors, draft, header)
        draft.chmod(mode)
        with open(draft, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(draft, path)
    except safetensors.SafetensorError as error:
        raise OSError(f"cannot write {path}: {error}") from None
    finally:
        draft.unlink(missing_ok=True)


def read(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The record and the tensors of an undamaged file. It takes no more memory than its size."""
    if not path.is_file():
        raise (MissingFile if not path.exists() else ValueError)(f"there is no file {path}")
    try:
        # safetensors holds every shape against the file's length as it opens.
        with safetensors.safe_open(path, "pt") as file:
            header = file.metadata() or {}
            version = _version(path, header)
            # Copies, so that nothing depends on the mapped file afterwards.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, RuntimeError, TypeError) as error:
        raise ValueError(
            f"{path} is not a whole safetensors file: it was cut short, or is of another kind "
            f"({error})"
        ) from None
    try:
        if _checksum(tensors, version) != header.get("crc32"):
            raise ValueError("its checksum does not match")
        record = json.loads(tensors.pop(_RECORD).numpy().tobytes())
        if version == 1:
            version_1.check_layout(record, tensors)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    return record, tensors


class MissingFile(ValueError, FileNotFoundError):
    """Either name catches it."""


def _version(path: Path, header: dict[str, str]) -> int:
    version = header.get("format_version", "")
    if header.get("format") != _FORMAT or not version.isdecimal():
        raise ValueError(f"{path} is a safetensors file, but not one that pyg_ntm saved")
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "pyg_ntm reads: upgrade pyg_ntm"
        )
    return int(version)
