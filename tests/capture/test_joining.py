import json
import shutil

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter

import iron_mi
from iron_mi.capture import CaptureOptions, load_photographs, read_capture
from iron_mi.capture.shots import is_run
from iron_mi.capture.solving import sfm
from iron_mi.capture.video import frame_folder
from iron_mi.capture.video.choice import choose_frames
from iron_mi.cli.main import main
from iron_mi.errors import InputError

av = pytest.importorskip("av")

WALL = (128 + 500 * gaussian_filter(np.random.default_rng(0).normal(size=(120, 1600)), 4)).clip(0, 255).astype("u1")


def pan(start, count, width=80, step=12):
    return [WALL[: width * 3 // 4, start + step * index :][:, :width] for index in range(count)]


def film(path, start=0, count=3, width=80):
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(path, "w", format="mov") as container:
        stream = container.add_stream("libx264", 30, width=width, height=width * 3 // 4)
        for picture in pan(start, count, width):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(picture), "gray")))
        container.mux(stream.encode())
    return path


def shoot(folder, count=3, start=500):
    folder.mkdir(parents=True, exist_ok=True)
    for index, picture in enumerate(pan(start, count)):
        Image.fromarray(picture).save(folder / f"IMG_{index + 9}.jpg")
    return folder


def names(capture):
    return [view.name for view in capture.views]


def clip(number, count=3):
    return [f"clip{number}_{index:05}.png" for index in range(count)]


def stills(count=3, prefix=""):
    return [f"{prefix}IMG_{index + 9}.jpg" for index in range(count)]


def never_place(monkeypatch, word):
    solve = sfm.run_colmap

    def partly(*arguments, pictures, **rest):
        return solve(*arguments, pictures=[picture for picture in pictures if word not in picture["name"]], **rest)

    monkeypatch.setattr(sfm, "run_colmap", partly)


def test_inputs_keep_their_order_names_and_lenses(tmp_path, solved):
    videos = [film(tmp_path / "z/a.mov"), film(tmp_path / "y/a.mov", 100), film(tmp_path / "b.mov", 200, width=160)]
    first, second = shoot(tmp_path / "q"), shoot(tmp_path / "p", start=700)
    capture = read_capture([videos[0], first, *videos[1:], str(second), videos[0]])
    assert names(capture) == [*clip(1), *stills(3, "2_"), *clip(2), *clip(3), *stills(3, "5_")]
    assert [capture.views[index].photo for index in (3, 12)] == [first / "IMG_9.jpg", second / "IMG_9.jpg"]
    lenses = [picture["lens"] for picture in solved]
    assert [lenses.index(lens) for lens in lenses[::3]] == [0, 3, 6, 9, 3]
    assert not capture.skipped and load_photographs(capture).toned


def test_a_folder_of_clips_may_hold_its_own_run(tmp_path, solved):
    film(tmp_path / "10.mov", count=4)
    single = read_capture(tmp_path)
    assert names(single) == [f"frame_{index:05}.png" for index in range(4)]
    film(tmp_path / "9.MOV", 100)
    first = read_capture(tmp_path, workspace=tmp_path / "run")
    shutil.rmtree(tmp_path / "run/sfm/studio")  # the pictures of the stand-in solver
    Image.new("L", (8, 8)).save(tmp_path / "run/silhouettes.jpg")
    solved.clear()
    again = read_capture(tmp_path, workspace=tmp_path / "run")
    assert names(first) == names(again) == clip(1) + clip(2, 4) and not solved and not again.skipped
    (tmp_path / "run/fit.json").touch()
    assert is_run(tmp_path / "run")


def test_frames_are_shared_by_the_way_travelled(tmp_path, solved, monkeypatch):
    long, short = map(len, choose_frames([pan(0, 90, step=3), pan(600, 90, step=1)], 20))
    assert long + short == 20 and 13 <= long <= 16
    assert [*map(len, choose_frames([pan(0, 3, step=40), pan(600, 30, step=1)], 20))] == [3, 17]
    monkeypatch.setattr(frame_folder, "_FRAMES", 6)
    assert len(read_capture([film(tmp_path / "a.mov", 0, 8), film(tmp_path / "b.mov", 200, 8)]).views) == 6


def test_work_is_reused_for_moved_inputs_but_not_for_changed_ones(tmp_path, solved):
    run, inputs = tmp_path / "run", [film(tmp_path / "a.mov"), film(tmp_path / "b.mov", 99), shoot(tmp_path / "p")]
    written = read_capture(inputs, workspace=run).views[0].photo.stat().st_mtime_ns
    solved.clear()
    inputs = [path.rename(path.with_stem(f"moved {path.stem}")) for path in inputs]
    capture = read_capture(inputs, workspace=run)
    assert not solved and capture.views[0].photo.stat().st_mtime_ns == written
    assert capture.views[-1].photo.parent == inputs[2]
    film(inputs[1], 99, 4)
    assert names(read_capture(inputs, workspace=run)) == clip(1) + clip(2, 4) + stills()


