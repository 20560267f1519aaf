from types import SimpleNamespace

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
import torch
from scipy.spatial import Delaunay

from iron_mi.backend import torch_device
from iron_mi.evaluation.verdict import over_dark_opening
from iron_mi.fields.config import FieldConfig
from iron_mi.fields.lattice import Lattice, sample_field
from iron_mi.fields.model import Model
from iron_mi.fields.spline_kernels import finish
from iron_mi.integrators.rendered import ShadedPoints
from iron_mi.kernels.memory import Memory
from iron_mi.plugins.bridge import Shading
from iron_mi.plugins.handles import shape_dict
from iron_mi.training.edits.concavities import MIN_VERTICES, Concavities, enclosure, integrate
from iron_mi.training.init.shape import fit_to_lattice


def test_only_a_surface_that_no_silhouette_shows_is_a_concavity(variant):
    scene = mi.load_dict({"type": "scene", "ball": {"type": "sphere"}})
    inside_and_outside, normals = np.array([[0.9, 0, 0], [1.1, 0, 0]]), np.array([[-1, 0, 0], [1, 0, 0]])
    assert enclosure(scene, inside_and_outside, normals).tolist() == [1, 0]


@pytest.mark.parametrize(
    ("albedo", "alpha", "depth", "is_lid"),
    [(0.002, 0.8, 0.0, True), (0.002, 0.1, 0.0, False), (0.02, 0.8, 0.0, False), (0.002, 0.8, 0.2, False)],
)
def test_only_a_shallow_saddle_that_is_darker_than_paint_covers_an_opening(variant, albedo, alpha, depth, is_lid):
    rails = {
        f"rail{x > 0}": {"type": "cylinder", "p0": [x, -0.3, 0], "p1": [x, 0.3, 0], "radius": 0.1} for x in (-0.3, 0.3)
    }
    points, normals = torch.tensor([[0.0, 0, 0], [0, 0, 0.5], [0, 0, 0.6]]).T, torch.tensor([[0.0, 0, 1]] * 3).T
    materials = SimpleNamespace(diffuse=torch.tensor([[albedo, albedo, 0.8]] * 3), alpha=torch.full((1, 3), alpha))
    model, scene = SimpleNamespace(materials_at=lambda _: materials), mi.load_dict({"type": "scene", **rails})
    hull = Lattice(torch.full((2, 2, 2), -depth), -torch.ones(3, 1), 2)
    assert over_dark_opening(model, scene, points, normals, hull).tolist() == [is_lid, False, False]


def test_slopes_integrate_to_their_heights():
    x, y = np.mgrid[0:0.5:30j, 0:0.5:30j].reshape(2, -1)
    vertices, faces = np.stack([x, y, 0 * x], 1), Delaunay(np.stack([x, y], 1)).simplices
    wanted = np.sin(2 * np.pi * x) * np.sin(2 * np.pi * y)
    u, v, _ = 2 * np.pi * vertices[faces].mean(1).T
    slopes = 2 * np.pi * np.stack([np.cos(u) * np.sin(v), np.sin(u) * np.cos(v), 0 * u], 1)
    np.testing.assert_allclose(integrate(vertices, faces, wanted > 1e-9, slopes / len(faces)), wanted, atol=0.01)


def ask_for_steeper_normals(concavities, scene):
    corners, normals, faces = scene.shapes()[0].arrays()
    normal, outwards = (
        mi.Normal3f(np.ascontiguousarray(x[faces[:, 0]].T, "f4")) for x in (normals, corners * (1, 1, 0))
    )
    dr.enable_grad(normal)
    dr.backward(dr.dot(normal, outwards))  # lower as normals lean inwards
    concavities.accumulate(
        ShadedPoints(None, Shading(normal, None, None, None), mi.Bool(True), dr.arange(mi.UInt32, len(faces)))
    )
    finish()


