"""Fit the logistic model that tells a further sound from an echo, and print its coefficients.

The rooms share no seed with those of rooms.py. They hold many boards, machines as well as talkers,
and scenes from a quarter of a second to six.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from _rooms import CACHE, RATE, Room, cached, line, machine, ring, simulate, speech
from sklearn.linear_model import LogisticRegression

from skdoa import WidebandEstimator
from skdoa.wideband._candidates import Features
from skdoa.wideband._echo_classifier import design_matrix

SEED = 77
MIXES = ([0], [1], [2], [0, 1], [1, 2], [0, 1, 2])


def varied_room(rng: np.random.Generator) -> Room:
    small = rng.uniform(0.03, 0.05)
    boards = [ring(6, small), ring(4, small), line(4, small)] * 3
    boards += [ring(8, 0.1), line(8, 0.03), ring(3, small), line(2, 1.3 * small)]
    machines = rng.choice([0, 0.4, 1], p=[0.65, 0.15, 0.2])
    sounds = [machine if rng.random() < machines else speech for _ in range(3)]
    in_the_open = rng.random() < 0.1 + 0.3 * machines
    reverberation = 0 if in_the_open else rng.uniform(0.2, 0.6)
    seconds = rng.choice([0.25, 0.5, 1, 1, 1, 2, 2, 3, 6])
    board = boards[rng.integers(len(boards))]
    return simulate(rng, board, sounds, seconds, reverberation, rng.uniform(-45, -5))


def examples(room: Room, elevation: bool | None) -> Iterator[tuple[np.ndarray, bool]]:
    """Yield each candidate after the first, and whether a source is left for it to be."""
    estimator = WidebandEstimator(positions=room.positions, sample_rate=RATE, elevation=elevation)
    voting = estimator.fit(room.noise)._locator.voting
    for sources in MIXES:
        left = list(room.directions[sources, 0])
        candidates = voting.analyse(room.mix(sources), 5, np.empty(0), least=5).candidates
        for rank, candidate in enumerate(candidates):
            azimuth = np.degrees(np.arctan2(candidate.vector[1], candidate.vector[0]))
            errors = np.abs((np.array(left) - azimuth + 180) % 360 - 180)
            is_source = errors.min(initial=180) < 20
            if is_source:
                del left[errors.argmin()]
            if rank:
                yield design_matrix(candidates)[rank], is_source
            elif not is_source:
                break


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rooms", type=int, default=300)
    parser.add_argument("--cache", type=Path, default=CACHE, help="where the rooms are kept")
    options = parser.parse_args()
    rows = []
    for index, room in enumerate(cached(options.cache, varied_room, SEED, options.rooms)):
        searched = index % 3 == 0 and room.positions[:, 0].any()
        rows += examples(room, True if searched else None)
    model = LogisticRegression(C=2, fit_intercept=False, max_iter=3000)
    odds = model.fit(*zip(*rows, strict=True)).coef_.round(2).reshape(2, -1).tolist()
    for name, (*slopes, base) in zip(("_NONSTATIONARY", "_STATIONARY"), odds, strict=True):
        print(f"{name} = {Features(*slopes)}, {base}")


if __name__ == "__main__":
    main()
