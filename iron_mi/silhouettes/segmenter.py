"""SAM 2.1 (Ravi et al. 2024), through transformers: a picture and prompts in, candidate masks out."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from iron_mi.backend import torch_device
from iron_mi.capture.options import DEFAULT_SEGMENTER
from iron_mi.errors import InputError
from iron_mi.silhouettes.download import FILES, REMEDY, cached_folder, download

SIDE = 512
"""Half of what the model was trained on, and five times faster. The pictures are cropped to the object instead."""
MEAN, DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
"""ImageNet's, as in training."""
MODEL_TYPES = "sam2", "sam2_video"


@contextmanager
def _quiet() -> Iterator[None]:
    """transformers would list the weights for video, which we leave out, and draw a bar for a moment's work."""
    from transformers.utils import logging

    verbosity, bar = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if bar:
            logging.enable_progress_bar()


def _has_bfloat16() -> bool:
    """The model was trained in it. It is over twice as fast on a CPU that has it, and far slower on any other."""
    return bool(torch.cpu.get_capabilities().get("avx512_bf16"))


def _load(folder: Path) -> Any:
    """A class of transformers' own and safetensors, so no code in the folder runs."""
    from transformers import Sam2Config, Sam2Model

    if missing := [file for file in FILES if not (folder / file).is_file()]:
        raise InputError(folder, f"has no {missing[0]}", REMEDY)
    try:
        with _quiet():
            stored = Sam2Config.get_config_dict(folder)[0]
            if stored.get("model_type") not in MODEL_TYPES:
                raise ValueError(f"its type is {stored.get('model_type')!r}")
            config: Any = Sam2Config.from_dict(stored | {"model_type": "sam2"})
            config.prompt_encoder_config.image_size = SIDE
            config.vision_config.backbone_feature_sizes = [[SIDE // stride] * 2 for stride in (4, 8, 16)]
            loaded: Any = Sam2Model.from_pretrained(
                folder, config=config, use_safetensors=True, dtype=torch.float32, output_loading_info=True
            )
            model, loading = loaded
            if loading["missing_keys"]:
                raise ValueError("some of its weights are missing")
    except Exception as error:  # transformers has no common class for a damaged file
        cause = str(error).strip().partition("\n")[0]
        raise InputError(folder, f"cannot be loaded as SAM 2 ({cause})", REMEDY) from error
    return model.to(torch_device()).eval()


class Segmenter:
    def __init__(self, name: str = DEFAULT_SEGMENTER) -> None:
        """`name` is a folder, or a model on the Hugging Face hub."""
        self.model = _load(cached_folder(name) or download(name))

    @torch.no_grad()
    def encode(self, picture: np.ndarray) -> list[Tensor]:
        """Of a `SIDE`×`SIDE`×3 sRGB picture in [0, 1]. This takes most of the time, and serves any prompts."""
        normalised = torch.tensor((picture - MEAN) / DEVIATION, dtype=torch.float32, device=torch_device())
        with torch.autocast("cpu", torch.bfloat16, enabled=_has_bfloat16()):
            levels = self.model.get_image_embeddings(normalised.permute(2, 0, 1)[None])
        return [level.float() for level in levels]

    @torch.no_grad()
    def decode(
        self, embedding: list[Tensor], boxes: np.ndarray | None, points: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each of P prompts three candidates' logits, at a quarter of `SIDE`, and the IoU that is expected of each.

        `boxes` are P×2×2 corners, and `points` are P×N×2 on the object, all from 0 to 1.
        """
        prompts = {"input_boxes": None if boxes is None else boxes.reshape(-1, 4), "input_points": points}
        given = {
            name: embedding[0].new_tensor(value * SIDE)[None] for name, value in prompts.items() if value is not None
        }
        found = self.model(image_embeddings=embedding, multimask_output=True, **given)
        return found.pred_masks.flatten(0, 2).cpu().numpy(), found.iou_scores.flatten().cpu().numpy()
