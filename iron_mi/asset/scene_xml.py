"""The asset as Mitsuba scenes: scene.xml with our plugins, and stock.xml without them."""

from __future__ import annotations

from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from iron_mi.capture.model import Camera
from iron_mi.errors import InputError
from iron_mi.fields.storage import FILE_NAME
from iron_mi.pictures import encode_picture
from iron_mi.plugins.cameras import FLIP

ALPHA_QUANTILES = 0.02, 0.35, 0.65, 0.98
_TAGS = {bool: "boolean", int: "integer", float: "float", str: "string"}


def _plugin(parent: Element, tag: str, kind: str, attributes: dict[str, str] | None = None, **values: Any) -> Element:
    element = SubElement(parent, tag, {"type": kind, **(attributes or {})})
    for name, value in values.items():
        SubElement(
            element,
            _TAGS[type(value)],
            name=name,
            value=str(value).lower() if type(value) is bool else str(value),
        )
    return element


def _numbers(values: np.ndarray) -> str:
    return " ".join(f"{value:.10g}" for value in values.ravel())


def _flash_scene(camera: Camera, intensity: float, stock: bool) -> Element:
    scene = Element("scene", version="3.0.0")
    _plugin(scene, "integrator", "path", max_depth=4)
    (fx, _, cx), (_, fy, cy) = camera.K[:2].astype(float).tolist()
    if stock:
        sensor = _plugin(
            scene, "sensor", "perspective", fov=float(np.degrees(2 * np.arctan(camera.width / 2 / fx))),
            principal_point_offset_x=0.5 - cx / camera.width, principal_point_offset_y=0.5 - cy / camera.height,
            near_clip=float(intensity**0.5 * 1e-3), far_clip=float(intensity**0.5 * 1e4),
        )  # fmt: skip
    else:
        sensor = _plugin(scene, "sensor", "pinhole", fx=fx, fy=fy, cx=cx, cy=cy)
    SubElement(
        SubElement(sensor, "transform", name="to_world"),
        "matrix",
        value=_numbers(camera.camera_to_world @ FLIP),
    )
    _plugin(sensor, "film", "hdrfilm", width=int(camera.width), height=int(camera.height))
    _plugin(sensor, "sampler", "multijitter", sample_count=16)
    flash = _plugin(scene, "emitter", "point", {"id": "flash"}, intensity=float(intensity))
    SubElement(flash, "point", name="position", value=_numbers(camera.camera_to_world[:3, 3]))
    return scene


def _stock_shape(scene: Element, folder: Path, alpha: np.ndarray) -> None:
    """`roughplastic` takes one alpha, so a chain of blends interpolates between a few."""
    for name in "diffuse", "specular":
        _plugin(scene, "texture", "bitmap", {"id": name}, filename=f"{name}_albedo.exr")
    shape = _plugin(scene, "shape", "obj", {"id": "object"}, filename="mesh.obj")
    parent = _plugin(shape, "bsdf", "normalmap")
    _plugin(parent, "texture", "bitmap", {"name": "normalmap"}, filename="normal.png", raw=True)
    levels = np.unique(np.quantile(alpha[::4, ::4], ALPHA_QUANTILES).astype(float).round(3)).tolist()
    for index, level in enumerate(levels):
        if index + 1 < len(levels):
            name, weight = f"stock_blend_{index}.png", (alpha - level) / (levels[index + 1] - level)
            (folder / name).write_bytes(encode_picture(weight, compress_level=1))
            parent = _plugin(parent, "bsdf", "blendbsdf")
            _plugin(parent, "texture", "bitmap", {"name": "weight"}, filename=name, raw=True)
        plastic = _plugin(parent, "bsdf", "roughplastic", distribution="ggx", alpha=level)
        for name in "diffuse", "specular":
            SubElement(plastic, "ref", id=name, name=f"{name}_reflectance")


def write_scenes(folder: Path, alpha: np.ndarray, camera: Camera, intensity: float) -> None:
    neural, stock = (_flash_scene(camera, intensity, stock) for stock in (False, True))
    _plugin(neural, "shape", "neural_sdf", {"id": "object"}, filename=FILE_NAME)
    _stock_shape(stock, folder, alpha)
    for name, scene in ("scene.xml", neural), ("stock.xml", stock):
        ElementTree.indent(scene, "    ")
        (folder / name).write_bytes(ElementTree.tostring(scene) + b"\n")


def load_asset_shape(folder: Path) -> dict[str, Any]:
    """The baked mesh wearing its textures, for `mi.load_dict`."""

    def existing(name: str) -> str:
        if not (folder / name).is_file():
            raise InputError(folder / name, "the asset lacks this file", "Write it with `iron-mi export`.")
        return str(folder / name)

    def texture(name: str) -> dict[str, Any]:
        return {"type": "bitmap", "filename": existing(name), "raw": True}

    plastic = {
        "type": "neural_roughplastic",
        "diffuse_reflectance": texture("diffuse_albedo.exr"),
        "specular_reflectance": texture("specular_albedo.exr"),
        "alpha": texture("roughness.exr"),
    }
    bsdf = {"type": "normalmap", "normalmap": texture("normal.png"), "bsdf": plastic}
    return {"type": "obj", "filename": existing("mesh.obj"), "bsdf": bsdf}
