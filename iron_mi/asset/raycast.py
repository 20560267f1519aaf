"""Rays against triangles that are held as arrays. All of the export's use of Mitsuba's mesh API is here."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np


class Triangles:
    def __init__(self, vertices: np.ndarray, faces: np.ndarray) -> None:
        mesh = mi.Mesh("triangles", len(vertices), len(faces))
        params = mi.traverse(mesh)
        params["vertex_positions"] = mi.Float(vertices.astype(np.float32).ravel())
        params["faces"] = mi.UInt32(faces.astype(np.uint32).ravel())
        params.update()
        self._scene = mi.load_dict({"type": "scene", "mesh": mesh})

    def cast(self, origins: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The face that each of N×3 rays meets, or −1, and how far along the ray. One direction may serve them all."""
        ray = mi.Ray3f(mi.Point3f(*_columns(origins)), mi.Vector3f(*_columns(directions)))
        hit = self._scene.ray_intersect_preliminary(ray, coherent=True)
        face = dr.select(hit.is_valid(), mi.Int32(hit.prim_index), -1)
        dr.eval(face, hit.t)
        return np.array(face), np.array(hit.t)


def _columns(rows: np.ndarray) -> list[mi.Float]:
    return [mi.Float(column) for column in np.ascontiguousarray(np.atleast_2d(rows).T, np.float32)]
