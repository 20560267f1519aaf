"""From a surface and its materials to files that other programs open."""

from iron_mi.asset.baking import SurfaceSamples
from iron_mi.asset.folder import ExportOptions, write_asset
from iron_mi.asset.scene_xml import load_asset_shape

__all__ = ["ExportOptions", "SurfaceSamples", "load_asset_shape", "write_asset"]
