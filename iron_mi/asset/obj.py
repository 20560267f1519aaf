"""mesh.obj, mesh.mtl and the textures beside them."""

from __future__ import annotations

from pathlib import Path

import mitsuba as mi
import numpy as np

from iron_mi.asset.baking import Baked
from iron_mi.asset.pbr import base_colour_factor
from iron_mi.pictures import encode_picture, to_srgb


def _lines(pattern: str, rows: np.ndarray) -> str:
    return (pattern * len(rows)) % tuple(rows.ravel().tolist())


def write_obj(folder: Path, baked: Baked) -> None:
    corners = np.stack([baked.faces, baked.atlas.faces, baked.faces], -1) + 1
    parts = [
        "mtllib mesh.mtl\no object\n",
        _lines("v %.12g %.12g %.12g\n", baked.vertices),
        _lines("vt %.7f %.7f\n", baked.atlas.uv),
        _lines("vn %.5f %.5f %.5f\n", baked.normals),
        "usemtl material\ns 1\n",
        _lines("f %d/%d/%d %d/%d/%d %d/%d/%d\n", corners),
    ]
    (folder / "mesh.obj").write_text("".join(parts))
    specular = 0.5 * float(baked.specular.mean())  # importers read 0.5 as a dielectric's 4%
    colours = _lines(
        "Kd %.4f %.4f %.4f\nKs %.4f %.4f %.4f\n", np.repeat([[base_colour_factor(baked.alpha), specular]], 3, 1)
    )
    # Blender reads every map of an MTL as sRGB, which would spoil one of roughness or normals.
    (folder / "mesh.mtl").write_text(
        f"newmtl material\n{colours}Pr {np.sqrt(baked.alpha.mean()):.4f}\nNi 1.49\nillum 2\nmap_Kd diffuse_albedo.png\n"
    )


def write_textures(folder: Path, baked: Baked) -> None:
    linear = {"diffuse_albedo": baked.diffuse, "specular_albedo": baked.specular, "roughness": baked.alpha}
    for name, texture in linear.items():
        stream = mi.MemoryStream()  # so that a full disk is an OSError like any other
        mi.Bitmap(np.ascontiguousarray(texture, np.float16)).write(stream, mi.Bitmap.FileFormat.OpenEXR)
        (folder / f"{name}.exr").write_bytes(stream.raw_buffer())
    display = {
        "diffuse_albedo": to_srgb(baked.diffuse),
        "specular_albedo": to_srgb(baked.specular),
        "roughness": baked.alpha,
        "normal": baked.normal_map / 2 + 0.5,
    }
    for name, texture in display.items():
        (folder / f"{name}.png").write_bytes(encode_picture(texture, compress_level=1))
