"""What a metallic-roughness material needs to look like `neural_roughplastic`."""

from __future__ import annotations

import numpy as np
import torch

from iron_mi.fields.coat import base_brightness
from iron_mi.pictures import to_srgb


def colour_share(alpha: np.ndarray, metallic: np.ndarray, matte: np.ndarray) -> np.ndarray:
    """s = (1 − m)·k + m, where our base returns k times what a Lambertian one does.

    Base colour B·s and metallic m / s then give both our diffuse term, (1 − m)·k·B, and our metal's, m·B.
    """
    return (1 - metallic) * base_brightness(torch.from_numpy(alpha), torch.from_numpy(matte)).numpy() + metallic


def base_colour(diffuse: np.ndarray, alpha: np.ndarray, metallic: np.ndarray, matte: np.ndarray) -> np.ndarray:
    """As sRGB."""
    return to_srgb(diffuse * colour_share(alpha, metallic, matte)[:, None])


def metalness(alpha: np.ndarray, metallic: np.ndarray, matte: np.ndarray) -> np.ndarray:
    return metallic / colour_share(alpha, metallic, matte)
