import sys
from fractions import Fraction

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from iron_mi.capture import CaptureOptions, limits, load_photographs, read_capture
from iron_mi.capture.feedback import Feedback
from iron_mi.capture.pictures.decode import decode, read_header
from iron_mi.capture.video import frame_folder
from iron_mi.capture.video.choice import choose_frames
from iron_mi.capture.video.clip import frames
from iron_mi.errors import InputError

av = pytest.importorskip("av")

_NOISE = np.random.default_rng(0).normal(size=(2, 120, 1200))
WALL = (128 + 600 * gaussian_filter(_NOISE[0], 6) + 10 * _NOISE[1]).clip(0, 255).astype(np.uint8)
PATCH = np.array([0.7, 0.45, 0.3])
BT601, BT709, BT2020 = (0.299, 0.114), (0.2126, 0.0722), (0.2627, 0.0593)


def pan(shift):
    return WALL[:, shift : shift + 160]


def film(path, count=6, deep=False, full_range=False, tags=(1, 1, 1), prepare=None, options=None, params=""):
    """A pan at an uneven frame rate, with PATCH in the top left corner. Y'CbCr is computed here, as in BT.2100."""
    (red, blue), unit = (BT2020, 4) if deep else (BT709, 1)
    format = "yuv420p10le" if deep else "yuv420p"
    with av.open(path, "w", options=options) as container:
        encoder = "libvpx-vp9" if path.suffix == ".webm" else "libx265" if deep else "libx264"
        settings = {"libx264": {"x264-params": params}, "libx265": {"x265-params": "log-level=none:pools=none"}}
        stream = container.add_stream(encoder, 30, {"crf": "8", **settings.get(encoder, {})})
        codec = stream.codec_context
        codec.width, codec.height, codec.pix_fmt = 160, 120, format
        codec.color_primaries, codec.color_trc, codec.colorspace = tags
        codec.color_range = 2 if full_range else 1
        if prepare:
            prepare(stream)
        for index in range(count):
            rgb = np.dstack([pan(20 * index) / 255] * 3)
            rgb[:32, :32] = PATCH
            y = rgb @ [red, 1 - red - blue, blue]
            chroma = [(rgb[..., 2] - y) / (2 - 2 * blue), (rgb[..., 0] - y) / (2 - 2 * red)]
            planes = [255 * y if full_range else 16 + 219 * y]
            planes += [128 + (255 if full_range else 224) * plane[::2, ::2] for plane in chroma]
            codes = (unit * np.concatenate([plane.ravel() for plane in planes])).round().astype("u2" if deep else "u1")
            frame = av.VideoFrame.from_ndarray(codes.reshape(-1, 160), format)
            frame.pts, frame.time_base = index * (index + 1) // 2, Fraction(1, 30)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def first_frame(video):
    path = frame_folder.extract_frames([video], 256, video.parent / "run", Feedback())[video][0]
    return decode(path, read_header(path)).samples


def test_the_sharp_frames_are_chosen_evenly_whatever_the_pace():
    shifts = [*range(0, 200), *[200] * 150, *range(200, 600, 2)]
    pictures = [gaussian_filter(pan(shift), (0, 2 * bool(index % 4))) for index, shift in enumerate(shifts)]
    chosen = np.array(choose_frames([iter(pictures)], 20)[0])
    assert len(chosen) == 20 and not (chosen % 4).any()
    steps = np.diff(np.array(shifts)[chosen])
    assert steps.min() > 15 and steps.max() < 48  # within half a stretch of 600 / 19


def test_blank_repeated_and_smeared_frames_are_dropped():
    smeared = gaussian_filter(pan(60), (3, 0))
    pictures = [0 * pan(0), pan(0), pan(0), pan(30), smeared, pan(90), pan(120), 0 * pan(0) + 255]
    assert choose_frames([pictures], 20) == [[1, 3, 5, 6]]


def from_bt709(codes):
    return ((codes + 0.099) / 1.099) ** (1 / 0.45)


def from_hlg(codes):
    light = np.where(codes < 0.5, codes**2 / 3, (np.exp((codes - 0.5599) / 0.1788) + 0.2847) / 12) / 0.265
    return [[1.6605, -0.5876, -0.0728], [-0.1246, 1.1329, -0.0083], [-0.0182, -0.1006, 1.1187]] @ light  # BT.2087


