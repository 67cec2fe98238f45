import io
import json
import pickle
import sys
import tarfile
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import sigmf
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skdoa.io import frame, read


def samples(n_channels=3, n_samples=300, seed=0):
    """Whole numbers, which every format holds exactly."""
    parts = np.random.default_rng(seed).integers(-100, 100, (n_channels, 2 * n_samples))
    return parts.astype(float).view(complex)


def interleaved(x):
    return np.ascontiguousarray(x.T).view(float)


def write_mat73(path, x):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["x"] = np.ascontiguousarray(x.T).view([("real", float), ("imag", float)])
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_sigmf(path, x, datatype="cf32_le", stored="<f4"):
    interleaved(x).astype(stored).tofile(path.with_suffix(".sigmf-data"))
    facts = {"core:datatype": datatype, "core:num_channels": len(x), "core:sample_rate": 1e6}
    recording = sigmf.SigMFFile(data_file=path.with_suffix(".sigmf-data"), global_info=facts)
    recording.add_capture(0, {"core:frequency": 3e8})
    recording.tofile(path)


def write_collection(path, x):
    # Named against the alphabet, since the collection's order is what counts.
    names = [f"rx{9 - channel}.sigmf-meta" for channel in range(len(x))]
    for name, channel in zip(names, x, strict=True):
        write_sigmf(path.with_name(name), channel[None])
    sigmf.SigMFCollection(names, base_path=path.parent).tofile(path)


def write_archived_collection(path, x):
    write_collection(path.with_name("all.sigmf-collection"), x)
    files = list(path.parent.iterdir())
    with tarfile.open(path, "w") as archive:
        for file in files:
            archive.add(file, f"all/{file.name}")
            file.unlink()


def write_audio(path, x):
    soundfile.write(path, interleaved(x).astype(np.int16), 8000)


def write_csv(path, x):
    header = ",".join(f"i{channel},q{channel}" for channel in range(len(x)))
    np.savetxt(path, interleaved(x), delimiter=",", header=header, comments="")


IQ, SHORT = {"iq": "interleaved"}, 2**-15
# File name: writer, options for read, and the scale at which the values come back.
FORMATS = {
    "a.npy": (np.save, {}, 1),
    "swapped.npy": (lambda path, x: np.save(path, x.T.astype(">c8")), {}, 1),
    "a.npz": (lambda path, x: np.savez_compressed(path, x=x, fs=1, t=np.arange(9)), {}, 1),
    "v4.mat": (lambda path, x: scipy.io.savemat(path, {"x": x}, format="4"), {}, 1),
    "v7.mat": (
        lambda path, x: scipy.io.savemat(path, {"x": x.T, "s": "hi"}, do_compression=True),
        {},
        1,
    ),
    "v73.mat": (write_mat73, {}, 1),
    "a.cf32": (lambda path, x: interleaved(x).astype("<f4").tofile(path), {}, 1),
    "big.cf32": (lambda path, x: interleaved(x).astype(">f4").tofile(path), {}, 1),
    "a.ci16": (lambda path, x: interleaved(x).astype("<i2").tofile(path), {}, 1),
    "shifted.ci16": (lambda path, x: interleaved(256 * x).astype("<i2").tofile(path), {}, 256),
    "big.bin": (lambda path, x: interleaved(x).astype(">i2").tofile(path), {"dtype": "ci16_be"}, 1),
    "a.sigmf-meta": (write_sigmf, {}, 1),
    "big.sigmf-meta": (lambda path, x: write_sigmf(path, x, "ci16_be", ">i2"), {}, SHORT),
    "a.sigmf": (write_sigmf, {}, 1),
    "a.sigmf.gz": (write_sigmf, {}, 1),
    "a.sigmf.zip": (write_sigmf, {}, 1),
    "a.sigmf-collection": (write_collection, {}, 1),
    "all.sigmf": (write_archived_collection, {}, 1),
    "a.wav": (write_audio, IQ, SHORT),
    "a.flac": (write_audio, IQ, SHORT),
    "a.csv": (write_csv, {}, 1),
    "literals.csv": (lambda path, x: np.savetxt(path, x, delimiter=","), {}, 1),
}


