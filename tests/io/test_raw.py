import io
import itertools
import json
import os

import numpy as np
import pytest
import scipy.io
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skdoa.io import read

PARTS = np.random.default_rng(0).integers(-40, 40, (200, 6)).astype(float)
X = PARTS.view(complex).T
IQ_TYPES = {
    "<f4": ["cf32", "fc32", "cfile", "complex64"],
    "<f8": ["cf64", "fc64", "complex128"],
    "<i4": ["ci32", "cs32", "sc32"],
    "<i2": ["ci16", "cs16", "sc16"],
    "i1": ["ci8", "cs8", "sc8"],
}


@pytest.mark.parametrize("stored", IQ_TYPES)
def test_every_extension_is_a_dtype(tmp_path, stored):
    PARTS.astype(stored).tofile(tmp_path / "a.bin")
    for name in IQ_TYPES[stored]:
        PARTS.astype(stored).tofile(tmp_path / f"a.{name}")
        assert_array_equal(read(tmp_path / f"a.{name}", n_sensors=3).to_array()[0], X)
        assert_array_equal(read(tmp_path / "a.bin", n_sensors=3, dtype=name).to_array()[0], X)


@pytest.mark.parametrize("layout", [{"sensor_axis": 0}, {"axes": "sensor,snapshot"}])
def test_one_channel_after_another(tmp_path, layout):
    X.astype("<c8").tofile(tmp_path / "a.cf32")
    recording = read(tmp_path / "a.cf32", n_sensors=3, **layout)
    assert_array_equal(recording.to_array()[0], X)
    assert_array_equal(recording.scenes(50).X[2], X[:, 100:150])


@pytest.mark.parametrize("scale", [1, 16, 255.99, 256, 257, 800])
def test_little_endian_at_any_level_stays_so(tmp_path, scale):
    stored = ((PARTS - 0.4) * scale).astype("<i2")
    stored.tofile(tmp_path / "a.cs16")
    expected = stored.astype(float).view(complex).T
    assert_array_equal(read(tmp_path / "a.cs16", n_sensors=3).to_array()[0], expected)


def test_a_first_value_of_640_is_no_pickle(tmp_path):
    np.array([640, 1, 2, 3], "<i2").tofile(tmp_path / "a.ci16")
    assert read(tmp_path / "a.ci16", n_sensors=2).to_array()[0, 0, 0] == 640 + 1j


@pytest.mark.parametrize(
    ("name", "subtype"), [("s16", "PCM_16"), ("s24", "PCM_24"), ("s32", "PCM_32"), ("f32", "FLOAT")]
)
@pytest.mark.parametrize(("ending", "endian"), [("", "LITTLE"), ("_be", "BIG")])
def test_pcm_as_libsndfile_writes_it(tmp_path, name, subtype, ending, endian):
    soundfile.write(tmp_path / "a.raw", PARTS / 64, 8000, subtype, endian)
    for source in tmp_path / "a.raw", io.BytesIO((tmp_path / "a.raw").read_bytes()):
        found = read(source, n_sensors=6, dtype=name + ending).to_array()[0]
        assert_allclose(found.T, PARTS / 64, atol=1e-4)


def write_sigmf(path, counts):
    counts.tofile(path.with_suffix(".sigmf-data"))
    path.write_text(json.dumps({"global": {"core:datatype": "cu8", "core:num_channels": 3}}))


IQ = {"iq": "interleaved"}
UNSIGNED = {
    "a.cu8": (lambda path, counts: counts.tofile(path), {}, 1),
    "a.cu16": (lambda path, counts: counts.astype("<u2").tofile(path), {}, 1),
    "a.npy": (np.save, IQ, 1),
    "pairs.npy": (lambda path, c: np.save(path, c.view([("i", "u1"), ("q", "u1")])), {}, 1),
    "a.npz": (np.savez, IQ, 1),
    "a.mat": (lambda path, counts: scipy.io.savemat(path, {"x": counts}), IQ, 1),
    "a.sigmf-meta": (write_sigmf, {}, 128),
    "a.wav": (lambda path, c: soundfile.write(path, (c - 128.0) / 128, 8000, "PCM_U8"), IQ, 128),
}


@pytest.mark.parametrize("name", UNSIGNED)
def test_unsigned_samples_lose_their_measured_mean(tmp_path, name):
    write, options, scale = UNSIGNED[name]
    write(tmp_path / name, (PARTS + np.array([120, 131, 127, 125, 140, 128])).astype("u1"))
    recording = read(tmp_path / name, n_sensors=3, **options)
    assert recording.centred
    assert_allclose(scale * recording.to_array()[0], X - X.mean(axis=1, keepdims=True), atol=1e-2)


def test_unsigned_samples_from_a_pipe_lose_theirs():
    piped = io.BytesIO((PARTS + 133).astype("u1").tobytes())
    found = read(piped, n_sensors=3, dtype="cu8").to_array()[0]
    assert_allclose(found, X - X.mean(axis=1, keepdims=True), atol=1e-3)


