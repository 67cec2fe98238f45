import numpy as np
import pytest
from numpy.testing import assert_allclose

from skdoa import UCA, ULA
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
