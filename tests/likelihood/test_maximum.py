import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from skdoa import UCA, ULA, URA, SensorArray
from skdoa.bounds import crb
from skdoa.directions import direction_space
from skdoa.likelihood import maximize_likelihood, most_sources
from skdoa.likelihood._descent import Point
from skdoa.likelihood._stochastic import correlated, uncorrelated

SPARSE = SensorArray(np.array([0, 1, 2, 3, 7, 11]) / 2)


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def exact(steering, sources, noise=1.0):
    return steering @ sources @ steering.conj().T + noise * np.eye(len(steering))


def cost(model, covariance):
    return np.linalg.slogdet(model)[1] + np.trace(np.linalg.solve(model, covariance)).real


@pytest.mark.parametrize(
    ("criterion", "sources", "kind"),
    [
        (uncorrelated, np.diag([3, 0.5]), "uncorrelated"),
        (correlated, np.array([[3, 0.8j], [-0.8j, 0.5]]), "stochastic"),
    ],
)
def test_curvature_at_the_truth_is_the_inverse_of_the_bound(criterion, sources, kind):
    space, angles = direction_space(UCA(6, 0.5)), [10, 45]
    covariance = exact(space.array.steering(angles), sources)
    point = Point(space.to_vectors([angles]), np.log(np.diag(sources).real)[None])
    there = criterion(space, (covariance / np.trace(covariance).real)[None], point)
    bound = np.degrees(1) ** 2 * np.linalg.inv(there.hessian[0])[:2, :2]
    assert_allclose(bound, crb(space.array, angles, sources, 1.0, 1, kind), rtol=1e-6)
    assert_allclose(there.gradient, 0, atol=1e-7)


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_stochastic_fit_agrees_with_a_general_optimizer(correlation):
    rng, space = np.random.default_rng(0), direction_space(ULA(5))
    mixing = np.array([[2, 0], [correlation, np.sqrt(1 - correlation**2)]])
    X = space.array.steering([-10, 12]) @ mixing @ gaussian(rng, 2, 100) + gaussian(rng, 5, 100)
    covariance = X @ X.conj().T / 100

    def objective(p):
        root = np.array([[p[2], 0], [bool(correlation) * (p[5] + 1j * p[6]), p[3]]])
        return cost(exact(space.array.steering(p[:2]), root @ root.conj().T, p[4] ** 2), covariance)

    best = minimize(objective, [-10, 12, 2, 1, 1, 0.5, 0], tol=1e-9).x
    fit = maximize_likelihood(space, covariance[None], 2, n_snapshots=100)
    assert fit.uncorrelated[0] == (not correlation)
    assert_allclose(space.to_angles(fit.directions[0]), best[:2], atol=0.005)


def test_deterministic_fit_is_never_beaten_by_an_exhaustive_search():
    rng, space = np.random.default_rng(1), direction_space(UCA(5, 0.45))
    steering = space.array.steering(rng.uniform(-180, 180, (40, 2)))
    X = 3 * steering @ gaussian(rng, 40, 2, 1) @ gaussian(rng, 40, 1, 20) + gaussian(rng, 40, 5, 20)
    covariance = X @ X.conj().swapaxes(1, 2) / 20
    pairs = space.array.steering(list(itertools.combinations(range(-180, 180, 2), 2)))
    every = np.einsum("pij,nji->np", pairs @ np.linalg.pinv(pairs), covariance, optimize=True).real
    fit = maximize_likelihood(space, covariance, 2, "deterministic", 20)
    found = space.steering(fit.directions)
    explained = np.einsum("nij,nji->n", found @ np.linalg.pinv(found), covariance).real
    # In log-likelihood: a difference of a few is within chance, and is not searched for.
    assert ((every.max(axis=1) - explained) * 20 / fit.noise).max() < 3


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(1, 8), st.integers(0, 2**16), st.floats(-30, 30))
def test_an_exact_covariance_gives_back_its_sources(n_sources, seed, log_gain):
    rng, space = np.random.default_rng(seed), direction_space(SPARSE)
    sines = np.sort(rng.choice(np.linspace(-0.85, 0.85, 10), n_sources, replace=False))
    angles = np.degrees(np.arcsin(sines + rng.uniform(-0.02, 0.02, n_sources)))
    powers, gain = rng.uniform(1, 10, n_sources), 10**log_gain
    covariance = gain * exact(SPARSE.steering(angles), np.diag(powers))
    fit = maximize_likelihood(space, covariance[None], n_sources, n_snapshots=10**6)
    order = np.argsort(-powers)
    assert_allclose(space.to_angles(fit.directions[0]), angles[order], atol=0.01)
    assert_allclose([*fit.powers[0], *fit.noise], gain * np.append(powers[order], 1), rtol=0.01)


def test_too_high_a_count_splits_no_source_in_two():
    space, angles = direction_space(SPARSE), np.linspace(-55, 55, 7)
    covariance = exact(SPARSE.steering(angles), 10 * np.eye(7))
    fit = maximize_likelihood(space, covariance[None], 10, n_snapshots=1000)
    assert_allclose(np.sort(space.to_angles(fit.directions[0, :7])), angles, atol=0.05)
    assert_allclose(fit.powers[0], [10] * 7 + [0] * 3, atol=0.2)


@pytest.mark.parametrize(
    ("array", "elevation", "most"),
    [
        (ULA(8), None, 7),
        (SPARSE, None, 11),
        (
            SensorArray(SPARSE.positions + np.random.default_rng(0).normal(0, 0.002, (6, 2))),
            None,
            11,
        ),
        (ULA(300), None, 299),
        (ULA(6, 0.01), None, 5),
        (SensorArray(np.array([0, 1, 6, 9, 11, 13]) / 2), None, 13),
        (UCA(5, 0.4), None, 10),
        (UCA(6, 0.5), None, 9),
        (URA(3, 3), True, 8),
        (SensorArray([[0, y / 2, z / 2] for y in range(4) for z in range(4)]), None, 3),
    ],
)
def test_the_coarray_sets_the_most_sources(array, elevation, most):
    space = direction_space(array, elevation=elevation)
    assert most_sources(space) == most
    with pytest.raises(ValueError, match=f"coarray.*at most {most} sources"):
        maximize_likelihood(space, np.eye(array.n_sensors)[None], most + 1)
