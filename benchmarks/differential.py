"""Look for scenes that the textbook solves and the default does not.

python benchmarks/differential.py --cases 2000 --output docs/results

Each case draws a geometry, waveforms, levels, a length and channel errors, and then a few scenes.
Regret is the share that the default gets wrong, of the scenes that MUSIC with MDL gets right. Right
is the true count, with every direction within 5 degrees. This simulator shares no code with those
that the networks were trained on. The tests run a small sample of the same cases.
"""

import argparse
import warnings
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

import skdoa
from skdoa.directions import great_circle_distance

TOLERANCE = 5
WAVEFORMS = ("noise", "tone", "pulse", "pulse train", "chirp", "keyed", "fading")


class Case(NamedTuple):
    traits: dict[str, str]
    params: dict
    X: np.ndarray
    y: np.ndarray


def gaussian(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def draw_array(rng: np.random.Generator) -> tuple[str, dict]:
    kind = str(
        rng.choice(["line", "ring", "small ring", "sparse line", "scattered", "panel", "solid"])
    )
    size = int(rng.choice([4, 5, 6, 8, 12, 16]))
    if kind == "line":
        return kind, {"array": skdoa.ULA(size, rng.uniform(0.3, 0.5))}
    if kind.endswith("ring"):
        gap = rng.uniform(0.12, 0.25) if kind == "small ring" else rng.uniform(0.3, 0.45)
        return kind, {"array": skdoa.UCA(size, gap / 2 / np.sin(np.pi / size))}
    if kind == "sparse line":
        steps = np.r_[0, 1, rng.integers(1, 4, size - 2)]
        return kind, {"array": skdoa.SensorArray(0.45 * np.cumsum(steps))}
    if kind == "panel":
        return kind, {"array": skdoa.URA(int(rng.integers(2, 5)), 3, 0.45), "elevation": True}
    solid = kind == "solid"
    positions = rng.uniform(0, 0.35 * size**0.5, (size + 2 * solid, 2 + solid))
    return kind, {"array": skdoa.SensorArray(positions), "elevation": solid or None}


def draw_waveform(rng: np.random.Generator, kind: str, n_scenes: int, length: int) -> np.ndarray:
    """Return one source in each scene, at unit mean power."""
    time, (rate, phase, place) = np.arange(length), rng.random((3, n_scenes, 1))
    wave = np.exp(2j * np.pi * (rate * time + phase))
    if kind == "noise":
        wave = gaussian(rng, n_scenes, length)
    elif kind == "chirp":
        wave *= np.exp(1j * np.pi * place * time**2 / length)
    elif kind == "keyed":
        wave *= rng.choice([-1, 1], (n_scenes, length)) * (
            time * 8 // length % 3 != rng.integers(3)
        )
    elif kind == "fading":
        wave *= gaussian(rng, n_scenes, 4) @ np.exp(2j * np.pi * np.outer(range(4), time) / length)
    elif kind.startswith("pulse"):
        period = length if kind == "pulse" else max(4, length // int(rng.integers(3, 12)))
        width = max(2, int(period * 10 ** rng.uniform(-2, -0.5)))
        wave *= (time + (place * period).astype(int)) % period < width
    return wave / np.sqrt(np.mean(np.abs(wave) ** 2, axis=1, keepdims=True))


def draw_directions(rng: np.random.Generator, params: dict, n_scenes: int, n: int) -> np.ndarray:
    """Return azimuths and elevations, with a source in each of ``n`` equal sectors."""
    span = 360 if np.ptp(params["array"].field_of_view) == 360 else 130
    places = (np.arange(n) + rng.uniform(0.15, 0.85, (n_scenes, n))) / n
    azimuths = (places + (span == 360) * rng.random((n_scenes, 1))) % 1 * span - span / 2
    elevations = rng.uniform(15, 65, (n_scenes, n)) * bool(params.get("elevation"))
    return np.stack([azimuths, elevations], axis=2)


def draw_case(seed: int, n_scenes: int) -> Case:
    rng = np.random.default_rng([seed, 20])
    geometry, params = draw_array(rng)
    size = params["array"].n_sensors
    crowded = rng.random() < 0.25
    n = min(size - 1, 7) - bool(params.get("elevation")) if crowded else int(rng.integers(1, 4))
    length = int(rng.choice([8, 16, 64, 256, 2000]))
    level, spread = rng.choice([0, 10, 20, 40]), rng.choice([0, 20, 50]) * (n > 1)
    decibels, degrees = ((0, 0), (0.3, 2), (1, 5))[rng.integers(3)]
    kind = str(rng.choice([*WAVEFORMS, "mixed"]))
    kinds = rng.choice(WAVEFORMS, n) if kind == "mixed" else [kind] * n
    waves = np.stack([draw_waveform(rng, k, n_scenes, length) for k in kinds], axis=1)
    waves *= 10 ** ((level + spread * (np.arange(n) == rng.integers(n))[:, None]) / 20)
    y = draw_directions(rng, params, n_scenes, n)
    errors = rng.normal(size=(n_scenes, size, 2)) @ [[decibels / 8.686], [1j * np.radians(degrees)]]
    X = np.exp(errors) * params["array"].steering(y[..., 0], y[..., 1]) @ waves
    traits = {
        "array": geometry,
        "waveform": kind,
        "sources": "as many as fit" if crowded else "1 to 3",
        "snapshots": f"{length:4d}",
        "weakest source": f"{level:2d} dB",
        "loudest above it": f"{spread:2d} dB",
        "channel errors": f"{decibels} dB and {degrees}°",
    }
    return Case(traits, params, X + gaussian(rng, n_scenes, size, length), y)


def is_right(y: np.ndarray, found: np.ndarray) -> np.ndarray:
    found = found if found.ndim == 3 else np.stack([found, 0 * found], axis=2)
    gaps = np.nan_to_num(great_circle_distance(y[:, :, None], found[:, None]), nan=180)
    count = (~np.isnan(found[..., 0])).sum(axis=1)
    return (count == y.shape[1]) & (gaps.min(axis=2).max(axis=1) <= TOLERANCE)


def compare(case: Case) -> np.ndarray:
    """Return, for each scene, whether the textbook is right, the default is, and it is flagged."""
    with warnings.catch_warnings(action="ignore"):
        textbook = skdoa.MUSICEstimator(**case.params).fit(case.X).predict(case.X)
        found = skdoa.load_pretrained(n_jobs=1, **case.params).detect(case.X)
    flagged = [bool(words) for words in found.flags]
    return np.column_stack([is_right(case.y, textbook), is_right(case.y, found.angles), flagged])


def summary(results: np.ndarray) -> dict[str, str]:
    textbook, default, flagged = results.T
    return {
        "scenes": str(len(results)),
        "MUSIC with MDL": f"{textbook.mean():.3f}",
        "default": f"{default.mean():.3f}",
        "regret": f"{1 - default[textbook].mean():.3f}",
        "right, but flagged": f"{flagged[default].mean():.3f}",
    }


def main() -> None:
    from _report import write_rows

    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cases", type=int, default=2000)
    parser.add_argument("--scenes", type=int, default=8, help="in each case")
    parser.add_argument("--first-seed", type=int, default=100_000)
    parser.add_argument("--worst", type=int, default=10, help="how many cases to print")
    parser.add_argument("--output", type=Path, default=Path("results"))
    options = parser.parse_args()
    groups, losses = defaultdict(list), []
    for seed in range(options.first_seed, options.first_seed + options.cases):
        case = draw_case(seed, options.scenes)
        results = compare(case)
        for trait in [("all", ""), *case.traits.items()]:
            groups[trait].append(results)
        textbook, default, flagged = results.sum(axis=0)
        lost = int((results[:, 0] & ~results[:, 1]).sum())
        note = f"{textbook} and {default} right, {flagged} flagged, {case.X.shape[1]} sensors"
        losses.append((lost, seed, note, ", ".join(case.traits.values())))
    for lost, seed, note, traits in sorted(losses, reverse=True)[: options.worst]:
        print(f"seed {seed} loses {lost}: {note}; {traits}")
    rows = [
        {"condition": f"{trait}: {value.strip()}".strip(": ")} | summary(np.vstack(results))
        for (trait, value), results in sorted(groups.items())
    ]
    write_rows(options.output / "differential.csv", rows)


if __name__ == "__main__":
    main()
