import json
import struct
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import trimesh

from iron_mi import Camera
from iron_mi.asset import ExportOptions, Subject, SurfaceSamples, export
from iron_mi.progress import silent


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


@pytest.fixture
def export_ball(ball, probe_ball):
    """Exports the ball to a path, with any of `ExportOptions`."""

    def write(path, probe=probe_ball, faces=3000, texture_size=256, report=silent, **options):
        subject = Subject(lambda: ball, probe, Path.touch, Camera(8, 8, np.eye(3), np.eye(4)), 1)
        export(path, subject, ExportOptions(faces, texture_size, **options), report)
        return path

    return write


class Glb:
    """A reader that follows the glTF specification."""

    def __init__(self, path):
        content = path.read_bytes()
        end = 20 + struct.unpack("<I", content[12:16])[0]
        self.tree, self.binary = json.loads(content[20:end]), content[end + 8 :]
        ((primitive,),), (self.material,) = (mesh["primitives"] for mesh in self.tree["meshes"]), self.tree["materials"]
        self.faces = self.array(primitive["indices"], "<u4").reshape(-1, 3)
        self.attributes = {name: self.array(index, "<f4") for name, index in primitive["attributes"].items()}
        self.images = [iio.imread(self.view(image)) / 255 for image in self.tree["images"]]

    def view(self, user):
        view = self.tree["bufferViews"][user["bufferView"]]
        return self.binary[view["byteOffset"] :][: view["byteLength"]]

    def array(self, index, dtype):
        accessor = self.tree["accessors"][index]
        return np.frombuffer(self.view(accessor), dtype).reshape(accessor["count"], -1).copy()

    def image(self, texture):
        return self.images[self.tree["textures"][texture["index"]]["source"]]


@pytest.fixture
def read_glb():
    return Glb
