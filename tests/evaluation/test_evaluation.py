import numpy as np
import pytest
import trimesh

from iron_mi.evaluation import metrics
from iron_mi.evaluation.simulate import photograph_scene


def test_chamfer_measures_to_triangles_not_vertices():
    small, large = (trimesh.creation.icosphere(4, radius) for radius in (1, 1.01))
    assert metrics.chamfer(small, large) == pytest.approx(0.01, rel=0.01)
    assert metrics.distance_to(trimesh.creation.box(), np.array([[0.1, 0.2, 0.6]])) == pytest.approx(0.1)


def test_masked_scores_ignore_the_rest():
    a, mask = np.random.default_rng(0).random((32, 32, 3)), np.zeros((32, 32), bool)
    mask[8:24, 8:24] = True
    assert metrics.psnr(a, np.where(mask[..., None], a + 0.1, 0), mask) == pytest.approx(20)
    assert metrics.ssim(a, a * mask[..., None], mask) == pytest.approx(1)


def test_analytic_shapes_get_a_true_mesh(variant, tmp_path):
    shapes = '<shape type="sphere"><point name="center" value="5, 0, 0"/></shape><shape type="cylinder"/>'
    (tmp_path / "s.xml").write_text(f'<scene version="3.0.0">{shapes}</scene>')
    photograph_scene(tmp_path / "s.xml", tmp_path / "out", views=1, test_views=1, size=16)
    assert trimesh.load_mesh(tmp_path / "out/truth/mesh.obj").area == pytest.approx(6 * np.pi, rel=0.01)
