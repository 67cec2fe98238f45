import hashlib
import json
import tarfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from skdoa import UCA, SensorArray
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


def test_metadata_as_people_write_it(write):
    path = write("a", X, {"core:sample_start": 0.0}, **{"core:num_channels": 3.0})
    assert_array_equal(read(path).to_array()[0], X)
    path.write_text(path.read_text()[:-1] + ",}")
    with pytest.raises(ValueError, match=r"not valid JSON .*line 1"):
        read(path)
    for number in np.nan, np.inf, "fast":
        with pytest.raises(ValueError, match="core:sample_rate must be"):
            read(write("a", X, **{"core:sample_rate": number}))
        with pytest.raises(ValueError, match="aperture's angle must be"):
            read(write("a", X, {"spatial:aperture_rotation": number}))


def channels(write, *captures, x=X):
    return [write(f"ch{k}", x[k : k + 1], *own) for k, own in enumerate(captures)]


def test_samples_lost_in_one_channel(write):
    paths = channels(write, [{}], [{}], [{}])
    gap = {"core:sample_start": 30, "core:global_index": 50}
    write("ch1", np.delete(X[1:2], np.s_[30:50], axis=1), {}, gap)
    with pytest.warns(UserWarning, match="recording 1 lost samples.* the 20 samples"):
        recording = read(paths)
    assert_array_equal(recording.to_array()[0], np.delete(X, np.s_[30:50], axis=1))
    assert_allclose(recording.scenes(30).times, [0, 0.05])


@given(st.lists(st.sets(st.integers(0, 9), max_size=3), min_size=3, max_size=3))
@pytest.mark.filterwarnings("ignore:SigMF recording")
def test_only_what_every_channel_holds_is_kept(write, lost):
    paths, pieces = [], X.reshape(3, 10, 10)
    for k, own in enumerate(lost):
        kept = sorted(set(range(10)) - own)
        captures = [
            {"core:sample_start": 10 * n, "core:global_index": 7000 + 10 * piece}
            for n, piece in enumerate(kept)
        ]
        paths.append(write(f"ch{k}", pieces[k, kept].reshape(1, -1), *captures))
    common = sorted(set(range(10)).difference(*lost))
    scenes = read(paths).scenes(10)
    assert_array_equal(scenes.X, pieces[:, common].swapaxes(0, 1))
    assert_allclose(np.diff(scenes.times), np.diff(common) / 100)


def test_a_channel_that_starts_late(write):
    paths = channels(write, [{}], [{}], [{}])
    write("ch2", X[2:, 40:], {"core:sample_start": 40}, **{"core:offset": 40})
    with pytest.warns(UserWarning, match="recording 2 lost samples or started late"):
        assert_array_equal(read(paths).to_array()[0], X[:, 40:])
    write("ch2", X[2:], {"core:global_index": 100})
    with pytest.raises(ValueError, match="share none"):
        read(paths)
    write("ch2", X[2:, :90], {})
    with pytest.raises(ValueError, match=r"differ in length \(100, 100, 90\)"):
        read(paths)


def at(seconds, start=0):
    return {"core:datetime": f"2001-09-09T01:46:{40 + seconds:09.6f}Z", "core:sample_start": start}


@pytest.mark.filterwarnings("error")
def test_channels_whose_times_differ(write):
    # Under half a sample is no difference, and a channel without a time has no say.
    recording = read(channels(write, [{}], [at(0)], [at(0.0004), at(0.05, 50)]))
    assert next(recording.segments()).utc == pytest.approx(1e9, abs=1e-6, rel=0)
    for late in [at(0.001)], [at(0), at(0.07, 50)], [at(9)]:
        with pytest.warns(UserWarning, match=r"core:datetime\) differ by"):
            read(channels(write, [at(0)], [at(0)], late))
    with pytest.raises(ValueError, match="differ by 11 s, so they are not channels of one moment"):
        read(channels(write, [at(0)], [at(0)], [at(11)]))


def test_time_stamps_show_losses_and_date_earlier_captures(write):
    recording = read(write("a", X, {}, at(0, 20), at(1.03, 50)))
    assert_allclose(recording.scenes(50).times, [0, 1.05])
    assert recording.cuts[0].utc == pytest.approx(1e9 - 0.02, abs=1e-6, rel=0)


def test_a_first_capture_that_starts_after_sample_0(write):
    recording = read(write("a", X, at(0, 40)))
    assert_array_equal(recording.to_array()[0], X[:, 40:])
    assert recording.cuts[0].utc == pytest.approx(1e9, abs=1e-6, rel=0)
    assert recording.notes == ["passed over the 40 samples before its first capture"]
    # Past the file's end, the index can only count a longer stream.
    assert_array_equal(read(write("a", X, at(0, 4000))).to_array()[0], X)


@pytest.mark.parametrize(("elevation", "rotation"), [(0, 180), (0, -30), (25, 0), (40, 90)])
def test_a_tilted_aperture_gives_the_true_bearing(write, radio, results, elevation, rotation):
    own = np.c_[UCA(6, 0.4).positions, [0.2, 0, -0.1, 0.1, 0, -0.2]]
    # To north, west and up: rotated about boresight, raised, and then turned to face east.
    mounted = Rotation.from_euler("xyz", [rotation, -elevation, -90], degrees=True).apply(own)
    capture = {
        "core:frequency": 299_792_458,
        "spatial:element_geometry": own.tolist(),
        "spatial:aperture_bearing": {"azimuth": 90, "elevation": elevation},
        "spatial:aperture_rotation": rotation,
    }
    x = radio.hear(SensorArray(mounted), -40).astype("<c8")
    path = write("a", x, capture, {"core:sample_start": 512})
    rows = results(f"{path} --method music")[0]
    assert rows[0]["bearings"] == pytest.approx([40], abs=1)
    # The second capture restates nothing, and the array has not righted itself.
    assert rows[1]["angles"] == pytest.approx([50], abs=1)


@pytest.mark.parametrize("home", ["{}", "run-{}"])
def test_an_unpacked_archive_with_a_folder_for_each_recording(write, tmp_path, home):
    top, names = tmp_path / "all", ["c", "a", "b"]
    for name, x in zip(names, X, strict=True):
        stem = f"all/{home.format(name)}/{name}"
        (tmp_path / stem).parent.mkdir(parents=True)
        write(stem, x[None], {}, **{"core:collection": "all"})
    collection = GEOMETRY | {"core:streams": [{"name": name} for name in names]}
    (top / "all.sigmf-collection").write_text(json.dumps({"collection": collection}))
    each = [top / home.format(name) / f"{name}.sigmf-meta" for name in names]
    for given_as in top / "all.sigmf-collection", top, each:
        assert_array_equal(read(given_as).to_array()[0], X)
        assert_array_equal(read(given_as).positions, PLACES)


@pytest.mark.parametrize("own", [{}, GEOMETRY])
def test_a_tilt_cannot_turn_a_geometry_from_elsewhere(write, results, own):
    tilt = {"spatial:aperture_rotation": 180, "spatial:aperture_azimuth": 90}
    [row], warned = results(f"{write('a', X, own | tilt)} --spacing 0.5 --method music")
    assert "aperture_rotation" in warned
    assert "bearings" not in row
