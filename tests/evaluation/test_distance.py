import numpy as np
import pytest
import trimesh

from iron_mi.evaluation import distance


@pytest.mark.parametrize("scale", [1, 1e-5, 1e4])
def test_it_equals_a_search_of_every_triangle_whatever_their_sizes(scale, monkeypatch):
    monkeypatch.setattr(distance, "PAIRS_AT_ONCE", 500)
    generator = np.random.default_rng(0)
    sizes = np.geomspace(0.003, 1, 300)[:, None, None]
    triangles = generator.normal(size=(300, 1, 3)) + sizes * generator.normal(size=(300, 3, 3))
    points = generator.normal(size=(200, 3)) * 2
    feet = trimesh.triangles.closest_point(np.tile(triangles, (200, 1, 1)), points.repeat(300, 0))
    wanted = np.linalg.norm(feet.reshape(200, 300, 3) - points[:, None], axis=2).min(1)
    mesh = trimesh.Trimesh(triangles.reshape(-1, 3) * scale, np.arange(900).reshape(-1, 3), process=False)
    np.testing.assert_allclose(distance.distance_to(mesh, points * scale), wanted * scale, rtol=1e-6)


def test_collapsed_triangles_and_points_on_the_surface():
    box = trimesh.creation.box()
    mesh = trimesh.Trimesh(box.vertices, [*box.faces, [0, 0, 0], [0, 0, 1]], process=False)
    points = np.array([[-0.5, -0.5, -0.5], [0.5, 0.1, 0.2], [-0.5, -0.6, 0]])
    np.testing.assert_allclose(distance.distance_to(mesh, points), [0, 0, 0.1], atol=1e-12)
