import numpy as np
import pytest
from numpy.testing import assert_allclose

from skdoa import UCA, ULA, AmbiguityWarning, SensorArray
from skdoa.directions import direction_space


def search_grid(array, grid):
    space = direction_space(array, grid)
    space.warn_if_ambiguous()
    return space.grid


def test_sign_convention():
    assert_allclose(ULA(3).steering(30)[:, 0], [1, 1j, -1], atol=1e-12)
    assert_allclose(SensorArray([[0, 0], [0.25, 0]]).steering(0)[:, 0], [1, 1j], atol=1e-12)
    assert_allclose(UCA(4, 0.25).steering(90)[:, 0], [1, 1j, 1, -1j], atol=1e-12)


@pytest.mark.parametrize(
    ("array", "ends"),
    [
        (ULA(8), (-90, 90)),
        (ULA(2, 0.1), (-90, 90)),
        (ULA(86), (-90, 90)),
        (ULA(8, 1.0), (-30, 30)),
        (UCA(8, 0.6), (-180, 179)),
        (UCA(5, 0.2), (-180, 179)),
        (SensorArray([0, 1, 3, 7]), (-30, 30)),
        (SensorArray([0, 0.5, 2, 3]), (-90, 90)),
        (SensorArray([[0, 0], [0.5, 0], [1.5, 0]]), (0, 180)),
    ],
)
def test_default_grid_covers_what_the_array_tells_apart(array, ends):
    grid = search_grid(array, None)
    assert_allclose(grid[[0, -1]], ends)
    assert np.diff(grid).max() <= min(1, np.degrees(1 / array.aperture) / 6) + 1e-9
    assert_allclose(search_grid(array, grid), grid)


@pytest.mark.parametrize(
    ("array", "grid"),
    [
        (ULA(8, 0.8), np.arange(-90, 91)),
        (ULA(16, 0.6), np.arange(-70, 71)),
        (ULA(8), np.arange(-180, 180)),
        (UCA(4, 2**-0.5), None),
    ],
)
def test_ambiguous_grid_warns(array, grid):
    with pytest.warns(AmbiguityWarning, match="look alike"):
        search_grid(array, grid)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ULA(10**9), "at most 2048"),
        (lambda: ULA(4, 0), "spacing"),
        (lambda: SensorArray(np.zeros((3, 2))), "share one x and y"),
        (lambda: SensorArray([[0, 0], [1e6, 0], [0, 1e6]]).default_grid(), "wavelengths"),
        (lambda: search_grid(ULA(4), [3, 2, 1]), "ascend"),
        (lambda: search_grid(ULA(4), np.linspace(0, 1, 100_001)), "limit"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()
