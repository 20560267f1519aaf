"""The material fields baked into sparse voxels round the surface.

Stock integrators trace their loops and calls symbolically, where torch cannot run. This can.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path
from weakref import WeakValueDictionary

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from torch import Tensor

from iron_mi.backend import torch_device, without_collection
from iron_mi.fields.detail import Detail
from iron_mi.fields.lattice import in_chunks, sample_lattice
from iron_mi.fields.materials import ROWS, Materials
from iron_mi.fields.model import Model
from iron_mi.fields.sparse import NodeIndex
from iron_mi.fields.spline_kernels import finish
from iron_mi.fields.storage import load_model
from iron_mi.files import stamp
from iron_mi.plugins.plastic import Material

BRICK = 4
"""Nodes along a brick's side."""
SHORT, LONG = 1023, 32767
"""The steps of a value of 10 bits, and of 15."""
MAX_SPECULAR, MAX_SLOPE = 4.0, 2.0
ZERO_SLOPE = 511


def _encode(found: Materials) -> Tensor:
    """Four words: the square roots of the colours, specular and alpha, metallic and matte, and the normal map."""

    def word(rows: Tensor, steps: int) -> Tensor:
        shifts = torch.arange(len(rows), device=rows.device)[:, None] * steps.bit_length()
        return ((rows.clamp(0, 1) * steps).round().int() << shifts).sum(0).int()

    gloss, kind = torch.cat([found.specular / MAX_SPECULAR, found.alpha]), torch.cat([found.metallic, found.matte])
    normal_map = (found.normal_map / MAX_SLOPE + 1) * (ZERO_SLOPE / SHORT)
    return torch.stack(
        [word(found.diffuse.relu().sqrt(), SHORT), word(gloss, LONG), word(kind, LONG), word(normal_map, SHORT)]
    )


def _decode(word: mi.Int32, steps: int) -> list[mi.Float]:
    return [mi.Float(word >> shift & steps) for shift in range(0, 30, steps.bit_length())]


def _read(words: mi.Int32, node: mi.UInt32, active: mi.Bool | bool) -> list[mi.Float]:
    colour, gloss, kind, normal_map = dr.gather(mi.Point4i, words, node, active)
    return [*_decode(colour, SHORT), *_decode(gloss, LONG), *_decode(kind, LONG), *_decode(normal_map, SHORT)]


def _near(model: Model, cell: float) -> Tensor:
    """Which bricks the surface may touch. Where the field is too steep to be a distance, a change of sign tells."""
    values, _, spacing = sample_lattice(model, round(2 / (BRICK * cell)), band=4 * cell)
    low = high = values
    for axis in range(3):
        low = low.minimum(low.roll(1, axis)).minimum(low.roll(-1, axis))
        high = high.maximum(high.roll(1, axis)).maximum(high.roll(-1, axis))
    is_steep = high - low > 2 * 3**0.5 * spacing  # the diagonal of a node's neighbourhood
    return (values.abs() < 4.5 * cell) | (is_steep & (low < 0) & (high > 0))


