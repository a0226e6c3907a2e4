"""What some devices cannot do."""

from typing import Any

import torch
from torch import Tensor

_EIGH_BATCH = 4096  # matrices at a time, since a GPU's solver takes no huge batch


def usable(device: Any) -> torch.device:
    """A user's `device` with its index, if a game can live there."""
    if str(device).startswith("mps"):
        raise ValueError(
            "device='mps' cannot be used: a game needs float64, which Apple's MPS lacks. "
            "Use device='cpu'"
        )
    try:
        return torch.empty(0, dtype=torch.float64, device=device).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        raise ValueError(f"device={device!r} cannot be used here: {error}") from None


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh` for a batch of any size. NaN and infinity count as 0."""
    matrices = matrices.nan_to_num(0, 0, 0)
    if matrices.shape[-1] == 1:
        return matrices[..., 0], torch.ones_like(matrices)
    batches = matrices[None].flatten(0, -3).split(_EIGH_BATCH)
    values, vectors = map(torch.cat, zip(*map(torch.linalg.eigh, batches), strict=True))
    return values.view(matrices.shape[:-1]), vectors.view(matrices.shape)
