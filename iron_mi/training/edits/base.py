"""The interface of every edit of the shape."""

from __future__ import annotations

from abc import ABC, abstractmethod

import torch

from iron_mi.fields.sdf import GridSDF
from iron_mi.training.optim.optimiser import Optimiser
from iron_mi.training.scene.scene import TrainingScene


class ShapeEdit(ABC):
    """A direct change of the SDF's table, between two steps of the optimiser. An MLP is never edited."""

    @torch.no_grad()
    def apply(self, scene: TrainingScene, optimiser: Optimiser) -> bool:
        """Edit, and invalidate what described the old shape. If this returns true, the proxy mesh is out of date."""
        sdf = scene.problem.model.sdf
        if not isinstance(sdf, GridSDF):
            return False
        before = sdf.grid.table.clone()
        if not self.edit(scene, sdf):
            return False
        optimiser.grids["shape"].stop(sdf.grid.table != before)
        scene.shape.forget_grid()
        return True

    @abstractmethod
    def edit(self, scene: TrainingScene, sdf: GridSDF) -> bool:
        """Returns whether the SDF may have changed."""
