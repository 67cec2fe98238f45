import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

import skdoa
from skdoa.datasets import make_doa
from skdoa.plotting import BearingTimeDisplay, SpectrumDisplay, SweepDisplay

X, y = make_doa(6, doas=[30], clean_share=1, snr_db=20, random_state=0)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(("polar", "angle"), [(False, 30), (True, np.pi / 6)])
def test_spectrum_marks_estimate_and_truth(polar, angle):
    pipeline = make_pipeline(skdoa.Calibrator(angle=30), skdoa.MUSICEstimator(n_sources=1)).fit(X)
    display = SpectrumDisplay.from_estimator(pipeline, X[0], y[0], polar=polar)
    curve, *marks = display.ax_.lines
    assert curve.get_xdata()[curve.get_ydata().argmax()] == pytest.approx(angle)
    assert_allclose([mark.get_xdata()[0] for mark in marks], [angle] * 2, rtol=0.01)


@pytest.mark.parametrize("method", [skdoa.MVDREstimator, skdoa.ESPRITEstimator])
def test_bearing_time(method):
    display = BearingTimeDisplay.from_estimator(
        method(n_sources=1).fit(X), X, times=np.arange(6) / 2
    )
    points = np.ma.compress_rows(display.ax_.collections[-1].get_offsets())
    assert_allclose(points, np.c_[np.arange(6) / 2, y], atol=0.1)
    assert (display.mesh_ is None) == (method is skdoa.ESPRITEstimator)


def test_sweep_sorts_its_points_and_keeps_names_as_text():
    row = {"estimator": r"_mine $\oops$", "metric": "scene_accuracy", "low": 0, "high": 1}
    rows = [row | {"snr": snr, "k": k, "value": snr / 10} for snr in (5, 1) for k in (8, 16)]
    with pytest.raises(ValueError, match="where"):
        SweepDisplay(rows, x="snr")
    display = SweepDisplay.from_rows(rows, x="snr", where={"k": 8})
    display.figure_.canvas.draw()
    assert_allclose(display.lines_[0].get_xydata(), [[1, 0.1], [5, 0.5]])
    assert "mine" in display.ax_.get_legend().get_texts()[0].get_text()
