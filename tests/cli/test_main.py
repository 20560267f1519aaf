import errno
import json
import os
import signal
import subprocess
import sys
import time
from importlib.metadata import version
from unittest.mock import Mock

import imageio.v3 as iio
import numpy as np
import pytest
import torch

import iron_mi
from iron_mi.cli.main import COMMANDS, main

COMMAND = [sys.executable, "-P", "-m", "iron_mi"]


@pytest.fixture(scope="module")
def capture(root, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli") / "capture"
    assert (
        main(
            [
                "synth",
                str(root / "scenes/bagel.xml"),
                "-o",
                str(folder),
                "--views",
                "12",
                "--test-views",
                "2",
                "--size",
                "48",
            ]
        )
        == 0
    )
    return folder


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("fit nowhere -o {tmp}/run", "nowhere"),
        ("inspect {capture}/train --threads 0", "--threads"),
        ("fit {capture}/train -o {tmp}/run --minutes -1", "--minutes"),
        ("fit {capture}/train -o {tmp}/run --holdout 1", "--holdout"),
        ("fit {capture}/train -o {tmp}/run --radius 0", "--radius"),
        ("fit {capture}/train -o {stored}/run", "cannot be written"),
        ("fit {capture}/test -o {tmp}/run", "test"),
        ("render {tmp} -o {tmp}/out", "no such reconstruction"),
        ("render {stored} -o {tmp}/out --envmap {stored}", "cannot be read as a picture"),
        ("render {stored} -o {capture}/test/image --cameras {capture}/test", "would replace the photographs"),
        ("export {stored} -o {tmp}/asset --faces 3", "--faces"),
        ("eval {stored}", "nothing to score against"),
        ("synth {stored} -o {tmp}/capture", "cannot load"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(arguments, named, capture, stored, tmp_path, capsys):
    assert main([word.format(tmp=tmp_path, capture=capture, stored=stored) for word in arguments.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert named in line


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("fit", "fit needs INPUT and -o PATH"),
        ("fit photos", "fit needs -o PATH"),
        ("export", "export needs RUN"),
        ("fit photos -o", "-o needs a value"),
        ("export run more", "export does not expect more"),
        ("fit photos -o run --preset best", "--preset takes draft, default, fine, mlp or paper, not 'best'"),
        ("fit photos -o run --sed 3", "fit has no --sed (perhaps --seed)"),
        ("fit photos -o run --seed 0.5", "--seed needs a whole number"),
        ("fit photos -o run --minutes=few", "--minutes needs a number"),
        ("fit photos -o run --centre -1 2", "--centre needs three numbers"),
        ("view run --faces 3", "view has no --faces"),
    ],
)
def test_a_usage_error_is_said_once(arguments, cause, capsys):
    assert main(arguments.split()) == 2
    assert capsys.readouterr().err == f"iron-mi: usage: {cause}. See `iron-mi {arguments.split()[0]} --help`.\n"


def test_a_mistyped_command_and_the_version(capsys):
    assert (main(["exprot"]), main(["--version"])) == (2, 0)
    mistake = "iron-mi: usage: 'exprot' is not a command (perhaps export). See `iron-mi --help`.\n"
    assert capsys.readouterr() == (f"iron-mi {version('iron-mi')}\n", mistake)


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_shows_no_python(command, capsys):
    assert main([*command.split(), "--help"]) == 0
    manual = capsys.readouterr().out
    assert manual.startswith(f"usage: iron-mi {command}")
    assert "None" not in manual and "False" not in manual
    assert "video" in manual or command not in ("", "fit", "inspect")


def wrapped_memory_error():
    raise RuntimeError("error in a custom operation") from MemoryError()


@pytest.mark.parametrize(
    "allocate",
    [
        lambda: np.empty(1 << 60, np.uint8),
        lambda: torch.empty(1 << 60, dtype=torch.uint8),
        Mock(side_effect=RuntimeError("jit_malloc(): out of memory! Could not allocate 8 bytes of host memory.")),
        Mock(side_effect=torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.")),
        Mock(side_effect=OSError(errno.ENOMEM, "Cannot allocate memory")),
        wrapped_memory_error,
    ],
)
def test_running_out_of_memory_gets_one_line_with_a_remedy(allocate, monkeypatch, capsys):
    monkeypatch.setattr("iron_mi.reconstruction.load", lambda _: allocate())
    assert main(["export", "run"]) == 1
    assert capsys.readouterr().err == "iron-mi: out of memory. Lower --texture-size or --faces, or free some memory.\n"


def test_inspect_limits_its_threads(capture, monkeypatch):
    monkeypatch.setattr("iron_mi.backend.limit_threads", limit := Mock())
    assert main(["inspect", str(capture / "train"), "--json", "--threads", "3"]) == 0
    limit.assert_called_once_with(3)


def test_render_and_eval(capture, stored, coarse, tmp_path, capsys):
    assert main(["render", str(stored), "--cameras", str(capture / "test"), "-o", str(tmp_path / "flash")]) == 0
    found, wanted = (iio.imread(folder / "1.png") / 255 for folder in (tmp_path / "flash", capture / "test/image"))
    assert abs(found - wanted).mean() < 0.01 < wanted.mean()
    iio.imwrite(tmp_path / "sky.png", iio.imread(capture / "test/image/0.png") | 128)
    for name, flags, black in ("shown", [], False), ("hidden", ["--hide-envmap"], True):
        turntable = [
            "--frames",
            "2",
            "--size",
            "32",
            "--spp",
            "4",
            "--envmap",
            str(tmp_path / "sky.png"),
            *flags,
        ]
        assert main(["render", str(stored), "-o", str(tmp_path / name), *turntable]) == 0
        picture = iio.imread(tmp_path / name / "0001.png")
        assert (picture[0, 0].max() == 0) == black
        assert picture[16, 16].max() > 30
    capsys.readouterr()
    assert main(["eval", str(stored), "--against", str(capture)]) == 0
    scores = json.loads(capsys.readouterr().out)
    assert scores["chamfer"] < 0.005
    assert scores["flash_psnr"] > 35


def test_exr_files_are_written_and_read_on_one_thread(stored, python, tmp_path):
    asset, small = tmp_path / "asset", ["--frames", "1", "--size", "16", "--spp", "1"]
    relight = ["render", asset, "--baked", "--envmap", asset / "diffuse_albedo.exr", "-o", tmp_path, *small]
    export = ["export", stored, "-o", asset, "--texture-size", "256"]
    commands = [[*map(str, arguments), "--threads", "1"] for arguments in (export, relight)]
    script = f"from iron_mi.cli.main import main\nraise SystemExit(any(map(main, {commands})))"
    subprocess.run(python(script), check=True, timeout=120)
    assert iio.imread(tmp_path / "0000.png").max() > 0


def test_an_interruption_inside_a_kernel_call_is_no_traceback(monkeypatch, capsys):
    def wrapped_by_drjit():
        try:
            signal.raise_signal(signal.SIGTERM)
        except KeyboardInterrupt as error:
            raise RuntimeError("error in a custom operation") from error

    monkeypatch.setitem(COMMANDS, "doctor", wrapped_by_drjit)
    assert main(["doctor"]) == 1
    assert "interrupted" in capsys.readouterr().err


# With the sizes of the short fits in tests/fitting, whose kernels it then shares.
BRIEF_COMMAND = """
from dataclasses import replace
from iron_mi.cli.main import main
from iron_mi.evaluation import review
from iron_mi.training.presets import PRESETS, FieldConfig
draft = PRESETS["draft"]
PRESETS["draft"] = replace(
    draft,
    fields=FieldConfig(sdf_levels=(8, 16, 32), material_levels=(16, 48)),
    volume=replace(draft.volume, steps=60, rays=1024, stereo_blocks=4000),
    surface=replace(draft.surface, steps=12, tiles=12, proxy_resolution=64),
    mesh_resolution=64, faces=3000, texture_size=128,
)
review.SHOWN_SIDE, review.TURNTABLE_FRAMES, review.TURNTABLE_SIDE, review.TURNTABLE_CELLS = 128, 1, 32, 32
raise SystemExit(main())
"""


def test_a_killed_fit_resumes(capture, python, tmp_path):
    fit = [*python(BRIEF_COMMAND), "fit", capture / "train", "-o", tmp_path, "--preset", "draft"]
    for awaited, ending, status in (
        ("preview.png", signal.SIGTERM, 1),
        ("checkpoint.safetensors", signal.SIGKILL, -9),
    ):
        process = subprocess.Popen(fit, stderr=subprocess.PIPE, text=True)
        while not (tmp_path / awaited).exists() and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(ending)
        assert "Traceback" not in process.communicate()[1]
        assert process.returncode == status
    assert "Resuming at" in subprocess.run(fit, capture_output=True, text=True, check=True).stderr
    assert (tmp_path / "asset" / "model.glb").exists()


@pytest.mark.parametrize(
    ("arguments", "status", "said"), [("--help", 0, "usage"), ("doctor", 1, "LLVM"), ("export x", 1, "LLVM")]
)
def test_without_a_back_end(arguments, status, said):
    environment = os.environ | {"DRJIT_LIBLLVM_PATH": os.devnull, "CUDA_VISIBLE_DEVICES": ""}
    done = subprocess.run([*COMMAND, *arguments.split()], capture_output=True, text=True, env=environment)
    assert done.returncode == status
    assert said in done.stdout + done.stderr
    assert "Traceback" not in done.stderr


def test_help_imports_no_torch():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "fit", "--help"], capture_output=True, text=True
    )
    assert "--no-edges" in done.stdout
    assert " torch" not in done.stderr


@pytest.mark.parametrize(
    ("arguments", "closed"),
    [("inspect {capture}/train --json", "stdout"), ("doctor", "stdout"), ("--help", "stdout"), ("fit", "stderr")],
)
def test_a_reader_that_has_left_ends_a_command_quietly(capture, arguments, closed):
    reader, writer = os.pipe()
    os.close(reader)
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, closed: writer}
    done = subprocess.run([*COMMAND, *(word.format(capture=capture) for word in arguments.split())], **streams)
    os.close(writer)
    assert done.returncode == 1
    assert not done.stdout and not done.stderr


