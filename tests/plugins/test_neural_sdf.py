import gc
import shutil
import subprocess
import sys
import weakref

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest

from iron_mi.evaluation.metrics import psnr
from iron_mi.pictures import to_srgb
from iron_mi.plugins.material_volume import Baked

EYE = [0, 2, 2]
LAMP = {"type": "point", "position": EYE, "intensity": 12.0}


def shape(stored, **parameters):
    return {"type": "neural_sdf", "filename": str(stored), "resolution": 96} | parameters


def render(objects, sensor, integrator=None, spp=16):
    scene = mi.load_dict({"type": "scene", "lamp": LAMP, "integrator": integrator or {"type": "path"}} | objects)
    return np.array(mi.render(scene, sensor=sensor, spp=spp))


def test_stock_path_and_flash_are_one_renderer(stored, look):
    objects = {"a": mi.load_dict(shape(stored))}
    stock = render(objects, look(EYE), {"type": "path", "max_depth": 2}, 256)
    ours = render(objects, look(EYE), {"type": "flash", "intensity": 12.0, "offset": [0, 0, 0]})
    assert stock.max() > 0.1
    assert psnr(to_srgb(stock), to_srgb(ours)) > 45


@pytest.mark.parametrize("kind", ["volpath", "direct", "prb", "aov"])
def test_other_stock_integrators_agree_with_path(stored, look, kind):
    direct = {"type": "path", "max_depth": 2}
    others = {
        "direct": {"type": "direct"},
        "aov": {"type": "aov", "aovs": "a:albedo,n:sh_normal", "inner": direct},
    }
    objects = {"a": mi.load_dict(shape(stored))}
    found = render(objects, look(EYE), others.get(kind, direct | {"type": kind}), 64)[..., :3]
    assert psnr(found, render(objects, look(EYE), direct, 64)) > 40


def test_xml_with_a_relative_path_and_several_placed_copies(stored, tmp_path):
    (tmp_path / "a & b").mkdir()
    shutil.copy(stored, tmp_path / "a & b" / "r.safetensors")
    copy = """<shape type="neural_sdf"><string name="filename" value="a &amp; b/r.safetensors"/>
        <integer name="resolution" value="64"/><transform name="to_world">{}</transform>{}</shape>"""
    shared = '<bsdf type="neural_roughplastic" id="b"><string name="filename" value="a &amp; b/r.safetensors"/></bsdf>'
    copies = [
        copy.format('<translate x="0"/>', ""),
        copy.format('<scale x="-2" y="2" z="2"/><translate x="10"/>', '<ref id="b"/>'),
        copy.format('<translate x="20"/>', '<ref id="b"/>'),
    ]
    (tmp_path / "s.xml").write_text(f'<scene version="3.0.0">{shared}{"".join(copies)}</scene>')
    scene = mi.load_file(str(tmp_path / "s.xml"))
    si = scene.ray_intersect(mi.Ray3f(mi.Point3f([0.5, 9, 20.5], 5, 0), mi.Vector3f(0, -1, 0)))
    heights, albedo = np.array(si.p.y), np.array(si.bsdf().eval_diffuse_reflectance(si))
    np.testing.assert_allclose(heights, heights[0] * np.array([1, 2, 1]), atol=1e-4)
    np.testing.assert_allclose(albedo, albedo[:, :1].repeat(3, 1), atol=1e-3)
    assert albedo[0, 0] > 1.5 * albedo[2, 0]  # the crust is brown
    assert dr.all(si.n.y > 0.9)


def test_it_casts_a_shadow_and_takes_any_bsdf(stored, look):
    floor = {
        "type": "rectangle",
        "to_world": mi.ScalarTransform4f().translate([0, -1, 0]).rotate([1, 0, 0], -90).scale(9),
    }
    above = {"lamp": LAMP | {"position": [0, 4, 0]}, "floor": floor}
    red = {"type": "diffuse", "reflectance": {"type": "rgb", "value": [0.8, 0, 0]}}
    sensor, direct = look((0, 0.5, 5)), {"type": "direct"}
    bare, shaded = (
        render(above, sensor, direct),
        render(above | {"a": shape(stored, bsdf=red)}, sensor, direct),
    )
    assert ((bare[..., 0] > 0.02) & (shaded[..., 0] < 1e-3)).sum() > 5
    assert ((shaded[..., 0] > 0.02) & (shaded[..., 1] < 1e-3)).sum() > 20


