"""A mesh with the true surface's materials and normals in its textures."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from iron_mi.asset.atlas import Atlas, signed_areas, unwrap
from iron_mi.asset.low_poly import LowPoly
from iron_mi.asset.placement import moved, turned
from iron_mi.asset.probing import Probe, SurfaceSamples
from iron_mi.asset.texels import Texels, tiles
from iron_mi.asset.vectors import dot, spread, unit
from iron_mi.progress import Reporter, silent

TEXELS_AT_ONCE = 1 << 16
LEAST_RISE = 0.2
"""Of a normal above the mesh's tangent plane: renderers show black where one dips below it."""


class Maps(NamedTuple):
    """A row for each baked texel, as in `SurfaceSamples`, but in half precision, which is all that any file keeps."""

    normal: np.ndarray
    """The shading normal in tangent space, with y along v."""
    diffuse: np.ndarray
    specular: np.ndarray
    alpha: np.ndarray
    metallic: np.ndarray
    matte: np.ndarray


class Baked(NamedTuple):
    vertices: np.ndarray
    faces: np.ndarray
    atlas: Atlas
    normals: np.ndarray
    """The mesh's own, for each row of the atlas. The normal map leads from them to the shading normal."""
    tangents: np.ndarray
    """Likewise. As in glTF, a fourth column is −1 where the texture is mirrored, and otherwise 1."""
    maps: Maps
    layout: np.ndarray
    """H×W: the row of `maps` that each texel shows."""
    mirrored: np.ndarray | None
    """Which rows of `maps` lie in mirrored charts, if any do."""

    def texture(self, rows: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty((*self.layout.shape, *rows.shape[1:]), rows.dtype) if out is None else out
        for part in tiles(*self.layout.shape):
            out[part] = rows.take(self.layout[part], 0)
        return out

    def placed(self, placement: np.ndarray) -> Baked:
        """Its maps stay as they are, since tangent space turns with the mesh."""
        tangents = np.column_stack([turned(self.tangents[:, :3], placement), self.tangents[:, 3]])
        normals = turned(self.normals, placement)
        return self._replace(vertices=moved(self.vertices, placement), normals=normals, tangents=tangents)


def bake(mesh: LowPoly, probe: Probe, size: int, report: Reporter = silent) -> Baked:
    report("Baking", 0)
    mirrored = np.zeros(len(mesh.faces), bool) if mesh.corner_uv is None else signed_areas(mesh.corner_uv) < 0
    atlas, normals = _atlas_and_normals(mesh, mirrored, size)
    tangents, origin = _tangents(mesh.vertices, normals, atlas, mirrored), mesh.vertices.mean(0)
    columns = [(mesh.vertices - origin)[atlas.vertex], normals, tangents]
    if mesh.projector is not None:
        columns.append(mesh.normals[atlas.vertex])  # rays along hard normals would miss the surface over an edge

    def sample(points: np.ndarray, rays: np.ndarray) -> SurfaceSamples:
        return probe(points + origin if mesh.projector is None else mesh.projector.project(points + origin, rays))

    texels = Texels(atlas, size)
    with ThreadPoolExecutor(2) as helper:
        layout = helper.submit(texels.nearest)
        maps = _paint(texels, np.hstack(columns)[atlas.faces], sample, helper, report)
    mirrored_rows = mirrored[texels.faces] if mirrored.any() else None
    return Baked(mesh.vertices, mesh.faces, atlas, normals, tangents, maps, layout.result(), mirrored_rows)


def _atlas_and_normals(mesh: LowPoly, mirrored: np.ndarray, size: int) -> tuple[Atlas, np.ndarray]:
    """Corners share a row unless a seam, a hard edge or a mirror line parts them."""
    if mesh.corner_uv is not None:
        uv = mesh.corner_uv
    else:
        atlas = unwrap(mesh.vertices, mesh.faces, size)
        if mesh.corner_normals is None:
            return atlas, mesh.normals[atlas.vertex]
        uv = atlas.uv[atlas.faces]
    normals = mesh.normals[mesh.faces] if mesh.corner_normals is None else mesh.corner_normals
    corners = np.column_stack([mesh.faces.ravel(), uv.reshape(-1, 2), normals.reshape(-1, 3), mirrored.repeat(3)])
    rows, faces = np.unique(corners, axis=0, return_inverse=True)
    return Atlas(rows[:, 1:3], faces.reshape(-1, 3), rows[:, 0].astype(np.int64)), _or_any(rows[:, 3:6])


def _or_any(normals: np.ndarray) -> np.ndarray:
    """A vertex of faces without area has no normal, but glTF demands one of unit length."""
    return np.where(dot(normals, normals)[:, None] > 0.25, normals, [0.0, 0.0, 1.0])


def _tangents(vertices: np.ndarray, normals: np.ndarray, atlas: Atlas, mirrored: np.ndarray) -> np.ndarray:
    a, b, c = vertices[atlas.vertex[atlas.faces]].transpose(1, 0, 2)
    v, signs = atlas.uv[atlas.faces, 1:], np.where(mirrored, -1.0, 1.0)[:, None]
    along_u = signs * unit((b - a) * (v[:, 2] - v[:, 0]) - (c - a) * (v[:, 1] - v[:, 0]))
    total = spread(along_u, atlas.faces, len(atlas.uv))
    total += 1e-6 * np.cross(normals, [0.3, 0.5, 0.8])  # for faces without area
    handedness = np.where(spread(signs, atlas.faces, len(atlas.uv)) < 0, -1.0, 1.0)
    return np.hstack([unit(total - normals * dot(total, normals)[:, None]), handedness])


def _in_tangent_space(vectors: np.ndarray, normal: np.ndarray, signed_tangent: np.ndarray) -> np.ndarray:
    normal, tangent = unit(normal), signed_tangent[:, :3]
    tangent = unit(tangent - normal * dot(tangent, normal)[:, None])
    x, y, z = (dot(vectors, axis) for axis in (tangent, np.cross(normal.T, tangent.T, axis=0).T, normal))
    return unit(np.stack([x, y * np.sign(signed_tangent[:, 3]), z.clip(LEAST_RISE)]).T)


def _paint(
    texels: Texels, corners: np.ndarray, sample: Callable[[np.ndarray, np.ndarray], SurfaceSamples],
    helper: ThreadPoolExecutor, report: Reporter,
) -> Maps:  # fmt: skip
    """`corners` is F×3×C: position, normal and tangent, and then whatever `sample` needs besides a position.

    Sampling stays on this thread, as it need not be safe on others. The helper works one batch ahead and one behind.
    """
    # Rows are channels here and N×C arrays are their transposes, which keeps NumPy's inner loops long.
    first, second, third = np.ascontiguousarray(corners.transpose(1, 2, 0), np.float32)
    edges, count = (second - first, third - first), len(texels.faces)
    maps = Maps(*np.empty((2, count, 3), np.float16), *np.empty((4, count), np.float16))

    def locate(part: slice) -> list[np.ndarray]:
        faces, (b, c) = texels.faces[part], texels.weights(part)
        found = first.take(faces, 1) + b * edges[0].take(faces, 1) + c * edges[1].take(faces, 1)
        return [rows.T for rows in np.split(found, [3, 6, 10])]

    def keep(part: slice, found: SurfaceSamples, normal: np.ndarray, tangent: np.ndarray) -> None:
        maps.normal[part] = _in_tangent_space(found.shading_normal, normal, tangent)
        maps.diffuse[part] = found.diffuse.clip(0, 1)
        for name in Maps._fields[2:]:
            getattr(maps, name)[part] = getattr(found, name)

    ahead = helper.submit(locate, slice(0, TEXELS_AT_ONCE))
    behind: list[Future[None]] = []
    for start in range(0, count, TEXELS_AT_ONCE):
        report("Baking", start / count)
        end, (points, normal, tangent, rest) = start + TEXELS_AT_ONCE, ahead.result()
        ahead = helper.submit(locate, slice(end, end + TEXELS_AT_ONCE))
        behind.append(helper.submit(keep, slice(start, end), sample(points, rest), normal, tangent))
    for kept in behind:
        kept.result()
    return maps
