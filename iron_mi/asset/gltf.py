"""model.glb: glTF 2.0 whose core material is enough, with extensions for the strength of the highlight."""

from __future__ import annotations

import json
import struct
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from iron_mi.asset.baking import Baked
from iron_mi.asset.encoding import png
from iron_mi.asset.pbr import base_colour, metalness
from iron_mi.fields.coat import IOR
from iron_mi.pictures import to_srgb

FLOAT, UNSIGNED_INT = 5126, 5125
VERTEX_BUFFER, INDEX_BUFFER = 34962, 34963
Map = Callable[..., Iterable[bytes]]
"""The built-in `map`, or a thread pool's."""


class _Document:
    def __init__(self) -> None:
        self.pieces: list[bytes] = []
        self.length = 0
        self.lists: dict[str, list[Any]] = {"bufferViews": [], "accessors": [], "images": [], "textures": []}

    def _add(self, kind: str, **entry: Any) -> int:
        self.lists[kind].append(entry)
        return len(self.lists[kind]) - 1

    def _view(self, content: bytes, **extra: int) -> int:
        view = self._add("bufferViews", buffer=0, byteOffset=self.length, byteLength=len(content), **extra)
        padding = -len(content) % 4
        self.pieces += [content, bytes(padding)]
        self.length += len(content) + padding
        return view

    def attribute(self, rows: np.ndarray) -> int:
        rows = rows.astype("<f4")
        return self._add(
            "accessors", bufferView=self._view(rows.tobytes(), target=VERTEX_BUFFER), componentType=FLOAT,
            count=len(rows), type=f"VEC{rows.shape[1]}", min=rows.min(0).tolist(), max=rows.max(0).tolist(),
        )  # fmt: skip

    def indices(self, faces: np.ndarray) -> int:
        view = self._view(faces.astype("<u4").tobytes(), target=INDEX_BUFFER)
        return self._add("accessors", bufferView=view, componentType=UNSIGNED_INT, count=faces.size, type="SCALAR")

    def texture(self, picture: bytes) -> dict[str, int]:
        image = self._add("images", bufferView=self._view(picture), mimeType="image/png")
        return {"index": self._add("textures", source=image)}


def _material(document: _Document, baked: Baked, normal_png: bytes, each: Map) -> dict[str, Any]:
    maps = baked.maps
    finish, peak = (maps.alpha, maps.metallic, maps.matte), max(float(maps.specular.max()), 1.0)

    def highlight(specular: np.ndarray) -> np.ndarray:
        """Alpha dims the highlight at every angle, but cannot exceed one. The colour can, and acts head-on."""
        colour = to_srgb(specular.clip(1) / peak)
        return np.stack([colour, colour, colour, specular]).T

    def metallic_roughness(alpha: np.ndarray, metallic: np.ndarray, matte: np.ndarray) -> np.ndarray:
        return np.stack([np.zeros_like(alpha), np.sqrt(alpha), metalness(alpha, metallic, matte)]).T

    layers = (base_colour, maps.diffuse, *finish), (metallic_roughness, *finish), (highlight, maps.specular)
    colour, packed, specular = map(document.texture, each(lambda layer: png(baked, *layer), layers))
    return {
        "name": "material",
        "pbrMetallicRoughness": {"baseColorTexture": colour, "metallicRoughnessTexture": packed},
        "normalTexture": document.texture(normal_png),
        "extensions": {
            "KHR_materials_ior": {"ior": IOR},
            "KHR_materials_specular": {
                "specularTexture": specular,
                "specularColorFactor": [peak] * 3,
                "specularColorTexture": specular,
            },
        },
    }


def glb(baked: Baked, normal_png: bytes, each: Map) -> bytes:
    document, atlas = _Document(), baked.atlas
    attributes = {
        "POSITION": baked.vertices[atlas.vertex],
        "NORMAL": baked.normals,
        "TANGENT": baked.tangents,
        "TEXCOORD_0": atlas.uv * (1, -1) + (0, 1),
    }
    primitive = {
        "attributes": {name: document.attribute(rows) for name, rows in attributes.items()},
        "indices": document.indices(atlas.faces),
        "material": 0,
    }
    material = _material(document, baked, normal_png, each)
    content = {
        "asset": {"version": "2.0", "generator": "iron-mi"},
        "extensionsUsed": list(material["extensions"]),
        "scene": 0,
        "scenes": [{"nodes": [0]}],
        "nodes": [{"name": "object", "mesh": 0}],
        "meshes": [{"primitives": [primitive]}],
        "materials": [material],
        "buffers": [{"byteLength": document.length}],
    }
    return container(content | document.lists, document.pieces)


def container(tree: dict[str, Any], binary: Sequence[bytes]) -> bytes:
    """A GLB file. The binary chunk comes in pieces, so that it is copied only once."""
    text, length = json.dumps(tree).encode(), sum(map(len, binary))
    text += b" " * (-len(text) % 4)
    header = struct.pack("<4sIII4s", b"glTF", 2, 28 + len(text) + length, len(text), b"JSON")
    return b"".join([header, text, struct.pack("<I4s", length, b"BIN"), *binary])
