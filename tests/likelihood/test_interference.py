"""The fits behind the any-array network, against covariances whose parts are known."""

import numpy as np
import pytest

from skdoa import UCA, ULA
from skdoa.datasets import Simulator
from skdoa.directions import direction_space
from skdoa.likelihood import Manifold, condense, fit_point_sources, fit_with_interference, settle

RING = UCA(8, 0.55)
CIRCLE = Manifold(direction_space(RING))


def test_an_exact_covariance_gives_back_its_parts():
    steering = RING.steering([-100.3, 20.7])
    covariance = steering * [9, 2] @ steering.conj().T + 0.5 * np.eye(8)
    fit = fit_point_sources(CIRCLE, covariance[None], 2, n_polishing_steps=40)
    np.testing.assert_allclose(CIRCLE.space.to_angles(fit.directions), [[-100.3, 20.7]], atol=1e-3)
    np.testing.assert_allclose([*fit.powers[0], *fit.noise], [9, 2, 0.5], rtol=1e-3)


def test_a_step_of_one_radian_turns_the_phases_by_one_radian():
    start = CIRCLE.space.to_vectors([[35.0]])
    local = CIRCLE.linearize(start)
    moved = CIRCLE.steering(CIRCLE.move(start, local, np.full((1, 1, 1), 1e-5)))
    np.testing.assert_allclose(np.angle(moved / local.steering).std(), 1e-5, rtol=1e-3)
    np.testing.assert_allclose((moved - local.steering) / 1e-5, local.slopes[..., 0], atol=1e-3)


@pytest.mark.parametrize("n_snapshots", [40, 5000])
def test_condensing_keeps_the_covariance_and_skips_gaps(n_snapshots):
    X = 1e-9 * Simulator(array=RING, n_snapshots=n_snapshots).sample(2, 0).X.astype(complex)
    groups, _ = condense(np.dstack([X, np.zeros((2, 8, 7))]))
    covariance = groups.covariance() * groups.scale[:, None, None] ** 2
    np.testing.assert_allclose(covariance, X @ X.conj().swapaxes(1, 2) / n_snapshots, rtol=1e-6)
    assert groups.credited.tolist() == [n_snapshots] * 2


def test_spiky_interference_is_told_from_a_weaker_source():
    conditions = {"doas": [-40], "interference_doa": 25, "inr_db": 10, "sir_db": -8, "nu": 0.3}
    X = (
        Simulator(array=RING, n_snapshots=200, clean_share=0, rho=0.85, **conditions)
        .sample(20, 0)
        .X
    )
    fit = fit_with_interference(CIRCLE, condense(X)[0], 4)
    angles = CIRCLE.space.to_angles(fit.directions)
    assert np.abs(angles[:, 0] - 25).max() < 4
    assert np.abs(angles[np.arange(20), fit.powers.argmax(axis=1)] + 40).max() < 2
    assert np.median(np.exp(-fit.spread)) == pytest.approx(0.85, abs=0.04)


def test_settling_clears_the_ghosts_round_a_loud_source():
    rng, line = np.random.default_rng(0), Manifold(direction_space(ULA(8)))
    parts = rng.standard_normal((10, 10, 100, 2)).view(complex)[..., 0] / 2**0.5
    X = ULA(8).steering([-17.8, 25.3]) * [10**3.5, 10**0.5] @ parts[:, :2] + parts[:, 2:]
    snapshots = condense(X)[0]
    fit = settle(line, snapshots, fit_with_interference(line, snapshots))
    power_db = np.sort(10 * np.log10(fit.powers[:, 1:] * snapshots.scale[:, None] ** 2), axis=1)
    np.testing.assert_allclose(np.median(power_db[:, -2:], axis=0), [10, 70], atol=1)
    assert np.median(power_db[:, -3]) < 0
