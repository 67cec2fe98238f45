"""Captures as receivers make them, through the command line."""

import csv
import json
import os
import struct
import subprocess
import sys
import xml.dom.minidom
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skdoa import UCA, ULA, URA, SensorArray

LINE, RATE, CARRIER = ULA(5, 0.4), 2.4e6, 433e6
WAVELENGTH = 299792458 / CARRIER
RADIO = "--spacing 0.4 --sample-rate 2.4e6"
USERS = {-306e3: -40, 100e3: 20, 150e3: 55}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def busy(radio):
    x = 0.3 * radio.noise(5, 2**16)
    for centre, angle in USERS.items():
        band = (centre + np.array([-6e3, 6e3])) / RATE
        x += (32 if angle == 55 else 1) * radio.hear(LINE, angle, n=2**16, band=band, sigma=0)
    np.save("busy.npy", x.astype(np.complex64))
    return x


def assert_angles(outcome, *expected, warning=None, atol=1):
    rows, warned = outcome
    assert [row["count"] for row in rows] == list(map(len, expected))
    assert_allclose([a for row in rows for a in row["angles"]], np.hstack(expected), atol=atol)
    assert (warning in warned) if warning else not warned, warned


@pytest.mark.parametrize("framing", ["", "--snapshots 512", "--snapshots 32 --hop 512"])
def test_an_offset_is_named_and_removed(results, radio, framing):
    np.save("dc.npy", radio.hear(LINE, 40, sigma=0.2) + 0.7)
    line = f"dc.npy --spacing 0.4 {framing}"
    assert "--remove-dc" in results(line)[1]
    assert_angles(results(f"{line} --remove-dc"), *[[40]] * (1 + bool(framing)), atol=2)


def test_a_harmless_constant_is_not_named(results, radio, busy):
    np.save("cube.npy", radio.steer(LINE, 10) + 0.1 * radio.noise(2, 5, 64))
    assert_angles(results("cube.npy --spacing 0.4 --method music"), [10], [10])
    np.save("dc.npy", busy + 3)
    assert_angles(results(f"dc.npy {RADIO} --band 94e3 106e3"), [20])
    assert "--remove-dc" in results(f"dc.npy {RADIO} --scan")[1]


def test_bands(results, busy):
    assert_angles(results(f"busy.npy {RADIO} --band 94e3 106e3"), [20])
    assert_angles(results(f"busy.npy {RADIO} --band -312e3 -300e3 --method music"), [-40])
    assert_angles(results(f"busy.npy {RADIO} --band 94e3 106e3 --conjugate"), [-20])
    absolute = results(f"busy.npy {RADIO} --frequency 433e6 --band 433.094e6 433.106e6")
    assert_angles(absolute, [20])
    assert absolute[0][0]["band"] == [433.094e6, 433.106e6]
    # One watt in each sensor.
    assert absolute[0][0]["power_db"] == pytest.approx([0], abs=0.7)


def test_scan(cli, results, busy, radio):
    outcome = results(f"busy.npy {RADIO} --scan --snapshots 32768 --plot p.png")
    assert_angles(outcome, *[[angle] for angle in USERS.values()] * 2)
    assert_allclose([np.mean(row["band"]) for row in outcome[0]], [*USERS] * 2, atol=3e3)
    assert [row["scene"] for row in outcome[0]] == [0, 0, 0, 1, 1, 1]
    assert_angles(results(f"busy.npy {RADIO} --scan --band 0 1e6 --conjugate"), [-20], [-55])
    np.save("quiet.npy", radio.noise(5, 8192))
    status, out, err = cli("estimate", "quiet.npy", *RADIO.split(), "--scan")
    assert (status, out) == (0, "") and "no occupied band" in err


def test_a_band_has_its_own_wavelength(results, radio):
    np.savetxt("line.txt", LINE.positions * 299792458 / 3.8e6)
    np.save("hf.npy", radio.hear(LINE, 50, n=8192, band=(0.33, 0.337)))
    tuning = "--positions line.txt --frequency 3e6 --sample-rate 2.4e6 --method music"
    assert_angles(results(f"hf.npy {tuning} --band 3.79e6 3.81e6"), [50], atol=0.3)


