"""Learning a response: its accuracy, its own account of it, and sweeps that went wrong."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import skdoa
from skdoa import MeasuredArray
from skdoa.arrays import SweepWarning
from skdoa.directions import unit_vectors

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=SweepWarning):
        return MeasuredArray.from_sweep(*arguments, **options)


def test_a_dense_sweep_gives_the_true_response(ring, error_of):
    error = error_of(ring.measured, ring.truth.steering)
    assert error < 0.01 < 0.3 < error_of(ring.nominal, ring.truth.steering)
    assert error / 2 < ring.measured.response_error < 3 * error
    assert ring.measured.left_out_error < 0.3 < 3 < ring.measured.errors.before.std()
    assert ring.measured.echo_level == 0


@pytest.mark.parametrize("n_angles", [1, 2, 3, 6, 12])
def test_few_angles_do_no_worse_than_gains(ring, error_of, n_angles):
    X, y = ring.sweep[:: 36 // n_angles], ring.angles[:: 36 // n_angles]
    with pytest.warns(SweepWarning, match="too coarse"):
        measured = MeasuredArray.from_sweep(X, y, ring.nominal)
    with warnings.catch_warnings(action="ignore"):
        gains = skdoa.Calibrator(array=ring.nominal).fit(X, y).gains_[:, None]
    of_gains = error_of(ring.nominal, lambda azimuth: ring.truth.steering(azimuth) / gains)
    assert error_of(measured, ring.truth.steering) < 1.05 * of_gains


def test_six_angles_are_enough_for_gains_of_any_size(ring, physics, rng, error_of):
    truth = physics.Installed(ring.nominal.xyz, np.diag(3 * physics.gaussian(rng, 5)))
    y = ring.angles[::6]
    measured = MeasuredArray.from_sweep(truth.hear(rng, y), y, ring.nominal)
    assert error_of(measured, truth.steering) < 0.01


def test_the_left_out_error_is_that_of_a_fit_without_the_angle(ring):
    for row in (0, 9, 20):
        rest = np.arange(36) != row
        measured = MeasuredArray.from_sweep(ring.sweep[rest], ring.angles[rest], ring.nominal)
        beam = skdoa.BartlettEstimator(array=measured, n_sources=1).fit(ring.sweep)
        error = (beam.predict(ring.sweep[row])[0, 0] - ring.angles[row] + 180) % 360 - 180
        assert ring.measured.errors.after[row] == pytest.approx(error, abs=0.04)


def test_uneven_repeated_captures_of_any_level_and_length(ring, rng, error_of):
    y = np.r_[rng.uniform(0, 360, 55), [30] * 5]
    X = [
        10 ** rng.uniform(-8, 8) * ring.truth.hear(rng, [angle], n_snapshots=n)[0]
        for angle, n in zip(y, rng.integers(100, 400, len(y)), strict=True)
    ]
    assert error_of(MeasuredArray.from_sweep(X, y, ring.nominal), ring.truth.steering) < 0.03


def test_a_receivers_offset_is_not_the_source(ring, error_of):
    offset = np.array([[8], [-5j], [3], [6 + 6j], [-7]])
    measured = MeasuredArray.from_sweep(ring.sweep + offset, ring.angles, ring.nominal)
    assert error_of(measured, ring.truth.steering) < 0.01


def test_directional_elements_and_swapped_channels(ring, error_of):
    def true(azimuth):
        facing = np.cos(np.radians(azimuth - 72 * np.arange(5)[:, None]))
        return (ring.truth.steering(azimuth) * (0.6 + 0.4 * facing) ** 2)[[1, 0, 2, 3, 4]]

    measured = MeasuredArray.from_sweep(true(ring.angles).T, ring.angles, ring.nominal)
    assert error_of(measured, true) < 0.02


def test_echoes_are_averaged_and_not_learned(ring, rng, physics, error_of):
    y = np.arange(0, 360, 4.0)
    echoes = 0.2 * physics.gaussian(rng, len(y)) * ring.truth.steering(rng.uniform(0, 360, len(y)))
    measured = MeasuredArray.from_sweep((ring.truth.steering(y) + echoes).T, y, ring.nominal)
    assert error_of(measured, ring.truth.steering) < 0.1 < measured.response_error < 0.25


@pytest.mark.parametrize("slips", [{7: 10}, {7: 180}, {7: 10, 8: -10}, {3: 40, 15: -90, 30: 20}])
def test_wrong_labels_are_named_and_left_out(ring, error_of, slips):
    y = ring.angles.copy()
    y[list(slips)] += list(slips.values())
    first = min(slips)
    with pytest.warns(SweepWarning, match=f"capture {first}, labelled {y[first]}°, looks like"):
        measured = MeasuredArray.from_sweep(ring.sweep, y, ring.nominal)
    assert np.flatnonzero(~measured.errors.used).tolist() == sorted(slips)
    assert measured.errors.after[first] == pytest.approx(ring.angles[first] - y[first], abs=1) or (
        abs(measured.errors.after[first]) == pytest.approx(180, abs=1)
    )
    assert error_of(measured, ring.truth.steering) < 0.02


def test_a_capture_with_the_source_off(ring, rng, physics):
    X = ring.sweep.copy()
    X[4], X[20] = physics.gaussian(rng, 5, 256), 0
    with pytest.warns(SweepWarning, match="capture 4, .* no source; capture 20, .* no source"):
        assert MeasuredArray.from_sweep(X, ring.angles, ring.nominal).left_out_error < 1


@pytest.mark.parametrize(
    ("relabel", "said"),
    [
        (lambda y: -y, "azimuths negated"),
        (lambda y: y + 90, "turned by about -90°"),
        (np.random.default_rng(0).permutation, "No smooth response"),
    ],
)
def test_labels_that_are_all_wrong(ring, relabel, said):
    with pytest.warns(SweepWarning) as caught:
        MeasuredArray.from_sweep(ring.sweep, relabel(ring.angles), ring.nominal)
    assert any(said in str(warning.message) for warning in caught)


def test_a_ring_taken_for_the_default_line(ring):
    with pytest.warns(SweepWarning) as caught:
        MeasuredArray.from_sweep(ring.sweep, ring.angles)
    assert any("taken to be a line" in str(warning.message) for warning in caught)


def test_part_of_the_circle_is_learned_and_the_rest_flagged(ring, rng, error_of):
    measured = MeasuredArray.from_sweep(ring.sweep[18:], ring.angles[18:], ring.nominal)
    assert error_of(measured, ring.truth.steering, np.arange(171.0)) < 0.015
    assert measured.covers(unit_vectors([-4, 5, 174])).all()
    assert not measured.covers(unit_vectors([-7, -90, 178, 90], [0, 0, 0, 30])).any()
    X = ring.truth.hear(rng, [85, -90])
    with pytest.warns(UserWarning, match="sweep has no data"):
        found = skdoa.BartlettEstimator(array=measured, n_sources=1).fit(X).detect(X)
    assert ["uncovered" in flags for flags in found.flags] == [False, True]


def test_a_hole_is_uncovered_but_one_missing_angle_is_not(ring):
    kept = ~np.isin(ring.angles, [-100, 20, 30, 40, 50])
    measured = quietly(ring.sweep[kept], ring.angles[kept], ring.nominal)
    assert measured.covers(unit_vectors([-100, 12, 35])).tolist() == [True, True, False]


def test_two_angles(physics, rng, error_of):
    nominal = skdoa.URA(2, 3, 0.4)
    truth = physics.Installed.draw(nominal.xyz, 5, n_scatterers=1)
    y = np.stack(np.meshgrid(np.arange(0, 360, 20), np.arange(10, 90, 15)), -1).reshape(-1, 2)
    measured = MeasuredArray.from_sweep(truth.hear(rng, *y.T), y, nominal)
    between = rng.uniform([-180, 15], [180, 90], (12, 2))
    assert error_of(measured, truth.steering, *between.T) < 0.03
    assert measured.covers(unit_vectors(*between.T)).all()
    assert not measured.covers(unit_vectors([0, 100], [0, -50])).any()
    X = truth.hear(rng, *between.T)
    music = skdoa.MUSICEstimator(array=measured, n_sources=1, elevation=True).fit(X)
    assert skdoa.directions.great_circle_distance(music.predict(X)[:, 0], between).max() < 1


@settings(max_examples=5)
@given(st.permutations(range(12)), st.integers(0, 2**16))
def test_order_and_each_captures_scale_do_not_matter(ring, error_of, order, seed):
    X, y = ring.sweep[::3, :, :64], ring.angles[::3]
    scales = np.exp(np.random.default_rng(seed).normal(size=(12, 1, 2)).view(complex))
    first, second = (
        quietly(X, y, ring.nominal),
        quietly((X * scales)[order], y[order], ring.nominal),
    )
    assert error_of(first, second.steering) < 1e-3


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda X, y: (X, y[:-1]), "35 rows"),
        (lambda X, y: (X[:, :4], y), "4 sensors"),
        (lambda X, y: (X.real, y), "sample_rate"),
        (lambda X, y: (X * np.nan, y), "NaN"),
        (lambda X, y: (X, y * np.nan), "exactly one source"),
        (lambda X, y: (X, np.c_[0 * y, y]), "elevation beyond"),
        (lambda X, y: (X * [[1], [1], [0], [1], [1]], y), "Channel 2 shares no signal"),
        (
            lambda X, y: (np.stack([np.roll(X[:, n], n, 1) for n in range(5)], 1), y),
            "start together",
        ),
    ],
)
def test_bad_sweeps_are_refused(ring, change, said):
    with pytest.raises(ValueError, match=said):
        MeasuredArray.from_sweep(*change(ring.sweep, ring.angles), ring.nominal)


def test_too_many_sensors_are_refused():
    with pytest.raises(ValueError, match="at most 256 sensors"):
        MeasuredArray.from_sweep(np.full((3, 300, 2), 1j), [0, 10, 20], skdoa.ULA(300))


def test_calibrator_says_when_gains_do_not_explain_a_sweep(ring, physics, rng):
    with pytest.warns(UserWarning, match="Gains do not explain this sweep"):
        assert skdoa.Calibrator(array=ring.nominal).fit(ring.sweep, ring.angles).fit_error_ > 0.05
    gains = np.exp(1j * np.arange(5.0) ** 2)
    y = rng.uniform([-180, 0], [180, 70], (20, 2))
    X = physics.Installed(ring.nominal.xyz, np.diag(gains)).hear(rng, *y.T, snr_db=0)
    calibrator = skdoa.Calibrator(array=ring.nominal).fit(X, y)
    assert calibrator.gains_ == pytest.approx(gains, abs=0.05)


def test_a_sweep_of_elevation_alone(physics, rng):
    mast = skdoa.SensorArray([[0, 0, 0], [0, 0, 0.5], [0, 0, 1]])
    y = np.c_[np.zeros(13), np.arange(-60, 61, 10)]
    measured = MeasuredArray.from_sweep(
        physics.Installed.draw(mast.xyz, 1).hear(rng, *y.T), y, mast
    )
    assert measured.left_out_error < 1.5 < measured.errors.before.mean()
