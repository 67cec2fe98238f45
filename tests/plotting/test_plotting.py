import os
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

import skdoa
from skdoa.datasets import make_doa
from skdoa.plotting import BearingTimeDisplay, History, SkyMapDisplay, SpectrumDisplay, SweepDisplay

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


PANEL = skdoa.URA(4, 4)
SKY_X, SKY_Y = make_doa(4, array=PANEL, doas=[[70, 45]], clean_share=1, snr_db=20, random_state=0)


def brightest(mesh):
    corners = mesh.get_coordinates()
    row, column = np.unravel_index(mesh.get_array().argmax(), mesh.get_array().shape)
    return corners[row : row + 2, column : column + 2].mean(axis=(0, 1))


@pytest.mark.parametrize(("grid", "place"), [(None, [np.radians(70), 45]), ([0, 45, 90], [70, 45])])
def test_sky_map_is_brightest_under_its_marks(grid, place):
    bartlett = skdoa.BartlettEstimator(array=PANEL, elevation=True, grid=grid, n_sources=1)
    display = SkyMapDisplay.from_estimator(bartlett.fit(SKY_X), SKY_X[0], SKY_Y[0])
    assert (display.ax_.name == "polar") == (grid is None)
    marks = [marks.get_offsets()[0] for marks in display.ax_.collections[1:]]
    assert_allclose([brightest(display.mesh_), *marks], [place] * 3, rtol=0.03)


def test_both_angles_against_time():
    bartlett = skdoa.BartlettEstimator(array=PANEL, elevation=True, n_sources=1).fit(SKY_X)
    display = BearingTimeDisplay.from_estimator(bartlett, SKY_X, SKY_Y)
    panels = (display.ax_, display.mesh_, 70), (display.elevation_ax_, display.elevation_mesh_, 45)
    for ax, mesh, angle in panels:
        assert brightest(mesh)[1] == pytest.approx(angle, abs=3)
        assert_allclose(np.ma.compress_rows(ax.collections[-1].get_offsets())[:, 1], angle, atol=1)


def test_history_thins_a_long_recording_evenly():
    music, history = skdoa.MUSICEstimator(n_sources=1).fit(X), History(max_scenes=8)
    for start in range(0, 30, 6):
        history.add(music, X, music.predict(X), times=start + np.arange(6))
    display = history.plot()
    assert display.times.tolist() == list(range(0, 30, 4))
    assert (display.grid[display.spectra.argmax(axis=1)] == 30).all()


@pytest.mark.parametrize("name", [os.fsdecode(b"caf\xe9.npy"), "a\x01\x1b[2J $\\oops$.npy"])
def test_any_file_name_makes_a_valid_svg(cli, tmp_path, name):
    try:
        np.save(tmp_path / name, X)
    except (OSError, UnicodeError):
        pytest.skip("this file system refuses the name")
    picture = tmp_path / f"{name}.svg"
    status, _, err = cli("estimate", tmp_path / name, "--method", "music", "--plot", picture)
    assert (status, "warning" in err) == (0, False), err
    assert ElementTree.parse(picture).getroot().tag.endswith("svg")
