"""What the beamspace network does about scenes that it never met in training."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import skdoa
from skdoa import ULA
from skdoa.datasets import operating_point


def noise(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def record(n_sensors, n_snapshots, *sources, n_scenes=4):
    """Each source is its angle or its path, and its amplitude over the noise, steady or not."""
    rng = np.random.default_rng(0)
    X = noise(rng, n_scenes, n_sensors, n_snapshots)
    for path, amplitude in sources:
        sines = np.sin(np.radians(np.atleast_1d(path)))
        waves = np.exp(1j * np.pi * np.outer(np.arange(n_sensors), sines))
        X += waves * amplitude * noise(rng, n_scenes, 1, n_snapshots)
    return X


def assert_finds(angles, truth, within=0.5):
    expected = np.full(angles.shape, np.nan)
    expected[:, : len(truth)] = truth
    assert_allclose(angles, expected, atol=within)


def spoil(X, channel, fault):
    hiss = noise(np.random.default_rng(1), *X[:, channel].shape)
    X[:, channel] = {"dead": 0, "unplugged": hiss, "hissing": X[:, channel] + 30 * hiss}[fault]
    return X


@pytest.mark.parametrize("fault", ["dead", "unplugged", "hissing"])
@pytest.mark.parametrize(("n_sensors", "channel"), [(5, 0), (5, 4), (8, 2), (16, 9)])
def test_faulty_antenna_is_named_and_left_out(beamspace, fault, n_sensors, channel):
    X = spoil(record(n_sensors, 512, (25, 10)), channel, fault)
    with pytest.warns(UserWarning) as said:
        angles, spectrum = beamspace.predict(X), beamspace.spectrum(X)
    assert any(f"channel {channel} is {fault}" in str(warning.message) for warning in said)
    assert_finds(angles, [25])
    assert_allclose(beamspace.grid_[spectrum.argmax(axis=1)], 25, atol=1.5)


def test_one_faulty_scene_spares_the_others(beamspace):
    X = record(6, 256, (-30, 10), (25, 10))
    healthy = beamspace.predict(X)
    spoil(X[2:3], 0, "unplugged")
    with pytest.warns(UserWarning, match="scene 2, channel 0 is unplugged"):
        angles = beamspace.predict(X, n_sources=[2, 2, 2, 1])
    assert_allclose(angles[:2], healthy[:2], atol=1e-3)
    assert_finds(angles[2:3], [-30, 25])
    assert np.isnan(angles[3, 1])


def test_too_few_working_channels_are_reported(beamspace):
    X = spoil(spoil(record(4, 512, (25, 10)), 1, "dead"), 2, "dead")
    with pytest.warns(UserWarning, match="channels 1 and 2 are dead.*may be wrong"):
        assert beamspace.detect(X).channels.all()


@pytest.mark.parametrize("spacing", [0.4, 0.5, 0.7])
def test_a_line_with_a_hole_is_handed_over(spacing):
    network = skdoa.load_pretrained(array=ULA(5, spacing))
    X = spoil(record(5, 512, (25, 10)), 2, "unplugged")
    with pytest.warns(skdoa.ChannelWarning, match="channel 2 is unplugged.*working channels alone"):
        found, spectrum = network.detect(X), network.spectrum(X)
    truth = np.degrees(np.arcsin(np.sin(np.radians(25)) * 0.5 / spacing))
    assert_finds(found.angles, [truth])
    assert_finds(found.power_db, [20])
    assert_allclose(network.grid_[spectrum.argmax(axis=1)], truth, atol=1.5)


@pytest.mark.parametrize(("n_sensors", "n_snapshots"), [(4, 1024), (5, 100), (16, 16), (32, 5000)])
def test_moving_source_is_one_source(beamspace, n_sensors, n_snapshots):
    X = record(n_sensors, n_snapshots, (np.linspace(18, 22, n_snapshots), 20))
    assert skdoa.load_pretrained(check_input=False).predict_count(X).min() > 1
    assert_finds(beamspace.predict(X), [20])
    assert_finds(beamspace.predict(X, n_sources=1), [20])
    assert not np.isnan(beamspace.predict(X, n_sources=2)[:, 1]).any()


TIME = np.linspace(0, 1, 400)


@pytest.mark.parametrize(
    ("sources", "truth"),
    [
        ([(18, 10), (22, 10)], [18, 22]),
        ([(18, 10 * (TIME < 0.47)), (22, 10 * (TIME >= 0.47))], [18, 22]),
        ([(18, 10 * TIME), (22, 10 * (1 - TIME))], [18, 22]),
        ([(18 + 4 * TIME, 10), (-30, 10)], [-30, 20]),
        ([(18 + 4 * TIME, 10), (-30 - 5 * TIME, 10)], [-32.5, 20]),
        ([(20 + 2.5 * np.sin(2 * np.pi * TIME), 10)], [20]),
    ],
    ids=["together", "in turn", "fading over", "one still", "both moving", "swaying"],
)
def test_order_in_time_tells_a_pair_from_a_path(beamspace, sources, truth):
    assert_finds(beamspace.predict(record(12, len(TIME), *sources)), truth)


BEYOND = {
    "too far below": (record(8, 200, (-20, 2), (25, 2000)), [-20, 25]),
    "too faint": (record(16, 8000, (-20, 0.08), n_scenes=1), [-20]),
}


@pytest.mark.parametrize("reason", BEYOND)
def test_source_beyond_the_networks_range_is_found(beamspace, reason):
    X, truth = BEYOND[reason]
    assert skdoa.load_pretrained(check_input=False).predict_count(X).max() < len(truth)
    with warnings.catch_warnings(action="error"):
        assert_finds(beamspace.predict(X), truth, within=1.5)


def test_a_pair_60_db_apart_is_found_by_default(beamspace):
    X = record(16, 200, (-20, 2), (25, 2000), n_scenes=20)
    assert skdoa.load_pretrained(check_input=False).predict_count(X).max() == 1
    with warnings.catch_warnings(record=True, action="always") as said:
        score = beamspace.score(X, [[-20, 25]] * len(X))
    assert score >= 0.9 and bool(said) == (score < 1)


@pytest.mark.parametrize(
    ("n_snapshots", "sources"), [(200, [(-20, 2), (25, 2000)]), (8000, [(10, 0.08)])]
)
def test_to_be_told_the_count_loses_no_unheard_source(beamspace, n_snapshots, sources):
    X, true = record(16, n_snapshots, *sources, n_scenes=5), [angle for angle, _ in sources]
    found = beamspace.predict(X, n_sources=len(true))
    assert_allclose(found[:, : len(true)], [true] * len(X), atol=1.5)
    assert np.isnan(found[:, len(true) :]).all()


def test_strong_signal_through_uncalibrated_channels_is_reported(beamspace):
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((16, 1)))
    with pytest.warns(UserWarning, match="fits no direction.*Calibrate"):
        beamspace.predict(phases * record(16, 100, (25, 10)))


@pytest.mark.parametrize(
    "params", [{"grid": np.arange(-40, 0)}, {"threshold": 1}, {"max_sources": 1}], ids=str
)
def test_what_the_user_leaves_out_raises_no_doubt(params):
    X = record(8, 200, (25, 2000), (10, 2 * ("max_sources" in params)))
    with warnings.catch_warnings(action="error"):
        assert skdoa.load_pretrained(**params).predict_count(X).max() <= 1


def test_checks_leave_ordinary_scenes_alone(beamspace):
    points = ("mix", "pair-4", "awgn-4", "empty")
    X = np.vstack([operating_point(name).sample(60, random_state=2).X for name in points])
    gains = 10 ** (np.array([[0], [0.5], [-0.4], [0.2], [-0.5]]) / 20)
    for scenes in (X, gains * record(5, 20_000), record(8, 200, (25, 1e4))):
        with warnings.catch_warnings(action="error"):
            checked = beamspace.predict(scenes)
        own = skdoa.load_pretrained(check_input=False).predict(scenes)
        assert_allclose(checked, own, atol=1e-4)


def test_measured_line(shared):
    with np.load(shared / "recordings/usrp-line/captures.npz") as captures:
        X, y = captures["X"], captures["y"].ravel()
    array = ULA(4, 0.458)
    with warnings.catch_warnings(action="error"):
        angles = skdoa.load_pretrained(array=array).predict(X)
    bartlett = skdoa.BartlettEstimator(array=array, n_sources=1).fit(X).predict(X)
    assert np.mean((~np.isnan(angles)).sum(axis=1) == 1) >= 0.97
    assert np.median(abs(angles[:, 0] - y)) <= np.median(abs(bartlett[:, 0] - y))


@pytest.mark.parametrize("fault", [None, "dead", "hissing"])
def test_power_comes_from_the_working_channels(beamspace, fault):
    X = record(6, 2000, (-30, 10**0.5), (25, 10))
    with warnings.catch_warnings(action="ignore", category=skdoa.ChannelWarning):
        found = beamspace.detect(spoil(X, 0, fault) if fault else X)
    assert_finds(found.angles, [-30, 25])
    assert_finds(found.power_db, [10, 20], within=0.3)
