import io

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_array_equal

from skdoa.io import read

COUNTS = np.random.default_rng(0).integers(-3000, 3000, (5000, 4)).astype("i2")


def encoded(form, subtype="PCM_16"):
    file = io.BytesIO()
    soundfile.write(file, COUNTS, 8000, subtype, format=form)
    return bytearray(file.getvalue())


def counts_in(path, content):
    path.write_bytes(content)
    return read(path).to_array()[0].T * 2**15


@pytest.mark.parametrize("form", ["WAV", "WAVEX", "RF64", "FLAC"])
def test_a_cut_file_is_reported(tmp_path, form):
    path = tmp_path / ("a.flac" if form == "FLAC" else "a.wav")
    assert_array_equal(counts_in(path, encoded(form)), COUNTS)
    with pytest.raises(ValueError, match="truncated"):
        counts_in(path, encoded(form)[:-8000])


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24"])
@pytest.mark.parametrize("size", [0, 800, 0x7FFFF000, 0x80000000, 0xFFFFFFFF])
def test_sizes_that_were_never_filled_in(tmp_path, subtype, size):
    content = encoded("WAV", subtype)
    place = content.index(b"data") + 4
    content[4:8] = content[place : place + 4] = size.to_bytes(4, "little")
    assert_array_equal(counts_in(tmp_path / "a.wav", content), COUNTS)


def test_rf64_sizes_that_were_never_filled_in(tmp_path):
    content = encoded("RF64")
    content[20:44] = bytes(24)
    assert_array_equal(counts_in(tmp_path / "a.rf64", content), COUNTS)


def test_a_tag_after_the_samples_is_not_sound(tmp_path):
    tag = b"LIST" + (8000).to_bytes(4, "little") + bytes(8000)
    assert_array_equal(counts_in(tmp_path / "a.wav", encoded("WAV") + tag), COUNTS)


def test_flac_of_unknown_length(tmp_path):
    content = encoded("FLAC")
    content[22:42] = bytes(20)
    assert_array_equal(counts_in(tmp_path / "a.flac", content), COUNTS)
    assert_array_equal(read(tmp_path / "a.flac").scenes(1000).X[4].T * 2**15, COUNTS[4000:])


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "PCM_32"])
@pytest.mark.parametrize("form", [b"RF64", b"BW64"])
@pytest.mark.parametrize("sizes", ["filled", "ones", "zeros", "short"])
def test_long_forms(tmp_path, form, sizes, subtype):
    content = encoded("RF64", subtype)
    content[:4], place = form, content.index(b"data") + 4
    if sizes == "short":
        content[place : place + 4] = content[28:32]
    if sizes != "filled":
        content[20:44] = (b"\xff" if sizes == "ones" else b"\0") * 24
    if sizes in ("filled", "short"):
        content += b"axml" + (8000).to_bytes(4, "little") + bytes(8000)
    assert_array_equal(counts_in(tmp_path / "a.wav", content), COUNTS)
    recording = read(tmp_path / "a.wav")
    assert recording.description == f"{form.decode()} audio at 8000 Hz"
    assert bool(recording.notes) == (sizes in ("ones", "zeros"))


def test_a_cut_bw64_is_reported(tmp_path):
    with pytest.raises(ValueError, match="truncated: its header promises"):
        counts_in(tmp_path / "a.bw64", b"BW64" + encoded("RF64")[4:-8000])
