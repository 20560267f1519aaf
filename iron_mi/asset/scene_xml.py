"""The asset as Mitsuba scenes: scene.xml with our plugins, and stock.xml without them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from iron_mi.asset.baking import Baked
from iron_mi.asset.encoding import png
from iron_mi.asset.placement import moved_camera, scale_of
from iron_mi.asset.texels import tiles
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
STOCK_NORMALS = "stock_normal.png"
OPTIONAL_FILES = "stock_blend_?.png", "stock_principled_*.png", STOCK_NORMALS
"""Which of these an asset has depends on its materials and its charts."""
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


def _uncoated(metallic: np.ndarray, matte: np.ndarray) -> np.ndarray:
    return metallic + (1 - metallic) * matte


def _metal_share(metallic: np.ndarray, matte: np.ndarray) -> np.ndarray:
    return metallic / _uncoated(metallic, matte).clip(UNSEEN)


def _right_handed(normal: np.ndarray, mirrored: np.ndarray) -> np.ndarray:
    """Mitsuba's bitangent is always normal × tangent, which in a mirrored chart points against v."""
    return normal * (1 - mirrored[:, None] * (0, 2, 0)) / 2 + 0.5


def _ramp(low: float, high: float, values: np.ndarray) -> np.ndarray:
    return (values - low) / (high - low)


def _stock_shape(scene: Element, baked: Baked) -> Files:
    """Metal and matte parts are `principled`. The rest is `roughplastic`, which takes one alpha, so a chain of blends
    interpolates between a few."""
    maps = baked.maps
    files: Files = {}

    def data(bsdf: Element, name: str, file: str, convert: Callable[..., np.ndarray], *rows: np.ndarray) -> None:
        _plugin(bsdf, "texture", "bitmap", {"name": name}, filename=file, raw=True)
        files[file] = partial(png, baked, convert, *rows)

    for name in "diffuse", "specular":
        _plugin(scene, "texture", "bitmap", {"id": name}, filename=f"{name}_albedo.exr")
    shape = _plugin(scene, "shape", "obj", {"id": "object"}, filename="mesh.obj")
    parent = _plugin(shape, "bsdf", "normalmap")
    if baked.mirrored is None:
        _plugin(parent, "texture", "bitmap", {"name": "normalmap"}, filename="normal.png", raw=True)
    else:
        data(parent, "normalmap", STOCK_NORMALS, _right_handed, maps.normal, baked.mirrored)
    few = slice(None, None, len(maps.alpha) // SAMPLED_TEXELS + 1)
    alpha, specular, metallic, matte = (
        rows[few].astype(np.float32) for rows in (maps.alpha, maps.specular, maps.metallic, maps.matte)
    )
    weights = (_uncoated(maps.metallic[part].astype(np.float32), maps.matte[part]) for part in tiles(len(maps.matte)))
    if blended := any(weight.max() > UNSEEN for weight in weights):
        parent = outer = _plugin(parent, "bsdf", "blendbsdf")
        data(outer, "weight", "stock_principled_weight.png", _uncoated, maps.metallic, maps.matte)

    levels = np.quantile(alpha, ALPHA_QUANTILES, weights=1 + UNSEEN - _uncoated(metallic, matte), method="inverted_cdf")
    levels = np.unique(levels.astype(float).round(3)).tolist()
    for index, level in enumerate(levels):
        if index + 1 < len(levels):
            parent = _plugin(parent, "bsdf", "blendbsdf")
            data(parent, "weight", f"stock_blend_{index}.png", partial(_ramp, level, levels[index + 1]), maps.alpha)
        plastic = _plugin(parent, "bsdf", "roughplastic", distribution="ggx", alpha=level)
        for name in "diffuse", "specular":
            SubElement(plastic, "ref", id=name, name=f"{name}_reflectance")

    if blended:
        reflectance = HEAD_ON_REFLECTANCE * float(np.average(specular, weights=(1 - metallic) * matte + UNSEEN))
        principled = _plugin(outer, "bsdf", "principled", specular=round(reflectance / PRINCIPLED_REFLECTANCE, 4))
        SubElement(principled, "ref", id="diffuse", name="base_color")
        data(principled, "roughness", "stock_principled_roughness.png", np.sqrt, maps.alpha)
        data(principled, "metallic", "stock_principled_metallic.png", _metal_share, maps.metallic, maps.matte)
    return files


def _document(scene: Element) -> bytes:
    ElementTree.indent(scene, "    ")
    return ElementTree.tostring(scene) + b"\n"


def scene_files(baked: Baked, camera: Camera, intensity: float, placement: np.ndarray) -> Files:
    """`placement` has moved `baked` out of the frame of the camera and the reconstruction."""
    camera, intensity = moved_camera(camera, placement), intensity * scale_of(placement) ** 2
    neural, stock = (_flash_scene(camera, intensity, stock) for stock in (False, True))
    shape = _plugin(neural, "shape", "neural_sdf", {"id": "object"}, filename=FILE_NAME)
    if not np.array_equal(placement, np.eye(4)):
        _place(shape, placement)
    files = _stock_shape(stock, baked)
    return files | {"scene.xml": partial(_document, neural), "stock.xml": partial(_document, stock)}
