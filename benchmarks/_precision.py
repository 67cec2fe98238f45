"""Tables of angular error: against the Cramér-Rao bound, and on coherent sources."""

import numpy as np
from _contenders import SEED, SMOOTHED_ROOT_MUSIC, Run, make, make_for, predict, told
from _report import update_table
from scipy.optimize import linear_sum_assignment

import skdoa
from skdoa.bounds import crb
from skdoa.datasets import ANY_ARRAY_POINTS, Simulator, operating_point
from skdoa.metrics import count_accuracy, matched_rmse

BOUND = "Cramér-Rao bound"
WHITE = Simulator(clean_share=1, snr_db=20)
_CUBE = np.mgrid[:2, :2, :2].reshape(3, -1).T
TWO_ANGLES = {
    "4 x 4 grid": (skdoa.URA(4, 4), [[-50.3, 35.2], [70.6, 55.4]]),
    "ring of 8": (skdoa.UCA(8, 0.6), [[-50.3, 35.2], [70.6, 55.4]]),
    "cube of 8": (skdoa.SensorArray(0.4 * _CUBE), [[-50.3, -25.2], [70.6, 40.4]]),
}


def _variances(simulator: Simulator) -> np.ndarray:
    """Return the bound on each angle, laid out as the simulator's ``doas``."""
    power, doas = 10 ** (simulator.snr_db / 10), np.array(simulator.doas)
    bound = crb(simulator.geometry, doas, power, 1, simulator.n_snapshots)
    return np.diag(bound).reshape(doas.shape)


def precision(run: Run) -> None:
    names, rows = ["Beamspace", *told("Root-MUSIC", "MUSIC")], []
    for n_sensors, n_snapshots in ((16, 16), (8, 200), (4, 100), (64, 16)):
        simulator = WHITE.replace(doas=[-20.3, 25.6], n_sensors=n_sensors, n_snapshots=n_snapshots)
        scenes = simulator.sample(run.trials or 1000, SEED)
        row = {"sensors": n_sensors, "snapshots": n_snapshots} | dict.fromkeys(names)
        for name in run.wanted(names):
            row[name] = matched_rmse(scenes.y, predict(name, make(name), scenes.X, 2))
        rows.append(row | {BOUND: float(_variances(simulator).mean() ** 0.5)})
    update_table(run.output / "precision.csv", rows, n_keys=2)


def any_array_precision(run: Run) -> None:
    names, rows = ["Any-array", *told("MUSIC", "ML")], []
    for point in ANY_ARRAY_POINTS:
        base = operating_point(point)
        doas = [-20.3, 45.6] if base.elevation is None else TWO_ANGLES["4 x 4 grid"][1]
        simulator = WHITE.replace(array=base.array, n_snapshots=base.n_snapshots, doas=doas)
        scenes, variances = simulator.sample(run.trials or 500, SEED), _variances(simulator)
        row = {"array": point, "Any-array: right count": None} | dict.fromkeys(names)
        for name in run.wanted(names):
            found = predict(name, make_for(name, simulator), scenes.X, 2)
            row[name] = matched_rmse(scenes.y, found)
            if name == "Any-array":
                row["Any-array: right count"] = count_accuracy(scenes.y, found)
        if variances.ndim == 2:
            # A degree of azimuth is shorter the higher it is.
            variances = variances[:, 0] * np.cos(np.radians(doas)[:, 1]) ** 2 + variances[:, 1]
        rows.append(row | {BOUND: float(variances.mean() ** 0.5)})
    update_table(run.output / "any-array-precision.csv", rows)


def two_angles(run: Run) -> None:
    names, rows = told("MUSIC", "ML"), []
    for label, (array, doas) in TWO_ANGLES.items():
        simulator = WHITE.replace(array=array, doas=doas, snr_db=10, n_snapshots=200)
        scenes = simulator.sample(run.trials or 1000, SEED)
        bounds, errors = _variances(simulator).mean(axis=0) ** 0.5, {}
        for name in run.wanted(names):
            # Both are in order of azimuth.
            found = predict(name, make_for(name, simulator), scenes.X, 2)[:, :2]
            errors[name] = np.mean((found - scenes.y) ** 2, axis=(0, 1)) ** 0.5
        for i, angle in enumerate(("azimuth", "elevation")):
            cells = {n: f"{e[i]:.4f} ({e[i] / bounds[i]:.2f})" for n, e in errors.items()}
            row = {"array": label, "angle": angle} | dict.fromkeys(names) | cells
            rows.append(row | {BOUND: float(bounds[i])})
    update_table(run.output / "two-angles.csv", rows, n_keys=2)


def _coherent_scenes(n_scenes: int) -> tuple[np.ndarray, np.ndarray]:
    """Five sources with one waveform, 15° or more apart over the half circle."""
    rng = np.random.default_rng(SEED)
    y = np.sort(rng.uniform(-90, 90 - 4 * 15, (n_scenes, 5))) + 15 * np.arange(5)
    draws = rng.normal(0, 0.5**0.5, (n_scenes, 9, 100, 2)) @ [1, 1j]
    return 10 * skdoa.ULA(8).steering(y).sum(axis=2, keepdims=True) * draws[:, :1] + draws[:, 1:], y


def _periodic_error(true: np.ndarray, found: np.ndarray) -> float:
    """Return one scene's RMS error in radians, modulo π; a missing source is a random guess."""
    gaps = (np.radians(found[: len(true)] - true[:, None]) + np.pi / 2) % np.pi - np.pi / 2
    cost = np.nan_to_num(gaps**2, nan=np.pi**2 / 12)
    return float(cost[linear_sum_assignment(cost)].mean() ** 0.5)


def coherent(run: Run) -> None:
    X, y = _coherent_scenes(run.trials or 500)
    rows = []
    rivals = ("MUSIC", SMOOTHED_ROOT_MUSIC, "ML", "Deterministic ML")
    for name in told("Beamspace", "Any-array", *rivals):
        rows.append({"estimator": name, "mean": None, "median": None})
        if run.wants(name):
            found = predict(name, make(name, skdoa.ULA(8)), X, 5)
            errors = list(map(_periodic_error, y, found))
            rows[-1] |= {"mean": f"{np.mean(errors):.3f}", "median": f"{np.median(errors):.3f}"}
    update_table(run.output / "coherent.csv", rows)
