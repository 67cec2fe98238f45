"""DirectionFinder, from Python."""

import json
import pickle
import warnings

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

import skdoa
from skdoa import UCA, ULA, Calibrator, Detections, DirectionFinder, MeasuredArray

LINE, RING, RATE = ULA(5, 0.4), UCA(6, 0.45), 1e6
PHASES = np.exp(1j * np.array([[0], [2.8], [2.6], [0.3], [-1.5], [1.9]]))
SQUARE = 0.03 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def streamed(finder, x, snapshots=None):
    np.save("x.npy", x)
    with warnings.catch_warnings(action="ignore"):
        return Detections.concatenate(list(finder.stream(x, snapshots)))


def two_channels(radio, n=8192):
    low = radio.hear(LINE, -40, n=n, band=(-0.31, -0.3), sigma=0.3)
    return low + radio.hear(LINE, 20, n=n, band=(0.1, 0.11), sigma=0)


@pytest.mark.parametrize(
    ("flags", "params"),
    [
        ("", {}),
        ("--scan --band 0 4e5", {"band": "scan", "scan_range": (0, 4e5)}),
        ("--band 1e5 11e4 --conjugate", {"band": (1e5, 11e4), "conjugate": True}),
        ("--method music --sources 2 --grid -60 60", {"estimator": "music", "n_sources": 2}),
        ("--remove-dc --compass 90", {"remove_dc": True, "heading": 90}),
    ],
)
def test_python_gives_the_command_s_rows(results, radio, flags, params):
    x = two_channels(radio) + 0.5
    x[4] = 0
    finder = DirectionFinder(LINE, sample_rate=RATE, grid=(-60, 60) if "grid" in flags else None)
    rows = streamed(finder.set_params(**params), x).to_rows()
    assert rows == results(f"x.npy --spacing 0.4 --sample-rate 1e6 {flags}")[0]
    with pytest.warns(UserWarning) as caught:
        assert finder.fit(x).detect(x).to_rows() == rows
    assert {warning.filename for warning in caught} == {__file__}
    assert "channel" in rows[0]["flags"]


def test_sound_is_the_command_s_too(results):
    lead = SQUARE @ [np.cos(1), np.sin(1)] / 343
    spectrum = np.fft.rfft(np.random.default_rng(0).normal(size=8000))
    x = np.fft.irfft(spectrum * np.exp(4j * np.pi * np.outer(lead, np.arange(4001)))) / 8
    soundfile.write("a.wav", x.T, 16_000, subtype="DOUBLE")
    np.savetxt("mics.txt", SQUARE)
    [row], _ = results("a.wav --positions mics.txt")
    assert row["angles"] == pytest.approx([np.degrees(1)], abs=0.5)
    [found] = DirectionFinder(positions=SQUARE).stream(skdoa.io.read("a.wav"))
    assert found.to_rows() == [row]
    finder = DirectionFinder(skdoa.SensorArray(SQUARE), sample_rate=16_000).fit(x)
    assert_allclose(finder.predict(x), found.angles, atol=1e-3)


def test_a_high_source_has_its_azimuth(radio):
    x = radio.hear(UCA(8, 0.6), 40, 50, n=200)
    with pytest.warns(skdoa.ElevationWarning, match="searched too"):
        assert DirectionFinder(UCA(8, 0.6)).fit(x).score(x, [[40]]) == 1


def test_channels_pick_from_the_whole_array(radio):
    x = radio.hear(RING, 130, n=200)
    x[4] = 0
    [row] = streamed(DirectionFinder(RING, channels=[0, 1, 3, 4, 5]), x).to_rows()
    assert (row["angles"], row["left_out"]) == (pytest.approx([130], abs=1), [4])


def test_a_scan_predicts_each_scene_s_sources(radio):
    X = np.stack([two_channels(radio), radio.noise(5, 8192)])
    finder = DirectionFinder(LINE, band="scan", sample_rate=RATE).fit(X)
    assert_allclose(finder.predict(X)[:, :3], [[-40, 20, np.nan], [np.nan] * 3], atol=1)
    assert finder.detect(X).scene.tolist() == [0, 0]
    assert finder.detect(X[1:]).to_rows() == [] and finder.predict_count(X[1:]) == [0]


