"""The search for the materials and the flash."""

POINTS, GROUPS = 12_000, 14
"""Enough that a small part of its own colour gets a group, and that group a highlight."""
ANGLES = 0, 3, 6, 9, 13, 17, 22, 28, 35, 42, 50, 58, 66, 74
"""The edges of a curve's bins, in degrees. Beyond the last, a small error in the shape is a large one in brightness."""
USUAL_ANGLES = 30, 55
"""Where a point's look is read: past the highlight, and short of the outline."""
GRAZING, GRAZING_WEIGHT = 58, 0.1
"""Beyond this angle, light from the room and the table would pass for the haze of a stronger flash."""
FEWEST_IN_BIN, SMALLEST_GROUP = 12, 0.005
"""Sightings that make a median, and the share of the points that a group needs to count as the brightest."""
HALF_WEIGHT = 4 * FEWEST_IN_BIN
"""Sightings with which a bin counts half. Far more make its median no better, since they share the shape's error."""
WHOLE_PIXEL = 0.9
"""The mask that a sighting needs, since a pixel at the outline is partly the room."""
HUE_WEIGHT, JITTER = 2, 0.01
"""In grouping: hue tells materials apart better than lightness, which shading also changes; and k-means needs its
points to differ."""
FAINTEST = 1e-3
"""The linear value, 3 of 255, that is added to pixels with their noise before logarithms are compared."""
ALPHAS, MATTES = [0.025 * 32 ** (step / 23) for step in range(24)], (0.02, 0.3, 0.85)
"""The finishes that are tried."""
ROUGHEST_METAL = 0.5
"""A rougher one cannot be told from a matte dielectric."""
METAL_COST, METAL_FACTOR = 0.04, 1.5
"""A metal's misfit counts for this much more, so that only a clear case makes one. A wrong shape is none."""
USUAL_BRIGHTEST, USUAL_COST = 0.48, 0.5
"""The albedo that the brightest group is taken to have where nothing else says, and the cost of a factor of e."""
USUAL_ALPHA, ALPHA_COST = 0.2, 0.01
"""Where no highlight shows, this keeps a mirror's, which falls between the bins, from winning."""
CHANGE_COST = 0.7
"""Of a factor of e from the last survey's flash. A clipped highlight shows only the product of flash and α²."""
LEAST_MISFIT, USUAL_MISFIT, LEAST_SAY = 0.01, 0.06, 0.7
"""In the logarithm of brightness: what the medians of a curve are good for, and what a real material leaves.
The better the curves are matched, the more say they have against the usual albedo."""
DOUBT = 0.03
"""Flashes whose costs differ by this much are averaged, since a flat curve's lowest point is noise."""
USUAL_QUANTILE = 0.75
"""Of the looks: the one that colours are measured against."""
DARKEST_USUAL, DARKEST_LOOK = 1e-3, 1e-4
"""As albedos, the least for that look and for any. Pure black would have no gradient to come back by."""
CLEARANCE = 0.01
"""How far above the mesh a line of sight starts, to miss its own facets."""
LOOK_SLACK = 0.3
"""By this much, in the logarithm, a whole curve may be moved: a look is only a median."""
BRIGHT_COST, DARK_METAL_COST = 0.3, 0.2
"""Of a factor of e: for an albedo above one, and for a metal below `DARKEST_METAL`."""
BRIGHT_QUANTILE, FLASHES = 0.9, (-0.3, 2.7, 61)
"""The flashes that are tried, as powers of ten over this quantile of the looks, and how many. A glossy metal looks
nearly black."""
