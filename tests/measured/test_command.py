"""``skdoa calibrate --sweep``."""

from pathlib import Path

import numpy as np
import pytest

from skdoa import MeasuredArray
from skdoa.cli._angles import angles_in_names
from skdoa.plotting import CalibrationDisplay

RING = "--circle 0.34 --frequency 299792458 -o ring.json"


@pytest.fixture(autouse=True)
def files(ring, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("scenes.npy", ring.sweep)
    np.hstack(ring.sweep).T.astype("c8").tofile("stream.cf32")
    for scene, angle in zip(ring.sweep, ring.angles, strict=True):
        np.save(f"run2_az{angle:.0f}.npy", scene)
    rows = "".join(f"{n};{angle:.0f},0\r\n" for n, angle in enumerate(ring.angles))
    Path("angles.csv").write_text("step;Azimuth (deg)\r\n" + rows)


@pytest.mark.parametrize(
    "words",
    [
        "scenes.npy --sweep -180:180:10",
        "scenes.npy --sweep -180:170:10",
        "--sweep angles.csv scenes.npy",
        "stream.cf32 --sensors 5 --sweep " + " ".join(map(str, range(-180, 180, 10))),
        "stream.cf32 --sensors 5 --snapshots 128 --sweep -180:180:10",
        "run2_az*.npy --sweep names",
        "run2_az*.npy --sweep -180:180:10",
    ],
)
def test_each_way_to_give_a_sweep(cli, ring, error_of, words):
    status, out, err = cli("calibrate", *f"{words} {RING}".split())
    assert (status, "warning" in err, "36 of 36" in err) == (0, False, True), err
    assert "left out" in out
    assert error_of(MeasuredArray.load("ring.json"), ring.truth.steering) < 0.01


def test_estimate_takes_the_result(cli, results, refusal, ring, rng):
    assert cli(*f"calibrate scenes.npy --sweep angles.csv {RING} --plot e.png".split())[0] == 0
    assert Path("e.png").read_bytes().startswith(b"\x89PNG")
    np.save("capture.npy", ring.truth.hear(rng, [[-65, 33]]))
    rows, warned = results("capture.npy --calibration ring.json")
    assert (rows[0]["angles"], warned) == (pytest.approx([-65, 33], abs=1), "")
    assert "--conjugate" in refusal(
        "estimate", "capture.npy", "--calibration=ring.json", "--conjugate"
    )


def test_a_file_of_sound_for_each_angle(cli, results, physics, rng):
    soundfile = pytest.importorskip("soundfile")
    ball = physics.Ball((90, -90))
    np.savetxt("ears.txt", ball.positions)
    for angle in range(-90, 91, 15):
        soundfile.write(f"ir_{angle}.wav", ball.impulse_response(angle).T / 4, 16000, "FLOAT")
    soundfile.write("talk.wav", ball.hear(rng, 52).T / 20, 16000)
    line = "calibrate ir_*.wav --positions ears.txt --sweep names --band 0 2000 -o head.json"
    assert cli(*line.split())[0] == 0
    rows, _ = results("talk.wav --calibration head.json")
    assert rows[0]["angles"] == pytest.approx([52], abs=2)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("scenes.npy --sweep 0,10,20,30,40", "36 scenes, and the sweep has 5 angles"),
        ("run2_az*.npy --sweep 0,10", "36 files, and --sweep gives 2"),
        ("scenes.npy --sweep 0:360:-10", "no range"),
        ("scenes.npy --sweep absent.txt", "no file absent.txt"),
        ("scenes.npy --sweep scenes.npy", "column of azimuths"),
        ("scenes.npy --sweep names", "one number"),
        ("scenes.npy --angle 0 --plot e.png", "--plot does not apply"),
        ("--sweep 0:360:10", "Name the recording"),
    ],
)
def test_mistakes(refusal, words, said):
    assert said in refusal("calibrate", *f"{words} {RING}".split())
    assert not Path("ring.json").exists()


def test_a_hyphen_in_every_name_is_no_minus_sign():
    assert angles_in_names(["az-10.wav", "az-22.5.wav", "az--5.wav"]).tolist() == [10, 22.5, -5]
    assert angles_in_names(["az-10.wav", "az10.wav"]).tolist() == [-10, 10]
    assert angles_in_names(["a1e5.wav", "a2e6.wav"]) is None


def test_the_plot_shows_the_errors(ring):
    before, after = CalibrationDisplay.from_array(ring.measured).lines_
    np.testing.assert_array_equal(before.get_xydata().T, [ring.angles, ring.measured.errors.before])
    np.testing.assert_array_equal(after.get_ydata(), ring.measured.errors.after)
