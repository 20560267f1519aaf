"""What is read off the photographs before a fit, and the surroundings that they show."""

NOISE_FLOOR = 3
"""Standard deviations of the noise that a value must exceed to say anything."""

# pixels.py
BORDER_QUANTILES = 0.5, 0.7, 0.995
"""Along a picture's border: the typical colour, what most of it stays under, and the brightest but for hot pixels."""
BLACK_BORDER = 1e-3
"""The linear value, 3 of 255, under which a border is black."""
HIGHLIGHT_QUANTILE = 0.99
"""Brighter pixels are capped when the object's brightness is measured, or highlights would decide it."""

# problem.py
NEARER_SIDE, LEAST_DISTANCE = 0.4, 0.3
"""For the flash's first power: how far before the centre a typical surface lies, and at least from the cameras."""
OUTERMOST_POINT = 0.95
"""Points further out are the room's, since the bounds leave a margin round the object."""
MOST_POINTS, POINTS_TO_PROJECT = 60_000, 30_000
"""Of stereo's, that are kept; and of a surface, that tell where it shows. More would only cost time."""
AMBIENT_CONTRAST = 1.5
"""The limit of each directed term of the ambient light, over the even one. A larger one makes light negative."""

# surroundings.py
VIEW_CELLS, BACKDROP_CELLS = (8, 48), (4, 32, 256)
"""The levels of each view's picture of the room, too blurry to paint the object; and of the one that they share."""
SUPPORT_CELLS, SUPPORT_NEAR = (8, 48, 256, 768), 1.5
"""The levels of the support's texture. Half of its width goes to points within this distance, where shadows fall."""
SUPPORT_FIRM, SUPPORT_FADING = 8.0, 4.0
"""The logit of its opacity starts as FIRM − FADING·distance: under the object there must be something."""
SUPPORT_BRIGHTEST = 0.75
"""The quantile of its looks that counts as its brightest, so that a few light spots do not."""
SLAB_THICKNESS = 0.03
"""Of the support, if it is kept: enough cells for the mesh to have both sides."""
