"""What the stages sample, and how their rates change."""

# error_map.py
ERROR_CELL = 16
"""Errors are remembered for squares of this many pixels, which a tile covers."""
FIRST_ERROR = 0.05
"""Of a cell that no ray has met: high, so that one soon does."""

# stage.py
POINTS_PER_PROBE = 8
"""Known points get no more probes than this allows."""

# volume_stage.py
GRID_LIFETIME = 16
"""Steps after which the lattice that places stage 1's samples follows the SDF."""
AUDIT_RAYS = 600
"""For each view."""
PROBE_BAND, LEAST_PROBE_SPACING = 0.05, 0.005
"""How far stage 1's probes lie from the surface, and at least from their partners."""
PAIR_REACH, SOFT_CREASE = 0.04, 0.1
"""For stage 1's smoothness: how far apart samples may be, and the change of the normal that counts linearly."""
BASE_ATTENTION, COVERED_ATTENTION, OUTSIDE_ATTENTION = 0.1, 2, 0.1
"""In mean errors, a cell's chance of a ray besides its own error, and where covered; and its factor out of bounds."""
MASK_ATTENTION = 0.2
"""What an error in opacity counts towards a ray's return. A soft outline always has some."""
WARM_UP, FIRST_WARMTH = 0.05, 0.01
"""The progress over which rates rise, and the share that they start with. Adam's first steps are at full length in
every direction, which would spoil a hull."""
ROOM_START, CALIBRATION_START = 0.25, 0.3
"""The object gets first claim on the pixels, and a rough shape before the cameras may move."""
EXPOSURE_TEST = 0.22
"""By then the exposures have had time to move apart."""
FEWEST_CELLS = 16
"""The SDF's levels up to this learn from the start, since coarser ones alone can only swell or shrink."""
BOUNDS_LATTICE = 36
"""Points a side that tell where the bounds show: enough to hit most cells of the error map."""
SIGHT_CANDIDATES = 8
"""Of this many points that were seen through, the most solid gets the probe. Most are empty already."""
POINT_KNEE_SQUARED = 1e-5
"""Within about a pixel of a known point, its pull turns quadratic and lets the surface rest."""
SHARPNESS_RATE = 10
"""Of the shape's rate, for a learned sharpness. NeuS takes the exponential of ten times its parameter."""

# surface_stage.py
PROXY_PATIENCE = 0.5
"""The proxy mesh lasts longer by this power of the fall in the shape's rate."""
CARVING_FADE = 0.5
"""The hollows' moves fall with this power of the carving time that is left, so that they end without a jolt."""
AUDIT_PIXELS, AUDIT_TILES = 6, 40
"""The side and the number of the tiles that judge a view."""
MOST_ATTENTION, LEAST_ATTENTION = 8, 0.7
"""In typical errors, what a cell's chance of a tile counts at most and besides: no flaw may starve the rest."""
MISMATCHES = 0.25, 2
"""The limits of the factor by which priors follow the error."""
ROOM_ATTENTION, OUTLINE_ATTENTION = 0.2, 0.1
"""What errors in the room and in the outline count towards a tile's return, beside one in the object's colour."""
SURFACE_MEMORY, VOLUME_MEMORY = 64, 8
"""How many pixels a cell's earlier error counts for. Stage 1 meets a cell with few."""
PROBE_SCATTER, PROBE_SPACING = 0.003, 0.004
"""How far stage 2's probes lie from the surface and from their partners: about a pixel."""
LAST_ALIGNMENT_RATE = 0.1
"""The share of their rate that the cameras of new photographs end with."""
ALIGNMENT_ROOM = 4
"""The factor on the room's rate for new photographs, which have few rounds to learn it in."""
NETWORK_RATE = 0.1
"""Of a grid's rate, for an MLP beside it, whose every weight reaches everywhere."""

# optimiser.py
REAL_OFFSET = 4
"""The factor on the offset's rate for a real camera. Its flash may be far off, and fall-off would stand in for that."""
SMALL_BETAS = 0.9, 0.99
"""Adam's, for all but the grids. A stage has only some hundred rounds, which the usual 0.999 would outlast."""
DECAY_CELLS = 128
"""The level at which a material's feature has the decay that `Learning` gives."""

# grid_adam.py
BETAS = 0.8, 0.95
"""Short, since an entry is met only now and then."""
OUTLIER = 2.0
"""A gradient counts for at most this many of its usual size, or one misplaced highlight would dent the surface."""
USUAL_FLOOR = 0.3
"""Adam's ε, in typical gradients, for a grid that has no setting for it."""
TYPICAL_UPDATE = 0.3
"""The share of the typical gradient that each round replaces."""
SAMPLED_BLOCKS = 16, 256
"""So many of each so many blocks tell the typical gradient. All of them would contend for one sum."""

# rig.py
STEADY_SPREAD, REAL_STEP = 0.06, 0.3
"""In the logarithm of exposure: what views that agree lie within, and what no error in the shape explains."""
REAL_MOVE = 3
"""In `pose_noise`: a camera that has moved this far keeps its correction, even if the others' are noise."""

# studio.py
FAINTEST_FILL = 0.02
"""Added to a soft surface's opacity before its colour is divided by that, so that a wisp does not count as solid."""
