"""Fit the model that scales the margins of WidebandEstimator, and print its coefficients.

It is a quantile regression, with a penalty where one kind of scene strays from 90%. The rooms are
those of fit_sound_count.py, and share no seed with the scenes on which rooms.py reports.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from _rooms import (
    CACHE,
    RATE,
    Room,
    cached,
    free_field,
    line,
    machine,
    ring,
    simulate,
    speech,
    tone,
)
from fit_sound_count import SEED, varied_room
from scipy.optimize import minimize
from scipy.special import expit

from skdoa import WidebandEstimator
from skdoa.wideband._error import Error, ErrorFeatures
from skdoa.wideband._source import margins

# Sources, and seconds.
SCENES = (([0], 2), ([1, 2], 2), ([1], 0.25), ([0, 2], 0.25), ([2], 0.1))
LONE_SCENES = (([0], 1), ([1], 1), ([2], 0.25))
LOG_SCALES = np.linspace(-4, 5, 28)
# Degrees. A source further from any true one is a wrong count, which is the confidence's matter.
GHOST = 25
# The reverberation that marks a free field with perfect microphones.
IDEAL = -2


def varied_field(rng: np.random.Generator) -> Room:
    small = rng.uniform(0.03, 0.05)
    boards = [ring(6, small), ring(4, small), line(4, small)] * 2
    boards += [ring(8, 0.1), line(8, 0.03), ring(3, small), line(2, 1.3 * small)]
    sounds = list(rng.choice(np.array([speech, machine, tone]), 3, p=[0.5, 0.4, 0.1]))
    board, imperfect = boards[rng.integers(len(boards))], rng.random() < 0.25
    field = free_field(rng, board, sounds, 1, rng.uniform(-40, 0), imperfect)
    return field if imperfect else field._replace(reverberation=IDEAL)


def tone_room(rng: np.random.Generator) -> Room:
    small = rng.uniform(0.03, 0.05)
    board = [ring(6, small), ring(4, small), line(4, small)][rng.integers(3)]
    return simulate(rng, board, [tone] * 3, 1, rng.uniform(0.2, 0.6), rng.uniform(-45, -15))


def examples(
    room: Room, elevation: bool | None, alone: bool
) -> Iterator[tuple[ErrorFeatures, float, float]]:
    """Yield each source's features, the log of the scale that just covers it, and the seconds."""
    estimator = WidebandEstimator(positions=room.positions, sample_rate=RATE, elevation=elevation)
    space = estimator.fit(room.noise).space_
    for sources, seconds in LONE_SCENES if alone else SCENES:
        directions = room.directions[sources]
        truths = space.to_vectors(directions if elevation else directions[:, 0])
        scene = room.mix(sources)[:, -int(seconds * RATE) :]
        for source in estimator._locator.locate(scene, None, 8, 0.3)[0]:
            degrees = space.distance(truths, source.vector).min()
            if (alone or degrees < GHOST) and not source.flags:
                scaled = [Error(source.error.measured * np.exp(2 * k)) for k in LOG_SCALES]
                reach = margins(space, [replace(source, error=error) for error in scaled])
                reach = np.log(np.maximum.accumulate(reach))
                scale = np.interp(np.log(degrees + 1e-9), reach, LOG_SCALES)
                yield source.error.features, scale, seconds


def fit(features: np.ndarray, scales: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    sizes = np.bincount(kinds)

    def loss(coefficients: np.ndarray) -> float:
        short = scales - features @ coefficients
        pinball = 0.9 * short + 0.1 * np.logaddexp(0, -10 * short)
        strays = (np.bincount(kinds, expit(-10 * short)) / sizes - 0.9) ** 2
        size = 1e-4 * coefficients @ coefficients
        return np.average(pinball, weights=sizes[kinds] ** -0.5) + strays.sum() + size

    return minimize(loss, np.zeros(features.shape[1]), method="L-BFGS-B").x.round(2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rooms", type=int, default=300, help="and as many free fields")
    parser.add_argument("--cache", type=Path, default=CACHE, help="where the rooms are kept")
    options = parser.parse_args()
    rows = []
    for make, share in ((varied_room, 1), (varied_field, 1), (tone_room, 0.2)):
        for index, room in enumerate(cached(options.cache, make, SEED, int(share * options.rooms))):
            is_line, is_tone = not room.positions[:, 0].any(), make is tone_room
            searched = index % 3 == 0 and not is_line
            place = (
                "room"
                if room.reverberation > 0
                else "ideal"
                if room.reverberation == IDEAL
                else "imperfect"
            )
            board = "line" if is_line else "two angles" if searched else "ring"
            kind = "a tone in a room" if is_tone else f"{place}, {board}"
            for *example, seconds in examples(room, searched or None, is_tone):
                rows.append((*example, kind + ", short" * (seconds < 1 and not is_tone)))
    features, scales, kinds = map(np.array, zip(*rows, strict=True))
    names, kinds = np.unique(kinds, return_inverse=True)
    coefficients = fit(features, scales, kinds)
    for index, name in enumerate(names):
        covered = (scales <= features @ coefficients)[kinds == index]
        print(f"{name}: {covered.mean():.2f} of {len(covered)}")
    print(f"_COEFFICIENTS = {ErrorFeatures(*coefficients.tolist())}")


if __name__ == "__main__":
    main()
