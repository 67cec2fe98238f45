import csv
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skdoa.cli import main
from skdoa.plotting import PointCloudDisplay
from skdoa.radar import PointCloudEstimator, write_dca1000

TARGETS = [[2, 9, 30, 10], [4, 0, -20, 0]]
NAMES = ("range", "velocity", "azimuth", "elevation")


@pytest.fixture
def radar(cfg, config, mix, tmp_path, capsys):
    def run(*flags, gains=1):
        write_dca1000(tmp_path / "adc.bin", [mix(config, TARGETS, 100) * gains] * 2, config)
        words = ["radar", tmp_path / "adc.bin", "--config", cfg(), "--board", "awr1843", *flags]
        return main(list(map(str, words))), *capsys.readouterr()

    return run


def test_each_format_has_a_row_for_each_point(radar, tmp_path):
    status, out, err = radar("--format", "json", "--plot", tmp_path / "a.png", "--plot-frame", 1)
    rows = list(map(json.loads, out.splitlines()))
    assert status == 0 and "warning" not in err and (tmp_path / "a.png").stat().st_size
    assert [row["frame"] for row in rows] == [0, 0, 1, 1]
    assert_allclose([[row[name] for name in NAMES] for row in rows], TARGETS * 2, atol=0.5)
    assert_allclose([rows[0][axis] for axis in "xyz"], [1.706, 0.985, 0.347], atol=0.02)
    table = list(csv.DictReader(radar("--format", "csv")[1].splitlines()))
    assert [float(row["margin"]) for row in table] == [row["margin"] for row in rows]
    assert len(radar("--remove-clutter")[1].splitlines()) == 3


def test_a_calibration_is_made_and_used(radar, tmp_path):
    gains, path = np.exp(0.5j * np.arange(12) ** 2)[:, None], tmp_path / "cal.json"
    assert radar("--reflector", 4, -20, "-o", path, gains=gains)[0] == 0
    row = json.loads(
        radar("--calibration", path, "--format", "json", gains=gains)[1].split("\n")[0]
    )
    assert_allclose([row[name] for name in NAMES], TARGETS[0], atol=0.5)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--reflector", 4], "-o FILE"),
        (["-o", "points.csv"], "--format csv"),
        (["--false-alarm-rate", 0.5], "--false-alarm-rate must be"),
        (["--plot-frame", 1], "without --plot"),
    ],
)
def test_a_wrong_flag_is_refused(radar, flags, message):
    status, out, err = radar(*flags)
    assert status == 2 and not out and message in err


def test_the_plot_has_left_on_the_left(config, mix):
    estimator = PointCloudEstimator(config).fit()
    display = PointCloudDisplay.from_estimator(estimator, mix(config, TARGETS), TARGETS)
    assert_allclose(display.points_.get_offsets(), [[0.985, 1.706], [-1.368, 3.759]], atol=0.05)
    assert display.axes_[1].xaxis_inverted()
    assert not len(PointCloudDisplay.from_estimator(estimator, mix(config, [])).cloud)
