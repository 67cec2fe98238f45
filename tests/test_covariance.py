import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skdoa import ULA
from skdoa.covariance import METHODS, estimate_covariance, spatial_smoothing
from skdoa.datasets import make_doa


def unit(matrix):
    return matrix / np.trace(matrix).real * len(matrix)


def test_sample_matches_numpy():
    x = make_doa(1, random_state=0)[0][0].astype(complex)
    x -= x.mean(axis=1, keepdims=True)
    assert_allclose(estimate_covariance(x)[0], np.cov(x, bias=True))


def test_tyler_recovers_the_shape_under_cauchy_tails():
    X, _ = make_doa(
        1,
        n_sensors=4,
        n_snapshots=20_000,
        n_sources=0,
        clean_share=0,
        inr_db=80,
        rho=0.8,
        texture="student-t",
        nu=0.01,
        interference_doa=0,
        random_state=0,
    )
    expected = 0.8 ** abs(np.subtract.outer(range(4), range(4)))
    assert_allclose(unit(estimate_covariance(X, "tyler")[0]), expected, atol=0.02)
    assert abs(unit(estimate_covariance(X, "sign")[0]) - expected).max() > 0.05


@pytest.mark.parametrize("method", METHODS[1:])
def test_one_outlier_barely_moves_a_robust_estimate(method):
    x = make_doa(1, n_sensors=4, n_snapshots=200, doas=[10], clean_share=1, random_state=0)[0][0]
    spiked = x.copy()
    spiked[:, 0] = 1e4 * ULA(4).steering(-50)[:, 0]
    before, after = (unit(estimate_covariance(data, method)[0]) for data in (x, spiked))
    assert abs(before - after).max() < 0.1


@pytest.mark.parametrize("method", METHODS)
def test_few_and_silent_snapshots(method):
    X, _ = make_doa(3, n_sensors=8, n_snapshots=3, random_state=0)
    X[1], X[2, :, 1] = 0, 0
    batch = estimate_covariance(X, method)
    assert_allclose(
        np.einsum("nii->n", batch).real / 8, np.mean(abs(X) ** 2, axis=(1, 2)), rtol=1e-5
    )
    assert_allclose(batch[0], estimate_covariance(X[0], method)[0])


def test_smoothing_restores_rank():
    coherent = ULA(8).steering([0, 20, 50]).sum(axis=1, keepdims=True)
    assert np.linalg.matrix_rank(spatial_smoothing(coherent @ coherent.conj().T, 5)) == 3


def peak_bytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@pytest.mark.parametrize("method", METHODS)
def test_a_long_record_is_not_copied(method):
    record = np.random.default_rng(0).standard_normal((8, 400_000), np.float32).view(np.complex64)
    assert peak_bytes(lambda: estimate_covariance(record, method)) < record.nbytes / 2


def test_many_scenes_need_little_beyond_their_result():
    X = np.random.default_rng(0).standard_normal((5000, 16, 32)).view(complex)
    assert peak_bytes(lambda: estimate_covariance(X)) < 1.2 * X.nbytes


def test_interleaved_channels_give_the_same_covariance():
    samples = np.random.default_rng(0).normal(size=(2, 700, 10)).view(complex).swapaxes(1, 2)
    assert_allclose(estimate_covariance(samples), samples @ samples.conj().mT / 700, atol=1e-12)
