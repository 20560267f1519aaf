"""A `FieldConfig` from JSON that any release may have written."""

from __future__ import annotations

import math
from typing import Any, Literal, get_args, get_origin, get_type_hints

from iron_mi.fields.config import FieldConfig

MAX_LEVELS, MAX_RESOLUTION, MAX_ROWS, MAX_HIDDEN = 16, 4096, 1 << 25, 256
MAX_NODES = 1 << 27
MAX_MLP_WIDTH, MAX_MLP_DEPTH = 512, 16
VERSION_1_VALUES = {"materials": "plastic"}
"""Of the fields that format version 1 lacks, those whose default is not what it did."""


def config_from_json(stored: Any) -> FieldConfig:
    """Raises ValueError or TypeError for one that is malformed or beyond the limits."""
    values: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in dict(stored).items()}
    config = FieldConfig(**VERSION_1_VALUES | values)
    for name, kind in get_type_hints(FieldConfig).items():
        if not _is(value := getattr(config, name), kind):
            raise ValueError(f"its {name} cannot be {value!r:.20}")

    def require(name: str, value: Any, limit: int, least: int = 1) -> None:
        if type(value) is not int or not least <= value <= limit:
            raise ValueError(f"it declares {value!r:.20} {name}, outside {least} to {limit}")

    for levels in config.sdf_levels, config.material_levels:
        require("levels", len(levels), MAX_LEVELS)
        for resolution in levels:
            require("cells", resolution, MAX_RESOLUTION)
    for rows in config.sdf_rows, config.material_rows:
        require("rows", rows, MAX_ROWS)
        if rows & (rows - 1) or rows < 16:
            raise ValueError(f"it declares {rows} rows, which is not a power of two from 16")
    if config.detail:
        cells, blocks, nodes = config.detail
        require("cells of detail", cells, MAX_RESOLUTION)
        require("blocks of detail", blocks, MAX_ROWS)
        require("nodes of detail", nodes, MAX_NODES)
    require("hidden units", config.hidden, MAX_HIDDEN, least=0)
    require("units a layer", config.mlp_width, MAX_MLP_WIDTH)
    require("layers", config.mlp_depth, MAX_MLP_DEPTH, least=2)
    if not 0 < config.initial_radius <= 1:
        raise ValueError("its initial sphere is not within its bounds")
    return config


def _is(value: Any, kind: Any) -> bool:
    if get_origin(kind) is Literal:
        return value in get_args(kind)
    if get_origin(kind) is tuple:
        return type(value) is tuple and all(_is(item, get_args(kind)[0]) for item in value)
    if kind is float:
        return type(value) in (int, float) and math.isfinite(value)
    return type(value) in (get_args(kind) or (kind,))
