"""The ways to look at an object: lit, by its normals, and by each map. Each makes a GLB when it is first asked for."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import drjit as dr
import imageio.v3 as iio
import mitsuba as mi
import numpy as np
from scipy.ndimage import distance_transform_edt

from iron_mi.asset import probe_model
from iron_mi.asset.pbr import colour_share
from iron_mi.asset.textures import specular_scale
from iron_mi.errors import InputError
from iron_mi.evaluation.gltf_model import Part, read_gltf
from iron_mi.fields.lattice import extract_surface
from iron_mi.fields.model import Model
from iron_mi.pictures import to_srgb
from iron_mi.viewer import glb

Layers = dict[str, Callable[[], bytes]]
LIT, NORMALS = "Lit", "Normals"
DIFFUSE, SPECULAR, ROUGHNESS, METALLIC = "Diffuse albedo", "Specular albedo", "Roughness", "Metallic"
MATTE = "Matte"
ASSET_MAPS = {
    DIFFUSE: "diffuse_albedo.png",
    SPECULAR: "specular_albedo.png",
    ROUGHNESS: "roughness.png",
    METALLIC: "metallic.png",
    MATTE: "matte.png",
    "Normal map": "normal.png",
}
RESOLUTION = 192
"""Of the mesh that stands for the fields. It is made again at every checkpoint, beside a running fit."""


def asset_layers(folder: Path) -> Layers:
    """The exported model.glb itself, and its mesh wearing each of the asset's maps."""
    part = read_gltf(folder / "model.glb").parts[0]

    def wearing(picture: Callable[[], np.ndarray]) -> Callable[[], bytes]:
        return cache(lambda: glb.unlit_texture(part.vertices, part.faces, part.uv, picture()))

    content = (folder / "model.glb").read_bytes()
    maps = {label: folder / name for label, name in ASSET_MAPS.items() if (folder / name).exists()}
    return {
        LIT: lambda: content,
        NORMALS: wearing(lambda: _shading_normals(part) / 2 + 0.5),
        **{label: wearing(partial(_read_map, path)) for label, path in maps.items()},
    }


def network_layers(model: Model) -> Layers:
    """A mesh of the zero set, with the fields' values at its vertices. Empty while there is no surface."""
    vertices, faces = extract_surface(model, RESOLUTION)
    if not len(faces):
        return {}
    at = probe_model(model, vertices * model.radius + model.centre)
    vertices, share = at.position, colour_share(at.alpha, at.metallic, at.matte)
    displayed = {
        NORMALS: at.shading_normal / 2 + 0.5,
        DIFFUSE: to_srgb(at.diffuse),
        SPECULAR: to_srgb(at.specular / specular_scale(at.specular))[:, None],
        ROUGHNESS: at.alpha[:, None],
        METALLIC: at.metallic[:, None],
        MATTE: at.matte[:, None],
    }
    material = at.diffuse * share[:, None], np.sqrt(at.alpha), at.metallic / share
    return {
        LIT: partial(glb.lit_vertices, vertices, faces, at.shading_normal, *material),
        **{
            label: partial(glb.unlit_vertices, vertices, faces, np.broadcast_to(values, vertices.shape))
            for label, values in displayed.items()
        },
    }


def _read_map(path: Path) -> np.ndarray:
    try:
        return iio.imread(path, mode="RGB", plugin="pillow") / np.float32(255)
    except (OSError, ValueError) as error:
        raise InputError(path, "it cannot be read as a picture", "Write it again with `iron-mi export`.") from error


def _shading_normals(part: Part) -> np.ndarray:
    """The normal map in the model's frame."""
    textures, (height, width) = part.textures(), part.maps["normal"].shape[:2]
    v, u = np.indices((height, width), np.float32).reshape(2, -1) + 0.5
    si = part.shape(textures).eval_parameterization(mi.Point2f(u / width, v / height))
    local = mi.Vector3f(2 * textures["normal"].eval(si) - 1)
    local.y *= dr.sign(dr.dot(dr.cross(si.dp_dv, si.dp_du), si.n))  # Mitsuba ignores mirroring. Here v runs down
    normals = np.array(si.to_world(local)).T.reshape(height, width, 3)
    between_charts = ~np.array(si.is_valid()).reshape(height, width)
    return normals[*distance_transform_edt(between_charts, return_distances=False, return_indices=True)]
