"""What all the photographs together say of the surface's slope and height at each of some points.

It is the Gauss-Newton model of their error, with the point's colour, roughness and ambient light marginalised out.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor
from torch.nn.functional import pad

from iron_mi.kernels.memory import adding_mode
from iron_mi.plugins.crossing import to_torch
from iron_mi.training.detail.samples import Sampler, grey
from iron_mi.training.detail.sightings import lit_pieces
from iron_mi.training.detail.solve import DEVIATIONS, FIRST_NOISE, Solver, normal_equations, usual_error
from iron_mi.training.scene.scene import TrainingScene

ITERATIONS = 3
TESTED_POINTS = 8000
SMOOTHING = 1 / 3
"""The variance of the cubic B-spline, which the photographs are read through."""
AMBIENT = 0.1
"""The prior's standard deviation for light that does not change with the view, as a share of the flash's."""
SLOPE_ERROR, HEIGHT_ERROR = 2.0, 40.0
"""In radians and pixels, for each unit of noise. Views share the model's errors, so many are no surer than this."""
ANY_SLOPE = 10.0
FAINT = 1.0
"""In standard deviations of the noise, the slope of a picture that says nothing of the height."""


class Quadratic(NamedTuple):
    """½·xᵀ·`matrix`·x − `vector`·x at N points, where x is the tilt of the normal in space, and then the height."""

    matrix: Tensor
    """N×4×4."""
    vector: Tensor
    misfit: Tensor
    """How many times the usual error each point's is, and at least one."""


def _without_colour(sums: Tensor, unknowns: int) -> Tensor:
    """From what `normal_equations` gives to N matrices (J, r)ᵀ·(J, r) of the other unknowns."""
    own, mixed, rest = sums.double().split([3, 3 * (unknowns + 1), len(sums) - 3 * (unknowns + 2)])
    mixed, matrix = mixed.view(unknowns + 1, 3, -1), own.new_zeros(unknowns + 1, unknowns + 1, own.shape[1])
    rows, columns = torch.triu_indices(unknowns, unknowns + 1, device=sums.device)
    matrix[rows, columns] = matrix[columns, rows] = rest
    return (matrix - torch.einsum("icn,jcn->ijn", mixed / own.clamp(min=1e-6), mixed)).permute(2, 0, 1)


def _marginalised(matrix: Tensor, index: int, deviation: Tensor | float) -> Tensor:
    """After adding to one unknown a nuisance with this prior."""
    # Rounding breaks the Cauchy-Schwarz bound where colour explains nearly all. Each division would amplify that.
    roots = matrix.diagonal(dim1=1, dim2=2)[:, :-1].relu().sqrt()
    bound = pad(roots * roots[:, index, None], (0, 1), value=math.inf)
    column = matrix[:, index].clamp(-bound, bound)
    return matrix - column[:, :, None] * column[:, None] / (column[:, index].relu() + deviation**-2)[:, None, None]


@torch.no_grad()
def surface_evidence(
    scene: TrainingScene, points: Tensor, normals: Tensor, noise: float, shading: bool = True
) -> tuple[Quadratic, float]:
    """Of 3×N points, given the `noise` as `Solver.solve` takes it. Also returns a better value for that.

    Without `shading`, any tilt may be relief, so only the parallax of paint and relief counts.
    """
    problem, sampler, solver = scene.problem, Sampler(scene, -SMOOTHING), Solver(scene)
    matrices, vectors = points.new_zeros(points.shape[1], 4, 4), points.new_zeros(points.shape[1], 4)
    misfits = torch.ones_like(points[0])
    errors = []
    for chosen, point, normal, _, lit in lit_pieces(sampler, points, normals):
        node, samples, _ = lit
        solution = solver.solve(lit, point, normal, noise, ITERATIONS)
        error, scale = samples.radiance - solution.after, solver.scale(solution.after)
        # The slopes of noise would hold a plain surface where it is.
        faint = dr.square(FAINT * dr.opaque(mi.Float, noise) * grey(scale))
        by_height = samples.by_height * dr.maximum(1 - faint / (dr.squared_norm(samples.slope) + 1e-20), 0)
        colour, *tilts, roughness = solution.columns
        columns = [colour, *tilts, -by_height, roughness, solution.albedo * samples.flash * dr.inv_pi, error]
        errors.append(solver.errors(samples, solution.after))
        sums = dr.zeros(mi.Float, 2 * len(chosen))
        terms = mi.Vector2f(errors[-1], 1) * samples.weight
        dr.scatter_add(sums, terms, node, samples.weight > 0, mode=adding_mode(sums))
        matrix = _without_colour(to_torch(normal_equations(columns, solution.precision, node, len(chosen))), 5)
        # Where the model fails, as at a step that the shape lacks, neither is as sure.
        total, weight = to_torch([sums]).view(-1, 2).T
        misfits[chosen] = misfit = (total / (weight * noise + 1e-9)).clamp(min=1)
        relief, height = (
            SLOPE_ERROR * noise * misfit if shading else ANY_SLOPE,
            HEIGHT_ERROR * noise * problem.footprint,
        )
        for index, deviation in enumerate((relief, relief, height, DEVIATIONS[2], AMBIENT)):
            matrix = _marginalised(matrix, index, deviation)
        frame, basis = mi.Frame3f(normal), points.new_zeros(len(chosen), 3, 4)
        s, t, tilt = to_torch([*frame.s, *frame.t, *solution.tilt]).T.split(3, 1)
        basis[:, 0, :3], basis[:, 1, :3], basis[:, 2, 3] = s, t, 1
        matrices[chosen] = own = basis.mT @ matrix[:, :3, :3].float() @ basis
        vectors[chosen] = (basis.mT @ matrix[:, :3, -1:].float() + own[..., :3] @ tilt[..., None])[..., 0]
    return Quadratic(matrices.nan_to_num(0, 0, 0), vectors.nan_to_num(0, 0, 0), misfits), usual_error(errors, noise)


def shading_error(scene: TrainingScene) -> float:
    """By what share a usual sighting differs from the best material of its point: the noise and the model's errors."""
    vertices, normals, _ = scene.shape.arrays()
    step, noise = len(vertices) // TESTED_POINTS + 1, FIRST_NOISE
    points, normals = (scene.problem.points.new_tensor(part[::step].T) for part in (vertices, normals))
    with dr.suspend_grad():
        for _ in range(2):  # which sightings are outliers depends on the result
            noise = surface_evidence(scene, points, normals, noise)[1]
    return noise
