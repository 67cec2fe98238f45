import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skdoa import UCA, ULA, URA
from skdoa.beamforming import extract_waveforms
from skdoa.directions import direction_space


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def sdr(found, true):
    match = abs((found * true.conj()).sum(-1)) ** 2
    match /= (abs(found) ** 2).sum(-1) * (abs(true) ** 2).sum(-1)
    return 10 * np.log10(match / (1 - match))


def extract(array, X, angles, elevation=None):
    space = direction_space(array, elevation=elevation)
    return extract_waveforms(space, X, space.to_vectors(np.array([angles] * len(X), float)))


def mix(rng, array, angles, waves, errors=0.0):
    shape = len(waves), array.n_sensors, 1
    gains = np.exp(errors * (0.115 * rng.normal(size=shape) + 0.087j * rng.normal(size=shape)))
    X = gains * array.steering(angles) @ waves
    return X + gaussian(rng, *X.shape)


def beams(array, X, angles):
    return array.steering(angles).conj().T @ X


def test_spiky_interference_beats_the_best_fixed_beamformer():
    rng, array, angles = np.random.default_rng(0), ULA(12), [-8, 8]
    waves, lags = gaussian(rng, 30, 2, 64), abs(np.subtract.outer(*[np.arange(12)] * 2))
    clutter = 10 * 0.85**lags
    spikes = np.linalg.cholesky(clutter) @ gaussian(rng, 30, 12, 64)
    X = mix(rng, array, angles, waves) + spikes * rng.gamma(0.2, 5, (30, 1, 64)) ** 0.5
    steering = array.steering(angles)
    told = np.linalg.solve(steering @ steering.conj().T + clutter + np.eye(12), steering)
    fixed = np.median(sdr(told.conj().T @ X, waves))
    assert np.median(sdr(extract(array, X, angles), waves)) > fixed + 2


@pytest.mark.parametrize(
    ("array", "n_samples", "level", "errors"),
    [(ULA(16), 16, 30, 1), (UCA(5, 0.34), 600, 30, 1), (ULA(8), 64, 60, 2)],
)
def test_a_loud_source_on_an_imperfect_array_is_not_cancelled(array, n_samples, level, errors):
    rng = np.random.default_rng(1)
    waves = gaussian(rng, 30, 1, n_samples)
    X = mix(rng, array, [20], waves * 10 ** (level / 20), errors)
    lead = sdr(extract(array, X, [20.5]), waves) - sdr(beams(array, X, [20.5]), waves)
    assert np.median(lead) > 0
    assert lead.min() > -1


def test_an_unlisted_jammer_is_nulled_and_an_unlisted_echo_cancels_nothing():
    rng, array = np.random.default_rng(2), ULA(8)
    waves = gaussian(rng, 20, 2, 256)
    jammed = mix(rng, array, [0, 40], waves * [[3], [100]], errors=1)
    assert np.median(sdr(extract(array, jammed, [0]), waves[:, :1])) > 15
    echoed = mix(rng, array, [0, 40], waves[:, :1] * [[10], [5]], errors=1)
    assert np.median(sdr(extract(array, echoed, [0]), waves[:, :1])) > 27


@given(st.integers(0, 2**32 - 1), st.sampled_from([1e-30, 1.0, 1e20]), st.sampled_from([1, 40]))
@settings(max_examples=12, deadline=None, derandomize=True)
def test_clean_waveforms_come_back_whole_in_the_order_asked(seed, scale, n_samples):
    rng, array = np.random.default_rng(seed), URA(4, 4)
    angles = np.array([[120.0, 30], [np.nan, np.nan], [-20, 50]])
    waves = np.exp(2j * np.pi * rng.random((2, 2, n_samples))) * [[scale], [scale / 4]]
    X = array.steering(*angles[::2].T) @ waves
    found = extract(array, X, angles, elevation=True)
    assert np.isnan(found[:, 1]).all()
    np.testing.assert_allclose(found[:, ::2], waves, atol=0.03 * scale)


def test_silence_repeats_and_more_sources_than_sensors_stay_finite():
    X = gaussian(np.random.default_rng(3), 2, 3, 20)
    X[0] = 0
    for angles in ([10, 10], [-50, -10, 20], [-50, -10, 20, 60]):
        found = extract(ULA(3), X, angles)
        assert not found[0].any()
        assert 0 < abs(found[1]).max() < 30
