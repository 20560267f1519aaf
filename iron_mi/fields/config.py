"""What determines the shapes of a model's weights."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class FieldConfig:
    kind: Literal["grid", "paper"] = "grid"
    """Multi-resolution grids, or the paper's MLPs, which heed only `initial_radius`, `mlp_width` and `mlp_depth`."""
    sdf_levels: tuple[int, ...] = (8, 16, 32, 64, 128, 256)
    """Cells across the bounds at each level of the SDF's grid."""
    sdf_rows: int = 1 << 25
    """A level with more nodes than this is hashed into this many. A power of two."""
    material_levels: tuple[int, ...] = (16, 48, 128, 256, 600)
    material_rows: int = 1 << 21
    hidden: int = 0
    """Width of the small MLPs, or 0 for none."""
    initial_radius: float = 0.5
    """The sphere that the SDF starts as, relative to the bounds."""
    materials: Literal["general", "plastic"] = "general"
    """`plastic` is the material grid of format version 1."""
    metals: bool = True
    mlp_width: int = 256
    """Of the paper's MLPs, and the number of features that the SDF hands to the materials."""
    mlp_depth: int = 8
    """Hidden layers of the SDF and the diffuse albedo, with a skip halfway. The other two MLPs have half as many."""
    detail: tuple[int, ...] = ()
    """The cells across the bounds, the blocks and the nodes of the materials' finest level, once a fit has made it."""

    def material_limits(self) -> list[int]:
        """The most rows of each material level. A surface meets some 3n² nodes, so 16n² make collisions rare."""
        return [min(1 << (16 * max(n, 128) ** 2 - 1).bit_length(), self.material_rows) for n in self.material_levels]