@pytest.mark.parametrize(
    ("name", "kind", "linear"),
    [
        ("a:b.mp4", {}, from_bt709(PATCH)),
        ("full.m4v", {"full_range": True}, from_bt709(PATCH)),
        ("untagged.mp4", {"tags": (2, 2, 1)}, ((PATCH + 0.055) / 1.055) ** 2.4),
        ("C0001.MP4", {"tags": (1, 11, 1)}, from_bt709(PATCH)),
        ("IMG_1.MOV", {"deep": True, "tags": (9, 18, 9)}, from_hlg(PATCH)),
    ],
    ids=["H.264", "full range", "untagged", "xvYCC", "HEVC HLG"],
)
def test_a_video_is_read_as_toned_photographs(tmp_path, solved, name, kind, linear):
    fractions = []
    capture = read_capture(film(tmp_path / name, **kind), progress=lambda _, fraction: fractions.append(fraction))
    assert [view.name for view in capture.views] == [f"frame_{index:05}.png" for index in range(6)]
    assert not capture.skipped and fractions[:12] == pytest.approx(np.arange(1, 13) / 12)
    photographs = load_photographs(capture)
    # Rounding Y' and chroma to 8 bits, then RGB, is worth up to 2 codes: 4% of the light at code 77.
    np.testing.assert_allclose(photographs.image(2)[16, 16, :3], linear, rtol=0.04)
    assert photographs.toned and not load_photographs(capture, CaptureOptions(transfer="srgb")).toned


@pytest.mark.parametrize("name", ["clip.mkv", "clip.webm"])
@pytest.mark.parametrize("live", ["0", "1"])
def test_matroska(tmp_path, solved, monkeypatch, name, live):
    video, fractions = film(tmp_path / name, options={"live": live}), []
    capture = read_capture(video, progress=lambda _, fraction: fractions.append(fraction))
    assert len(capture.views) == 6 and fractions[:12] == sorted(fractions[:12]) and fractions[11] > 0.8
    np.testing.assert_allclose(load_photographs(capture).image(2)[16, 16, :3], from_bt709(PATCH), rtol=0.04)
    if live == "0":
        video.write_bytes(video.read_bytes()[:-5000])
    else:  # it states no length, so its frames are counted as they come
        monkeypatch.setattr(limits, "MAX_VIDEO_FRAMES", 5)
    with pytest.raises(InputError, match="5,000 bytes are missing" if live == "0" else "over the limit"):
        read_capture(video)


def test_tags_in_another_code_page_are_no_obstacle(tmp_path):
    video = film(tmp_path / "clip.mp4")
    assert b"VideoHandler" in video.read_bytes()
    video.write_bytes(video.read_bytes().replace(b"VideoHandler", "VidéoHandler".encode("cp1252")))
    assert first_frame(video).shape == (120, 160, 3)


def encode(path, pictures, encoder="libx264", primaries=2, **options):
    """From I420 planes, with no matrix stated."""
    with av.open(path, "w") as container:
        stream = container.add_stream(encoder, 30, options)
        codec = stream.codec_context
        codec.width, codec.height, codec.pix_fmt = pictures[0].shape[1], len(pictures[0]) * 2 // 3, "yuv420p"
        codec.color_primaries = primaries
        for index, picture in enumerate(pictures):
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(picture), "yuv420p")
            frame.pts = index
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def decoded(video, max_pixels=10**6):
    with frames(video) as found:
        return np.array([frame.rgb(max_pixels) for frame in found])


