from types import SimpleNamespace

import mitsuba as mi
import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter, map_coordinates

from iron_mi.backend import torch_device
from iron_mi.fields.config import FieldConfig
from iron_mi.fields.lattice import sample_field
from iron_mi.fields.model import Model
from iron_mi.plugins.handles import shape_dict
from iron_mi.rendering import turntable
from iron_mi.training.edits.snapping import displace, fairing, keep_walls
from iron_mi.training.init.shape import DETAIL, fit_to_lattice
from iron_mi.training.scene.proxy import Proxy
from iron_mi.training.stereo.anchors import with_points
from iron_mi.training.stereo.surface_sweep import Sweep, peaks, sweep_surface
from iron_mi.training.stereo.textures import texture_of

SIDE = 256
CAMERAS = turntable(np.zeros(3), 1.0, np.array([0, 1, 0]), 18, SIDE)
PIXEL = np.linalg.norm(CAMERAS[0].camera_to_world[:3, 3]) / CAMERAS[0].K[0, 0]


def proxy_of(distance=None, resolution=96):
    """Without a distance, the ball of radius 0.5."""
    model = Model(FieldConfig(sdf_levels=(64, 128), material_levels=(4,))).to(torch_device())
    if distance is not None:
        fit_to_lattice(model.sdf, sample_field(distance, model.device, 128))
    shape = shape_dict(model, resolution=resolution, material_resolution=4)
    return Proxy(mi.load_dict({"type": "scene", "object": shape}))


def views_of_ball(radius, contrast):
    """Under a flash of another strength in each, with 3% of noise."""
    rng, textures, matrices = np.random.default_rng(0), [], []
    grain = gaussian_filter(rng.normal(size=(128,) * 3), 1.2)
    for camera in CAMERAS:
        matrices.append(camera.K @ np.linalg.inv(camera.camera_to_world)[:3])
        eye, (y, x) = camera.camera_to_world[:3, 3], np.indices((SIDE, SIDE)) + 0.5
        rays = np.dstack([x, y, np.ones_like(x)]) @ np.linalg.inv(matrices[-1][:, :3]).T
        rays /= np.linalg.norm(rays, axis=2, keepdims=True)
        half_chord = np.sqrt((np.square(rays @ eye) - eye @ eye + radius**2).clip(0))
        points = eye - rays * (rays @ eye + half_chord)[..., None]
        albedo = 1 + contrast / grain.std() * map_coordinates(grain, 64 + 100 * points.transpose(2, 0, 1), order=1)
        picture = rng.uniform(0.3, 0.9) * albedo * half_chord * rng.normal(1, 0.03, x.shape)
        textures.append(texture_of(np.dstack([picture] * 3 + [np.ones_like(x)]), (0, 0), (SIDE, SIDE)))
    cameras, eyes = (
        torch.tensor(np.array(rows), dtype=torch.float32, device=torch_device())
        for rows in (matrices, [camera.camera_to_world[:3, 3] for camera in CAMERAS])
    )
    return SimpleNamespace(textures=textures, cameras=lambda: cameras, eyes=lambda: eyes)


@pytest.mark.parametrize("pixels", [-4.4, 2.5])
def test_a_texture_as_faint_as_the_noise_places_the_surface_within_half_a_pixel(variant, pixels):
    mesh = proxy_of()
    sweep = sweep_surface(mesh, views_of_ball(0.5 + pixels * PIXEL, 0.03), PIXEL)
    belt = abs(mesh.normals[:, 1] - 0.2) < 0.3
    assert sweep.confidence[belt].mean() > 0.5
    assert np.median(abs(sweep.heights[belt] / PIXEL - pixels)) < 0.5
    assert sweep.views[mesh.normals[:, 1] < -0.99].max() < 0.1 < sweep.views[belt].min()


def test_noise_and_shading_alone_match_next_to_nothing(variant):
    assert sweep_surface(proxy_of(), views_of_ball(0.5, 0), PIXEL).confidence.mean() < 0.002


@pytest.mark.parametrize(
    ("radius", "per_pixel", "textured", "height", "confidence"),
    [
        (0.49, 0.1, 0, -0.01, 1),
        (0.49, 0.002, 0, 0, 0),
        (0.49, 0, 0, 0, 0),
        (0.45, 0.1, 0, 0, 0),
        (0.49, 0.1, 0.5, 0, 0.5),
    ],
    ids=["dense", "sparse", "none", "far", "overruled by the sweep"],
)
def test_dense_points_anchor_what_the_sweep_has_not_matched(variant, radius, per_pixel, textured, height, confidence):
    mesh, pixel = proxy_of(), 0.004
    points = np.random.default_rng(0).normal(size=(int(per_pixel * mesh.area / pixel**2), 3))
    points *= radius / np.linalg.norm(points, axis=1, keepdims=True)
    zeros = np.zeros(len(mesh.vertices))
    sweep = with_points(Sweep(mesh, zeros, zeros + textured, zeros), points, pixel)
    assert sweep.heights == pytest.approx(height, abs=pixel / 4)
    assert sweep.confidence == pytest.approx(confidence)


