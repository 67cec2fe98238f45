"""Estimates on public measured recordings, beside their stated directions.

python benchmarks/recordings.py FOLDER

FOLDER holds radar, sdr-sweep, usrp-line, ble-panel, lofar, mic-square, mic-line and sea-noise,
as the benchmarks page describes them. Any that is absent is passed over.
"""

import argparse
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from _contenders import SEED, TOLD, Run, add_run_arguments, make, predict, told
from _report import update_table

import skdoa
from skdoa.directions import great_circle_distance
from skdoa.metrics import hausdorff_distance

# A recording's label, the estimators' names, X, y, and the arguments of the estimators.
Case = tuple[str, list[str], np.ndarray, np.ndarray, dict[str, Any]]
ON_A_LINE = ["Beamspace", "Any-array", "MUSIC with MDL", *told("Bartlett")]
WIDEBAND = ["Wideband", *told("Wideband")]


def radar(folder: Path) -> Iterator[Case]:
    x = scipy.io.loadmat(folder / "realData_demo.mat")["bv_final"].T
    for n, names in ((86, ["Beamspace"]), (12, ["Beamspace", "Any-array"])):
        label, line = f"radar, {n} elements", {"array": skdoa.ULA(n)}
        yield label, [*names, *told("Bartlett")], x[None, :n], np.array([[0.0, 7.0]]), line


def sdr_sweep(folder: Path) -> Iterator[Case]:
    paths = sorted(folder.glob("*.dat"))
    phases = np.array([np.loadtxt(path, delimiter=",") for path in paths])
    X = np.exp(-1j * np.insert(phases, 0, 0, axis=2)).swapaxes(1, 2)
    y = np.array([[90.0 - int(re.findall(r"(\d+)deg", path.name)[0])] for path in paths])
    yield "sdr-sweep", ON_A_LINE, X, y, {"array": skdoa.ULA(4)}


def usrp_line(folder: Path) -> Iterator[Case]:
    with np.load(folder / "captures.npz") as data:
        line = {"array": skdoa.ULA(4, float(data["spacing"]))}
        yield "usrp-line", ON_A_LINE, data["X"], data["y"][:, None], line


def ble_panel(folder: Path) -> Iterator[Case]:
    with np.load(folder / "captures.npz") as data:
        panel = {"array": skdoa.SensorArray(data["positions"]), "elevation": True}
        names = ["Any-array", "MUSIC with MDL", *told("Any-array", "Bartlett", "MUSIC")]
        yield "ble-panel", names, data["X"], data["y"][:, None], panel


def lofar(folder: Path) -> Iterator[Case]:
    with np.load(folder / "covariance.npz") as data:
        alive = np.arange(48) != 46
        powers, vectors = np.linalg.eigh(data["covariance"][0][alive][:, alive])
        station = {"array": skdoa.SensorArray(data["positions"][alive]), "elevation": True}
        y = data["y"]
    # The networks take snapshots, so make some that have exactly this covariance.
    white = np.random.default_rng(0).normal(size=(1000, len(powers), 2)) @ [1, 1j]
    X = vectors * np.sqrt(np.maximum(powers, 0)) @ np.linalg.qr(white)[0].T
    yield "lofar", ["Any-array", *told("Any-array", "Bartlett")], X[None], y, station


def sea_noise(folder: Path, run: Run) -> None:
    """Add a source from a random direction to each scene of knocks and clicks."""
    with np.load(folder / "noise.npz") as data:
        noise, array = data["X"].repeat(4, axis=0), skdoa.SensorArray(data["positions"])
    rng, n = np.random.default_rng(SEED), len(noise)
    y = np.stack(
        [rng.uniform(-180, 180, (n, 1)), np.degrees(np.arcsin(rng.uniform(-1, 1, (n, 1))))], 2
    )
    source = array.steering(y[..., 0], y[..., 1]) * (rng.normal(size=(n, 1, 16, 2)) @ [1, 1j])
    source *= np.sqrt(np.mean(np.abs(noise) ** 2, axis=(1, 2), keepdims=True) / 2)
    rows = []
    for name in ("Any-array", *told("Any-array", "MUSIC", "Tyler-MUSIC", "Robust ML")):
        rows.append({"estimator": name})
        for level in (-10, -5, 0, 5) if run.wants(name) else ():
            X = noise + 10 ** (level / 20) * source
            found = estimate(name, X, 1, {"array": array, "elevation": True})
            near = (great_circle_distance(y, found) <= 10).any(axis=1)
            others = (~np.isnan(found[..., 0])).sum(axis=1) - near
            extra = "" if name.endswith(TOLD) else f" ({others.mean():.2f})"
            rows[-1][f"{level} dB"] = f"{near.mean():.2f}{extra}"
    update_table(run.output / "sea-noise.csv", rows)


