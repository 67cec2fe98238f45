import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import skdoa
from skdoa import UCA, ULA, AmbiguityWarning, SensorArray
from skdoa.bounds import crb
from skdoa.datasets import make_doa, operating_point
from skdoa.metrics import hausdorff_distance, matched_rmse, resolution_probability, rmsd

SPECTRAL = [skdoa.BartlettEstimator, skdoa.MVDREstimator, skdoa.MUSICEstimator, skdoa.SBLEstimator]
ROOTING = [skdoa.RootMUSICEstimator, skdoa.ESPRITEstimator]
ALL = SPECTRAL + ROOTING
every_method = pytest.mark.parametrize("method", ALL)


def clean(doas, n_scenes=5, snr_db=20, **options):
    options = {"n_snapshots": 100} | options
    return make_doa(n_scenes, doas=doas, snr_db=snr_db, clean_share=1, random_state=0, **options)


def worst_error(estimator, X, y):
    return hausdorff_distance(y, estimator.fit(X).predict(X)).max()


@pytest.mark.parametrize("method", ALL[1:])
@pytest.mark.parametrize("n_sensors", [4, 16, 20, 33])
def test_exact_covariance_gives_exact_angles(method, n_sensors):
    a = ULA(n_sensors).steering([-31.37, 12.62])
    R = a @ a.conj().T + 1e-4 * np.eye(n_sensors)
    error = worst_error(method(covariance="precomputed", n_snapshots=100), R, [[-31.37, 12.62]])
    assert error < (0.1 if method is skdoa.SBLEstimator else 1e-3)


@pytest.mark.parametrize("method", [skdoa.MUSICEstimator, skdoa.RootMUSICEstimator])
@pytest.mark.parametrize("snr_db", [20, 50])
def test_near_the_cramer_rao_bound(method, snr_db):
    X, y = clean([-20.4, 25.7], 500, snr_db, n_sensors=10)
    bound = np.diag(crb(ULA(10), y[0], 10 ** (snr_db / 10), 1, 100)).mean() ** 0.5
    assert matched_rmse(y, method(n_sources=2).fit(X).predict(X)) == pytest.approx(bound, rel=0.15)


def test_robust_covariance_resolves_what_the_sample_cannot():
    scenes = operating_point("pair-12").sample(4000, 0)

    def resolved(**params):
        music = skdoa.MUSICEstimator(n_sources=2, **params).fit(scenes.X)
        return resolution_probability(scenes.y, music.predict(scenes.X))

    assert resolved() < 0.4
    assert resolved(covariance="sign") >= 0.75
    assert min(resolved(covariance="tyler"), resolved(covariance="huber")) > 0.55


def test_student_t_loss_beats_gaussian_in_spiky_interference():
    scenes = operating_point("pair-12").sample(60, 0)
    gaussian, student = (
        skdoa.SBLEstimator(n_sources=2, loss=loss).fit(scenes.X).score(scenes.X, scenes.y)
        for loss in ("gaussian", "student-t")
    )
    assert student > gaussian + 0.2


@pytest.mark.parametrize("method", [*SPECTRAL[:2], skdoa.SBLEstimator])
def test_spectrum_is_power_per_sensor(method):
    X, _ = clean([10], 1, 30, n_snapshots=4000)
    estimator = method(n_sources=1).fit(X)
    assert estimator.spectrum(3 * X)[0, estimator.grid_ == 10] == pytest.approx(9000, rel=0.06)


@pytest.mark.parametrize("method", SPECTRAL)
@pytest.mark.parametrize(
    ("array", "doas"),
    [
        (UCA(12, 0.9), [-179.7, 70.3]),
        (UCA(12, 0.9), [179.8]),
        (SensorArray(np.random.default_rng(0).uniform(-1, 1, (10, 3))), [-120.5, 33.3]),
    ],
)
def test_other_geometries(method, array, doas):
    assert worst_error(method(array=array), *clean(doas, 2, array=array)) < 1.5


@pytest.mark.parametrize("method", ROOTING)
def test_ula_only_methods_name_the_array(method):
    with pytest.raises(ValueError, match=f"{method.__name__} needs .*ULA.*UCA"):
        method(array=UCA(16, 1)).fit(clean([0])[0])


@every_method
@pytest.mark.parametrize("covariance", ["sample", "sign", "huber", "tyler"])
def test_eight_sensors_and_three_snapshots(method, covariance):
    X, y = clean([-30, 20], snr_db=35, n_sensors=8, n_snapshots=3)
    assert worst_error(method(covariance=covariance), X, y) < 4


@every_method
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_no_noise(method, dtype):
    waveforms = np.exp(2j * np.pi * np.outer([1, 3], np.arange(40)) / 40)
    X = (ULA(12).steering([-33.3, 20.6]) @ waveforms).astype(dtype)
    assert worst_error(method(), X, [[-33.3, 20.6]]) < (0.3 if method in SPECTRAL[::3] else 1e-3)


@pytest.mark.parametrize("method", [*ALL[1:3], *ROOTING])
def test_complex64_at_80_db(method):
    assert worst_error(method(), *clean([-10.3, -7.1], snr_db=80)) < 0.01


@every_method
@pytest.mark.parametrize("angle", [-78, 85])
def test_steep_source_gives_one_angle(method, angle):
    assert worst_error(method(), *clean([angle, 10], snr_db=30)) < 2


@every_method
@pytest.mark.parametrize("angle", [-60, 60])
def test_source_on_the_end_of_the_grid(method, angle):
    assert worst_error(method(grid=np.arange(-60, 61)), *clean([angle])) < 0.2