@pytest.mark.parametrize("name", FORMATS)
@given(n_channels=st.integers(2, 4), n_samples=st.integers(10, 60), seed=st.integers(0, 99))
def test_round_trip(tmp_path_factory, name, n_channels, n_samples, seed):
    write, options, scale = FORMATS[name]
    x, path = samples(n_channels, n_samples, seed), tmp_path_factory.mktemp("é ü") / name
    write(path, x)
    for file in list(path.parent.iterdir()):
        file.rename(file.with_name(file.name.upper()))
    recording = read(path.with_name(name.upper()), n_sensors=n_channels, **options)
    assert_array_equal(recording.to_array()[0], x * scale)
    assert_array_equal(recording.fetch(slice(0, 1), slice(3, 9))[0], x[:, 3:9] * scale)


@pytest.mark.parametrize(
    "name", [name for name in FORMATS if "collection" not in name and name != "literals.csv"]
)
def test_truncated_and_empty_files_are_refused(tmp_path, name):
    write, options, _ = FORMATS[name]
    write(tmp_path / name, samples(n_samples=3000))
    victim = tmp_path / name.replace("-meta", "-data")
    content = victim.read_bytes()
    for size in (len(content) * 2 // 3 + 7, 0):
        victim.write_bytes(content[:size])
        with pytest.raises(ValueError, match="truncated|empty"):
            read(tmp_path / name, n_sensors=3, **options)


def test_sigmf_checksum_catches_a_cut_between_samples(tmp_path):
    write_sigmf(tmp_path / "a.sigmf-meta", samples())
    data = tmp_path / "a.sigmf-data"
    assert (read(data).sample_rate, read(data).frequency) == (1e6, 3e8)
    data.write_bytes(data.read_bytes()[:-24])
    with pytest.raises(ValueError, match="checksum"):
        read(data)


def test_sigmf_header_and_trailing_bytes(tmp_path):
    x = samples()
    (tmp_path / "a.dat").write_bytes(b"head!" + interleaved(x).astype("<f4").tobytes() + b"end")
    facts = {
        "core:datatype": "cf32_le",
        "core:num_channels": 3,
        "core:dataset": "a.dat",
        "core:trailing_bytes": 3,
    }
    captures = [{"core:sample_start": 0, "core:header_bytes": 5}]
    (tmp_path / "a.sigmf-meta").write_text(
        json.dumps({"global": facts, "captures": captures, "annotations": []})
    )
    assert_array_equal(read(tmp_path / "a.sigmf-meta").to_array()[0], x)


def test_cu8_is_centred_and_big_endian_ci16_is_noticed(tmp_path):
    (tmp_path / "a.cu8").write_bytes(bytes([0, 255, 128, 127]))
    assert_array_equal(
        read(tmp_path / "a.cu8", n_sensors=2).to_array().ravel(), [-127.5 + 127.5j, 0.5 - 0.5j]
    )
    interleaved(37 * samples()).astype(">i2").tofile(tmp_path / "a.ci16")
    with pytest.warns(UserWarning, match="--dtype ci16_be"):
        read(tmp_path / "a.ci16", n_sensors=3)
    swapped = read(tmp_path / "a.ci16", n_sensors=3, dtype="ci16_be")
    assert_array_equal(swapped.to_array()[0], 37 * samples())


def test_one_file_a_channel(tmp_path):
    paths = [tmp_path / f"{channel}.cf32" for channel in range(3)]
    for path, channel in zip(paths, samples(), strict=True):
        channel.astype("<c8").tofile(path)
    assert_array_equal(read(paths).to_array()[0], samples())
    paths[1].write_bytes(paths[1].read_bytes()[:-8])
    with pytest.raises(ValueError, match="differ in length"):
        read(paths)


@pytest.mark.parametrize(
    ("shape", "options", "n_sensors"),
    [
        ((8, 100), {}, 8),
        ((100, 8), {}, 100),
        ((1000, 8), {}, 8),
        ((100, 8), {"n_sensors": 8}, 8),
        ((1, 86), {}, 86),
        ((86,), {}, 86),
        ((1, 5000), {}, 1),
        ((8, 9), {"sensor_axis": 1}, 9),
    ],
)
def test_which_axis_is_the_sensors(tmp_path, shape, options, n_sensors):
    np.save(tmp_path / "a.npy", np.ones(shape, complex))
    assert read(tmp_path / "a.npy", **options).n_sensors == n_sensors


def test_several_variables_are_listed(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"first": samples(), "second": samples(seed=1)})
    with pytest.raises(ValueError, match="first.*second.*--variable"):
        read(tmp_path / "a.mat")
    assert_array_equal(read(tmp_path / "a.mat", variable="second").to_array()[0], samples(seed=1))


