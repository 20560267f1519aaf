"""Where `neural_roughplastic` takes its materials from."""

from types import SimpleNamespace

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest

from iron_mi.plugins.handles import shape_dict
from iron_mi.plugins.live import live_materials
from iron_mi.plugins.plastic import Material
from iron_mi.plugins.rest import rest_attributes


class PositionAsColour:
    def eval(self, p, active):
        finish = map(mi.Float, (0.2, 0.7, 0.3))
        return Material(mi.Color3f(p), mi.Color3f(0.6), *finish), mi.Vector3f(0.1, 0.2, 0)


def hit(rest=None, **parameters):
    """The BSDF, and a hit on it at (0.2, 0.4, 0)."""
    bsdf = mi.load_dict({"type": "neural_roughplastic", **parameters})
    bsdf.volume = PositionAsColour()
    shape = mi.load_dict({"type": "cube", "to_world": mi.ScalarTransform4f().translate([0, 0, -1]), "b": bsdf})
    if rest is not None:
        faces = np.array(shape.faces_buffer()).reshape(-1, 3)
        for name, values in rest_attributes(np.tile(rest, (shape.vertex_count(), 1)), faces, False).items():
            shape.add_attribute(name, 3, values.ravel())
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
    bsdf, si, _scene = hit(alpha=0.4, alpha_scale=0.5, specular_scale=0.5, matte=0.9, relief_scale=2.0)
    params = mi.traverse(bsdf)
    params["diffuse_scale.value"] = 2
    params.update()
    material, normal_map = bsdf.materials(si)
    np.testing.assert_allclose(flat(material), [0.4, 0.8, 0, 0.3, 0.3, 0.3, 0.2, 0.7, 0.9], atol=1e-5)
    np.testing.assert_allclose(np.ravel(normal_map), [0.2, 0.4, 0], atol=1e-5)


def test_to_world_turns_the_normal_map_and_its_scale_leaves_the_slope(variant):
    bsdf, si, _scene = hit(to_world=mi.ScalarTransform4f().rotate([0, 0, 1], 90).scale(3))
    np.testing.assert_allclose(np.ravel(bsdf.materials(si)[1]), [-0.2, 0.1, 0], atol=1e-5)


def test_to_world_can_be_edited(variant, stored):
    bsdf, si, _scene = hit(filename=str(stored))
    params = mi.traverse(bsdf)
    params["to_world"] = mi.Transform4f().translate([0, 0, -0.5])
    params.update()
    np.testing.assert_allclose(np.ravel(bsdf.eval_diffuse_reflectance(si)), [0.2, 0.4, 0.5], atol=1e-5)


def test_attributes_come_from_the_fields_unless_they_were_given(variant):
    _, si, _scene = hit(matte=0.9, alpha_scale=0.5)
    bsdf, names = si.bsdf(), ["specular_reflectance", "alpha", "metallic", "matte", "alpha_scale", "other"]
    assert [bsdf.has_attribute(name)[0] for name in names] == [True] * 5 + [False]
    np.testing.assert_allclose(
        flat(bsdf.eval_attribute_1(name, si) for name in names), [0.6, 0.2, 0.7, 0.9, 0.5, 0], 1e-5
    )
    for read in bsdf.eval_attribute, bsdf.eval_attribute_3:
        np.testing.assert_allclose(np.ravel(read("diffuse_reflectance", si)), [0.2, 0.4, 0], atol=1e-5)


@pytest.mark.parametrize("instanced", [False, True])
@pytest.mark.parametrize("scale", [[2, 2, 2], [-2, 2, 2]], ids=["turned", "mirrored"])
def test_a_placed_neural_sdf_reads_its_materials_at_rest(sphere, instanced, scale):
    place = mi.ScalarTransform4f().translate([0.3, 0, 0]).rotate([0, 0, 1], 90).scale(scale)
    shape = mi.load_dict(shape_dict(sphere, resolution=64, **({} if instanced else {"to_world": place})))
    shape.materials.eval = PositionAsColour().eval
    parts = {"object": shape}
    if instanced:
        parts = {"group": mi.load_dict({"type": "shapegroup", **parts})}
        parts["copy"] = {"type": "instance", "to_world": place, "group": parts["group"]}
    scene = mi.load_dict({"type": "scene", **parts})
    si = scene.ray_intersect(mi.Ray3f([0.1, 0.5, 3], [0, 0, -1]))
    material, normal_map = shape.bsdf().materials(si)
    np.testing.assert_allclose(np.ravel(material.diffuse), place.inverse() @ np.ravel(si.p).tolist(), atol=1e-5)
    np.testing.assert_allclose(np.ravel(normal_map), [-0.2, 0.05 * scale[0], 0], atol=1e-4)


def test_without_fields_there_is_no_metal_matte_or_normal_map(variant):
    material, normal_map = mi.load_dict({"type": "neural_roughplastic"}).materials(dr.zeros(mi.SurfaceInteraction3f))
    assert (material.metallic[0], material.matte[0], normal_map) == (0, 0, None)


def test_gradients_reach_a_network_that_stands_in_for_the_volume(variant):
    bsdf, si, _scene = hit(diffuse_scale=0.5, alpha=0.4, relief_scale=4.0)
    given, normal_map = Material(mi.Color3f(0.8), mi.Color3f(1), *map(mi.Float, (0.1, 0.2, 0.3))), mi.Vector3f(0.1)
    dr.enable_grad(*given, normal_map)
    bsdf.worn.append((None, bsdf.volume))
    with live_materials(SimpleNamespace(materials=bsdf.volume), SimpleNamespace(material=given, normal_map=normal_map)):
        found, slope = bsdf.materials(si)
    dr.backward(found.diffuse.x + found.alpha + 2 * found.metallic + 3 * found.matte + slope.y)
    np.testing.assert_allclose(flat(map(dr.grad, given)), [0.5, 0, 0, 0, 0, 0, 0, 2, 3])
    np.testing.assert_allclose(np.ravel(normal_map.grad), [0, 4, 0])


@pytest.mark.parametrize("component", [0, 1])
def test_each_component_is_that_of_stock(variant, component):
    si, context = dr.zeros(mi.SurfaceInteraction3f), mi.BSDFContext()
    si.wi, context.component = mi.Vector3f(0.6, 0, 0.8), component
    found, wanted = (
        flat(mi.load_dict({"type": kind, "distribution": "ggx"}).eval_pdf(context, si, mi.Vector3f(-0.8, 0, 0.6)))
        for kind in ("neural_roughplastic", "roughplastic")
    )
    np.testing.assert_allclose(found, wanted, rtol=0.01)
