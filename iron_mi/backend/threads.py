"""The thread pools of Dr.Jit, torch and BLAS."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import drjit as dr
from threadpoolctl import ThreadpoolController, threadpool_limits

from iron_mi.backend.cores import usable_cores, visible_cores

COUNTS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"
"""OpenBLAS and MKL fall back on the first."""
NO_SPINNING = {"OMP_WAIT_POLICY": "PASSIVE", "OPENBLAS_THREAD_TIMEOUT": "4"}
"""Idle workers would otherwise take cores from Dr.Jit and from other jobs. Each is read as its library loads."""

_resizing = threading.RLock()


def default_threads() -> None:
    """Fit every pool to the usable cores and let it sleep when idle, except where the user has chosen otherwise."""
    for name, value in NO_SPINNING.items():
        os.environ.setdefault(name, value)
    usable, visible = usable_cores(), visible_cores()
    machine = os.cpu_count() or visible
    if usable >= machine:
        return
    if usable < visible == dr.thread_count():
        dr.set_thread_count(max(usable, 2))  # with one, the user's own EXR files would hang: see `exr_worker`
    stated = {name for name in COUNTS if name in os.environ}
    if "OMP_NUM_THREADS" in stated:
        return
    os.environ["OMP_NUM_THREADS"] = str(usable)  # for libraries yet to load, and the processes that we start

    def is_too_many_by_default(count: int) -> bool:
        """No pool tells whether its size was chosen. They start with a thread for each logical or physical core."""
        return count > usable and count in (visible, visible // 2, machine, machine // 2)

    torch = sys.modules.get("torch")
    if torch and "MKL_NUM_THREADS" not in stated and is_too_many_by_default(torch.get_num_threads()):
        torch.set_num_threads(usable)
    for pool in ThreadpoolController().select(user_api="blas").lib_controllers:
        if f"{pool.internal_api.upper()}_NUM_THREADS" not in stated and is_too_many_by_default(pool.num_threads):
            pool.set_num_threads(usable)


def limit_threads(threads: int) -> None:
    """For Dr.Jit, torch and BLAS, whatever they had."""
    os.environ.update(dict.fromkeys(COUNTS, str(threads)))
    threadpool_limits(threads)  # NumPy's BLAS has read those already
    dr.set_thread_count(threads)
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(threads)


@contextmanager
def exr_worker() -> Iterator[None]:
    """Mitsuba hands OpenEXR's work to Dr.Jit's pool, and would wait for ever on a pool of one thread."""
    with _resizing:
        if dr.thread_count() < 2:
            dr.set_thread_count(2)
            try:
                yield
            finally:
                dr.set_thread_count(1)
            return
    yield


@contextmanager
def serial_torch(enabled: bool = True) -> Iterator[None]:
    """Leave the cores to Dr.Jit. Between small operations torch's threads spin, and starve its pool."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(1 if enabled else before)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def serial_drjit(enabled: bool = True) -> Iterator[None]:
    """Leave the cores to torch. Between small kernels Dr.Jit's workers spin, and starve its threads."""
    if not enabled:
        yield
        return
    before = dr.thread_count()
    dr.set_thread_count(1)
    try:
        yield
    finally:
        dr.set_thread_count(before)