def test_a_peak_counts_unless_it_has_a_rival_or_lies_beyond_reach():
    def bump(at):
        return (-((torch.arange(-10.0, 11) - at) ** 2) / 8).exp()

    places, confidence = peaks(2 * torch.stack([bump(2.3), bump(-5) + 0.9 * bump(5), 0.6 * bump(0) + bump(11)]))
    assert confidence.tolist() == pytest.approx([1, 0, 0], abs=0.03)
    assert places[0] == pytest.approx(2.3, abs=0.05)


def shell(points):
    """From 0.47 to 0.53, and open, or its inside would count as a void."""
    return torch.maximum((points.norm(dim=0) - 0.5).abs() - 0.03, -points[2])


@pytest.mark.parametrize("erased", [0.0, 1.0])
def test_the_sides_of_a_wall_move_apart_even_past_its_middle(variant, erased):
    mesh = proxy_of(shell)
    outer = np.linalg.norm(mesh.vertices, axis=1) > 0.5
    moves = np.where(outer, -0.04, 0.02)
    displace(sdf := mesh.scene.shapes()[0].model.sdf, mesh, moves, np.full(len(moves), erased))
    depths = torch.tensor([0.44, 0.45, 0.47, 0.49, 0.5], device=torch_device())
    found = sdf.distance(torch.stack([0 * depths, 0 * depths, depths]))
    assert found[[0, 1, 3, 4]].tolist() == pytest.approx(
        [0.01, 0, 0, 0.01], abs=2 * DETAIL
    )  # the mesh's and the move's
    assert found[2] < -0.01


def test_a_surface_moves_evenly_where_the_sdf_is_too_steep(variant):
    mesh = proxy_of(lambda points: (4 * (points.norm(dim=0) - 0.5)).clamp(max=0.3))
    sdf, count = mesh.scene.shapes()[0].model.sdf, len(mesh.vertices)
    displace(sdf, mesh, np.full(count, 0.02), np.zeros(count))
    moved = torch.tensor(mesh.vertices + 0.02 * mesh.normals, dtype=torch.float32, device=torch_device())
    assert sdf.distance(moved.T.contiguous()).abs().max() / 4 < 2 * DETAIL


@pytest.mark.parametrize(("thinnest", "left"), [(0.01, 0.02), (0.04, 0.04), (0.1, 0.06)])
def test_a_move_leaves_a_wall_its_least_thickness(variant, thinnest, left):
    mesh = proxy_of(shell)
    outer, top = np.linalg.norm(mesh.vertices, axis=1) > 0.5, mesh.vertices[:, 2] > 0.3
    raised = 0.02 + keep_walls(mesh, np.full(len(outer), -0.02), thinnest, np.where(outer, 3, 1))
    outside, inside = (np.median(raised[top & side]) for side in (outer, ~outer))
    assert 0.02 + outside + inside == pytest.approx(left, abs=2 * DETAIL)  # by which the mesh's two sides may be off
    assert outside == pytest.approx(3 * inside, abs=1e-3)


def test_fairing_flattens_ripples_and_keeps_the_size_but_spares_higher_relief(variant):
    mesh = proxy_of(resolution=192)
    ripples = 0.004 * np.sin(100 * mesh.vertices[:, 0])
    left = (ripples + fairing(mesh, ripples, 1))[abs(mesh.vertices[:, 0]) < 0.3]
    assert left.std() < 0.2 * ripples.std() and abs(left.mean()) < 3e-4  # plain smoothing shrinks it by 0.004
    assert abs(fairing(mesh, ripples, 0.001))[abs(mesh.vertices[:, 0]) < 0.3].mean() < 5e-4


def test_erasing_detail_makes_no_solid_far_from_the_surface(variant, monkeypatch):
    mesh = proxy_of()
    monkeypatch.setattr(mesh, "normals_at", lambda _: -mesh.normals)  # as in a fold
    displace(sdf := mesh.scene.shapes()[0].model.sdf, mesh, np.zeros(len(mesh.normals)), np.ones(len(mesh.normals)))
    assert sdf.distance(torch.tensor([[0.535], [0], [0]], device=torch_device())) > 0
