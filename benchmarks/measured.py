"""What a measured response gains over the array as drawn, and what it costs.

python benchmarks/measured.py --output docs/results [--recordings FOLDER] [TABLE ...]

The tables are sweeps, line, ball, speed and, given the folder of the benchmarks page, recordings.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from _installed import Ball, Installed
from _report import write_rows

import skdoa
from skdoa.directions import great_circle_distance
from skdoa.metrics import scene_accuracy

Row = dict[str, Any]
RINGS = {"ring of 5": skdoa.UCA(5, 0.34), "ring of 8": skdoa.UCA(8, 0.59)}


def default(array: skdoa.SensorArray, **params: Any) -> Any:
    return skdoa.load_pretrained(array=array, n_jobs=1, **params)


def sweeps(options: argparse.Namespace) -> Iterator[Row]:
    for name, ring in RINGS.items():
        scores: dict[tuple[int, str], list[float]] = {}
        for seed in range(options.arrays):
            rng, truth = np.random.default_rng(seed), Installed.draw(ring.xyz, seed)
            y = rng.uniform(-180, 180, (options.scenes, 1)) + np.zeros(2)
            y[:, 1] += rng.uniform(50, 310, len(y))
            y[::2, 1] = np.nan
            y = (y + 180) % 360 - 180
            X = truth.hear(rng, y, snr_db=10)
            as_drawn = default(ring).score(X, y)
            for n_angles in (6, 12, 18, 36):
                angles = np.arange(n_angles) * 360 / n_angles
                sweep = truth.hear(rng, angles)
                corrected = skdoa.Calibrator(array=ring).fit(sweep, angles).transform(X)
                measured = skdoa.MeasuredArray.from_sweep(sweep, angles, ring)
                found = default(measured).detect(X)
                gaps = np.abs((found.angles[..., None] - y[:, None] + 180) % 360 - 180)
                inside = np.fmin.reduce(gaps, axis=2) <= found.margin
                for column, score in {
                    "as drawn": as_drawn,
                    "gains": default(ring).score(corrected, y),
                    "measured": scene_accuracy(y, found.angles),
                    "within the margin": inside[~np.isnan(found.angles)].mean(),
                }.items():
                    scores.setdefault((n_angles, column), []).append(score)
        for n_angles in (6, 12, 18, 36):
            means = {c: f"{np.mean(s):.2f}" for (n, c), s in scores.items() if n == n_angles}
            yield {"array": name, "angles": n_angles} | means


def line(options: argparse.Namespace) -> Iterator[Row]:
    ula, angles = skdoa.ULA(16), np.arange(-90, 91, 5.0)
    cases = {"1.5°, 16 snapshots, 20 dB": (1.5, 16, 20), "1.5°, 512 snapshots, 3 dB": (1.5, 512, 3)}
    for name, (gap, n_snapshots, snr_db) in cases.items():
        scores: dict[str, list[float]] = {}
        for seed in range(options.arrays):
            rng, truth = np.random.default_rng(seed), Installed.draw(ula.xyz, seed, n_scatterers=0)
            measured = skdoa.MeasuredArray.from_sweep(truth.hear(rng, angles), angles, ula)
            y = rng.uniform(-40, 40, (options.scenes, 1)) + np.array([0, gap])
            perfect, X = (
                array.hear(np.random.default_rng(seed), y, 0, snr_db, n_snapshots)
                for array in (Installed(ula.xyz, np.eye(16)), truth)
            )
            for column, found in {
                "a perfect line": default(ula).predict(perfect),
                "as drawn": default(ula).predict(X),
                "measured": default(measured).predict(X),
                "measured, any-array": default(measured, name="any-array").predict(X),
            }.items():
                scores.setdefault(column, []).append(scene_accuracy(y, found, tolerance=gap / 2))
        yield {"pair": name} | {column: f"{np.mean(s):.2f}" for column, s in scores.items()}


def ball(options: argparse.Namespace) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    for truth, angles in (
        (Ball((90, -90)), np.arange(-90, 91, 15.0)),
        (Ball((45, 135, 225, 315)), np.arange(-180, 180, 15.0)),
    ):
        between = angles[:-1] + 7.5
        X = np.array([truth.hear(rng, angle) for angle in between])
        arrays = {"as drawn": skdoa.SensorArray(truth.positions)}
        for name, sweep in {
            "recordings": [truth.hear(rng, angle) for angle in angles],
            "impulse responses": [truth.impulse_response(angle) for angle in angles],
        }.items():
            arrays[f"from {name}"] = skdoa.MeasuredArray.from_sweep(
                sweep, angles, arrays["as drawn"], sample_rate=truth.sample_rate
            )
        row: Row = {"microphones": len(truth.azimuths)}
        for name, array in arrays.items():
            listener = skdoa.WidebandEstimator(positions=array, sample_rate=truth.sample_rate)
            errors = np.abs(listener.fit(X).predict(X)[:, 0] - between)
            row[name] = f"{np.median(errors):.1f}° ({errors.max():.1f}°)"
        yield row


def recordings(options: argparse.Namespace) -> Iterator[Row]:
    for name in ("usrp-line", "ble-panel") if options.recordings else ():
        with np.load(options.recordings / name / "captures.npz") as data:
            X, y = data["X"], data["y"]
            if is_line := "spacing" in data:
                nominal, y = skdoa.ULA(4, float(data["spacing"])), np.c_[y, 0 * y]
            else:
                nominal = skdoa.SensorArray(data["positions"])
        direction = np.unique(y.round(2) + 0, axis=0, return_inverse=True)[1].ravel()
        results: dict[str, list[np.ndarray]] = {"as drawn": [], "measured": []}
        for seed in range(3):
            half = np.random.default_rng(seed).permutation(direction.max() + 1)[direction] % 2 == 0
            for known in (half, ~half):
                measured = skdoa.MeasuredArray.from_sweep(X[known], y[known], nominal)
                for parts, array in zip(results.values(), (nominal, measured), strict=True):
                    found = default(array, elevation=None if is_line else True).predict(X[~known])
                    found = np.stack([found, 0 * found], axis=-1) if is_line else found
                    errors = great_circle_distance(found, y[~known, None])
                    right = (~np.isnan(errors)).sum(axis=1) == 1
                    parts.append(np.c_[right, np.fmin(errors, 180).min(axis=1)])
        for array_name, parts in results.items():
            right, errors = np.vstack(parts).T
            yield {
                "recording": name,
                "array": array_name,
                "right count": f"{right.mean():.2f}",
                "median error": f"{np.median(errors):.1f}°",
                "90th percentile": f"{np.percentile(errors, 90):.1f}°",
            }


def seconds(function: Callable[..., Any], *arguments: Any, repeats: int = 3) -> float:
    """Return the least processor time of a few calls."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function(*arguments)
        times.append(time.process_time() - start)
    return min(times)


