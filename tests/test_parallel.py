import threading

import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import skdoa
from skdoa._parallel import one_blas_thread
from skdoa.datasets import make_doa


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


pytestmark = pytest.mark.skipif(not blas_threads(), reason="this BLAS has no thread setting")


def on_one_and_two_threads(compute):
    # Stated outright, so that the test also bites on a machine with one core.
    for n_threads in (1, 2):
        with threadpool_limits(n_threads, "blas"):
            yield compute()
            assert blas_threads() == {n_threads}


@pytest.mark.parametrize("size", [(16, 16), (64, 500)], ids=str)
def test_blas_threads_change_no_digit(beamspace, size):
    def scenes():
        return make_doa(3, n_sensors=size[0], n_snapshots=size[1], random_state=0)[0]

    assert_array_equal(*on_one_and_two_threads(scenes))
    X = scenes()
    for estimator in (beamspace, skdoa.MVDREstimator(covariance="tyler").fit(X)):
        assert_array_equal(*on_one_and_two_threads(lambda e=estimator: e.spectrum(X)))


def test_overlapping_threads_leave_the_limit_as_they_found_it():
    inside, may_leave = threading.Event(), threading.Event()

    def stay():
        with one_blas_thread():
            inside.set()
            may_leave.wait()

    other = threading.Thread(target=stay)
    with threadpool_limits(2, "blas"):
        with one_blas_thread():
            other.start()
            inside.wait()
        may_leave.set()
        other.join()
        assert blas_threads() == {2}
