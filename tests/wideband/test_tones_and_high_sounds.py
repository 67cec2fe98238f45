import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skdoa import AmbiguityWarning

from ._sounds import (
    FOUR,
    LINE,
    RATE,
    SIX,
    TIME,
    arrive,
    detected,
    echoes,
    fitted,
    heard,
    hiss,
    noise_between,
    ring,
    tone,
    turn,
    voice,
)

TETRAHEDRON = 0.15 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])


@settings(max_examples=15)
@given(st.floats(90, 3000), st.floats(-65, 65), st.integers(0, 2), st.sampled_from([0.1, 0.5]))
def test_a_steady_tone_is_one_source(hertz, azimuth, board, seconds):
    positions, rate = [(FOUR, RATE), (SIX, 48_000), (LINE, 44_100)][board]
    X = hiss(np.random.default_rng(0), tone(hertz, positions, azimuth, 0, rate, seconds), 0.003)
    angles, _, flags = detected(X, positions, sample_rate=rate)
    assert_allclose(angles, [azimuth], atol=1)
    assert not flags


def test_two_tones_and_a_talker_have_their_directions_and_powers(rng):
    X = tone(700, SIX, -100) + 0.5 * tone(745, SIX, 20) + arrive(voice(rng), SIX, 130)
    found = fitted(X := hiss(rng, X), SIX).detect(X)
    assert_allclose(found.angles[0, :4], [-100, 20, 130, np.nan], atol=2)
    assert found.power_db[0, 0] == pytest.approx(-3, abs=1)


def test_a_tone_shows_in_the_spectrum(rng):
    estimator = fitted(X := hiss(rng, tone(200, FOUR, 35)), FOUR)
    assert estimator.grid_[estimator.spectrum(X).argmax()] == pytest.approx(35, abs=1)


def test_a_narrow_low_noise_is_not_dragged_by_the_hiss(rng):
    X = hiss(rng, arrive(noise_between(rng, 290, 370), LINE, 60))
    assert_allclose(heard(X, LINE), [60], atol=2)


def test_hum_in_the_wires_is_no_source(rng):
    hum = np.sin(2 * np.pi * 50 * TIME) + 0.5 * np.sin(2 * np.pi * 150 * TIME)
    assert not len(heard(hiss(rng, hum + np.zeros((4, 1))), LINE))
    assert not len(heard(hiss(rng, tone(1000, FOUR, 0, 90)), FOUR))


def test_a_tone_among_its_echoes_has_a_wide_margin(rng):
    wave = np.sin(2 * np.pi * 440 * TIME)
    rooms = [tone(440, FOUR, 50) + echoes(rng, wave, FOUR, 0.7, 8) for _ in range(10)]
    found = fitted(rooms[0], FOUR)._detections(hiss(rng, np.array(rooms)))
    assert np.median(turn(found.angles[:, 0] - 50)) > 5
    assert (turn(found.angles[:, 0] - 50) < found.margin[:, 0]).sum() >= 7


@pytest.mark.parametrize("band", [None, (3000, 7000)])
def test_a_tone_with_an_alias_is_flagged(rng, band):
    # Sines of 40° and -37.3° differ by a wavelength over the spacing.
    X = hiss(rng, tone(6870, LINE, 40))
    with pytest.warns(AmbiguityWarning, match="6870 Hz.*aliases from about 428"):
        found = fitted(X, LINE, band=band).detect(X)
    assert found.flags == [{"aliased"}]
    assert found.margin[0, 0] > 77


def test_a_narrow_noise_with_an_alias_is_flagged_by_its_votes(rng):
    X = hiss(rng, arrive(noise_between(rng, 6800, 6940), LINE, 40))
    assert "aliased" in detected(X, LINE, band=(3000, 7500))[2]


def test_a_grid_chooses_among_aliases(rng):
    X = hiss(rng, tone(6870, LINE, 40))
    for low, answer in (0, 40), (-90, -37.3):
        angles, _, flags = detected(X, LINE, grid=np.arange(low, low + 91))
        assert_allclose(angles, [answer], atol=0.5)
        assert not flags


def test_a_high_tone_without_an_alias_is_not_flagged(rng):
    angles, _, flags = detected(hiss(rng, tone(5000, ring(7, 0.05), -70)), ring(7, 0.05))
    assert_allclose(angles, [-70], atol=0.5)
    assert not flags


@pytest.mark.parametrize("elevation", [None, True])
def test_clicks_far_above_the_band_resolve_their_own_aliases(rng, elevation):
    water, seconds = {"speed": 1500}, np.arange(24_000) / 96_000
    clicks = np.cos(2 * np.pi * 14e3 * seconds) * np.exp(-(((seconds % 0.1 - 0.05) / 8e-5) ** 2))
    X = hiss(rng, arrive(clicks, TETRAHEDRON, -125, 30, 96_000, **water), 0.005)
    angles, _, flags = detected(X, TETRAHEDRON, sample_rate=96_000, elevation=elevation, **water)
    assert_allclose(angles, [[-125, 30] if elevation else -125], atol=0.5)
    assert not flags


def birdsong(low, high):
    sweep = low + (high - low) * (5 * TIME % 1)
    return np.sin(2 * np.pi * np.cumsum(sweep) / RATE) * np.sin(5 * np.pi * TIME) ** 2


def test_a_bird_above_the_band_is_found_beside_a_talker_unless_a_band_is_given(rng):
    X = hiss(rng, arrive(birdsong(4500, 7000), FOUR, -60, 30) + arrive(voice(rng), FOUR, 100))
    found = fitted(X, FOUR).detect(X)
    assert_allclose(found.angles[0, :3], [-60, 100, np.nan], atol=1)
    assert found.power_db[0, 0] == pytest.approx(10 * np.log10(3 / 16), abs=1)
    assert_allclose(heard(X, FOUR, band=(300, 3500)), [100], atol=1)


def test_a_sound_too_high_to_search_is_flagged(rng):
    positions = ring(4, 3.0)
    X = hiss(rng, arrive(birdsong(5000, 7000) * (TIME < 0.2), positions, 10), 0.002)
    angles, _, flags = detected(np.c_[X, hiss(rng, np.zeros((4, 4 * RATE)), 0.002)], positions)
    assert (len(angles), flags) == (0, {"aliased"})


@pytest.mark.parametrize("positions", [FOUR, LINE])
def test_hiss_of_any_colour_or_course_is_no_source_and_draws_no_flag(rng, positions):
    white = rng.normal(size=(3, 4, 4, RATE // 2))
    X = [np.diff(white[0], 2, prepend=0, append=0), white[1] * (1 + 9 * (TIME[::2] > 0.5))]
    X = np.vstack([*X, white[2] * (1 + 30 * (rng.random(white[2].shape) < 3e-4))])
    found = fitted(X, positions).detect(X)
    assert np.isnan(found.angles).all()
    assert not any(found.flags)