class Trickle(io.BytesIO):
    def read1(self, size):
        return super().read1(min(size, self.most))


@given(most=st.integers(1, 999), length=st.integers(1, 60), hop=st.integers(1, 80))
def test_a_pipe_gives_the_scenes_of_a_file(most, length, hop):
    piped = Trickle(PARTS.astype("<f4").tobytes())
    piped.most = most
    expected = [X[:, start : start + length] for start in range(0, 201 - length, hop)]
    assert_array_equal(read(piped, n_sensors=3, dtype="cf32").scenes(length, hop).X, expected)


def test_a_scene_comes_while_the_pipe_is_open():
    out, into = os.pipe()
    with open(out, "rb") as source, open(into, "wb", buffering=0) as sender:
        sender.write(PARTS[:50].astype("<f4").tobytes())
        recording = read(source, n_sensors=3, dtype="cf32")
        assert_array_equal(next(recording.batches(50)).X[0], X[:, :50])
        with pytest.raises(ValueError, match="only once"):
            recording.to_array()


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (b"", {"dtype": "cf32"}, "empty"),
        (b"RIFF" + bytes(44), {"dtype": "s16"}, "WAV header"),
        (bytes(48), {}, "--dtype"),
        (bytes(48), {"dtype": "cf32", "sensor_axis": 0}, "Save it to a file"),
    ],
)
def test_what_a_pipe_cannot_carry(content, options, message):
    with pytest.raises(ValueError, match=message):
        read(io.BytesIO(content), n_sensors=3, **options)


def test_numbered_files_in_a_shells_order(tmp_path):
    paths = [tmp_path / f"ch{k}.cf32" for k in range(12)]
    for k, path in enumerate(paths):
        np.full(4, k + 1, "<c8").tofile(path)
    recording = read(sorted(paths))
    assert_array_equal(recording.to_array()[0, :, 0], np.arange(1, 13))
    assert "order of their numbers" in recording.notes[0]
    assert_array_equal(read(paths[::-1]).to_array()[0, :, 0], np.arange(12, 0, -1))


@pytest.mark.parametrize("order", list(itertools.permutations(range(4)))[::3])
def test_named_axes(tmp_path, order):
    cube, names = PARTS.reshape(5, 4, 30, 2), np.array(["scene", "sensor", "snapshot", "iq"])
    np.save(tmp_path / "a.npy", cube.transpose(order))
    recording = read(tmp_path / "a.npy", axes=",".join(names[list(order)]))
    assert_array_equal(recording.to_array(), cube.view(complex)[..., 0])
    assert not recording.continuous


@given(start=st.integers(0, 29), length=st.integers(1, 30))
def test_axes_of_one_name_are_merged(tmp_path, start, length):
    cube = PARTS.view(complex).reshape(5, 2, 6, 10)
    np.save(tmp_path / "a.npy", cube)
    recording = read(tmp_path / "a.npy", axes="snapshot,sensor,snapshot,sensor")
    wanted = slice(start, start + length)
    expected = cube.transpose(1, 3, 0, 2).reshape(20, 30)[:, wanted]
    assert_array_equal(recording.fetch(slice(0, 1), wanted)[0], expected)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((4, 300, 2), IQ, "--axes sensor,snapshot,iq"),
        ((3, 4, 50, 2), {}, "--axes"),
        ((3, 4, 50), {"axes": "sensor,snapshot"}, "names 2 axes"),
        ((3, 4, 50), {"axes": "iq,sensor,snapshot"}, "two real numbers"),
        ((3, 4), {"axes": "chirp,antenna"}, "scene, sensor, snapshot or iq"),
    ],
)
def test_doubtful_axes_are_refused(tmp_path, shape, options, message):
    np.save(tmp_path / "a.npy", np.ones(shape))
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "a.npy", **options)


@pytest.mark.parametrize("n_snapshots", [None, 101])
def test_the_limit_on_a_scene_holds_however_it_is_cut(tmp_path, n_snapshots):
    np.save(tmp_path / "a.npy", X)
    piped = io.BytesIO(PARTS.tobytes())
    for recording in read(tmp_path / "a.npy"), read(piped, n_sensors=3, dtype="cf64"):
        with pytest.raises(ValueError, match="limited to 100 samples"):
            next(recording.batches(n_snapshots, max_values=300))


def test_wildcards_are_expanded(tmp_path):
    x = np.arange(48, dtype="<c8").reshape(12, 4)
    for k, row in enumerate(x):
        row.tofile(tmp_path / f"[a]{k}.cf32")
    assert_array_equal(read(tmp_path / "[a]*.cf32").to_array()[0], x)
    assert_array_equal(read([f"{tmp_path}/[a]1?.cf32"]).to_array()[0], x[10:])
    with pytest.raises(FileNotFoundError, match=r"b\*.cf32 does not exist"):
        read(tmp_path / "b*.cf32")
