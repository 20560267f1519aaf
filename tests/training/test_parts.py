import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from iron_mi.backend import torch_device
from iron_mi.capture import View
from iron_mi.fields.grid import GridEncoding
from iron_mi.fields.materials import albedo_of
from iron_mi.kernels.memory import Memory
from iron_mi.plugins.plastic import Cosines, Material, Plastic
from iron_mi.rendering import turntable
from iron_mi.training.losses.image import TileLosses
from iron_mi.training.losses.material import partial_metal, roughness_range, vanishing_diffuse
from iron_mi.training.losses.shape import eikonal
from iron_mi.training.optim.grid_adam import GridAdam
from iron_mi.training.presets import PRESETS
from iron_mi.training.scene.outliers import _judge
from iron_mi.training.scene.rig import Rig


def test_grid_adam_moves_only_what_has_a_gradient_and_clips_an_outlier(variant):
    grid = GridEncoding((2, 4), 4, 1, [1 << 10] * 2).to(torch_device())
    optimiser, row = GridAdam(grid), grid.starts[1] + 3
    optimiser.typical.fill_(1)
    optimiser.set(torch.tensor([[0.1], [0.01]]), epsilon=1.0)
    grid.table.grad[0, 1], grid.table.grad[row, 2], grid.table.grad[1, 0] = 500, -0.01, torch.nan
    grid.touched[[0, row // 2]] = True
    optimiser.step()
    optimiser.step()
    wanted = torch.zeros_like(grid.table)
    # rate·(1 − β₁)·g / (√(1 − β₂)·|g| + ε), with g cut to 2ε
    wanted[0, 1], wanted[row, 2] = -0.1 * 0.4 / (0.05**0.5 * 2 + 1), 0.01 * 0.002 / (0.05**0.5 * 0.01 + 1)
    torch.testing.assert_close(grid.table.data, wanted, atol=1e-7, rtol=1e-4)
    assert not grid.table.grad.any() and not grid.touched.any()


def test_an_edited_entry_loses_its_momentum_and_keeps_its_scale(variant):
    grid = GridEncoding((2,), 4, 1, [1 << 10]).to(torch_device())
    optimiser, edited = GridAdam(grid), torch.zeros_like(grid.table, dtype=torch.bool)
    optimiser.moments.fill_(1)
    edited[3, 1] = True
    optimiser.stop(edited)
    assert torch.equal(optimiser.moments[:, 0].reshape(edited.shape) == 0, edited) and optimiser.moments[:, 1].all()


def total(*terms):
    return sum(dr.sum(term)[0] for term in terms)


def test_the_pyramid_weighs_a_broad_error_above_a_fine_one(variant):
    losses, broad = TileLosses(16, 3, Memory(), torch_device()), dr.full(mi.Color3f, 0.01, 256)
    fine = broad * mi.Float((-1.0) ** np.arange(256, dtype="f4"))
    assert total(*losses.pyramid(broad)) == pytest.approx(3e-4, rel=1e-4)
    assert total(*losses.pyramid(fine)) == pytest.approx(1e-4, rel=0.05)


def test_ssim_of_flat_and_of_equal_pictures(variant):
    dissimilarity = TileLosses(16, 1, Memory(), torch_device()).dissimilarity
    noise = mi.Color3f(mi.PCG32(256).next_float32())
    assert total(dissimilarity(0 * noise + 0.2, 0 * noise + 0.4)) == pytest.approx(0.2, abs=1e-3)
    assert total(dissimilarity(noise, noise)) == pytest.approx(0, abs=1e-5)
    assert total(dissimilarity(noise, 1 - noise)) > 1.5


def test_regularisers(variant):
    assert list(eikonal(mi.Float(1, 3))) == [0, 4]
    assert list(roughness_range(mi.Float(0.1, 0.9))) == pytest.approx([0, 0.4])
    brass, dark = partial_metal(Material(mi.Color3f(mi.Float(0.6, 0.03)), mi.Color3f(1), mi.Float(0.1), mi.Float(1)), 1)
    assert brass == 0 < dark
    mixtures = Material(mi.Color3f(0.6), mi.Color3f(1), mi.Float(0.1), mi.Float(0.05, 0.3, 0.5))
    trace, some, half = partial_metal(mixtures, 0.15)
    assert 0 < trace < some == half < partial_metal(mixtures, 1)[1]


def test_an_object_that_is_one_fifth_white_gets_no_false_gain():
    shown = (torch.arange(1000) < 202).float() * 0.5 + 0.004
    photographed = (torch.arange(1000) < 198).float() * 0.5 + 0.004
    error, gain, *_ = _judge(torch.stack([*[shown] * 3, *[photographed] * 3, *torch.ones(2, 1000)]), 0.002)
    assert gain == pytest.approx(1, abs=0.05) and error < 0.01


def rig_of(count, centre=(0, 0, 0), radius=1.0, exposures=None):
    cameras = turntable(np.array(centre), radius, np.array([0, 1, 0]), count, 32)
    views = [View("", camera, exposure=exposures and exposures[n]) for n, camera in enumerate(cameras)]
    return Rig(cameras, views, np.array(centre), radius)


def test_exposures_start_from_exif_and_a_real_step_outlives_a_steady_camera():
    assert rig_of(3, exposures=[4, 4, 1]).gains()[0].tolist() == pytest.approx([1, 1, 0.25])
    rig = rig_of(6)
    rig.log_exposure.data[:, 0] = torch.tensor([0.2, 0.2, 0.2, 0.2, 0.1, -1.2])
    rig.detect_fixed_exposure()
    rig.fix_gauge()
    assert rig.log_exposure[:, 0].tolist() == pytest.approx([0, 0, 0, 0, 0, -1.4])


@pytest.mark.parametrize(("typical", "kept"), [(0.001, [False, False, True]), (0.005, [True, True, True])])
def test_small_moves_of_the_cameras_are_noise_unless_most_have_moved(typical, kept):
    rig = rig_of(3)
    rig.orbit.data[:, 0] = torch.tensor([typical, typical, 0.02])
    rig.reset_small_moves()
    assert rig.orbit.any(1).tolist() == kept


@pytest.mark.parametrize(
    ("exposures", "steady"), [([0, 0.01, 0, 0.02, -0.2, 0], True), ([0, 0.1, -0.1, 0.2, -0.3, 0.3], False)]
)
def test_exposure_is_held_only_if_most_views_agree(exposures, steady):
    rig = rig_of(6)
    rig.log_exposure.data[:, 0] = torch.tensor(exposures)
    rig.detect_fixed_exposure()
    assert (bool(rig.fixed_exposure), bool((rig.gains() == 1).all())) == (steady, steady)


def test_a_colour_that_overshot_black_can_come_back(sphere):
    sphere.materials.grid.table.data[:, :3] = -1.6
    points = torch.zeros(3, 1, device=sphere.device)
    sphere.materials(points, points, points).diffuse.sum().backward()
    assert sphere.materials.grid.table.grad[:, 0].sum() > 0


@pytest.mark.parametrize("metallic", [0, 10])
def test_roughness_alone_barely_changes_how_bright_a_surface_is(sphere, metallic):
    points, cosine, seen = torch.zeros(3, 1, device=sphere.device), mi.Float(0.75), []
    for weight in -0.14, 0.14:
        sphere.materials.grid.table.data[:, 3:5] = points.new_tensor([weight, metallic])
        diffuse, specular, *brdf, _ = (value[0].item() for value in sphere.materials(points, points, points))
        material = Material(mi.Color3f(diffuse), mi.Color3f(specular), *map(mi.Float, brdf))
        base, highlight = Plastic().lobes(Cosines(cosine, cosine, cosine, mi.Float(1)), material)
        seen.append((brdf[0], (Plastic().effective(material) * base + highlight).x[0]))
    assert seen[1][0] - seen[0][0] > 0.1
    assert seen[1][1] == pytest.approx(seen[0][1], rel=0.01)


def test_a_colour_far_below_its_specular_tail_is_drawn_back_and_a_dark_one_above_it_is_not(variant):
    colour, one, none = mi.Color3f(mi.Float(1e-4, 0.02)), dr.ones(mi.Float, 2), dr.zeros(mi.Float, 2)
    dr.enable_grad(colour)
    diffuse = albedo_of(colour, one, 0.4 * one, none, none)
    dr.backward(vanishing_diffuse(Material(diffuse, mi.Color3f(one), 0.4 * one, none, none), none))
    assert dr.grad(colour).x[0] < 0 == dr.grad(colour).x[1]


def test_corrections_cannot_carry_the_object_out_of_its_frame():
    centre = np.array([3.0, 4, 5])
    rig = rig_of(7, centre, 2.0)
    cameras = rig.cameras
    rig.orbit.data[0] = torch.tensor([0.01, 0.02, 0])
    turned = Rotation.from_rotvec([0.01, 0.02, 0]).apply(cameras[0].camera_to_world[:3, 3] - centre) + centre
    np.testing.assert_allclose(rig.refined()[0].camera_to_world[:3, 3], turned, atol=1e-4)
    rig.orbit.data[:] = 0.01
    rig.shift.data[:, :2] = (rig.rotation.mT @ torch.tensor([0.1, 0.2, 0.3]))[:, :2]
    rig.log_exposure.data[:] = 1
    rig.fix_gauge()
    for found, wanted in zip(rig.refined(), cameras, strict=True):
        np.testing.assert_allclose(found.camera_to_world, wanted.camera_to_world, atol=1e-3)
    assert (rig.gains() == 1).all()


def test_larger_captures_get_more_steps_except_under_the_papers_schedule():
    default, paper = (
        [PRESETS[name].pace.stretched(1000, 10**power) for power in (6, 9, 10)] for name in ("default", "paper")
    )
    assert 1000 == default[0] < default[1] == default[2]
    assert paper == [1000] * 3
