import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skdoa import UCA, ULA, URA, MDLEnumerator, MLEstimator, SensorArray
from skdoa.bounds import crb
from skdoa.covariance import estimate_covariance
from skdoa.datasets import operating_point
from skdoa.directions import great_circle_distance

SPARSE = SensorArray(np.array([0, 1, 2, 3, 7, 11]) / 2)
RING = UCA(8, 0.6)
CUBE = SensorArray(0.4 * np.indices((2, 2, 2)).reshape(3, -1).T)
SEVEN = np.linspace(-55, 55, 7)
MODELS = pytest.mark.parametrize("model", ["stochastic", "deterministic"])
LOSSES = pytest.mark.parametrize("loss", ["gaussian", "robust"])


def scenes(array, doas, n_scenes=1, n_snapshots=200, snr_db=10, coherent=False, noise=1.0):
    rng, doas = np.random.default_rng(0), np.asarray(doas, dtype=float)

    def gaussian(n_rows):
        return rng.normal(size=(n_scenes, n_rows, n_snapshots, 2)) @ [1, 1j] / 2**0.5

    waves = gaussian(len(doas))
    if coherent:
        waves = waves[:, :1] * np.exp(2j * np.pi * rng.random((n_scenes, len(doas), 1)))
    steering = array.steering(*np.atleast_2d(doas.T)) * 10 ** (np.asarray(snr_db) / 20)
    return steering @ waves + noise * gaussian(array.n_sensors)


def predict(X, n_sources, **params):
    return MLEstimator(n_sources=n_sources, max_sources=n_sources, **params).fit(X).predict(X)


def test_seven_sources_on_six_sensors():
    X = scenes(SPARSE, SEVEN, 40, 1000)
    found = MLEstimator(n_sources=7, array=SPARSE).fit(X).detect(X)
    assert (np.abs(found.angles[:, :7] - SEVEN).max(axis=1) < 1).mean() >= 0.95
    assert_allclose(found.power_db[:, :7], 10, atol=1.5)


@pytest.mark.parametrize(
    ("model", "n_sources", "reason"),
    [
        ("stochastic", 12, "coarray has 11 distinct"),
        ("deterministic", 6, "'stochastic'.*allows 11"),
    ],
)
def test_too_many_sources_are_refused_with_the_reason(model, n_sources, reason):
    X = scenes(SPARSE, [0])
    with pytest.raises(ValueError, match=reason):
        MLEstimator(n_sources=n_sources, model=model, array=SPARSE).fit(X)
    with pytest.raises(ValueError, match=reason):
        MLEstimator(model=model, array=SPARSE).fit(X).predict(X, n_sources)


@MODELS
@pytest.mark.parametrize("array", [URA(4, 4), RING, CUBE], ids=["grid", "ring", "solid"])
def test_both_angles_reach_the_bound(array, model):
    doas = np.array([[-60, 30], [70, 50]])
    found = predict(scenes(array, doas, 250), 2, array=array, elevation=True, model=model)
    bound = np.diag(crb(array, doas, 10.0, 1.0, 200)).reshape(2, 2)
    ratio = np.sqrt((((found - doas) ** 2).mean(axis=0) / bound).mean(axis=0))
    assert_allclose(ratio, 1, atol=0.15)


@MODELS
def test_coherent_sources_on_a_ring(model):
    doas = [-150, -20, 45]
    found = predict(scenes(RING, doas, 20, 100, 20, coherent=True), 3, array=RING, model=model)
    assert_allclose(found, np.tile(doas, (20, 1)), atol=2)


@MODELS
def test_robust_loss_sees_past_spiky_interference(model):
    pairs = operating_point("pair-12").sample(100, random_state=1)
    X, y = pairs.X, pairs.y
    estimator = MLEstimator(n_sources=2, model=model).fit(X)
    assert estimator.score(X, y) < 0.7
    assert estimator.set_params(loss="robust").score(X, y) >= 0.88


def test_robust_loss_does_not_count_the_interference():
    singles = operating_point("one-5").sample(60, random_state=1)
    X, y = singles.X, singles.y
    assert MLEstimator(loss="robust").fit(X).score(X, y) >= 0.8


@MODELS
@LOSSES
@pytest.mark.parametrize("n_snapshots", [1, 20, 400])
def test_data_without_noise_gives_exact_angles(model, loss, n_snapshots):
    doas = [-31.7, 4.2, 11.9]
    X = scenes(ULA(10), doas, 2, n_snapshots, noise=0)
    assert_allclose(predict(X, 3, model=model, loss=loss), [doas] * 2, atol=1e-3)


@MODELS
@pytest.mark.parametrize(("snr_db", "n_snapshots"), [([80, 10], 100), ([20, -18], 20_000)])
def test_a_faint_source_beside_a_loud_one(model, snr_db, n_snapshots):
    X = scenes(ULA(8), [-20.3, 25.4], 3, n_snapshots, snr_db)
    assert_allclose(predict(X, 2, model=model), [[-20.3, 25.4]] * 3, atol=1.5)


