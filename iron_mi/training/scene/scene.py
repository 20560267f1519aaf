"""A problem as a Mitsuba scene and arrays for kernels, and the way from a rendering to its gradients."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import drjit as dr
import mitsuba as mi
from torch import Tensor

from iron_mi.fields.materials import GridMaterials
from iron_mi.fields.spline_kernels import finish
from iron_mi.integrators.rendered import Rendered, ShadedPoints
from iron_mi.integrators.tiles import Tiles
from iron_mi.integrators.world import Support
from iron_mi.kernels.fields import FusedFields, can_fuse
from iron_mi.kernels.memory import Leaf, Memory
from iron_mi.kernels.table import Table
from iron_mi.plugins.crossing import from_torch
from iron_mi.plugins.handles import InFit, shape_dict
from iron_mi.training.data.error_map import ErrorRecorder
from iron_mi.training.data.pixels import PixelReader, Targets
from iron_mi.training.data.tiling import Tiling
from iron_mi.training.scene.background import BackgroundShader
from iron_mi.training.scene.levels import FINE_CELLS
from iron_mi.training.scene.problem import Problem
from iron_mi.training.scene.response import CameraResponse
from iron_mi.training.scene.support import SupportShader

BASE_DAMPING = 0.5
"""Roughness also changes the diffuse lobe over angle, as a matte share, bounced light and a wrong normal do.
This share of that gradient is dropped, so that highlights decide the roughness of a bright surface."""
OPACITY_EPSILON = 0.02
"""Added to an opacity that a colour is divided by, so that a nearly transparent surface does not count as solid."""
MIN_BOUNCE_ALPHA = 0.3
"""Bounced light sees no sharper highlight than this, whose fireflies would be learned as spots."""
MAX_FACES = 1 << 19
"""Of the proxy mesh, in tables that have a row for each."""
ROOM_PASSES = 3
"""Renders that are averaged for a score, which would otherwise count the noise of the room's light."""
CERTAIN = 0.9
"""The share of a pixel that a silhouette must hold."""

TileRenderer = Callable[["mi.Scene", Tiles, "mi.UInt32", Support | None], Rendered]
"""An integrator's `render_tiles`."""


class Batch(NamedTuple):
    """The pixels of some tiles, as rendered and as photographed."""

    view: mi.UInt32
    pixel: mi.Point2i
    colour: mi.Color3f
    opacity: mi.Float
    targets: Targets
    tiles: Tiles
    shaded: ShadedPoints | None
    aovs: list[mi.Float]
    """Of the samples."""