def test_findings_mark_only_the_scenes_that_have_them(radio):
    quiet, strong = radio.noise(5, 2048), radio.hear(LINE, 0, n=2048, sigma=1) * 3
    x = np.hstack([quiet, strong, quiet]) + 0.5
    assert streamed(DirectionFinder(LINE), x, 2048).flagged("offset").tolist() == [1, 0, 1]
    angles = [-10, -40, 20, 55, -62, 35]
    bands = [(k / 8 - 0.33, k / 8 - 0.32) for k in range(6)]
    busy = sum(radio.hear(LINE, a, n=8192, band=b) for a, b in zip(angles, bands, strict=True))
    x = np.hstack([radio.hear(LINE, 20, n=3 * 4096), busy])
    assert streamed(DirectionFinder(LINE), x, 4096).flagged("bands").tolist() == [0, 0, 0, 1, 1]


def test_a_stream_names_skipped_scenes_and_each_flag_once(radio, monkeypatch):
    monkeypatch.setattr("skdoa.io._recording._BATCH_VALUES", 1000)
    x = radio.hear(LINE, 20, n=1000)
    x[0], x[1, 450] = 0, np.nan
    np.save("x.npy", x)
    with pytest.warns(UserWarning) as caught:
        batches = list(DirectionFinder(LINE, "music").stream(skdoa.io.read("x.npy"), 200))
    assert [found.scene.tolist() for found in batches] == [[0], [1], [3], [4]]
    assert [warning.category for warning in caught] == [skdoa.ChannelWarning, UserWarning]
    assert "scene 2" in str(caught[1].message)


def test_what_was_learned_survives_a_search(radio):
    y = np.linspace(-150, 150, 6)
    X = np.stack([PHASES * radio.hear(RING, angle, n=64) for angle in y])
    calibrator = Calibrator(array=RING, delays=False).fit(X[:1], y[:1])
    network = skdoa.load_pretrained(array=RING)
    finder = DirectionFinder(estimator=network, calibrator=calibrator)
    assert cross_val_score(finder, X, y, cv=2, error_score="raise").tolist() == [1, 1]
    search = GridSearchCV(finder, {"estimator__threshold": [1, 0.3]}, cv=2).fit(X, y)
    assert (search.best_score_, network.threshold) == (1, 0.5)
    learning = DirectionFinder(RING, "music", calibrator=Calibrator(delays=False))
    assert cross_val_score(learning, X, y, cv=2, error_score="raise").tolist() == [1, 1]
    fitted = clone(learning).fit(X, y)
    assert_array_equal(pickle.loads(pickle.dumps(fitted)).predict(X), fitted.predict(X))


def test_a_calibrator_without_an_array_takes_the_finder_s(radio):
    beacon, x = (PHASES * radio.hear(RING, angle, n=200) for angle in (30, -100))
    finder = DirectionFinder(RING, calibrator=Calibrator(angle=30, delays=False).fit(beacon))
    steps = make_pipeline(Calibrator(angle=30, delays=False), DirectionFinder(RING))
    assert finder.fit(x).score(x, [[-100]]) == steps.fit(beacon).score(x, [[-100]]) == 1


def test_a_measured_array_replaces_the_geometry(results, refusal, radio):
    mixing = PHASES * (np.eye(6) + 0.3j * np.roll(np.eye(6), 1, axis=0))
    sweep = np.arange(0, 360, 10)
    captures = [mixing @ radio.hear(RING, angle, n=64, sigma=0.01) for angle in sweep]
    measured = MeasuredArray.from_sweep(captures, sweep, array=RING)
    measured.save("ring.json")
    x = mixing @ radio.hear(RING, 45, n=200, sigma=0) + 0.1 * radio.noise(6, 200)
    assert streamed(DirectionFinder(measured), x).angles[0, 0] == pytest.approx(45, abs=1)
    for flags in ("", "--channels 1:6"):
        [row], warned = results(f"x.npy --calibration ring.json {flags}")
        assert (row["angles"], warned) == (pytest.approx([45], abs=1), "")
    np.save("real.npy", x.real)
    assert "measured with IQ" in refusal("estimate", "real.npy", "--calibration", "ring.json")


