"""OBJ and MTL files."""

from __future__ import annotations

import os
import re
import zlib
from functools import partial

import numpy as np

from iron_mi.asset.baking import Baked, Maps
from iron_mi.asset.pbr import colour_share
from iron_mi.asset.textures import Files, texture_files
from iron_mi.fields.coat import IOR

MAX_SHININESS = 1000


def obj_files(baked: Baked) -> Files:
    """Those of the asset folder."""
    return {"mesh.obj": partial(_obj, baked, "mesh.mtl"), "mesh.mtl": partial(_mtl, baked.maps, "diffuse_albedo.png")}


def lone_obj_files(baked: Baked, name: str) -> Files:
    """An OBJ of the user's naming, with its MTL and every PNG map named after it."""
    stem = _plain_name(name.rpartition(".")[0])
    maps = {f"{stem}_{file}": make for file, make in texture_files(baked).items() if file.endswith(".png")}
    material = partial(_mtl, baked.maps, f"{stem}_diffuse_albedo.png")
    return {name: partial(_obj, baked, f"{stem}.mtl"), f"{stem}.mtl": material} | maps


def _plain_name(name: str) -> str:
    """OBJ and MTL cannot quote a space, a line break, a # or a leading dash. The hash keeps unlike names apart."""
    plain = re.sub(r"^-|[^\w.-]", "_", name)
    return name if plain == name else f"{plain}_{zlib.crc32(os.fsencode(name)) & 0xFFFF:04x}"


def _lines(pattern: str, rows: np.ndarray) -> str:
    return (pattern * len(rows)) % tuple(rows.ravel().tolist())


def _obj(baked: Baked, library: str) -> bytes:
    atlas = baked.atlas
    normals, shared = np.unique(np.column_stack([atlas.vertex, baked.normals]), axis=0, return_inverse=True)
    corners = np.stack([baked.faces, atlas.faces, shared.ravel()[atlas.faces]], -1) + 1
    parts = [
        f"mtllib {library}\no object\n",
        _lines("v %.12g %.12g %.12g\n", baked.vertices),
        _lines("vt %.7f %.7f\n", atlas.uv),
        _lines("vn %.5f %.5f %.5f\n", normals[:, 1:]),
        "usemtl material\ns 1\n",
        _lines("f %d/%d/%d %d/%d/%d %d/%d/%d\n", corners),
    ]
    return "".join(parts).encode()


def _mtl(maps: Maps, colour_map: str) -> bytes:
    """Means, but for the colour: Blender reads every map of an MTL as sRGB, which would spoil the others."""
    finish = maps.alpha, maps.metallic, maps.matte, maps.specular
    alpha, metallic, matte, specular = (values.mean(dtype=float, keepdims=True) for values in finish)
    share = colour_share(alpha, metallic, matte)
    specular *= 0.5  # importers read 0.5 as a dielectric's 4%
    shininess = (2 / alpha**2 - 2).clip(0, MAX_SHININESS)  # the Blinn-Phong lobe as wide as GGX's
    colours = _lines("Kd %.4f %.4f %.4f\nKs %.4f %.4f %.4f\n", np.repeat([share, specular], 3).clip(0, 1)[None])
    brdf = _lines("Ns %.1f\nPr %.4f\nPm %.4f\n", np.column_stack([shininess, np.sqrt(alpha), metallic / share]))
    return f"newmtl material\n{colours}{brdf}Ni {IOR}\nillum 2\nmap_Kd {colour_map}\n".encode()
