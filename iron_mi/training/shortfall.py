"""Telling that a time limit left a fit too few steps, which is then the likeliest cause of whatever went wrong."""

from __future__ import annotations

from collections.abc import Sequence

from iron_mi.training.presets import MLP, Settings

LEAST_SHARE = 0.2
"""Of the preset's steps. A fit without a time limit takes more, even on a plateau, and `draft` is about a quarter."""


def want_of_steps(settings: Settings, steps: Sequence[int], done: Sequence[float] = (1.0, 1.0)) -> str | None:
    """The cause and the remedy, if the `steps` taken are too few for the share of each stage that is `done`."""
    due = settings.volume.steps * done[0] + settings.surface.steps * done[1]
    if sum(steps) >= LEAST_SHARE * due:
        return None
    is_large = settings.fields.kind == "paper" and settings.fields.mlp_width > MLP.fields.mlp_width
    smaller = ", or use --preset mlp" if is_large else ""
    return (
        f"It had too few steps: the time limit left it {sum(steps):,} in place of {round(due):,}. "
        f"Raise --minutes or leave it out{smaller}, and start afresh with --overwrite."
    )
