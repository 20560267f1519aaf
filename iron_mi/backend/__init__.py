"""What computes, and on how many threads."""

from iron_mi.backend.cores import usable_cores
from iron_mi.backend.garbage import spare_garbage_while_tracing, without_collection
from iron_mi.backend.threads import default_threads, exr_worker, limit_threads, serial_drjit, serial_torch
from iron_mi.backend.variants import (
    CUDA,
    LLVM,
    METAL,
    METAL_OBSTACLE,
    OLDEST_LLVM,
    activate,
    available_variants,
    llvm_remedy,
    obstacle,
    require_jit_rgb,
    torch_device,
)

__all__ = [
    "CUDA",
    "LLVM",
    "METAL",
    "METAL_OBSTACLE",
    "OLDEST_LLVM",
    "activate",
    "available_variants",
    "default_threads",
    "exr_worker",
    "limit_threads",
    "llvm_remedy",
    "obstacle",
    "require_jit_rgb",
    "serial_drjit",
    "serial_torch",
    "spare_garbage_while_tracing",
    "torch_device",
    "usable_cores",
    "without_collection",
]
