"""Georeferenced cameras."""

from dataclasses import replace

import numpy as np
import pytest

from iron_mi.capture import CaptureOptions, in_run_frame, read_capture
from iron_mi.capture.geometry import positions

UTM = np.array([5e5, 5.4e6, 300])
FORMATS = "iron colmap colmap_binary transforms neus scene metashape meshroom realitycapture bundler llff"


def eyes(views):
    return positions([view.camera for view in views])


def carry(studio, shift):
    studio.centre = studio.centre + shift
    for view in studio.views:
        view.camera.camera_to_world[:3, 3] += shift
    return studio


@pytest.mark.parametrize("format", FORMATS.split())
def test_a_far_origin_is_left_out_in_every_format(make_studio, tmp_path, format):
    studio = carry(make_studio(tmp_path, centred=True), UTM + np.array([-4, 2, -3]))
    capture = read_capture(studio.write(format))
    np.testing.assert_array_equal(capture.origin, UTM)
    assert sum("500000 5400000 300 is left out" in note for note in capture.notes) == 1
    np.testing.assert_allclose(capture.centre, [1, 0, 0], atol=0.1)
    assert 1.05 < capture.radius / studio.radius < 1.25
    assert capture.points is None or np.abs(capture.points - capture.centre).max() < 1.2
    carry(studio, -UTM).assert_same_cameras(capture)


def test_an_origin_that_float32_can_hold_is_kept(studio):
    capture = read_capture(carry(studio, [1e4, 0, 0]).write("iron"))
    studio.assert_same_cameras(capture)
    assert not capture.origin.any()


def test_cameras_that_turn_on_the_spot_are_not_taken_for_far_ones(studio):
    for index, view in enumerate(studio.views):
        view.camera.camera_to_world[:3, 3] = [0, 1e-6 * index, 3]
    studio.assert_same_cameras(read_capture(studio.write("transforms"), need_photographs=False))


@pytest.mark.parametrize("in_the_files_frame", [True, False])
def test_the_centre_may_be_given_in_either_frame(studio, in_the_files_frame):
    path = carry(studio, UTM).write("iron")
    wanted = studio.centre - read_capture(path, need_photographs=False).origin
    options = CaptureOptions(centre=tuple(studio.centre if in_the_files_frame else wanted), radius=3)
    np.testing.assert_allclose(read_capture(path, options, need_photographs=False).centre, wanted)


def test_other_cameras_are_brought_into_a_runs_frame(studio):
    def read(count):
        studio.views = studio.views[:count]
        return read_capture(studio.write("iron"), need_photographs=False)

    origin, centre = UTM + np.array([7, 0, 0]), studio.centre - [7, 0, 0]
    wanted = eyes(carry(studio, UTM).views) - origin
    several, single = read(8), read(1)
    assert several.origin.any() and (several.origin != origin).any() and not single.origin.any()
    moved = in_run_frame(several, origin, centre)
    np.testing.assert_allclose(moved.centre + origin, several.centre + several.origin, rtol=0, atol=1e-6)
    exported = replace(moved, origin=np.zeros(3))
    for capture in several, single, exported:
        found = eyes(in_run_frame(capture, origin, centre).views)
        np.testing.assert_allclose(found, wanted[: len(found)], atol=1e-6)
    # Runs that record no origin: one in the file's frame, and one that left out the same shift, as for Metashape.
    for shift in np.zeros(3), several.origin:
        found = eyes(in_run_frame(several, np.zeros(3), studio.centre - shift).views)
        np.testing.assert_allclose(found, wanted + origin - shift, atol=1e-6)
