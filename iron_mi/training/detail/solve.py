"""Gauss-Newton for each point's colour, normal and roughness, from all its sightings.

A sighting's radiance is modelled as the flash's direct light, through the fit's BSDF, plus the albedo times an
irradiance that `Registration` supplies. Paint changes it alike in all views, and relief differently in each.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import drjit as dr
import mitsuba as mi
import torch

from iron_mi.fields.lattice import in_chunks
from iron_mi.fields.materials import INITIAL_BRIGHTNESS, ROWS, Materials, albedo_of, brightness, decode_colour
from iron_mi.integrators.tiles import take
from iron_mi.kernels.memory import adding_mode, packet
from iron_mi.plugins.crossing import to_torch
from iron_mi.plugins.plastic import Cosines, Material, Plastic, tilt
from iron_mi.training.detail.samples import Samples, grey
from iron_mi.training.scene.outliers import NORMAL_MAD
from iron_mi.training.scene.scene import TrainingScene

ITERATIONS = 4
"""The first solves for the colour alone."""
DEVIATIONS = 0.1, 0.1, 0.3
"""Of the priors on what is added to the normal, along two tangents, and to the logit of the roughness."""
METAL_DEVIATION, OTHER_METAL = 0.01, 0.35
"""In the logarithm of a metal's albedo: the prior's deviation, and a difference so large that it is no polish."""
LONGEST_STEPS = 1.5
"""In `DEVIATIONS`."""
MISALIGNMENT = 0.25
"""In pixels. It makes a sighting at an edge of the paint less sure, or that edge would pass for relief."""
OUTLIER = 2.5
"""In standard deviations, the scale of the Cauchy loss."""
DARK, CROSSTALK = 0.1, 0.1
"""Errors are relative to the radiance, plus these shares of the object's usual one and of the strongest channel."""
FIRST_NOISE, LEAST_NOISE = 0.05, 0.01
"""Relative errors."""
EPSILON = 0.01
"""Of the finite differences."""


class Lit(NamedTuple):
    """Sightings, with all that stays the same during a solve."""

    node: mi.UInt32
    samples: Samples
    irradiance: mi.Color3f
    """From all but the flash's direct light, over π."""


class Solution(NamedTuple):
    change: list[mi.Float]
    """For each point, what is added to the features of the material grid."""
    before: mi.Color3f
    """For each sighting, the radiance without that."""
    albedo: mi.Color3f
    """Its derivative in `Lit.irradiance`."""
    after: mi.Color3f
    precision: mi.Color3f
    """One over the variance of a sighting's error, and less for an outlier."""
    columns: list[mi.Color3f]
    """The derivatives of `after` in the colour, in the tilt along two tangents, and in the roughness."""
    tilt: mi.Vector3f
    """For each point, what is added to its normal in all."""
    others: mi.Vector3f
    """For each point, the unknowns but the colour, as in `DEVIATIONS`."""
    determined: mi.Vector3f
    """How far the photographs set each of those, from 0 to 1. The rest is the prior's."""


