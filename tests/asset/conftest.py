import numpy as np
import pytest
import trimesh

from iron_mi.asset import SurfaceSamples


@pytest.fixture
def ball(variant):
    mesh = trimesh.creation.icosphere(5)
    return np.array(mesh.vertices), np.array(mesh.faces)


@pytest.fixture
def probe_ball():
    """A unit ball with a strong normal map and varied materials: metal on top, matte below and to the left."""

    def probe(points):
        normal = trimesh.util.unitize(points)
        x, y, _ = normal.T
        tilted = trimesh.util.unitize(normal + 0.25 * np.sin(5 * normal[:, [1, 2, 0]] + 1))
        metallic, matte = (3 * y - 0.6).clip(0, 1), (0.5 - 2 * x - y).clip(0, 1)
        specular = 0.9 + 0.7 * np.sin(4 * x + 2)
        return SurfaceSamples(normal, normal, tilted, 0.3 * normal + 0.4, specular, 0.3 + 0.2 * x, metallic, matte)

    return probe
