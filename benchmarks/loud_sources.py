"""The any-array network alone, beside a jammer, a pulse, an echo or a loud radar target.

python benchmarks/loud_sources.py --output docs/results
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from _contenders import SEED
from _report import write_rows

import skdoa
from skdoa.datasets import Simulator
from skdoa.metrics import scene_accuracy

ARRAYS = {
    "line of 8": skdoa.ULA(8),
    "ring of 5": skdoa.UCA(5, 0.34),
    "ring of 8": skdoa.UCA(8, 0.59),
}
N_SNAPSHOTS, TOLERANCE = 256, 5
Labelled = tuple[np.ndarray, np.ndarray]
Draw = Callable[[np.random.Generator, skdoa.SensorArray, int], Labelled]


def gaussian(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def tones(rng: np.random.Generator, n_scenes: int, n_snapshots: int) -> np.ndarray:
    frequency, start = rng.random((2, n_scenes, 1))
    return np.exp(2j * np.pi * (start + frequency * np.arange(n_snapshots)))


def two_azimuths(rng: np.random.Generator, array: skdoa.SensorArray, n_scenes: int) -> np.ndarray:
    """Draw two directions at least 30° apart; on a line, within 60° of broadside."""
    reach = 60 if isinstance(array, skdoa.ULA) else 180
    pairs = rng.uniform(-reach, reach, (4 * n_scenes + 20, 2))
    gap = np.abs(pairs[:, 0] - pairs[:, 1])
    return pairs[np.minimum(gap, 360 - gap) >= 30][:n_scenes]


def imperfect(rng: np.random.Generator, field: np.ndarray) -> np.ndarray:
    gain_db, phase_deg = rng.normal(size=(2, *field.shape[:2], 1))
    return field * 10 ** (0.5 * gain_db / 20) * np.exp(1j * np.radians(3 * phase_deg))


def beside_a_source(loud: str) -> Draw:
    def draw(rng: np.random.Generator, array: skdoa.SensorArray, n_scenes: int) -> Labelled:
        y, signals = two_azimuths(rng, array, n_scenes), gaussian(rng, n_scenes, 2, N_SNAPSHOTS)
        if loud == "pulse":
            signals[:, 1] = tones(rng, n_scenes, N_SNAPSHOTS) * (np.arange(N_SNAPSHOTS) < 16)
        field = array.steering(y) * [10 ** (6 / 20), 10 ** (40 / 20)] @ signals
        spiky = {"n_sources": 0, "clean_share": 0, "inr_db": 5, "rho": 0.9, "nu": 0.2}
        rest = Simulator(array=array, n_snapshots=N_SNAPSHOTS, **spiky).sample(n_scenes, rng).X
        return imperfect(rng, field) + rest, y

    return draw


def coherent_tones(rng: np.random.Generator, array: skdoa.SensorArray, n_scenes: int) -> Labelled:
    y = two_azimuths(rng, array, n_scenes)
    phases = np.exp(2j * np.pi * rng.random((n_scenes, 2, 1)))
    field = array.steering(y) @ phases * tones(rng, n_scenes, N_SNAPSHOTS)[:, None]
    return 10**0.5 * field + gaussian(rng, *field.shape), y


def one_snapshot(*levels_db: float) -> Draw:
    def draw(rng: np.random.Generator, array: skdoa.SensorArray, n_scenes: int) -> Labelled:
        y = two_azimuths(rng, array, n_scenes)[:, : len(levels_db)]
        echoes = 10 ** (np.array(levels_db) / 20) * np.exp(2j * np.pi * rng.random(y.shape))
        field = array.steering(y) @ echoes[..., None]
        return imperfect(rng, field) + gaussian(rng, *field.shape), y

    return draw


SCENES = {
    "jammer": beside_a_source("jammer"),
    "pulse": beside_a_source("pulse"),
    "two tones of one frequency": coherent_tones,
    "one snapshot, one target": one_snapshot(40),
    "one snapshot, a second 15 dB down": one_snapshot(40, 25),
    "one snapshot, a second 20 dB down": one_snapshot(40, 20),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results"))
    parser.add_argument("--trials", type=int, default=500, help="scenes in each cell")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = []
    for index, (scenes, draw) in enumerate(SCENES.items()):
        rows.append({"scenes": scenes})
        for name, array in ARRAYS.items():
            X, y = draw(np.random.default_rng([SEED, index]), array, options.trials)
            network = skdoa.load_pretrained("any-array", array=array, check_input=False)
            rival = skdoa.MLEstimator(array=array, n_sources=y.shape[1]).fit(X)
            scores = (
                scene_accuracy(y, e.predict(X), tolerance=TOLERANCE) for e in (network, rival)
            )
            rows[-1][name] = "{:.2f} ({:.2f})".format(*scores)
    write_rows(options.output / "any-array-loud.csv", rows)


if __name__ == "__main__":
    main()
