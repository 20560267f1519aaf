"""The material networks baked into sparse voxels round the surface.

Stock integrators trace their loops and calls symbolically, where torch cannot run. This can.
"""

from __future__ import annotations

import os
from itertools import product
from weakref import WeakValueDictionary

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor

from iron_mi.backend import torch_device
from iron_mi.fields.lattice import in_chunks, sample_lattice
from iron_mi.fields.model import Model
from iron_mi.fields.storage import load_model

BRICK = 4
"""Nodes along a brick's side."""
COLOUR_STEPS, GLOSS_STEPS = 1023, 32767
MAX_SPECULAR = 4.0


def _encode(values: Tensor) -> Tensor:
    """Five rows to two words: the square roots of the colours in 10 bits, then two values in 15."""
    red, green, blue = (values[:3].clamp(0, 1).sqrt() * COLOUR_STEPS).round().int()
    specular = ((values[3] / MAX_SPECULAR).clamp(0, 1) * GLOSS_STEPS).round().int()
    return torch.stack([red | green << 10 | blue << 20, specular | (values[4] * GLOSS_STEPS).round().int() << 15])


class MaterialVolume:
    def __init__(self, model: Model, resolution: int | None = None) -> None:
        """`resolution` counts cells across the bounds; by default that of the finest material level."""
        resolution = resolution or min(max(max(model.config.material_levels), 64), 768)
        resolution = -(-resolution // BRICK) * BRICK
        self.resolution, self.side = resolution, resolution // BRICK + 1
        cell = 2 / resolution
        # Brick b holds the nodes from 4b − 2, so it lies round node b of the coarse lattice.
        wanted = sample_lattice(model, self.side - 1, band=4 * cell).values.abs() < 4.5 * cell
        pages = torch.where(wanted, wanted.flatten().cumsum(0).view_as(wanted), 0).int()
        within = torch.cartesian_prod(*[torch.arange(BRICK, device=model.device) - BRICK // 2] * 3)
        nodes = (wanted.nonzero()[:, None] * BRICK + within).flatten(0, 1).T * cell - 1

        def materials(points: Tensor) -> Tensor:
            return torch.cat(model.shade(points, model.sdf.local(points)).materials)

        values = in_chunks(materials, nodes if nodes.numel() else nodes.new_zeros(3, 1))
        elsewhere = values.mean(1, keepdim=True).expand(-1, BRICK**3)
        self.words = mi.Int32(_encode(torch.cat([elsewhere, values], 1)).T.flatten())
        self.pages = mi.Int32(pages.flatten())
        self.centre, self.cells_per_unit = model.centre.tolist(), 1 / (cell * model.radius)

    def eval(self, p: mi.Point3f, active: mi.Bool | bool = True) -> tuple[mi.Color3f, mi.Color3f, mi.Float]:
        """Diffuse albedo, specular albedo and alpha at points of the reconstruction's own frame."""
        position = (dr.detach(p) - mi.Point3f(self.centre)) * self.cells_per_unit + self.resolution / 2
        position = dr.minimum(dr.select(position > 0, position, 0), self.resolution - 1e-3) + BRICK // 2
        corner = mi.Point3u(position)
        fraction = position - mi.Point3f(corner)
        page_parts, node_parts = [], []
        for axis in range(3):
            pair = corner[axis], corner[axis] + 1
            page_parts.append([(node >> 2) * self.side ** (2 - axis) for node in pair])
            node_parts.append([(node & 3) * BRICK ** (2 - axis) for node in pair])
        weights = [(1 - share, share) for share in fraction]
        diffuse, specular, alpha = mi.Color3f(0), mi.Float(0), mi.Float(0)
        for i, j, k in product(range(2), repeat=3):
            page = dr.gather(mi.Int32, self.pages, page_parts[0][i] + page_parts[1][j] + page_parts[2][k], active)
            node = mi.UInt32(page) * BRICK**3 + node_parts[0][i] + node_parts[1][j] + node_parts[2][k]
            colour, gloss = dr.gather(mi.Point2i, self.words, node, active)
            weight = weights[0][i] * weights[1][j] * weights[2][k]
            diffuse += weight * mi.Color3f(*(mi.Float(colour >> s & COLOUR_STEPS) for s in (0, 10, 20)))
            specular += weight * mi.Float(gloss & GLOSS_STEPS)
            alpha += weight * mi.Float(gloss >> 15)
        specular *= MAX_SPECULAR / GLOSS_STEPS
        return dr.square(diffuse / COLOUR_STEPS), mi.Color3f(specular), alpha / GLOSS_STEPS


_baked: WeakValueDictionary[tuple[object, ...], MaterialVolume] = WeakValueDictionary()


def load_volume(path: str | os.PathLike[str], model: Model | None = None) -> MaterialVolume:
    """A reconstruction's materials, shared by all who hold them. `model` spares reading the file again."""
    model = model if os.path.exists(path) else load_model(path)  # which explains what is wrong
    status = os.stat(path)
    key = os.path.realpath(path), status.st_mtime_ns, status.st_size, mi.variant()
    if (volume := _baked.get(key)) is None:
        volume = _baked[key] = MaterialVolume(model or load_model(path).to(torch_device()))
    return volume
