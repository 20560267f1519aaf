"""Each form of an asset, rendered under a flash, against `neural_roughplastic` on the true surface."""

import imageio.v3 as iio
import mitsuba as mi
import numpy as np
import pytest
import trimesh
from PIL import Image
from scipy.ndimage import map_coordinates

from iron_mi.asset import load_asset_shape
from iron_mi.capture.pictures.colour import srgb_to_linear
from iron_mi.evaluation.metrics import psnr
from iron_mi.evaluation.tracing import mesh_shape, rays, scene_of
from iron_mi.pictures import to_srgb
from iron_mi.plugins.plastic import Cosines, Material, Plastic

TOWARDS_EYE = np.array([0.0, 0.0, 1.0])
ACROSS = np.mgrid[-0.55:0.55:40j, -0.55:0.55:40j].reshape(2, -1).T
"""Where parallel rays meet the ball."""
LEAST_COSINE = 0.6
"""Below it a matte base is over 6% brighter than a Lambertian one, which glTF cannot follow."""


@pytest.fixture
def asset(export_ball, tmp_path):
    return export_ball(tmp_path)


@pytest.fixture
def truth(probe_ball, variant):
    found = probe_ball(np.column_stack([ACROSS, np.sqrt(1 - np.square(ACROSS).sum(1))]))
    cosine, specular, *finish = (mi.Float(rows.astype("f4")) for rows in (found.shading_normal[:, 2], *found[4:]))
    material = Material(mi.Color3f(found.diffuse.T.astype("f4", "C")), mi.Color3f(specular), *finish)
    plastic = Plastic()
    base, highlight = plastic.lobes(Cosines(cosine, cosine, cosine, mi.Float(1)), material)
    return shown(np.array(plastic.effective(material) * base + highlight).T), np.array(cosine) > LEAST_COSINE


def score(picture, truth):
    wanted, facing = truth
    return psnr(picture[facing], wanted[facing])


def shown(reflected):
    return to_srgb(np.pi * reflected)


def hits(scene):
    return scene.ray_intersect(rays(np.column_stack([ACROSS, np.full(len(ACROSS), 2)]), -TOWARDS_EYE))


def by_mitsuba(scene):
    si = hits(scene)
    return shown(np.array(si.bsdf().eval(mi.BSDFContext(), si, si.wi)).T)


def render(glb):
    """By the glTF specification, with the file's own tangents."""
    si = hits(scene_of([mesh_shape(glb.attributes["POSITION"], glb.faces)]))
    corners = glb.faces[np.array(si.prim_index)]
    weights = trimesh.triangles.points_to_barycentric(glb.attributes["POSITION"][corners], np.array(si.p).T)
    at = {name: np.einsum("nk,nkc->nc", weights, rows[corners]) for name, rows in glb.attributes.items()}

    def read(texture):
        image = glb.image(texture)
        place = at["TEXCOORD_0"].T[::-1] * len(image) - 0.5
        return np.column_stack([map_coordinates(plane, place, order=1) for plane in image.transpose(2, 0, 1)])

    tangent, core = at["TANGENT"][:, :3], glb.material["pbrMetallicRoughness"]
    axes = np.stack([tangent, np.cross(at["NORMAL"], tangent) * at["TANGENT"][:, 3:], at["NORMAL"]])
    normal = trimesh.util.unitize(np.einsum("nk,knc->nc", 2 * read(glb.material["normalTexture"]) - 1, axes))
    colour = srgb_to_linear(read(core["baseColorTexture"])) * core.get("baseColorFactor", [1] * 4)[:3]
    _, roughness, metallic = np.hsplit(read(core["metallicRoughnessTexture"]), 3)
    square, metallic = (roughness * core.get("roughnessFactor", 1)) ** 4, metallic * core.get("metallicFactor", 1)
    fresnel = 0.04
    if extensions := glb.material["extensions"]:
        ior, coat = extensions["KHR_materials_ior"]["ior"], extensions["KHR_materials_specular"]
        tint = srgb_to_linear(read(coat["specularColorTexture"])[:, :3]) * coat["specularColorFactor"]
        fresnel = ((ior - 1) / (ior + 1)) ** 2 * tint * read(coat["specularTexture"])[:, 3:]
    cosine = (normal @ TOWARDS_EYE).clip(0)[:, None]
    density = square / np.pi / (cosine**2 * (square - 1) + 1) ** 2
    facets = density / (cosine + np.sqrt(square + (1 - square) * cosine**2)) ** 2
    dielectric = (1 - fresnel) * colour / np.pi + fresnel * facets
    return shown(((1 - metallic) * dielectric + metallic * colour * facets) * cosine)


