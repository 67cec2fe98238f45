"""Margins, against closed forms and against the errors that they promise to cover."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import skdoa
from skdoa import UCA, ULA, URA, SensorArray
from skdoa.bounds import crb
from skdoa.covariance import estimate_covariance
from skdoa.datasets import Simulator, operating_point
from skdoa.diagnostics._margin import margins
from skdoa.diagnostics._margin_interval import beside, mixture_radius
from skdoa.directions import direction_space

WHITE = Simulator(clean_share=1, doas=[20], n_sensors=8, n_snapshots=128, snr_db=15)


def margins_of(array, X, angles, elevation=None, **options):
    space = direction_space(array, None, elevation)
    return margins(space, X, space.to_vectors(angles), **options)


def errors_and_margins(simulator, estimator=skdoa.MUSICEstimator, n_scenes=400, **options):
    """Each reported source's distance from the nearest true one, and its margin."""
    scenes = simulator.sample(n_scenes, random_state=5)
    array, elevation = simulator.geometry, simulator.searched_elevation
    space = direction_space(array, None, elevation)
    truth = space.to_vectors(scenes.y)
    if estimator is None:
        angles = skdoa.load_pretrained(array=array).predict(scenes.X)
    else:
        fitted = estimator(array=array, elevation=elevation).fit(scenes.X)
        angles = fitted.predict(scenes.X, np.isfinite(truth[..., 0]).sum(axis=1))
    found = space.to_vectors(angles)
    present = np.isfinite(found[..., 0])
    apart = np.nan_to_num(space.distance(found[:, :, None], truth[:, None]), nan=180)
    margin = margins(space, scenes.X, found, robust=estimator is None, **options)
    assert np.array_equal(np.isfinite(margin), present)
    return apart.min(axis=2)[present], margin[present]


def assert_honest(errors, margin, lowest=0.85, highest=0.955):
    assert lowest <= np.mean(errors <= margin) <= highest
    assert np.median(margin) <= 1.5 * np.quantile(errors, 0.9)


@pytest.mark.parametrize("shift", [0, 1, 3, 30])
@pytest.mark.parametrize("n_angles", [1, 2])
def test_the_radius_is_the_noncentral_chi_quantile(shift, n_angles):
    unbiased = stats.chi.ppf(0.9, n_angles)
    expected = stats.ncx2.ppf(0.9, n_angles, shift**2 + 1e-9) ** 0.5
    found = beside(np.array([float(shift)]), np.array([unbiased]), n_angles)
    assert found == pytest.approx(expected, rel=0.025)


def test_the_radius_of_a_mixture_holds_nine_tenths_of_it():
    shares, deviations = np.array([0.8, 0.2]), np.array([1.0, 10.0])
    radius = mixture_radius(shares, deviations**2, 2 * deviations**4)
    assert shares @ stats.halfnorm.cdf(radius / deviations) == pytest.approx(0.9, abs=0.005)


@pytest.mark.parametrize("snr_db", [0, 30, 80])
def test_in_white_noise_the_margin_is_close_to_the_cramer_rao_interval(snr_db):
    margin = errors_and_margins(WHITE.replace(snr_db=snr_db), n_scenes=60)[1]
    bound = 1.645 * crb(ULA(8), [20], 10 ** (snr_db / 10), 1, 128).item() ** 0.5
    assert 0.95 < np.median(margin) / bound < 1.2


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"gain_error_db": 1, "phase_error_deg": 5},
        {"phase_error_deg": 5},
        {"gain_error_db": 1},
        {"doas": [-25, 30], "gain_error_db": 0.3, "phase_error_deg": 2, "snr_db": 25},
        {"doas": [0, 5]},
        {"n_sensors": 40, "n_snapshots": 24, "snr_db": 0},
        {"n_sensors": None, "array": URA(3, 3), "doas": [(40, 50)]},
        {"n_sensors": None, "array": URA(3, 3), "doas": [(0, 90)], "phase_error_deg": 5},
    ],
    ids=str,
)
def test_margins_cover_nine_in_ten(changes):
    # Errors of gain alone look like the errors of phase that usually go with them.
    highest = 0.99 if list(changes) == ["gain_error_db"] else 0.955
    errors, margin = errors_and_margins(WHITE.replace(**changes))
    assert 0.85 <= np.mean(errors <= margin) <= highest
    assert highest > 0.96 or np.median(margin) <= 1.5 * np.quantile(errors, 0.9)


