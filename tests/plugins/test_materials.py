"""Where `neural_roughplastic` takes its materials from."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest


class PositionAsColour:
    def eval(self, p, active):
        return mi.Color3f(p), mi.Color3f(0.6), mi.Float(0.2)


def hit(rest=None, **parameters):
    """The BSDF, and a hit on it at (0.2, 0.4, 0)."""
    bsdf = mi.load_dict({"type": "neural_roughplastic", **parameters})
    bsdf.volume = PositionAsColour()
    shape = mi.load_dict({"type": "cube", "to_world": mi.ScalarTransform4f().translate([0, 0, -1]), "b": bsdf})
    if rest is not None:
        shape.add_attribute("vertex_rest", 3, rest * shape.vertex_count())
    scene = mi.load_dict({"type": "scene", "shape": shape})
    return bsdf, scene.ray_intersect(mi.Ray3f([0.2, 0.4, 1], [0, 0, -1])), scene


def flat(materials):
    return np.concatenate([np.ravel(value) for value in materials])


def test_to_world_places_the_volume_unless_the_mesh_has_rest_positions(variant):
    moved = mi.ScalarTransform4f().translate([0, 0, -0.5])
    for rest, wanted in (None, [0.2, 0.4, 0.5]), ([0.7, 0.8, 0.9], [0.7, 0.8, 0.9]):
        bsdf, si, _scene = hit(rest, to_world=moved)
        np.testing.assert_allclose(np.ravel(bsdf.eval_diffuse_reflectance(si)), wanted, atol=1e-5)


def test_overrides_and_scales_apply_to_the_volume_and_can_be_edited(variant):
    bsdf, si, _scene = hit(alpha=0.4, alpha_scale=0.5, specular_scale=0.5)
    params = mi.traverse(bsdf)
    params["diffuse_scale.value"] = 2
    params.update()
    np.testing.assert_allclose(flat(bsdf.materials(si)), [0.4, 0.8, 0, 0.3, 0.3, 0.3, 0.2], atol=1e-5)


def test_gradients_reach_a_network_that_stands_in_for_the_volume(variant):
    bsdf, si, _scene = hit(diffuse_scale=0.5, alpha=0.4)
    diffuse, alpha = mi.Color3f(0.8), mi.Float(0.1)
    dr.enable_grad(diffuse, alpha)
    found = bsdf.materials(si, True, (diffuse, mi.Color3f(1), alpha))
    dr.backward(found[0].x + found[2])
    np.testing.assert_allclose(flat([diffuse.grad, alpha.grad]), [0.5, 0, 0, 0])


@pytest.mark.parametrize("component", [0, 1])
def test_each_component_is_that_of_stock(variant, component):
    si, context = dr.zeros(mi.SurfaceInteraction3f), mi.BSDFContext()
    si.wi, context.component = mi.Vector3f(0.6, 0, 0.8), component
    found, wanted = (
        flat(mi.load_dict({"type": kind, "distribution": "ggx"}).eval_pdf(context, si, mi.Vector3f(-0.8, 0, 0.6)))
        for kind in ("neural_roughplastic", "roughplastic")
    )
    np.testing.assert_allclose(found, wanted, rtol=0.01)
