"""A cup whose inside has hardly been opened."""

from types import SimpleNamespace

import mitsuba as mi
import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.spatial.transform import Rotation

from iron_mi.backend import torch_device
from iron_mi.fields.config import FieldConfig
from iron_mi.fields.lattice import sample_field
from iron_mi.fields.model import Model
from iron_mi.plugins.handles import shape_dict
from iron_mi.training.edits.hollowing import cavity, mouth
from iron_mi.training.edits.stereo_carving import GAP, MIN_LINES
from iron_mi.training.init.shape import above, beneath, fit_to_lattice
from iron_mi.training.scene.levels import place_of
from iron_mi.training.scene.proxy import Proxy
from iron_mi.training.stereo.lining import grown, sweep_lining
from iron_mi.training.stereo.matching import _consistent
from iron_mi.training.stereo.sightlines import Sightlines
from iron_mi.training.stereo.textures import texture_of

OUTER, INNER, TOP, SIDE, FOCAL, DISTANCE = 0.45, 0.37, 0.4, 256, 640, 3


def tensor(values):
    return torch.tensor(np.array(values), dtype=torch.float32, device=torch_device())


def hull(points):
    return torch.maximum(points[:2].norm(dim=0) - OUTER, points[2].abs() - TOP)


def dented(points):
    return torch.maximum(hull(points), torch.minimum(0.35 - points[:2].norm(dim=0), points[2] - 0.25))


def views(contrast):
    """With 3% of noise."""
    rng, textures, cameras = np.random.default_rng(0), [], []
    grain, (y, x) = gaussian_filter(rng.normal(size=(160,) * 3), 1.2), np.indices((SIDE, SIDE)) + 0.5
    K = np.array([[FOCAL, 0, SIDE / 2], [0, FOCAL, SIDE / 2], [0, 0, 1]])
    turns = Rotation.from_euler("ZX", [(15 * index, -130) for index in range(24)], degrees=True).as_matrix()
    for turn, eye in zip(turns, eyes := -DISTANCE * turns[..., 2], strict=True):
        rays = np.dstack([x, y, np.ones_like(x)]) @ (turn @ np.linalg.inv(K)).T
        square, along = np.square(rays[..., :2]).sum(2), -rays[..., :2] @ eye[:2]
        depth = (along + np.sqrt((along**2 - square * (eye[:2] @ eye[:2] - INNER**2)).clip(0))) / square
        paint = map_coordinates(grain, 80 + 150 * (eye + rays * depth[..., None]).transpose(2, 0, 1), order=1)
        picture = 0.2 * (1 + contrast * paint / grain.std()) * rng.normal(1, 0.03, x.shape)
        texture = texture_of(np.dstack([picture] * 3 + [np.ones_like(x)]), (0, 0), (SIDE, SIDE))
        textures.append(texture.to(torch_device()))
        cameras.append(K @ np.column_stack([turn.T, -turn.T @ eye]))
    return SimpleNamespace(textures=textures, cameras=lambda: tensor(cameras), eyes=lambda: tensor(eyes))


def proxy(shape):
    model = Model(FieldConfig(sdf_levels=(64, 128), material_levels=(4,))).to(torch_device())
    fit_to_lattice(model.sdf, sample_field(shape, model.device, 128))
    return Proxy(mi.load_dict({"type": "scene", "object": shape_dict(model, resolution=192, material_resolution=4)}))


def lining(mesh, contrast):
    return sweep_lining(mesh, views(contrast), sample_field(hull, torch_device(), 128), DISTANCE / FOCAL)


def sightlines(ends, entries):
    return Sightlines(ends, entries, ends[0] < 9, ends[0] > 9, ends[:, :0])


def test_a_lining_fainter_than_the_noise_is_found_and_the_space_within_it_emptied(variant):
    ends, entries, thickness = lining(mesh := proxy(dented), 0.012)
    assert ((ends[:2].norm(dim=0) - INNER).abs() < 2 * DISTANCE / FOCAL).float().mean() > 0.9
    assert ends.shape[1] > MIN_LINES
    assert ends[2].quantile(0.05) < 0  # the views reach down to about -0.2

    hollow = cavity(mesh, sightlines(ends, entries), thickness, sample_field(hull, ends.device, 128), 128)
    emptied = place_of(hollow.nonzero().T, 128)
    # Lines that cross the middle are still at 0.1 there.
    assert emptied[2, emptied[:2].norm(dim=0) < 0.05].min() < -0.05
    assert emptied[:2].norm(dim=0).max() < INNER + 0.02 and emptied[2].min() > ends[2].min() - 2 / 128


