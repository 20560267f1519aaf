"""Values that change in the course of a stage, whose progress runs from 0 to 1."""

Span = tuple[float, float]
"""A value at the start and at the end of a stage."""


def between(span: Span, progress: float) -> float:
    """Exponential interpolation."""
    return span[0] * (span[1] / span[0]) ** progress
