"""An asset folder, read back in the frame of its reconstruction."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import mitsuba as mi
import numpy as np
from defusedxml import ElementTree

from iron_mi.asset.scene_xml import STOCK_NORMALS
from iron_mi.errors import InputError

_REMEDY = "Write it with `iron-mi export`."


def asset_placement(folder: Path) -> np.ndarray:
    """The 4×4 from the reconstruction's frame to the asset's: the identity unless it was stood upright or sized."""
    path = folder / "scene.xml"
    if not path.is_file():
        return np.eye(4)
    try:
        matrix = ElementTree.parse(path).find("shape[@type='neural_sdf']/transform[@name='to_world']/matrix")
        placement = np.eye(4) if matrix is None else np.array(matrix.get("value", "").split(), float).reshape(4, 4)
        if not (np.isfinite(placement).all() and abs(np.linalg.det(placement)) > 0):
            raise ValueError("its placement is singular")
    except (OSError, ValueError, ElementTree.ParseError) as error:
        raise InputError(path, f"it cannot be read ({error})", _REMEDY) from error
    return placement


def load_asset_shape(folder: Path) -> dict[str, Any]:
    """The baked mesh wearing its textures, for `mi.load_dict`."""

    def existing(name: str) -> str:
        if not (folder / name).is_file():
            raise InputError(folder / name, "the asset lacks this file", _REMEDY)
        return str(folder / name)

    def texture(name: str) -> dict[str, Any]:
        return {"type": "bitmap", "filename": existing(name), "raw": True}

    plastic = {
        "type": "neural_roughplastic",
        "diffuse_reflectance": texture("diffuse_albedo.exr"),
        "specular_reflectance": texture("specular_albedo.exr"),
        "alpha": texture("roughness.exr"),
    }
    # The first release wrote neither.
    plastic |= {name: texture(f"{name}.exr") for name in ("metallic", "matte") if (folder / f"{name}.exr").exists()}
    normals = STOCK_NORMALS if (folder / STOCK_NORMALS).exists() else "normal.png"
    bsdf = {"type": "normalmap", "normalmap": texture(normals), "bsdf": plastic}
    to_world = mi.ScalarTransform4f(np.linalg.inv(asset_placement(folder)).tolist())
    return {"type": "obj", "filename": existing("mesh.obj"), "to_world": to_world, "bsdf": bsdf}
