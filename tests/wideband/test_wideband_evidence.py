import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import fftconvolve

from skdoa import ChannelWarning

from ._sounds import (
    FOUR,
    LINE,
    RATE,
    SIX,
    TIME,
    arrive,
    fitted,
    heard,
    noise_between,
    ring,
    syllables,
)


def test_a_voice_beats_a_quiet_fan_unless_each_bin_has_one_vote(rng):
    voice = sum(np.sin(2 * np.pi * k * 190 * TIME + k * k) / k**2 for k in range(1, 20))
    X = arrive(voice, FOUR, 25) + 0.07 * arrive(rng.normal(size=RATE), FOUR, 170)
    X += 0.002 * rng.normal(size=X.shape)
    assert_allclose(heard(X, FOUR, n_sources=1), [25], atol=2)
    assert_allclose(heard(X, FOUR), [25, 170], atol=2)
    assert_allclose(heard(X, FOUR, n_sources=1, method="music"), [170], atol=8)


def test_a_ping_beats_a_thruster(rng):
    positions, water, seconds = ring(4, 0.016), {"speed": 1500}, np.arange(96_000) / 192_000
    ping = np.sin(2 * np.pi * 25e3 * seconds) * (abs(seconds - 0.2) < 0.002)
    X = arrive(ping, positions, 110, rate=192_000, **water)
    X += 0.01 * arrive(rng.normal(size=96_000), positions, -20, rate=192_000, **water)
    X += 0.01 * rng.normal(size=X.shape)
    assert_allclose(heard(X, positions, n_sources=1, sample_rate=192_000, **water), [110], atol=1)


def test_the_direct_sound_beats_a_louder_echo(rng):
    bursts = rng.normal(size=RATE) * (TIME % 0.25 < 0.08)
    tail = np.r_[np.zeros(400), rng.normal(size=1200) * np.exp(-np.arange(1200) / 400)]
    echo = fftconvolve(bursts, 1.3 * tail / np.linalg.norm(tail))[:RATE]
    X = arrive(bursts, SIX, -30) + arrive(echo, SIX, 100) + 0.01 * rng.normal(size=(6, RATE))
    estimator = fitted(X, SIX)
    assert abs(estimator.grid_[estimator.spectrum(X).argmax()] + 30) < 4


