import csv
import signal
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import skdoa
from skdoa.datasets import make_doa
from skdoa.metrics import hausdorff_distance

COMMAND = [sys.executable, "-m", "skdoa"]
MUSIC = ("--method", "music")


def record(doas=(-20, 30), **options):
    options = {"n_sensors": 8, "n_snapshots": 400} | options
    return make_doa(1, doas=doas, clean_share=1, snr_db=20, random_state=0, **options)[0][0]


@pytest.fixture
def capture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", record())
    return "a.npy"


def test_classical_work_does_not_load_tensorflow(capture):
    script = (
        "import sys, skdoa, skdoa.cli; skdoa.DAFCEstimator();"
        "assert skdoa.cli.main(['estimate', 'a.npy', '--method', 'mvdr']) == 0;"
        "assert not {'tensorflow', 'keras', 'matplotlib'} & set(sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_demo_is_quiet_and_draws(tmp_path):
    result = subprocess.run(
        [*COMMAND, "demo", "--plot", tmp_path / "d.png"], capture_output=True, text=True
    )
    assert result.stderr == f"skdoa: wrote {tmp_path / 'd.png'}\n"
    beamspace, mvdr, music = map(float, result.stdout.splitlines()[-1].split()[-3:])
    assert beamspace > 0.6 > 0.3 > max(mvdr, music)
    assert (tmp_path / "d.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "method", ["beamspace", "mvdr", "bartlett", "music", "root-music", "esprit", "sbl"]
)
def test_methods(estimate, capture, method):
    assert_allclose(
        estimate(capture, "--method", method, "--plot", "p.svg")[0], [-20, 30], atol=0.6
    )


def test_default_is_the_network_and_says_how_it_read(cli, capture):
    status, out, err = cli("estimate", capture, "--snapshots", 150, "--format", "csv")
    rows = list(csv.DictReader(out.splitlines()))
    assert (status, [row["count"] for row in rows]) == (0, ["2", "2"])
    assert (
        float(rows[1]["angle_2"]) == pytest.approx(30, abs=0.2)
        and float(rows[1]["confidence_2"]) > 0.5
    )
    assert all(words in err for words in ("rows are sensors", "beamspace", "last 100 samples"))


def test_geometry_flags(estimate, capture):
    assert_allclose(estimate(capture, *MUSIC, "--conjugate")[0], [-30, 20], atol=0.1)
    assert_allclose(estimate(capture, *MUSIC, "--channels", "2:8")[0], [-20, 30], atol=0.1)
    np.save("narrow.npy", record(array=skdoa.ULA(8, 0.25)))
    assert_allclose(estimate("narrow.npy", "--spacing", 0.25)[0], [-20, 30], atol=0.2)
    circle = skdoa.UCA(8, 0.6)
    np.save("circle.npy", record([-120, 100], array=circle).T)
    np.savetxt("circle.txt", circle.positions / 2)
    found = estimate(
        "circle.npy", "--positions", "circle.txt", "--frequency", 599.585e6, "--plot", "p.png"
    )
    assert_allclose(found[0], [-120, 100], atol=0.2)


def test_nan_scenes_are_reported_and_the_rest_keep_their_numbers(cli, estimate, capture):
    x = record()
    x[3, 150] = np.nan
    np.save("gap.npy", x)
    arguments = ("gap.npy", *MUSIC, "--snapshots", 100, "--plot", "p.png")
    assert list(estimate(*arguments)) == [0, 2, 3]
    assert "skipped scene 1" in cli("estimate", *arguments)[2]


def test_huge_scene_is_streamed_to_the_same_answer(estimate, refusal, capture, monkeypatch):
    expected = estimate(capture, *MUSIC)
    monkeypatch.setattr("skdoa.finder._stream._MAX_SCENE_VALUES", 100)
    assert estimate(capture, *MUSIC) == expected
    assert "--snapshots" in refusal("estimate", capture, *MUSIC, "--covariance", "tyler")


def test_calibration(cli, estimate, refusal, capture):
    faults = np.exp(2j * np.pi * np.random.default_rng(0).random((8, 1)))
    np.save("beacon.npy", (record([10]) * faults).conj())
    np.save("field.npy", (record() * faults).conj())
    assert cli("calibrate", "beacon.npy", "--angle", 10, "--conjugate", "-o", "cal.json")[0] == 0
    arguments = ("field.npy", *MUSIC, "--calibration", "cal.json")
    assert_allclose(estimate(*arguments, "--conjugate")[0], [-20, 30], atol=0.1)
    assert_allclose(estimate(*arguments, "--conjugate", "--channels", "3:")[0], [-20, 30], atol=0.2)
    assert "--conjugate" in refusal("estimate", *arguments)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_simulate_train_estimate(cli, estimate, capture, suffix):
    scenario = ("--sensors", 6, "--spacing", 0.4, "--angles", 25, "--snr", 20, "--seed", 0)
    assert cli("simulate", f"s.{suffix}", "--scenes", 64, *scenario)[0] == 0
    assert (
        cli("train", f"s.{suffix}", "--method", "fc", "--width", 0.05, "--epochs", 30, "--seed", 0)[
            0
        ]
        == 0
    )
    assert skdoa.load("s.skdoa").array_ == skdoa.ULA(6, 0.4)
    assert_allclose(
        np.abs(list(estimate(f"s.{suffix}", "--model", "s.skdoa", "--sources", 1).values())), 25
    )


def test_train_on_a_simulator(cli, capture):
    assert (
        cli("train", "m.skdoa", "--method", "fc", "--width", 0.03, "--sensors", 5, "--epochs", 1)[0]
        == 0
    )
    assert skdoa.load("m.skdoa").n_features_in_ == 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("estimate missing.npy", "does not exist"),
        ("estimate a.npy --method guess", "invalid choice"),
        ("estimate a.npy --method music --sources 8", "more than 8 sensors"),
        ("estimate a.npy --snapshots 500", "too few"),
        ("estimate a.npy --snapshots 0", "at least 1"),
        ("estimate a.npy --hop 5", "snapshots too"),
        ("estimate a.npy --channels 0:9", "only 8 channels"),
        ("estimate a.npy --channels 0,1,5", "unevenly"),
        ("estimate a.npy --channels 3", "at least 2"),
        ("estimate a.npy --sensors 5", "5 sensors were stated"),
        ("estimate a.npy --spacing nan", "--spacing"),
        ("estimate a.npy --band 1 2", "Give --sample-rate"),
        ("estimate a.npy --scan", "Give --sample-rate"),
        ("estimate a.npy --band 2e6 3e6 --sample-rate 1e6", "outside the capture"),
        ("estimate a.npy --band 0 10 --sample-rate 1e6", "too short"),
        ("estimate a.npy --grid 30 10", "rising"),
        ("estimate a.npy --elevation 1 2 3", "LOW HIGH"),
        ("estimate a.npy --elevation", "line"),
        ("estimate a.npy --method esprit --elevation", "does not apply"),
        ("estimate a.npy --method evidence", "for sound"),
        ("estimate a.npy --compass nan", "--compass"),
        ("estimate a.npy --model a.npy", "damaged"),
        ("estimate a.npy --plot nowhere/p.png", "folder does not exist"),
        ("estimate a.npy --plot p.doc", ".png"),
        ("calibrate a.npy --angle 0 -o a.npy", "overwritten"),
        ("simulate a.npy --scenes 1000000000", "limit"),
        ("simulate a.npy --sensors 100000", "2048"),
        ("train a.npy", "labelled scenes"),
    ],
)
def test_mistakes_get_one_line_and_harm_nothing(refusal, capture, tmp_path, arguments, message):
    before = (tmp_path / capture).read_bytes()
    assert message in refusal(*arguments.split())
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("status", [141, 130])
def test_closed_pipe_and_interrupt_end_quietly(capture, status):
    np.save("long.npy", record(n_snapshots=400_000))
    arguments = [
        *COMMAND,
        "estimate",
        "long.npy",
        "--method",
        "bartlett",
        "--sources",
        "1",
        "--snapshots",
        "8",
    ]
    with subprocess.Popen(
        arguments,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        process.stdout.readline()
        if status == 130:
            process.send_signal(signal.SIGINT)
            process.stdout.read()
        process.stdout.close()
        assert (len(process.stderr.readlines()), process.wait()) == (1, status)


def test_measured_radar(estimate, shared):
    found = estimate(
        shared / "recordings/radar/realData_demo.mat", "--method", "mvdr", "--sources", 2
    )
    assert_allclose(found[0], [0, 7], atol=0.5)


@pytest.mark.parametrize("name", ["a180e19_3_1b341800.wav", "a180e19_3_1b6ede00.wav"])
def test_measured_square_of_microphones(cli, estimate, shared, tmp_path, name):
    np.savetxt(tmp_path / "mics.txt", 0.02285 * np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]))
    arguments = (shared / "recordings/mic-square" / name, "--positions", tmp_path / "mics.txt")
    assert hausdorff_distance([[180]], [estimate(*arguments, "--band", 500, 4000)[0]]) < 5
    assert "wideband" in cli("estimate", *arguments)[2]


@pytest.mark.parametrize(("channels", "truth"), [("0:8", 20.1), ("12:20", -1.6), ("24:32", -22.9)])
def test_measured_line_of_microphones(estimate, shared, tmp_path, channels, truth):
    np.savetxt(tmp_path / "mics.txt", np.c_[np.zeros(32), 0.03 * np.arange(32)])
    path = shared / "recordings/mic-line/rir_source_8.wav"
    found = estimate(
        path, "--positions", tmp_path / "mics.txt", "--channels", channels, "--band", 1000, 5000
    )
    assert_allclose(found[0], [truth], atol=3)