def speed(options: argparse.Namespace) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    for name, nominal, n_angles, elevation in (
        ("ring of 8", RINGS["ring of 8"], 36, None),
        ("line of 16", skdoa.ULA(16), 72, None),
        ("ring of 64", skdoa.UCA(64, 4.6), 360, None),
        ("4 by 4, two angles", skdoa.URA(4, 4), 300, True),
    ):
        truth = Installed.draw(nominal.xyz, 0, n_scatterers=3 * (name != "line of 16"))
        rise = np.degrees(np.arcsin(rng.random(n_angles))) * bool(elevation)
        angles = np.c_[np.arange(n_angles) * 360 / n_angles, rise]
        sweep, start = truth.hear(rng, *angles.T), time.process_time()
        measured = skdoa.MeasuredArray.from_sweep(sweep, angles, nominal)
        row: Row = {"array": name, "angles": n_angles}
        row["learning (s)"] = f"{time.process_time() - start:.1f}"
        y = rng.uniform(-60, 0, (24 if n_angles == 360 else 100, 1)) + np.array([0, 55])
        scenes = [
            array.hear(np.random.default_rng(1), y, 40 * bool(elevation), 10, 16)
            for array in (Installed(nominal.xyz, np.eye(nominal.n_sensors)), truth)
        ]
        for method, make in {
            "default": default,
            "MUSIC": lambda array, **p: skdoa.MUSICEstimator(array=array, n_sources=2, **p),
            "Bartlett": lambda array, **p: skdoa.BartlettEstimator(array=array, n_sources=2, **p),
        }.items():
            times = []
            for array, X in zip((nominal, measured), scenes, strict=True):
                estimator = make(array, elevation=elevation)
                times.append(
                    seconds((estimator if method == "default" else estimator.fit(X)).predict, X)
                )
            row[method] = f"{times[1] / times[0]:.1f}"
        yield row


def main() -> None:
    tables = {table.__name__: table for table in (sweeps, line, ball, recordings, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", default=list(tables))
    parser.add_argument("--output", type=Path, default=Path("."))
    parser.add_argument("--recordings", type=Path)
    parser.add_argument("--arrays", type=int, default=4, help="of each kind")
    parser.add_argument("--scenes", type=int, default=50, help="for each array")
    options = parser.parse_args()
    # Coarse sweeps and arrays that are not as drawn are the point here.
    warnings.simplefilter("ignore", UserWarning)
    for name in options.tables:
        if rows := list(tables[name](options)):
            write_rows(options.output / f"measured-{name}.csv", rows)


if __name__ == "__main__":
    main()
