import tracemalloc
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skdoa import UCA, ULA, SensorArray
from skdoa.datasets import AnyULASimulator, IdleOptionWarning, Simulator, make_doa, operating_point

INTERFERENCE = {"n_sources": 0, "clean_share": 0, "random_state": 0}


def pooled_covariance(X):
    return np.einsum("nik,njk->ij", X, X.conj(), dtype=complex) / (len(X) * X.shape[2])


def test_covariance_is_the_papers():
    X, _ = make_doa(
        4000,
        n_sensors=6,
        doas=[20],
        sir_db=-3,
        inr_db=7,
        rho=0.8,
        nu=1,
        interference_doa=-35,
        clean_share=0,
        random_state=0,
    )
    lag = np.subtract.outer(np.arange(6), np.arange(6))
    source = np.exp(1j * np.pi * lag * np.sin(np.radians(20)))
    clutter = 0.8 ** abs(lag) * np.exp(1j * np.pi * lag * np.sin(np.radians(-35)))
    assert_allclose(
        pooled_covariance(X), 10**0.4 * source + 10**0.7 * clutter + np.eye(6), atol=0.12
    )


def test_covariance_on_a_circle():
    X, _ = make_doa(
        4000, array=UCA(5, 0.4), inr_db=10, rho=0.8, nu=5, interference_doa=130, **INTERFERENCE
    )
    turn = 2 * np.pi * np.arange(5) / 5
    a = np.exp(2j * np.pi * 0.4 * np.cos(turn - np.radians(130)))
    chord = 2 * 0.4 * abs(np.sin(np.subtract.outer(turn, turn) / 2))
    expected = 10 * 0.8 ** (2 * chord) * np.outer(a, a.conj()) + np.eye(5)
    assert_allclose(pooled_covariance(X), expected, atol=0.2)


@pytest.mark.parametrize(
    ("texture", "nu", "mean_square"),
    [("k", 0.5, 1 + 1 / 0.5), ("k", 2, 1 + 1 / 2), ("gaussian", 0.5, 1), ("student-t", 6, 6 / 5)],
)
def test_fourth_moment(texture, nu, mean_square):
    with warnings.catch_warnings(action="ignore", category=IdleOptionWarning):
        X, _ = make_doa(20_000, n_sensors=2, inr_db=60, nu=nu, texture=texture, **INTERFERENCE)
    power = abs(X.astype(complex)) ** 2 / 1e6
    assert power.mean() == pytest.approx(1, rel=0.02)
    assert (power**2).mean() == pytest.approx(2 * mean_square, rel=0.06)


def test_texture_is_drawn_once_a_snapshot():
    X, _ = make_doa(5000, n_sensors=2, inr_db=60, nu=1, rho=0, **INTERFERENCE)
    power = abs(X.astype(complex)) ** 2 / 1e6
    assert (power[:, 0] * power[:, 1]).mean() == pytest.approx(2, rel=0.1)
    assert (power[:, 0, 1:] * power[:, 0, :-1]).mean() == pytest.approx(1, rel=0.1)


def test_default_mix():
    X, y, params = make_doa(20_000, n_snapshots=2, random_state=0, return_params=True)
    assert (X.dtype, X.shape, y.shape) == (np.complex64, (20_000, 16, 2), (20_000, 4))
    kind = params["kind"]
    assert_allclose(
        [np.mean(kind == k) for k in ("clean", "near", "uniform")], [0.1, 0.09, 0.81], atol=0.008
    )
    assert_allclose(
        np.bincount((~np.isnan(y)).sum(1)) / len(y), [0, 0.25, 0.25, 0.25, 0.25], atol=0.01
    )
    assert_array_equal(y, np.sort(y, axis=1))
    assert np.nanmax(abs(y)) < 60
    assert np.nanmax(abs(y - params["interference_doa"][:, None])[kind == "near"]) <= 8
    assert_array_equal(np.isnan(params["interference_doa"]), kind == "clean")
    drawn = [
        (params["rho"], 0.7, 0.95),
        (params["nu"], 0.1, 1.5),
        (params["inr_db"], 0, 10),
        (params["sir_db"], -10, 10),
        (params["snr_db"][kind == "clean"], -10, 10),
        (y[kind == "uniform"], -60, 60),
        (params["interference_doa"], -60, 60),
    ]
    for values, low, high in drawn:
        assert stats.kstest(values[~np.isnan(values)], "uniform", (low, high - low)).pvalue > 1e-3


def test_returned_powers_are_those_in_the_data():
    X, _, params = make_doa(
        30, n_snapshots=8000, n_sensors=5, nu=2, random_state=0, return_params=True
    )
    expected = (
        1
        + np.nansum(10 ** (params["snr_db"] / 10), 1)
        + np.nan_to_num(10 ** (params["inr_db"] / 10))
    )
    assert_allclose((abs(X) ** 2).mean(axis=(1, 2)), expected, rtol=0.06)


def test_powers_follow_their_sources_when_sorted():
    scenes = Simulator(doas=[30, -30], power_offsets_db=[0, 10], snr_db=20, clean_share=1).sample(
        500, 0
    )
    heard = abs(np.linalg.pinv(ULA(16).steering([-30, 30])) @ scenes.X) ** 2
    assert_allclose(heard.mean(axis=(0, 2)), [1000, 100], rtol=0.05)
    assert_allclose(scenes.params["snr_db"][0], [30, 20])


