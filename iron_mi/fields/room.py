"""The room's light as a latitude-longitude map, in Mitsuba's layout: +Y at the top, and −Z at the left edge."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import drjit as dr
import torch
from torch import Tensor

ROWS, COLUMNS = 32, 64
CELLS = ROWS * COLUMNS
DRAWS = 4 * CELLS
"""Equally likely entries of the table that samples the map."""
EVEN_SHARE = 0.3
"""Of those, what goes to all cells alike, so that each has at least one."""


def place_of(x: Any, y: Any, z: Any) -> tuple[Any, Any]:
    """A unit vector's column and row, from the map's corner. For tensors or Dr.Jit arrays."""
    library = torch if isinstance(x, Tensor) else dr
    turn = 0.5 + library.atan2(-x, z) / (2 * math.pi)
    return turn * COLUMNS, library.acos(library.clip(y, -1, 1)) * (ROWS / math.pi)


def direction_of(column: Any, row: Any) -> tuple[Any, Any, Any]:
    """The inverse of `place_of`."""
    library = torch if isinstance(row, Tensor) else dr
    azimuth, polar = column * (2 * math.pi / COLUMNS), row * (math.pi / ROWS)
    ring = library.sin(polar)
    return ring * library.sin(azimuth), library.cos(polar), -ring * library.cos(azimuth)


@cache
def cell_directions(device: torch.device) -> tuple[Tensor, Tensor]:
    """Each cell's centre, `CELLS`×3, and its solid angle."""
    row, column = torch.cartesian_prod(*(torch.arange(n, device=device) + 0.5 for n in (ROWS, COLUMNS))).T
    areas = (row * (math.pi / ROWS)).sin()
    return torch.stack(direction_of(column, row), 1), areas * (4 * math.pi / areas.sum())


def mean_over(room: Tensor, normal: Tensor) -> Tensor:
    """The radiance of a white, diffuse plane."""
    directions, areas = cell_directions(room.device)
    return ((directions @ normal).relu() * areas / math.pi) @ room.flatten(0, 1)


def harmonics(x: Any, y: Any, z: Any) -> list[Any]:
    """The basis of `Lighting.ambient`."""
    return [1 + 0 * x, x, y, z, x * y, y * z, x * z, x * x - y * y, 1.5 * z * z - 0.5]


def irradiance_of(room: Tensor) -> Tensor:
    """9×3 coefficients of `harmonics`: the map convolved with the cosine, after Ramamoorthi and Hanrahan."""
    directions, areas = cell_directions(room.device)
    basis = torch.stack(harmonics(*directions.T))
    bands = basis.new_tensor([1] + [2 / 3] * 3 + [1 / 4] * 5) * math.pi
    return (bands / (basis.square() @ areas))[:, None] * ((basis * areas) @ room.flatten(0, 1))


def sampling_table(room: Tensor) -> Tensor:
    """For kernels: each cell's radiance and the chance of drawing it, and then the cell of each of `DRAWS`.

    The draws follow a Z-order curve, so that stratified ones spread over both axes.
    """
    radiance, bits = room.flatten(0, 1), ROWS.bit_length() - 1
    axes = [bits, *(axis for bit in range(bits) for axis in (bit, bits + 1 + bit))]
    order = torch.arange(CELLS, device=room.device).view([2] * (2 * bits + 1)).permute(axes).flatten()
    power = (radiance.detach().mean(1).relu() * cell_directions(room.device)[1])[order].double() + 1e-30
    shares = (1 - EVEN_SHARE) * power / power.sum() + EVEN_SHARE / CELLS
    draws = order[torch.searchsorted(shares.cumsum(0), (torch.arange(DRAWS, device=room.device) + 0.5) / DRAWS)]
    chances = draws.bincount(minlength=CELLS) / DRAWS
    return torch.cat([torch.cat([radiance, chances[:, None]], 1).flatten(), draws.float()])
