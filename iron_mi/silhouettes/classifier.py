"""A classifier of single pixels, which one capture's masks train.

It sees nothing of shapes, so it cannot learn the masks' mistakes: a gap that they fill looks like the surroundings that
they leave out elsewhere, and a part that they lack looks like the object.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from iron_mi.silhouettes.plate import COLOUR_FEATURES, PLATE_FEATURES, PLATES

WIDTH, STEPS, BATCH, RATE = 24, 300, 1024, 0.02
SAMPLES = 40_000
"""Of each class. They are equally many, so a logit is the logarithm of a likelihood ratio."""
WRONG_LABELS = 0.02
"""The share that the loss expects."""
DROPOUT = 0.4
"""Of each plate. The object hides its own, and a pixel that has none would otherwise pass for the object's."""


def _drawn(features: Sequence[Tensor], chosen: Sequence[np.ndarray]) -> Tensor:
    rows = []
    for planes, mask in zip(features, chosen, strict=True):
        if len(pixels := torch.from_numpy(np.flatnonzero(mask))):
            rows.append(planes.flatten(1)[:, pixels[torch.randint(len(pixels), (SAMPLES // len(chosen),))]].T)
    return torch.cat(rows).float() if rows else torch.zeros(0, len(features[0]))


class PixelClassifier:
    def __init__(self, features: Sequence[Tensor], inside: Sequence[np.ndarray], outside: Sequence[np.ndarray]) -> None:
        """From C×H×W features of some pictures, and the pixels that are thought to be the object's, and not to be."""
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.default_generator.manual_seed(0)
            classes = _drawn(features, inside), _drawn(features, outside)
            self._network = nn.Sequential(
                nn.Linear(len(features[0]), WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH), nn.ReLU(), nn.Linear(WIDTH, 1)
            )
            self._mean, self._knows = torch.cat(classes).mean(0), all(map(len, classes))
            optimiser, signs = torch.optim.Adam(self._network.parameters()), torch.tensor([1, -1])[:, None, None]
            for step in range(STEPS * self._knows):
                batch = torch.stack([rows[torch.randint(len(rows), (BATCH // 2,))] for rows in classes])
                kept = torch.rand(2, BATCH // 2, PLATES, 1) > DROPOUT
                batch[..., COLOUR_FEATURES:] *= kept.expand(-1, -1, -1, PLATE_FEATURES).flatten(2)
                right = (signs * self._network(batch - self._mean)).sigmoid()
                optimiser.zero_grad()
                (WRONG_LABELS + (1 - 2 * WRONG_LABELS) * right).log().mean().neg().backward()
                optimiser.param_groups[0]["lr"] = RATE * (1 - step / STEPS)
                optimiser.step()

    @torch.no_grad()
    def __call__(self, features: Tensor) -> np.ndarray:
        """H×W logits, positive for the object."""
        if not self._knows:
            return np.zeros(features.shape[1:], np.float32)
        return self._network(features.permute(1, 2, 0).float() - self._mean)[..., 0].numpy()
