"""Edits of the SDF: lines of sight, the footing and hollows."""

# sculpting.py
COARSE_CELLS, FINE_CELLS = 64, 128
"""The levels of the SDF that edits go to. Neither is hashed."""
EDIT_REACH = 12
"""In cells, how far an edit changes the distances round it."""
EMPTY_MARGIN, SOLID_MARGIN = 0.5, 1.5
"""In cells, how far past its nodes an edit goes. What is filled must join the walls round it."""
ENOUGH_LINES, OUTVOTING = 0.35, 2.5
"""Through a node, once blurred, to clear it: one line alone gives 0.16. And for each line that ends there."""

# footing.py
BELOW, LOW, VAULT = -0.03, 0.05, 0.12
"""Heights over the support: where edits start, the thickest skirt, and the highest gap that is filled."""
SKIN = 0.012
"""Nodes this near the surface count as the shape's."""
ALIKE, ALIKE_SHARE = 0.4, 0.05
"""A colour is the support's if it is this near, in the logarithm, to this share of the support."""
HELD = 0.12
"""The density of stereo's points that shows a low part to be real."""
BEARINGS, ENCLOSED = 12, 10
"""A gap is closed if it has walls at this many of so many bearings. An arch has fewer."""

# hollows.py
TANGENTS, CLEARANCE = 6, 0.01
"""The lines that tell a hollow, and their height over the mesh."""
MARGIN_RINGS, SMOOTHING_RINGS = 3, 6
"""Of vertices: how far a move reaches past its hollow, and how far it is smoothed."""
MIN_VERTICES = 1000
"""Plain descent is quick enough for anything smaller."""
DARKEST_HOLLOW = 0.1
"""A darker look is mostly haze and noise. Integrating their slopes takes time and gains nothing."""
POINT_REACH = 0.03
"""How far a structure-from-motion point holds the surface."""
OUTLIER = 5
"""Gradients are capped at this many times their mean, since a highlight's are huge."""
SLIVER, ANCHOR = 0.05, 0.6
"""Against a singular system: a face's least area, in mean areas, and the pull to zero of a piece that nothing holds."""
MOVE_QUANTILE, MOVE_BLUR = 0.98, 0.8
"""The height that stands for a move's length, so that a spike does not; and in cells, the blur that hides its steps."""
LONGEST_MOVE, MOMENTUM = 0.012, 0.7
"""A move stays within a cell or so, which the colours can follow, and carries on the last one."""
THINNEST_WALL = 0.015
"""What a move, with all that carries it on, must leave of a wall: one cell. A hole would not heal."""
WALL_SKIN = 0.001
"""How far under the mesh the ray that measures a wall starts, to miss its own face."""
MOVE_REACH = 0.12
"""How far from the surface a move fades out."""
