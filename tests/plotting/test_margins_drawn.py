import numpy as np
import pytest

from skdoa import URA, MUSICEstimator
from skdoa.datasets import make_doa
from skdoa.directions import direction_space, great_circle_distance
from skdoa.plotting import SkyMapDisplay, SpectrumDisplay

pytest.importorskip("matplotlib").use("agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pytest.importorskip("matplotlib.pyplot").close("all")


def shaded(display):
    spans = [patch.get_paths()[0].vertices[:, 0] for patch in display.ax_.collections]
    return np.array(sorted((span.min(), span.max()) for span in spans))


def test_each_margin_stays_with_its_estimate_and_comes_round_the_circle():
    display = SpectrumDisplay.from_predictions(
        np.arange(-180, 181), None, estimates=[178, np.nan, -30], margins=[5, np.nan, 1]
    )
    np.testing.assert_allclose(shaded(display), [(-180, -177), (-31, -29), (173, 180)])


def test_an_estimator_s_margin_is_shaded():
    X, _ = make_doa(1, doas=[10], clean_share=1, snr_db=0, random_state=0)
    estimator = MUSICEstimator().fit(X)
    found = estimator.detect(X)
    expected = found.angles[0, 0] + np.array([[-1, 1]]) * found.margin[0, 0]
    np.testing.assert_allclose(shaded(SpectrumDisplay.from_estimator(estimator, X)), expected)


@pytest.mark.parametrize("centre", [(179, 30), (60, 88)])
def test_a_ring_lies_at_the_margin_from_its_estimate(centre):
    grid = direction_space(URA(3, 3), None, True).grid
    display = SkyMapDisplay.from_predictions(
        grid, None, estimates=[(np.nan, np.nan), centre], margins=[np.nan, 7]
    )
    turn, radius = display.ax_.lines[0].get_xydata()[:-1].T
    ring = np.column_stack([np.degrees(turn), 90 - radius])
    np.testing.assert_allclose(great_circle_distance(ring, centre), 7)


@pytest.mark.parametrize("margins", [[1], [1, -1]])
def test_margins_must_match_the_estimates(margins):
    with pytest.raises(ValueError, match="for each of the 2"):
        SpectrumDisplay(grid=[0, 1, 2], spectrum=None, estimates=[0, 1], margins=margins)
