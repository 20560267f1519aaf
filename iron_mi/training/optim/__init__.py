"""Adam, for the grids and for the other unknowns."""
