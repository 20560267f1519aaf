import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

from iron_mi.backend import torch_device
from iron_mi.training.stereo.plane_sweep import Blocks, Neighbour, sweep
from iron_mi.training.stereo.sightlines import Sightlines, merged
from iron_mi.training.stereo.textures import texture_of

SIDE = 96
SHADING = 0.1 + 0.2 * np.sin(np.linspace(0, 3, SIDE)) * np.ones((SIDE, 1))
GRAIN = gaussian_filter(np.random.default_rng(0).normal(size=(SIDE, SIDE)), 1.0)


def tensor(values):
    return torch.tensor(values, device=torch_device())


def texture(picture):
    return texture_of(np.dstack([picture] * 3 + [np.ones_like(picture)]), (0, 0), (SIDE, SIDE)).to(torch_device())


def depths(first, second):
    """With a neighbour that shows at x + 14625 / z − 97.5 what lies at x and at a depth of z."""
    place = torch.cartesian_prod(*[tensor(range(8, 16))] * 2).T
    transfer = tensor([[1, 0, -97.5, 14625], [0, 1, 0, 0], [0, 0, 1, 0]])
    return sweep(texture(first), Blocks(place, torch.full_like(place[0], 100)), [Neighbour(texture(second), transfer)])


def test_a_faint_texture_gives_its_depth_whatever_the_shading(variant):
    found, clear = depths(SHADING * (1 + 0.15 * GRAIN), 0.6 * SHADING.T * np.roll(1 + 0.15 * GRAIN, 4, 1))
    assert clear.all()
    assert found.cpu().numpy() == pytest.approx(14625 / 101.5, abs=0.5)


def test_shading_alone_gives_no_depth(variant):
    assert not depths(SHADING, SHADING)[1].any()


def test_stripes_are_not_isotropic(variant):
    stripes, spots = (texture(0.2 + 0.1 * part).isotropic.float().mean() for part in (GRAIN[:1].repeat(SIDE, 0), GRAIN))
    assert stripes < 0.01 and spots > 0.95


def test_a_match_behind_a_better_attested_surface_is_dropped(variant):
    points = tensor([[0.0, 0, 0.3]] * 20 + [[0, 0, 0], [0.5, 0, 0]]).T
    entries = torch.cat([points[:2], torch.full_like(points[:1], 0.5)])
    kept = Sightlines(points, entries, points[0] < 1, points[0] > 1, points[:, :0]).unhidden().points
    assert kept[:, 20:].T.tolist() == [[0.5, 0, 0]]


def test_near_matches_merge_and_a_lone_one_goes(variant):
    found = merged(tensor([[0.11, 0.1, 0.1], [0.13, 0.1, 0.1], [0.5, 0.5, 0.5]]).T, 0.1)
    assert found.flatten().tolist() == pytest.approx([0.12, 0.1, 0.1])
