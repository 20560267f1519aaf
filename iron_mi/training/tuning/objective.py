"""Losses and priors."""

# losses.py
OUTLINE_SLACK = 0.3
"""The error in opacity that blur explains."""
COVERING = 0.5
"""Covering the room costs this much beside missing the object, since a black part may pass for the room."""
CROSSTALK = 0.01
"""The share of a pixel's strongest channel that its toe grows by."""
USUAL_ERROR = 0.01
"""Of a good fit, once encoded."""
OUTLIER = 0.04
"""Errors beyond this count linearly: real photographs show things that the model has no word for."""

# priors.py
ROUGHNESS_LIMIT = 0.5
"""The paper's."""
LEAST_BASE = 0.1
"""Of the haze: the albedo of a look that is just as bright."""
FULL_PUSH, DENT = 0.005, 0.03
"""Off the hull: where the push back stops growing, and where a dent becomes a hollow."""
DENT_SLACK = 0.5
"""Of the slack outside the hull, what a black part has inside it."""
FLAKE, FLAKE_COSINE = 0.03, 0.6
"""What lies this low over the support, and faces up this much, imitates it."""
SIGHT_CLEARANCE = 0.01
"""How far the surface keeps from a point that was seen through."""
ALIKE_BLACK, FINISH_STEP = 0.01, 0.02
"""Looks below the first are alike, and a change of finish beyond the second counts linearly."""
LIKENESS, METAL_CONTRAST = 2, 4
"""How fast points stop sharing a finish with the squared logarithm of their looks' ratio; and the power by which they
stop sharing a colour as one turns metal."""
EXCESS_COST, GLOSS_COST, GLOSS_ALPHA = 50, 4, 0.15
"""Beside `haze`: the costs of an albedo above one, and of an unusual specular albedo at about this α or less."""
MIXED_RELIEF = 5
"""A trace of metal costs in full. What is clearly a mixture, as some cloth is, hardly costs more for being one."""
DARK_METAL_COST = 3
"""Of a factor of e below `DARKEST_METAL`, beside that of a trace of metal."""

# surface_priors.py
NEAR_SAMPLES, FAR_SAMPLES = 1, 8
"""How far away a sample's partners may be, for smoothness and for its finish."""
CORE_SHARE = 0.6
"""Of its thickness in the hull, what a thin part keeps."""
CREASE = 0.05
"""A change of the normal beyond this counts linearly, so that real edges survive."""
