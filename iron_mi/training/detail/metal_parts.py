"""Finding the small metal parts, such as an aerial or a buckle, that a fit has taken for dark plastic.

They are too curved for the material search, and descent cannot leave the dielectric's minimum. But a metal's highlights
hold many times the light of a dielectric's. Summed over a part, that shows even where the normals are inexact.
"""

from __future__ import annotations

import math

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from iron_mi.fields.coat import HEAD_ON_REFLECTANCE
from iron_mi.fields.lattice import in_chunks
from iron_mi.fields.materials import GridMaterials, decode_colour, facet_brightness
from iron_mi.integrators.tiles import take
from iron_mi.plugins.crossing import to_torch
from iron_mi.training.detail.samples import Sampler, grey
from iron_mi.training.detail.sightings import lit_pieces
from iron_mi.training.detail.solve import FIRST_NOISE, Solver
from iron_mi.training.scene.proxy import Proxy
from iron_mi.training.scene.scene import TrainingScene

HEAD_ON, OBLIQUE = 0.85, 0.5
"""The least cosines of the sightings that may hold the highlight, and of those that show what else the fit lacks."""
RINGS = 24
MODEL_ERROR = 0.5
"""Light counts as a dielectric's up to this share of the fit's own, plus all that a dielectric's highlight holds."""
CANDIDATE, METAL = 0.3, 0.5
"""In that allowance, the excess at which a vertex joins a patch, and at which a patch is metal."""
CHANCE_VIEWS = 4
"""A patch's brightest views do not count, since an error of its shape may put a highlight in a few."""
ALPHAS = np.geomspace(0.02, 0.5, 128)
USUAL_ALBEDO = 0.8
"""Between steel's and aluminium's. A clipped highlight shows only its product with α²."""


def _sightings(scene: TrainingScene, mesh: Proxy) -> np.ndarray:
    """5×N, of those with a flash: the vertex, the view, the cosine, and π·f·cos as photographed and as fitted."""
    solver, parts = Solver(scene), []
    points, normals = (scene.problem.points.new_tensor(part.T) for part in (mesh.vertices, mesh.normals))
    for piece in lit_pieces(Sampler(scene, 0.0), points, normals):
        (node, samples, _), fitted = piece.lit, solver.solve(piece.lit, piece.points, piece.normals, FIRST_NOISE, 0)
        cosine = dr.dot(samples.to_eye, take(piece.normals, node))
        values = (grey(radiance) * math.pi / samples.flash for radiance in (samples.radiance, fitted.before))
        usable = (samples.weight > 0) & (samples.flash > 0) & (cosine > OBLIQUE)
        rows = to_torch(map(mi.Float, (node, piece.tile, cosine, *values, samples.clipped, usable)))
        rows[0] += piece.chosen[0]
        parts.append(rows[:-1, rows[-1] > 0].cpu().numpy())
    table = np.hstack([np.zeros((6, 0), np.float32), *parts])
    *_, seen, fit, clipped = table
    if clipped.any():  # no photograph shows more than its white
        np.minimum(fit, np.maximum(np.median(seen[clipped > 0]), seen), out=fit)
    return table[:5]


def metal_patches(scene: TrainingScene, mesh: Proxy, is_metal: np.ndarray) -> list[np.ndarray]:
    """The vertices of each, among those that are not metal yet."""
    vertex, view, cosine, seen, fitted = _sightings(scene, mesh)
    vertex, view, head_on = vertex.astype(int), view.astype(int), cosine > HEAD_ON

    def around(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        sums = [np.bincount(vertex, part * chosen, len(is_metal)) for part in (values, 1)]
        total, count = mesh.smoothed(np.column_stack(sums), RINGS).T
        return total / (count + 1)

    excess = seen - fitted - around(seen - fitted, ~head_on).clip(0)[vertex]
    allowance = HEAD_ON_REFLECTANCE + MODEL_ERROR * fitted
    patch = mesh.patches((around(excess - CANDIDATE * allowance, head_on) > 0) & ~is_metal)
    sums = np.zeros((2, patch.max() + 1, view.max(initial=0) + 1))
    for total, values in zip(sums, (excess, allowance), strict=True):
        np.add.at(total, (patch[vertex], view), values * head_on)
    found = np.sort(sums[0])[:, :-CHANCE_VIEWS].sum(1) > METAL * sums[1].sum(1)
    return [np.flatnonzero(patch == number) for number in np.flatnonzero(found) if number]


class MetalParts:
    """Each becomes a plain metal, as rough as its off-specular colour then implies.

    Neither descent nor the solve refines that. They would dull a highlight that the normals misplace.
    """

    def __init__(self, scene: TrainingScene) -> None:
        model, mesh, points = scene.problem.model, Proxy(scene.mitsuba), scene.shape.unit_vertices
        materials = model.materials
        assert isinstance(materials, GridMaterials)
        self._grid, self._tree = materials.grid, KDTree(mesh.vertices)
        self._features = points.new_full((len(materials.GRID_FEATURES), len(mesh.vertices)), torch.nan)
        """For each vertex of a metal part."""
        is_metal = in_chunks(lambda part: model.materials_at(part).metallic[0], points).cpu().numpy() > 0.5
        alphas, scale = points.new_tensor(ALPHAS), model.lighting.log_albedo_scale.exp()
        self.patches = metal_patches(scene, mesh, is_metal) if materials.metals and scene.problem.flash_share else []
        for patch in self.patches:
            colour = decode_colour(self._grid.summed(points[:, patch])[:3]).median(1, keepdim=True).values
            best = (colour.max() * scale / facet_brightness(alphas) - USUAL_ALBEDO).abs().argmin()
            self._features[:, patch] = materials.plain_metal(colour, alphas[best, None])

    def overrule(self, points: Tensor, changes: Tensor) -> Tensor:
        """F×N `changes` of the grid's features at 3×N points, with those on a metal part replaced."""
        if not self.patches:
            return changes
        wanted = self._features[:, self._tree.query(points.T.cpu().numpy(), eps=0.5)[1]]
        return changes.where(wanted.isnan(), wanted - self._grid.summed(points))
