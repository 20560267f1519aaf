from functools import partial

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest

from iron_mi.plugins.plastic import Material

BRASS = {"type": "rgb", "value": [0.9, 0.7, 0.3]}


def directions(seed, count=20_000):
    """Uniform in angle, so that grazing ones are well covered."""
    theta, phi = np.random.default_rng(seed).uniform(0, [[np.pi / 2 - 1e-3], [2 * np.pi]], (2, count))
    return mi.Vector3f(np.float32([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]))


def seen_from(wi, uv=(0.5, 0.5)):
    si = dr.zeros(mi.SurfaceInteraction3f)
    si.wi, si.uv, si.sh_frame = wi, mi.Point2f(uv), mi.Frame3f([1, 0, 0], [0, 1, 0], [0, 0, 1])
    si.n = si.sh_frame.n
    return si


def evaluate(description, uv=(0.5, 0.5), seeds=(0, 1)):
    wi, wo = map(directions, seeds)
    return np.array(mi.load_dict(description).eval(mi.BSDFContext(), seen_from(wi, uv), wo))


def with_brdf(alpha, metallic=0, matte=0, normal_map=None, colour=0.5, **others):
    """A BSDF whose networks say the same everywhere. Opaque numbers let the cases share their kernels."""
    bsdf = mi.load_dict({"type": "neural_roughplastic", **others})
    colour, *brdf = (dr.opaque(mi.Float, value) for value in (colour, alpha, metallic, matte))
    fitted = (
        Material(mi.Color3f(colour), mi.Color3f(1), *brdf),
        None if normal_map is None else mi.Vector3f(normal_map),
    )
    dr.make_opaque(fitted[1])
    bsdf._fitted = lambda si, active: fitted
    return bsdf


def draw(bsdf, wi, count):
    first, *others = (mi.Float(row) for row in np.random.default_rng(2).random((3, count), np.float32))
    return bsdf.sample(mi.BSDFContext(), seen_from(wi), first, mi.Point2f(*others))


def constant(value):
    return {"type": "checkerboard", "color0": value, "color1": value}


@pytest.mark.parametrize("alpha", [0.02, 0.05, 0.08, 0.13, 0.27, 0.5, 0.8])
@pytest.mark.parametrize(
    "others",
    [
        {},
        {"specular_reflectance": 0.0},
        {"distribution": "beckmann"},
        {"nonlinear": True, "int_ior": "diamond"},
    ],
)
def test_eval_is_within_one_percent_of_stock(variant, alpha, others):
    common = {
        "distribution": "ggx",
        "alpha": alpha,
        "diffuse_reflectance": {"type": "rgb", "value": [0.7, 0.3, 0.05]},
    }
    found, wanted = (evaluate({"type": kind} | common | others) for kind in ("neural_roughplastic", "roughplastic"))
    np.testing.assert_allclose(found, wanted, rtol=0.01, atol=1e-7)


@pytest.mark.parametrize(("uv", "alpha"), [((0.25, 0.25), 0.1), ((0.75, 0.25), 0.4)])
def test_alpha_and_index_may_be_textures(variant, uv, alpha):
    textured = {"alpha": {"type": "checkerboard", "color0": 0.4, "color1": 0.1}, "int_ior": constant(1.75)}
    wanted = evaluate({"type": "roughplastic", "distribution": "ggx", "alpha": alpha, "int_ior": 1.75})
    np.testing.assert_allclose(evaluate({"type": "neural_roughplastic"} | textured, uv), wanted, rtol=0.01, atol=1e-7)


def test_no_metal_and_no_matte_are_exactly_the_default(variant):
    plain = {"type": "neural_roughplastic", "diffuse_reflectance": BRASS}
    np.testing.assert_array_equal(evaluate(plain | {"metallic": 0.0, "matte": constant(0.0)}), evaluate(plain))


@pytest.mark.parametrize("alpha", [0.02, 0.1, 0.6])
@pytest.mark.parametrize("distribution", ["ggx", "beckmann"])
def test_white_metal_is_a_perfect_rough_conductor(variant, alpha, distribution):
    common = {"alpha": alpha, "distribution": distribution}
    found = evaluate({"type": "neural_roughplastic", "metallic": 1.0, "diffuse_reflectance": 1.0} | common)
    np.testing.assert_allclose(found, evaluate({"type": "roughconductor"} | common), rtol=0.01, atol=1e-6)


