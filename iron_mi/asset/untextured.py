"""STL and PLY, which need no textures."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import trimesh

from iron_mi.asset.low_poly import LowPoly
from iron_mi.asset.pbr import base_colour
from iron_mi.asset.placement import IN_MILLIMETRES, moved, turned
from iron_mi.asset.probing import Probe
from iron_mi.asset.simplify import is_closed
from iron_mi.errors import InputError


def stl(path: Path, mesh: LowPoly, placement: np.ndarray) -> bytes:
    """STL has no indices: a slicer joins the corners that are equal in single precision, so they are checked so."""
    if not is_closed(mesh.faces):
        raise InputError(path, "the mesh is not watertight", "Close its holes, or write a .ply or an .obj.")
    vertices = moved(mesh.vertices, IN_MILLIMETRES @ placement).astype(np.float32)
    if not is_closed(np.unique(vertices, axis=0, return_inverse=True)[1].ravel()[mesh.faces]):
        cause = "some vertices would coincide in STL's single precision, and leave it not watertight"
        raise InputError(path, cause, "Add --upright, which moves the object to the origin, or give fewer --faces.")
    return trimesh.exchange.stl.export_stl(trimesh.Trimesh(vertices, mesh.faces, process=False))


def ply(mesh: LowPoly, probe: Probe, placement: np.ndarray) -> bytes:
    """Binary, with a normal and glTF's base colour at each vertex."""
    at = probe(mesh.vertices if mesh.projector is None else mesh.projector.project(mesh.vertices, mesh.normals))
    colours = (base_colour(at.diffuse, at.alpha, at.metallic, at.matte) * 255).round().astype(np.uint8)
    vertices, normals = moved(mesh.vertices, placement), turned(mesh.normals, placement)
    coloured = trimesh.Trimesh(vertices, mesh.faces, vertex_normals=normals, vertex_colors=colours, process=False)
    return trimesh.exchange.ply.export_ply(coloured, vertex_normal=True)
