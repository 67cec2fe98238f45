"""The residual test, on scenes whose content is known by construction."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import skdoa
from skdoa import UCA, ULA, URA
from skdoa.datasets import operating_point
from skdoa.diagnostics import check_channels
from skdoa.diagnostics._allowances import FALSE_ALARM, geometry_of, is_white
from skdoa.diagnostics._moments import Moments
from skdoa.diagnostics._residual import Verdict, classify
from skdoa.directions import direction_space

ARRAYS = {"line": ULA(8), "ring": UCA(8, 0.6), "grid": URA(3, 3, 0.4)}


def noise(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def scenes(array, levels, n=40, length=200, errors=(0, 0), coherent=False):
    """``levels`` maps azimuths to decibels above the noise."""
    rng, size = np.random.default_rng(0), array.n_sensors
    waves = noise(rng, n, 1 if coherent else len(levels), length)
    waves = waves * 10 ** (np.array([*levels.values()])[:, None] / 20)
    gains = rng.normal(size=(n, size, 2)) @ [[errors[0] / 8.686], [1j * np.radians(errors[1])]]
    return np.exp(gains) * array.steering([*levels]) @ waves + noise(rng, n, size, length)


def examine(array, X, angles):
    space = direction_space(array)
    vectors = space.to_vectors(np.broadcast_to(angles, (len(X), np.shape(angles)[-1])))
    residual = classify(geometry_of(space), Moments.of(X), vectors)
    return residual.verdict, space.to_angles(residual.suspect)


@pytest.mark.parametrize("array", ARRAYS.values(), ids=ARRAYS)
@pytest.mark.parametrize("errors", [(0, 0), (1, 5)])
class TestVerdicts:
    def test_all_sources_leave_noise_however_loud(self, array, errors):
        X = scenes(array, {-30: 10, 25: 70}, errors=errors)
        assert (examine(array, X, [-30, 25])[0] == Verdict.NOISE).all()

    def test_a_source_that_is_left_is_named(self, array, errors):
        verdict, angle = examine(array, scenes(array, {-30: 15, 25: 50}, errors=errors), [25])
        assert (verdict == Verdict.MISSED).all()
        assert_allclose(angle, -30, atol=5)

    def test_phases_at_random_fit_no_direction(self, array, errors):
        X = scenes(array, {25: 20}, errors=(errors[0], 180))
        assert (examine(array, X, [25])[0] == Verdict.MISMATCH).mean() >= 0.95
        assert (examine(array, X, [np.nan])[0] >= Verdict.MISSED).mean() >= 0.95


@pytest.mark.parametrize("point", ["mix", "empty", "circle-5", "sparse-6"])
@pytest.mark.parametrize("inr_db", [5, 40])
def test_the_narrowest_interference_is_normal(point, inr_db):
    simulator = operating_point(point, rho=0.95, inr_db=inr_db, clean_share=0)
    drawn = simulator.sample(400, 3)
    verdict = examine(simulator.geometry, drawn.X, drawn.y)[0]
    assert (verdict >= Verdict.MISSED).mean() < 0.01
    assert inr_db < 40 or (verdict == Verdict.SPREAD).mean() > 0.5


@pytest.mark.parametrize(("size", "length"), [(2, 10), (5, 40), (16, 16)])
def test_white_noise_passes_at_the_stated_rate_and_a_source_does_not(size, length):
    def passes(X):
        values = np.linalg.eigvalsh(X @ X.conj().mT)
        return is_white(values.sum(axis=1), (values**2).sum(axis=1), size, length).mean()

    X = noise(np.random.default_rng(0), 20_000 // size, size, length)
    assert passes(X) >= 1 - 3 * FALSE_ALARM
    X[:, 0] *= 20
    assert passes(X) < 0.05


def test_a_coherent_wave_is_named_unless_it_is_as_weak_as_channel_errors():
    ring = UCA(5, 0.34)
    verdict, angle = examine(ring, scenes(ring, {20: 20, 130: 12}, coherent=True), [20])
    assert (verdict == Verdict.MISSED).all()
    assert_allclose(angle, 130, atol=3)
    faint = scenes(ring, {20: 50, 130: 25}, coherent=True)
    assert (examine(ring, faint, [20])[0] == Verdict.NOISE).all()


def test_a_faint_source_is_told_from_unequal_noise():
    line, gains = ULA(8), 10 ** (np.array([[0, 1, -1, 0.5, -0.5, 1.2, 0, -0.8]]).T / 20)
    quiet = gains * scenes(line, {10: -99}, n=20, length=4000)
    assert (examine(line, quiet, [np.nan])[0] == Verdict.NOISE).all()
    faint = gains * scenes(line, {10: -17}, n=20, length=4000)
    assert (examine(line, faint, [np.nan])[0] == Verdict.MISSED).mean() >= 0.9


def test_oversampled_noise_is_no_faint_source():
    X = scenes(ULA(8), {10: -99}, n=200, length=300).repeat(4, axis=2)
    assert (examine(ULA(8), X, [np.nan])[0] < Verdict.MISSED).all()


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.floats(-30, 30), st.permutations(range(8)), st.sampled_from([[25], [-30, 25]]))
def test_neither_gain_nor_the_order_of_sensors_matters(decades, order, angles):
    ring = ARRAYS["ring"]
    X = scenes(ring, {-30: 12, 25: 30}, n=3, length=50)
    shuffled = skdoa.SensorArray(ring.positions[list(order)])
    verdict = examine(shuffled, X[:, order] * 10**decades, angles)[0]
    assert verdict.tolist() == examine(ring, X, angles)[0].tolist()


@pytest.mark.parametrize("name", ["beamspace", "any-array", "music", "ml", "bartlett"])
def test_every_estimator_flags_just_the_scenes_with_wrong_phases(name):
    healthy, spoiled = (scenes(ULA(8), {25: 20}, length=64, errors=e) for e in ((1, 5), (0, 180)))
    classical = {
        "music": skdoa.MUSICEstimator(),
        "ml": skdoa.MLEstimator(),
        "bartlett": skdoa.BartlettEstimator(n_sources=1),
    }
    estimator = classical[name].fit(healthy) if name in classical else skdoa.load_pretrained(name)
    with pytest.warns(UserWarning, match="fits no direction"):
        flagged = estimator.detect(np.vstack([healthy, spoiled])).flagged("mismatch")
    assert not flagged[:40].any() and flagged[40:].mean() >= 0.925


def test_a_classical_method_keeps_its_answer_and_is_told_what_it_missed():
    X = scenes(ULA(8), {-30: 20, 25: 14}, n=3, coherent=True)
    music = skdoa.MUSICEstimator().fit(X)
    with pytest.warns(UserWarning, match="plane wave from near 25°"):
        found = music.detect(X)
    assert_allclose(found.angles, music.predict(X))
    with warnings.catch_warnings(action="error"):
        music.detect(X, n_sources=1)
        music.set_params(grid=np.arange(-60, 0)).detect(X)


def test_a_very_clean_short_scene_has_no_copies_unless_it_has():
    X = scenes(ULA(16), {20: 100}, n=200, length=4)
    assert (check_channels(X) == "").all()
    X[:, 5] = X[:, 4]
    assert (check_channels(X)[:, 4:6] == "duplicated").any(axis=1).mean() > 0.9
