import drjit as dr
import mitsuba as mi
import numpy as np
import pytest


def directions(seed, count=20_000):
    """Uniform in angle, so that grazing ones are well covered."""
    theta, phi = np.random.default_rng(seed).uniform(0, [[np.pi / 2 - 1e-3], [2 * np.pi]], (2, count))
    return mi.Vector3f(np.float32([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]))


def evaluate(description, uv=(0.5, 0.5)):
    si = dr.zeros(mi.SurfaceInteraction3f)
    si.wi, si.uv = directions(0), mi.Point2f(uv)
    return np.array(mi.load_dict(description).eval(mi.BSDFContext(), si, directions(1)))


def constant(value):
    return {"type": "checkerboard", "color0": value, "color1": value}


@pytest.mark.parametrize("alpha", [0.05, 0.08, 0.13, 0.27, 0.5, 0.8])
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


@pytest.mark.parametrize(("alpha", "wi"), [(0.1, [0, 0, 1]), (0.3, [0.8, 0.3, 0.52]), (0.7, [0.99, 0, 0.141])])
def test_sampling_passes_chi_squared(variant, alpha, wi):
    description = {"type": "neural_roughplastic", "alpha": alpha}
    sample, pdf = mi.chi2.BSDFAdapter("neural_roughplastic", description, wi=dr.normalize(mi.ScalarVector3f(wi)))
    test = mi.chi2.ChiSquareTest(mi.chi2.SphericalDomain(), sample, pdf, sample_dim=3, ires=16)
    assert test.run(quiet=True), test.messages


def test_sample_weights_are_eval_over_pdf(variant):
    bsdf, context = mi.load_dict({"type": "neural_roughplastic", "alpha": 0.2}), mi.BSDFContext()
    si = dr.zeros(mi.SurfaceInteraction3f)
    si.wi = directions(0)
    uniform = [mi.Float(row) for row in np.random.default_rng(2).random((3, 20_000), np.float32)]
    chosen, weight = bsdf.sample(context, si, uniform[0], mi.Point2f(*uniform[1:]))
    value, density = bsdf.eval_pdf(context, si, chosen.wo)
    np.testing.assert_allclose(np.array(weight * density), np.array(value), rtol=1e-3, atol=1e-6)
