from types import SimpleNamespace

import numpy as np
import pytest

from iron_mi.silhouettes.crops import Candidates
from iron_mi.silhouettes.parts import completed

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
    first, second, *_ = completed([crop() for _ in logits], logits, solid)
    assert ((first > 0) == np.isin(REGIONS, regions)).all()
    assert ((second > 0) == WHOLE).all()
