"""The passes over the photographs that give a fit its detail."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor

from iron_mi.fields.detail import Detail
from iron_mi.fields.materials import GridMaterials
from iron_mi.fields.sparse import NodeSet, place_of
from iron_mi.fields.stored_config import MAX_RESOLUTION
from iron_mi.integrators.tiles import take
from iron_mi.plugins.crossing import to_torch
from iron_mi.training.detail.metal_parts import MetalParts
from iron_mi.training.detail.nodes import BAND, surface_keys
from iron_mi.training.detail.registration import Registration
from iron_mi.training.detail.samples import Sampler, Sightings, on_surface
from iron_mi.training.detail.solve import FIRST_NOISE, ITERATIONS, OUTLIER, Lit, Solution, Solver, usual_error
from iron_mi.training.detail.spread import Spread
from iron_mi.training.scene.proxy import Proxy
from iron_mi.training.scene.scene import TrainingScene

CELL_PIXELS, MAX_NODES = 0.8, 24_000_000
INTERPOLATION_BLUR = 1 / 6
"""The variance of linear interpolation, in cells."""
PASSES, REGISTERED_NODES = 3, 300_000
"""Of registration, and how many of the nodes it uses."""
HIGHLIGHT = 4
"""In the object's usual brightness, an error that only a misplaced highlight explains."""
REGISTRATION_SHARE = 0.3
"""Of the time."""


def detail_cells(scene: TrainingScene) -> int:
    """Across the bounds."""
    mesh = Proxy(scene.mitsuba)
    affordable = 2 * math.sqrt(MAX_NODES / (2 * BAND * mesh.area))
    return int(min(2 / (CELL_PIXELS * scene.problem.footprint), affordable, MAX_RESOLUTION))


class _Piece(NamedTuple):
    """Some nodes, of which at least one is seen."""

    keys: Tensor
    points: mi.Point3f
    normals: mi.Vector3f
    sightings: Sightings


class DetailFit:
    def __init__(self, scene: TrainingScene, pixel_filter: float) -> None:
        """`pixel_filter` is the photographs' blur, as a standard deviation in pixels."""
        self.scene, self.cells, problem = scene, detail_cells(scene), scene.problem
        vertices, cell = scene.shape.unit_vertices, 2 / self.cells / problem.footprint
        self.keys = surface_keys(problem.model.sdf, vertices, 2 / scene.shape.resolution, self.cells)
        self.sampler = Sampler(scene, pixel_filter**2 + INTERPOLATION_BLUR * min(cell, 1) ** 2)
        self.solver, self.registration = Solver(scene), Registration(vertices, self.sampler.views, problem.footprint)
        self.spread, self.noise = Spread(self.registration.index, vertices.device), FIRST_NOISE

    def _piece(self, keys: Tensor) -> _Piece | None:
        points, normals = on_surface(self.scene, place_of(keys, self.cells))
        sightings = self.sampler.sight(points, normals)
        return _Piece(keys, points, normals, sightings) if dr.width(sightings.node) else None

    def _solve(self, piece: _Piece, iterations: int) -> tuple[Lit, Solution]:
        node, tile = piece.sightings
        point = take(piece.points, node)
        registered = self.registration.read(tile, point)
        samples = self.sampler.sample(tile, point, take(piece.normals, node), registered.shift)
        lit = Lit(node, samples._replace(weight=samples.weight * registered.weight), registered.irradiance)
        dr.eval(lit)
        spread = self.spread.read(piece.points)
        dr.eval(spread)
        return lit, self.solver.solve(lit, piece.points, piece.normals, self.noise, iterations, spread)

    @cached_property
    def _registered(self) -> list[_Piece]:
        chosen = torch.rand(len(self.keys), device=self.keys.device) < REGISTERED_NODES / len(self.keys)
        return list(filter(None, map(self._piece, self.sampler.split(self.keys[chosen]))))

    def _register(self, piece: _Piece, lit: Lit, solution: Solution, limit: mi.Color3f, share: mi.Color3f) -> None:
        """An error counts up to `limit`."""
        (node, tile), samples = piece.sightings, lit.samples
        error = dr.clip(samples.radiance - solution.after, dr.select(samples.clipped, 0, -limit), limit)
        indirect = error + solution.albedo * lit.irradiance
        self.registration.add(tile, take(piece.points, node), samples, solution, indirect, share)

    def find_irradiance(self) -> None:
        """From what the grids' materials leave unexplained. Without it a solve might have no light.

        All points weigh the same. The lens has blurred a texture, and its dark points would ask for light.
        """
        limit = dr.opaque(mi.Float, HIGHLIGHT * self.scene.problem.evidence.brightness)
        for piece in self._registered:
            lit, solution = self._solve(piece, 0)
            self._register(piece, lit, solution._replace(precision=solution.precision * 0), limit, mi.Color3f(1))
        self.registration.update()

    def register(self, progress: Callable[[float], None]) -> None:
        """Alternates between the points' unknowns and the views', the noise and the prior."""
        for number in range(PASSES if self._registered else 0):
            errors = []
            for piece in self._registered:
                lit, solution = self._solve(piece, ITERATIONS - 1)
                scale, noise = self.solver.scale(solution.after), dr.opaque(mi.Float, self.noise)
                errors.append(self.solver.errors(lit.samples, solution.after))
                self._register(piece, lit, solution, OUTLIER * noise * scale, solution.albedo / dr.square(scale))
                self.spread.add(piece.points, solution)
            self.registration.update()
            self.spread.update()
            self.noise = usual_error(errors, self.noise)
            progress((number + 1) / PASSES)

    def solve(self, metal: MetalParts, progress: Callable[[float], None]) -> Detail | None:
        """None if no photograph shows the surface."""
        keys, codes, parts = [], [], self.sampler.split(self.keys)
        for number, part in enumerate(parts):
            if (piece := self._piece(part)) is not None:
                lit, solution = self._solve(piece, ITERATIONS)
                seen = dr.zeros(mi.Float, len(part))
                dr.scatter(seen, 1, lit.node, lit.samples.weight > 0)
                changes = metal.overrule(to_torch(piece.points), to_torch(solution.change))
                keys.append(part[is_seen := to_torch([seen])[0] > 0])
                codes.append(Detail.encode(changes[:, is_seen]))
            progress((number + 1) / len(parts))
        if not sum(map(len, keys)):
            return None
        return Detail.of(NodeSet.of(torch.cat(keys), self.cells), torch.cat(codes))


@torch.no_grad()
def add_detail(scene: TrainingScene, pixel_filter: float, progress: Callable[[float], None]) -> None:
    """It takes the place of the material grid's finest level, whose nodes share rows."""
    model = scene.problem.model
    assert isinstance(model.materials, GridMaterials)
    grid = model.materials.grid
    with dr.suspend_grad():
        metal, fit = MetalParts(scene), DetailFit(scene, pixel_filter)
        fit.find_irradiance()  # first, since a sharp texture is darker without that level, and would stay so
        grid.table[grid.starts[-2] :, :5] = 0  # the normal map stays: on black gloss, the solve starts from it
        fit.register(lambda done: progress(done * REGISTRATION_SHARE))
        detail = fit.solve(metal, lambda done: progress(REGISTRATION_SHARE + done * (1 - REGISTRATION_SHARE)))
        model.set_detail(detail)
