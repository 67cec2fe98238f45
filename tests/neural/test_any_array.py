"""The pretrained network for any geometry, on scenes built here from plane waves."""

import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import skdoa
from skdoa import UCA, ULA, URA, SensorArray
from skdoa.datasets import ANY_ARRAY_POINTS, AnyArraySimulator, Simulator, operating_point
from skdoa.directions import great_circle_distance, unit_vectors
from skdoa.metrics import scene_accuracy

RING, WIDE_RING = UCA(5, 0.29), UCA(8, 0.55)
SCATTERED = SensorArray(np.random.default_rng(3).uniform(0, 1.1, (7, 2)))
CUBE = SensorArray(0.4 * np.indices((2, 2, 2)).reshape(3, -1).T)
UPRIGHT = SensorArray(0.45 * np.indices((1, 4, 4)).reshape(3, -1).T)


def network(array=None, **params):
    return skdoa.load_pretrained("any-array", array=array, **params)


def noise(rng, *shape):
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] / 2**0.5


def scenes(array, azimuths, snr_db, n_snapshots, *, elevations=None, coherent=False, seed=0):
    rng, vectors = np.random.default_rng(seed), unit_vectors(np.atleast_2d(azimuths), elevations)
    signals = noise(rng, *vectors.shape[:2], n_snapshots)
    if coherent:
        signals[:, 1:] = 1j * signals[:, :1]
    steering = np.exp(2j * np.pi * array.xyz @ vectors.swapaxes(1, 2)) * 10 ** np.divide(snr_db, 20)
    return steering @ signals + noise(rng, len(vectors), array.n_sensors, n_snapshots)


def found(angles):
    return angles[~np.isnan(angles)]


@pytest.mark.parametrize(
    ("array", "elevation", "name"),
    [
        (ULA(8), None, "BeamspaceDAFCEstimator"),
        (ULA(3), None, "AnyArrayEstimator"),
        (RING, None, "AnyArrayEstimator"),
        (URA(3, 3, 0.4), True, "AnyArrayEstimator"),
    ],
)
def test_the_geometry_chooses_the_network(array, elevation, name):
    assert type(skdoa.load_pretrained(array=array, elevation=elevation)).__name__ == name


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("circle-16", 0.6),
        ("circle-8", 0.45),
        ("circle-5", 0.76),
        ("sparse-6", 0.57),
        ("panel-16", 0.6),
    ],
)
def test_operating_points(name, least):
    drawn = operating_point(name).sample(300, 0)
    angles = network(drawn.array, elevation=drawn.elevation, check_input=False).predict(drawn.X)
    assert scene_accuracy(drawn.y, angles, tolerance=ANY_ARRAY_POINTS[name]) > least


@pytest.mark.parametrize("n_snapshots", [1000, 30_000, 500_000])
def test_unequal_gains_make_no_source(n_snapshots):
    gains = 10 ** (np.array([[0], [0.5], [-0.4], [0.2], [-0.5]]) / 20)
    X = gains * scenes(RING, [[130], [130]], [[[-200]], [[0]]], n_snapshots)
    quiet, one = network(RING).predict(X)
    assert not len(found(quiet))
    np.testing.assert_allclose(found(one), [130], atol=2)


@pytest.mark.parametrize("told", [None, 2])
def test_a_coherent_pair_on_a_ring(told):
    X = scenes(RING, [40, 130], [18, 20], 1024, coherent=True)
    np.testing.assert_allclose(found(network(RING).predict(X, told)), [40, 130], atol=0.5)


@pytest.mark.parametrize(
    ("array", "azimuths", "snr_db", "n_snapshots"),
    [
        (ULA(3), [-25], 5, 4000),
        (ULA(8), [-20, 30], [70, 10], 100),
        (ULA(16), [-20, 30], 25, 1),
        (ULA(16), [12], -20, 8000),
        (WIDE_RING, [-179.7, 60], 150, 20),
        (UCA(64, 4), [-100, 10, 16], 10, 40),
    ],
    ids=["three antennas", "60 dB apart", "one snapshot", "faint", "noiseless", "64 sensors"],
)
def test_extremes(array, azimuths, snr_db, n_snapshots):
    X = scenes(array, azimuths, snr_db, n_snapshots)
    np.testing.assert_allclose(found(network(array).predict(X)), azimuths, atol=1.5)


def alone(array, **params):
    return network(array, check_input=False, **params)


