"""The tracker beside Stone Soup, on the same detections; walking talkers; and position fixes.

A flight is 200 scenes, ten a second, of three moving sources under spiky interference. One starts
late and one stops early. A scene is right if the count is, and every angle is within the tolerance.
Identity F1 matches each source to one identity for the whole flight, at twice the tolerance.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np
from _report import Rows, write_rows
from scipy.optimize import linear_sum_assignment
from threadpoolctl import threadpool_limits

import skdoa
from skdoa.diagnostics import Detections
from skdoa.metrics import scene_accuracy
from skdoa.tracking import WEAK_THRESHOLD, Tracker, triangulate

SEED, TIMES = 2025, np.arange(200) / 10
# The array, its snapshots, and the tolerance in degrees.
FLIGHTS = {
    "line-16": (skdoa.ULA(16), 8, 2),
    "circle-8": (skdoa.UCA(8, 0.225 / np.sin(np.pi / 8)), 16, 4),
    "circle-5": (skdoa.UCA(5, 0.2 / np.sin(np.pi / 5)), 64, 5),
}
Method = Callable[[Detections], tuple[np.ndarray, np.ndarray]]


def wrap(degrees: np.ndarray) -> np.ndarray:
    return (degrees + 180) % 360 - 180


def flight(rng: np.random.Generator, array: skdoa.SensorArray, n_snapshots: int) -> tuple:
    def gaussian(n_rows: int) -> np.ndarray:
        return rng.normal(size=(len(TIMES), n_rows, n_snapshots, 2)) @ [1, 1j] / np.sqrt(2)

    reach, seconds = 45 if isinstance(array, skdoa.ULA) else 180, TIMES[:, None]
    middle, rate = rng.uniform(-reach, reach, (2, 3)) / [[1], [75]]
    sway, pace, phase = rng.uniform([0, 0.2, 0], [4, 0.6, 2 * np.pi], (3, 3)).T
    y = wrap(middle + rate * (seconds - 10) + sway * np.sin(pace * seconds + phase))
    y[rng.uniform(2, 6) > TIMES, 1] = y[rng.uniform(12, 17) < TIMES, 2] = np.nan
    levels = 10 ** rng.uniform(-0.25, 0.25, (3, 1))
    X = np.nan_to_num(array.steering(y)) @ (levels * gaussian(3)) + gaussian(array.n_sensors)
    gaps = np.linalg.norm(array.xyz[:, None] - array.xyz, axis=2)
    speckle = np.linalg.cholesky(0.81**gaps) @ gaussian(array.n_sensors)
    texture = rng.gamma(0.5, 2 * 10**0.5, (len(TIMES), 1, n_snapshots))
    return X + array.steering(rng.uniform(-reach, reach)) * speckle * np.sqrt(texture), y


def identity_f1(y: np.ndarray, angles: np.ndarray, ids: np.ndarray, tolerance: float) -> float:
    shared = np.zeros((y.shape[1], ids.max() + 2))
    near = (np.abs(wrap(y[:, :, None] - angles[:, None])) < tolerance) & (ids >= 0)[:, None]
    scene, source, column = np.nonzero(near)
    np.add.at(shared, (source, ids[scene, column]), 1)
    matched = shared[linear_sum_assignment(shared, maximize=True)].sum()
    return 2 * matched / (np.isfinite(y).sum() + (ids >= 0).sum())


def ours(found: Detections) -> tuple[np.ndarray, np.ndarray]:
    return Tracker().track(found, TIMES)[:2]


def stone_soup(found: Detections, deviation: float, births: int, misses: int) -> tuple:
    """Run its global nearest-neighbour Kalman tracker, told the detections' error."""
    from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
    from stonesoup.deleter.time import UpdateTimeStepsDeleter
    from stonesoup.hypothesiser.distance import DistanceHypothesiser
    from stonesoup.initiator.simple import MultiMeasurementInitiator
    from stonesoup.measures import Mahalanobis
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.transition.linear import ConstantVelocity
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.tracker.simple import MultiTargetTracker
    from stonesoup.types.angle import Bearing
    from stonesoup.types.detection import Detection
    from stonesoup.types.state import GaussianState
    from stonesoup.updater.kalman import KalmanUpdater

    sensor = LinearGaussian(2, (0,), np.radians([[deviation]]) ** 2)
    updater, start = KalmanUpdater(sensor), datetime(2020, 1, 1)
    predictor = KalmanPredictor(ConstantVelocity(np.radians(0.7) ** 2))
    associator = GNNWith2DAssignment(DistanceHypothesiser(predictor, updater, Mahalanobis(), 4))
    prior = GaussianState([[Bearing(0)], [0]], np.diag([0, np.radians(2) ** 2]))
    initiator = MultiMeasurementInitiator(
        prior, UpdateTimeStepsDeleter(2), associator, updater, sensor, min_points=births
    )
    scans = []
    for seconds, row in zip(TIMES, np.radians(found.angles), strict=True):
        when = start + timedelta(seconds=seconds)
        scans.append((when, {Detection([Bearing(a)], when, sensor) for a in row[np.isfinite(row)]}))
    tracker = MultiTargetTracker(
        initiator, UpdateTimeStepsDeleter(misses), scans, associator, updater
    )
    angles, ids, names = np.full((len(TIMES), 16), np.nan), np.full((len(TIMES), 16), -1), {}
    for scene, (_, tracks) in enumerate(tracker):
        for column, track in enumerate(tracks):
            angles[scene, column] = np.degrees(float(track.state_vector[0, 0]))
            ids[scene, column] = names.setdefault(track.id, len(names))
    return angles, ids


