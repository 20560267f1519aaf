"""Regularisers of the shape, as a cost at each of some points."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from iron_mi.integrators.rendered import ShadedPoints
from iron_mi.integrators.tiles import take
from iron_mi.training.losses.pairs import Pairs, soft_length

FULL_PUSH, DENT = 0.005, 0.03
"""Distances from the hull: where the push back stops growing, and where a dent becomes a concavity."""
DENT_SLACK = 0.5
"""Of the slack outside the hull, what a black part has inside it."""
FREE_CLEARANCE = 0.01
"""How far the surface keeps from a point that was seen through."""
POINT_KNEE_SQUARED = 1e-5
"""Within about a pixel of a known point, its pull turns quadratic and lets the surface rest."""
CORE_SHARE = 0.6
"""Of its thickness in the hull, what a thin part keeps."""


def eikonal(slope: mi.Float) -> mi.Float:
    """(‖∇S‖ − 1)²."""
    return dr.square(slope - 1)


def bending(normal: mi.Normal3f, pairs: Pairs, knee: float) -> mi.Float:
    """The difference of nearby normals."""
    return pairs.cost(soft_length(dr.squared_norm(normal - pairs.other(normal)), knee))


def paired_bending(normal: mi.Normal3f, knee: float) -> mi.Float:
    """`bending`, where lanes 2i and 2i + 1 are partners."""
    dr.schedule(normal)
    other = take(dr.detach(normal), dr.arange(mi.UInt32, dr.width(normal)) ^ 1)
    return 2 * soft_length(dr.squared_norm(normal - other), knee)


def leaving_hull(shaded: ShadedPoints, outside: mi.Float, slack: mi.Float, black: mi.Bool) -> mi.Float:
    """Pushes in what lies `outside` the hull, and out what is black and has sunk a little way into it.

    Shading that the model cannot explain must not outweigh the silhouettes, and a black part shows little else.
    """
    sunk = dr.select((outside > -DENT) & black, dr.clip(-outside - DENT_SLACK * slack, 0, FULL_PUSH), 0)
    return (dr.clip(outside - slack, 0, FULL_PUSH) - sunk) * _outwards(shaded)


def leaving_anchors(shaded: ShadedPoints, height: mi.Float) -> mi.Float:
    """Pulls the surface to where stereo found it. Faint texture holds it far less than a flaw in the shading pushes."""
    return dr.clip(height, -FULL_PUSH, FULL_PUSH) * _outwards(shaded)


def _outwards(shaded: ShadedPoints) -> mi.Float:
    """Zero, with the gradient of how far the surface moves out."""
    return dr.dot(dr.detach(shaded.shading.normal), shaded.point - dr.detach(shaded.point))


def occupying(distance: mi.Float) -> mi.Float:
    """At a point that a camera saw through."""
    return dr.maximum(FREE_CLEARANCE - distance, 0)


def off_surface(distance: mi.Float) -> mi.Float:
    """At a point that is known to lie on the surface."""
    return dr.sqrt(distance * distance + POINT_KNEE_SQUARED)


def thinning(distance: mi.Float, hull_distance: mi.Float) -> mi.Float:
    """At a point within a thin part of the hull. Once that has broken, no edge is left to give a gradient."""
    return dr.maximum(distance - CORE_SHARE * hull_distance, 0)