def test_utc_is_shown_where_the_file_states_it(cli, radio):
    radio.hear(LINE, 20, n=2000).T.astype("<c8").tofile("a.sigmf-data")
    facts = {"core:datatype": "cf32_le", "core:num_channels": 5, "core:sample_rate": 1e3}
    with open("a.sigmf-meta", "w") as file:
        json.dump({"global": facts, "captures": [{"core:datetime": "2024-02-29T23:59:59Z"}]}, file)
    for style in ("json", "csv", "table"):
        out = cli("estimate", "a.sigmf-meta", "--snapshots", 1000, "--format", style)[1]
        assert "2024-03-01T00:00:00.000000Z" in out.splitlines()[-1]


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"array": ULA(4)}, "5 sensors, but 4"),
        ({"array": LINE, "positions": LINE.positions}, "one of them"),
        ({"positions": LINE.positions}, "Give frequency"),
        ({"estimator": "guess"}, "'music'"),
        ({"estimator": skdoa.AnyArrayEstimator()}, "not trained"),
        ({"estimator": "music", "threshold": 0.2}, "threshold does not apply"),
        ({"band": (0, 1)}, "Give sample_rate"),
        ({"band": "all"}, "'scan'"),
        ({"scan_range": (0, 1)}, "scan"),
        ({"calibrator": 3}, "fitted Calibrator"),
        ({"channels": [0, 1, 3]}, "unevenly"),
        ({"grid": (30, 10)}, "rising"),
    ],
)
def test_mistakes_are_named_in_python_s_terms(radio, params, message):
    with pytest.raises(ValueError, match=message) as refusal:
        DirectionFinder(**params).fit(radio.hear(LINE, 20, n=64))
    assert "--" not in str(refusal.value)


@pytest.mark.parametrize("duty", [0.01, 0.03])
def test_a_short_burst_in_a_band_is_one_source(radio, duty):
    ring, n, y = UCA(5, 0.29), 2**15, np.arange(-170, 180, 45)
    gate = abs(np.arange(n) - n / 3) < duty * n / 2
    X = [6 * gate * radio.hear(ring, angle, n=n, band=(0.03, 0.06), sigma=0) for angle in y]
    X += radio.noise(len(y), 5, n)
    assert DirectionFinder(ring, band=(3e4, 6e4), sample_rate=RATE).fit(X).score(X, y) == 1


def test_sources_keep_their_identities_as_they_cross(cli, results, refusal, radio):
    paths = np.c_[np.linspace(-30, 30, 40), np.linspace(25, -25, 40)]
    x = np.hstack([sum(radio.hear(ULA(8), a, n=50, sigma=0.2) for a in pair) for pair in paths])
    found = streamed(DirectionFinder(tracker=True, sample_rate=500), x, 50)
    assert_array_equal(found.ids[5, :2], found.ids[-1, 1::-1])
    assert_allclose(found.angles[-1, :2], [-25, 30], atol=1)
    line = "x.npy --sample-rate 500 --snapshots 50 --track"
    assert results(f"{line} --plot p.png")[0] == found.to_rows()
    assert "id_1" in cli("estimate", *line.split(), "--format", "csv")[1]
    assert "--snapshots" in refusal("estimate", "x.npy", "--track")
    X, finder = skdoa.io.frame(x, 50), DirectionFinder(tracker=skdoa.tracking.Tracker())
    assert finder.fit(X).detect(X).to_rows() == finder.detect(X).to_rows()


def test_a_scan_s_channels_keep_their_identities(results, radio):
    np.save("x.npy", two_channels(radio, 2**16))
    line = "x.npy --spacing 0.4 --sample-rate 1e5 --snapshots 8192 --scan --track --plot p.png"
    rows, _ = results(line)
    assert [row["ids"] for row in rows[-8:]] == [[0], [1]] * 4


@pytest.mark.parametrize(
    "flags",
    ["", "--band 9e4 12e4 --conjugate --channels 1:5", "--scan --method music --plot p.png"],
)
def test_what_the_background_holds_is_not_reported(results, refusal, radio, flags):
    def jammer():
        return 3 * radio.hear(LINE, -40, n=2**14, band=(0.1, 0.11), sigma=0.1)

    np.save("off.npy", off := jammer())
    np.save("x.npy", x := jammer() + radio.hear(LINE, 20, n=2**14, band=(0.1, 0.11), sigma=0))
    line = f"x.npy --spacing 0.4 --sample-rate 1e6 {flags} --background off.npy"
    [row], warned = results(line)
    assert (np.abs(row["angles"]), warned) == (pytest.approx([20], abs=0.5), "")
    if not flags:
        for background in (off, "off.npy", skdoa.io.read("off.npy")):
            finder = clone(DirectionFinder(LINE, sample_rate=RATE, background=background))
            assert finder.fit(x).detect(x).to_rows() == [row]
        np.save("off.npy", off[:4])
        assert "--background has 4" in refusal("estimate", *line.split())


def test_a_background_of_another_capture_is_refused(radio):
    np.save("x.npy", x := radio.hear(LINE, 20))
    with pytest.raises(ValueError, match="background has 4 complex channels, and the data 5"):
        DirectionFinder(background=x[:4]).fit(x)
    here, there = (skdoa.io.read("x.npy").stating(frequency=f) for f in (433e6, 868e6))
    with pytest.raises(ValueError, match="carrier of 868000000"):
        next(DirectionFinder(background=there).stream(here))