@pytest.mark.parametrize(("held_by_points", "dark"), [(False, False), (True, False), (False, True)])
def test_a_dent_deepens_when_its_normals_should_be_steeper(variant, held_by_points, dark):
    model = Model(FieldConfig(sdf_levels=(64,), material_levels=(4,))).to(torch_device())
    model.materials.grid.table.data[:, :3] = -1.5 * dark  # an off-specular colour of 0.03
    z, y, x = (torch.cartesian_prod(*[torch.arange(66.0)] * 3).T - 0.5) / 32 - 1
    model.sdf.grid.table.data[: 66**3, 0] = 32 * 0.25 * (z > 0) * (1 - (x * x + y * y) / 0.4**2).relu()
    scene = mi.load_dict({"type": "scene", "object": shape_dict(model, resolution=128, material_resolution=16)})
    known = scene.shapes()[0].arrays()[0][: None if held_by_points else 0]
    floor_and_back = torch.tensor([[0, 0, 0.25], [0, 0, -0.5]], device=model.device).T
    before = model.sdf.distance(floor_and_back).detach()

    concavities = Concavities(model, Memory())
    ask_for_steeper_normals(concavities, scene)
    moved = concavities.move(scene, 0.02, torch.zeros_like(model.sdf.grid.table), known, None)
    assert moved != (held_by_points or dark)
    floor, back = (model.sdf.distance(floor_and_back) - before).tolist()
    assert floor == 0 if held_by_points or dark else 0.002 < floor < 0.012
    assert back == 0


def bowls(wall, radius=0.5, centres=((0, 0, 0),)):
    """A model, its scene, and gradients that ask for deeper bowls."""

    def distance(points):
        apart = (points.T[:, None] - points.new_tensor(centres)).norm(dim=2).amin(1)
        return torch.maximum((apart - radius).abs() - wall / 2, -points[2])

    model = Model(FieldConfig(sdf_levels=(64, 128), material_levels=(4,))).to(torch_device())
    fit_to_lattice(model.sdf, sample_field(distance, model.device, 128))
    scene = mi.load_dict({"type": "scene", "object": shape_dict(model, resolution=128, material_resolution=16)})
    concavities = Concavities(model, Memory())
    ask_for_steeper_normals(concavities, scene)
    return model, scene, concavities


@pytest.mark.parametrize(("wall", "least", "most"), [(0.03, 0.001, 0.0055), (0.15, 0.009, 0.0125)])
def test_a_bowl_deepens_no_further_than_its_wall_allows(variant, wall, least, most):
    # Momentum makes a move 1 / 0.3 times as long, so 0.015 to spare allows 0.0045; the mesh errs by up to 0.001.
    model, scene, concavities = bowls(wall)
    floor = torch.tensor([[0], [0], [0.5 - wall / 2]], device=model.device)
    before = model.sdf.distance(floor).item()
    assert concavities.move(scene, 0.3, torch.zeros_like(model.sdf.grid.table), np.zeros((0, 3)), None)
    assert least < model.sdf.distance(floor).item() - before < most


@pytest.mark.parametrize(("room", "least", "most"), [(0.0, -0.001, 0.001), (0.005, 0.004, 0.006), (0.1, 0.009, 0.0125)])
def test_a_concavity_rises_no_further_than_the_hull(variant, room, least, most):
    model, scene, concavities = bowls(0.15)
    hull = sample_field(lambda points: 0.425 - room - points.norm(dim=0), model.device, 128)
    floor = torch.tensor([[0], [0], [0.425]], device=model.device)
    before = model.sdf.distance(floor).item()
    assert concavities.move(scene, -0.3, torch.zeros_like(model.sdf.grid.table), np.zeros((0, 3)), hull)
    assert least < before - model.sdf.distance(floor).item() < most


def test_many_small_dents_are_not_moved_as_one_concavity(variant):
    model, scene, concavities = bowls(0.06, 0.12, [(x, y, 0) for x in (-0.4, 0, 0.4) for y in (-0.4, 0, 0.4)])
    assert (enclosure(scene, *scene.shapes()[0].arrays()[:2]) == 1).sum() > 2 * MIN_VERTICES
    assert not concavities.move(scene, 0.3, torch.zeros_like(model.sdf.grid.table), np.zeros((0, 3)), None)