def detect_flights(name: str, n_flights: int) -> list[tuple[np.ndarray, Detections, Detections]]:
    array, n_snapshots, _ = FLIGHTS[name]
    networks = [skdoa.load_pretrained(array=array, threshold=t) for t in (0.5, WEAK_THRESHOLD)]
    rng = np.random.default_rng([SEED, array.n_sensors])
    flights = (flight(rng, array, n_snapshots) for _ in range(n_flights))
    return [(y, *(network.detect(X) for network in networks)) for X, y in flights]


def flight_rows(detections: dict[str, list]) -> Rows:
    """Score each method. Stone Soup gets the best of its settings on each array."""
    table: dict[str, dict] = {}
    for name, flights in detections.items():
        tolerance = FLIGHTS[name][2]

        def score(
            method: Method, which: int, flights: list = flights, limit: int = tolerance
        ) -> tuple:
            start = time.process_time()
            results = [method(run[which]) for run in flights]
            speed = len(flights) * len(TIMES) / (time.process_time() - start)
            scores = [
                (
                    scene_accuracy(run[0], angles, tolerance=limit),
                    identity_f1(run[0], angles, ids, 2 * limit),
                )
                for run, (angles, ids) in zip(flights, results, strict=True)
            ]
            return (*np.mean(scores, axis=0), speed)

        settings = [(tolerance / 3, 3, 5), (tolerance / 2, 4, 10)]
        peers = [partial(stone_soup, deviation=d, births=b, misses=m) for d, b, m in settings]
        results = {
            "Each scene alone": score(lambda f: (f.angles, np.full(f.angles.shape, -1)), 1),
            "Stone Soup": max(score(peer, 1) for peer in peers),
            "Tracker, angles only": score(lambda f: ours(f.angles), 1),
            "Tracker": score(ours, 1),
            f"Tracker, threshold {WEAK_THRESHOLD}": score(ours, 2),
        }
        for method, (accuracy, f1, speed) in results.items():
            row = table.setdefault(method, {"method": method, "speeds": []})
            row[name] = f"{accuracy:.2f}" + f", {f1:.2f}" * bool(f1)
            row["speeds"] += [speed] * bool(f1)
    for row in table.values():
        speeds = row.pop("speeds")
        row["scenes a second"] = int(round(np.mean(speeds), -2)) if speeds else ""
    return list(table.values())


def false_tracks(n_scenes: int) -> None:
    rng = np.random.default_rng(SEED)
    for name, (array, n_snapshots, _) in FLIGHTS.items():
        X = rng.normal(size=(n_scenes, array.n_sensors, n_snapshots, 2)) @ [1, 1j]
        network = skdoa.load_pretrained(array=array, threshold=WEAK_THRESHOLD)
        music = skdoa.MUSICEstimator(array=array, n_sources=1).fit(X)
        counts = [Tracker().track(e.detect(X)).ids.max() + 1 for e in (network, music)]
        print(
            f"{name}: tracks in {n_scenes} scenes of noise, by the network and by MUSIC:", *counts
        )


