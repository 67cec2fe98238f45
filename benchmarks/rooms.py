"""Talkers in simulated rooms: WidebandEstimator beside pyroomacoustics' SRP, MUSIC and NormMUSIC.

Each room gives three recordings of two seconds, with one, two and three talkers. The peers are told
the count. They run with two bands, on a 1° grid at the talkers' mean elevation, and both rows are
kept. Times are CPU seconds on one thread, from waveform to angles, without any set-up.

Two more tables give how often the margins hold the truth, and what a background does for a talker
beside a fan.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyroomacoustics as pra
from _report import Rows, update_table, write_rows
from _rooms import (
    CACHE,
    RATE,
    Room,
    azimuth_errors,
    cached,
    free_field,
    line,
    machine,
    ring,
    simulate,
    speech,
    tone,
)
from scipy.signal import lfilter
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


def contenders(board: str, with_peers: bool) -> dict[str, Locator]:
    positions, is_flat = BOARDS[board], board != "line"
    found = {"evidence, counting": ours(positions, False)}
    if is_flat:
        found["evidence, counting, with elevation"] = ours(positions, False, elevation=True)
    found["evidence"] = ours(positions, True)
    found["one vote a bin (music)"] = ours(positions, True, method="music")
    for name in ("SRP", "MUSIC", "NormMUSIC") * with_peers:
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


def coverage(rooms: list[Room], seconds: float, mixes: list[list[int]], ghost: float) -> str:
    """Give the share of sources within their margins, and the median margin."""
    estimators, pairs = {}, []
    for room in rooms:
        if (key := room.positions.tobytes()) not in estimators:
            estimator = WidebandEstimator(positions=room.positions, sample_rate=RATE)
            estimators[key] = estimator.set_params(n_sources="auto").fit(room.noise)
        for mix in mixes:
            found = estimators[key].detect(room.mix(mix)[:, -int(seconds * RATE) :])
            for azimuth, margin in zip(found.angles[0], found.margin[0], strict=True):
                if (
                    error := azimuth_errors(np.array([azimuth]), room.directions[mix, 0])[0]
                ) < ghost:
                    pairs += [(error, margin)] * (not np.isnan(azimuth))
    errors, widths = np.transpose(pairs)
    return f"{np.mean(errors <= widths):.2f} ({np.median(widths):.1f}°)"


def margins(cache: Path, n_rooms: int) -> Rows:
    """Judge the sources within 25° of a true one. A lone tone is judged wherever it is put."""

    def field(rng: np.random.Generator, hiss_db: float, imperfect: bool = False) -> Room:
        board = list(BOARDS.values())[rng.integers(3)]
        return free_field(rng, board, [speech, machine, speech], SECONDS, hiss_db, imperfect)

    def tones(rng: np.random.Generator) -> Room:
        board = list(BOARDS.values())[rng.integers(3)]
        return simulate(rng, board, [tone] * 3, SECONDS, rng.uniform(0.2, 0.6), -30)

    places = {f"rooms, {board}": rooms_for(board, cache, n_rooms) for board in BOARDS}
    for name, settings in {
        "free field, hiss at -30 dB": (-30, False),
        "free field, hiss at -5 dB": (-5, False),
        "free field, -20 dB, imperfect microphones": (-20, True),
    }.items():
        seeds = (np.random.default_rng([SEED, index]) for index in range(n_rooms))
        places[name] = [field(rng, *settings) for rng in seeds]
    places["rooms, one steady tone"] = cached(cache, tones, SEED, n_rooms // 2)
    rows = []
    for name, rooms in places.items():
        mixes, ghost = ([[0], [1], [2]], 181) if "tone" in name else ([[0], [1, 2]], 25)
        cells = {f"{s:g} s": coverage(rooms, s, mixes, ghost) for s in (SECONDS, 0.25, 0.1)}
        rows.append({"scenes": name} | cells)
        print(*rows[-1].values(), sep="  ", flush=True)
    return rows


def beside_a_fan(cache: Path, n_rooms: int) -> Rows:
    """Score 250 ms frames in which a talker has over a tenth of its mean power, the fan's."""

    def fan(rng: np.random.Generator, n_samples: int) -> np.ndarray:
        return lfilter([1], [1, -rng.uniform(0, 0.9)], rng.normal(size=n_samples))

    def frames(sound: np.ndarray) -> np.ndarray:
        return sound[:, SECONDS * RATE :].reshape(len(sound), -1, RATE // 4).swapaxes(0, 1)

    rows = []
    for board in ("ring", "square"):

        def fan_room(rng: np.random.Generator, board: str = board) -> Room:
            room = simulate(rng, BOARDS[board], [speech, fan], 5, rng.uniform(0.2, 0.6), -30)
            return room._replace(images=room.images / room.images.std(axis=(1, 2), keepdims=True))

        rooms = cached(cache / board, fan_room, SEED, n_rooms // 2)
        for label in ("without", "with"):
            hits, flagged = [], []
            for room in rooms:
                estimator = WidebandEstimator(positions=room.positions, sample_rate=RATE)
                background = room.mix([1])[:, : SECONDS * RATE] if label == "with" else None
                X = frames(room.mix([0, 1]))[frames(room.images[0]).var(axis=(1, 2)) > 0.1]
                found = (
                    estimator.set_params(n_sources="auto", background=background).fit(X).detect(X)
                )
                errors = abs((found.angles[..., None] - room.directions[:2, 0] + 180) % 360 - 180)
                hits += list((errors <= 10).any(axis=1))
                flagged += list(map(bool, found.flags))
            shares = np.r_[np.mean(hits, axis=0), np.mean(flagged)].round(2).tolist()
            names = "talker found", "fan reported", "flagged"
            rows.append(
                {"board": board, "background": label} | dict(zip(names, shares, strict=True))
            )
            print(*rows[-1].values(), sep="  ", flush=True)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--boards", nargs="+", choices=BOARDS, default=list(BOARDS))
    parser.add_argument("--rooms", type=int, default=60, help="for each board")
    parser.add_argument("--cache", type=Path, default=CACHE, help="where the rooms are kept")
    parser.add_argument("--output", type=Path, default=Path("docs/results"), help="a folder")
    parser.add_argument("--without-peers", action="store_true", help="keep their rows as they are")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for board in options.boards:
        rooms = rooms_for(board, options.cache, options.rooms)
        rows: Rows = []
        with threadpool_limits(1):
            for name, locate in contenders(board, not options.without_peers).items():
                rows.append({"method": name} | score(locate, rooms))
                print(board, *rows[-1].values(), sep="  ", flush=True)
            print(f"{board}: a source in {false_alarms(board, 1000)} of 1000 scenes of hiss")
        update_table(options.output / f"rooms-{board}.csv", rows)
    if options.boards == list(BOARDS):
        with threadpool_limits(1):
            write_rows(options.output / "rooms-margins.csv", margins(options.cache, options.rooms))
            write_rows(options.output / "rooms-fan.csv", beside_a_fan(options.cache, options.rooms))


if __name__ == "__main__":
    main()
