import numpy as np
import pytest
from numpy.testing import assert_allclose

from skdoa import UCA, ULA, URA, SensorArray
from skdoa.bounds import crb

DOAS = np.array([-20.0, 35.0])


def jacobian(function, point):
    steps = 1e-5 * np.eye(len(point))
    return np.array([(function(point + step) - function(point - step)) / 2e-5 for step in steps])


def test_uncorrelated_matches_doatools():
    bound = crb(ULA(10), [-60, -7.5, 45], [2, 3, 1], 1, 100, kind="uncorrelated")
    published = [1.3757938e-5, 2.2173076e-6, 1.4740719e-5]
    assert_allclose(np.diag(bound) * np.radians(1) ** 2, published, rtol=1e-6)


@pytest.mark.parametrize("array", [ULA(6, 0.4), UCA(5, 0.5)])
def test_stochastic_matches_a_numerical_fisher_matrix(array):
    def sources(p):
        return np.array([[p[2], p[4] + 1j * p[5]], [p[4] - 1j * p[5], p[3]]])

    def covariance(p):
        a = array.steering(p[:2])
        return a @ sources(p) @ a.conj().T + p[6] * np.eye(len(a))

    point = np.array([*DOAS, 2, 1, 0.5, 0.7, 0.8])
    changes = np.linalg.inv(covariance(point)) @ jacobian(covariance, point)
    fisher = 50 * np.einsum("pij,qji->pq", changes, changes).real
    assert_allclose(
        crb(array, DOAS, sources(point), 0.8, 50), np.linalg.inv(fisher)[:2, :2], rtol=1e-5
    )


@pytest.mark.parametrize("array", [ULA(6, 0.4), UCA(5, 0.5)])
def test_deterministic_matches_a_numerical_fisher_matrix(array):
    def waveforms(p):
        return p[2:].view(complex).reshape(2, 4)

    point = np.r_[DOAS, np.random.default_rng(0).standard_normal(16)]
    changes = jacobian(lambda p: (array.steering(p[:2]) @ waveforms(p)).ravel(), point)
    fisher = 2 / 0.8 * (changes.conj() @ changes.T).real
    s = waveforms(point)
    bound = crb(array, DOAS, s @ s.conj().T / 4, 0.8, 4, kind="deterministic")
    assert_allclose(bound, np.linalg.inv(fisher)[:2, :2], rtol=1e-5)


@pytest.mark.parametrize(
    ("doas", "powers", "message"),
    [
        ([10, 10], 1, "infinite"),
        ([90], 1, "infinite"),
        ([0, 10], [1, -1], "positive"),
        ([0, 10], [1, 2, 3], "shape"),
        ([0, 10, 20, 30], 1, "more than 4 sensors"),
    ],
)
def test_refusals(doas, powers, message):
    with pytest.raises(ValueError, match=message):
        crb(ULA(4), doas, powers, 1, 10)


class Patterned(SensorArray):
    def steering(self, angles, elevation=None):
        gains = 1.5 + np.sin(np.radians(angles) + np.arange(self.n_sensors)[:, None])
        return gains * super().steering(angles, elevation)


SOLID = np.random.default_rng(0).uniform(0, 1, (7, 3))
PAIRS = np.array([[-120.0, 25.0], [35.0, 60.0]])


def gaussian_bound(covariance, point, n_angles):
    changes = np.linalg.inv(covariance(point)) @ jacobian(covariance, point)
    return np.linalg.inv(50 * np.einsum("pij,qji->pq", changes, changes).real)[:n_angles, :n_angles]


@pytest.mark.parametrize("array", [URA(3, 4), UCA(6, 0.5), SensorArray(SOLID), Patterned(SOLID)])
@pytest.mark.parametrize("kind", ["stochastic", "uncorrelated", "deterministic"])
def test_two_angles_match_a_numerical_fisher_matrix(array, kind):
    def steering(p):
        return array.steering(p[0:4:2], p[1:4:2])

    def sources(p):
        cross = p[7] + 1j * p[8] if len(p) > 7 else 0
        return np.array([[p[5], cross], [np.conj(cross), p[6]]])

    def covariance(p):
        return steering(p) @ sources(p) @ steering(p).conj().T + p[4] * np.eye(array.n_sensors)

    if kind == "deterministic":
        point = np.r_[PAIRS.ravel(), np.random.default_rng(0).standard_normal(200)]
        changes = jacobian(
            lambda p: (steering(p) @ p[4:].view(complex).reshape(2, 50)).ravel(), point
        )
        expected = np.linalg.inv(2 / 0.8 * (changes.conj() @ changes.T).real)[:4, :4]
        s = point[4:].view(complex).reshape(2, 50)
        power = s @ s.conj().T / 50
    else:
        point = np.r_[PAIRS.ravel(), 0.8, 2, 1, [0.5, 0.7] if kind == "stochastic" else []]
        expected, power = gaussian_bound(covariance, point, 4), sources(point)
    assert_allclose(crb(array, PAIRS, power, 0.8, 50, kind), expected, rtol=1e-4, atol=1e-8)


def test_a_known_elevation_shrinks_a_ring():
    lifted = crb(UCA(6, 1.0), DOAS, 1, 1, 10, elevation=60)
    assert_allclose(lifted, crb(UCA(6, 0.5), DOAS, 1, 1, 10), atol=1e-12)


@pytest.mark.parametrize(
    ("array", "direction"), [(URA(3, 3), [10, 90]), (URA(3, 3), [10, 0]), (ULA(6), [10, 40])]
)
def test_an_angle_that_cannot_be_measured_is_refused(array, direction):
    with pytest.raises(ValueError, match="infinite"):
        crb(array, [direction], 1, 1, 10)