def flip_green(glb):
    green = glb.image(glb.material["normalTexture"])[..., 1]
    green[:] = 1 - green


def flip_v(glb):
    glb.attributes["TEXCOORD_0"][:, 1] = 1 - glb.attributes["TEXCOORD_0"][:, 1]


def negate_tangents(glb):
    glb.attributes["TANGENT"][:, :3] *= -1


def zero_specular(glb):
    glb.material["extensions"]["KHR_materials_specular"]["specularColorFactor"] = [0, 0, 0]


def zero_metallic(glb):
    glb.material["pbrMetallicRoughness"]["metallicFactor"] = 0


GLB_PSNR = 35
"""glTF's base is 4% darker than a Lambertian one, and ours up to 3% brighter head-on than where the two are matched.
7% of a light that sRGB shows as 0.6 is 0.6 × 0.07 / 2.4 = 0.0175 there, or 35 dB."""


def test_the_glb_looks_right_with_and_without_its_extensions(asset, read_glb, truth):
    glb = read_glb(asset / "model.glb")
    assert score(render(glb), truth) > GLB_PSNR
    glb.material["extensions"] = {}
    assert score(render(glb), truth) > GLB_PSNR - 3  # the specular albedo, 0.2 to 1.6, is then one


def test_that_rendering_notices_each_mistake_of_convention(asset, read_glb, truth):
    for spoil in flip_green, flip_v, negate_tangents, zero_specular, zero_metallic:
        glb = read_glb(asset / "model.glb")
        spoil(glb)
        assert score(render(glb), truth) < GLB_PSNR - 5, spoil.__name__


def test_the_baked_maps_and_stock_xml_show_metal_matte_and_relief(asset, truth):
    assert score(by_mitsuba(scene_of([load_asset_shape(asset)])), truth) > 45
    assert score(by_mitsuba(mi.load_file(str(asset / "stock.xml"))), truth) > 35


def test_vertices_have_the_normals_that_an_importer_would_compute(asset, read_glb):
    glb = read_glb(asset / "model.glb")
    positions, welded = np.unique(glb.attributes["POSITION"], axis=0, return_inverse=True)
    computed = trimesh.Trimesh(positions, welded[glb.faces], process=False).vertex_normals
    np.testing.assert_allclose(glb.attributes["NORMAL"], computed[welded], atol=1e-4)


def test_each_png_is_its_exr_and_the_specular_one_is_scaled_instead_of_clipped(asset):
    def exact(name):
        return np.array(mi.Bitmap(str(asset / f"{name}.exr")), float).squeeze()

    for name in "roughness", "metallic", "matte":
        np.testing.assert_allclose(iio.imread(asset / f"{name}.png") / 255, exact(name), atol=0.0025)
    with Image.open(asset / "specular_albedo.png") as picture:
        assert picture.text == {"scale": "2"}
        np.testing.assert_allclose(2 * srgb_to_linear(np.array(picture) / 255), exact("specular_albedo"), atol=0.01)


def test_the_mtl_holds_the_finish(export_ball, probe_ball, tmp_path):
    def even(points):
        one = np.ones(len(points))
        return probe_ball(points)._replace(specular=one, alpha=0.25 * one, metallic=0.5 * one, matte=one)

    export_ball(tmp_path, even, faces=200, texture_size=64)
    lines = dict(line.split()[:2] for line in (tmp_path / "mesh.mtl").read_text().splitlines())
    found = {key: float(lines[key]) for key in ("Kd", "Ks", "Ns", "Pr", "Pm")}
    assert found == pytest.approx({"Kd": 0.9807, "Ks": 0.5, "Ns": 30, "Pr": 0.5, "Pm": 0.5 / 0.9807}, abs=2e-4)
    assert [key for key in lines if key.startswith("map_")] == ["map_Kd"]
