import mitsuba as mi
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from iron_mi.backend import torch_device
from iron_mi.fields.grid import GridEncoding
from iron_mi.fields.materials import Materials
from iron_mi.plugins.plastic import Plastic
from iron_mi.rendering import turntable
from iron_mi.training import losses
from iron_mi.training.grid_adam import GridAdam
from iron_mi.training.rig import Rig
from iron_mi.training.settings import PRESETS


def test_grid_adam_moves_only_what_has_a_gradient(variant):
    grid = GridEncoding((2, 4), 4, 1, [1 << 10] * 2).to(torch_device())
    optimiser, row = GridAdam(grid), grid.starts[1] + 3
    grid.table.grad[0, 1], grid.table.grad[row, 2], grid.table.grad[1, 0] = 5, -0.01, torch.nan
    optimiser.step([0.1, 0.01])
    optimiser.step([0.1, 0.01])
    wanted = torch.zeros_like(grid.table)
    wanted[0, 1], wanted[row, 2] = -0.2, 0.02  # (1 − β₁) / √(1 − β₂) = 2
    torch.testing.assert_close(grid.table.data, wanted)
    assert not grid.table.grad.any()


def test_a_clipped_pixel_is_a_lower_bound():
    photograph, render = torch.tensor([1.0, 1.0, 0.5]), torch.tensor([3.0, 0.2, 3.0])
    assert losses.unclip(photograph, render, torch.tensor(1.0)).tolist() == [3.0, 1.0, 0.5]


def test_the_pyramid_weighs_a_broad_error_above_a_fine_one():
    broad = torch.full((1, 16, 16), 0.01)
    fine = broad * (-1) ** torch.arange(16)
    assert losses.pyramid_l2(broad, 3) == pytest.approx(3e-4)
    assert losses.pyramid_l2(fine, 3) == pytest.approx(1e-4, rel=0.05)


def test_ssim_of_flat_and_of_equal_pictures():
    a, b, noise = torch.full((16, 16), 0.2), torch.full((16, 16), 0.4), torch.rand(16, 16)
    assert losses.dissimilarity(a, b) == pytest.approx(0.2, abs=1e-3)
    assert losses.dissimilarity(noise, noise) == pytest.approx(0, abs=1e-5)
    assert losses.dissimilarity(noise, 1 - noise) > 1.5


def test_priors():
    assert losses.eikonal(torch.tensor([[0.0, 3], [1, 0], [0, 0]])) == pytest.approx(2)
    assert losses.roughness_range(torch.tensor([0.1, 0.9])) == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("exposures", "steady"), [([0, 0.01, 0, 0.02, -0.3, 0], True), ([0, 0.1, -0.1, 0.2, -0.3, 0.3], False)]
)
def test_exposure_is_held_only_if_most_views_agree(exposures, steady):
    rig = Rig(turntable(np.zeros(3), 1.0, np.array([0, 1, 0]), 6, 32), [0] * 6, np.zeros(3), 1.0)
    rig.log_exposure.data[:, 0] = torch.tensor(exposures)
    rig.detect_steady_exposure()
    assert (bool(rig.steady_exposure), bool((rig.gains() == 1).all())) == (steady, steady)


def test_an_albedo_that_overshot_black_can_come_back(sphere):
    sphere.materials.grid.table.data[:, :3] = -2
    points = torch.zeros(3, 1, device=sphere.device)
    losses.encode(sphere.materials(points, points, points).diffuse, 0.005).sum().backward()
    assert sphere.materials.grid.table.grad[:, 0].sum() > 0.5


def test_roughness_alone_barely_changes_how_bright_a_surface_is(sphere):
    points, cosine, seen = torch.zeros(3, 1, device=sphere.device), mi.Float(0.8), []
    for weight in -0.07, 0.07:
        sphere.materials.grid.table.data[:, 3] = weight
        diffuse, _, alpha = (value[0].item() for value in sphere.materials(points, points, points))
        base, coat = Plastic().lobes(cosine, cosine, cosine, mi.Float(1), mi.Float(alpha))
        seen.append((alpha, (diffuse * base + coat)[0]))
    assert seen[1][0] - seen[0][0] > 0.1
    assert seen[1][1] == pytest.approx(seen[0][1], rel=0.01)


def test_a_small_step_in_brightness_is_offered_to_roughness_and_a_large_one_is_not():
    diffuse = torch.tensor([[0.6, 0.9, 0.5, 0.01]] * 3, requires_grad=True)
    alpha = torch.full((1, 4), 0.25, requires_grad=True)
    losses.unexplained_steps(Materials(diffuse, alpha, alpha)).backward()
    lighter, white, darker, _ = alpha.grad[0].tolist()
    assert darker < 0 < 100 * white < lighter
    assert diffuse.grad is None


def test_corrections_cannot_carry_the_object_out_of_its_frame():
    centre = np.array([3.0, 4, 5])
    cameras = turntable(centre, 2.0, np.array([0, 1, 0]), 7, 32)
    rig = Rig(cameras, [0] * 7, centre, 2.0)
    rig.orbit.data[0] = torch.tensor([0.01, 0.02, 0])
    turned = Rotation.from_rotvec([0.01, 0.02, 0]).apply(cameras[0].camera_to_world[:3, 3] - centre) + centre
    np.testing.assert_allclose(rig.refined()[0].camera_to_world[:3, 3], turned, atol=1e-4)
    rig.orbit.data[:] = 0.01
    rig.shift.data[:, :2] = (rig.rotation.mT @ torch.tensor([0.1, 0.2, 0.3]))[:, :2]
    rig.log_exposure.data[:] = 1
    rig.hold_frame()
    for found, wanted in zip(rig.refined(), cameras, strict=True):
        np.testing.assert_allclose(found.camera_to_world, wanted.camera_to_world, atol=1e-3)
    assert (rig.gains() == 1).all()


def test_larger_captures_get_more_steps_except_under_the_papers_schedule():
    default, paper = PRESETS["default"].surface, PRESETS["paper"].surface
    stretches = [default.steps_for(views * 512**2) / default.steps for views in (25, 100, 120, 1000)]
    assert stretches == [1, 1, 1.2, 1.5]
    assert paper.steps_for(10**9) == 50_000
