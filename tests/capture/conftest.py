"""A small capture of a ball, and writers for it in every format that share no code with the readers."""

import json
from dataclasses import replace
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation

from iron_mi.capture import Camera, View
from iron_mi.capture.solving import sfm


def words(values):
    return [str(value) for value in np.ravel(values)]


def spaced(values):
    return " ".join(words(values))


class Studio:
    """Cameras on a spiral around a ball, far from the origin and with an off-centre principal point."""

    centre = np.array([5.0, -2.0, 3.0])
    radius = 2.0
    k1 = k2 = k3 = p1 = p2 = 0.0
    """OpenCV's distortion, which the writers of other tools' formats state."""

    def __init__(self, folder, count=8, centred=False):
        self.folder = folder
        (folder / "images").mkdir(parents=True)
        self.views = []
        K = np.array([[90.0, 0, 41.3], [0, 94.0, 28.6], [0, 0, 1]])
        if centred:  # all that Bundler and LLFF can state
            K = np.array([[90.0, 0, 40], [0, 90, 30], [0, 0, 1]])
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

    def _metashape(self):
        """Its chunk's own frame is turned, shifted and scaled against the world."""
        (fx, _, cx), (_, fy, cy), _ = self.views[0].camera.K
        turn, shift, scale = Rotation.from_rotvec([0.3, -1, 2]).as_matrix(), np.array([1.0, 2, -3]), 0.25
        cameras = ""
        for key, view in enumerate(self.views):
            pose = view.camera.camera_to_world.copy()
            pose[:3, :3], pose[:3, 3] = turn.T @ pose[:3, :3], turn.T @ (pose[:3, 3] - shift) / scale
            cameras += f"""<camera id="{key}" sensor_id="7" component_id="0" label={quoteattr(view.name[:-4])}>
                <transform>{spaced(pose)}</transform></camera>\n"""
        text = f"""<?xml version="1.0" encoding="UTF-8"?>
        <document version="2.0.0"><chunk label="Chunk 1" enabled="true">
          <sensors><sensor id="7" type="frame"><resolution width="80" height="60"/>
            <calibration type="frame" class="initial"><resolution width="80" height="60"/><f>70</f></calibration>
            <calibration type="frame" class="adjusted"><resolution width="80" height="60"/>
              <f>{fy}</f><cx>{cx - 40}</cx><cy>{cy - 30}</cy><b1>{fx - fy}</b1>
              <k1>{self.k1}</k1><k2>{self.k2}</k2><k3>{self.k3}</k3><p1>{self.p2}</p1><p2>{self.p1}</p2>
            </calibration></sensor></sensors>
          <components><component id="0"><transform><rotation>{spaced(turn)}</rotation>
            <translation>{spaced(shift)}</translation><scale>{scale}</scale></transform></component></components>
          <cameras>{cameras}</cameras>
        </chunk></document>"""
        return self._text("my cameras.xml", text)

    def _meshroom(self):
        (fx, _, cx), (_, fy, cy), _ = self.views[0].camera.K
        lens = {"intrinsicId": "9", "width": "80", "height": "60", "sensorWidth": "20", "type": "brown"}
        lens |= {"focalLength": str(fx / 4), "pixelRatio": str(fy / fx), "principalPoint": words([cx - 40, cy - 30])}
        lens["distortionParams"] = words([self.k1, self.k2, self.k3, self.p1, self.p2])
        content = {"version": ["1", "2", "6"], "views": [], "intrinsics": [lens], "poses": []}
        for key, view in enumerate(self.views):
            pose = view.camera.camera_to_world  # its rows are the columns of the rotation into the camera
            content["views"].append({"poseId": str(key), "intrinsicId": "9", "path": f"D:/shoot/images/{view.name}"})
            transform = {"rotation": words(pose[:3, :3]), "center": words(pose[:3, 3])}
            content["poses"].append({"poseId": str(key), "pose": {"transform": transform, "locked": "0"}})
        return self._text("cameras.sfm", json.dumps(content, indent=1, ensure_ascii=False))

    def _realitycapture(self):
        for view in self.views:
            ((fx, _, cx), (_, fy, cy), _), pose = view.camera.K, view.camera.camera_to_world
            text = f"""<x:xmpmeta xmlns:x="adobe:ns:meta/">
              <rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">
                <rdf:Description xcr:Version="3" xcr:DistortionModel="brown3t2" xcr:FocalLength35mm="{fx * 36 / 80}"
                   xcr:Skew="0" xcr:AspectRatio="{fy / fx}" xcr:Position="{spaced(pose[:3, 3])}"
                   xcr:PrincipalPointU="{(cx - 40) / 80}" xcr:PrincipalPointV="{(cy - 30) / 80}"
                   xmlns:xcr="http://www.capturingreality.com/ns/xcr/1.1#">
                  <xcr:Rotation>{spaced(pose[:3, :3].T)}</xcr:Rotation>
                  <xcr:DistortionCoeficients>{self.k1} {self.k2} {self.k3} 0 {self.p2} {self.p1}
                  </xcr:DistortionCoeficients>
                </rdf:Description></rdf:RDF></x:xmpmeta>"""
            path = self._text(f"images/{view.name[:-4]}.xmp", text)
        return path

    def _bundler(self):
        points = self.centre + np.random.default_rng(0).uniform(-1, 1, (8, 3))
        text, sightings = f"# Bundle file v0.3\n{len(self.views)} {len(points)}\n", [""] * len(points)
        for key, view in enumerate(self.views):
            K, pose = view.camera.K, np.linalg.inv(view.camera.camera_to_world * [1, -1, -1, 1])
            text += "".join(spaced(row) + "\n" for row in [[K[0, 0], self.k1, self.k2], *pose[:3, :3], pose[:3, 3]])
            for index, point in enumerate(points):
                x, y, z = K @ (np.linalg.inv(view.camera.camera_to_world) @ [*point, 1])[:3]
                sightings[index] += f" {key} {index} {x / z - 40} {30 - y / z}"
        for point, seen in zip(points, sightings, strict=True):
            text += f"{spaced(point)}\n255 255 255\n{len(self.views)}{seen}\n"
        self._text("list.txt", "".join(f"images/{view.name} 0 88.5\n" for view in self.views))
        return self._text("bundle/bundle.out", text)

    def _llff(self):
        rows = []
        for view in sorted(self.views, key=lambda view: view.name):
            x, y, z, position = view.camera.camera_to_world[:3].T
            rows.append([*np.column_stack([y, x, -z, position, [60, 80, view.camera.K[0, 0]]]).ravel(), 10, 14])
        np.save(self.folder / "poses_bounds.npy", rows)
        return self.folder / "poses_bounds.npy"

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


@pytest.fixture
def solved(monkeypatch, tmp_path):
    """Stands in for structure from motion: keeps the pictures that it is given, and places them on a spiral."""
    given = []

    def solve(source, job, feedback, pictures, output, **arguments):
        given[:] = pictures
        studio = Studio(Path(output) / "studio", len(pictures))
        studio.views = [replace(view, name=p["name"]) for view, p in zip(studio.views, pictures, strict=True)]
        studio.write("colmap_binary").parent.rename(Path(output) / "0")
        return {"pieces": [(0, 0)], "between": [], "warnings": []}

    monkeypatch.setattr(sfm, "require_pycolmap", lambda source: None)
    monkeypatch.setattr(sfm, "run_colmap", solve)
    monkeypatch.setattr(sfm, "_place", lambda *arguments: [])
    return given


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[3] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the acceptance data is not beside the repository")
    return folder
