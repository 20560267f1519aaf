"""A small capture of a ball, and writers for it in every format that share no code with the readers."""

import json
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation

from iron_mi.capture import Camera, View


class Studio:
    """Cameras on a spiral around a ball, far from the origin and with an off-centre principal point."""

    centre = np.array([5.0, -2.0, 3.0])
    radius = 2.0
    formats = ("iron", "colmap", "colmap_binary", "transforms", "neus", "scene")

    def __init__(self, folder, count=8):
        self.folder = folder
        (folder / "images").mkdir(parents=True)
        self.views = []
        K = np.array([[90.0, 0, 41.3], [0, 94.0, 28.6], [0, 0, 1]])
        for index in range(count):
            height, angle = 0.8 * (2 * index / max(count - 1, 1) - 1), 2.4 * index
            forward = np.array([np.cos(angle), np.sin(angle), height]) / np.hypot(1, height)
            right = np.cross(forward, [0, 0, 1]) * np.hypot(1, height)
            pose = np.eye(4)
            pose[:3] = np.column_stack([right, np.cross(forward, right), forward, self.centre - 12 * forward])
            view = View(f"{index}.png", Camera(80, 60, K, pose))
            self.views.append(view)
            Image.fromarray(self.picture(view.camera)).save(folder / "images" / view.name)

    def picture(self, camera):
        y, x = np.mgrid[: camera.height, : camera.width] + 0.5
        rays = np.dstack([x, y, np.ones_like(x)]) @ np.linalg.inv(camera.K).T
        miss = 12 * np.linalg.norm(rays[..., :2], axis=2) / np.linalg.norm(rays, axis=2)
        return ((miss < self.radius)[..., None] * np.dstack([100 + x, 100 + y, 90 + 0 * x])).astype(np.uint8)

    def write(self, format):
        """Returns the file that holds the poses."""
        return getattr(self, f"_{format}")()

    def _text(self, name, text):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
        return path

    def _iron(self):
        content = {}
        for view in self.views:
            K = np.eye(4)
            K[:3, :3] = view.camera.K
            content[view.name] = {
                "K": K.ravel().tolist(),
                "W2C": np.linalg.inv(view.camera.camera_to_world).ravel().tolist(),
                "img_size": [view.camera.width, view.camera.height],
            }
        return self._text("cam_dict_norm.json", json.dumps(content, indent=1, ensure_ascii=False))

    def _colmap_rows(self):
        for key, view in enumerate(self.views, 1):
            pose, K = np.linalg.inv(view.camera.camera_to_world), view.camera.K
            numbers = [*Rotation.from_matrix(pose[:3, :3]).as_quat(scalar_first=True), *pose[:3, 3]]
            yield key, view, [K[0, 0], K[1, 1], K[0, 2], K[1, 2]], numbers

    def _colmap(self):
        cameras, images = "# cameras\n", "# images\n"
        for key, view, params, pose in self._colmap_rows():
            cameras += f"{key} PINHOLE {view.camera.width} {view.camera.height} {' '.join(map(str, params))}\n"
            images += f"{key} {' '.join(map(str, pose))} {key} {view.name}\n1.5 2.5 -1 3 4 -1 5 6 -1 7 8 -1\n"
        self._text("sparse/0/cameras.txt", cameras)
        return self._text("sparse/0/images.txt", images)

    def _colmap_binary(self):
        def pack(kind, *values):
            return np.array(values, kind).tobytes()

        cameras = images = pack("<u8", len(self.views))
        for key, view, params, pose in self._colmap_rows():
            cameras += pack("<u4", key, 1) + pack("<u8", 80, 60) + pack("<f8", *params)
            images += pack("<u4", key) + pack("<f8", *pose) + pack("<u4", key)
            images += view.name.encode() + b"\0" + pack("<u8", 0)
        model = self.folder / "sparse" / "0"
        model.mkdir(parents=True)
        for name, data in {"cameras": cameras, "images": images, "points3D": bytes(8)}.items():
            (model / f"{name}.bin").write_bytes(data)
        return model / "images.bin"

    def _transforms(self):
        K = self.views[0].camera.K
        frames = [
            {
                "file_path": f"./images/{view.name}",
                "transform_matrix": (view.camera.camera_to_world * [1, -1, -1, 1]).tolist(),
            }
            for view in self.views
        ]
        content = {"fl_x": K[0, 0], "fl_y": K[1, 1], "cx": K[0, 2], "cy": K[1, 2], "w": 80, "h": 60}
        return self._text("transforms.json", json.dumps({**content, "frames": frames}, ensure_ascii=False))

    def _neus(self):
        matrices = {}
        for index, view in enumerate(self.views):
            K, scale = np.eye(4), np.diag([2.4, 2.4, 2.4, 1])
            K[:3, :3], scale[:3, 3] = view.camera.K, self.centre
            K[:2, 2] -= 0.5
            matrices[f"world_mat_{index}"] = K @ np.linalg.inv(view.camera.camera_to_world)
            matrices[f"scale_mat_{index}"] = scale
        np.savez(self.folder / "cameras_sphere.npz", **matrices)
        return self.folder / "cameras_sphere.npz"

    def _scene(self):
        sensors = ""
        for view in self.views:
            K, matrix = view.camera.K, (view.camera.camera_to_world * [-1, -1, 1, 1]).ravel()
            sensors += f"""<sensor type="pinhole">
                <float name="fx" value="{K[0, 0]}"/><float name="fy" value="{K[1, 1]}"/>
                <float name="cx" value="{K[0, 2]}"/><float name="cy" value="{K[1, 2]}"/>
                <string name="photo" value={quoteattr("images/" + view.name)}/>
                <transform name="to_world"><matrix value="{" ".join(map(str, matrix))}"/></transform>
                <film type="hdrfilm">
                    <integer name="width" value="80"/><integer name="height" value="60"/>
                </film>
            </sensor>"""
        shape = '<shape type="obj"><string name="filename" value="never-loaded.obj"/></shape>'
        return self._text("scene.xml", f'<scene version="3.0.0">{sensors}{shape}</scene>')

    def assert_same_cameras(self, capture):
        assert [view.name for view in capture.views] == [view.name for view in self.views]
        for read, made in zip(capture.views, self.views, strict=True):
            assert (read.camera.width, read.camera.height) == (made.camera.width, made.camera.height)
            np.testing.assert_allclose(read.camera.K, made.camera.K, atol=1e-6)
            np.testing.assert_allclose(read.camera.camera_to_world, made.camera.camera_to_world, atol=1e-6)


@pytest.fixture(scope="session")
def make_studio():
    return Studio


@pytest.fixture
def studio(tmp_path):
    return Studio(tmp_path / "my capture")


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[3] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the acceptance data is not beside the repository")
    return folder