def test_pickles_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]))
    np.savez(tmp_path / "b.npz", x=np.array([{}]))
    (tmp_path / "c.npy").write_bytes(pickle.dumps(samples()))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="pickled"):
            read(path)


def test_declared_size_is_refused_before_allocating(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c16", "fortran_order": False, "shape": (16, 2**40)}
    )
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("x.npy", header.getvalue())
    write_mat73(tmp_path / "b.mat", samples())
    with h5py.File(tmp_path / "b.mat", "a") as file:
        file.create_dataset("huge", (2**20, 2**20), float, chunks=(8, 8))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="limit is 4 GiB"):
            read(path)


def test_matlab_73_stays_on_disk(tmp_path):
    x = np.random.default_rng(0).standard_normal((4, 1_000_000)).view(complex)
    write_mat73(tmp_path / "long.mat", x)
    tracemalloc.start()
    piece = read(tmp_path / "long.mat").fetch(slice(0, 1), slice(300_000, 300_100))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(piece[0], x[:, 300_000:300_100])
    assert peak < x.nbytes / 20


@pytest.mark.parametrize("damaged", [0, 1])
def test_matlab_73_damaged_inside_a_variable(tmp_path, damaged):
    path = tmp_path / "a.mat"
    write_mat73(path, samples())
    with h5py.File(path, "a") as file:
        file.create_dataset("long", data=np.ones((2000, 4)), chunks=(1000, 4), compression="gzip")
        stored = file["long"].id.read_direct_chunk((0, 0))[1]
        file["long"].id.write_direct_chunk((1000 * damaged, 0), stored[::-1])
    with pytest.raises(ValueError, match=r"^Cannot read \S+a.mat: it is truncated, damaged"):
        read(path, variable="long").to_array()


def test_missing_extra_is_named(tmp_path, monkeypatch):
    write_audio(tmp_path / "a.wav", samples())
    monkeypatch.setitem(sys.modules, "soundfile", None)
    with pytest.raises(ImportError, match="pip install soundfile"):
        read(tmp_path / "a.wav")


@given(length=st.integers(1, 40), hop=st.integers(1, 50))
def test_streamed_scenes_are_the_plain_slices(tmp_path, monkeypatch, length, hop):
    monkeypatch.setattr("skdoa.io._recording._BATCH_VALUES", 400)
    x = samples()
    x[1, 100] = np.nan
    np.save(tmp_path / "a.npy", x)
    expected = np.array([x[:, start : start + length] for start in range(0, 301 - length, hop)])
    assert_array_equal(frame(x, length, hop), expected)
    numbers, X, skipped = map(
        np.concatenate, zip(*read(tmp_path / "a.npy").batches(length, hop), strict=True)
    )
    assert_array_equal(X, expected[numbers])
    assert_array_equal(skipped, np.flatnonzero(np.isnan(expected).any(axis=(1, 2))))
    assert len(numbers) + len(skipped) == len(expected)


@pytest.mark.parametrize("version", ["v6", "v7", "v7.3"])
def test_files_that_matlab_wrote(shared, version):
    folder = shared / "formats/mat" / version
    values = read(folder / "complex.mat").to_array().ravel()
    assert_array_equal(values, [1, -1, 1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j, 1j])
    assert_array_equal(read(folder / "array.mat", variable="a2x2").to_array()[0], [[1, 3], [4, 2]])


def test_big_endian_matlab_4(shared):
    values = read(shared / "formats/mat/v4/testcomplex_4.2c_SOL2.mat").to_array().ravel()
    assert_allclose(values, np.exp(1j * np.pi / 4 * np.arange(9)), atol=1e-12)


def test_public_sigmf_recordings(shared):
    logo = shared / "formats/sigmf-logo/sigmf_logo.sigmf-data"
    assert_array_equal(read(logo).to_array()[0].T.ravel(), np.fromfile(logo, "<i2") * SHORT)
    beacon = shared / "formats/sigmf-nbiot/V16-beacon-NB-IoT-uplink.sigmf-data"
    assert_array_equal(
        interleaved(read(beacon).to_array()[0].astype(complex)).ravel(),
        np.fromfile(beacon, "<i2") * SHORT,
    )
