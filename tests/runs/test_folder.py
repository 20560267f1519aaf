"""Which unfinished fits may be resumed."""

import json
from dataclasses import replace

import numpy as np
import pytest

import iron_mi
from iron_mi.capture import load_photographs
from iron_mi.runs.folder import RunFolder
from iron_mi.runs.identity import input_identity


@pytest.fixture
def photographs(root):
    return load_photographs(iron_mi.read_capture(root / "tests/data/unfinished1/train"))


def begin(folder, photographs, **choices):
    warning = RunFolder(folder, overwrite=False).begin(input_identity(photographs) | choices)
    (folder / "checkpoint.safetensors").touch()
    return warning


def moved(photographs, distance):
    first, *others = photographs.cameras
    pose = first.camera_to_world.copy()
    pose[0, 3] += distance
    return replace(photographs, cameras=(replace(first, camera_to_world=pose), *others))


def retouched(photographs, change):
    copy = replace(photographs, pixels=photographs.pixels.copy())
    copy.image(3)[:] = change(photographs.image(3))
    return copy


def rounded_otherwise(picture):
    return np.where(np.random.default_rng(0).random(picture.shape) < 0.1, np.nextafter(picture, np.float16(2)), picture)


def test_another_processors_rounding_is_no_other_input(photographs, tmp_path):
    elsewhere = retouched(moved(photographs, 1e-14), rounded_otherwise)
    assert all(input_identity(elsewhere)[key] != input_identity(photographs)[key] for key in ("cameras", "photographs"))
    begin(tmp_path, photographs)
    assert begin(tmp_path, elsewhere) is None


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda photographs: moved(photographs, 1e-4), "cameras"),
        (lambda photographs: retouched(photographs, lambda picture: picture * [1.02, 1, 1, 1]), "photographs"),
        (lambda photographs: retouched(photographs, np.fliplr), "photographs"),
        (lambda photographs: replace(photographs, cameras=photographs.cameras[:-1]), "cameras"),
    ],
)
def test_a_small_change_to_one_view_is_refused(photographs, tmp_path, change, named):
    begin(tmp_path, photographs)
    record = (tmp_path / "fit.json").read_bytes()
    with pytest.raises(iron_mi.InputError, match=f"with other {named}\\."):
        begin(tmp_path, change(photographs))
    assert (tmp_path / "fit.json").read_bytes() == record


def test_a_record_with_only_hashes_doubts_the_cameras_and_still_checks_the_rest(photographs, tmp_path):
    begin(tmp_path, photographs, seed=0)
    record = json.loads((tmp_path / "fit.json").read_text())
    del record["measures"]
    (tmp_path / "fit.json").write_text(json.dumps(record))
    elsewhere = moved(photographs, 1e-14)
    with pytest.raises(iron_mi.InputError, match="other photographs and cameras"):
        begin(tmp_path, retouched(elsewhere, np.fliplr), seed=0)
    with pytest.raises(iron_mi.InputError, match="other seed"):
        begin(tmp_path, elsewhere, seed=1)
    assert "whether its cameras are these" in begin(tmp_path, elsewhere, seed=0)
