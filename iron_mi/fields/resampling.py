"""Any model's fields, sampled into grids that a reconstruction file can hold."""

from __future__ import annotations

from itertools import product

import torch
from torch import Tensor

from iron_mi.fields.config import FieldConfig
from iron_mi.fields.lattice import extract_surface, in_chunks
from iron_mi.fields.materials import (
    ROUGHNESS_LOGIT,
    ROWS,
    GridMaterials,
    Materials,
    decode_colour,
    encode_colour,
    off_specular_of,
)
from iron_mi.fields.model import Model
from iron_mi.fields.sdf import GridSDF
from iron_mi.fields.stored_config import MAX_ROWS

FINEST = 256
"""The SDF's levels are not hashed, and a finer one would not fit in `MAX_ROWS`."""
COARSEST = 32
BAND = 3
"""Cells on each side of the surface that a level corrects."""
MARGIN = 1e-3
"""How near a share may come to 0 or 1, where its logit is infinite."""


@torch.no_grad()
def resampled(model: Model, resolution: int) -> Model:
    """With up to `resolution` cells across the bounds, near the surface."""
    finest = min(resolution, FINEST)
    levels = tuple(finest >> shift for shift in (3, 2, 1, 0) if not shift or finest >> shift >= COARSEST)
    config = FieldConfig(sdf_levels=levels, sdf_rows=MAX_ROWS, material_levels=(4, 16, *levels))
    copy = Model(config, model.centre, model.radius).to(model.device)
    copy.lighting.load_state_dict(model.lighting.state_dict())
    copy.notes = model.notes
    assert isinstance(copy.sdf, GridSDF) and isinstance(copy.materials, GridMaterials)
    surface = torch.from_numpy(extract_surface(model, finest)[0]).T.to(model.device).contiguous()
    _sample_distances(copy.sdf, model, surface)
    if surface.numel():
        scale = model.lighting.log_albedo_scale.exp()
        found = Materials(*in_chunks(lambda points: torch.cat(model.materials_at(points)), surface).split(ROWS))
        _sample_materials(
            copy.materials, found._replace(diffuse=found.diffuse / scale, specular=found.specular / scale), surface
        )
    return copy


def _sample_distances(sdf: GridSDF, model: Model, surface: Tensor) -> None:
    """Each level takes what the coarser ones miss at its nodes, which are the centres of its cells."""
    for level, cells in enumerate(sdf.grid.resolutions):
        wanted = torch.full([cells + 2] * 3, level == 0, device=surface.device)
        wanted[tuple(((surface + 1) * (cells / 2) + 1).long().clamp(0, cells + 1))] = True
        for _, axis in product(range(BAND), range(3)):
            wanted |= wanted.roll(1, axis) | wanted.roll(-1, axis)
        nodes = wanted.nonzero().T
        if not nodes.numel():
            return
        points, rows = (nodes - 0.5) * (2 / cells) - 1, sdf.grid.rows(level, nodes)
        distances = in_chunks(model.sdf.uncut_distance, points)
        sdf.grid.table[rows, 0] = (distances - in_chunks(sdf.uncut_distance, points)) * (cells / 2)


def _sample_materials(materials: GridMaterials, found: Materials, points: Tensor) -> None:
    """The grids hold one specular albedo, and `matte` as a function of colour."""
    finest, least = materials.grid.resolutions[-1], materials.LEAST_ALPHA
    materials.log_specular.fill_(found.specular.mean().clamp(min=MARGIN).log())
    colour = encode_colour(off_specular_of(found))
    materials.grid.approach(points, colour, slice(0, 3), finest)
    place = torch.stack(materials._place(decode_colour(colour)))
    matte = found.matte.logit(MARGIN) - materials.MATTE_LOGIT
    materials.palette.approach(place, matte, slice(2, 3), materials.PALETTE_LEVELS[-1])
    rough = ((found.alpha - least) / (1 - least)).logit(MARGIN) - ROUGHNESS_LOGIT
    metal = found.metallic.logit(MARGIN) - materials.METALLIC_LOGIT
    materials.grid.approach(points, torch.cat([rough, metal]), slice(3, 5), finest)