def with_errors(rng, X, gain_db, phase_deg):
    """Unequal channels after the noise, which they scale by a few percent."""
    parts = rng.standard_normal((2, *X.shape[:2], 1))
    return X * 10 ** (gain_db * parts[0] / 20) * np.exp(1j * np.radians(phase_deg) * parts[1])


def interference(array, n_scenes, n_snapshots):
    conditions = {"n_sources": 0, "clean_share": 0, "inr_db": 5, "rho": 0.9, "nu": 0.2}
    return Simulator(array=array, n_snapshots=n_snapshots, **conditions).sample(n_scenes, 1).X


@pytest.mark.parametrize("array", [ULA(8), RING, WIDE_RING], ids=["line", "ring", "wide ring"])
@pytest.mark.parametrize("loud", ["jammer", "pulse"])
def test_a_loud_source_hides_nothing_inside_interference(array, loud):
    rng, true = np.random.default_rng(0), np.tile([-45.0, 40.0], (30, 1))
    signals = noise(rng, 30, 2, 200) * [[2], [70]]
    if loud == "pulse":
        signals[:, 1] = 100 * np.exp(2j * np.arange(200)) * (np.arange(200) < 15)
    X = array.steering(true) @ signals + interference(array, 30, 200)
    X = with_errors(rng, X, 0.4, 3) if loud == "jammer" else X
    assert scene_accuracy(true, alone(array).predict(X), tolerance=5) >= 0.9


def test_a_jammer_hides_nothing_in_both_angles():
    panel, rng = URA(3, 3, 0.45), np.random.default_rng(0)
    X = scenes(panel, np.tile([-120, 30], (20, 1)), [55, 10], 300, elevations=[50, 35])
    angles = alone(panel, elevation=True).predict(with_errors(rng, X, 0.7, 4))
    assert scene_accuracy(np.tile([[-120, 50], [30, 35]], (20, 1, 1)), angles, tolerance=5) >= 0.9


def test_a_pulse_without_noise():
    X = scenes(RING, [25], 200, 400)
    X[..., 20:] = noise(np.random.default_rng(1), 5, 380)
    np.testing.assert_allclose(found(alone(RING).predict(X)), [25], atol=0.5)


def test_two_tones_of_one_frequency():
    rng = np.random.default_rng(0)
    true = rng.uniform(-180, -10, (60, 1)) + np.c_[np.zeros(60), rng.uniform(50, 180, 60)]
    signals = 3.2 * np.exp(1j * (0.7 * np.arange(256) + rng.uniform(0, 7, (60, 2, 1))))
    X = UCA(5, 0.34).steering(true) @ signals + noise(rng, 60, 5, 256)
    assert scene_accuracy(true, alone(UCA(5, 0.34)).predict(X), tolerance=5) >= 0.95


def test_four_sources_on_five_antennas():
    true = np.random.default_rng(0).uniform(-20, 20, (40, 4)) + np.array([-135, -45, 45, 135])
    assert scene_accuracy(true, alone(RING).predict(scenes(RING, true, 20, 64)), tolerance=5) > 0.9


def test_a_weak_target_in_one_snapshot():
    rng, line = np.random.default_rng(0), ULA(8)
    true = rng.uniform(-40, 10, (200, 1)) + np.array([0, 30])
    targets = line.steering(true) * np.exp(2j * np.pi * rng.random((200, 1, 2)))
    for weaker, wanted, least in ((17.8, true, 0.92), (0, true[:, :1], 0.82)):
        X = with_errors(rng, targets @ [[100], [weaker]], 0.5, 3) + noise(rng, 200, 8, 1)
        assert scene_accuracy(wanted, alone(line).predict(X), tolerance=5) > least


def test_features_of_an_unknown_version_are_refused(tmp_path):
    estimator = network(RING)
    estimator.architecture_ = estimator.architecture_ | {"features": 3}
    estimator.save(tmp_path / "newer.skdoa")
    with pytest.raises(ValueError, match="version of its features"):
        skdoa.load(tmp_path / "newer.skdoa")


@pytest.mark.parametrize(
    ("array", "directions"),
    [
        (URA(4, 4, 0.45), [[-179, 25], [70, 89]]),
        (UPRIGHT, [[-40, 20], [25, -35]]),
        (CUBE, [[-120, -60], [30, 10]]),
    ],
    ids=["flat", "upright", "solid"],
)
def test_both_angles(array, directions):
    azimuths, elevations = np.transpose(directions)
    X = scenes(array, azimuths, 15, 200, elevations=elevations)
    angles = found(network(array, elevation=True).predict(X)).reshape(-1, 1, 2)
    assert len(angles) == 2
    assert great_circle_distance(angles, directions).min(axis=0).max() < 0.7


