"""Seconds a step and kernels compiled, for the default preset beside the paper's, and the peak memory so far."""

import argparse
import json
import resource
import tempfile
import time
from pathlib import Path

import drjit as dr

from iron_mi.backend import activate, serial_torch
from iron_mi.capture import CaptureOptions, load_photographs, read_capture
from iron_mi.progress import silent
from iron_mi.silhouettes.find import find_silhouettes
from iron_mi.silhouettes.model import Silhouettes
from iron_mi.training.preparation import prepare
from iron_mi.training.presets import PRESETS, Preset
from iron_mi.training.trainer import STAGES, Trainer

TIMED_ROUNDS: dict[Preset, int] = {"default": 15, "paper": 1}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("capture", type=Path)
    capture = read_capture(parser.parse_args().capture)
    photographs, figures = load_photographs(capture, CaptureOptions()), {}
    activate()
    views = range(len(capture.views))
    with tempfile.TemporaryDirectory() as folder:
        found = find_silhouettes(capture, photographs, views, CaptureOptions(), Path(folder, "masks"), silent)
    for preset, rounds in TIMED_ROUNDS.items():
        with serial_torch(preset != "paper"), dr.scoped_set_flag(dr.JitFlag.KernelHistory):
            silhouettes = found if PRESETS[preset].silhouettes else Silhouettes()
            problem = prepare(capture, photographs, silhouettes, views, PRESETS[preset])
            trainer, steps = Trainer(problem, PRESETS[preset]), PRESETS[preset].descent.round_steps
            for index in range(STAGES):
                stage, warm = trainer.new_stage(index), min(rounds, 6)
                for number in range(warm + rounds):
                    if number == warm:
                        dr.kernel_history_clear()
                        start = time.perf_counter()
                    stage.round(number * steps, 0.6)
                figures[f"{preset}, {stage.name}"] = {
                    "step_seconds": (time.perf_counter() - start) / (rounds * steps),
                    "compiled": sum(not kernel["cache_hit"] for kernel in dr.kernel_history([dr.KernelType.JIT])),
                    "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
                }
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
