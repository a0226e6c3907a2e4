"""Fused ReLU layers for stacked networks on a CPU.

Samples are innermost, for the vector units, and hidden units are recomputed instead of stored.
The plain PyTorch forms in `networks` define what these compute.
"""

from pyg_ntm.supervised.kernels.common import can_fuse
from pyg_ntm.supervised.kernels.gated import GatedLayer
from pyg_ntm.supervised.kernels.wide import WideLayer

__all__ = ["GatedLayer", "WideLayer", "can_fuse"]