def test_clean_sources_reach_the_bound():
    first = np.random.default_rng(0).uniform(-170, 60, (300, 1))
    true, n_snapshots = np.hstack([first, first + 100]), 32
    angles = network(WIDE_RING).predict(scenes(WIDE_RING, true, 20, n_snapshots), 2)[:, :2]
    steering = WIDE_RING.steering(true)
    slopes = (WIDE_RING.steering(true + 1e-5) - steering) / 1e-5
    outside = slopes - steering @ (np.linalg.pinv(steering) @ slopes)
    bound = 1 / (2 * n_snapshots * 100 * (np.abs(outside) ** 2).sum(axis=1))
    assert 0.85 < np.sqrt(np.mean((angles - true) ** 2) / bound.mean()) < 1.2


def jammed(array, seed):
    simulator = Simulator(array=array, field_of_view=(-180, 180), n_sources=(1, 2), n_snapshots=32)
    return simulator.sample(6, seed).X.astype(complex)


@settings(max_examples=6)
@given(st.sampled_from([WIDE_RING, SCATTERED]), st.floats(-180, 180), st.integers(0, 99))
def test_turning_the_array_turns_the_answer(array, degrees, seed):
    places = (array.xyz[:, 0] + 1j * array.xyz[:, 1]) * np.exp(1j * np.radians(degrees))
    turned, X = SensorArray(np.c_[places.real, places.imag] + 3), jammed(array, seed)
    before, after = (network(a, check_input=False).predict(X) for a in (array, turned))
    assert scene_accuracy((before + degrees + 180) % 360 - 180, after, tolerance=0.1) == 1


@settings(max_examples=4)
@given(st.integers(0, 99))
def test_tumbling_a_solid_array_tumbles_the_answer(seed):
    rotation = np.linalg.qr(np.random.default_rng(seed).standard_normal((3, 3)))[0]
    X = scenes(CUBE, [-120, 30], 10, 64, elevations=[-60, 10], seed=seed)
    arrays = (CUBE, SensorArray(CUBE.xyz @ rotation))
    before, after = (found(network(a, elevation=True).predict(X)).reshape(-1, 2) for a in arrays)
    cosines = unit_vectors(*before.T) @ rotation @ unit_vectors(*after.T).T
    assert cosines.shape == (2, 2) and cosines.max(axis=1).min() > np.cos(np.radians(0.1))


@settings(max_examples=6)
@given(st.sampled_from([WIDE_RING, SCATTERED]), st.floats(-12, 12), st.integers(0, 99))
def test_order_and_gain_change_nothing(array, log_gain, seed):
    rng, X = np.random.default_rng(seed), jammed(array, seed)
    order = rng.permutation(array.n_sensors)
    changed = rng.permutation(X[:, order], axis=2) * 10**log_gain * np.exp(1j * seed)
    before = network(array, check_input=False).predict_with_confidence(X)
    reordered = network(SensorArray(array.positions[order]), check_input=False)
    np.testing.assert_allclose(reordered.predict_with_confidence(changed), before, atol=0.05)


def test_a_long_record_in_any_order():
    X = scenes(RING, [-50, 70], [0, 6], 3000)
    shuffled = np.random.default_rng(0).permutation(X, axis=2)
    np.testing.assert_allclose(network(RING).predict(shuffled), network(RING).predict(X), atol=1e-3)


def test_confidence_is_calibrated():
    drawn = operating_point("circle-8").sample(800, 1)
    estimator = network(drawn.array, threshold=0.1, check_input=False)
    angles, confidence = estimator.predict_with_confidence(drawn.X)
    real = (np.abs((angles[..., None] - drawn.y[:, None] + 180) % 360 - 180) < 4).any(axis=2)
    for low, high in ((0.1, 0.4), (0.4, 0.75), (0.75, 1)):
        among = (low < confidence) & (confidence <= high)
        assert abs(real[among].mean() - confidence[among].mean()) < 0.1


def test_power_and_spectrum():
    estimator, X = network(WIDE_RING), scenes(WIDE_RING, [-60, 45], [20, 8], 2000)
    detected, spectrum = estimator.detect(X), estimator.spectrum(X)[0]
    np.testing.assert_allclose(found(detected.power_db), [20, 8], atol=0.4)
    heights = np.interp([-60, 45], estimator.grid_, spectrum)
    np.testing.assert_allclose(heights, found(detected.confidence), atol=0.05)
    assert spectrum[np.abs(estimator.grid_[:, None] - [-60, 45]).min(axis=1) > 15].max() < 0.1


