from dataclasses import replace

import imageio.v3 as iio
import numpy as np

import iron_mi
from iron_mi.capture import View, write_iron_layout
from iron_mi.cli.main import main
from iron_mi.fields.storage import save_model
from iron_mi.rendering import turntable


def test_a_run_keeps_its_origin_and_takes_cameras_with_or_without_it(stored, coarse, tmp_path):
    origin, run = np.array([5e5, 5.4e6, 300]), tmp_path / "run.safetensors"
    result = iron_mi.load(stored)
    assert not result.notes.origin.any()
    result.notes = replace(result.notes, origin=origin)
    save_model(result.model, run)
    camera = turntable(result.centre, result.radius, result.up, 1, 24)[0]
    for name, shift in ("near", 0), ("far", origin):
        pose = camera.camera_to_world.copy()
        pose[:3, 3] += shift
        (folder := tmp_path / name).mkdir()
        write_iron_layout(folder, [View("0.png", replace(camera, camera_to_world=pose))])
        assert main(["render", str(run), "--cameras", str(folder), "-o", str(folder / "image")]) == 0
    near, far = (iio.imread(tmp_path / name / "image" / "0.png").astype(int) for name in ("near", "far"))
    assert near.max() > 50 and np.abs(far - near).max() <= 1
    # The picture is the run's own, so only its rounding to 8 bits is left: 59 dB or more.
    assert iron_mi.evaluate(iron_mi.load(run), tmp_path / "far")["flash_psnr"] > 50
