"""When the searches run, and which photographs an audit leaves out."""

# trainer.py
VOLUME_SHARE = 0.22
"""Of a fit's time, for the progress bar and a time limit."""
CURVE_POINTS, CONVERGENCE_POINTS = 100, 20
"""Of a stage's curve of errors, and of its end, whose slope tells convergence."""
CURVE_MEMORY = 0.9
"""The share of that curve's running mean that a round leaves. A single round's error depends on its tiles."""
LEAST_TRAINING = 0.3
"""The share of a time limit that training gets even if the cameras' solve has used it all."""
SURVEYS = (0.25, 1.0, 1.3), (0.0, 1.0, 1.3)
"""When the materials are read off the photographs, as the stage's number plus its progress: without outlines, and
with them. The last has the best normals, and keeps the colours."""
AUDITS = 0.2, 0.6, 1.1, 1.5
"""When the photographs are judged afresh."""
SEARCHES = (0.0, 0.5), (0.0, 0.4)
"""Likewise, when stereo looks for the surface."""
FOOTINGS = 0.4, 0.7, 1.3, 1.6, 1.9
"""Likewise, when the object is parted from its support, besides between the stages."""

# audit.py
DARKEST = 0.02
"""Errors are relative to the pixel, but to no less than this share of the object's brightness."""
BRIGHTER_PART = 0.6, 0.97
"""The quantiles of a photograph that tell its exposure. Highlights lie above them."""
UNLIT = 1 / 8
"""A photograph this much darker than the fit expects, beside the others, had no flash."""
DEVIATIONS, LEAST_EXCESS = 6, 0.12
"""How far above the median a photograph's error must be, both in the others' spread and outright. It must also be
twice the median, which a view into an unfinished hollow does not reach."""
BARE, FILLED = 0.1, 0.9
"""A pixel is uncovered if its opacity is under the first and its outline over the second, which blur cannot do."""

# alignment.py
ROUNDS = 100
"""For photographs that the object was not fitted to."""