def test_any_other_broken_pipe_is_not_hidden(monkeypatch):
    def talk_to_a_dead_worker():
        raise BrokenPipeError

    monkeypatch.setitem(COMMANDS, "doctor", talk_to_a_dead_worker)
    with pytest.raises(BrokenPipeError):
        main(["doctor"])


@pytest.mark.parametrize(
    ("flags", "wanted"), [([], (True, False)), (["--no-metals"], (False, False)), (["--keep-support"], (True, True))]
)
def test_the_flags_of_fit_reach_the_function(monkeypatch, flags, wanted):
    monkeypatch.setitem(vars(iron_mi), "fit", fit := Mock())
    assert main(["fit", "photos", "-o", "run", "--minutes", "None", *flags]) == 0
    assert (fit.call_args.kwargs["metals"], fit.call_args.kwargs["keep_support"]) == wanted


def test_a_preset_and_a_time_limit_reach_the_function(monkeypatch):
    monkeypatch.setitem(vars(iron_mi), "fit", fit := Mock())
    assert main(["fit", "photos", "-o", "run", "--preset", "draft", "--minutes", "0.5"]) == 0
    assert (fit.call_args.kwargs["preset"], fit.call_args.kwargs["minutes"]) == ("draft", 0.5)


@pytest.mark.parametrize("flags", [[], ["--upright"]])
def test_upright_reaches_the_export(monkeypatch, tmp_path, flags):
    monkeypatch.setattr("iron_mi.reconstruction.load", load := Mock())
    assert main(["export", "run", "-o", str(tmp_path / "asset"), *flags]) == 0
    assert load.return_value.export.call_args.kwargs["upright"] == bool(flags)
