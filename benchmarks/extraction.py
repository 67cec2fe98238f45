"""``extract`` beside the classical beamformers, all from the same estimated directions.

Narrowband figures are median signal-to-distortion ratios in dB, whatever each waveform's gain. MVDR
gets the loading that is best for each row. For sound, each output is projected on 16 ms filters of
the two talkers as the first microphone hears them, which gives its gain against the other talker,
and its signal-to-distortion ratio.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from _report import Rows, write_rows
from scipy.linalg import solve, toeplitz
from scipy.signal import istft, stft
from threadpoolctl import threadpool_limits

import skdoa
from skdoa.beamforming import delay_and_sum_weights, mvdr_weights
from skdoa.covariance import estimate_covariance
from skdoa.directions import unit_vectors

SEED, TAPS = 2025, 256
LINE, RING = skdoa.ULA(16), skdoa.UCA(5, 0.34)
# The array, its snapshots, the sources' angles and dB, spiky interference, and channel errors.
CASES = {
    "The paper's pair, 12° apart": (LINE, 16, [-5.45, 6.55], [0, 0], True, False),
    "30 dB, errors": (LINE, 16, [20], [30], False, True),
    "30 dB, errors, interference": (LINE, 16, [6.55], [30], True, True),
    "30 dB, errors, ring of 5": (RING, 256, [20], [30], False, True),
    "30 and 10 dB, errors, ring of 5": (RING, 256, [20, 110], [30, 10], False, True),
}


def adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def sdr(found: np.ndarray, true: np.ndarray) -> float:
    match = abs((found * true.conj()).sum(axis=-1)) ** 2
    match /= (abs(found) ** 2).sum(axis=-1) * (abs(true) ** 2).sum(axis=-1)
    return round(float(np.median(np.mean(10 * np.log10(match / (1 - match)), axis=1))), 1)


def narrowband_row(name: str, n_scenes: int) -> dict:
    array, n_snapshots, angles, levels, spiky, imperfect = CASES[name]
    rng, size = np.random.default_rng(SEED), array.n_sensors

    def gaussian(n_rows: int) -> np.ndarray:
        return rng.normal(size=(n_scenes, n_rows, n_snapshots, 2)) @ [1, 1j] / np.sqrt(2)

    waves = gaussian(len(angles)) * 10 ** (np.c_[levels] / 20)
    X = array.steering(angles) @ waves
    if spiky:
        speckle = np.linalg.cholesky(toeplitz(0.9 ** np.arange(size))) @ gaussian(size)
        texture = rng.gamma(0.2, 5 * 10**0.5, (n_scenes, 1, n_snapshots))
        X += array.steering(0.55) * speckle * np.sqrt(texture)
    if imperfect:
        X *= np.exp(rng.normal(size=(n_scenes, size, 1, 2)) @ [np.log(10) / 20, 1j * np.radians(5)])
    X += gaussian(size)
    network = skdoa.load_pretrained(array=array)
    found = np.nan_to_num(network.predict(X, len(angles))[:, : len(angles)])
    covariance = estimate_covariance(X)
    loaded = (
        mvdr_weights(array, covariance, found, loading=10.0**k) for k in np.arange(-3, 3, 0.5)
    )
    return {
        "scenes": name,
        "delay-and-sum": sdr(adjoint(delay_and_sum_weights(array, found)) @ X, waves),
        "MVDR": max(sdr(adjoint(weights) @ X, waves) for weights in loaded),
        "extract": sdr(network.extract(X, found)[:, : len(angles)], waves),
    }


def ratios(outputs: np.ndarray, talkers: np.ndarray) -> np.ndarray:
    """Return the mean signal-to-interference and signal-to-distortion ratios, in dB."""
    size = 2 * talkers.shape[1]
    spectra = np.fft.rfft(talkers.astype(float), size)
    lags = np.fft.irfft(spectra[:, None].conj() * spectra)
    gram = np.block([[toeplitz(c[:TAPS], np.roll(c[::-1], 1)[:TAPS]) for c in row] for row in lags])
    gram += 1e-9 * gram[0, 0] * np.eye(len(gram))
    found = []
    for index, output in enumerate(outputs.astype(float)):
        # Delayed a little, so that a filter may also look ahead.
        cross = np.fft.irfft(spectra.conj() * np.fft.rfft(np.r_[np.zeros(32), output], size))
        cross, own = cross[:, :TAPS].ravel(), slice(index * TAPS, (index + 1) * TAPS)
        both, wanted = cross @ solve(gram, cross), cross[own] @ solve(gram[own, own], cross[own])
        found.append([wanted / (both - wanted), wanted / (output @ output - wanted)])
    return np.mean(10 * np.log10(found), axis=0)


def classical(X: np.ndarray, rate: int, board: np.ndarray, angles: np.ndarray) -> dict:
    """Return delay-and-sum's outputs, and those of binary masks with MVDR."""
    hertz, _, spectra = stft(X, rate, nperseg=1024, noverlap=768)
    spectra = spectra.swapaxes(0, 1)
    steering = skdoa.SensorArray(board / 343).response(unit_vectors(angles), hertz)
    winner, masked = abs(adjoint(steering) @ np.sign(spectra)).argmax(axis=1), []
    for index in range(2):
        own, rest = (
            (spectra * m[:, None]) @ adjoint(spectra) for m in (winner == index, winner != index)
        )
        loading = 1e-3 * np.trace(own + rest, axis1=1, axis2=2)[:, None, None] / len(X)
        ratio = np.linalg.solve(rest + loading * np.eye(len(X)), own)
        weights = ratio[..., :1] / (np.trace(ratio, axis1=1, axis2=2)[:, None, None] + 1e-9)
        masked.append((adjoint(weights) @ spectra)[:, 0])
    outputs = {
        "Delay-and-sum": (adjoint(steering) @ spectra).swapaxes(0, 1),
        "Masks and MVDR": masked,
    }
    return {
        name: istft(np.array(values), nperseg=1024, noverlap=768)[1][:, : X.shape[1]]
        for name, values in outputs.items()
    }


