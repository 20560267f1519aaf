"""The SDF on a regular lattice, and its zero set as triangles."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from skimage.measure import marching_cubes
from torch import Tensor
from torch.nn.functional import grid_sample, interpolate

from iron_mi.backend import serial_torch
from iron_mi.fields.model import Model
from iron_mi.fields.sdf import BOUND, length

CHUNK = 1 << 15
COARSEST = 24
"""Sampling starts from a quarter of the resolution if that leaves this many cells across the bounds."""
MINOR_BODY = 0.25
"""A body with less than this share of the main one's length is debris. By area, a rod that broke off would be too."""


class Lattice(NamedTuple):
    values: Tensor
    """Indexed x, y, z."""
    corner: Tensor
    spacing: float


@torch.no_grad()
def in_chunks(function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    """Apply a function of 3×N points in pieces that stay in the cache."""
    pieces = points.tensor_split(-(-points.shape[1] // CHUNK), 1)
    with serial_torch():
        return torch.cat([function(piece) for piece in pieces], -1)


def value_at(values: Tensor, points: Tensor) -> Tensor:
    """Between the nodes of a lattice over the whole bounds."""
    return grid_sample(values[None, None], points.flip(0).T[None, None, None], align_corners=True).flatten()


def sample_lattice(model: Model, resolution: int, *, band: float = 0.0, crop: bool = False) -> Lattice:
    return sample_field(model.sdf.distance, model.device, resolution, band=band, crop=crop)


def sample_field(
    distance: Callable[[Tensor], Tensor],
    device: torch.device,
    resolution: int,
    *,
    band: float = 0.0,
    crop: bool = False,
) -> Lattice:
    """A signed distance at `resolution` cells across the bounds: exact near the surface, interpolated elsewhere.

    `band` widens the exact part; `crop` keeps only the box round the surface.
    """
    halvings = 2 if resolution >= 4 * COARSEST and resolution % 4 == 0 else int(resolution % 2 == 0)
    side = (resolution >> halvings) + 1
    spacing, corner = 2 / (side - 1), torch.full((3, 1), -1.0, device=device)
    axis = torch.arange(side, device=device)
    nodes = corner + torch.cartesian_prod(axis, axis, axis).T * spacing
    values = in_chunks(distance, nodes).view(side, side, side)
    if crop and len(near := (values < 1.5 * spacing).nonzero()):
        low, high = (near.amin(0) - 1).clamp(min=0), near.amax(0) + 2
        values = values[low[0] : high[0], low[1] : high[1], low[2] : high[2]]
        corner = corner + low[:, None] * spacing
    for _ in range(halvings):
        size = [2 * n - 1 for n in values.shape]
        values = interpolate(values[None, None], size, mode="trilinear", align_corners=True)[0, 0]
        near = (values.abs() < band + 1.1 * spacing).nonzero().T
        spacing /= 2
        if near.numel():
            values[tuple(near)] = in_chunks(distance, corner + near * spacing)
    return Lattice(values, corner, spacing)


def extract_surface(model: Model, resolution: int) -> tuple[np.ndarray, np.ndarray]:
    """Watertight, outward-wound triangles in the unit ball, without debris. Empty if there are none."""
    lattice = sample_lattice(model, resolution, crop=True)
    values = lattice.values.cpu().numpy()
    if not values.min() < 0 < values.max():
        return np.zeros((0, 3), np.float32), np.zeros((0, 3), np.int32)
    # A node on the surface would give several vertices in one place, which welding then joins.
    floor = np.float32(lattice.spacing * 2e-3)
    values = np.where(np.abs(values) < floor, floor, values)
    values = np.pad(values, 1, constant_values=lattice.spacing)
    vertices, faces, _, _ = marching_cubes(values, 0.0)
    vertices = (vertices - 1) * np.float32(lattice.spacing) + lattice.corner.cpu().numpy().T
    return main_bodies(vertices, faces)


def main_bodies(vertices: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop enclosed voids, specks, and lesser bodies that hang from the bounds, as background does."""
    links = np.ones(2 * len(faces), bool), (faces[:, :2].ravel(), faces[:, 1:].ravel())
    count, body = connected_components(coo_array(links, shape=(len(vertices),) * 2), directed=False)
    if count == 1:
        return vertices, faces
    a, b, c = vertices[faces].transpose(1, 0, 2)
    face_body = body[faces[:, 0]]
    solid = np.bincount(face_body, np.einsum("ij,ij->i", a, np.cross(b, c)), count) > 0
    at_bounds = length(torch.from_numpy(vertices).T).numpy() > BOUND - 0.01
    main = (np.bincount(body, ~at_bounds, count) * solid).argmax()
    reach = np.full((6, count), -np.inf, vertices.dtype)
    for row, coordinate in zip(reach, [*vertices.T, *-vertices.T], strict=True):
        np.maximum.at(row, body, coordinate)
    span = np.linalg.norm(reach[:3] + reach[3:], axis=0)
    keep = solid & (span >= MINOR_BODY * span[main]) & (np.bincount(body, at_bounds, count) == 0)
    keep[main] = True
    return vertices[keep[body]], (np.cumsum(keep[body]) - 1).astype(np.int32)[faces[keep[face_body]]]
