"""The asset as Mitsuba scenes: scene.xml with our plugins, and stock.xml without them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from iron_mi.asset.baking import Baked
from iron_mi.asset.encoding import png
from iron_mi.asset.textures import Files
from iron_mi.capture.model import Camera
from iron_mi.fields.coat import HEAD_ON_REFLECTANCE
from iron_mi.fields.storage import FILE_NAME
from iron_mi.plugins.cameras import FLIP

ALPHA_QUANTILES = 0.02, 0.35, 0.65, 0.98
SAMPLED_TEXELS = 50_000
UNSEEN = 0.5 / 255
"""A weight that 8 bits store as zero."""
PRINCIPLED_REFLECTANCE = 0.08
"""Head-on, where `principled` has a `specular` of one."""
OPTIONAL_FILES = "stock_blend_?.png", "stock_principled_*.png"
"""Which of these an asset has depends on its materials."""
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


def _place(element: Element, to_world: np.ndarray) -> None:
    SubElement(SubElement(element, "transform", name="to_world"), "matrix", value=_numbers(to_world))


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
    _place(sensor, camera.camera_to_world @ FLIP)
    _plugin(sensor, "film", "hdrfilm", width=int(camera.width), height=int(camera.height))
    _plugin(sensor, "sampler", "multijitter", sample_count=16)
    flash = _plugin(scene, "emitter", "point", {"id": "flash"}, intensity=float(intensity))
    SubElement(flash, "point", name="position", value=_numbers(camera.camera_to_world[:3, 3]))
    return scene


def _stock_shape(scene: Element, baked: Baked) -> Files:
    """Metal and matte parts are `principled`. The rest is `roughplastic`, which takes one alpha, so a chain of blends
    interpolates between a few."""
    maps = baked.maps
    files: Files = {}

    def data(bsdf: Element, name: str, file: str, rows: np.ndarray) -> None:
        _plugin(bsdf, "texture", "bitmap", {"name": name}, filename=file, raw=True)
        files[file] = partial(png, baked, rows)

    for name in "diffuse", "specular":
        _plugin(scene, "texture", "bitmap", {"id": name}, filename=f"{name}_albedo.exr")
    shape = _plugin(scene, "shape", "obj", {"id": "object"}, filename="mesh.obj")
    parent = _plugin(shape, "bsdf", "normalmap")
    _plugin(parent, "texture", "bitmap", {"name": "normalmap"}, filename="normal.png", raw=True)
    bare = (1 - maps.metallic) * maps.matte
    uncoated, few = maps.metallic + bare, slice(None, None, len(bare) // SAMPLED_TEXELS + 1)
    if blended := uncoated.max() > UNSEEN:
        parent = outer = _plugin(parent, "bsdf", "blendbsdf")
        data(outer, "weight", "stock_principled_weight.png", uncoated)

    levels = np.quantile(maps.alpha[few], ALPHA_QUANTILES, weights=1 + UNSEEN - uncoated[few], method="inverted_cdf")
    levels = np.unique(levels.astype(float).round(3)).tolist()
    for index, level in enumerate(levels):
        if index + 1 < len(levels):
            parent = _plugin(parent, "bsdf", "blendbsdf")
            data(parent, "weight", f"stock_blend_{index}.png", (maps.alpha - level) / (levels[index + 1] - level))
        plastic = _plugin(parent, "bsdf", "roughplastic", distribution="ggx", alpha=level)
        for name in "diffuse", "specular":
            SubElement(plastic, "ref", id=name, name=f"{name}_reflectance")

    if blended:
        reflectance = HEAD_ON_REFLECTANCE * float(np.average(maps.specular[few], weights=bare[few] + UNSEEN))
        principled = _plugin(outer, "bsdf", "principled", specular=round(reflectance / PRINCIPLED_REFLECTANCE, 4))
        SubElement(principled, "ref", id="diffuse", name="base_color")
        data(principled, "roughness", "stock_principled_roughness.png", np.sqrt(maps.alpha))
        data(principled, "metallic", "stock_principled_metallic.png", maps.metallic / uncoated.clip(UNSEEN))
    return files


def _document(scene: Element) -> bytes:
    ElementTree.indent(scene, "    ")
    return ElementTree.tostring(scene) + b"\n"


def scene_files(baked: Baked, camera: Camera, intensity: float, placement: np.ndarray | None) -> Files:
    """`placement` has moved `baked` out of the frame of the camera and the reconstruction."""
    if placement is not None:
        camera = replace(camera, camera_to_world=placement @ camera.camera_to_world)
    neural, stock = (_flash_scene(camera, intensity, stock) for stock in (False, True))
    shape = _plugin(neural, "shape", "neural_sdf", {"id": "object"}, filename=FILE_NAME)
    if placement is not None:
        _place(shape, placement)
    files = _stock_shape(stock, baked)
    return files | {"scene.xml": partial(_document, neural), "stock.xml": partial(_document, stock)}
