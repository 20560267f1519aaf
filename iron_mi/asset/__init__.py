"""From a surface and its materials to files that other programs open."""

from iron_mi.asset.exporting import ExportOptions, Subject, export
from iron_mi.asset.loading import asset_placement, load_asset_shape
from iron_mi.asset.probing import SurfaceSamples, probe_model

__all__ = ["ExportOptions", "Subject", "SurfaceSamples", "asset_placement", "export", "load_asset_shape", "probe_model"]
