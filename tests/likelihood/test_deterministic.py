import numpy as np
import pytest
from scipy.optimize import minimize

from skdoa import UCA, ULA, URA
from skdoa.directions import direction_space
from skdoa.likelihood import polish_deterministic


def coherent_covariance(space, angles, noise=0.0):
    """Return one scene's exact covariance, of sources with one waveform."""
    steering = space.steering(space.to_vectors(angles))
    wave = steering @ np.exp(2j * np.arange(len(angles)))
    return (np.outer(wave, wave.conj()) + noise * np.eye(len(wave)))[None]


@pytest.mark.parametrize(
    ("array", "elevation", "angles"),
    [
        (ULA(8), None, [-40.3, 5.1, 17.7]),
        (UCA(8, 0.6), None, [179.0, -120.4, 33.3]),
        (URA(4, 4), True, [[70.0, 45.0], [-100.0, 89.0]]),
    ],
)
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_polish_reaches_coherent_sources_exactly(array, elevation, angles, scale):
    space = direction_space(array, elevation=elevation)
    covariance = scale * coherent_covariance(space, angles)
    fit = polish_deterministic(space, covariance, space.to_vectors(np.add([angles], 2.5)))
    assert space.distance(fit.directions[0], space.to_vectors(angles)).max() < 1e-4
    np.testing.assert_allclose(fit.powers, scale, rtol=1e-5)


def test_absent_sources_and_silent_scenes_stay_as_they_are():
    space = direction_space(ULA(8))
    covariance = coherent_covariance(space, [-20, 30], 0.1) * np.array([1, 1, 0])[:, None, None]
    start = space.to_vectors([[-22, np.nan, 33], [np.nan] * 3, [5, 10, np.nan]])
    fit = polish_deterministic(space, covariance, start)
    expected = [[-20, np.nan, 30], [np.nan] * 3, [5, 10, np.nan]]
    np.testing.assert_allclose(space.to_angles(fit.directions), expected, atol=1e-3)
    np.testing.assert_allclose(fit.residual, [0.6, np.trace(covariance[1]).real, 0], atol=1e-6)


def test_a_source_held_at_an_edge_does_not_stall_the_other():
    space = direction_space(ULA(8), grid=np.arange(-30, 31))
    covariance = coherent_covariance(space, [20, 34], 0.01)

    def residual(angles):
        steering = space.array.steering(angles)
        return np.trace(covariance[0] - steering @ np.linalg.pinv(steering) @ covariance[0]).real

    best = minimize(residual, [15, 29], bounds=[(-30, 30)] * 2, tol=1e-14).x
    fit = polish_deterministic(space, covariance, space.to_vectors([[15, 29]]))
    assert best[1] == 30
    np.testing.assert_allclose(space.to_angles(fit.directions[0]), best, atol=0.01)
