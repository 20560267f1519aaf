"""Mending a segmentation model's masks, on pictures of solids that stand on a spotted floor."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.spatial.transform import Rotation

from iron_mi.capture.model import Camera, Capture, Plane, View
from iron_mi.silhouettes import refining
from iron_mi.silhouettes.agreement import camera_warning
from iron_mi.silhouettes.crops import MASK_SIDE, Window, box_round
from iron_mi.silhouettes.model import Silhouette, Silhouettes
from iron_mi.silhouettes.plate import CleanPlate
from iron_mi.silhouettes.refining import GROWTH, grown, refined
from iron_mi.silhouettes.search import Hypothesis, of_support
from iron_mi.silhouettes.voxels import Body, Sphere, Voxels

SIDE, UP = 192, np.array([0.0, 0, 1])
FLOOR, FLOOR_COLOUR, BLUE = Plane(UP, 0.0), np.array([0.4, 0.25, 0.1]), (0.05, 0.1, 0.5)
K = np.array([[300, 0, SIDE / 2], [0, 300, SIDE / 2], [0, 0, 1]])


def camera(number):
    turn = Rotation.from_euler("ZX", [137.5 * number, -125 - 15 * (number % 2)], degrees=True).as_matrix()
    return Camera(SIDE, SIDE, K, np.vstack([np.column_stack([turn, 0.25 * UP - 3 * turn[:, 2]]), np.eye(4)[3]]))


def box(low, high):
    axes = (np.arange(start, end, 0.01) for start, end in zip(low, high, strict=True))
    return Body(np.stack(np.meshgrid(*axes), -1).reshape(-1, 3), 0.01)


CAMERAS = [camera(number) for number in range(12)]
CAPTURE = Capture(Path(), tuple(View(f"{n}.png", c) for n, c in enumerate(CAMERAS)), 0.25 * UP, 0.8, support=FLOOR)
CUBE, ROD = box((-0.25, -0.25, 0), (0.25, 0.25, 0.4)), box((0.25, -0.01, 0.3), (0.6, 0.02, 0.33))


def photographs(*painted):
    """Of pairs of a solid and its colour. The later ones hide the earlier."""
    grain, images = gaussian_filter(np.random.default_rng(0).normal(size=(256, 256)), 2), []
    for shot in CAMERAS:
        pose, pixels = shot.camera_to_world, np.dstack([*np.indices((SIDE, SIDE))[::-1] + 0.5, np.ones((SIDE, SIDE))])
        rays = pixels @ (pose[:3, :3] @ np.linalg.inv(K)).T
        ground = pose[:2, 3] - rays[..., :2] * pose[2, 3] / rays[..., 2:]
        spots = map_coordinates(grain, 64 * ground.transpose(2, 0, 1), order=1, mode="grid-wrap")
        image = np.exp(2 * spots)[..., None] * FLOOR_COLOUR
        for solid, colour in painted:
            image[solid.footprint(shot)] = colour
        images.append(np.dstack([image, np.ones((SIDE, SIDE))]).astype(np.float16))
    return SimpleNamespace(cameras=CAMERAS, image=images.__getitem__)


def windows(body, zoom):
    return {view: Window(shot, box_round(shot, body.points), zoom, UP) for view, shot in enumerate(CAMERAS)}


def answers(shown, *solids):
    """The model's logits: −2 but in each solid, which has its own."""
    found = {view: np.full((MASK_SIDE, MASK_SIDE), -2.0) for view in shown}
    for view, window in shown.items():
        for solid, logit in solids:
            found[view][window.cut(solid.footprint(CAMERAS[view]), MASK_SIDE)] = logit
    return found


def test_a_rod_that_every_mask_lacks_joins_the_solid(monkeypatch):
    monkeypatch.setattr(refining, "GROWTH_ROUNDS", 1)
    plate = CleanPlate(CAPTURE, photographs((CUBE, BLUE), (ROD, BLUE)), windows(CUBE, 1.25), CUBE)
    masks = {view: CUBE.footprint(shot) for view, shot in enumerate(CAMERAS)}
    low, high = np.quantile(grown(plate, windows(CUBE, 2 * GROWTH), masks, CUBE, CUBE, FLOOR).points, [0, 1], axis=0)
    assert high[0] > 0.55 and low[0] > -0.35 and high[1] < 0.35


def test_a_large_part_that_the_masks_lack_joins_the_solid_if_it_is_possible_and_empty_space_does_not():
    """The masks hold little of its colour."""
    front, nose = box((-0.25, -0.25, 0), (-0.1, 0.25, 0.4)), box((-0.25, -0.25, 0), (-0.14, 0.25, 0.4))
    plate = CleanPlate(CAPTURE, photographs((CUBE, (0.5, 0.02, 0.02)), (nose, BLUE)), windows(CUBE, 1.25), front)
    masks = {view: front.footprint(shot) for view, shot in enumerate(CAMERAS)}
    possible = box((-0.25, -0.25, 0), (0.25, 0.5, 0.4))
    high = grown(plate, windows(CUBE, GROWTH), masks, front, possible, FLOOR).points.max(0)
    assert high[0] > 0.22 and high[1] < 0.4