class Solver:
    def __init__(self, scene: TrainingScene) -> None:
        assert scene.fields is not None
        self.fields, self.plastic, problem = scene.fields, Plastic(), scene.problem
        self.dark = dr.opaque(mi.Float, DARK * problem.evidence.brightness)
        self.albedo_scale = dr.opaque(mi.Float, problem.model.lighting.log_albedo_scale.exp().item())
        self.unlit = dr.opaque(mi.Float, self.fields.materials.unlit.item())
        self.usual_metal = dr.opaque(mi.Float, _usual_metal(scene))

    def scale(self, radiance: mi.Color3f) -> mi.Color3f:
        """What its error is proportional to."""
        radiance = dr.maximum(radiance, 0)
        return radiance + CROSSTALK * dr.max(radiance) + self.dark

    def errors(self, samples: Samples, radiance: mi.Color3f) -> mi.Float:
        """The sightings' errors over their `scale`, for `usual_error`."""
        relative = grey(dr.abs(samples.radiance - radiance) / self.scale(radiance))
        relative = dr.select(samples.weight > 0, relative, dr.nan)
        dr.schedule(relative)
        return relative

    def _albedo(self, material: Material) -> mi.Color3f:
        return self.plastic.effective(material) + self.plastic.tint(material)

    def _radiance(self, lit: Lit, material: Material, normal: mi.Vector3f) -> mi.Color3f:
        base, highlight = self.plastic.lobes(
            Cosines.between(lit.samples.to_eye, lit.samples.to_flash, normal), material
        )
        direct = self.plastic.effective(material) * base + highlight
        return direct * lit.samples.flash + self._albedo(material) * lit.irradiance

    def _rows(self, features: list[mi.Float], normal: mi.Vector3f) -> mi.Float:
        """Sixteen values for each point, which `_linearised` unpacks."""
        diffuse, specular, alpha, metallic, matte, normal_map = self.fields.decode(features, True)
        rougher = alpha + EPSILON * alpha * (1 - alpha)
        colour = decode_colour(mi.Color3f(*features[:3])) * self.albedo_scale
        duller = albedo_of(colour, specular, rougher, metallic, matte, self.unlit)
        by_colour = self.albedo_scale / brightness(alpha, metallic, matte, self.unlit)
        shading = tilt(normal, normal_map).n
        return dr.ravel(
            mi.ArrayXf(*diffuse, specular, alpha, metallic, matte, *duller, rougher, by_colour, *shading, 0)
        )

    def _linearised(self, lit: Lit, rows: mi.Float, frame: mi.Frame3f) -> tuple[Any, ...]:
        """The radiance, and its derivatives in the irradiance, the off-specular colour, and the other unknowns."""
        row = list(packet(rows, lit.node, 16))
        material = Material(mi.Color3f(*row[:3]), mi.Color3f(row[3]), *row[4:7])
        rougher, normal = material._replace(diffuse=mi.Color3f(*row[7:10]), alpha=row[10]), mi.Vector3f(*row[12:15])
        radiance = self._radiance(lit, material, normal)
        by_colour = self._radiance(lit, material._replace(diffuse=material.diffuse + row[11]), normal) - radiance
        by_roughness = (self._radiance(lit, rougher, normal) - radiance) / EPSILON
        # With the flash beside the lens, only a turn towards them changes the radiance.
        half = lit.samples.to_eye + lit.samples.to_flash
        half -= normal * dr.dot(normal, half)
        half *= dr.rsqrt(dr.squared_norm(half) + 1e-12)
        by_turn = (self._radiance(lit, material, dr.normalize(normal + EPSILON * half)) - radiance) / EPSILON
        others = [by_turn * dr.dot(half, frame.s), by_turn * dr.dot(half, frame.t), by_roughness]
        return radiance, self._albedo(material), dr.maximum(by_colour, 0), others

    def _precision(self, samples: Samples, radiance: mi.Color3f, noise: mi.Float, robust: bool) -> mi.Color3f:
        variance = dr.square(noise * self.scale(radiance)) + MISALIGNMENT**2 * dr.squared_norm(samples.slope)
        error = samples.radiance - radiance
        weight = dr.select(samples.clipped & (dr.sum(error, axis=0) < 0), 0, samples.weight)
        if robust:
            weight /= 1 + grey(dr.square(error) / variance) / OUTLIER**2
        return weight / variance

    def solve(
        self, lit: Lit, points: mi.Point3f, normals: mi.Vector3f, noise: float, iterations: int,
        spread: mi.Vector3f | float = 1.0,
    ) -> Solution:  # fmt: skip
        """`noise` is the usual error of a sighting, relative to its `scale`. `spread` multiplies `DEVIATIONS`."""
        count, deviation = dr.width(points), dr.opaque(mi.Float, noise)
        start = list(self.fields.material.read(points, [(0, 0, 0)], True)[0])
        frames, frame = mi.Frame3f(normals), mi.Frame3f(take(normals, lit.node))
        colour, others = decode_colour(mi.Color3f(*start[:3])), dr.zeros(mi.Vector3f, count)
        change, determined = [dr.zeros(mi.Float, count)] * len(start), dr.zeros(mi.Vector3f, count)
        dr.make_opaque(others, change)  # so that all iterations share their kernels
        for iteration in range(iterations + 1):
            rows = self._rows([a + b for a, b in zip(start, change, strict=True)], normals)
            radiance, albedo, by_colour, by_others = self._linearised(lit, rows, frame)
            if not iteration:
                first = radiance, albedo
            precision = self._precision(lit.samples, radiance, deviation, robust=iteration > 0)
            if iteration == iterations:
                break
            sums = normal_equations(
                [by_colour, *by_others * (iteration > 0), lit.samples.radiance - radiance], precision, lit.node, count
            )
            if iteration:
                sums = [a + b for a, b in zip(sums, _even_metal(rows, self.usual_metal, count), strict=True)]
            step, turn, determined = _step(sums, others, spread * mi.Vector3f(DEVIATIONS))
            colour, others = dr.maximum(colour + step, colour / 16), others + turn
            encoded = 3 * dr.cbrt(colour / INITIAL_BRIGHTNESS) - 3
            change = [
                *(encoded - mi.Color3f(*start[:3])),
                others.z,
                change[4],
                *(others.x * frames.s + others.y * frames.t),
            ]
            dr.eval(colour, others, change, determined)
        normal_map = mi.Vector3f(*start[5:]) + mi.Vector3f(*change[5:])
        tangential = normal_map - normals * dr.dot(normals, normal_map)
        return Solution(change, *first, radiance, precision, [by_colour, *by_others], tangential, others, determined)