@pytest.mark.parametrize(
    "method", ["", "--method esprit", "--method music --snapshots 64 --hop 900"]
)
@pytest.mark.parametrize("fault", ["dead", "unplugged", "hissing", "duplicated", "clipped"])
def test_a_faulty_channel_is_named_and_left_out(results, radio, fault, method):
    x = radio.hear(LINE, 25, n=16384 if "hop" in method else 1024)
    own = radio.noise(x.shape[1])
    x[1] = {
        "dead": 0,
        "unplugged": 0.1 * own,
        "hissing": x[1] + 3 * own,
        "duplicated": x[2],
        "clipped": x[1].view(float).clip(-0.5, 0.5).view(complex),
    }[fault]
    np.save("bad.npy", x)
    outcome = results(f"bad.npy --spacing 0.4 {method}")
    assert_angles(outcome, *[[25]] * len(outcome[0]), warning=f"channel 1 is {fault}")
    assert outcome[0][0]["left_out"] == ([0, 1] if "esprit" in method else [1])


def test_faults_come_and_go_and_keep_the_file_s_numbers(results, radio, busy):
    x = radio.hear(ULA(6), 25, n=3072)
    x[5, 1024:2048] = 0
    np.save("loose.npy", x)
    outcome = results("loose.npy --channels 1:6 --snapshots 1024")
    assert_angles(outcome, [25], [25], [25], warning="channel 5 is dead")
    assert [row.get("left_out") for row in outcome[0]] == [None, [5], None]
    assert "may be wrong" in results("loose.npy --channels 3:6 --snapshots 1024 --method music")[1]
    busy[0] = busy[0].view(float).clip(-20, 20).view(complex)
    np.save("loud.npy", busy)
    assert_angles(results(f"loud.npy {RADIO} --band 94e3 106e3"), [20], warning="0 is clipped")


def test_delays_with_bands_short_scenes_and_another_rate(cli, results, radio, busy):
    lags, phases = np.array([0, 37.4, -112, 260.5, 3]), np.exp(2j * np.arange(5)[:, None] ** 2)
    np.save("beacon.npy", phases * radio.delay(radio.hear(LINE, 0, n=2**14), lags))
    status, out, err = cli(*f"calibrate beacon.npy {RADIO} --angle 0 -o c.json".split())
    assert (status, "warning" in err) == (0, False) and "260.50" in out
    np.save("late.npy", phases * radio.delay(busy, lags))
    line = f"late.npy {RADIO} --calibration c.json"
    assert_angles(results(f"{line} --scan"), *[[angle] for angle in USERS.values()])
    assert_angles(results(f"{line} --band 94e3 106e3 --channels 1:"), [20])
    np.save("slow.npy", phases * radio.delay(radio.hear(LINE, 25, n=2000), lags / 2))
    line = "slow.npy --spacing 0.4 --sample-rate 1.2e6 --calibration c.json"
    assert_angles(results(f"{line} --snapshots 1000"), [25], [25])
    assert_angles(results(f"{line} --snapshots 100 --hop 800"), [25], [25], [25])


def test_what_calibration_says(cli, results, refusal, radio):
    np.save("tone.npy", np.exp(0.3j * np.arange(4096)) + 0.1 * radio.noise(4, 4096))
    line = "calibrate tone.npy --angle 0 --frequency 433e6 -o c.json"
    assert "too narrow" in cli(*line.split())[2]
    assert "warning" not in cli(*line.split(), "--no-delays")[2]
    assert "this carrier" in results("tone.npy --calibration c.json --frequency 868e6")[1]
    np.save("real.npy", radio.noise(4, 4096).real)
    assert "not work on sound" in refusal("calibrate", "real.npy", "--angle", 0, "-o", "d.json")


def test_a_calibration_for_another_geometry_is_named(cli, results, radio):
    ring, phases = UCA(5, 0.2 / WAVELENGTH), np.exp(2j * np.arange(5)[:, None] ** 2)
    np.save("cabled.npy", phases * radio.hear(LINE, 0))
    np.save("field.npy", phases * radio.hear(ring, -100))
    line = "field.npy --circle 0.2 --frequency 433e6 --calibration c.json"
    cli("calibrate", "cabled.npy", "--angle", 0, "-o", "c.json")
    assert_angles(results(line), [-100], warning="--in-phase")
    cli("calibrate", "cabled.npy", "--in-phase", "-o", "c.json")
    assert_angles(results(line), [-100])