@MODELS
@pytest.mark.parametrize(
    ("array", "doa", "within"),
    [(URA(4, 4), [0, 90], 0.2), (URA(4, 4), [135, 0], 4), (CUBE, [180, -89], 0.5)],
    ids=["overhead", "horizon", "below"],
)
def test_nothing_special_happens_at_the_edges(model, array, doa, within):
    X = scenes(array, [doa, [-40, 35]], 5, snr_db=20)
    found = predict(X, 2, array=array, elevation=True, model=model)
    assert great_circle_distance(found, doa).min(axis=1).max() < within
    assert great_circle_distance(found, [-40, 35]).min(axis=1).max() < 0.5


@MODELS
@LOSSES
@pytest.mark.parametrize("n_sources", [1, 2, "mdl"])
def test_a_louder_source_outside_the_sector_is_left_out(model, loss, n_sources):
    X = scenes(ULA(8), [10, 50], snr_db=[10, 20])
    estimator = MLEstimator(n_sources=n_sources, grid=np.arange(-30, 31), model=model, loss=loss)
    assert_allclose(estimator.fit(X).predict(X)[0, :2], [10, np.nan], atol=0.3)


class Coupled(UCA):
    def steering(self, angles, elevation=None):
        ideal = super().steering(angles, elevation)
        return (ideal + 0.5j * np.roll(ideal, 1, axis=-2)) * np.linspace(0.5, 2, 8)[:, None]


@MODELS
@LOSSES
def test_an_arrays_own_steering_is_used(model, loss):
    array, doas = Coupled(8, 0.6), [-100.5, 33.3]
    X = scenes(array, doas, snr_db=30)
    assert_allclose(predict(X, 2, array=array, model=model, loss=loss), [doas], atol=0.1)
    assert np.abs(predict(X, 2, array=RING, model=model, loss=loss) - doas).max() > 1


@MODELS
@LOSSES
def test_each_scene_has_its_own_count_and_spares_the_others(model, loss):
    X = scenes(ULA(6), [-20, 30], 4, snr_db=[20, 5])
    X[2] = 0
    estimator, counts = MLEstimator(model=model, loss=loss).fit(X), [2, 1, 2, 0]
    found, spectra = estimator.predict(X, counts), estimator.spectrum(X, counts)
    assert_allclose(found[:, :2], [[-20, 30], [-20, np.nan], *[[np.nan] * 2] * 2], atol=1)
    assert_allclose(estimator.predict(X[1], 1), found[1:2], atol=1e-6)
    assert not spectra[2].any() and (spectra[[0, 1, 3]] > 0).all()


@MODELS
def test_the_spectrum_peaks_at_each_source_with_its_power(model):
    steering, powers = ULA(8).steering([-5, 3]), np.array([100, 10])
    covariance = (steering * powers) @ steering.conj().T + np.eye(8)
    estimator = MLEstimator(n_sources=2, model=model, covariance="precomputed").fit(covariance)
    vectors, heights = estimator.space_.peaks(estimator.spectrum(covariance), 3)
    assert_allclose(estimator.space_.to_angles(vectors)[0, :2], [-5, 3], atol=0.3)
    assert_allclose(estimator.spectrum(covariance)[0, [85, 93]], powers, rtol=0.03)
    assert not heights[0, 2] > 1


def test_covariances_counters_and_threads_give_the_same_angles():
    X = scenes(ULA(32), [-20, 30], 150, 64)
    expected = MLEstimator().fit(X).predict(X)
    assert_allclose(expected[:, :3], [[-20, 30, np.nan]] * 150, atol=0.1)
    assert_array_equal(MLEstimator(n_sources=MDLEnumerator(), n_jobs=2).fit(X).predict(X), expected)
    covariances = estimate_covariance(X[:5])
    estimator = MLEstimator(covariance="precomputed", n_snapshots=64).fit(covariances)
    assert_allclose(estimator.predict(covariances), expected[:5], atol=1e-6)


def test_smoothing_lets_coherent_sources_be_counted():
    X = scenes(ULA(10), [-20, 30], coherent=True)
    found = MLEstimator(subarray_size=7).fit(X).predict(X)
    assert_allclose(found[0, :3], [-20, 30, np.nan], atol=0.3)


@LOSSES
def test_a_long_record_is_not_copied(loss):
    X = np.tile(scenes(ULA(16), [12.5], 1, 1000).astype(np.complex64), 500)
    estimator = MLEstimator(n_sources=1, loss=loss).fit(X)
    tracemalloc.start()
    found = estimator.predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert abs(found[0, 0] - 12.5) < 0.1
    assert peak < X.nbytes / 2


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"model": "conditional"}, "model"),
        ({"loss": "huber"}, "loss"),
        ({"loss": "robust", "covariance": "tyler"}, "covariance='sample'"),
        ({"loss": "robust", "subarray_size": 4}, "subarray_size"),
        ({"elevation": True}, "line"),
    ],
)
def test_bad_parameters(params, message):
    with pytest.raises(ValueError, match=message):
        MLEstimator(**params).fit(scenes(ULA(6), [0]))