def test_live_photos_are_photographs_also_when_a_shell_lists_them(tmp_path, solved):
    folder = shoot(tmp_path / "phone")
    for name in "IMG_9.MOV", "IMG_E10.MOV", "IMG_11_HEVC.MOV":
        film(folder / name)
    shutil.copy(folder / "IMG_9.jpg", folder / "IMG_9.png")
    for inputs in folder, sorted(folder.iterdir()):
        capture = read_capture(inputs)
        assert names(capture) == stills() and not capture.notes


def test_a_stray_clip_is_used_only_when_it_is_named(tmp_path, solved):
    video = film(shoot(tmp_path, 20) / "cat.mov")
    capture = read_capture(tmp_path)
    assert names(capture) == stills(20) and "Unused videos: cat.mov" in capture.notes[0]
    capture = read_capture([tmp_path, video])
    assert len(capture.views) == 23 and not capture.notes and not capture.skipped


def test_clips_join_few_photographs_unless_those_are_solved_already(tmp_path, solved):
    folder, run = shoot(tmp_path / "shots"), tmp_path / "run"
    read_capture(folder, workspace=run)
    film(folder / "A.mov"), film(folder / "more/B.mov", 100)
    assert names(read_capture(folder)) == clip(1) + stills() + clip(2)
    solved.clear()
    assert names(read_capture(folder, workspace=run)) == stills() and not solved


@pytest.mark.parametrize("fault", ["damaged", "elsewhere"])
def test_a_clip_that_cannot_join_does_not_spoil_a_folder(tmp_path, solved, monkeypatch, fault):
    video = film(shoot(tmp_path) / "cat.mov")
    if fault == "damaged":
        video.write_bytes(video.read_bytes()[:200])
    never_place(monkeypatch, "frame_")
    capture = read_capture(tmp_path)
    assert names(capture) == stills() and not capture.skipped and "Unused videos: cat.mov" in capture.notes[0]


def test_an_input_that_is_not_placed_is_named(tmp_path, solved, monkeypatch):
    never_place(monkeypatch, "IMG_")
    capture = read_capture([film(tmp_path / "a.mov"), shoot(tmp_path / "far")])
    assert [entry.name for entry in capture.skipped] == stills()
    assert f"no picture of {tmp_path / 'far'} could be placed" in capture.notes[0]


def test_mixes_that_cannot_work_are_refused_before_any_work(tmp_path, studio):
    video, cameras, run = film(tmp_path / "a.mov"), studio.write("iron"), tmp_path / "run"
    (tmp_path / "empty").mkdir()
    (tmp_path / "old.avi").touch()
    (tmp_path / "bad.mov").write_text("no video")
    for other, message in [
        (cameras, "cam_dict_norm.json: is neither a video nor a photograph.*Give it alone"),
        (cameras.parent, "cam_dict_norm.json: holds cameras of its own"),
        (tmp_path / "empty", "empty: holds neither"),
        (tmp_path / "gone.mov", "gone.mov: does not exist"),
        (tmp_path / "old.avi", "old.avi: .*Repack it"),
        (tmp_path / "bad.mov", "bad.mov: is cut short"),
        (film(tmp_path / "b.mov", count=1), "--images: is for a single input"),
    ]:
        options = CaptureOptions(images=tmp_path if "--images" in message else None)
        with pytest.raises(InputError, match=message):
            read_capture([video, other], options, workspace=run)
    assert not list(run.glob("*"))
    with pytest.raises(InputError, match="the list is empty"):
        read_capture([])


def test_fit_reads_what_inspect_has_solved(tmp_path, solved, monkeypatch, capfd):
    pytest.importorskip("torch")
    inputs, run = [str(film(tmp_path / "b.mov")), str(film(tmp_path / "a.mov", 99, 4))], str(tmp_path / "run")
    assert main(["inspect", *inputs, "--json", "--workspace", run]) == 0
    assert [view["name"] for view in json.loads(capfd.readouterr().out)["views"]] == clip(1) + clip(2, 4)

    def stop(capture, photographs):
        raise InputError("views", " ".join(names(capture)), "")

    monkeypatch.setattr(iron_mi.capture, "check_fit_ready", stop)
    solved.clear()
    assert main(["fit", *inputs, "-o", run]) == 2
    assert " ".join(clip(1) + clip(2, 4)) in capfd.readouterr().err and not solved
