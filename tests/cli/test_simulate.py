from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

from skdoa import ULA

FIXTURES = Path(__file__).parents[1] / "fixtures"
QUIET = "--scenes 3 --snapshots 32 --snr 40 --seed 0"
MUSIC = "--method music --sources 1"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("solid.csv", np.random.default_rng(0).uniform(0, 0.25, (6, 3)), delimiter=",")


def simulate(cli, line):
    status, _, err = cli("simulate", *line.split())
    assert status == 0, err


def directions(rows):
    return [[*row["angles"], *row.get("elevations", [])] for row in rows]


@pytest.mark.parametrize(
    ("file", "scenario", "search", "expected"),
    [
        ("a.npz", "--sensors 5 --circle 0.12 --frequency 868e6 --angles -130", "", [-130]),
        ("a.mat", "--panel 3 4 --angles 70 --elevations 45", "--elevation", [70, 45]),
        ("a.npz", "--panel 3 3 --angles 70 --elevation 45", "--elevation", [70, 45]),
        (
            "a.npz",
            "--positions solid.csv --frequency 1e9 --angles 160 --elevations -30",
            "--elevation",
            [160, -30],
        ),
    ],
)
def test_the_file_carries_its_array(cli, results, file, scenario, search, expected):
    simulate(cli, f"{file} {scenario} {QUIET}")
    rows, warned = results(f"{file} {MUSIC} {search}")
    assert_allclose(directions(rows), [expected] * 3, atol=0.3)
    assert not warned


def test_drawn_directions_fill_the_arrays_view(cli):
    simulate(cli, "sky.mat --panel 2 3 --elevation 30 60 --scenes 300 --seed 0")
    sky = scipy.io.loadmat("sky.mat")
    assert_allclose(np.nanmin(sky["y"], axis=(0, 1)), [-180, 30], atol=3)
    assert_allclose(np.nanmax(sky["y"], axis=(0, 1)), [180, 60], atol=3)
    assert sky["elevation"].ravel().tolist() == [30, 60]
    simulate(cli, "ring.npz --sensors 16 --circle 0.1 --frequency 2997924580 --scenes 300 --seed 0")
    with np.load("ring.npz") as ring:
        assert np.nanmax(ring["y"]) > 170
        assert_allclose(np.linalg.norm(ring["positions"], axis=1), 1)


def test_a_line_is_written_in_the_first_format(cli):
    simulate(cli, "line.npz --sensors 4 --spacing 0.4 --scenes 3")
    with np.load("line.npz") as new, np.load(FIXTURES / "v1-dataset.npz") as old:
        assert set(new) == set(old)
        assert (new["skdoa_format_version"], ULA(4, float(new["spacing"]))) == (1, ULA(4, 0.4))


def test_format_2_opens(results):
    rows, _ = results(f"{FIXTURES / 'v2-dataset.npz'} {MUSIC} --elevation")
    assert_allclose(directions(rows), [[70, 45]] * 3, atol=0.5)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--sensors 5 --circle 0.1", "--frequency"),
        ("--frequency 1e9", "does not apply"),
        ("--circle 0.1 --frequency 1e9 --spacing 0.4", "--spacing"),
        ("--panel 3 3 --sensors 8", "has 9"),
        ("--panel 3 3 --angles 1 2 --elevations 30", "one value for each"),
        ("--elevation", "line"),
    ],
)
def test_refusals(refusal, flags, message):
    assert message in refusal("simulate", "a.npz", *flags.split())
    assert not Path("a.npz").exists()
