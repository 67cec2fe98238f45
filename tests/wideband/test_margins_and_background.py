import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ._sounds import FOUR, LINE, RATE, SIX, arrive, echoes, fitted, hiss, tone, turn, voice


def talkers(rng, positions, n, level, echo=0.0, n_samples=4000, sound=voice):
    azimuths, scenes = rng.uniform(-60, 60, n), []
    for azimuth in azimuths:
        speech = sound(rng, n_samples)
        X = arrive(speech, positions, azimuth)
        scenes.append(X + echoes(rng, speech, positions, echo, 8) if echo else X)
    return hiss(rng, np.array(scenes), level), azimuths


@pytest.mark.parametrize(("positions", "echo"), [(FOUR, 0), (LINE, 0), (SIX, 0.7)])
def test_margins_hold_the_truth_and_are_no_wider_than_they_need_be(rng, positions, echo):
    X, azimuths = talkers(rng, positions, 50, 0.1, echo)
    found = fitted(X, positions, n_sources=1).detect(X)
    errors, margins = turn(found.angles[:, 0] - azimuths), found.margin[:, 0]
    # Of 50 scenes at 0.9, fewer than 39 are covered three times in a thousand.
    assert (errors < margins).sum() >= 39
    assert np.median(margins) < 2 * np.quantile(errors, 0.9)


@pytest.mark.parametrize("method", ["evidence", "music"])
def test_margins_widen_with_noise_echoes_and_short_frames(rng, method):
    def margin(*conditions):
        X = talkers(rng, FOUR, 5, *conditions, sound=lambda rng, n: rng.normal(size=n))[0]
        return np.median(fitted(X, FOUR, n_sources=1, method=method).detect(X).margin[:, 0])

    easy = margin(0.05, 0, RATE)
    assert min(margin(0.3, 0, RATE), margin(0.05, 0.5, RATE), margin(0.05, 0, 2000)) > 1.5 * easy


def fan(rng, azimuth=-70, seconds=1):
    noise = rng.normal(size=int(seconds * RATE))
    return hiss(rng, arrive(noise, FOUR, azimuth), 0.05)


@pytest.fixture(scope="module")
def beside_a_fan():
    background = fan(np.random.default_rng(0), seconds=2) + tone(1000, FOUR, 150, seconds=2)
    return fitted(background, FOUR, background=background)


def quarters(X):
    return X.reshape(4, 4, -1).swapaxes(0, 1)


def test_a_background_hides_its_own_sources_and_uncovers_a_talker(rng, beside_a_fan):
    noise = fan(rng) + tone(1000, FOUR, 150)
    assert not beside_a_fan.predict_count(quarters(noise)).any()
    assert not beside_a_fan.predict_count(noise).any()
    talker = arrive(0.3 * voice(rng), FOUR, 20)
    found = beside_a_fan.detect(quarters(noise + talker))
    assert_allclose(found.angles[:, :2], [[20, np.nan]] * 4, atol=3)
    assert not any(found.flags)
    without = fitted(noise, FOUR).predict(quarters(noise + talker))
    assert (turn(without + 70) < 5).any(axis=1).all()


def test_a_background_is_no_part_of_a_sources_power(rng, beside_a_fan):
    talker, band = arrive(0.5 * voice(rng), FOUR, 20), beside_a_fan.frequencies_[[0, -1]]
    alone = fitted(talker, FOUR, band=band).detect(hiss(rng, talker)).power_db[0, 0]
    found = beside_a_fan.detect(talker + fan(rng) + tone(1000, FOUR, 150))
    assert found.power_db[0, 0] == pytest.approx(alone, abs=1.5)


@pytest.mark.parametrize(("gain", "azimuth"), [(0.1, -70), (1, 110), (3, -70)])
def test_a_background_that_no_longer_matches_is_flagged(rng, beside_a_fan, gain, azimuth):
    X = gain * fan(rng, azimuth) + tone(1000, FOUR, 150) + arrive(voice(rng), FOUR, 20)
    with pytest.warns(UserWarning, match="Record the background again"):
        assert beside_a_fan.detect(X).flags == [{"background"}]


def test_a_background_outlasts_a_pickle_and_a_dead_microphone(rng, beside_a_fan):
    X = fan(rng) + tone(1000, FOUR, 150) + arrive(voice(rng), FOUR, 20)
    X[2] = 0
    found = pickle.loads(pickle.dumps(beside_a_fan))._detections(X)
    assert_allclose(found.angles[0, :2], [20, np.nan], atol=3)
    assert found.flags == [{"channel"}]


@pytest.mark.parametrize(
    ("background", "params", "message"),
    [
        (np.ones((RATE, 4)), {}, r"same 4 channels.*shape \(16000, 4\)"),
        (np.ones((4, RATE), complex), {}, "must be real"),
        (np.eye(4, 2000), {}, "too short: it needs 0.26 s"),
        (np.zeros((4, RATE)), {}, "silent"),
        (np.eye(4, RATE), {"method": "music"}, "evidence"),
    ],
)
def test_a_background_that_will_not_do_is_refused(background, params, message):
    with pytest.raises(ValueError, match=message):
        fitted(np.zeros((4, 100)), FOUR, background=background, **params)


def test_more_hiss_than_the_background_had_does_not_bring_its_source_back(rng):
    def noise(level):
        return hiss(rng, arrive(rng.normal(size=RATE), FOUR, -60), level)

    estimator = fitted(noise(0.03), FOUR, background=np.array([noise(0.03), noise(0.03)]))
    assert not estimator.predict_count([noise(0.06), noise(0.06)]).any()