def test_every_field_in_every_format(cli, results, radio):
    ring = UCA(6, 0.3 / WAVELENGTH)
    np.save("ring.npy", 10 * radio.hear(ring, 120, 35, n=2000, sigma=0.03))
    line = (
        "ring.npy --circle 0.3 --frequency 433e6 --sample-rate 1e3 --snapshots 1000 --method music "
        "--elevation --compass 90"
    )
    row = results(f"{line} --plot p.png")[0][1]
    expected = {"angles": [120], "elevations": [35], "bearings": [330], "power_db": [20], "time": 1}
    assert list(row)[:3] == ["scene", "angles", "count"]
    for name, value in expected.items():
        assert row[name] == pytest.approx(value, abs=0.5)
    cells = list(csv.DictReader(cli("estimate", *line.split(), "--format", "csv")[1].splitlines()))
    assert list(cells[1])[:10] == ["scene", "count", *(f"angle_{i}" for i in range(1, 9))]
    names = ("angle_1", "elevation_1", "bearing_1", "power_db_1", "time")
    assert [float(cells[1][name]) for name in names] == [np.ravel(row[k])[0] for k in expected]
    table = cli("estimate", *line.split())[1].splitlines()
    titles, _, cells = ([cell.strip() for cell in text.split("|")] for text in table)
    assert_allclose([float(c.split()[-1]) for c in cells[:5]], [120, 35, 330, 20, 1], atol=0.5)
    assert (titles[-1], cells[-1], row["flags"]) == ("flags", "-", [])


@pytest.mark.parametrize("method", ["", "--method music", "--method ml"])
def test_a_sector_holds_only_its_own_sources(results, radio, method):
    np.save("two.npy", radio.hear(ULA(8), -10) + radio.hear(ULA(8), 50))
    assert_allclose(results(f"two.npy {method} --grid -30 30")[0][0]["angles"], [-10], atol=0.5)


@pytest.mark.parametrize("flags", ["", "--sources 2 --method ml"])
def test_a_ring_with_unequal_gains(results, radio, flags):
    ring, line = UCA(5, 0.2 / WAVELENGTH), "ring.npy --circle 0.2 --frequency 433e6"
    gains = 10 ** (np.array([[0], [-0.5], [0.4], [0.3], [-0.2]]) / 20)
    scenes = [radio.hear(ring, -60, n=8192, sigma=0.5) + radio.hear(ring, 110, n=8192, sigma=0.5)]
    expected = [[-60, 110]]
    if flags:
        echoed = (radio.steer(ring, 150) + 0.8j * radio.steer(ring, 50)) * radio.noise(8192)
        scenes, expected = [*scenes, echoed + 0.1 * radio.noise(5, 8192)], [*expected, [50, 150]]
    else:
        scenes, expected = [*scenes, radio.noise(5, 8192)], [*expected, []]
    np.save("ring.npy", gains * np.array(scenes))
    assert_angles(results(f"{line} {flags}"), *expected, atol=3)


def test_three_antennas_with_unequal_gains(results, radio):
    np.save("three.npy", np.array([[1], [1.06], [0.95]]) * radio.hear(ULA(3), 35, n=8192, sigma=1))
    assert_angles(results("three.npy"), [35], atol=2)


def test_elevation_is_named_and_searched_by_default(results, radio):
    panel = SensorArray([[0, y / 2, z / 2] for y in range(4) for z in range(4)])
    np.savetxt("panel.txt", panel.positions * WAVELENGTH)
    np.save("low.npy", radio.hear(panel, -40, 30, n=200))
    line = "low.npy --positions panel.txt --frequency 433e6"
    assert "--elevation" in results(line)[1]
    outcome = results(f"{line} --elevation")
    assert_angles(outcome, [-40])
    assert outcome[0][0]["elevations"] == pytest.approx([30], abs=1)


@pytest.mark.parametrize("array", [UCA(8, 0.6), URA(4, 4)], ids=["ring", "panel"])
@pytest.mark.parametrize("n_scenes", [1, 2])
def test_the_default_gives_a_high_source_its_azimuth(results, radio, array, n_scenes):
    np.savetxt("flat.txt", array.positions * WAVELENGTH)
    np.save("high.npy", [radio.hear(array, 70, 60, n=200) for _ in range(n_scenes)])
    line = "high.npy --positions flat.txt --frequency 433e6"
    rows, warned = results(f"{line} --plot high.png")
    assert [row["angles"] for row in rows] == [pytest.approx([70], abs=1)] * n_scenes
    assert "elevations" not in rows[0]
    assert "elevation was searched too" in warned
    assert "searched too" not in results(f"{line} --elevation 0")[1]


def test_a_source_overhead_is_given_no_azimuth(results, radio):
    np.savetxt("flat.txt", URA(4, 4).positions * WAVELENGTH)
    np.save("up.npy", radio.hear(URA(4, 4), 0, 90, n=200))
    rows, warned = results("up.npy --positions flat.txt --frequency 433e6")
    assert rows[0]["angles"] == []
    assert "--elevation" in warned