def usual_error(errors: list[mi.Float], otherwise: float) -> float:
    """A robust standard deviation."""
    rows = [to_torch([part])[0, ::16] for part in errors]
    median = torch.cat(rows).nanmedian().item() if rows else math.nan
    return otherwise if math.isnan(median) else max(NORMAL_MAD * median, LEAST_NOISE)


def _products(columns: list[mi.Color3f], precision: mi.Color3f) -> list[mi.Float]:
    """Of the columns of (J, r): the first with all, channel by channel; and then the other pairs but r with itself."""
    first, *rest = columns
    terms = [value for column in columns for value in first * column * precision]
    return terms + [dr.dot(a * precision, b) for index, a in enumerate(rest[:-1]) for b in rest[index:]]


def _usual_metal(scene: TrainingScene) -> float:
    """The median albedo of the metal parts, in its brightest channel."""
    rows = in_chunks(lambda points: torch.cat(scene.problem.model.materials_at(points)), scene.shape.unit_vertices)
    found = Materials(*rows.split(ROWS))
    return found.diffuse.amax(0)[found.metallic[0] > 0.5].median().nan_to_num(1).item()


def _even_metal(rows: mi.Float, usual: mi.Float, count: int) -> list[mi.Float]:
    """The `_products` of a prior that a metal's albedo is the `usual` one.

    Away from the highlight, a duller polish and a brighter metal look alike, and the first is far more common.
    """
    row = list(packet(rows, dr.arange(mi.UInt32, count), 16))
    albedo, duller, none = mi.Color3f(*row[:3]) + 1e-3, mi.Color3f(*row[7:10]) + 1e-3, mi.Color3f(0)
    error = dr.log(usual / dr.max(albedo))
    precision = dr.square(row[5] / METAL_DEVIATION) * dr.exp(-dr.square(error / OTHER_METAL))
    columns = [row[11] / albedo, none, none, dr.log(duller / albedo) / EPSILON, mi.Color3f(error)]
    return _products(columns, dr.select(albedo == dr.max(albedo), precision, 0))


def normal_equations(columns: list[mi.Color3f], precision: mi.Color3f, node: mi.UInt32, count: int) -> list[Any]:
    """Each point's sums of `_products`."""
    terms = _products(columns, precision)
    packets, padded = -(-len(terms) // 8), terms + [0] * 8
    sums, rows = dr.zeros(mi.Float, count * packets * 8), dr.arange(mi.UInt32, count) * packets
    for i in range(packets):
        dr.scatter_add(sums, mi.ArrayXf(*padded[8 * i : 8 * i + 8]), node * packets + i, mode=adding_mode(sums))
    return [value for i in range(packets) for value in packet(sums, rows + i, 8)][: len(terms)]


def _step(
    sums: list[mi.Float], others: mi.Vector3f, deviations: mi.Vector3f
) -> tuple[mi.Color3f, mi.Vector3f, mi.Vector3f]:
    """Of the colour and of the other unknowns, by the Schur complement of the colour. With `Solution.determined`."""
    own, *mixed, wanted = (mi.Color3f(*sums[i : i + 3]) for i in range(0, min(len(sums), 15), 3))
    inverse, turn = dr.select(own > 1e-6, 1 / own, 0), dr.zeros(mi.Vector3f, dr.width(own))
    determined = turn
    if mixed:
        xx, xy, xz, xr, yy, yz, yr, zz, zr = sums[15:]
        prior, rows = 1 / dr.square(deviations), ((xx, xy, xz), (xy, yy, yz), (xz, yz, zz))
        matrix = [[rows[i][j] - dr.dot(a * inverse, b) for j, b in enumerate(mixed)] for i, a in enumerate(mixed)]
        right = mi.Vector3f(xr, yr, zr) - mi.Vector3f([dr.dot(a * inverse, wanted) for a in mixed]) - prior * others
        covariance = dr.rcp(mi.Matrix3f(matrix) + dr.diag(prior))
        turn, determined = covariance @ right, 1 - prior * dr.diag(covariance)
        turn = dr.select(dr.isfinite(turn), turn, 0)
        turn /= dr.maximum(dr.norm(turn / mi.Vector3f(DEVIATIONS)) / LONGEST_STEPS, 1)
        wanted -= sum(column * share for column, share in zip(mixed, turn, strict=True))
    return wanted * inverse, turn, determined
