"""Outlines, the visual hull and the envelope."""

# outlines.py
BAND = 0.08
"""The share of a picture's side, along its border, that is taken to be mostly room."""
SMOOTHING = 5
"""Averaging this many pixels each way finds black parts that single pixels lose in the noise."""
DEVIATIONS = 5
"""Of the noise, for a pixel to count as lit: hardly one in a picture passes by chance."""
LEAST_MARGIN = 2e-4
"""Of the object's brightness: under one step of an 8-bit file, for pictures without noise."""
BRIGHTEST_ROOM = 0.1
"""Of the object's brightness. Against anything brighter, the object's shaded side does not stand out."""
HALO, HALO_WIDTH = 0.004, 17
"""Glare and JPEG's ringing spill about this share of a bright edge's light into a square this wide."""
NOISE_VIEWS = 16
"""Noise belongs to the camera, so a few views tell it, even if the object crosses the border of some."""
PLAIN_QUANTILE, PLAIN_FACTOR = 0.7, 3
"""Of the border's residuals, and how many times that one stands out of the room. The object may cross a part of it."""
RIM_WIDTH = 5
"""The square of pixels over which a lens spreads an edge."""

# hull.py
PIXELS_PER_CELL = 1.5
"""Outlines are reduced to about this many pixels for each cell of the hull."""
INSIDE, EDGE_COVERAGE = 0.3, 0.4
"""The coverage from which such a pixel is inside, and at which the outline lies. Both are under a half, so that a line
thinner than these pixels stays whole."""
HALF_CELL = 0.6
"""With some to spare. A surface passes this near to a node, or to a pixel's centre."""
RIM = 0.25
"""Pixels added to each outline. A flash leaves the rim dark, and of many noisy cones the narrowest count."""
VOTE_RESOLUTION = 40
"""Of the lattice on which views are compared. A wrong camera misses by more than a cell."""
AGREEING_SHARES = 0.65, 0.8, 0.9
"""Round by round, the share of the views that must hold a point for the others to be judged by it."""
DISSENT_FACTOR, LEAST_DISSENT = 3, 0.02
"""A view dissents if it misses this many times more of those points than the median view, and this share besides."""
FEWEST_WATCHING = 0.25
"""The share of the views that must see a point. Fewer cones leave a tail that is not the object."""
FORGIVEN_SHARE = 0.03
"""So many views may miss a point of the object, as when metal sends the flash elsewhere."""
LEAST_EXPLAINED = 0.85
"""Of a typical outline, the share that the hull must fill. Less means that the outlines are not the object's."""
ALONE_SHARE = 0.15
"""Of the views. A web that the hull spans over a gap is thin too, but shows in hardly any outline."""
DENSE_LEVEL, DETAIL = 64, 0.0015
"""Finer levels of the SDF take only what stands out by this much, which leaves them the thin parts."""
DETAIL_CELLS = 3
"""How far from the surface those levels are written: the width of their spline."""

# guidance.py
FEWEST_OUTLINES, FEWEST_POINTS = 6, 50
"""That make a hull, and an envelope."""
ROUGH_CELLS = 64
"""Of the lattice for an envelope, and for where hollows lie. Neither has detail."""
CONFIRMING = 1 / 4, 1 / 8
"""In `hollow_depth`: a point this far inside the hull and this near to stage 1's surface shows a shallow hollow."""
BLEND_CELLS = 2.8
"""Of that lattice, how far from a hollow the hull takes over. Any less would leave lumps between its nodes."""
MARGIN, STRAY_SHARE = 0.04, 0.002
"""How far an envelope lies outside its points, and the share of them that it leaves out as false."""
THINNEST, THICKEST = 0.001, 0.016
"""The depths in the hull at which a thin part has its middle."""
