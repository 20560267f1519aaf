"""Textures, the plane sweep and lines of sight."""

# textures.py
SHADING_PIXELS, CONTRAST_PIXELS = 7, 7
"""What varies more slowly is shading; and the square in which contrast is measured."""
FAINTEST = 0.33, 0.5
"""In steps of an 8-bit file: what counts for nothing, and what counts fully. The contours of smooth shading have 0.3,
and match at the centre of curvature."""
HALO, HALO_PIXELS = 0.5, 15
"""Within a square this wide, contrast counts against this share of the strongest. An edge would otherwise ring."""
GRAIN_PIXELS, LEAST_ISOTROPY = 15, 0.3
"""The square in which texture must change every way to be grainy, and the least ratio between those ways."""

# depth_maps.py
BLOCK, DEPTHS = 4, 112
"""The side in pixels of what gets one depth, and how many are tried: enough to cross a shoe's hollow."""
WINDOW = 0.12, 0.24, 0.28, 0.24, 0.12
"""The blocks whose scores are pooled, along a row and then along a column."""
SLANTS = -2, 0, 2
"""In depths from one block to the next. The best one counts."""
LEAST_SCORE, LEAST_LEAD, PEAK_WIDTH = 0.12, 0.025, 5
"""Of the correlation, and over that of any depth beyond the peak."""

# stereo.py
NEIGHBOURS, LEAST_ANGLE = 4, 7
"""The views that each is matched with, and in degrees how far they must be from it to give a depth."""
DISPARITY, STEPS = 0.65, (1.5, 3.5)
"""How many pixels a neighbour's picture moves from one depth to the next, and that step's limits in pixels."""
DEPTHS_IN_FRONT, MARGIN, FEWEST_BLOCKS = 8, 24, 25
"""Steps tried before the present surface, pixels kept round the object, and blocks worth a sweep."""
LEAST_TEXTURE = 0.25
"""Of full contrast, what a block needs on average to be matched."""
COSINES = 0.25, 0.96
"""Of rays with the present surface. Head-on lies the highlight, which matches at the centre of curvature."""
WITNESSES, WITNESSES_IN_HOLLOW, WITNESS_PIXELS = 3, 2, 7
"""A match is kept if this many views have one in its cell, which is this wide."""
MERGED_PIXELS, STRAY = 5, 0.04
"""Matches this near each other become one point. One this far from the carved shape is false."""
PASSES, WORTH_A_PASS, SETTLED = 4, 300, 0.15
"""Stereo looks again into what it has opened, if that is this many nodes, but not where points lie this densely."""

# sightlines.py
SHORTEST, OWN_SURFACE = 2.0, 3.0
"""In cells: a shorter line crosses nothing, and what it meets this near its end does not hide that."""
ON_SUPPORT, LINES_PER_KNOWN = 0.006, 3
"""The height within which a point is the support's, and the votes of a point that an earlier pass merged."""