def test_a_given_parameter_overrides_its_network_and_can_be_edited(stored):
    def materials(scene):
        si = scene.ray_intersect(mi.Ray3f(mi.Point3f(0.5, 5, 0), mi.Vector3f(0, -1, 0)))
        return [np.array(value).ravel() for value in scene.shapes()[0].bsdf().materials(si)[0]]

    bsdf = {"type": "neural_roughplastic", "filename": str(stored), "alpha": 0.6}
    own, edited = (mi.load_dict({"type": "scene", "a": shape(stored, **extra)}) for extra in ({}, {"bsdf": bsdf}))
    assert materials(edited)[2] == pytest.approx(0.6)
    np.testing.assert_allclose(materials(edited)[0], materials(own)[0])
    params = mi.traverse(edited)
    params["a.bsdf.alpha.value"], params["a.bsdf.diffuse_scale.value"] = 0.1, 0.5
    params.update()
    assert materials(edited)[2] == pytest.approx(0.1)
    np.testing.assert_allclose(materials(edited)[0], materials(own)[0] / 2)


def test_a_dropped_scene_frees_its_fields(stored, look):
    scene = mi.load_dict({"type": "scene", "a": shape(stored), "lamp": LAMP, "integrator": {"type": "path"}})
    mi.render(scene, sensor=look(), spp=1)
    held = [weakref.ref(part) for part in (scene.shapes()[0].model, scene.shapes()[0].materials)]
    del scene
    gc.collect()
    assert [part() for part in held] == [None, None]


@pytest.mark.parametrize("bsdf", [{}, {"bsdf": {"type": "twosided", "bsdf": {"type": "neural_roughplastic"}}}])
def test_garbage_outlasts_a_stock_render_that_traces_it(stored, look, monkeypatch, bsdf):
    """Freed any sooner, its BSDF is used after that, which crashes now and then."""
    held = [[mi.load_dict(shape(stored, resolution=16, material_resolution=8, **bsdf))]]
    held[0].append(held[0])  # a cycle, which only the collector frees
    model, outlasted = weakref.ref(held[0][0].model), []

    def collecting(method):
        def call(self, *arguments):
            held.clear()
            if gc.isenabled():
                gc.collect()
            outlasted.append(model() is not None)
            return method(self, *arguments)

        return call

    monkeypatch.setattr(Baked, "_bake", collecting(Baked._bake))
    monkeypatch.setattr(Baked, "eval", collecting(Baked.eval))
    render({"ball": {"type": "sphere"}}, look(size=4), spp=1)
    assert len(outlasted) > 2 and all(outlasted)
    gc.collect()
    assert model() is None


@pytest.mark.parametrize("kind", ["neural_sdf", "neural_roughplastic", "pinhole", "flash", "flash_volume"])
def test_a_misspelt_parameter_is_named(variant, kind):
    needed = {"pinhole": {"fx": 1.0}, "neural_sdf": {"resolution": 16, "bsdf": {"type": "diffuse"}}}.get(kind, {})
    with pytest.raises(RuntimeError, match="filname"):
        mi.load_dict({"type": kind, "filname": "x"} | needed)


@pytest.mark.parametrize("voxels", [-4, 1.5, 10**6])
def test_an_impossible_material_resolution_is_named(stored, voxels):
    with pytest.raises(RuntimeError, match="material_resolution is"):
        mi.load_dict(shape(stored, material_resolution=voxels))


def test_registration_follows_the_variant(variant):
    script = f"""
import iron_mi, mitsuba as mi, sys
assert "torch" not in sys.modules
for other in "scalar_rgb", "llvm_ad_spectral":
    mi.set_variant(other)
    try:
        mi.load_dict({{"type": "neural_sdf"}})
    except RuntimeError as error:
        print(str(error).splitlines()[-1])
    mi.set_variant("{variant}")
    print(mi.load_dict({{"type": "pinhole", "fx": 2.0}}).focal)
"""
    printed = subprocess.run([sys.executable, "-P", "-c", script], capture_output=True, text=True, check=True).stdout
    assert printed.count("(2.0, 2.0)") == printed.count("does not work in the variant") == 2