def _sound(*paths: Path) -> tuple[np.ndarray, float]:
    import soundfile

    sounds, rates = zip(*map(soundfile.read, paths), strict=True)
    return np.array([sound[: min(map(len, sounds))].T for sound in sounds]), rates[0]


def mic_square(folder: Path) -> Iterator[Case]:
    square = {"positions": 0.02285 * np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]])}
    X, rate = _sound(*sorted(folder.glob("a180e19_3_*.wav")))
    square |= {"sample_rate": rate, "band": (500, 4000)}
    yield "mic-square, one source", WIDEBAND, X, np.full((len(X), 1), 180.0), square
    X, _ = _sound(*folder.glob("a180e19_a224e34_*.wav"))
    yield "mic-square, two sources", WIDEBAND, X, np.array([[-135.0, 180.0]]), square
    y = np.array([[[-135.0, 35.0], [180.0, 20.0]]])
    yield "mic-square, two sources, with elevation", WIDEBAND, X, y, square | {"elevation": True}


def mic_line(folder: Path) -> Iterator[Case]:
    (x,), rate = _sound(folder / "rir_source_8.wav")
    line = {"positions": np.c_[np.zeros(8), 0.03 * np.arange(8)], "band": (1000, 5000)}
    X, y = np.array([x[start : start + 8] for start in (0, 12, 24)]), np.c_[[20.1, -1.6, -22.9]]
    yield "mic-line, three parts of 8", WIDEBAND, X, y, line | {"sample_rate": rate}


RECORDINGS = {
    reader.__name__.replace("_", "-"): reader
    for reader in (radar, sdr_sweep, usrp_line, ble_panel, lofar, mic_square, mic_line)
}


def estimate(name: str, X: np.ndarray, n_sources: int, params: dict[str, Any]) -> np.ndarray:
    if name in WIDEBAND:
        estimator = skdoa.WidebandEstimator(n_sources="auto", **params)
    else:
        estimator = make(name, **params)
    return predict(name, estimator, X, n_sources)


def summary(name: str, y: np.ndarray, found: np.ndarray) -> dict[str, str]:
    """Give each scene the error of its worst-placed true source, from the nearest estimate."""
    errors, n_right = [], 0
    for sources, estimates in zip(y, found, strict=True):
        present = [e for e in estimates if not np.isnan(e).any()]
        n_right += len(present) == len(sources)
        gaps = [[hausdorff_distance([[s]], [[e]])[0] for e in present] for s in sources]
        errors.append(max(min(row, default=180) for row in gaps))
    many = len(y) >= 10
    return {
        "right count": "told" if name.endswith(TOLD) else f"{n_right} of {len(y)}",
        "median error": f"{np.median(errors):.1f}°",
        "90th percentile or worst": f"{np.percentile(errors, 90 if many else 100):.1f}°",
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    add_run_arguments(parser)
    options = parser.parse_args()
    run = Run(options.only, options.skip, options.output)
    present = [name for name in RECORDINGS if (options.folder / name).is_dir()]
    if not present:
        parser.error(f"{options.folder} holds none of {', '.join(RECORDINGS)}")
    rows = []
    for recording in present:
        for label, names, X, y, params in RECORDINGS[recording](options.folder / recording):
            for name in names:
                rows.append({"recording": label, "estimator": name})
                if run.wants(name):
                    rows[-1] |= summary(name, y, estimate(name, X, y.shape[1], params))
    update_table(run.output / "recordings.csv", rows, n_keys=2)
    if (options.folder / "sea-noise").is_dir():
        sea_noise(options.folder / "sea-noise", run)


if __name__ == "__main__":
    main()
