"""Every number that was tuned for a fit, by the file that uses it. `settings.py` has those that a preset may change.

Lengths are in radii of the bounds. Progress runs from 0 to 1 through a stage. A look is the colour that a point shows
under the flash away from its highlight, and its finish is its roughness and how metallic and matte it is.

What a stored model or a plugin needs without a fit stands with it, in `fields/` and `integrators/`.
"""
