import hashlib
import json
import tarfile

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skdoa.io import read

X = np.random.default_rng(0).normal(size=(3, 200)).astype("<f4").view("<c8")
PLACES = [[0, 0.1, 0.05], [0, 0, 0], [0.2, -0.1, 0]]
GEOMETRY = {"spatial:element_geometry": [{"point": point} for point in PLACES]}


@pytest.fixture
def write(tmp_path):
    def write_recording(stem, x, *captures, **facts):
        x.T.tofile(tmp_path / f"{stem}.sigmf-data")
        core = {"core:datatype": "cf32_le", "core:sample_rate": 1e3, "core:num_channels": len(x)}
        captures = [{"core:sample_start": 0} | capture for capture in captures]
        path = tmp_path / f"{stem}.sigmf-meta"
        path.write_text(json.dumps({"global": core | facts, "captures": captures}))
        return path

    return write_recording


def archive(folder):
    files = sorted(folder.glob("*.sigmf-*"))
    with tarfile.open(folder / "all.sigmf", "w") as tar:
        for file in files:
            tar.add(file, f"all/{file.name}")
    return folder / "all.sigmf"


def test_geometry_and_heading(write):
    recording = read(write("a", X, GEOMETRY | {"spatial:aperture_azimuth": 270}))
    assert_array_equal(recording.positions, PLACES)
    assert_array_equal(recording.select([2, 0]).positions, [PLACES[2], PLACES[0]])
    assert next(recording.segments()).heading == 270


@pytest.mark.parametrize("whole", [True, False])
def test_channel_index_and_phase_offset(write, whole):
    paths = []
    for stem, k in zip("abc", [2, 0, 1], strict=True):
        geometry = GEOMETRY if whole else {"spatial:element_geometry": [{"point": PLACES[k]}]}
        turned = (X[k : k + 1] * np.exp(1j * np.radians(40 * k))).astype("<c8")
        capture = geometry | {"spatial:phase_offset": 40 * k}
        paths.append(write(stem, turned, capture, **{"spatial:channel_index": k}))
    for recording in read(paths), read(archive(paths[0].parent)):
        assert_allclose(recording.to_array()[0], X, atol=1e-5)
        assert_array_equal(recording.positions, PLACES)


def test_a_required_extension_that_we_lack(write):
    def declaring(name, optional):
        return write("a", X, **{"core:extensions": [{"name": name, "optional": optional}]})

    assert read(declaring("spatial", False)).shape == read(declaring("other", True)).shape
    with pytest.raises(ValueError, match="requires the SigMF extension 'other'"):
        read(declaring("other", False))


@pytest.mark.parametrize("offset", [0, 5000])
def test_each_capture_has_its_carrier(write, offset):
    captures = [
        {"core:sample_start": offset, "core:frequency": 1e9},
        {"core:sample_start": offset + 30},
        {"core:sample_start": offset + 60, "core:frequency": 5e8},
    ]
    first, second = read(write("a", X, *captures, **{"core:offset": offset})).batches()
    assert (first.segment.frequency, second.segment.frequency) == (1e9, 5e8)
    assert_array_equal(second.X[0], X[:, 60:])
    assert_allclose(second.times, [0.06])


def test_calibration_captures_are_passed_over(write):
    tone = {"spatial:calibration": {"caltype": "tone"}}
    recording = read(write("a", X, tone, {"core:sample_start": 40}))
    assert_array_equal(recording.to_array()[0], X[:, 40:])
    assert "calibration" in recording.notes[0]


def test_lost_samples_move_the_clock(write):
    late = {"core:sample_start": 50, "core:global_index": 1050}
    assert_allclose(read(write("a", X, {}, late)).scenes(50).times, [0, 1.05])


def test_files_on_different_carriers_are_not_joined(write):
    paths = [write(f"{k}", X[k : k + 1], {"core:frequency": 1e9 + k * 1e6}) for k in range(2)]
    with pytest.raises(ValueError, match="differ in carrier"):
        read(paths)


def test_a_plain_archive_has_its_checksum_and_macos_twins(write, tmp_path):
    write("a", X, **{"core:sha512": hashlib.sha512(X.T.tobytes()).hexdigest()})
    (tmp_path / "._a.sigmf-meta").write_bytes(b"\0\5\x16\7")
    assert_array_equal(read(archive(tmp_path)).to_array()[0], X)
    (2 * X).T.tofile(tmp_path / "a.sigmf-data")
    with pytest.raises(ValueError, match="checksum"):
        read(archive(tmp_path))


def test_a_first_value_of_640_is_no_pickle(write):
    path = write("a", np.array([[640, 1], [2, 3]], "<i2"), **{"core:datatype": "ri16_le"})
    assert read(path.with_suffix(".sigmf-data")).to_array()[0, 0, 0] == 640 / 2**15