def test_source_near_endfire_does_not_appear_at_the_other_end():
    X, _ = clean([80], 1)
    angles = skdoa.BartlettEstimator(n_sources=2).fit(X).predict(X)[0, :2]
    assert angles.min() > -80


@pytest.mark.parametrize("method", ALL[1:])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_smoothing_finds_both_coherent_sources(method, noise):
    rng = np.random.default_rng(0)
    waveform, hiss = np.split(rng.standard_normal((9, 400)).view(complex), [1])
    X = ULA(8).steering([0, -25]) @ [[1], [0.2]] * waveform + noise * hiss
    assert worst_error(method(subarray_size=6, forward_backward=True), X, [[-25, 0]]) < 0.5


@every_method
def test_aliasing_is_named_and_a_sector_settles_it(method):
    array = ULA(8, 0.8)
    X, y = clean([40], array=array)
    with pytest.warns(AmbiguityWarning, match="alias"):
        method(array=array).fit(X).predict(X)
    assert worst_error(method(array=array, grid=np.arange(0, 71)), X, y) < 0.2


@pytest.mark.parametrize("method", ROOTING)
def test_narrow_spacing_gives_no_impossible_angle(method):
    X, _ = clean([60], n_sensors=8)
    angles = method(array=ULA(8, 0.2), n_sources=1).fit(X).predict(X)
    assert not (abs(angles) > 89).any()


def test_more_sources_than_peaks_are_padded():
    X, _ = clean([5], 1)
    angles = skdoa.BartlettEstimator(grid=np.arange(0, 11)).fit(X).predict(X, n_sources=3)
    assert_allclose(angles[0], [5] + [np.nan] * 7, atol=0.05)


@every_method
def test_white_covariance_has_no_source(method):
    estimator = method(covariance="precomputed", n_snapshots=100).fit(np.eye(6))
    assert estimator.predict_count(np.eye(6)) == 0


def test_rank_below_the_count_warns():
    X, _ = clean([-20, 0, 20], n_snapshots=2)
    with pytest.warns(UserWarning, match="rank"):
        skdoa.MUSICEstimator(n_sources=3).fit(X).predict(X)


def test_one_snapshot():
    X, y = clean([-20, 30], snr_db=40, n_snapshots=1, n_sensors=32, constant_modulus_share=1)
    assert worst_error(skdoa.MVDREstimator(n_sources=2), X, y) < 0.3
    assert worst_error(skdoa.MVDREstimator(n_sources=2, diagonal_loading=0), X, y) < 0.3
    with pytest.warns(UserWarning, match="One snapshot cannot be counted"):
        skdoa.MVDREstimator().fit(X).predict(X)


def test_covariance_and_snapshots_are_not_confused():
    X, _ = clean([10], n_snapshots=16)
    R = skdoa.covariance.estimate_covariance(X)
    with pytest.raises(ValueError, match="looks like covariances"):
        skdoa.MUSICEstimator().fit(R)
    for snapshots in (X, X[..., :9]):
        with pytest.raises(ValueError, match="look like snapshots"):
            skdoa.MUSICEstimator(covariance="precomputed").fit(snapshots)
    with pytest.raises(ValueError, match="n_snapshots"):
        skdoa.MDLEnumerator(covariance="precomputed").fit(R).predict(R)


@pytest.mark.parametrize(
    ("enumerator", "price"), [(skdoa.MDLEnumerator, np.log(30) / 2), (skdoa.AICEnumerator, 1)]
)
def test_counts_follow_wax_and_kailath(enumerator, price):
    X, _ = make_doa(100, n_sensors=8, n_snapshots=30, random_state=0)
    expected = []
    for x in X.astype(complex):
        values = np.linalg.svd(x, compute_uv=False) ** 2
        fit = [
            30 * (8 - k) * (np.log(values[k:].mean()) - np.log(values[k:]).mean()) for k in range(8)
        ]
        expected.append(np.argmin([fit[k] + price * k * (16 - k) for k in range(8)]))
    assert len(set(expected)) > 3
    assert enumerator().fit(X).score(X, expected) == 1
    assert_array_equal(enumerator(max_sources=1).fit(X).predict(X) <= 1, True)


def test_count_from_an_enumerator_or_for_each_scene():
    X, y = clean([-40, 0, 30], 30, n_sources=(0, 3))
    music = skdoa.MUSICEstimator(n_sources=skdoa.MDLEnumerator(covariance="huber")).fit(X)
    assert music.score(X, y) == 1
    assert (
        rmsd(y, skdoa.ESPRITEstimator(n_sources=1).fit(X).predict(X, (~np.isnan(y)).sum(1))) < 0.1
    )


@pytest.mark.parametrize("method", [*ALL[:3], *ROOTING])
def test_threads_and_chunks_do_not_change_the_answer(method):
    X, _ = make_doa(1100, random_state=0)
    threaded = method(n_jobs=2).fit(X).predict(X)
    assert_allclose(threaded[-20:], method().fit(X).predict(X[-20:]), atol=1e-6)


@given(st.sampled_from(ALL), st.sampled_from(["sample", "tyler"]), st.integers(0, 1000))
def test_mirroring_the_array_negates_the_angles(method, covariance, seed):
    X, _ = make_doa(1, doas=[-17.2, 41.4], clean_share=1, snr_db=15, random_state=seed)
    estimator = method(n_sources=2, covariance=covariance).fit(X)
    assert_allclose(estimator.predict(X.conj())[0, :2], -estimator.predict(X)[0, 1::-1], atol=1e-4)
