"""The parts of `--preset fine` that need no fit."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.spatial import Delaunay
from scipy.special import ndtr

from iron_mi.capture import Camera, Photographs
from iron_mi.training.asset_sizes import asset_sizes
from iron_mi.training.data.blur import lens_blur
from iron_mi.training.detail.evidence import Quadratic
from iron_mi.training.detail.nodes import BAND
from iron_mi.training.edits.integration import solve_heights
from iron_mi.training.fading import faded, trust_in
from iron_mi.training.presets import PRESETS


def photographs(grey, white=np.inf):
    pixels = np.column_stack([*[grey.ravel()] * 3, np.ones(grey.size)]).astype(np.float16)
    camera = Camera(*grey.shape, np.eye(3), np.eye(4))
    return Photographs((camera,), pixels, np.array([0]), np.array([white]), np.array([False]))


def rings(blur):
    """Steps in every direction, and at every phase."""
    radius = np.hypot(*(np.indices((256, 256)) - 127.3))
    return 0.2 + 0.5 * ndtr((np.abs(radius % 32 - 16) - 8) / blur)


@pytest.mark.parametrize("blur", [0.5, 0.7, 0.9])
def test_the_blur_of_steps_is_measured_through_noise(blur):
    noisy = rings(blur) + np.random.default_rng(0).normal(0, 0.003, (256, 256))
    assert lens_blur(photographs(noisy), [0]) == pytest.approx(blur, abs=0.07)


def test_clipped_steps_and_smooth_pictures_say_nothing_of_blur():
    assert lens_blur(photographs(np.minimum(rings(0.9), 0.5), white=0.5), [0]) is None
    assert lens_blur(photographs(np.full((256, 256), 0.5)), [0]) is None


def test_slopes_give_a_bump_its_height_and_one_sure_height_places_it():
    places = np.indices((41, 41)).reshape(2, -1).T / 20 - 1
    mesh = SimpleNamespace(vertices=np.column_stack([places, 0 * places[:, 0]]), faces=Delaunay(places).simplices)
    bump = 0.05 * np.exp(-8 * np.square(places).sum(1))
    wanted = torch.tensor(np.column_stack([16 * places * bump[:, None], 0 * bump, bump + 0.02]))
    sureness = torch.tensor([1.0, 1, 1, 0]).double().repeat(len(bump), 1)
    sureness[0, 3] = 1  # a corner, where the bump is flat
    evidence = Quadratic(sureness.diag_embed(), sureness * wanted, torch.ones(len(bump)))
    np.testing.assert_allclose(solve_heights(mesh, evidence, 0 * bump), bump + 0.02, atol=0.001)
    assert np.abs(solve_heights(mesh, evidence, np.full(len(bump), 1e5))).max() < 0.001


def test_priors_fade_only_as_far_as_shading_is_explained():
    options = PRESETS["fine"].surface
    assert faded(options, trust_in(np.inf)) == faded(options, trust_in(0.15)) == options
    half, full = faded(options, trust_in(0.035)), faded(options, trust_in(0.01))
    for name in "smoothness", "black":
        assert getattr(options, name) > getattr(half, name) > getattr(full, name) >= 0


def test_an_asset_grows_with_the_detail():
    def ball(pixels):
        """As wide as the bounds."""
        return SimpleNamespace(cells=pixels, codes=range(int(np.pi * pixels**2 * 2 * BAND)))

    least = PRESETS["fine"]
    assert asset_sizes(None, least) == asset_sizes(ball(100), least)
    assert asset_sizes(None, least) == (least.mesh_resolution, least.faces, least.texture_size)
    cells, faces, side = asset_sizes(ball(1500), least)
    assert cells > least.mesh_resolution and faces > least.faces and side == 4096
