"""Talkers in simulated rooms: WidebandEstimator beside pyroomacoustics' SRP, MUSIC and NormMUSIC.

Each room gives three recordings of two seconds, with one, two and three talkers. The peers are told
the count. They run with two bands, on a 1° grid at the talkers' mean elevation, and both rows are
kept. Times are CPU seconds on one thread, from waveform to angles, without any set-up.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyroomacoustics as pra
from _report import Rows, write_rows
from _rooms import CACHE, RATE, Room, azimuth_errors, cached, line, ring, simulate, speech
from threadpoolctl import threadpool_limits

from skdoa import WidebandEstimator

SEED, SECONDS, N_FFT = 2024, 2, 512
BOARDS = {"ring": ring(6, 0.045), "square": ring(4, 0.032), "line": line(4, 0.035)}

Locator = Callable[[np.ndarray, int], np.ndarray]


def rooms_for(board: str, cache: Path, n_rooms: int) -> list[Room]:
    def room(rng: np.random.Generator) -> Room:
        reverberation, hiss_db = rng.uniform(0.2, 0.6), rng.uniform(-40, -15)
        return simulate(rng, BOARDS[board], [speech] * 3, SECONDS, reverberation, hiss_db)

    return cached(cache / board, room, SEED + list(BOARDS).index(board), n_rooms)


def ours(positions: np.ndarray, told: bool, **params: object) -> Locator:
    estimator = WidebandEstimator(positions=positions, sample_rate=RATE, n_sources="auto", **params)
    estimator.fit(np.zeros((len(positions), RATE)))

    def locate(X: np.ndarray, count: int) -> np.ndarray:
        azimuths = estimator.predict(X, count if told else None).reshape(8, -1)[:, 0]
        return azimuths[~np.isnan(azimuths)]

    return locate


def peer(positions: np.ndarray, name: str, band: list[int], elevation: float) -> Locator:
    is_line = not positions[:, 0].any()
    grid = np.radians(np.arange(-90, 91) if is_line else np.arange(-180, 180))
    # Sound from above sweeps a flat board as it would a smaller one from the side.
    seen = positions[:, :2].T * np.cos(np.radians(elevation))
    method = pra.doa.algorithms[name](seen, RATE, N_FFT, azimuth=grid)
    window = pra.hann(N_FFT)

    def locate(X: np.ndarray, count: int) -> np.ndarray:
        spectra = pra.transform.stft.analysis(X.T, N_FFT, N_FFT // 2, win=window)
        method.locate_sources(spectra.transpose(2, 1, 0), num_src=count, freq_range=band)
        return np.degrees(method.azimuth_recon)

    return locate


def contenders(board: str) -> dict[str, Locator]:
    positions, is_flat = BOARDS[board], board != "line"
    found = {"evidence, counting": ours(positions, False)}
    if is_flat:
        found["evidence, counting, with elevation"] = ours(positions, False, elevation=True)
    found["evidence"] = ours(positions, True)
    found["one vote a bin (music)"] = ours(positions, True, method="music")
    for name in ("SRP", "MUSIC", "NormMUSIC"):
        for band in ([500, 4000], [1500, 7000]):
            label = f"{name}, {band[0]} to {band[1]} Hz"
            found[label] = peer(positions, name, band, 20 if is_flat else 0)
    return found


def score(locate: Locator, rooms: list[Room]) -> dict[str, float]:
    """Return the share of recordings with the right count and every talker within 10°."""
    row, errors, spent = {}, [], 0.0
    for count, label in enumerate(("one talker", "two", "three"), 1):
        right = []
        for room in rooms:
            X, start = room.mix(list(range(count))), time.process_time()
            found = locate(X, count)
            spent += time.process_time() - start
            errors.append(azimuth_errors(room.directions[:count, 0], found))
            right.append(len(found) == count and errors[-1].max() <= 10)
        row[label] = round(float(np.mean(right)), 2)
    row["median error"] = round(float(np.median(np.concatenate(errors))), 1)
    row["times real time"] = round(3 * len(rooms) * SECONDS / spent)
    return row


def false_alarms(board: str, n_scenes: int) -> int:
    """Count the half seconds of independent hiss in which a source is reported."""
    locate, rng = ours(BOARDS[board], told=False), np.random.default_rng(SEED)
    shape = len(BOARDS[board]), RATE // 2
    return sum(len(locate(rng.normal(size=shape), 0)) > 0 for _ in range(n_scenes))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--boards", nargs="+", choices=BOARDS, default=list(BOARDS))
    parser.add_argument("--rooms", type=int, default=60, help="for each board")
    parser.add_argument("--cache", type=Path, default=CACHE, help="where the rooms are kept")
    parser.add_argument("--output", type=Path, default=Path("docs/results"), help="a folder")
    options = parser.parse_args()
    for board in options.boards:
        rooms = rooms_for(board, options.cache, options.rooms)
        rows: Rows = []
        with threadpool_limits(1):
            for name, locate in contenders(board).items():
                rows.append({"method": name} | score(locate, rooms))
                print(board, *rows[-1].values(), sep="  ", flush=True)
            print(f"{board}: a source in {false_alarms(board, 1000)} of 1000 scenes of hiss")
        write_rows(options.output / f"rooms-{board}.csv", rows)


if __name__ == "__main__":
    main()