def test_one_snapshot_is_covered():
    simulator = WHITE.replace(n_snapshots=1, constant_modulus_share=1, snr_db=20)
    assert_honest(*errors_and_margins(simulator, skdoa.BartlettEstimator))


@pytest.mark.parametrize("point", ["pair-12", "four-5", "circle-8"])
def test_the_default_is_covered_in_interference(point):
    assert_honest(*errors_and_margins(operating_point(point), None, 250))


@pytest.mark.parametrize("point", ["pair-12", "awgn-4"])
def test_a_margin_reaches_from_a_ghost_to_a_source(point):
    errors, margin = errors_and_margins(operating_point(point), n_scenes=150)
    assert np.quantile(errors, 0.9) > 4
    assert_honest(errors, margin, highest=0.97)


def test_a_loud_pulse_is_not_taken_for_interference():
    pulse = {"duty_cycle": 0.1, "snr_db": 35, "phase_error_deg": 2, "noise_spread_db": 3}
    margin = errors_and_margins(WHITE.replace(doas=[-30, 20], **pulse), n_scenes=40)[1]
    assert margin.max() < 1


def test_unequal_receivers_do_not_make_ghosts_of_weak_sources():
    simulator = WHITE.replace(doas=[-20, 30], snr_db=-3, noise_spread_db=1.5)
    assert np.quantile(errors_and_margins(simulator, n_scenes=100)[1], 0.97) < 3


def test_a_margin_comes_round_at_endfire_and_not_before():
    errors, margin = errors_and_margins(WHITE.replace(doas=[88], snr_db=0), n_scenes=100)
    assert np.mean(errors > 90) > 0.2
    assert np.mean(errors <= margin) > 0.85
    assert errors_and_margins(WHITE.replace(doas=[80]), n_scenes=40)[1].max() < 1


def test_more_sources_than_sensors_are_covered():
    array, doas = SensorArray(np.array([0, 1, 4, 6]) / 2), [-50, -22, 0, 21, 48]
    simulator = WHITE.replace(array=array, n_sensors=None, doas=doas, n_snapshots=1000, snr_db=10)
    X = simulator.sample(60, random_state=0).X
    angles = skdoa.MLEstimator(array=array, max_sources=5).fit(X).predict(X, 5)
    assert_honest(abs(angles - doas), margins_of(array, X, angles))


def test_a_margin_widens_with_a_neighbour_with_interference_and_with_errors():
    def typical(**changes):
        return np.median(errors_and_margins(WHITE.replace(**changes), n_scenes=40)[1])

    alone = typical()
    assert typical(doas=[20, 25]) > 2 * alone
    assert typical(phase_error_deg=5) > 2 * alone
    near = {"clean_share": 0, "snr_db": (-10, 10), "inr_db": 10, "sir_db": 5}
    assert typical(**near, interference_doa=25) > 1.5 * alone


def test_a_wrong_angle_gets_a_margin_that_reaches_the_source():
    X = WHITE.sample(20, random_state=0).X
    for wrong in (20.5, 23, 60):
        margin = margins_of(ULA(8), X, np.full((20, 1), wrong))
        assert np.median(margin) >= wrong - 20
        assert np.median(margin) < 1.3 * (wrong - 20) or wrong == 60


def test_an_array_s_own_error_is_counted():
    class Doubtful(SensorArray):
        response_error = 0.1

    array, X = Doubtful(ULA(8).positions), WHITE.replace(snr_db=40).sample(5, random_state=0).X
    # Half of the error is in phase, and a slope fitted to the phases has this deviation.
    slope = 0.1 / 2**0.5 / (np.pi * np.cos(np.radians(20)) * np.std(np.arange(8)) * 8**0.5)
    margin = margins_of(array, X, np.full((5, 1), 20.0))
    assert margin == pytest.approx(np.full((5, 1), 1.645 * np.degrees(slope)), rel=0.05)