def test_a_source_outside_the_grid_is_left_out():
    X = scenes(WIDE_RING, [10, 50], 15, 100)
    angles = network(WIDE_RING, grid=np.arange(-30, 31)).predict(X)
    np.testing.assert_allclose(found(angles), [10], atol=0.5)


@pytest.mark.parametrize("fault", ["dead", "unplugged"])
def test_a_faulty_channel_is_named_and_left_out(fault):
    X = scenes(WIDE_RING, [[25], [-100]], 15, 300)
    X[1, 2] = noise(np.random.default_rng(1), 300) * (fault == "unplugged")
    with pytest.warns(UserWarning, match=f"scene 1, channel 2 is {fault}.*working channels alone"):
        angles = network(WIDE_RING).predict(X)
    np.testing.assert_allclose(found(angles), [25, -100], atol=0.5)


def test_silence_has_no_source():
    X = scenes(RING, [[25], [25]], 15, 50)
    X[0] = 0
    assert network(RING).predict_count(X).tolist() == [0, 1]
    assert not network(RING).spectrum(X[:1]).any()


@pytest.mark.filterwarnings("ignore::skdoa.ElevationWarning")
def test_an_uncalibrated_array_is_questioned():
    array = UCA(16, 1.1)
    X = scenes(array, [25], 20, 200) * np.exp(2j * np.pi * np.random.default_rng(0).random((16, 1)))
    with pytest.warns(UserWarning, match="fits no direction.*Calibrate"):
        network(array).predict(X)


def test_limits_are_named():
    with pytest.raises(ValueError, match="3 to 64 sensors, but got 65"):
        network(UCA(65, 4))
    with pytest.raises(ValueError, match="at most 8 sources"):
        network(max_sources=12).predict(scenes(ULA(16), [0], 0, 20), 9)
    with pytest.raises(ValueError, match="cannot search elevation"):
        network(ULA(8), elevation=True)


def test_memory_does_not_grow_with_the_batch():
    def peak(n_scenes):
        X = scenes(RING, np.zeros((n_scenes, 1)), 0, 8)
        tracemalloc.start()
        network(RING, n_jobs=1, check_input=False).predict(X)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(1500) < 1.3 * peak(300)


def test_it_predicts_without_tensorflow():
    script = (
        "import sys, numpy, skdoa; ring = skdoa.UCA(5, 0.3);"
        "skdoa.load_pretrained(array=ring).predict(ring.steering([40])[None]);"
        "sys.exit('tensorflow' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_fine_tuned_weights_survive_a_file_and_a_pickle(tmp_path):
    array = URA(3, 3, 0.4)
    params = {"elevation": (20, 90), "epochs": 1, "batch_size": 8, "scenes_per_epoch": 16}
    estimator = network(array, **params, random_state=0, check_input=False)
    X = scenes(array, [-60, 45], 0, 16, elevations=[40, 60])
    before = estimator.predict_confidence(X)
    estimator.fit_simulator(Simulator(array=array, elevation=(20, 90), n_snapshots=8))
    estimator.save(tmp_path / "tuned.skdoa")
    after = estimator.predict_with_confidence(X)
    assert not np.array_equal(after[1], before, equal_nan=True)
    for copy in (skdoa.load(tmp_path / "tuned.skdoa"), pickle.loads(pickle.dumps(estimator))):
        for values, expected in zip(copy.predict_with_confidence(X), after, strict=True):
            np.testing.assert_array_equal(values, expected)
    with pytest.raises(ValueError, match="same elevation"):
        network(array).fit_simulator(AnyArraySimulator(array=array, elevation=True))


def test_a_measured_line_has_one_source(shared):
    data, array = np.load(shared / "recordings/usrp-line/captures.npz"), ULA(4, 0.458)
    angles = network(array).predict(data["X"])
    assert np.mean(np.isfinite(angles).sum(axis=1) == 1) >= 0.97
    assert np.median(np.abs(angles[:, 0] - data["y"].ravel())) < 2.4


def test_a_measured_panel_in_a_room(shared):
    data = np.load(shared / "recordings/ble-panel/captures.npz")
    estimator = network(SensorArray(data["positions"]), elevation=True, check_input=False)
    errors = great_circle_distance(estimator.predict(data["X"], 1)[:, 0], data["y"].reshape(-1, 2))
    assert np.median(errors) < 8.4 and np.percentile(errors, 90) < 26
