"""How a fit reads its photographs: whole, to find the object, and then a window of each round it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from iron_mi.capture import Capture, CaptureOptions, Photographs, load_photographs
from iron_mi.capture.options import WORKING_PIXELS
from iron_mi.capture.pictures.photographs import load_windows, whole_windows
from iron_mi.progress import Reporter
from iron_mi.runs.folder import RunFolder
from iron_mi.silhouettes.framing import Framing, object_boxes
from iron_mi.silhouettes.model import Silhouettes


def _largest(capture: Capture) -> int:
    return max(view.camera.width * view.camera.height for view in capture.views)


class Reading:
    def __init__(self, capture: Capture, options: CaptureOptions, max_pixels: int | None, may_crop: bool) -> None:
        """Reads the `whole` photographs. Those that this does not reduce are not cropped, nor read again."""
        self._transfer, modest = options.transfer, min(max_pixels or WORKING_PIXELS, WORKING_PIXELS)
        self.crops = may_crop and _largest(capture) > modest
        self._source: Framing | tuple[Photographs, Silhouettes]
        if self.crops:
            whole = load_windows(capture, whole_windows(capture, modest), options.transfer, rough=True)
        else:
            whole = load_photographs(capture, replace(options, max_pixels=max_pixels))
        self._source = whole, Silhouettes()

    @property
    def whole(self) -> Photographs:
        """Until `frame` lets them go."""
        assert not isinstance(self._source, Framing)
        return self._source[0]

    def crop_for(self, capture: Capture, max_pixels: int | None) -> None:
        """Crop after all, unless the whole photographs are just what this other limit would give."""
        is_reduced = len(self.whole.pixels) < sum(view.camera.width * view.camera.height for view in capture.views)
        self.crops = is_reduced or _largest(capture) > (max_pixels or math.inf)

    def frame(
        self, folder: RunFolder, capture: Capture, silhouettes: Silhouettes, views: Sequence[int], report: Reporter
    ) -> None:
        """Place the windows, by the `silhouettes` of the whole `views`. A resumed fit keeps its own."""
        if not self.crops:
            self._source = self.whole, silhouettes
            return
        earlier = folder.earlier()
        if earlier is None or (boxes := earlier.boxes) is None:
            boxes = object_boxes(capture, self.whole, silhouettes, views)
            folder.note(windows=boxes.ravel().tolist())
        self._source = Framing(capture, self.whole, silhouettes, boxes, views, self._transfer, report)

    def load(self, max_pixels: int | None) -> tuple[Photographs, Silhouettes]:
        """What `prepare` takes. None is the photographs' own resolution, if memory allows."""
        return self._source.load(max_pixels) if isinstance(self._source, Framing) else self._source
