"""mesh.obj and mesh.mtl."""

from __future__ import annotations

from functools import partial

import numpy as np

from iron_mi.asset.baking import Baked, Maps
from iron_mi.asset.pbr import colour_share
from iron_mi.asset.textures import Files
from iron_mi.fields.coat import IOR

MAX_SHININESS = 1000


def obj_files(baked: Baked) -> Files:
    return {"mesh.obj": partial(_obj, baked), "mesh.mtl": partial(_mtl, baked.maps)}


def _lines(pattern: str, rows: np.ndarray) -> str:
    return (pattern * len(rows)) % tuple(rows.ravel().tolist())


def _obj(baked: Baked) -> bytes:
    corners = np.stack([baked.faces, baked.atlas.faces, baked.faces], -1) + 1
    parts = [
        "mtllib mesh.mtl\no object\n",
        _lines("v %.12g %.12g %.12g\n", baked.vertices),
        _lines("vt %.7f %.7f\n", baked.atlas.uv),
        _lines("vn %.5f %.5f %.5f\n", baked.normals),
        "usemtl material\ns 1\n",
        _lines("f %d/%d/%d %d/%d/%d %d/%d/%d\n", corners),
    ]
    return "".join(parts).encode()


def _mtl(maps: Maps) -> bytes:
    """Means, but for the colour: Blender reads every map of an MTL as sRGB, which would spoil the others."""
    alpha, metallic, matte = (values.mean(keepdims=True) for values in (maps.alpha, maps.metallic, maps.matte))
    share = colour_share(alpha, metallic, matte)
    specular = 0.5 * maps.specular.mean(keepdims=True)  # importers read 0.5 as a dielectric's 4%
    shininess = (2 / alpha**2 - 2).clip(0, MAX_SHININESS)  # the Blinn-Phong lobe as wide as GGX's
    colours = _lines("Kd %.4f %.4f %.4f\nKs %.4f %.4f %.4f\n", np.repeat([share, specular], 3).clip(0, 1)[None])
    brdf = _lines("Ns %.1f\nPr %.4f\nPm %.4f\n", np.column_stack([shininess, np.sqrt(alpha), metallic / share]))
    return f"newmtl material\n{colours}{brdf}Ni {IOR}\nillum 2\nmap_Kd diffuse_albedo.png\n".encode()
