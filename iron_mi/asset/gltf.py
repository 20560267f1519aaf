"""model.glb: glTF 2.0 with the extensions that a coated dielectric needs."""

from __future__ import annotations

import json
import struct
from pathlib import Path
from typing import Any

import numpy as np

from iron_mi.asset.baking import Baked
from iron_mi.asset.pbr import base_colour_factor
from iron_mi.pictures import encode_picture, to_srgb

FLOAT, UNSIGNED_INT = 5126, 5125
VERTEX_BUFFER, INDEX_BUFFER = 34962, 34963
IOR = 1.49


class _Document:
    def __init__(self) -> None:
        self.binary = bytearray()
        self.lists: dict[str, list[Any]] = {"bufferViews": [], "accessors": [], "images": [], "textures": []}

    def _add(self, kind: str, **entry: Any) -> int:
        self.lists[kind].append(entry)
        return len(self.lists[kind]) - 1

    def _view(self, content: bytes, **extra: int) -> int:
        view = self._add("bufferViews", buffer=0, byteOffset=len(self.binary), byteLength=len(content), **extra)
        self.binary += content + bytes(-len(content) % 4)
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

    def texture(self, png: bytes) -> dict[str, int]:
        return {
            "index": self._add("textures", source=self._add("images", bufferView=self._view(png), mimeType="image/png"))
        }


def write_glb(folder: Path, baked: Baked) -> None:
    """Reuses the PNG files that `write_textures` has put in `folder`."""
    document, atlas = _Document(), baked.atlas
    attributes = {
        "POSITION": baked.vertices[atlas.vertex],
        "NORMAL": baked.normals[atlas.vertex],
        "TANGENT": np.column_stack([baked.tangents, np.ones(len(atlas.uv))]),
        "TEXCOORD_0": atlas.uv * (1, -1) + (0, 1),
    }
    primitive = {
        "attributes": {name: document.attribute(rows) for name, rows in attributes.items()},
        "indices": document.indices(atlas.faces),
        "material": 0,
    }
    peak = max(float(baked.specular.max()), 1e-6)
    roughness = np.sqrt(baked.alpha)[..., None] * np.array([0, 1, 0], np.float32)
    material = {
        "name": "material",
        "pbrMetallicRoughness": {
            "baseColorFactor": [*[base_colour_factor(baked.alpha)] * 3, 1],
            "baseColorTexture": document.texture((folder / "diffuse_albedo.png").read_bytes()),
            "metallicRoughnessTexture": document.texture(encode_picture(roughness, compress_level=1)),
            "metallicFactor": 0,
        },
        "normalTexture": document.texture((folder / "normal.png").read_bytes()),
        "extensions": {
            "KHR_materials_ior": {"ior": IOR},
            "KHR_materials_specular": {
                "specularColorFactor": [peak] * 3,
                "specularColorTexture": document.texture(
                    encode_picture(to_srgb(baked.specular / peak), compress_level=1)
                ),
            },
        },
    }
    content = {
        "asset": {"version": "2.0", "generator": "iron-mi"},
        "extensionsUsed": list(material["extensions"]),
        "scene": 0,
        "scenes": [{"nodes": [0]}],
        "nodes": [{"name": "object", "mesh": 0}],
        "meshes": [{"primitives": [primitive]}],
        "materials": [material],
        "buffers": [{"byteLength": len(document.binary)}],
    }
    text = json.dumps(content | document.lists).encode()
    text += b" " * (-len(text) % 4)
    chunks = (
        struct.pack("<I4s", len(text), b"JSON")
        + text
        + struct.pack("<I4s", len(document.binary), b"BIN")
        + document.binary
    )
    (folder / "model.glb").write_bytes(struct.pack("<4sII", b"glTF", 2, 12 + len(chunks)) + chunks)
