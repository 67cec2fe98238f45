import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose

from skdoa.directions import unit_vectors

SQUARE = 0.02285 * np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]])


@pytest.fixture(autouse=True)
def _board(tmp_path, monkeypatch):
    """Half a second of noise from 135° and 30° up, and then a pause."""
    monkeypatch.chdir(tmp_path)
    np.savetxt("mics.txt", SQUARE)
    rng = np.random.default_rng(0)
    lead = SQUARE @ unit_vectors(135, 30)[:2] / 343
    shift = np.exp(2j * np.pi * np.outer(lead, np.arange(8001)))
    burst = np.pad(rng.normal(size=7800), (100, 8100))
    X = np.fft.irfft(np.fft.rfft(burst) * shift) + 0.02 * rng.normal(size=(4, 16_000))
    soundfile.write("pause.wav", X.T / 8, 16_000)
    (4000 * X.T).astype("<i2").tofile("pause.pcm")


@pytest.mark.parametrize("file", ["pause.wav", "pause.pcm --dtype s16 --sample-rate 16000"])
def test_a_pause_has_no_bearing(results, file):
    (sound, pause), warned = results(f"{file} --positions mics.txt --snapshots 8000 --elevation")
    assert_allclose([sound["angles"], sound["elevations"]], [[135], [30]], atol=1)
    assert sound["confidence"][0] > 0.9
    assert (pause["angles"], warned) == ([], "")


def test_threshold_is_the_squelch(results, refusal):
    line = "pause.wav --positions mics.txt --snapshots 8000 --threshold 0"
    assert results(line)[0][1]["angles"]
    assert "--threshold" in refusal("estimate", *line.split(), "--sources", 1)


def test_grid(results):
    for ends, angles in (("90 -170", [135]), ("-90 0", [])):
        [row], _ = results(f"pause.wav --positions mics.txt --grid {ends}")
        assert_allclose(row["angles"], angles, atol=1)


def test_a_dead_microphone_has_its_number_in_the_file(results):
    X = np.pad(soundfile.read("pause.wav")[0], ((0, 0), (1, 1)))
    X[:, 3] = 0
    soundfile.write("dead.wav", X, 16_000)
    [row], warned = results("dead.wav --positions mics.txt --channels 1:5")
    assert_allclose(row["angles"], [135], atol=1)
    assert "channel 3 is dead" in warned


def test_centimetres_are_questioned(results):
    np.savetxt("cm.txt", 100 * SQUARE)
    assert "metres" in results("pause.wav --positions cm.txt")[1]


@pytest.mark.parametrize(
    ("name", "azimuths"),
    [
        ("a180e19_3_1b341800", [180]),
        ("a180e19_3_1b6ede00", [180]),
        ("a180e19_a224e34_3_1aa9a300", [180, 225]),
    ],
)
@pytest.mark.parametrize("flags", ["", "--elevation", "--elevation --band 500 4000"])
def test_measured_talkers_are_counted(results, shared, name, azimuths, flags):
    [row], warned = results(
        f"{shared}/recordings/mic-square/{name}.wav --positions mics.txt {flags}"
    )
    assert_allclose(np.sort(np.mod(row["angles"], 360)), azimuths, atol=3)
    assert not warned


def test_a_fan_in_the_background_is_not_reported(results):
    rng = np.random.default_rng(1)
    shift = np.exp(2j * np.pi * np.outer(SQUARE @ unit_vectors(-60, 0)[:2] / 343, np.arange(8001)))
    fans = np.fft.irfft(np.fft.rfft(rng.normal(size=(2, 1, 16_000))) * shift)
    fans = 0.3 * fans.swapaxes(1, 2) / 8
    soundfile.write("fan.wav", fans[0] + 0.02 * rng.normal(size=fans[0].shape) / 8, 16_000)
    soundfile.write("both.wav", fans[1] + soundfile.read("pause.wav")[0], 16_000)
    line = "both.wav --positions mics.txt --snapshots 8000"
    assert_allclose(results(line)[0][1]["angles"], [-60], atol=2)
    (sound, pause), warned = results(f"{line} --background fan.wav")
    assert_allclose(sound["angles"], [135], atol=3)
    assert (pause["angles"], warned) == ([], "")