def both_found(y: np.ndarray, angles: np.ndarray) -> np.ndarray:
    near = np.abs(wrap(y[:, :, None] - angles[:, None])) <= 10
    return near.any(axis=2).all(axis=1) & (near.any(axis=1).sum(axis=1) >= 2)


def keeps_identities(y: np.ndarray, angles: np.ndarray, ids: np.ndarray) -> bool:
    """Whether each talker's commonest identity is the same before and after they meet."""
    gaps = np.nan_to_num(np.abs(wrap(y[:, :, None] - angles[:, None])), nan=180)
    nearest = np.where(gaps.min(axis=2) <= 10, np.take_along_axis(ids, gaps.argmin(axis=2), 1), -1)
    apart, names = wrap(y[:, 0] - y[:, 1]), []
    for side in (apart < -20, apart > 20):
        seen = [column[column >= 0] for column in nearest[side].T]
        names.append([np.bincount(column).argmax() if len(column) else -1 for column in seen])
    return names[0] == names[1] and min(names[0]) >= 0 and names[0][0] != names[0][1]


def walk_rows(cache: Path, n_rooms: int) -> Rows:
    from _rooms import CACHE, RATE
    from _walks import BOARD, walks

    rows = []
    for seconds in (0.25, 0.1):
        kept, alone, tracked = [], [], []
        for walk in walks((cache or CACHE) / "walks", SEED, n_rooms):
            X, y, speaking = walk.frames(seconds)
            estimator = skdoa.WidebandEstimator(
                positions=BOARD, sample_rate=RATE, n_sources="auto", threshold=WEAK_THRESHOLD
            )
            found, both = estimator.fit(X).detect(X), speaking.all(axis=1)
            tracks = Tracker().track(found, seconds * np.arange(len(X)))
            kept.append(keeps_identities(y, tracks.angles, tracks.ids))
            alone += [*both_found(y, np.where(found.confidence >= 0.5, found.angles, np.nan))[both]]
            tracked += [*both_found(y, tracks.angles)[both]]
        shares = {"identities kept": kept, "both within 10°": tracked, "each frame alone": alone}
        rows.append(
            {"frame": f"{1000 * seconds:.0f} ms"}
            | {k: f"{np.mean(v):.2f}" for k, v in shares.items()}
        )
    return rows


def fix_rows(n_trials: int) -> Rows:
    """Stations lie 0.5 to 5 km from the source, anywhere round it, with margins of 1 to 6°."""
    rng, rows = np.random.default_rng(SEED), []
    for n, wild in ((2, 0), (3, 0), (5, 0), (3, 1), (4, 1), (5, 1), (8, 1)):
        held = []
        for _ in range(n_trials):
            true, margins = rng.uniform(-180, 180, n), rng.uniform(1, 6, n)
            places = -rng.uniform(500, 5000, (n, 1)) * skdoa.directions.unit_vectors(true)[:, :2]
            bearings = true + rng.normal(0, margins / 1.645)
            bearings[0] += wild * rng.uniform(20, 340)
            try:
                held.append(triangulate(places, bearings, margins).contains([0, 0]))
            except ValueError:
                continue
        shares = {"in the 90% ellipse": np.mean(held), "refused": 1 - len(held) / n_trials}
        rows.append({"bearings": n, "wild": wild} | {k: f"{v:.2f}" for k, v in shares.items()})
    return rows


def main() -> None:
    parts = ["flights", "noise", "walks", "fixes"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--flights", type=int, default=20, help="for each array")
    parser.add_argument("--rooms", type=int, default=20)
    parser.add_argument("--cache", type=Path, help="where the rooms are kept")
    parser.add_argument("--output", type=Path, default=Path("docs/results"), help="a folder")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    makers = {
        "flights": lambda: flight_rows({n: detect_flights(n, options.flights) for n in FLIGHTS}),
        "noise": lambda: false_tracks(3000),
        "walks": lambda: walk_rows(options.cache, options.rooms),
        "fixes": lambda: fix_rows(500),
    }
    for part in options.parts:
        with threadpool_limits(1):
            rows = makers[part]()
        if rows:
            print(*rows, sep="\n")
            write_rows(options.output / f"tracking-{part}.csv", rows)


if __name__ == "__main__":
    main()
