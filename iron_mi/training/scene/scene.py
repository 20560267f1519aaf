"""A problem as a Mitsuba scene and arrays for kernels, and the way from a rendering to its gradients."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import drjit as dr
import mitsuba as mi
from torch import Tensor

from iron_mi.fields.materials import GridMaterials
from iron_mi.fields.spline_kernels import finish
from iron_mi.integrators.rendered import ShadedPoints
from iron_mi.integrators.tiles import Tiles
from iron_mi.kernels.fields import FusedFields, can_fuse
from iron_mi.kernels.memory import Leaf, Memory
from iron_mi.kernels.table import Table
from iron_mi.plugins.crossing import from_torch
from iron_mi.plugins.handles import shape_dict
from iron_mi.training.data.pixels import Targets
from iron_mi.training.data.tiling import Tiling
from iron_mi.training.scene.problem import Problem
from iron_mi.training.scene.response import Recorder
from iron_mi.training.tuning.descent import FAINTEST_FILL
from iron_mi.training.tuning.edits import FINE_CELLS


class Shot(NamedTuple):
    """The pixels of some tiles, as rendered and as photographed."""

    view: mi.UInt32
    pixel: mi.Point2i
    colour: mi.Color3f
    opacity: mi.Float
    targets: Targets
    tiles: Tiles
    seen: ShadedPoints | None
    aovs: list[mi.Float]
    """Of the samples."""


class Studio:
    def __init__(self, problem: Problem, fused: bool = True) -> None:
        """The grids learn if the problem has its optimiser by now. Without `fused`, the fields cross by `dr.wrap`."""
        self.problem, self.memory, model = problem, Memory(), problem.model
        # A stock integrator traces every BSDF that is alive, in any scene. This one's baked materials are never read.
        resolution = problem.settings.surface.proxy_resolution
        shape = shape_dict(model, unit_frame=True, resolution=resolution, material_resolution=4)
        self.scene = mi.load_dict({"type": "scene", "object": shape}, parallel=False)
        self.shape = self.scene.shapes()[0]
        bsdf = self.shape.bsdf()
        bsdf.plastic.base_damping = problem.settings.base_damping * isinstance(model.materials, GridMaterials)
        self.memory.keep(bsdf.plastic.transmittance, bsdf.plastic.reflectance, *bsdf.textures.values())
        self._parameters = mi.traverse(self.scene)
        self.cameras, self.recorder = Leaf(self.memory, problem.rig.table), Recorder(problem, self.memory)
        self.leaves, self.tables = [self.cameras, self.recorder.leaf], problem.room.share(self.memory)
        problem.pixels.share(self.memory)
        problem.errors.share(self.memory)
        if problem.support is not None:
            table, leaf = problem.support.share(self.memory, model)
            self.tables.append(table)
            self.leaves.append(leaf)
        self.fields = FusedFields(model, self.memory) if fused and can_fuse(model) else None
        if self.fields is not None:
            self.shape.bridge.training = self.fields
            self.tables += self.fields.tables
            self.leaves.append(self.fields.leaf)

    def follow_surface(self) -> None:
        self._parameters.set_dirty("object.weights")
        self._parameters.update()

    def open_levels(self, shape_cells: float = math.inf, material_cells: float = math.inf) -> None:
        """Let the grids' levels up to these many cells learn. Finer ones are read only if they may hold something."""
        model, tables = self.problem.model, {table.grid: table for table in self.tables}
        sculpted = math.inf if self.problem.outlined else FINE_CELLS
        for owner, cells, filled in (model.sdf, shape_cells, sculpted), (model.materials, material_cells, 0):
            if (grid := getattr(owner, "grid", None)) is not None:
                learning = max(2, sum(resolution <= cells for resolution in grid.resolutions))
                grid.active = max(learning, sum(resolution <= filled for resolution in grid.resolutions))
                if grid in tables:
                    tables[grid].open(grid.active, learning)

    def refresh(self) -> None:
        """Show the kernels what torch's small unknowns are now."""
        for leaf in self.leaves:
            leaf.refresh()

    def pass_gradients(self) -> None:
        """Give the small unknowns what the steps since `refresh` found."""
        for leaf in self.leaves:
            leaf.backward()

    @contextmanager
    def tracking(self) -> Iterator[None]:
        """Gradients that are propagated meanwhile land in the tables' `.grad` and wait in the leaves."""
        tables = [table for table in self.tables if table.learns]
        parts: list[Table | Leaf] = [*tables, *self.leaves]
        for part in parts:
            part.track()
        yield
        for part in parts:
            part.flush()
        dr.eval()
        for table in tables:
            table.merge()

    def expose(
        self, integrator: Any, tiling: Tiling, view: mi.UInt32, centre: mi.Point2i, seed: mi.UInt32,
        fixed: bool = False, solid: bool = False,
    ) -> Shot:  # fmt: skip
        """With `solid`, what is certainly the object's is rendered as bright as if it were opaque."""
        problem, tiles = self.problem, tiling.tiles(self.cameras.array, view, centre, fixed)
        rendered = integrator.render_tiles(self.scene, tiles, seed, problem.support)
        red, green, blue, opacity, *ground = tiling.develop(
            rendered.channels[:4] + [rendered.ground] * bool(problem.support)
        )
        view, pixel = tiling.places(view, centre)
        targets = problem.pixels.read(view, pixel)
        filled = dr.maximum(targets.outline / (opacity + FAINTEST_FILL), 1) if solid else 1
        colour = self.recorder.record(
            mi.Color3f(red, green, blue) * filled, sum(ground, opacity * filled), view, pixel, targets
        )
        # A clipped pixel only says "at least this bright", so a brighter render is no error.
        wanted = targets.colour * targets.mask
        wanted = dr.select(wanted >= targets.white, dr.maximum(wanted, dr.detach(colour)), wanted)
        return Shot(
            view, pixel, colour, opacity, targets._replace(colour=wanted), tiles, rendered.seen, rendered.channels[4:]
        )

    def shoot(self, integrator: Any, tiling: Tiling, view: Tensor, centre: Tensor) -> Shot:
        """`expose`, without gradients, round N views' 2×N pixels."""
        self.refresh()
        (index,), position = from_torch(view[None].float()), from_torch(centre.float())
        with dr.suspend_grad():
            shot = self.expose(
                integrator, tiling, mi.UInt32(index), mi.Point2i(*map(mi.Int32, position)), dr.opaque(mi.UInt32, 0)
            )
        finish(shot.view, shot.colour, shot.opacity, *shot.targets)
        return shot
