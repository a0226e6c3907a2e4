"""Random streams that are named, not consumed: a resumed solve draws what an unbroken one would."""

import secrets

import numpy as np
import torch

from pyg_ntm.runtime import checks


def resolve(seed: int | None) -> int:
    """Check the user's seed, or draw one without touching the global random state."""
    return secrets.randbits(62) if seed is None else checks.count("seed", seed, minimum=0)


def derive(seed: int, *key: int | str) -> int:
    """The seed of the independent stream that `key` names."""
    words = [int.from_bytes(k.encode(), "little") if isinstance(k, str) else k for k in key]
    sequence = np.random.SeedSequence([seed, len(key), *words])
    return int(sequence.generate_state(1, np.uint64)[0]) >> 1


def generator(seed: int, device: torch.device | str = "cpu") -> torch.Generator:
    # The meta device draws nothing, and has no generator of its own.
    device = "cpu" if torch.device(device).type == "meta" else device
    return torch.Generator(device).manual_seed(seed)
