"""What a user chooses for a fit, beside how its capture is read."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from iron_mi.training.presets import Preset, Settings

DIRECT_DEPTH = 2


class Choices(NamedTuple):
    """What a resumed fit must be told again."""

    preset: Preset
    minutes: float | None
    seed: int
    holdout: int

    def split(self, count: int) -> tuple[list[int], list[int]]:
        """Of so many views, those that are fitted and those that are held out."""
        held = list(range(0, count, self.holdout)) if self.holdout else []
        return [index for index in range(count) if index not in held], held


def with_flags(settings: Settings, edges: bool, direct_only: bool, metals: bool) -> Settings:
    max_depth = DIRECT_DEPTH if direct_only else settings.surface.max_depth
    surface = replace(settings.surface, edges=edges, max_depth=max_depth)
    return replace(settings, surface=surface, fields=replace(settings.fields, metals=metals))


def with_flags_of(settings: Settings, flagged: Settings) -> Settings:
    surface = flagged.surface
    return with_flags(settings, surface.edges, surface.max_depth == DIRECT_DEPTH, flagged.fields.metals)