def write_kraken_frame(x):
    first = (0x2BF7B95A, 0, b"kraken5", 0, 5, 0, int(CARRIER), 2_400_000, 2_400_000, x.shape[1], 1)
    rest = (0, 0, 0, 3, 32, *[0] * 33, 1, 1, 6, *[0] * 193, 7)
    header = struct.pack("II16sIIIQQQIQIIQ232I", *first, *rest)
    Path("k.iqf").write_bytes(header + x.astype("<c8").tobytes())


def test_a_krakensdr_s_line_runs_the_other_way(results, radio):
    write_kraken_frame(radio.hear(LINE, 30)[::-1])
    assert_angles(results("k.iqf --spacing 0.4"), [-30], warning="--channels 4,3,2,1,0")
    assert_angles(results("k.iqf --spacing 0.4 --channels 4,3,2,1,0"), [30])
    np.savetxt("line.txt", -LINE.positions * WAVELENGTH)
    assert_angles(results("k.iqf --positions line.txt"), [30])


def test_a_krakensdr_from_frames_to_bearings(results, radio):
    # As in its own software: antenna k is at (r cos, -r sin), and a compass shows 360 - angle.
    turn = 2 * np.pi * np.arange(5)[:, None] / 5
    wave = np.exp(2j * np.pi * 0.2 / WAVELENGTH * np.cos(turn + np.radians(50)))
    x = wave * radio.signal(8192, 0.03, 0.05) + 0.3 * radio.noise(5, 8192)
    write_kraken_frame(x)
    outcome = results("k.iqf --circle 0.2 --clockwise --compass 90 --scan")
    assert_angles(outcome, [50])
    assert outcome[0][0]["bearings"] == pytest.approx([(360 - 50 + 90) % 360], abs=1)
    assert_angles(results("k.iqf --circle 0.2"), [-50], warning="--clockwise")
    assert_angles(results("k.iqf --circle 0.2 --clockwise --conjugate"), [-130], warning="180")


def test_a_file_of_covariances(results, refusal, radio):
    x = radio.hear(LINE, 20)
    np.save("r.npy", x @ x.conj().T)
    assert "--covariance precomputed" in refusal("estimate", "r.npy")
    assert_angles(results("r.npy --spacing 0.4 --covariance precomputed --sources 1"), [20])


def test_a_long_scene_is_taken_in_pieces(cli, results, refusal, radio, busy, monkeypatch):
    monkeypatch.setattr("skdoa.finder._stream._MAX_SCENE_VALUES", 2**14)
    monkeypatch.setattr("skdoa.finder._stream._PIECE_VALUES", 2**17)
    monkeypatch.setattr("skdoa.finder._stream._KEPT_VALUES", 2**16)
    x = radio.hear(LINE, 20, n=2**16)
    x[:, -9000:] += radio.hear(LINE, -45, n=9000, sigma=0)
    np.save("long.npy", x)
    assert_angles(results("long.npy --spacing 0.4"), [-45, 20])
    assert "drawn from all along it" in cli("estimate", "long.npy")[2]
    assert_angles(results("long.npy --spacing 0.4 --method music"), [-45, 20], atol=0.05)
    assert_angles(results(f"busy.npy {RADIO} --scan"), *[[angle] for angle in USERS.values()])
    assert "limited to" in refusal("estimate", "long.npy", "--snapshots", 60000)


@pytest.mark.skipif(sys.platform != "linux", reason="needs names that are not UTF-8")
def test_a_plot_s_title_stays_text(cli, radio):
    name = os.fsdecode(b"caf\xe9 $\\frac$ \x07.npy")
    np.save(name, radio.hear(LINE, 20))
    assert cli("estimate", name, "--method", "music", "--plot", "p.svg")[0] == 0
    assert xml.dom.minidom.parse("p.svg").documentElement.tagName == "svg"


def test_a_pipe_answers_each_scene_at_once_and_loads_little(radio):
    script = (
        "import sys, skdoa.cli; status = skdoa.cli.main(sys.argv[1:]);"
        "assert not {'tensorflow', 'keras', 'matplotlib'} & set(sys.modules); sys.exit(status)"
    )
    flags = f"estimate - --dtype cf32 --sensors 5 {RADIO} --snapshots 24000 --band 0 1e5"
    command = [sys.executable, "-c", script, *flags.split(), "--format", "json"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        for number, angle in enumerate((20, -35)):
            process.stdin.write(radio.hear(LINE, angle, n=24000).T.astype("<c8").tobytes())
            process.stdin.flush()
            row = json.loads(process.stdout.readline())
            assert (row["angles"], row["time"]) == (pytest.approx([angle], abs=0.5), number / 100)
        process.stdin.close()
    assert process.returncode == 0
