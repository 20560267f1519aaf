"""How large an asset must be to hold a fit's detail."""

from __future__ import annotations

import math

from iron_mi.fields.detail import Detail
from iron_mi.training.detail.nodes import BAND
from iron_mi.training.presets import Settings

ATLAS_SHARE = 0.45
"""Of an atlas, the share that holds seen parts at their full size."""
MESH_CELL, MOST_CELLS = 2.5, 512
"""In the detail's cells, one of marching cubes. Finer ones than half of the SDF's would find nothing more."""
FACE_AREA, MOST_FACES = 12, 300_000
"""In the detail's cells."""


def asset_sizes(detail: Detail | None, least: Settings) -> tuple[int, int, int]:
    """The cells of marching cubes, the faces, and the side of an atlas with about a texel for each cell."""
    cells, area = (0, 0.0) if detail is None else (detail.cells, len(detail.codes) / (2 * BAND))
    return (
        max(min(round(cells / MESH_CELL), MOST_CELLS), least.mesh_resolution),
        max(min(round(area / FACE_AREA), MOST_FACES), least.faces),
        max(2 ** round(math.log2(area / ATLAS_SHARE + 1) / 2), least.texture_size),
    )
