"""COLMAP's files and lenses against pycolmap's, the worker's process, and life without pycolmap."""

import json
import subprocess
import sys

import numpy as np
import pytest

from iron_mi.capture import load_photographs, read_capture
from iron_mi.capture.colmap import process
from iron_mi.capture.colmap.camera_models import MODELS
from iron_mi.capture.pictures.distortion import distort
from iron_mi.errors import InputError

# In a process of its own, for the reasons in process.py. A rig with one camera of each model.
REFERENCE = """
import json, pathlib, sys, numpy as np, pycolmap
random, folder = np.random.default_rng(0), pathlib.Path(sys.argv[1])
names = [name for name in pycolmap.CameraModelId.__members__ if name not in ("INVALID", "EQUIRECTANGULAR")]
model = pycolmap.synthesize_dataset(pycolmap.SyntheticDatasetOptions(
    num_rigs=1, num_cameras_per_rig=len(names), num_frames_per_rig=2, num_points3D=9))
for key, name in zip(model.cameras, names):
    camera = model.camera(key)
    camera.model = name
    params = np.array(pycolmap.Camera.create_from_model_name(key, name, 900, 1024, 768).params)
    camera.params = params + random.uniform(0.02, 0.2, len(params))
for kind in "text", "binary":
    (folder / kind).mkdir()
    getattr(model, "write_" + kind)(folder / kind)
rays = np.vstack([[0, 0], random.uniform(-0.7, 0.7, (20, 2))])
images = {i.name: [i.camera.model_name, i.cam_from_world().inverse().matrix().tolist(),
                   i.camera.img_from_cam(np.column_stack([rays, np.ones(len(rays))])).tolist()]
          for i in model.images.values()}
points = [model.points3D[key].xyz.tolist() for key in sorted(model.point3D_ids())]
print(json.dumps([rays.tolist(), images, points]))
"""


@pytest.fixture
def needs_pycolmap():
    if process.find_spec("pycolmap") is None:
        pytest.skip("pycolmap is not installed")


def test_every_camera_model_is_read_and_projects_as_in_pycolmap(needs_pycolmap, tmp_path):
    rays, images, points = json.loads(subprocess.check_output([sys.executable, "-c", REFERENCE, tmp_path]))
    assert {model for model, *_ in images.values()} == set(MODELS)
    for kind in "text", "binary":
        capture = read_capture(tmp_path / kind, need_photographs=False)
        assert len(capture.views) == len(images)
        np.testing.assert_allclose(np.sort(capture.points, axis=0), np.sort(points, axis=0))
        for view in capture.views:
            (model, pose, pixels), K = images[view.name], view.camera.K
            landed = distort(view.lens, np.array(rays)) if view.lens else np.array(rays)
            np.testing.assert_allclose(view.camera.camera_to_world[:3], pose, atol=1e-9)
            np.testing.assert_allclose(landed * K.diagonal()[:2] + K[:2, 2], pixels, atol=1e-6, err_msg=model)


@pytest.mark.parametrize(
    ("camera", "cause"),
    [
        ("1 EQUIRECTANGULAR 80 60 80 60", "EQUIRECTANGULAR is not supported"),
        ("1 PINHOLE 80 60 90 40 30", "line 2 .*4 parameters, not 3"),
        ("1 RADIAL 80 60 90 40 30 nan 0", "line 2 .*NaN"),
        ("1 SIMPLE_DIVISION 80 60 90 40 30 5", "not defined over the whole picture"),
        ("", "'0.png' has camera 1, which the model lacks"),
    ],
)
def test_bad_cameras(studio, camera, cause):
    path = studio.write("colmap").with_name("cameras.txt")
    comment, _, *rest = path.read_text().splitlines()
    path.write_text("\n".join([comment, camera, *rest]))
    with pytest.raises(InputError, match=cause):
        load_photographs(read_capture(studio.folder))


def test_only_solving_needs_pycolmap(studio, monkeypatch):
    monkeypatch.setitem(sys.modules, "pycolmap", None)
    with pytest.raises(InputError, match=r"images: needs the package pycolmap.*give its model"):
        read_capture(studio.folder)
    path = studio.write("colmap").with_name("cameras.txt")
    plain = load_photographs(read_capture(studio.folder))
    path.write_text(path.read_text().replace("PINHOLE", "FISHEYE"))
    fisheye = load_photographs(read_capture(studio.folder))
    # The ball's radius is 15 pixels, which the fisheye's inverse widens by 1%.
    assert 1.01 < fisheye.image(0)[..., 0].sum(dtype=float) / plain.image(0)[..., 0].sum(dtype=float) < 1.03


def test_the_worker_ends_with_its_parent_and_leaves_standard_input_free(needs_pycolmap):
    script = f"""
import os, runpy, time
runpy.run_path({str(process._WORKER)!r})["_exit_with_parent"]()
print(os.path.samestat(os.fstat(0), os.stat(os.devnull)), flush=True)
time.sleep(60)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as worker:
        assert worker.stdout.readline().strip() == b"True"
        worker.stdin.close()
        assert worker.wait(30) == 1


def test_a_camera_whose_patches_are_not_found_again_is_dropped(needs_pycolmap):
    script = """
import pycolmap
from iron_mi.capture.colmap.refining import _drop_unconfirmed
options = pycolmap.SyntheticDatasetOptions(num_rigs=1, num_frames_per_rig=6, num_points3D=200)
model = pycolmap.synthesize_dataset(options)
for key, kept in (1, 5), (2, 20):
    for index in model.image(key).get_observation_point2D_idxs()[kept:]:
        model.delete_observation(key, index)
_drop_unconfirmed(model)
print(sorted(model.reg_image_ids()))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[2, 3, 4, 5, 6]"


def test_a_turntable_replaces_a_weakly_joined_solve_only_if_it_finds_most_of_its_patches(needs_pycolmap):
    script = """
from types import SimpleNamespace as Stub
from iron_mi.capture.colmap import solver
def model(sightings):
    return Stub(compute_num_observations=lambda: sightings, num_reg_images=lambda: 10)
free = model(1000)
solver.refine, solver.refine_mended, solver.placings_in = lambda *_: free, lambda m, *_: m, lambda *_: [0]
for folded, sightings in ([], 300), ([], 900), ([0], 300):
    solver._faults = lambda found, _: (folded, True) if found is free else ([], False)
    table, database = Stub(model=model(sightings), unsure=[]), Stub(copies=[], features=[], pictures=[{}] * 10)
    attempt = Stub(database=database, mended=None, models=[free], as_turntable=lambda _: table)
    print(solver._finished(attempt)[0].compute_num_observations())
"""
    assert subprocess.check_output([sys.executable, "-c", script]).split() == [b"1000", b"900", b"300"]


def test_a_turntable_on_which_placed_views_lose_their_points_is_refused(needs_pycolmap):
    script = """
import pycolmap
from iron_mi.capture.colmap.mending import _loses_views
rough = pycolmap.synthesize_dataset(pycolmap.SyntheticDatasetOptions(num_rigs=1, num_frames_per_rig=8))
mended = pycolmap.Reconstruction(rough)
for key in 1, 2, 3:
    for index in mended.image(key).get_observation_point2D_idxs()[2:]:
        mended.delete_observation(key, index)
    print(_loses_views(rough, mended))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["False", "False", "True"]