class MaterialVolume:
    def __init__(
        self, materials: Callable[[Tensor], Materials], centre: np.ndarray, radius: float, resolution: int,
        device: torch.device, model: Model | None = None, detail: Detail | None = None,
    ) -> None:  # fmt: skip
        """`resolution` counts cells across the bounds. Only those near the surface of `model` are kept, if given.

        The materials are also baked at the nodes of `detail`, which take over where they exist.
        """
        resolution = -(-resolution // BRICK) * BRICK
        self.resolution, self.side = resolution, resolution // BRICK + 1
        cell = 2 / resolution
        # Brick b holds the nodes from 4b − 2, so it lies round node b of the coarse lattice.
        wanted = torch.ones([self.side] * 3, dtype=torch.bool, device=device) if model is None else _near(model, cell)
        pages = torch.where(wanted, wanted.flatten().cumsum(0).view_as(wanted), 0).int()
        within = torch.cartesian_prod(*[torch.arange(BRICK, device=device) - BRICK // 2] * 3)
        nodes = (wanted.nonzero()[:, None] * BRICK + within).flatten(0, 1).T * cell - 1
        values = in_chunks(
            lambda points: torch.cat(materials(points)), nodes if nodes.numel() else nodes.new_zeros(3, 1)
        )
        elsewhere = values.mean(1, keepdim=True).expand(-1, BRICK**3)
        words = in_chunks(lambda rows: _encode(Materials(*rows.split(ROWS))), torch.cat([elsewhere, values], 1))
        self.words = mi.Int32(words.T.flatten())
        self.pages = mi.Int32(pages.flatten())
        self.fine: tuple[NodeIndex, mi.Int32] | None = None
        if detail is not None:
            rows = [in_chunks(lambda points: _encode(materials(points)), part).T for part in detail.nodes.places()]
            self.fine = NodeIndex(detail.nodes), mi.Int32(torch.cat(rows).flatten())
        self.centre, self.cells_per_unit = centre.tolist(), 1 / (cell * radius)

    def eval(self, p: mi.Point3f, active: mi.Bool | bool = True) -> tuple[Material, mi.Vector3f]:
        """The material and the normal map at points of the reconstruction's own frame."""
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
        totals = [mi.Float(0)] * sum(ROWS)
        for i, j, k in product(range(2), repeat=3):
            page = dr.gather(mi.Int32, self.pages, page_parts[0][i] + page_parts[1][j] + page_parts[2][k], active)
            node = mi.UInt32(page) * BRICK**3 + node_parts[0][i] + node_parts[1][j] + node_parts[2][k]
            values = _read(self.words, node, active)
            weight = weights[0][i] * weights[1][j] * weights[2][k]
            totals = [dr.fma(weight, value, total) for value, total in zip(values, totals, strict=True)]
        if self.fine is not None:
            index, words = self.fine
            unit = (dr.detach(p) - mi.Point3f(self.centre)) * (2 * self.cells_per_unit / self.resolution)
            means, coverage = index.interpolate(lambda row, exists: _read(words, row, exists), unit, active)
            totals = [dr.lerp(total, mean, coverage) for total, mean in zip(totals, means, strict=True)]
        specular, *others = (total / LONG for total in totals[3:7])
        material = Material(dr.square(mi.Color3f(*totals[:3]) / SHORT), mi.Color3f(specular * MAX_SPECULAR), *others)
        return material, (mi.Vector3f(*totals[7:]) / ZERO_SLOPE - 1) * MAX_SLOPE


class Baked:
    """A `MaterialVolume`, made when it is first needed."""

    def __init__(self, make: Callable[[], MaterialVolume]) -> None:
        self._make = make
        self._volume: MaterialVolume | None = None

    def forget(self) -> None:
        self._volume = None

    def eval(self, p: mi.Point3f, active: mi.Bool | bool = True) -> tuple[Material, mi.Vector3f]:
        if self._volume is None:
            # This thread may be tracing a loop, in which nothing can be evaluated. The other is not, and so
            # would be free to collect the plugins that this one is calling.
            with without_collection(), ThreadPoolExecutor(1) as other:
                self._volume = other.submit(self._bake).result()
        return self._volume.eval(p, active)

    def _bake(self) -> MaterialVolume:
        volume = self._make()
        finish(volume.words, volume.pages, volume.fine and volume.fine[1])
        return volume


def baked_materials(model: Model, resolution: int | None = None) -> Baked:
    """By default at the resolution of the finest material level."""
    cells = resolution or min(max(max(model.config.material_levels), 64), 768)

    def bake() -> MaterialVolume:
        detail = None if resolution else model.detail
        return MaterialVolume(model.materials_at, model.centre, model.radius, cells, model.device, model, detail)

    return Baked(bake)


_loaded: WeakValueDictionary[tuple[object, ...], Baked] = WeakValueDictionary()


def load_volume(path: str | os.PathLike[str]) -> Baked:
    """A reconstruction's materials, shared by all who hold them."""
    key = os.path.realpath(path), stamp(Path(path)), mi.variant()
    if (volume := _loaded.get(key)) is None:
        volume = _loaded[key] = baked_materials(load_model(path).to(torch_device()))
    return volume
