"""Has LLVM compile gathers for any processor with AVX2 as it does for Intel's. To be run before the first kernel.

For AMD's up to Zen 3 it would write a branch for each lane, and kernels would take twice as long to compile, which
is most of what the tests do. Dr.Jit has the setting only in its C++ interface. Without that, nothing changes.
"""

import ctypes
from contextlib import suppress
from pathlib import Path

import drjit as dr

if dr.has_backend(dr.JitBackend.LLVM):
    with suppress(OSError, AttributeError):
        core = ctypes.CDLL(str(Path(dr.__file__).with_name("libdrjit-core.so")))
        cpu, features = core._Z19jit_llvm_target_cpuv, core._Z24jit_llvm_target_featuresv
        cpu.restype = features.restype = ctypes.c_char_p
        if b"+avx2" in (features() or b""):
            width = core._Z21jit_llvm_vector_widthv()
            core._Z19jit_llvm_set_targetPKcS0_j(cpu(), features() + b",+fast-gather", width)