@pytest.mark.parametrize("is_pitted", [False, True])
def test_a_wall_goes_on_beyond_its_matches_and_round_a_pit_in_the_outside(variant, is_pitted):
    pit = tensor([[-OUTER], [0], [0]])
    mesh = proxy(lambda points: dented(points).maximum(0.12 * is_pitted - (points - pit).norm(dim=0)))
    x, _, z = mesh.vertices.T
    matched = (x > -0.3) & (np.abs(z) < 0.2)
    ends = tensor((mesh.vertices - (OUTER - INNER) * mesh.normals)[matched].T)
    lines = sightlines(ends, tensor([[0], [0], [0.25]]).expand_as(ends))
    hollow = cavity(mesh, lines, matched * (OUTER - INNER), sample_field(hull, ends.device, 128), 128)
    emptied = place_of(hollow.nonzero().T, 128)
    assert -0.2 - 3 / 128 < emptied[2].min() <= emptied[2, emptied[:2].norm(dim=0) < 0.05].min() < -0.17  # no dome
    if is_pitted:
        assert 0.12 + OUTER - INNER < (emptied - pit).norm(dim=0).min() < OUTER  # the axis is hollow
    else:  # the nearest match is 0.37 from there, of which a tenth is added to the wall
        assert emptied[0].min().item() == pytest.approx(0.037 - INNER, abs=2 / 128)


def test_shreds_between_the_lines_through_an_opening_are_emptied_and_no_wall():
    x, y = tensor(np.mgrid[-0.2:0.2:80j, -0.2:0.2:80j]).flatten(1)
    entries = torch.stack([x, y, 0 * x + 0.25])[:, x.hypot(y) > 0.05]
    past = tensor([[0], [0], [-0.2]]).expand(3, 50)  # these have entered just beyond their ends
    lines = sightlines(torch.cat([entries - tensor([[0], [0], [0.3]]), past], 1), torch.cat([entries, past - 0.01], 1))
    emptied = place_of(mouth(lines, sample_field(hull, x.device, 128), 128, GAP).nonzero().T, 128)
    assert (emptied - tensor([[0], [0], [0.33]])).norm(dim=0).min() < 2 / 128
    assert emptied[2].min() > 0.25 and emptied[:2].abs().max() < 0.2 + 2 / 128


def test_faint_matches_count_only_in_a_sheet_with_enough_seeds(variant):
    mesh = proxy(hull)
    x, _, z = mesh.vertices.T
    steps, candidates = (20 * z).astype(int) + 30 * (x > 0), np.abs(z) < 0.3  # two slanting sheets
    seeds = (x > 0.4) & (np.abs(z) < 0.1)
    seeds[np.flatnonzero(candidates & (x < 0))[:5]] = True
    np.testing.assert_array_equal(grown(mesh, seeds, candidates, steps), candidates & (x > 0))


def test_noise_is_no_lining_and_a_closed_object_has_none(variant):
    assert lining(proxy(dented), 0).ends.shape[1] < MIN_LINES  # fewer are ignored
    assert lining(proxy(hull), 0.1) is None


def test_a_wall_that_no_photograph_shows_has_no_lining(variant, monkeypatch):
    monkeypatch.setattr("iron_mi.training.stereo.lining.MIN_SIGHTINGS", 13)  # of 24 views, at most half face a wall
    assert lining(proxy(dented), 0.012).ends.shape[1] < MIN_LINES


def test_views_from_the_far_side_do_not_confirm_a_match():
    alike = torch.block_diag(torch.ones(3, 3), torch.ones(1, 1)) > 0
    assert _consistent(torch.full((3, 4), 0.5), torch.arange(4), alike, 3).tolist() == [True, True, True, False]
    assert not _consistent(torch.zeros(3, 0), torch.arange(0), alike, 3).numel()


def test_each_support_cuts_the_hull():
    floors = tensor([[0, 0, 1, -0.25], [-1, 0, 0, -0.125], [0, 0, 0, -2]])
    cut = above(sample_field(hull, torch_device(), 32), floors)
    low, high = (cut.corner + (cut.values <= 0).nonzero().T * cut.spacing).aminmax(dim=1)
    np.testing.assert_allclose([low.tolist(), high.tolist()], [[-0.4375, -0.4375, -0.25], [0.125, 0.4375, 0.375]])


def test_a_support_that_cuts_the_object_sinks_to_its_points_and_not_to_the_rooms():
    floors, solid = tensor([[0, 0, 1, -0.25], [-1, 0, 0, -0.44]]), sample_field(hull, torch_device(), 32)
    points = tensor([[0, 0, -0.3]] * 5 + [[0.9, 0, -0.6]] * 5).T
    np.testing.assert_allclose(beneath(floors, solid, points)[:, 3].tolist(), [-0.3, -0.44], rtol=1e-5)
    assert beneath(floors, solid, points[:, 5:]).equal(floors)
