"""A finder's parts, used together."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV

import skdoa
from skdoa import UCA, ULA, Calibrator, DirectionFinder, MeasuredArray

RING = UCA(5, 0.34)
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def detect(finder, X):
    with warnings.catch_warnings(action="ignore"):
        return finder.fit(X).detect(X)


def test_frozen_estimators_survive_a_search_s_grid(radio):
    X, y = np.stack([radio.hear(RING, 130, n=64) for _ in range(4)]), np.full((4, 1), 130)
    network = FrozenEstimator(skdoa.load_pretrained(array=RING))
    music = FrozenEstimator(skdoa.MUSICEstimator(array=RING).fit(X))
    search = GridSearchCV(DirectionFinder(), {"estimator": [network, music]}, cv=2).fit(X, y)
    assert_array_equal(search.cv_results_["mean_test_score"], 1)
    assert clone(search.best_estimator_).estimator is network


@pytest.mark.parametrize("array", [ULA(5, 0.3), RING], ids=["line", "ring"])
def test_a_beacon_s_calibration_supplies_the_geometry(radio, array):
    gains = np.exp(1j * np.c_[[0, 2.8, 2.6, 0.3, -1.5]])
    calibrator = Calibrator(angle=0, array=array).fit(gains * radio.hear(array, 0))
    x = gains * radio.hear(array, 50)
    angles = DirectionFinder(calibrator=calibrator).fit(x).predict(x)
    assert_allclose(angles[0, :2], [50, np.nan], atol=0.5)


def test_a_measured_array_names_a_geometry_that_it_overrules(radio):
    angles = np.arange(0, 360, 20)
    measured = MeasuredArray.from_sweep([radio.hear(RING, a) for a in angles], angles, RING)
    x, wavelength = radio.hear(RING, 50), 299792458 / 1e9
    metres = {"calibrator": measured, "frequency": 1e9}
    DirectionFinder(positions=1.02 * RING.positions * wavelength + 3, **metres).fit(x)
    for finder in (
        DirectionFinder(UCA(5, 0.2), calibrator=measured),
        DirectionFinder(positions=RING.positions * [1, -1] * wavelength, **metres),
    ):
        with pytest.warns(UserWarning, match="in place of the other geometry"):
            finder.fit(x)


def test_a_high_source_leaves_the_other_scenes_their_answers(radio):
    level = np.stack([radio.hear(RING, a, n=32, sigma=0.5) for a in range(0, 180, 20)])
    alone = detect(DirectionFinder(RING), level)
    mixed = detect(DirectionFinder(RING), np.r_[level, [radio.hear(RING, 70, 60, n=32)]])
    assert_allclose(mixed.angles[:-1], alone.angles, atol=1e-3)
    assert_allclose(mixed.margin[:-1], alone.margin, atol=1e-3)
    assert mixed.flags == [set()] * 9 + [{"elevation"}]


def test_high_sources_in_two_bands_are_flagged_for_their_elevation_alone(radio):
    low = radio.hear(RING, -60, 50, n=4 * 4096, band=(-0.3, -0.2), sigma=0.3)
    x = low + radio.hear(RING, 40, 50, n=4 * 4096, band=(0.1, 0.2), sigma=0)
    with pytest.warns(skdoa.ElevationWarning):
        [found] = DirectionFinder(RING).stream(x, 4096)
    assert_allclose(found.angles[:, :3], [[-60, 40, np.nan]] * 4, atol=1)
    assert found.flags == [{"elevation"}] * 4


@pytest.mark.parametrize("fault", ["dead", "duplicated"])
def test_a_channel_that_failed_in_the_background_alone_makes_no_ghost(radio, fault):
    off, x = 0.3 * radio.noise(5, 2048), radio.hear(RING, 40, sigma=0.3)
    off[2] = 0 if fault == "dead" else off[1]
    found = detect(DirectionFinder(RING, background=off), x)
    assert_allclose(found.angles[0, :2], [40, np.nan], atol=1)
    assert found.flags == [{"background"}]
    assert fault in found.details[0]["background"]
    assert found.margin[0, 0] < 1
    working = DirectionFinder(RING, background=off, channels=[0, 1, 3, 4])
    assert detect(working, x).flags == [set()]


def test_a_raw_file_beside_a_radar_s_settings_is_named(results, radio, tmp_path):
    radio.hear(ULA(4), 20).T.astype(np.complex64).tofile("x.bin")
    (tmp_path / "setup.cfg").write_text("[metadata]\n")
    assert not results("x.bin --dtype cf32 --sensors 4")[1]
    (tmp_path / "board.cfg").write_text("profileCfg 0 77 7 6 57 0 0 30 1 256 5209 0 0 30\n")
    assert "skdoa radar" in results("x.bin --dtype cf32 --sensors 4")[1]


@pytest.mark.parametrize("channels", [[0, 1, 3, 4], [0, 1, 2, 3], [0, 1, 2, 3, 4]])
@pytest.mark.parametrize("array", [RING, ULA(5, 0.3)], ids=["ring", "line"])
def test_a_choice_of_channels_keeps_a_geometry_that_is_not_restated(radio, array, channels):
    x = radio.hear(array, 40)
    for params in (
        {"estimator": skdoa.MUSICEstimator(array=array)},
        {"estimator": skdoa.load_pretrained("any-array", array=array)},
        {"calibrator": Calibrator(angle=0, array=array).fit(radio.hear(array, 0))},
    ):
        angles = DirectionFinder(channels=channels, **params).fit(x).predict(x)
        assert_allclose(angles[0, :2], [40, np.nan], atol=0.5)


def test_an_estimator_s_ring_is_not_taken_for_a_line(radio):
    finder = DirectionFinder(estimator=skdoa.MUSICEstimator(array=RING), channels=[2, 1, 0])
    with pytest.raises(ValueError, match="not clear which"):
        finder.fit(radio.hear(RING, 40))


def test_a_background_from_a_file_is_pickled_with_the_finder(radio, tmp_path):
    np.save("off.npy", radio.hear(RING, -90))
    x = radio.hear(RING, -90) + radio.hear(RING, 40, sigma=0)
    finder = DirectionFinder(RING, background=skdoa.io.read("off.npy"))
    saved = [pickle.dumps(finder), pickle.dumps(finder.fit(x))]
    (tmp_path / "off.npy").rename("gone.npy")
    for opened in pickle.loads(saved[0]).fit(x), pickle.loads(saved[1]):
        assert_allclose(opened.predict(x)[0, :2], [40, np.nan], atol=0.5)


@pytest.mark.parametrize("scale", [2.0**31, 1e30])
def test_a_background_in_other_units_is_flagged(radio, scale):
    X = [radio.hear(RING, a, sigma=0.5) + radio.hear(RING, 100 + a) for a in range(-90, 0, 15)]
    found = detect(DirectionFinder(RING, background=0.5 * radio.noise(5, 999) / scale), X)
    assert_allclose(found.angles[0, :3], [-90, 10, np.nan], atol=1)
    assert found.flags == [{"background"}] * 6


@pytest.mark.parametrize(
    ("capture", "background"),
    [
        ("x.raw --dtype cf64 --sensors 4", "off.npy"),
        ("x.raw --dtype cf64 --sensors 4", "off.cf32"),
        ("x.raw --dtype cf64 --sensors 4", "off.dat"),
        ("x.npy", "off.cf32"),
    ],
)
def test_a_background_may_be_in_another_format_than_the_capture(
    results, radio, capture, background
):
    off, x = radio.hear(ULA(4), -30), radio.hear(ULA(4), -30) + radio.hear(ULA(4), 20, sigma=0)
    np.save("x.npy", x), np.save("off.npy", off)
    x.T.tofile("x.raw"), off.T.tofile("off.dat"), off.T.astype(np.complex64).tofile("off.cf32")
    [row], warned = results(f"{capture} --background {background}")
    assert (row["angles"], warned) == (pytest.approx([20], abs=0.5), "")


def test_a_stated_count_does_not_delay_a_track(radio):
    X = [radio.hear(RING, 40, n=128) for _ in range(3)]
    found = detect(DirectionFinder(RING, n_sources=1, tracker=True), X)
    assert_array_equal(found.ids[:, :2], [[0, -1]] * 3)
