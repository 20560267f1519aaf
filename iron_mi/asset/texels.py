"""Which texels of a texture are baked, and where on the mesh they lie."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import distance_transform_edt

from iron_mi.asset.atlas import Atlas, FlatMesh, signed_areas

MOST_OVERHANG = 1.0
"""How far a face is extended beyond its chart, in its own heights. A sliver would throw its texels anywhere."""
TILE_TEXELS = 1 << 18
"""Whatever needs temporary arrays works on this many texels at a time, so memory goes only to the results."""


def tiles(count: int, width: int = 1) -> list[slice]:
    """Of `count` rows, each `width` texels wide."""
    step = max(TILE_TEXELS // width, 1)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


class Texels:
    """The texels in a chart, and those next to one, which continue it so that bilinear filtering shows no seam."""

    def __init__(self, atlas: Atlas, size: int) -> None:
        self.size = size
        corners = atlas.uv[atlas.faces] * (size, -size) + (-0.5, size - 0.5)  # as column and row
        face = _rasterised(atlas, size)
        # A chart smaller than a texel would otherwise take its colour from a stranger.
        column, row = corners.mean(1).round().astype(int).clip(0, size - 1).T
        missed = np.flatnonzero(face[row, column] < 0)
        face[row[missed], column[missed]] = missed
        self._empty = np.empty((size, size), bool)
        places, faces = [], []
        for rows in tiles(size, size):
            grown = np.where(face[rows] < 0, _largest_around(face, rows), face[rows])
            self._empty[rows] = grown < 0
            places.append((np.flatnonzero(grown >= 0) + rows.start * size).astype(np.int32))
            faces.append(grown[grown >= 0])
        self.places, self.faces = np.concatenate(places), np.concatenate(faces)
        """Of the baked texels: their indices in the flattened texture, whose top row is first, and their faces."""

        first, (b, c) = corners[:, 0].T, (corners[:, 1:] - corners[:, :1]).transpose(1, 2, 0)
        determinant = -2 * size**2 * signed_areas(atlas.uv[atlas.faces])
        inverse = np.stack([c[1], -c[0], -b[1], b[0]]) / np.where(np.abs(determinant) > 1e-12, determinant, np.inf)
        self._to_face = np.ascontiguousarray(np.concatenate([first, inverse]), np.float32)

    def weights(self, part: slice) -> np.ndarray:
        """2×N: the barycentric coordinates of some baked texels, for their faces' second and third corners."""
        row, column = np.divmod(self.places[part], self.size)
        x, y, *inverse = self._to_face.take(self.faces[part], 1)
        x, y = column.astype(np.float32) - x, row.astype(np.float32) - y
        weights = np.stack([inverse[0] * x + inverse[1] * y, inverse[2] * x + inverse[3] * y])
        return weights.clip(-MOST_OVERHANG, 1 + MOST_OVERHANG)

    def nearest(self) -> np.ndarray:
        """H×W: the number of the baked texel nearest to each, which it copies so that no mip level shows a seam."""
        row, column = distance_transform_edt(self._empty, return_distances=False, return_indices=True)
        numbers = np.empty((self.size, self.size), np.int32)
        for part in tiles(len(self.places)):
            numbers.ravel()[self.places[part]] = np.arange(part.start, part.stop)
        for rows in tiles(self.size, self.size):  # in place, since a baked texel is its own nearest
            numbers[rows] = numbers.take(row[rows] * self.size + column[rows])
        return numbers


def _rasterised(atlas: Atlas, size: int) -> np.ndarray:
    """The face under each texel's centre, or −1."""
    flat, face = FlatMesh(atlas), np.empty((size, size), np.int32)
    centres = (np.arange(size, dtype=np.float32) + 0.5) / size
    for rows in tiles(size, size):
        face[rows] = flat.faces_at(np.reshape(np.meshgrid(centres, 1 - centres[rows]), (2, -1)).T).reshape(-1, size)
    return face


def _largest_around(values: np.ndarray, rows: slice) -> np.ndarray:
    """Over 3×3, for some rows. Several times quicker than scipy's general filter."""
    band = values.take(np.arange(rows.start - 1, rows.stop + 1), 0, mode="clip")
    padded = np.pad(band, ((0, 0), (1, 1)), "edge")
    across = np.maximum(np.maximum(padded[:, :-2], padded[:, 2:]), padded[:, 1:-1])
    return np.maximum(np.maximum(across[:-2], across[2:]), across[1:-1])