def sound_rows(cache: Path | None, n_rooms: int) -> Rows:
    from _rooms import CACHE, RATE
    from rooms import rooms_for

    results: dict[str, list] = {}
    for room in rooms_for("ring", cache or CACHE, n_rooms):
        images = room.images[:2] / room.images[:2, 0].std(axis=1)[:, None, None]
        X = images.sum(axis=0) + room.noise
        estimator = skdoa.WidebandEstimator(positions=room.positions, sample_rate=RATE).fit(X)
        angles = np.nan_to_num(estimator.predict(X, 2)[0, :2])
        orders = angles, angles[::-1]
        angles = max(orders, key=lambda a: np.cos(np.radians(a - room.directions[:2, 0])).sum())
        outputs = classical(X, RATE, room.positions, angles)
        outputs["extract"] = estimator.extract(X, angles[None])[0, :2]
        before = ratios(X[[0, 0]], images[:, 0])[0]
        for name, found in outputs.items():
            results.setdefault(name, []).append(ratios(found, images[:, 0]) - [before, 0])
    columns = "gain against the other talker", "signal to distortion"
    return [
        {"method": name} | dict(zip(columns, np.mean(values, axis=0).round(1), strict=True))
        for name, values in results.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--scenes", type=int, default=400, help="for each narrowband row")
    parser.add_argument("--rooms", type=int, default=30)
    parser.add_argument("--cache", type=Path, help="where the rooms are kept")
    parser.add_argument("--output", type=Path, default=Path("docs/results"), help="a folder")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        tables = {"narrowband": [narrowband_row(name, options.scenes) for name in CASES]}
        tables["sound"] = sound_rows(options.cache, options.rooms)
    for name, rows in tables.items():
        print(*rows, sep="\n")
        write_rows(options.output / f"extraction-{name}.csv", rows)


if __name__ == "__main__":
    main()