def test_count_point_takes_the_first_offsets():
    scenes = operating_point("count").sample(200, 0)
    offsets = scenes.y - scenes.params["interference_doa"][:, None]
    found = {tuple(row[~np.isnan(row)].round(6)) for row in offsets}
    assert found == {(15,), (-15, 15), (-30, -15, 15), (-30, -15, 15, 30)}


def recovered_waveforms(**options):
    X, _ = make_doa(
        20, n_snapshots=2000, doas=[-30, 10], snr_db=80, clean_share=1, random_state=0, **options
    )
    return np.linalg.pinv(ULA(16).steering([-30, 10])) @ X / 1e4


@pytest.mark.parametrize("correlation", [0, 0.6, 1])
def test_source_correlation(correlation):
    s = recovered_waveforms(correlation=correlation)
    assert abs((s[:, 0] * s[:, 1].conj()).mean(1)).mean() == pytest.approx(correlation, abs=0.03)


def test_constant_modulus():
    assert_allclose(abs(recovered_waveforms(constant_modulus_share=1)), 1, atol=1e-3)


def test_sensor_errors_multipath_and_several_interferers():
    loud = {
        "doas": [0],
        "snr_db": 80,
        "clean_share": 1,
        "constant_modulus_share": 1,
        "random_state": 0,
    }
    X, _ = make_doa(
        3000, n_snapshots=1, gain_error_db=2, phase_error_deg=10, error_correlation=0.5, **loud
    )
    ratio = X[:, 1:] / X[:, :-1]
    assert np.std(20 * np.log10(abs(X))) == pytest.approx(2, rel=0.03)
    assert np.angle(ratio, deg=True).var() == pytest.approx(2 * 10**2 * (1 - 0.5), rel=0.05)
    X, _ = make_doa(3000, n_snapshots=1, multipath_db=-10, **loud)
    assert np.mean(abs(X / 1e4) ** 2) == pytest.approx(1.2, abs=0.02)
    X, _ = make_doa(3000, n_interferers=3, inr_db=10, **INTERFERENCE)
    assert np.mean(abs(X) ** 2) == pytest.approx(31, rel=0.03)


def test_duty_cycle():
    on = abs(recovered_waveforms(constant_modulus_share=1, duty_cycle=0.3)) > 0.5
    assert_array_equal(on.sum(axis=2), 600)
    assert (on[:, 0] & on[:, 1]).mean() == pytest.approx(0.3**2, abs=0.06)
    assert_array_equal((abs(recovered_waveforms(duty_cycle=0)) > 1e-3).sum(axis=2), 1)


def test_receiver_faults():
    loud = {"doas": [0], "snr_db": 80, "clean_share": 1, "n_snapshots": 200, "random_state": 0}

    def beyond_first_eigenvalue(**options):
        X = make_doa(300, **loud, **options)[0].astype(complex)
        values = np.linalg.eigvalsh(X @ X.conj().swapaxes(1, 2)) / (200 * 16 * 1e8)
        return values[:, :-1].sum(axis=1).mean()

    # Outside the source's own direction lies 15/16 of a random signature.
    assert beyond_first_eigenvalue(spur_db=-20) == pytest.approx(0.01 * 15 / 16, rel=0.05)
    assert beyond_first_eigenvalue(jitter_deg=5) == pytest.approx(
        np.radians(5) ** 2 * 15 / 16, rel=0.03
    )
    assert beyond_first_eigenvalue(multipath_db=-20) < 1e-6
    diffuse = beyond_first_eigenvalue(multipath_db=-20, multipath_coherence=0.75)
    assert diffuse == pytest.approx(2 * 0.01 * 0.25 * 15 / 16, rel=0.06)
    X, _ = make_doa(
        100, n_snapshots=1000, n_sources=0, clean_share=1, noise_spread_db=3, random_state=0
    )
    assert np.std(10 * np.log10(np.mean(abs(X) ** 2, axis=2))) == pytest.approx(3, rel=0.05)


def test_seed_fixes_the_scenes():
    assert_array_equal(make_doa(5, random_state=1)[0], make_doa(5, random_state=1)[0])
    assert (make_doa(5, random_state=1)[0] != make_doa(5, random_state=2)[0]).all()


def test_any_ula_covers_many_sizes():
    shapes = np.array([AnyULASimulator().sample(4, seed).X.shape for seed in range(150)])
    assert shapes[:, 1].min() == 4 and 64 < shapes[:, 1].max() <= 128
    assert shapes[:, 2].min() == 1 and shapes[:, 2].max() > 256


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_sensors": 4, "n_sources": 4}, "more than 4 sensors"),
        ({"rho": 1.2}, "rho"),
        ({"sir_db": (5, -5)}, "upper end of sir_db"),
        ({"sir_db": [1, 2, 3]}, "pair"),
        ({"doas": [0], "n_sources": 2}, "doas needs"),
        ({"relative": True}, "needs doas"),
        ({"array": ULA(4), "n_sensors": 5}, "array has 4"),
        ({"texture": "t"}, "student-t"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        Simulator(**options)


def test_memory_follows_the_scenes_on_a_large_array():
    panel = SensorArray(np.mgrid[:12, :12].reshape(2, -1).T / 2)
    tracemalloc.start()
    make_doa(200, array=panel, n_snapshots=1, random_state=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # One covariance matrix for each scene would be 33 MB.
    assert peak < 12e6


def test_a_sparse_line_may_have_a_source_for_each_baseline():
    ruler = SensorArray(np.array([0, 1, 4, 6]) / 2)
    assert np.isfinite(make_doa(1, array=ruler, n_sources=6)[1]).sum() == 6
    with pytest.raises(ValueError, match="Lower n_sources"):
        Simulator(array=ruler, n_sources=7)
