"""Which evidence counts, and for how much."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
import torch

from iron_mi.backend import torch_device
from iron_mi.capture.model import View
from iron_mi.fields.lighting import Lighting
from iron_mi.fields.materials import albedo_of
from iron_mi.integrators.rendered import ShadedPoints
from iron_mi.kernels.memory import Memory
from iron_mi.plugins.bridge import Shading
from iron_mi.plugins.plastic import Cosines, Material, Plastic
from iron_mi.rendering import turntable
from iron_mi.training.init.materials import _flash_costs
from iron_mi.training.losses import material as regularisers
from iron_mi.training.losses.pairs import Pairs
from iron_mi.training.scene.response import USUAL_TONE, CameraResponse, unusual_tone
from iron_mi.training.scene.rig import Rig
from iron_mi.training.stages.probes import share_of


def change_with_roughness(damping, degrees):
    """Of the logarithm of a white coat's brightness under the flash, while its off-specular colour stays."""
    plastic, alpha, none = Plastic(base_damping=damping), mi.Float(0.3), mi.Float(0)
    dr.enable_grad(alpha)
    material = Material(albedo_of(mi.Color3f(0.5), 1.0, alpha, none, none), mi.Color3f(1), alpha, none, none)
    cosine = dr.cos(dr.deg2rad(mi.Float(degrees)))
    base, highlight = plastic.lobes(Cosines(cosine, cosine, cosine, mi.Float(1)), material)
    value = material.diffuse.x * base + highlight.x
    dr.backward(dr.log(value))
    return value[0], dr.grad(alpha)[0]


def test_a_damped_base_leaves_the_roughness_to_the_highlight(variant):
    (value, true), (same, half), (_, steady) = (change_with_roughness(share, 60) for share in (0, 0.5, 1))
    assert same == value and true < -0.1
    assert (half, steady) == pytest.approx((true / 2, 0), abs=0.01)
    assert change_with_roughness(1, 0)[1] < -1


def roughness_gradients():
    """In α, for a darker and a brighter point of one metal, which are each other's partner."""
    alpha, one = mi.Float(0.2, 0.2), dr.ones(mi.Float, 2)
    dr.enable_grad(alpha)
    material = Material(mi.Color3f(mi.Float(0.5, 0.7)), mi.Color3f(one), alpha, one, 0 * one)
    seen = ShadedPoints(dr.zeros(mi.Point3f, 2), Shading(mi.Normal3f(0, 0, one), material, None, one), one > 0, None)
    dr.backward(regularisers.brdf_variation(material, Pairs(seen, mi.Int32(1, 0), 1.0), 0.0))
    return list(dr.grad(alpha))


def test_a_darker_patch_of_metal_is_drawn_to_a_higher_polish(variant, monkeypatch):
    darker, brighter = roughness_gradients()
    assert darker > 0 > brighter
    monkeypatch.setattr(regularisers, "ALBEDO_WEIGHT", 0)
    assert roughness_gradients() == [0, 0]


@pytest.mark.parametrize(("misfit", "chosen"), [(0.012, 0), (0.1, 1)])
def test_curves_outweigh_the_usual_albedo_only_if_they_are_matched_closely(misfit, chosen):
    misfits, brightest = misfit * torch.tensor([[1.0], [1.15]]), torch.tensor([0.95, 0.48])
    assert _flash_costs(misfits, torch.ones(1), brightest).argmin() == chosen


def test_a_few_known_points_get_few_probes():
    assert [share_of(torch.zeros(3, count), 256) for count in (4, 80, 10**5)] == [1, 10, 256]


def test_a_cameras_shoulder_is_free_but_its_contrast_is_not():
    usual = torch.tensor(USUAL_TONE)
    shoulder = torch.tensor([0.02, -0.38, 0.03])  # as fitted to the photographs of a skull, without a prior
    contrast = usual + torch.tensor([(shoulder - usual).norm(), 0, 0])
    assert unusual_tone(usual) == 0 < 10 * unusual_tone(shoulder) < unusual_tone(contrast)


def test_the_cameras_response_is_undone_with_its_tone_curve(variant):
    camera = turntable(np.zeros(3), 1, np.array([0, 1, 0]), 1, 64)[0]
    lighting, rig = Lighting().to(torch_device()), Rig([camera], [View("", camera)], np.zeros(3), 1).to(torch_device())
    lighting.response.data.copy_(torch.tensor(USUAL_TONE))
    response = CameraResponse(lighting, rig, Memory(), toned=True)
    response.leaf.refresh()
    radiance, place = mi.Color3f(0.01, 0.1, 0.7), (mi.UInt32(0), mi.Point2i(5, 9))
    colour = response(radiance, *place, mi.Bool(True))
    assert colour.x[0] < 0.008 and dr.allclose(response.radiance(colour, *place), radiance, rtol=2e-3)
