import ctypes
import io

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skdoa.io import read

U32, U64 = ctypes.c_uint32, ctypes.c_uint64
DUMMY, CALIBRATION = 1, 3


class Header(ctypes.LittleEndianStructure):
    """The firmware's fields in their order, so that C's rules and not ours place them."""

    _fields_ = (
        *[("sync", U32), ("kind", U32), ("hardware", ctypes.c_char * 16), ("unit", U32)],
        *[("channels", U32), ("ioo", U32), ("carrier", U64), ("adc_rate", U64), ("rate", U64)],
        *[("length", U32), ("stamp", U64), ("block", U32), ("index", U32), ("counter", U64)],
        *[("data_type", U32), ("bits", U32), ("overdrive", U32), ("gains", U32 * 32)],
        *[("delays", U32), ("phases", U32), ("state", U32), ("noise", U32)],
        *[("reserved", U32 * 192), ("version", U32)],
    )


def samples(seed, n=64):
    return np.random.default_rng(seed).normal(size=(5, 2 * n)).astype("<f4").view("<c8")


def frame(x, seconds=0, **fields):
    header = Header(
        **{"sync": 0x2BF7B95A, "channels": len(x), "length": x.shape[1], "bits": 32}
        | {"carrier": 433_000_000, "adc_rate": 2_400_000, "rate": 300_000, "delays": 1, "phases": 1}
        | {"stamp": 1_700_000_000_000 + round(1000 * seconds), "state": 6, "version": 7}
        | fields
    )
    assert ctypes.sizeof(header) == 1024
    return bytes(header) + x.tobytes()


@pytest.fixture(params=["file", "pipe"])
def opened(request, tmp_path):
    def open_frames(content):
        (tmp_path / "a.iqf").write_bytes(content)
        return read(tmp_path / "a.iqf" if request.param == "file" else io.BytesIO(content))

    return open_frames


def test_each_data_frame_is_a_scene_with_its_tuning(opened):
    recording = opened(
        frame(samples(9), kind=CALIBRATION)
        + frame(samples(9, 0), kind=DUMMY)
        + frame(samples(0), 1)
        + frame(samples(9), 1.2, phases=0)
        + frame(samples(9), 1.3, delays=0)
        + frame(samples(9), 1.4, noise=1)
        + frame(samples(1, 32), 1.5, carrier=868_000_000, overdrive=4)
    )
    first, second = recording.batches()
    assert_array_equal(first.X[0], samples(0))
    assert_array_equal(second.X[0], samples(1, 32))
    assert (first.segment.frequency, second.segment.frequency) == (433e6, 868e6)
    assert (first.segment.sample_rate, first.segment.utc) == (3e5, 1_700_000_001)
    assert_allclose([*first.times, *second.times], [0, 0.5])
    assert "passed over 5 frames (2 calibration, 1 dummy, 2 unsynchronised)" in recording.notes
    assert any("overdriven" in note for note in recording.notes)


def test_no_scene_spans_two_frames(opened):
    scenes = opened(frame(samples(0)) + bytes(3000) + frame(samples(1), 2)).scenes(30)
    assert_array_equal(scenes.X[2], samples(1)[:, :30])
    assert_allclose(scenes.times, [0, 1e-4, 2, 2 + 1e-4])


def test_files_go_by_their_time_stamps(tmp_path):
    for name, seed in ("a", 1), ("b", 0):
        (tmp_path / f"{name}.iqf").write_bytes(frame(samples(seed), seed))
    assert_array_equal(read(sorted(tmp_path.iterdir())).to_array(), [samples(0), samples(1)])


@pytest.mark.parametrize("kept", [10, 1500])
def test_a_cut_frame_is_reported(opened, kept):
    with pytest.warns(UserWarning, match="truncated"):
        X = opened(frame(samples(0)) + frame(samples(1))[:kept]).to_array()
    assert_array_equal(X, [samples(0)])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (frame(samples(0), kind=CALIBRATION), "no synchronised data frame, only 1 frame"),
        (frame(samples(0)) + b"?" * 2000, "no KrakenSDR frame starts at byte 3584"),
        (frame(samples(0)) + frame(samples(0)[:4]), "5 channels, and later 4"),
        (frame(samples(0), length=2**31), "truncated|limit"),
    ],
    ids=["calibration", "junk", "channels", "length"],
)
def test_refusals(opened, content, message):
    with pytest.raises(ValueError, match=message):
        opened(content).to_array()
