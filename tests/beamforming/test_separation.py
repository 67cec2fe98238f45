import numpy as np
import pytest

from skdoa import UCA
from skdoa.beamforming import separate_sounds
from skdoa.directions import unit_vectors

RATE, BOARD = 4000, UCA(4, 0.12 / 343)


def images(rng, azimuths, n_samples, bursts=True):
    dry = rng.normal(size=(len(azimuths), n_samples))
    if bursts:
        dry *= rng.random((len(azimuths), n_samples // 200)).repeat(200, axis=1) ** 3
    lead = unit_vectors(azimuths) @ BOARD.xyz.T
    shift = np.exp(2j * np.pi * lead[..., None] * np.fft.rfftfreq(n_samples, 1 / RATE))
    gains = 10 ** rng.normal(0, 0.05, (4, 1))
    return gains * np.fft.irfft(shift * np.fft.rfft(dry)[:, None])


def error_db(found, true):
    return 10 * np.log10(((found - true) ** 2).sum(axis=-1) / (true**2).sum(axis=-1))


def test_each_sound_comes_back_as_the_first_sensor_hears_it_with_no_seam():
    rng = np.random.default_rng(0)
    heard = images(rng, [100, -20], 20_000)
    X = heard.sum(axis=0) + 0.003 * rng.normal(size=heard.shape[1:])
    found = separate_sounds(BOARD, RATE, X[None], unit_vectors([[103, np.nan, -22]]))[0]
    assert np.isnan(found[1]).all()
    assert (error_db(found[::2], heard[:, 0]) < -10).all()
    seam = slice(9400, 10_600)
    assert (error_db(found[::2, seam], heard[:, 0, seam]) < -9).all()


def test_a_lone_steady_sound_is_not_taken_for_noise():
    rng = np.random.default_rng(1)
    heard = images(rng, [40], 4000, bursts=False)
    X = heard + 0.1 * rng.normal(size=heard.shape)
    found = separate_sounds(BOARD, RATE, 1e-12 * X, unit_vectors([[40]]))
    assert error_db(1e12 * found[0, 0], heard[0, 0]) < error_db(X[0, 0], heard[0, 0])


@pytest.mark.parametrize("n_samples", [1, 7, 100])
def test_short_and_silent_scenes_stay_finite(n_samples):
    X = np.random.default_rng(2).normal(size=(2, 4, n_samples)) * [[[0]], [[1]]]
    found = separate_sounds(BOARD, RATE, X, unit_vectors([[0, 90]] * 2))
    assert found.shape == (2, 2, n_samples)
    assert not found[0].any()
    assert np.isfinite(found).all()