@pytest.mark.parametrize("alpha", [0.02, 0.1, 0.6])
def test_coloured_metal_is_that_of_principled(variant, alpha):
    found = evaluate({"type": "neural_roughplastic", "metallic": 1.0, "diffuse_reflectance": BRASS, "alpha": alpha})
    wanted = evaluate({"type": "principled", "metallic": 1.0, "base_color": BRASS, "roughness": alpha**0.5})
    np.testing.assert_allclose(found, wanted, rtol=0.01, atol=1e-6)


@pytest.mark.parametrize("name", ["metallic", "matte"])
def test_metal_and_matte_blend_linearly_and_may_be_textures(variant, name):
    plain = {"type": "neural_roughplastic", "diffuse_reflectance": BRASS, "alpha": 0.3}
    none, full, some = (evaluate(plain | {name: value}) for value in (0.0, 1.0, constant(0.25)))
    assert np.abs(full - none).mean() > 0.01
    np.testing.assert_allclose(some, 0.75 * none + 0.25 * full, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", ["metallic", "matte"])
@pytest.mark.parametrize("start", [0.0, 0.5, 1.0])
def test_metal_and_matte_have_their_gradient_over_the_whole_range(variant, name, start):
    plain = {"type": "neural_roughplastic", "alpha": 0.5}
    bsdf = mi.load_dict(plain | {name: start})
    share = mi.traverse(bsdf)[f"{name}.value"]
    dr.enable_grad(share)
    dr.backward(dr.mean(bsdf.eval(mi.BSDFContext(), seen_from(directions(0)), directions(1)).x))
    wanted = (evaluate(plain | {name: 1.0}) - evaluate(plain))[0].mean()
    assert share.grad[0] == pytest.approx(wanted, rel=1e-2)


def test_matte_returns_more_of_a_grazing_flash(variant):
    def returned(matte):
        """Head-on and at 80°, per unit of cos θ."""
        wi = mi.Vector3f([0, 0.9848], 0, [1, 0.1736])
        bsdf = with_brdf(0.5, matte=matte, specular_reflectance=0.0)
        return np.array(bsdf.eval(mi.BSDFContext(), seen_from(wi), wi).x / wi.z)

    coated, bare = returned(0), returned(1)
    assert coated[1] < coated[0]
    assert bare[0] == pytest.approx(0.5 * (1 - 0.0387) / np.pi, rel=1e-3)
    assert 2 < bare[1] / bare[0] < 2.5


@pytest.mark.parametrize(("metallic", "matte"), [(0, 1), (1, 0), (0.4, 0.6)])
@pytest.mark.parametrize("nonlinear", [False, True])
def test_light_may_be_reversed(variant, metallic, matte, nonlinear):
    description = {"type": "neural_roughplastic", "metallic": metallic, "matte": matte, "nonlinear": nonlinear}
    forth, back = (evaluate(description, seeds=(a, b)) / np.array(directions(b).z) for a, b in ((0, 1), (1, 0)))
    np.testing.assert_allclose(forth, back, rtol=2e-3)


@pytest.mark.parametrize(
    ("metallic", "matte"),
    [
        (0, 0),
        (0.5, 0),
        (1, 0),
        (1, 1),
        (0, 0.5),
        (0, 1),
        (0.5, 1),
    ],
)
def test_a_white_surface_returns_no_more_than_it_gets(variant, metallic, matte):
    cosines, count = np.float32([1, 0.7, 0.4, 0.2, 0.1, 0.03]), 40_000
    cosine = mi.Float(cosines.repeat(count))
    wi = mi.Vector3f(dr.sqrt(1 - cosine**2), 0, cosine)
    for alpha in 1, 0.3, 0.1, 0.02:
        _, weight = draw(with_brdf(alpha, metallic, matte, colour=1), wi, count * len(cosines))
        weights = np.array(weight.x).reshape(-1, count)
        albedo, error = weights.mean(1), weights.std(1) / count**0.5
        assert (albedo < 1 + 4 * error + 1e-3).all(), (alpha, albedo)
    assert albedo[0] > 0.96  # nearly smooth and head-on, little is lost between facets


def test_the_fitted_normal_map_acts_as_mitsubas(variant):
    normal = np.array([0.3, -0.2, 1]) / np.linalg.norm([0.3, -0.2, 1])
    frame, context = mi.Frame3f(mi.Vector3f(normal.tolist())), mi.BSDFContext()
    wi, wo = directions(0), directions(1)
    found = with_brdf(0.2, 0.3, 0.5, normal_map=[0.3, -0.2, 0.7]).eval(context, seen_from(wi), wo)
    wanted = with_brdf(0.2, 0.3, 0.5).eval(context, seen_from(frame.to_local(wi)), frame.to_local(wo))
    np.testing.assert_allclose(np.array(found), np.array(wanted), rtol=2e-3, atol=1e-5)


@pytest.mark.parametrize("normal_map", [[0, 0, 0], [0.5, 0, 0], [-1, 1, 0]])
def test_gradients_in_the_normal_map_are_finite_head_on_and_at_the_horizon(variant, normal_map):
    awkward = np.float32([(0, 0, 1), (1, 0, 0), (-1, 0, 1e-6), (0, 0, -1), (0.4472136, 0, 0.8944272)])
    wi, wo = mi.Vector3f(awkward.repeat(5, 0).T), mi.Vector3f(np.tile(awkward, (5, 1)).T)
    bsdf = with_brdf(0.02, 0.5, 0.5, normal_map)
    scale = mi.traverse(bsdf)["relief_scale.value"]
    dr.enable_grad(scale, wi, wo)
    value = bsdf.eval(mi.BSDFContext(), seen_from(wi), wo)
    dr.backward(value.x)
    assert all(np.isfinite(np.array(x)).all() for x in (value, scale.grad, wi.grad, wo.grad))
    assert np.array(wo.grad).any()


@pytest.mark.parametrize(
    ("wi", "brdf"),
    [
        ([0, 0, 1], {"alpha": 0.1}),
        ([0.8, 0.3, 0.52], {"alpha": 0.3}),
        ([0.99, 0, 0.141], {"alpha": 0.7}),
        ([0.5, 0.3, 0.8], {"alpha": 0.02}),
        ([0.5, 0.3, 0.8], {"alpha": 0.02, "metallic": 1}),
        ([0.8, 0.3, 0.52], {"alpha": 0.2, "metallic": 1, "colour": 0}),
        ([0.9, 0, 0.3], {"alpha": 0.6, "matte": 1}),
        ([0.8, 0.3, 0.52], {"alpha": 0.1, "metallic": 0.5, "matte": 0.5}),
        ([0.8, 0.3, 0.52], {"alpha": 0.3, "metallic": 0.5, "distribution": "beckmann", "sample_visible": False}),
        ([0.5, 0.3, 0.8], {"alpha": 0.02, "metallic": 0.5, "normal_map": [0.2, -0.1, 0]}),
        ([0.9, 0, 0.3], {"alpha": 0.3, "matte": 0.5, "normal_map": [0.5, 0.3, 0]}),
    ],
)
def test_sampling_passes_chi_squared(variant, wi, brdf):
    bsdf, context, wi = with_brdf(**brdf), mi.BSDFContext(), dr.normalize(mi.Vector3f(wi))
    dr.make_opaque(wi)

    def sample(uniform):
        chosen, _ = bsdf.sample(context, seen_from(wi), uniform.x, mi.Point2f(uniform.y, uniform.z))
        return chosen.wo, dr.select(chosen.pdf > 0, mi.Float(1), 0)

    test = mi.chi2.ChiSquareTest(
        mi.chi2.SphericalDomain(), sample, partial(bsdf.pdf, context, seen_from(wi)), sample_dim=3,
        sample_count=300_000, res=50, ires=32 if brdf["alpha"] < 0.1 else 16,
    )  # fmt: skip
    assert test.run(test_count=11, quiet=True), test.messages


@pytest.mark.parametrize("brdf", [{}, {"metallic": 0.6, "matte": 0.4, "normal_map": [0.3, 0.2, 0]}])
def test_sample_weights_are_eval_over_pdf(variant, brdf):
    bsdf, wi = with_brdf(0.2, **brdf), directions(0)
    chosen, weight = draw(bsdf, wi, dr.width(wi))
    value, density = bsdf.eval_pdf(mi.BSDFContext(), seen_from(wi), chosen.wo)
    np.testing.assert_allclose(np.array(chosen.pdf), np.array(density), rtol=1e-3)
    np.testing.assert_allclose(np.array(weight * density), np.array(value), rtol=1e-3, atol=1e-6)
