"""A response for each frequency, against Rayleigh's series for a rigid sphere."""

import numpy as np
import pytest

import skdoa
from skdoa import MeasuredArray
from skdoa.arrays._response import central_differences

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
BAND = (0, 3000)


@pytest.fixture(scope="module")
def head(physics):
    ball, y = physics.Ball((90, -90)), np.arange(-90, 91, 15)
    rng = np.random.default_rng(0)
    X, nominal = [ball.hear(rng, angle) for angle in y], skdoa.SensorArray(ball.positions)
    return ball, MeasuredArray.from_sweep(X, y, nominal, sample_rate=16000, band=BAND)


def test_the_series_has_the_textbook_limits(physics):
    near, far = physics.Ball((0, 180)).pressure(0, np.array([20.0, 20000]))
    # At low frequencies the delay is 3a/c, and at high ones the lit side has twice the pressure.
    assert np.angle(near[0] / far[0]) / (2 * np.pi * 20) == pytest.approx(3 * 0.0875 / 343, 0.01)
    assert abs(near[1]) == pytest.approx(2, 0.02)


def test_two_microphones_on_a_ball_from_recordings(head, rng):
    ball, measured = head
    y = np.array([-82.5, -37.5, 7.5, 45, 67.5])
    X = np.array([ball.hear(rng, angle, 4000) for angle in y])
    found = skdoa.WidebandEstimator(positions=measured, sample_rate=16000).fit(X).predict(X)
    assert found[:, 0] == pytest.approx(y, abs=3)
    assert measured.errors.before[9] > 15


def test_four_microphones_on_a_ball_from_impulse_responses(physics, rng):
    ball, y = physics.Ball((45, 135, 225, 315)), np.arange(-180, 180, 15)
    responses, nominal = [ball.impulse_response(a) for a in y], skdoa.SensorArray(ball.positions)
    responses[5] = ball.impulse_response(60)
    with pytest.warns(UserWarning, match=r"capture 5, labelled -105.0°, looks like (59|60)\."):
        measured = MeasuredArray.from_sweep(responses, y, nominal, sample_rate=16000, band=BAND)
    hertz = np.array([130, 777, 1500, 2950])
    learned = measured.response(physics.towards(np.array([52.5])), hertz / 343)[..., 0].T
    true = ball.pressure(52.5, hertz)
    cosines = abs((learned.conj() * true).sum(axis=0)) / 2 / np.linalg.norm(true, axis=0)
    assert cosines == pytest.approx(1, abs=1e-3)
    X = np.array([ball.hear(rng, angle, 4000) for angle in (-142.5, 22.5)])
    found = skdoa.WidebandEstimator(positions=measured, sample_rate=16000).fit(X).predict(X)
    assert found[:, 0] == pytest.approx([-142.5, 22.5], abs=1)


def test_slopes_and_saving(head, physics, tmp_path):
    head[1].save(tmp_path / "head.json")
    measured = MeasuredArray.load(tmp_path / "head.json")
    assert (measured, measured.speed) == (head[1], 343)
    vectors, frequency = physics.towards(np.array([-50, 20]), 10), np.array([0.1, 2.3, 30])
    tangents = np.cross(vectors[:, None], np.eye(3)[1:])
    expected = central_differences(measured, vectors, tangents, frequency)
    assert measured.response_slopes(vectors, tangents, frequency) == pytest.approx(
        expected, abs=1e-5
    )


def test_sound_and_iq_are_not_mixed_up(head, ring):
    with pytest.raises(ValueError, match="measured for sound"):
        skdoa.MUSICEstimator(array=head[1]).fit(ring.sweep[:, :2])
    with pytest.raises(ValueError, match="complex"):
        MeasuredArray.from_sweep(ring.sweep, ring.angles, ring.nominal, sample_rate=16000)
    with pytest.raises(ValueError, match="needs the positions"):
        MeasuredArray.from_sweep(ring.sweep.real, ring.angles, sample_rate=16000)
