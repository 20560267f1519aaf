"""Fitting a model to photographs. Lengths are in radii of the bounds. docs/architecture.md has a map."""
