from types import SimpleNamespace

import numpy as np
import pytest

from iron_mi.capture.model import Plane
from iron_mi.rendering import turntable
from iron_mi.silhouettes.crops import MASK_SIDE, Candidates
from iron_mi.silhouettes.parts import completed, shows_support

TABLE, WING, TAIL, OTHER_TAIL, BLACK, HOLE = range(6)
REGIONS = np.zeros((64, 64), int)
REGIONS[20:40, 10:40], REGIONS[25:35, 40:50], REGIONS[2:6, 2:6] = WING, TAIL, OTHER_TAIL
REGIONS[40:48, 12:20], REGIONS[26:34, 20:28] = BLACK, HOLE
WHOLE = np.isin(REGIONS, [WING, TAIL, BLACK])


def crop():
    """Its model answers a point with the region that holds it. The table has black marks, so black says little."""
    colours = np.array([TABLE, WING, TAIL, TAIL, BLACK, TABLE])[REGIONS]
    colours[56:60, 10:60] = BLACK

    def ask(points):
        masks = [REGIONS[int(y), int(x)] == REGIONS for x, y in points[:, 0]]
        return Candidates(np.where(masks, 1.0, -1.0), np.ones(len(masks)))

    return SimpleNamespace(colours=colours, recorded=np.ones((64, 64), bool), camera=None, ask=ask)


@pytest.mark.parametrize(("has_solid", "regions"), [(False, [WING, TAIL]), (True, [WING, TAIL, BLACK])])
def test_a_mask_gets_the_parts_that_the_others_have_but_no_hole_and_no_other_thing(has_solid, regions):
    solid = SimpleNamespace(footprint=lambda _: WHOLE | (REGIONS == HOLE)) if has_solid else None
    logits = [np.where(mask, 1.0, -1.0) for mask in [REGIONS == WING, *[WHOLE] * 7]]
    first, second, *_ = completed([crop() for _ in logits], logits, None, solid)
    assert ((first > 0) == np.isin(REGIONS, regions)).all()
    assert ((second > 0) == WHOLE).all()


def test_a_white_sheet_on_the_table_is_told_from_a_white_ball_above_it():
    views = []
    for camera in turntable(np.zeros(3), 0.6, np.array([0, 1, 0]), 8, MASK_SIDE):
        eye, pixels = camera.camera_to_world[:3, 3], np.dstack([*np.indices((MASK_SIDE,) * 2)[::-1] + 0.5])
        rays = np.pad(pixels, ((0, 0), (0, 0), (0, 1)), constant_values=1) @ np.linalg.inv(camera.K).T
        rays = rays @ camera.camera_to_world[:3, :3].T
        ball = np.linalg.norm(np.cross(rays, eye - [0, 0.2, 0]), axis=2) < 0.1 * np.linalg.norm(rays, axis=2)
        sheet = ~ball & (np.abs(eye + rays * (-0.1 - eye[1]) / rays[..., 1:2]).max(2) < 0.35)
        picture = np.where(ball | sheet, 0.9, 0.3)[..., None] * np.ones(3)
        views.append((SimpleNamespace(camera=camera, picture=picture, recorded=np.ones_like(ball)), ball, sheet))
    (first, ball, sheet), *others = views
    found = shows_support(first, [view[:2] for view in others], Plane(np.array([0, 1, 0]), -0.1))
    assert found[sheet].mean() > 0.9 and not found[ball].any()
