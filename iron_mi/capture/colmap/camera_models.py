"""COLMAP's camera models: their numbers and parameters. The tests hold this table to pycolmap's."""

from __future__ import annotations

from collections.abc import Sequence

__all__ = ["MODELS", "named_parameters"]

MODELS = {
    "SIMPLE_PINHOLE": "f cx cy",
    "PINHOLE": "fx fy cx cy",
    "SIMPLE_RADIAL": "f cx cy k1",
    "RADIAL": "f cx cy k1 k2",
    "OPENCV": "fx fy cx cy k1 k2 p1 p2",
    "OPENCV_FISHEYE": "fx fy cx cy k1 k2 k3 k4",
    "FULL_OPENCV": "fx fy cx cy k1 k2 p1 p2 k3 d1 d2 d3",
    "FOV": "fx fy cx cy omega",
    "SIMPLE_RADIAL_FISHEYE": "f cx cy k1",
    "RADIAL_FISHEYE": "f cx cy k1 k2",
    "THIN_PRISM_FISHEYE": "fx fy cx cy k1 k2 p1 p2 k3 k4 sx1 sy1",
    "RAD_TAN_THIN_PRISM_FISHEYE": "fx fy cx cy t1 t2 t3 t4 t5 t6 p2 p1 sx1 sx2 sy1 sy2",
    "SIMPLE_DIVISION": "f cx cy division",
    "DIVISION": "fx fy cx cy division",
    "SIMPLE_FISHEYE": "f cx cy",
    "FISHEYE": "fx fy cx cy",
    "EUCM": "fx fy cx cy alpha beta",
}
"""In the order of their numbers. A parameter has one name in all: see `pictures.distortion`."""


def named_parameters(model: str, params: Sequence[float]) -> dict[str, float]:
    names = MODELS[model].split()
    if len(params) != len(names):
        raise ValueError(f"{model} has {len(names)} parameters, not {len(params)}")
    return dict(zip(names, params, strict=True))
