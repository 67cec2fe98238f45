"""With only its geometry, a dirty capture is right, or the flag that it needs is named."""

import numpy as np
import pytest

from skdoa import UCA, ULA

N = 4096
GEOMETRIES = {
    "line": (ULA(6, 0.4), "--spacing 0.4"),
    "ring": (UCA(6, 0.45), "--circle 0.45 --frequency 299792458"),
}


@pytest.fixture(params=GEOMETRIES)
def rig(request, results, radio, tmp_path):
    """Two functions: one makes a noiseless source, one gives a capture's rows and warnings."""
    array, geometry = GEOMETRIES[request.param]

    def run(x, flags=""):
        np.save(tmp_path / "x.npy", x + 0.2 * radio.noise(*x.shape))
        return results(f"{tmp_path / 'x.npy'} {geometry} {flags}")

    return lambda angle, *band: radio.hear(array, angle, n=N, band=band, sigma=0), run


def test_more_bands_than_the_array_can_part(rig):
    source, run = rig
    angles = [-10, -40, 20, 55, -62, 35]
    x = sum(source(angle, k / 8 - 0.33, k / 8 - 0.32) for k, angle in enumerate(angles))
    assert "6 separate frequency bands" in run(x)[1]
    rows, warned = run(x, "--scan --sample-rate 1e6")
    assert not warned
    np.testing.assert_allclose([row["angles"] for row in rows], np.c_[angles], atol=1)


def test_a_narrow_signal_under_the_noise(rig):
    source, run = rig
    rows, warned = run(0.028 * source(20, 0.1, 0.105))
    assert rows[0]["angles"] == pytest.approx([20], abs=4) or "--scan" in warned


@pytest.mark.parametrize("band", [(), (0.05, 0.15)])
def test_channels_out_of_step(rig, radio, band):
    source, run = rig
    assert "different times" in run(radio.delay(source(25, *band), [0, 37, -112, 60, 9, -20]))[1]


def test_an_uncalibrated_receiver(rig):
    source, run = rig
    phases = np.exp(1j * np.array([[0], [2.8], [2.6], [0.3], [-1.5], [1.9]]))
    assert "skdoa calibrate" in run(phases * source(25))[1]


def test_healthy_captures_get_no_advice(rig):
    source, run = rig
    slow, once = source(30, -0.002, 0.002), source(-30)
    echo = 0.6j * source(30)[:, :1]
    captures = [
        (source(-30, 0.1, 0.11) + source(30, 0.12, 0.13), [-30, 30]),
        (slow, [30]),
        (once + echo / abs(echo) * 0.6 * once[0], [-30, 30]),
    ]
    for x, angles in captures:
        rows, warned = run(x, f"--sources {len(angles)}")
        assert not warned and rows[0]["angles"] == pytest.approx(angles, abs=2)
