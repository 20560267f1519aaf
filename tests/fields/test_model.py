import numpy as np
import pytest
import torch
import trimesh

from iron_mi.backend import torch_device
from iron_mi.fields.config import FieldConfig
from iron_mi.fields.lattice import extract_surface, main_bodies
from iron_mi.fields.materials import Materials, albedo_of, off_specular_of
from iron_mi.fields.mlp import softplus
from iron_mi.fields.model import Model


@pytest.mark.parametrize(("kind", "hidden"), [("grid", 0), ("grid", 16), ("paper", 0)])
def test_the_gradient_is_the_derivative_of_the_distance(variant, kind, hidden):
    torch.manual_seed(0)
    model = Model(FieldConfig(kind, sdf_levels=(4, 8), material_levels=(4,), hidden=hidden)).to(torch_device())
    if kind == "grid":
        for weights in model.sdf.parameters():
            weights.data.normal_(0, 0.5)
    points = (torch.rand(3, 100, device=model.device) - 0.5).requires_grad_()
    (wanted,) = torch.autograd.grad(model.sdf.distance(points).sum(), points)
    torch.testing.assert_close(model.sdf.local(points.detach()).gradient, wanted, atol=1e-4, rtol=1e-4)


def test_the_paper_networks_are_those_of_its_appendix():
    model = Model(FieldConfig("paper"))

    def inputs(network):
        return [layer.in_features for layer in network.hidden]

    assert inputs(model.sdf.mlp) == [39, 256, 256, 256, 256 + 39, 256, 256, 256]
    assert model.sdf.mlp.head.out_features == 257
    assert inputs(model.materials.diffuse) == [349, 256, 256, 256, 256 + 349, 256, 256, 256]
    assert inputs(model.materials.specular) == inputs(model.materials.roughness) == [298, 256, 256, 256]


def test_the_paper_sdf_has_no_subnormal_derivatives():
    values = torch.linspace(-2, 2, 4001, requires_grad=True)
    (slopes,) = torch.autograd.grad(softplus(values).sum(), values)
    assert slopes[slopes > 0].min() > 1e-10
    torch.testing.assert_close(softplus(values), torch.nn.functional.softplus(values, beta=100), rtol=0, atol=1e-10)


def test_the_initial_surface_is_a_closed_outward_sphere(sphere):
    mesh = trimesh.Trimesh(*extract_surface(sphere, 128))
    assert mesh.is_watertight
    assert mesh.volume == pytest.approx(np.pi / 6, rel=2e-3)


def test_a_surface_that_leaves_the_bounds_is_closed_there(sphere):
    sphere.sdf.initial_radius = 2
    mesh = trimesh.Trimesh(*extract_surface(sphere, 64))
    assert mesh.is_watertight
    assert np.linalg.norm(mesh.vertices, axis=1).max() < 1


def test_debris_and_voids_go_but_a_second_object_and_a_rod_stay():
    def ball(radius, x, subdivisions):
        return trimesh.creation.icosphere(subdivisions, radius).apply_translation([x, 0, 0])

    void = ball(0.2, -0.4, 3)
    void.invert()
    rod = trimesh.creation.cylinder(0.01, 0.5, sections=8).apply_translation([-0.08, 0.1, 0])
    parts = [ball(0.3, -0.4, 4), ball(0.2, 0.3, 3), rod, ball(0.02, 0, 1), void, ball(0.2, 0.79, 3)]
    whole = trimesh.util.concatenate(parts)
    kept = trimesh.Trimesh(*main_bodies(np.array(whole.vertices), np.array(whole.faces)))
    assert kept.volume == pytest.approx(sum(part.volume for part in parts[:3]))


@pytest.mark.parametrize(("alpha", "metallic"), [(0.05, 0.0), (0.9, 0.0), (0.3, 1.0)])
def test_the_off_specular_colour_includes_the_specular_tail(alpha, metallic):
    off_specular, *brdf = torch.tensor([0.03, 1.0, alpha, metallic, 0.2])
    assert off_specular_of(Materials(albedo_of(off_specular, *brdf), *brdf, None)) == pytest.approx(0.03, rel=0.01)


def test_without_a_flash_a_metals_albedo_does_not_depend_on_its_roughness():
    colour, one, alpha = torch.tensor(0.5), torch.ones(2), torch.tensor([0.05, 0.5])
    assert albedo_of(colour, one, alpha, one, 0 * one, unlit=1).tolist() == pytest.approx([0.5, 0.5])
