import mitsuba as mi
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from iron_mi import Camera
from iron_mi.fields.grid import GridEncoding
from iron_mi.fields.lighting import Lighting
from iron_mi.fields.room import cell_directions
from iron_mi.integrators.room import turned
from iron_mi.rendering import turntable
from iron_mi.training.init.lights import which_fired
from iron_mi.training.optim.features import SPATIAL, by_level
from iron_mi.training.scene.rig import room_turns
from iron_mi.training.scene.room import RoomLight


@pytest.mark.parametrize(
    ("shares", "fired"),
    [
        ([0.01, 0.02, 0.02, 0.07], [0, 0, 0, 0]),
        ([0.02, 0.05, 0.08, 0.21, 0.3], [0, 0, 0, 0, 0]),  # as a metal shows them
        ([0.08, 0.18, 0.3, 0.32, 0.35], [1, 1, 1, 1, 1]),  # a torch beside a window
        ([0.01, 0.05, 0.12, 0.2, 0.28, 0.36, 0.6, 0.7, 0.7, 0.75, 0.8, 0.85], [1] * 12),  # a skull, also from below
        ([0.7, 0.03, 0.6, 0.8, 0.05], [1, 0, 1, 1, 0]),
        ([0.02, 0.03, 0.01, 0.6], [0, 0, 0, 1]),
    ],
)
def test_only_clear_groups_split_the_photographs(shares, fired):
    assert which_fired(torch.tensor(shares)).tolist() == fired


def test_the_room_stays_with_a_tripod_and_not_with_a_hand(variant):
    cameras = turntable(np.zeros(3), 1, np.array([0.6, 0, 0.8]), 24, 64)
    right = np.array([camera.camera_to_world[:3, 0] for camera in cameras])
    in_room = np.array(
        turned(*(mi.Vector3f(part.T.astype("f4", order="C")) for part in (right, room_turns(cameras))))
    ).T
    np.testing.assert_allclose(in_room, right[[0] * 24], atol=1e-3)

    shakes = np.tile(np.eye(4), (24, 1, 1))
    shakes[:, :3, :3] = Rotation.from_rotvec(np.random.default_rng(0).normal(0, 0.05, (24, 3))).as_matrix()
    shaken = [Camera(64, 64, c.K, shake @ c.camera_to_world) for c, shake in zip(cameras, shakes, strict=True)]
    assert not room_turns(shaken).any()


@pytest.mark.parametrize("up", [(0, 0.6, 0.8), (0, 0, 0)])
def test_the_light_above_the_support_keeps_its_level_and_stays_grey(up):
    room, lighting, up = RoomLight(), Lighting(), torch.tensor(up).float()
    room.make_even(torch.tensor(2.0), lighting)
    for weights in room.parameters():
        weights.data.normal_()
    room.keep_mean(up)
    room.write(lighting)
    directions, areas = cell_directions(up.device)
    above = areas * (directions @ up >= 0)
    assert (above @ lighting.room.flatten(0, 1) / above.sum()).tolist() == pytest.approx([2] * 3, rel=1e-4)


def test_colours_learn_more_slowly_the_more_of_the_light_is_the_rooms():
    grid = GridEncoding((4,), 1, 1, [1 << 12])
    none, weak, torch_, alone = (by_level(grid, [SPATIAL["colour"]], 0, share)[0].item() for share in (0, 0.6, 0.85, 1))
    assert 0 < none < weak < torch_ == alone


@pytest.mark.parametrize(("bright", "fired"), [(1, 0), (2, 0), (3, 3)])
def test_a_view_or_two_that_seem_to_have_a_flash_do_not_make_a_flash_capture(bright, fired):
    assert which_fired(torch.tensor([0.02] * (30 - bright) + [0.4] * bright)).sum() == fired
