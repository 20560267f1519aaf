"""Memory for large tables."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

CACHE_LINE = 64


def large_zeros(shape: Sequence[int], device: torch.device) -> Tensor:
    """For a table that is read at random. NumPy asks the system for huge pages, which spare most page walks."""
    if device.type != "cpu":
        return torch.zeros(shape, device=device)
    size = math.prod(shape)
    room = np.zeros(size + CACHE_LINE, np.float32)
    return torch.from_numpy(room[-room.ctypes.data % CACHE_LINE // room.itemsize :][:size]).view(*shape).to(device)
