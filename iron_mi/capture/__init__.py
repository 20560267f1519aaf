"""Files to cameras, linear photographs and bounds. Importing this loads nothing heavier than NumPy."""

from iron_mi.capture.detect import is_synthetic_scene
from iron_mi.capture.diagnose import check_fit_ready, diagnose
from iron_mi.capture.drawing import draw_cameras
from iron_mi.capture.formats.iron_layout import write_iron_layout
from iron_mi.capture.geometry import up_direction
from iron_mi.capture.model import Camera, Capture, Photographs, Skipped, View
from iron_mi.capture.options import CaptureOptions
from iron_mi.capture.origin import in_run_frame
from iron_mi.capture.pictures.photographs import load_photographs
from iron_mi.capture.read import NoPhotographsError, read_capture

__all__ = [
    "Camera",
    "Capture",
    "CaptureOptions",
    "NoPhotographsError",
    "Photographs",
    "Skipped",
    "View",
    "check_fit_ready",
    "diagnose",
    "draw_cameras",
    "in_run_frame",
    "is_synthetic_scene",
    "load_photographs",
    "read_capture",
    "up_direction",
    "write_iron_layout",
]