@pytest.mark.parametrize(
    ("size", "primaries", "weights"),
    [((1280, 536), 2, BT709), ((720, 1280), 2, BT709), ((720, 576), 2, BT601), ((64, 64), 9, BT2020)],
)
def test_an_unstated_matrix_is_the_one_that_players_assume(tmp_path, size, primaries, weights):
    (red, blue), colour = weights, np.array([204, 51, 51])
    y = colour @ [red, 1 - red - blue, blue] / 255
    chroma = (colour[[2, 0]] / 255 - y) / (2 - 2 * np.array([blue, red]))
    planes = np.repeat([16 + 219 * y, *128 + 224 * chroma], np.prod(size) // np.array([1, 4, 4]))
    video = encode(
        tmp_path / "clip.mp4", [planes.round().astype("u1").reshape(-1, size[0])], primaries=primaries, qp="1"
    )
    assert np.abs(decoded(video, 256) - colour).max() <= 2  # the rounding of Y'CbCr, then of RGB


@pytest.mark.parametrize(("encoder", "gop"), [("libx264", 12), ("libx264", 13), ("libx264", 14), ("libx265", 12)])
def test_open_gops_may_be_cut_without_encoding_again(tmp_path, encoder, gop):
    """The GOP's length decides how many frames lead the key frame, and which later ones name lost frames."""
    params = f"open-gop=1:keyint={gop}:min-keyint={gop}:scenecut=0:bframes=3:b-adapt=0"
    params += ":log-level=none:pools=none" * (encoder == "libx265")
    pictures = [WALL[:96, 2 * index : 2 * index + 64] for index in range(40)]
    whole = encode(tmp_path / "whole.mp4", pictures, encoder, **{f"{encoder[3:]}-params": params})
    shown = decoded(whole)
    for name, past_the_key_frame, first in ("a.mp4", 0, 1), ("a.mkv", 0, 1), ("b.mp4", 5, 2), ("b.mkv", 5, 2):
        with av.open(whole) as source, av.open(tmp_path / name, "w") as target:
            stream = target.add_stream_from_template(source.streams.video[0])
            packets = [packet for packet in source.demux() if packet.size]
            packets = packets[[i for i, packet in enumerate(packets) if packet.is_keyframe][1] + past_the_key_frame :]
            start = packets[0].pts
            for packet in packets:
                packet.pts, packet.dts, packet.stream = packet.pts - start, packet.dts - start, stream
                target.mux(packet)
        np.testing.assert_array_equal(decoded(tmp_path / name), shown[first * gop :])


def test_ten_bits_are_kept(tmp_path):
    samples = first_frame(film(tmp_path / "clip.mov", deep=True, tags=(9, 18, 9)))
    assert samples.dtype == np.uint16 and len(np.unique(samples[40:, :, 1])) > 400


@pytest.mark.parametrize(("turns", "mirrored"), [(1, False), (2, False), (3, False), (0, True), (1, True)])
def test_frames_are_turned_as_a_player_turns_them(tmp_path, turns, mirrored):
    stored = first_frame(film(tmp_path / "plain.mov"))
    video = film(tmp_path / "turned.mov", prepare=lambda s: s.set_display_rotation(90 * turns, hflip=mirrored))
    np.testing.assert_array_equal(first_frame(video), np.rot90(stored, turns)[:, :: -1 if mirrored else 1])


def test_wide_pixels_are_made_square(tmp_path):
    def widen(stream):
        stream.codec_context.sample_aspect_ratio = Fraction(3, 2)

    assert first_frame(film(tmp_path / "clip.mp4", prepare=widen)).shape == (120, 240, 3)


def test_frames_and_cameras_are_reused_until_the_video_changes(tmp_path, solved):
    video, run = film(tmp_path / "clip.mp4"), tmp_path / "run"
    written = read_capture(video, workspace=run).views[0].photo.stat().st_mtime_ns
    solved.clear()
    assert read_capture(video, workspace=run).views[0].photo.stat().st_mtime_ns == written and not solved
    assert len(read_capture(film(video, 4), workspace=run).views) == 4
    video.write_bytes(video.read_bytes()[:-500])
    with pytest.raises(InputError):
        read_capture(video, workspace=run)
    assert len(list((run / "frames").glob("*.png"))) == 4


@pytest.mark.parametrize(
    ("kind", "spoil", "cause"),
    [
        ({}, lambda data: data[: len(data) // 2], "cut short"),
        ({"options": {"movflags": "faststart"}}, lambda data: data[:-9], "cut short: 1 of its 6 frames"),
        ({"options": {"movflags": "empty_moov"}}, lambda data: data[: len(data) // 2], "cut short"),
        ({}, lambda data: data[:5000] + bytes(20000) + data[25000:], "damaged"),
        ({}, lambda data: b"#EXTM3U\n#EXTINF:1,\nother.mp4\n", "not an MP4"),
        ({}, lambda data: b"", "is empty"),
        ({"count": 2}, bytes, r"too few different views \(2\)"),
        ({"params": "interlaced=1"}, bytes, "interlaced"),
        ({"tags": (1, 1, 14)}, bytes, "colours that are not supported"),
    ],
)
def test_a_bad_video_is_refused_and_leaves_nothing(tmp_path, kind, spoil, cause):
    video = film(tmp_path / "clip.mp4", **kind)
    video.write_bytes(spoil(video.read_bytes()))
    with pytest.raises(InputError, match=f"clip.mp4: .*{cause}"):
        read_capture(video, workspace=tmp_path / "run")
    assert not list(tmp_path.glob("run/*"))


@pytest.mark.parametrize(
    ("limit", "value"), [("VIDEO_MINUTES", 0.001), ("VIDEO_FRAMES", 5), ("VIDEO_BYTES", 999), ("FRAME_PIXELS", 999)]
)
def test_limits(tmp_path, monkeypatch, limit, value):
    monkeypatch.setattr(limits, f"MAX_{limit}", value)
    with pytest.raises(InputError, match="over the limit"):
        read_capture(film(tmp_path / "clip.mp4"))


def test_near_misses_are_told_what_to_do(tmp_path, monkeypatch):
    video = film(tmp_path / "clip.mp4")
    video.with_suffix(".avi").touch()
    with pytest.raises(InputError, match="Repack it"):
        read_capture(video.with_suffix(".avi"))
    with pytest.raises(InputError, match="Leave out --images"):
        read_capture(video, CaptureOptions(images=tmp_path))
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(InputError, match="pip install av"):
        read_capture(video)
