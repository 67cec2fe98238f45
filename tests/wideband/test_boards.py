import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import wavfile
from scipy.spatial.transform import Rotation

from skdoa import AmbiguityWarning, ChannelWarning
from skdoa._wording import command_line

from ._sounds import (
    FOUR,
    LINE,
    RATE,
    SIX,
    arrive,
    detected,
    echoes,
    fitted,
    heard,
    hiss,
    noise_between,
    ring,
    tone,
    voice,
)


@pytest.mark.parametrize("method", ["evidence", "music"])
@pytest.mark.parametrize(
    ("positions", "wired", "named"),
    [
        (FOUR, [0], "channel 1 has"),
        (SIX, [1, 4], "channels 2 and 5 have"),
        (LINE[:2], [1], "2 has"),
    ],
)
def test_reversed_microphones_are_named_and_inverted(rng, method, positions, wired, named):
    speech = voice(rng)
    X = hiss(rng, arrive(speech, positions, 25) + echoes(rng, speech, positions, 0.3, 5))
    estimator = fitted(X, positions, method=method, channels=range(1, len(X) + 1))
    expected = estimator.detect(X)
    X[wired] *= -1
    with pytest.warns(ChannelWarning, match=f"{named} reversed polarity"):
        found = estimator.detect(X)
    assert (found.flags, expected.flags) == ([{"polarity"}], [set()])
    assert_allclose([found.angles, found.power_db], [expected.angles, expected.power_db], atol=1e-3)


def test_a_high_tone_in_antiphase_is_not_taken_for_a_reversed_microphone():
    assert "polarity" not in detected(tone(3700, FOUR, 40), FOUR)[2]


@pytest.mark.parametrize("kind", ["processed", "playback", "silent"])
def test_a_channel_that_is_no_microphone_names_the_flag_that_chooses_them(rng, kind):
    speech = voice(rng)
    extra = {"processed": np.roll(speech, 200), "playback": voice(rng), "silent": 0 * speech}[kind]
    X = np.vstack([hiss(rng, arrive(speech, FOUR, 60)), extra])
    with command_line(), pytest.warns(UserWarning) as said:
        found = fitted(X, ring(5, 0.032)).detect(X)
    assert any("channel 4" in str(w.message) and "--channels" in str(w.message) for w in said)
    assert found.channels.tolist() == [[True] * 4 + [False]]


def test_a_board_whose_channels_fit_no_direction_is_flagged(rng):
    X = arrive(voice(rng), FOUR, 10)
    assert "mismatch" in detected(hiss(rng, np.vstack([X.mean(axis=0), X])), ring(5, 0.032))[2]


@pytest.mark.parametrize("azimuths", [(165, 40, -40), (-170, 60, -60), (75, 130, -130)])
def test_no_mirror_image_replaces_a_steady_noise_on_a_square(azimuths):
    for rng in map(np.random.default_rng, range(3)):
        motors = sum(arrive(noise_between(rng, 100, 5000), FOUR, a) for a in azimuths[1:])
        X = hiss(rng, arrive(voice(rng), FOUR, azimuths[0]) + 0.2 * motors, 0.01)
        assert_allclose(heard(X, FOUR), np.sort(azimuths), atol=5)


@pytest.mark.parametrize(
    ("axis", "tilt", "azimuth"), [("x", 40, 60), ("y", -30, 20), ("x", 40, -70)]
)
def test_a_tilted_board_keeps_a_level_source_on_either_side(rng, axis, tilt, azimuth):
    positions = Rotation.from_euler(axis, tilt, degrees=True).apply(SIX)
    X = hiss(rng, arrive(voice(rng), positions, azimuth))
    angles, _, flags = detected(X, positions, elevation=(-15, 15))
    assert_allclose(angles, [[azimuth, 0]], atol=1.5)
    assert not flags


def test_a_tilted_board_names_the_mirror_image_that_it_cannot_rule_out(rng):
    positions = Rotation.from_euler("x", 30, degrees=True).apply(SIX)
    X = hiss(rng, arrive(voice(rng), positions, 90))
    with pytest.warns(
        AmbiguityWarning, match="elevation 60° may be its mirror image, at 90° and 0°"
    ):
        found = fitted(X, positions, elevation=True).detect(X)
    assert found.margin[0, 0] > 59
    # From in front of the board, the image would lie under the table.
    assert not detected(hiss(rng, arrive(voice(rng), positions, -90)), positions, elevation=True)[2]


def test_a_talker_too_near_for_a_long_line_is_flagged(rng):
    positions = np.outer(np.arange(24) - 11.5, [0, 0.03, 0])
    delays = np.linalg.norm(positions - [0.7, 0.1, 0], axis=1) / 343
    shift = np.exp(-2j * np.pi * np.outer(delays, np.fft.rfftfreq(RATE // 2, 1 / RATE)))
    X = hiss(rng, np.fft.irfft(np.fft.rfft(voice(rng)[: RATE // 2]) * shift))
    assert detected(X, positions)[2] == {"near"}
    assert not detected(X[9:15], positions[9:15])[2]


def test_the_measured_line_is_flagged_whole_but_not_in_parts(shared):
    rate, X = wavfile.read(shared / "recordings/mic-line/rir_source_8.wav")
    X, positions = X.T[:, : rate // 4], np.outer(np.arange(32), [0, 0.03, 0])
    angles, _, flags = detected(X, positions, sample_rate=rate)
    assert len(angles) == 1 or flags == {"near"}
    for first, truth in (0, 20.1), (12, -1.6), (24, -22.9):
        [angle], [margin], flags = detected(X[first : first + 8], positions[:8], sample_rate=rate)
        assert abs(angle - truth) < margin < 10
        assert not flags


def test_the_measured_square_draws_no_flag(shared):
    positions = 0.02285 * np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]])
    for path in (shared / "recordings/mic-square").glob("*.wav"):
        X = wavfile.read(path)[1][:64_000].T.reshape(4, 8, -1).swapaxes(0, 1)
        found = fitted(X, positions).detect(X)
        assert np.isfinite(found.angles).any()
        assert not any(found.flags)
