"""Cut a solve into pieces in which the object lay still. Only the worker may import this."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from iron_mi.capture.colmap.models import sightings_of, views_of
from iron_mi.capture.placings.moves import runs_by_horizon, runs_on_one_table

__all__ = ["placings_in"]


def placings_in(model: Any, pictures: Sequence[dict[str, Any]]) -> list[list[list[int]]]:
    """For each pose of the object in a refined model, the pictures of each placing.

    A model that was solved by the table has a pose for each placing, and one that was solved by the object has one.
    """
    numbers, views = np.array(sorted(model.reg_image_ids())) - 1, views_of(model, pictures)
    copies = [pictures[number]["copy"] for number in numbers]
    poses = runs_on_one_table(views, *sightings_of(model), lambda view: np.load(copies[view])[..., 0])
    return [[numbers[pose[run]].tolist() for run in runs_by_horizon([views[i] for i in pose])] for pose in poses]