@pytest.mark.parametrize("positions", [FOUR, SIX, LINE])
def test_hiss_and_silence_hold_no_source(rng, positions):
    X = rng.normal(size=(60, len(positions), RATE // 2))
    X[0] = 0
    assert not fitted(X, positions).predict_count(X).any()


@pytest.mark.parametrize("positions", [SIX, LINE, LINE[:2]])
def test_noise_from_all_round_holds_no_source(rng, positions):
    directions = np.c_[np.arange(200) * 137.5, np.degrees(np.arcsin(np.linspace(-1, 1, 200)))]
    X = sum(arrive(rng.normal(size=4000), positions, *direction) for direction in directions)
    assert not len(heard(X, positions))


def test_each_source_has_its_power_and_a_confidence(rng):
    X = 3 * arrive(noise_between(rng, 600, 1500), FOUR, -75)
    X += 0.3 * arrive(noise_between(rng, 2000, 3400), FOUR, 140, 35)
    X += 0.02 * rng.normal(size=X.shape)
    angles, confidence, power_db = fitted(X, FOUR, max_sources=3).detect(X)
    assert_allclose(angles, [[-75, 140, np.nan]], atol=1)
    assert_allclose(power_db, 20 * np.log10([[3, 0.3, np.nan]]), atol=0.5)
    assert_allclose(confidence, [[1, 1, np.nan]], atol=0.1)


def test_more_talkers_than_microphones(rng):
    azimuths = [-150, -80, -5, 60, 135]
    X = sum(arrive(syllables(rng, turn, 5), FOUR, a) for turn, a in enumerate(azimuths))
    X += 0.02 * rng.normal(size=X.shape)
    assert_allclose(heard(X, FOUR), azimuths, atol=3)
    assert_allclose(heard(X, FOUR, n_sources=5), azimuths, atol=3)


@pytest.mark.parametrize("positions", [FOUR, SIX, LINE])
@pytest.mark.parametrize("second", [-10, 50])
@pytest.mark.parametrize("method", ["evidence", "music"])
def test_steady_sources_that_always_overlap(rng, positions, second, method):
    X = sum(arrive(rng.normal(size=RATE), positions, azimuth) for azimuth in (-40, second))
    X += 0.05 * rng.normal(size=X.shape)
    assert_allclose(heard(X, positions, method=method), [-40, second], atol=1)


@pytest.mark.parametrize("method", ["evidence", "music"])
@pytest.mark.parametrize("elevation", [True, (10, 80)])
def test_elevation(rng, method, elevation):
    X = arrive(rng.normal(size=4000), SIX, 115, 28) + 0.05 * rng.normal(size=(6, 4000))
    assert_allclose(heard(X, SIX, elevation=elevation, method=method), [[115, 28]], atol=1)


@pytest.mark.parametrize("elevation", [None, 60])
def test_a_high_talker_keeps_its_azimuth(rng, elevation):
    X = arrive(rng.normal(size=RATE), FOUR, 20, 60) + 0.05 * rng.normal(size=(4, RATE))
    assert_allclose(heard(X, FOUR, elevation=elevation), [20], atol=1)


def test_a_source_outside_the_grid_is_left_out(rng):
    inside, outside = (arrive(syllables(rng, t, 2), SIX, a) for t, a in enumerate((40, -120)))
    X = np.array([inside + 3 * outside, outside]) + 0.02 * rng.normal(size=(2, 6, RATE))
    for n_sources in (1, "auto"):
        found = fitted(X, SIX, grid=np.arange(0, 91), n_sources=n_sources).predict(X)
        assert_allclose(found[:, :2], [[40, np.nan], [np.nan, np.nan]], atol=1)


@pytest.mark.parametrize(("fault", "level"), [("dead", 0), ("hissing", 10)])
def test_a_faulty_microphone_is_named_and_left_out(rng, fault, level):
    X = arrive(rng.normal(size=RATE), SIX, 70) + 0.05 * rng.normal(size=(6, RATE))
    X[2] = level * rng.normal(size=RATE)
    with pytest.warns(ChannelWarning, match=f"channel 3 is {fault}"):
        found = fitted(X, SIX, channels=range(1, 7)).detect(X)
    assert_allclose(found.angles[0, :2], [70, np.nan], atol=0.5)
    assert found.power_db[0, 0] == pytest.approx(10 * np.log10(3570 / 8000), abs=0.3)


@pytest.mark.parametrize("unit", [100, 1000, 39.37, 0.001])
def test_positions_in_another_unit_are_questioned(rng, unit):
    X = arrive(rng.normal(size=RATE), FOUR, 70)
    with pytest.warns(UserWarning, match="in metres"):
        fitted(X, unit * FOUR)


def test_a_large_array_is_not_questioned(rng):
    positions = ring(4, 1.5)
    X = arrive(rng.normal(size=RATE), positions, 70) + 0.1 * rng.normal(size=(4, RATE))
    with warnings.catch_warnings(action="error"):
        assert_allclose(heard(X, positions, band=(100, 2000)), [70], atol=0.5)


def test_parameters_changed_after_fit_take_effect(rng):
    X = arrive(rng.normal(size=4000), SIX, 70, 30) + 0.05 * rng.normal(size=(6, 4000))
    estimator = pickle.loads(pickle.dumps(fitted(X, SIX)))
    assert_allclose(estimator.set_params(elevation=True).predict(X)[0, 0], [70, 30], atol=1)
    estimator.n_sources = "many"
    with pytest.raises(ValueError, match="n_sources"):
        estimator.predict(X)


def test_a_long_scene_is_heard_to_its_end(rng):
    X = 0.02 * rng.normal(size=(4, 20 * RATE))
    X[:, :RATE] += arrive(syllables(rng, 0, 2), FOUR, -100)
    X[:, -RATE:] += arrive(syllables(rng, 0, 2), FOUR, 15)
    assert_allclose(heard(X, FOUR), [-100, 15], atol=1)


@given(st.floats(-180, 180), st.integers(-60, 60), st.integers(0, 2**16))
def test_neither_scale_nor_gains_nor_offsets_move_a_source(azimuth, exponent, seed):
    rng = np.random.default_rng(seed)
    X = arrive(rng.normal(size=4000), SIX, azimuth) + 0.05 * rng.normal(size=(6, 4000))
    X = 10.0**exponent * (rng.uniform(0.5, 2, (6, 1)) * X + rng.normal(size=(6, 1)))
    [found] = heard(X, SIX)
    assert abs((found - azimuth + 180) % 360 - 180) < 0.5


@given(st.integers(1, 700), st.sampled_from([None, 8, 100]), st.sampled_from(["i2", "u1", "f2"]))
def test_the_shortest_scenes_give_an_answer(n_samples, n_fft, dtype):
    X = np.random.default_rng(0).integers(0, 100, (4, n_samples)).astype(dtype)
    angles, confidence, power_db = fitted(X, FOUR, n_fft=n_fft, n_sources=1).detect(X)
    assert np.isfinite(angles).sum() == np.isfinite(power_db).sum() == (n_samples > 1)
    assert not (confidence > 0.5).any()


@pytest.mark.parametrize("azimuth", [-78, 75, 82, 86])
def test_a_source_near_the_end_of_a_line_is_not_pulled_to_it(rng, azimuth):
    pair = np.array([[0, 0, 0], [0, 0.1, 0]])
    X = arrive(rng.normal(size=RATE), pair, azimuth) + 0.01 * rng.normal(size=(2, RATE))
    assert_allclose(heard(X, pair, n_sources=1), [azimuth], atol=1.5)


def test_extract_suppresses_a_talker_who_was_not_asked_for(rng):
    wanted, other = (arrive(syllables(rng, t, 2), SIX, a) for t, a in enumerate((40, -90)))
    X = wanted + other + 0.01 * rng.normal(size=(6, RATE))
    sound = fitted(X, SIX).extract(X, [[40]])[0, 0]
    assert (sound - wanted[0]).var() < 0.1 * other[0].var()
