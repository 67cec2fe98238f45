import json
import os
import signal
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy.io import wavfile

import skdoa
from skdoa import ULA, DirectionFinder
from skdoa.io._waveform_files import WavFile

LINE, RATE = ULA(4), 10_000.0


def noise(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def tone(hertz, n):
    return np.exp(2j * np.pi * hertz / RATE * np.arange(n))


def capture(paths, waves, level=0.03):
    """Sources on their paths, with each one's phase as at the line's centre."""
    places = np.arange(4)[:, None] / 2 - 0.75
    X = level * noise(np.random.default_rng(0), 4, len(waves[0]))
    for path, wave in zip(paths, waves, strict=True):
        X += np.exp(2j * np.pi * places * np.sin(np.radians(path))) * wave
    return X


def finder(**params):
    return DirectionFinder(LINE, "music", sample_rate=RATE, **params)


def joined(pieces, n):
    """Return each track's waveform and its last piece, by falling power."""
    waves, last = {}, {}
    for piece in pieces:
        if piece.id in last:
            assert piece.start >= last[piece.id].start + len(last[piece.id].samples)
        wave = waves.setdefault(piece.id, np.zeros(n, piece.samples.dtype))
        wave[piece.start : piece.start + len(piece.samples)] = piece.samples
        last[piece.id] = piece
    return sorted(zip(waves.values(), last.values(), strict=True), key=lambda p: -p[0].std())


@pytest.mark.parametrize("hop", [None, 100, 700])
def test_a_moving_source_comes_out_whole_with_no_click(hop):
    n = 8100
    waves = [tone(310, n), 0.5 * tone(-770, n)]
    X = capture([np.linspace(-40, -36, n), 20], waves, level=0.01)
    found = joined(finder(n_sources=2).stream_waveforms(X, 400, hop), n)
    assert len(found) == 2
    for (wave, _), true in zip(found, waves, strict=True):
        assert abs(wave - true).max() < 0.06


def test_a_late_source_keeps_its_onset():
    late = tone(500, 8000) * (np.arange(8000) >= 4000)
    [(wave, _)] = joined(finder().stream_waveforms(capture([10], [late]), 400), 8000)
    assert abs(wave - late).max() < 0.1
    assert not wave[:2000].any()


@pytest.mark.parametrize("conjugate", [False, True])
def test_a_band_is_moved_to_zero_and_decimated(conjugate):
    X = capture([25, 25], [tone(2100, 12_000), 10 * tone(-1000, 12_000)]) + 3
    X = X.conj() if conjugate else X
    centre = -2000 if conjugate else 2000
    band = centre - 500, centre + 500
    stream = finder(band=band, conjugate=conjugate, n_sources=1, remove_dc=True).stream_waveforms
    [(wave, piece)] = joined(stream(X, 1003), 1500)
    true = tone(100, 12_000)[::8]
    assert (piece.sample_rate, piece.frequency) == (1250, centre)
    assert abs(wave - (true.conj() if conjugate else true))[16:-16].max() < 0.03


def test_a_scan_gives_each_transmitter_its_own_channel():
    rng, n = np.random.default_rng(1), 24_000
    hertz = np.fft.fftfreq(n, 1 / RATE)
    waves = [
        np.fft.ifft(noise(rng, n) * (abs(hertz - f) < 200)) * a
        for f, a in [(-3000, 900), (1000, 400)]
    ]
    found = joined(finder(band="scan").stream_waveforms(capture([0, 0], waves), 4000), n)
    assert len(found) == 2
    for (wave, piece), true, centre in zip(found, waves, (-3000, 1000), strict=True):
        true = (true * tone(-piece.frequency, n))[:: round(RATE / piece.sample_rate)]
        assert piece.frequency == pytest.approx(centre, abs=60)
        assert (wave[: len(true)] - true).std() < 0.1 * true.std()


def test_a_calibration_with_delays_leaves_no_gap():
    rng, n = np.random.default_rng(2), 12_000
    cycles = np.fft.fftfreq(n)
    faults = np.exp(2j * np.pi * (rng.random((4, 1)) - np.outer([0, 3.3, 7, 1.6], cycles)))

    def received(angle, wave):
        return np.fft.ifft(np.fft.fft(capture([angle], [wave], 0.01)) * faults)

    calibrator = skdoa.Calibrator(array=LINE, angle=0).fit(received(0, noise(rng, n)))
    true = tone(130, n)
    stream = finder(calibrator=calibrator, n_sources=1).stream_waveforms(received(30, true), 1000)
    [(wave, _)] = joined(stream, n)
    ratio = (wave / true)[50:-50]
    assert abs(ratio - ratio.mean()).max() < 0.05
    assert abs(ratio.mean()) == pytest.approx(1, abs=0.05)


def test_one_scene_and_its_batch_form_give_the_same_source():
    true = tone(900, 200)
    X = capture([0], [true])
    [(wave, _)] = joined(finder().stream_waveforms(X), 200)
    batch = finder().fit(X).extract(X)
    assert batch.shape == (1, 8, 200)
    assert np.isnan(batch[0, 1:]).all()
    np.testing.assert_allclose([wave, batch[0, 0]], [true, true], atol=0.08)


def live(X, n_blocks, after=lambda: None):
    def blocks():
        for _ in range(n_blocks):
            yield X.copy()
        after()

    recording = finder()._recording(X, None)
    return recording.filter(lambda segment: replace(segment, blocks=blocks()), is_live=True)


@pytest.mark.parametrize("amplitude", [0, 1])
def test_memory_is_level(amplitude):
    X, peaks = capture([10], [amplitude * tone(500, 8000)]), []
    for n_blocks in (2, 7, 16):
        tracemalloc.start()
        for _ in finder().stream_waveforms(live(X, n_blocks), 8000):
            pass
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 3 * X.nbytes


def test_ctrl_c_loses_nothing(tmp_path, request):
    # A job in the background inherits a SIGINT that is ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    true = tone(500, 1100)
    source = live(capture([10], [true]), 5, lambda: os.kill(os.getpid(), signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        finder().write_waveforms(source, tmp_path / "out.wav", 400)
    rate, samples = wavfile.read(tmp_path / "out-0.wav")
    assert rate == RATE
    np.testing.assert_allclose(samples @ [1, 1j], np.tile(true, 5), atol=0.1)


def test_a_wav_file_past_four_gibibytes_is_rf64(tmp_path):
    soundfile = pytest.importorskip("soundfile")
    WavFile(tmp_path / "long.wav", False, 48_000).write(2**30, np.array([0.5, -0.25]))
    assert soundfile.read(tmp_path / "long.wav", start=2**30 - 1)[0].tolist() == [0, 0.5, -0.25]
    (tmp_path / "long.wav").unlink()


def test_the_command_writes_sigmf_that_the_reference_library_reads(tmp_path, cli, refusal):
    sigmf = pytest.importorskip("sigmf")
    true = noise(np.random.default_rng(3), 4000)
    X = capture([15], [true]).T.astype("<c8")
    X[2000] = np.nan
    X.tofile(tmp_path / "in.cf32")
    words = "extract", tmp_path / "in.cf32", "--sensors", 4, "--snapshots", 400
    status, out, _ = cli(*words, "--sample-rate", RATE, "--frequency", 433e6, "-o", tmp_path / "o")
    assert status == 0
    assert "track-0.sigmf-meta  from 15.0 to 15.0" in out
    read = sigmf.fromfile(tmp_path / "o/track-0.sigmf-meta")
    read.validate()
    assert np.delete(abs(read.read_samples() - true), 2000).max() < 0.1
    stated = json.loads((tmp_path / "o/track-0.sigmf-meta").read_text())
    assert stated["captures"] == [{"core:sample_start": 0, "core:frequency": 433e6}]
    assert "--sample-rate" in refusal(*words, "-o", tmp_path / "o.wav")
    assert ".wav or .sigmf" in refusal(*words, "-o", tmp_path / "o.mp3")
    assert "does not exist" in refusal(*words, "-o", tmp_path / "no/o.sigmf")


def test_the_command_separates_two_sounds_and_spares_its_input(tmp_path, cli, refusal):
    rng, n = np.random.default_rng(4), 16_000
    board = skdoa.UCA(4, 0.04).positions
    dry = rng.normal(size=(2, n)) * rng.random((2, n // 200)).repeat(200, axis=1) ** 3 / 8
    lead = skdoa.directions.unit_vectors([-50, 70])[:, :2] @ board.T / 343
    shift = np.exp(2j * np.pi * lead[..., None] * np.fft.rfftfreq(n, 1 / 8000))
    images = np.fft.irfft(shift * np.fft.rfft(dry)[:, None])
    X = images.sum(axis=0) + 1e-3 * rng.normal(size=(4, n))
    wavfile.write(tmp_path / "a-0.wav", 8000, X.T.astype("f4"))
    np.savetxt(tmp_path / "mics.txt", board)
    words = "extract", tmp_path / "a-0.wav", "--positions", tmp_path / "mics.txt", "-o"
    assert "is an input" in refusal(*words, tmp_path / "a.wav")
    assert cli(*words, tmp_path / "b.wav")[0] == 0
    found = np.array([wavfile.read(path)[1] for path in sorted(tmp_path.glob("b-*.wav"))])
    errors = (found[:, None] - images[:, 0]).std(axis=2) / images[:, 0].std(axis=1)
    assert errors.shape == (2, 2)
    assert errors.min(axis=0).max() < 0.35