def test_a_gap_that_most_masks_fill_is_opened_but_a_label_of_the_floors_colour_is_no_hole():
    left, right = box((-0.4, -0.1, 0), (-0.2, 0.1, 0.5)), box((0.2, -0.1, 0), (0.4, 0.1, 0.5))
    whole, label = box((-0.4, -0.1, 0), (0.4, 0.1, 0.5)), box((0.27, -0.03, 0.2), (0.33, 0.03, 0.3))
    shown = windows(whole, 1.25)
    plate = CleanPlate(CAPTURE, photographs((left, BLUE), (right, BLUE), (label, FLOOR_COLOUR)), shown, whole)
    logits = refined(plate, shown, answers(shown, (whole, 1), (left, 4), (right, 4)), whole)
    found = np.array([shown[view].paste(own) for view, own in logits.items()])
    true, filled, labelled = (
        np.array([Body(np.vstack([part.points for part in parts]), 0.01).footprint(shot) for shot in CAMERAS])
        for parts in ((left, right), (whole,), (label,))
    )
    assert found[filled & ~true].mean() < 0.2 and found[true].mean() > 0.95 and found[labelled].all()


def test_a_rim_that_mirrors_the_floor_stays_in_the_mask():
    shown, core = windows(CUBE, 1.25), box((-0.24, -0.24, 0), (0.24, 0.24, 0.39))
    plate = CleanPlate(CAPTURE, photographs((core, BLUE)), shown, CUBE)
    logits = refined(plate, shown, answers(shown, (CUBE, 1), (core, 4)), CUBE)
    kept = [shown[view].paste(own)[CUBE.footprint(CAMERAS[view])].mean() for view, own in logits.items()]
    assert np.mean(kept) > 0.97  # the rim is over 6%


def test_a_flat_foot_stays_whole_only_if_the_masks_are_sure_of_it():
    foot = box((-0.6, -0.6, 0), (0.6, 0.6, 0.02))
    cubes = [CUBE.footprint(shot) for shot in CAMERAS]
    masks = [cube | foot.footprint(shot) for cube, shot in zip(cubes, CAMERAS, strict=True)]
    voxels = Voxels(CAMERAS, [np.ones((SIDE, SIDE), bool)] * len(CAMERAS), Sphere(0.25 * UP, 1.0), FLOOR, 64)
    sure, unsure = (voxels.vote(masks, 0, votes).points[:, 0].max() for votes in (masks, cubes))
    # The hull rises from the foot's edge at the cameras' 35°, and is higher than a skirt 0.09 further in.
    # What lies within 1.5 voxels of that stays, which leaves one voxel to lose.
    assert sure > 0.6 - voxels.spacing and 0.25 < unsure <= sure - voxels.spacing


def test_silhouettes_show_that_half_of_the_cameras_are_turned_round():
    solid = Body(np.vstack([np.add(CUBE.points, [0.2, 0, 0]), ROD.points]), 0.01)
    masks = [solid.footprint(shot) for shot in CAMERAS]
    silhouettes = Silhouettes("masks", lambda view: Silhouette(masks[view].astype(np.float32), masks[view]))
    turned = [replace(shot, camera_to_world=np.diag([-1, -1, 1, 1]) @ shot.camera_to_world) for shot in CAMERAS]
    right, wrong = (
        camera_warning(CAPTURE, SimpleNamespace(cameras=cameras), silhouettes, range(12))
        for cameras in (CAMERAS, CAMERAS[:6] + turned[6:])
    )
    assert right is None and "the cameras are wrong" in wrong


def test_an_underside_that_was_turned_up_gives_no_points_of_the_support():
    square = np.mgrid[-0.3:0.31:0.05, -0.3:0.31:0.05].reshape(2, -1).T
    top, underside, table = np.insert(square, 2, 0.2, 1), np.insert(square, 2, 0, 1), [[0.5, 0, 0], [0, -0.6, 0.002]]
    found = of_support(np.vstack([top, underside, table]), FLOOR, Sphere(np.zeros(3), 1.0))
    assert found.tolist() == [False] * 2 * len(square) + [True, True]
    assert of_support(underside, FLOOR, Sphere(np.zeros(3), 1.0)).all()


@pytest.mark.parametrize(("in_part", "in_whole", "is_whole"), [(0, 2, True), (0, 9, False), (10, 20, True)])
def test_a_whole_takes_in_no_mat(in_part, in_whole, is_whole):
    part, whole = np.array([1, -1, -1]), np.array([1, 1, -1])
    assert Hypothesis(whole, 0.5, 0.2, in_whole).has_part(Hypothesis(part, 0.5, 0.1, in_part), 0.9) == is_whole