@pytest.mark.parametrize("n_snapshots", [128, None])
def test_a_covariance_gives_the_margin_of_its_snapshots(n_snapshots):
    X = WHITE.sample(60, random_state=0).X
    angles = skdoa.MUSICEstimator().fit(X).predict(X, 1)
    options = {"precomputed": True, "n_snapshots": n_snapshots}
    ratio = margins_of(ULA(8), estimate_covariance(X), angles, **options)
    ratio /= margins_of(ULA(8), X, angles)
    assert np.nanmedian(ratio) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("n_sensors", "n_snapshots"), [(2048, 4), (2, 300_000), (200, 300)])
def test_the_largest_scenes_meet_the_bound(n_sensors, n_snapshots):
    noise = np.random.default_rng(0).normal(size=(1, n_sensors, 2 * n_snapshots)).view(complex)
    margin = margins_of(ULA(n_sensors), 20 + noise / 2**0.5, [[0.0]]).item()
    # Rife and Boorstyn's bound on the frequency of a tone.
    bound = (
        1.645
        * np.degrees((6 / (400 * n_snapshots * n_sensors * (n_sensors**2 - 1))) ** 0.5)
        / np.pi
    )
    assert 0.8 * bound < margin < 3 * bound


def test_gaps_in_a_record_do_not_narrow_a_margin():
    X = WHITE.sample(40, random_state=0).X
    angles = skdoa.MUSICEstimator().fit(X).predict(X, 1)
    padded = np.concatenate([X, np.zeros((40, 8, 512), X.dtype)], axis=2)
    ratio = margins_of(ULA(8), padded, angles) / margins_of(ULA(8), X, angles)
    assert np.nanmedian(ratio) == pytest.approx(1, abs=0.15)


def test_a_measured_line_is_covered(shared):
    recording = np.load(next((shared / "recordings/usrp-line").glob("*.npz")))
    array, X = ULA(4, float(recording["spacing"])), recording["X"]
    angles = skdoa.MUSICEstimator(array=array).fit(X).predict(X, 1)[:, :1]
    assert_honest(abs(angles[:, 0] - recording["y"].ravel()), margins_of(array, X, angles)[:, 0])


SPACES = [
    direction_space(ULA(2), None, None),
    direction_space(ULA(6), None, None),
    direction_space(ULA(6, 0.3), np.arange(-20.0, 21), None),
    direction_space(UCA(5, 0.3), None, None),
    direction_space(URA(2, 3), None, True),
    direction_space(SensorArray(0.3 * np.vstack([np.eye(3), [0, 0, 0]])), None, True),
]


@settings(max_examples=80, deadline=None, derandomize=True)
@given(
    space=st.sampled_from(SPACES),
    n_snapshots=st.sampled_from([1, 2, 3, 20, 300]),
    angles=st.lists(st.sampled_from([-90, 0, 1e-9, 37, 90, np.nan]), min_size=1, max_size=6),
    noise=st.sampled_from([0, 1e-3, 1]),
    scale=st.sampled_from([0, 1e-30, 1e30]),
)
def test_a_margin_is_finite_for_any_scene_and_ignores_its_gain(
    space, n_snapshots, angles, noise, scale
):
    rng, angles = np.random.default_rng(0), np.array([angles])
    vectors = space.clip(
        space.to_vectors(angles if space.n_angles == 1 else np.dstack([angles] * 2))
    )
    steering = space.steering(vectors)
    X = steering @ rng.normal(size=(angles.size, 2 * n_snapshots)).view(complex)
    X += noise * rng.normal(size=(steering.shape[1], 2 * n_snapshots)).view(complex)
    plain, scaled = margins(space, X, vectors), margins(space, X * scale, vectors)
    for margin in (plain, scaled):
        assert np.array_equal((margin > 0) & (margin <= 180), np.isfinite(angles))
    if scale and noise and np.isfinite(angles).sum() == 1:
        np.testing.assert_allclose(scaled, plain, rtol=0.02)