class TrainingScene:
    def __init__(self, problem: Problem, proxy_resolution: int) -> None:
        self.problem, self.memory = problem, Memory()
        model, memory = problem.model, self.memory
        self.pixels, self.errors = PixelReader(problem.pixels, memory), ErrorRecorder(problem.errors, memory)
        self.cameras = Leaf(memory, problem.rig.table)
        self.response = CameraResponse(model.lighting, problem.rig, memory, problem.kind.tone_curve)
        self.background = BackgroundShader(problem.background, memory)
        self.support = None if problem.support is None else SupportShader(problem.support, model, memory)
        self.fields = FusedFields(model, memory, learns=not problem.frozen) if can_fuse(model) else None
        """None if the model crosses by `dr.wrap`."""
        self.leaves = [self.cameras, self.response.leaf, *([self.support.leaf] if self.support else [])]
        self.leaves += self.fields.leaves if self.fields else []
        self.tables = [*self.background.tables, *([self.support.table] if self.support else [])]
        self.tables += self.fields.tables if self.fields else []

        in_fit = InFit(self.fields, BASE_DAMPING * isinstance(model.materials, GridMaterials))
        # A stock integrator traces every BSDF that is alive, in any scene. This one's baked materials are never read.
        shape = shape_dict(model, in_fit, resolution=proxy_resolution, material_resolution=4)
        self.mitsuba = mi.load_dict({"type": "scene", "object": shape}, parallel=False)
        self.shape = self.mitsuba.shapes()[0]
        bsdf = self.shape.bsdf()
        memory.keep(bsdf.plastic.transmittance, bsdf.plastic.reflectance, *bsdf.textures.values())
        self._parameters = mi.traverse(self.mitsuba)

    def update_proxy(self) -> None:
        """Move the mesh that rays are traced against onto the present surface."""
        self._parameters.set_dirty("object.weights")
        self._parameters.update()

    def open_levels(self, shape_cells: float = math.inf, material_cells: float = math.inf) -> None:
        """Let the grids' levels up to these many cells learn. Finer ones are read only if they may hold something."""
        model, tables = self.problem.model, {table.grid: table for table in self.tables}
        written = math.inf if self.problem.kind.silhouettes else FINE_CELLS
        for owner, cells, filled in (model.sdf, shape_cells, written), (model.materials, material_cells, 0):
            if (grid := getattr(owner, "grid", None)) is not None:
                learning = max(2, sum(resolution <= cells for resolution in grid.resolutions))
                grid.read_levels(max(learning, sum(resolution <= filled for resolution in grid.resolutions)))
                if grid in tables:
                    tables[grid].open(grid.active, learning)

    def refresh(self) -> None:
        """Copy the present values of the unknowns that are not grids to the kernels."""
        for leaf in self.leaves:
            leaf.refresh()

    def pass_gradients(self) -> None:
        """Give those unknowns the gradients that have been summed since `refresh`."""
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

    def render(
        self, renderer: TileRenderer, tiling: Tiling, view: mi.UInt32, centre: mi.Point2i, seed: mi.UInt32,
        fixed: bool = False, solid: bool = False,
    ) -> Batch:  # fmt: skip
        """`fixed` is as in `Tiles`. `solid` takes the halo of a soft surface out of the colours: inside a silhouette
        they are those of an opaque surface, and outside it those of the surroundings."""
        tiles = tiling.tiles(self.cameras.array, view, centre, fixed)
        rendered = renderer(self.mitsuba, tiles, seed, self.support)
        planes = tiling.filter_samples(rendered.channels[:4] + rendered.ground * bool(self.support))
        radiance, opacity = mi.Color3f(*planes[:3]), planes[3]
        view, pixel = tiling.places(view, centre)
        targets = self.pixels.read(view, pixel)
        # The surroundings never explain a pixel that is certainly the object's.
        behind, uncovered = dr.select(targets.silhouette > CERTAIN, 0.0, 1.0), 1 - opacity
        if solid:
            filled = dr.maximum(targets.silhouette / (opacity + OPACITY_EPSILON), 1)
            radiance *= dr.select(targets.outside, 0, filled)
            behind = dr.select(targets.outside, 1 / dr.maximum(uncovered, OPACITY_EPSILON), behind)
        if self.support:
            radiance, uncovered = radiance + behind * mi.Color3f(*planes[4:7]), uncovered - planes[7]
        colour = self.response(radiance, view, pixel, targets.valid)
        colour += (
            behind * uncovered * self.background.colour(view, targets.position, targets.valid & (uncovered > 1e-3))
        )
        # A clipped pixel only says "at least this bright", so a brighter render is no error.
        wanted = targets.colour * targets.mask
        wanted = dr.select(wanted >= targets.white, dr.maximum(wanted, dr.detach(colour)), wanted)
        targets = targets._replace(colour=wanted)
        return Batch(view, pixel, colour, opacity, targets, tiles, rendered.shaded, rendered.channels[4:])

    def render_detached(
        self, renderer: TileRenderer, tiling: Tiling, view: Tensor, centre: Tensor, passes: int = ROOM_PASSES
    ) -> Batch:
        """`render`, without gradients, round N views' 2×N pixels."""
        self.refresh()
        (index,), position = from_torch(view[None].float()), from_torch(centre.float())
        views, centres, batches = mi.UInt32(index), mi.Point2i(*map(mi.Int32, position)), []
        for seed in range(passes if self.problem.model.lighting.has_room else 1):
            with dr.suspend_grad():
                batches.append(batch := self.render(renderer, tiling, views, centres, dr.opaque(mi.UInt32, seed)))
            finish(batch.view, batch.colour, batch.opacity, *batch.targets)
        return batch._replace(colour=sum(part.colour for part in batches) / len(batches))
