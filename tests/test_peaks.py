import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from skdoa.peaks import find_peaks, refine_peaks


@settings(max_examples=200)
@given(st.lists(st.integers(0, 4), min_size=3, max_size=14).filter(lambda v: len(set(v)) > 1))
def test_agrees_with_scipy_on_ends_and_flat_tops(values):
    expected = signal.find_peaks([-1, *values, -1])[0] - 1
    positions, heights = find_peaks(np.array([values], float), np.arange(len(values)), 14)
    assert sorted(positions[~np.isnan(positions)]) == expected.tolist()
    assert (np.diff(heights[~np.isnan(heights)]) <= 0).all()


def test_flat_spectrum_has_no_peak():
    assert np.isnan(find_peaks(np.ones((1, 5)), np.arange(5), 2)[0]).all()


def test_circle_joins_the_ends():
    grid = np.arange(0, 360, 60)
    positions, _ = find_peaks(
        np.array([[3.0, 1, 0, 0, 1, 2], [2, 2, 0, 0, 1, 2]]), grid, 2, period=360
    )
    assert_array_equal(positions, [[0, np.nan], [0, np.nan]])


@given(st.floats(-180, 179.9))
def test_refinement_finds_the_maximum(truth):
    grid = np.arange(-180.0, 180)

    def lobe(angles):
        return np.exp(30 * np.cos(np.radians(angles - truth)))

    peaks, _ = find_peaks(lobe(grid)[None], grid, 1, period=360)
    assert_allclose(refine_peaks(peaks, grid, lobe, period=360), truth, atol=1e-3)
