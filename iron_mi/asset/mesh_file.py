"""A user's mesh, read as triangles with the normals and texture coordinates of their corners."""

from __future__ import annotations

import json
import struct
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import trimesh

from iron_mi.asset.gltf import container
from iron_mi.asset.low_poly import smooth_normals
from iron_mi.asset.vectors import unit
from iron_mi.capture.wording import one_of
from iron_mi.errors import InputError

SUFFIXES = ".obj", ".glb", ".gltf", ".ply", ".stl"
UV_SLACK = 1e-3
_REMEDY = f"Export it as {one_of(SUFFIXES)}, without compression."


class MeshFile(NamedTuple):
    path: Path
    vertices: np.ndarray
    """Each place once, however many seams meet there."""
    faces: np.ndarray
    corner_normals: np.ndarray | None
    corner_uv: np.ndarray | None


def read_mesh(path: Path) -> MeshFile:
    """All the objects in a file, as one."""
    if not path.is_file():
        raise InputError(path, "there is no such file", f"Give --mesh a file that ends in {one_of(SUFFIXES)}.")
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(path, "meshes of this kind cannot be read", _REMEDY)
    try:
        scene = _scene(path)
        placed = [(matrix, scene.geometry[name]) for matrix, name in map(scene.graph.get, scene.graph.nodes_geometry)]
        parts = [_corners(mesh, matrix) for matrix, mesh in placed if len(getattr(mesh, "faces", ()))]
        if not parts:
            raise ValueError("it has no faces")
        points, normals, uv = zip(*parts, strict=True)
        vertices, faces = np.unique(np.concatenate(points).reshape(-1, 3), axis=0, return_inverse=True)
        faces = faces.reshape(-1, 3)
        proper = (faces != np.roll(faces, 1, 1)).all(1)
        if not (np.isfinite(vertices).all() and proper.any()):
            raise ValueError("its vertices make no surface")
    except (OSError, ValueError, LookupError, TypeError, AttributeError, AssertionError, struct.error) as error:
        raise InputError(path, f"it cannot be read as a mesh ({error})", _REMEDY) from error
    corner_normals = None
    if any(part is not None for part in normals):
        smooth = np.split(smooth_normals(vertices, faces)[faces], np.cumsum([*map(len, points)])[:-1])
        corner_normals = np.concatenate([*map(_usable, normals, smooth)])[proper]
    corner_uv = _joined_uv(path, uv)
    used, faces = np.unique(faces[proper], return_inverse=True)
    corner_uv = None if corner_uv is None else corner_uv[proper]
    return MeshFile(path, vertices[used], faces.reshape(-1, 3), corner_normals, corner_uv)


def _scene(path: Path) -> Any:
    kind, content = path.suffix.lower()[1:], path.read_bytes()
    if kind == "gltf":
        content = json.dumps(_with_plain_material(json.loads(content))).encode()
    if kind == "glb":
        end = 20 + struct.unpack_from("<I", content, 12)[0]
        content = container(_with_plain_material(json.loads(content[20:end])), [content[end + 8 :]])
    resolver = trimesh.resolvers.FilePathResolver(str(path))
    return trimesh.load_scene(BytesIO(content), kind, resolver, process=False, skip_materials=kind in ("obj", "ply"))


def _with_plain_material(tree: dict[str, Any]) -> dict[str, Any]:
    """trimesh drops the texture coordinates of a primitive without a material, as a retopologised one often is."""
    for mesh in tree.get("meshes", ()):
        for primitive in mesh["primitives"]:
            primitive["material"] = 0
    return tree | {"materials": [{}], "images": [], "textures": []}


def _corners(mesh: Any, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """The positions, normals and texture coordinates of F×3 corners, as the scene places them."""
    linear = matrix[:3, :3]
    faces = np.asarray(mesh.faces if np.linalg.det(linear) > 0 else mesh.faces[:, ::-1])
    stated = "vertex_normals" in mesh._cache  # asked for them, trimesh would make some up
    normals = unit(np.asarray(mesh.vertex_normals) @ np.linalg.pinv(linear))[faces] if stated else None
    uv = getattr(mesh.visual, "uv", None)
    uv = np.asarray(uv, float)[faces, :2] if uv is not None and len(uv) and np.ptp(uv, axis=0).any() else None
    return (np.asarray(mesh.vertices) @ linear.T + matrix[:3, 3])[faces], normals, uv


def _usable(stated: np.ndarray | None, smooth: np.ndarray) -> np.ndarray:
    if stated is None:
        return smooth
    return np.where(np.linalg.norm(stated, axis=2, keepdims=True) > 0.5, stated, smooth)


def _joined_uv(path: Path, parts: tuple[np.ndarray | None, ...]) -> np.ndarray | None:
    present = [part for part in parts if part is not None]
    if not present:
        return None
    if len(present) < len(parts):
        raise InputError(path, "only some of its parts have texture coordinates", "Unwrap them all, or none.")
    uv = np.concatenate(present)
    if not (np.abs(uv - 0.5) <= 0.5 + UV_SLACK).all():
        cause = "its texture coordinates leave the square from 0 to 1"
        raise InputError(path, cause, "Pack them into one tile, or export the mesh without them.")
    return uv
