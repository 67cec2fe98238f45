"""Random arrays, of the kinds that people build, and random directions."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..arrays import UCA, SensorArray
from ..directions import DirectionSpace, unit_vectors
from ._ranges import log_uniform


def draw_directions(
    rng: np.random.Generator, space: DirectionSpace, shape: tuple[int, ...]
) -> NDArray:
    """Return unit vectors spread evenly over the space."""
    low, high = np.sin(np.radians(space.elevations))
    height = rng.uniform(low, high, shape)
    return space.clip(
        unit_vectors(rng.uniform(*space.sector, shape), np.degrees(np.arcsin(height)))
    )


def draw_array(rng: np.random.Generator) -> tuple[SensorArray, bool | None]:
    """Return an array of 3 to 64 sensors, and the ``elevation`` to search with it."""
    n_sensors = log_uniform(rng, 3.1, 22) if rng.random() < 0.93 else log_uniform(rng, 22, 64)
    layouts = (_line, _sparse_line, _ring, _grid, _arms, _scattered, _solid)
    layout = layouts[rng.choice(len(layouts), p=[0.1, 0.13, 0.33, 0.19, 0.04, 0.12, 0.09])]
    positions = layout(rng, n_sensors)
    if len(positions) > 4 and rng.random() < 0.08:
        positions = np.delete(positions, rng.integers(len(positions)), axis=0)
    if rng.random() < 0.06 and layout not in (_ring, _sparse_line):
        positions = positions * rng.uniform(0.3, 0.7)
    extent = np.linalg.svd(positions - positions.mean(axis=0), compute_uv=False)
    if layout in (_line, _sparse_line):
        return SensorArray(positions), None
    if extent[1] < 0.2 * extent[0]:
        return draw_array(rng)
    share = 0.7 if layout in (_grid, _solid) else 0.3 if len(positions) > 3 else 0.1
    return SensorArray(positions), True if rng.random() < share else None


def _along_y(coordinates: NDArray) -> NDArray:
    return np.column_stack([np.zeros(len(coordinates)), coordinates])


def _lattice(*sides: int) -> NDArray:
    return np.indices(sides).reshape(len(sides), -1).T.astype(float)


def _line(rng: np.random.Generator, n_sensors: int) -> NDArray:
    return _along_y(np.arange(n_sensors) * rng.uniform(0.3, 0.5))


def _sparse_line(rng: np.random.Generator, n_sensors: int) -> NDArray:
    # One closest pair keeps it from aliasing.
    n_places = int(n_sensors * rng.uniform(1.2, 3))
    places = np.r_[0, 1, 2 + rng.choice(n_places, n_sensors - 2, replace=False)]
    return _along_y(np.sort(places) * rng.uniform(0.42, 0.5))


def _ring(rng: np.random.Generator, n_sensors: int) -> NDArray:
    hub = n_sensors > 5 and rng.random() < 0.08
    gap = rng.uniform(0.3, 0.5) if rng.random() < 0.82 else rng.uniform(0.1, 0.3)
    ring = UCA(n_sensors - hub, gap / 2 / np.sin(np.pi / (n_sensors - hub))).positions
    return np.vstack([ring, np.zeros((int(hub), 2))])


def _grid(rng: np.random.Generator, n_sensors: int) -> NDArray:
    longest = max(2, round(n_sensors**0.5))
    rows = longest if rng.random() < 0.5 else int(rng.integers(2, longest + 1))
    columns = int(np.clip(round(n_sensors / rows), 2, 64 // rows))
    return _lattice(rows, columns) * rng.uniform(0.33, 0.49)


def _arms(rng: np.random.Generator, n_sensors: int) -> NDArray:
    """Return an L, a Y or a cross."""
    turns = [np.array([0, 1]) / 4, np.arange(3) / 3, np.arange(4) / 4][rng.integers(3)]
    step, arm = np.divmod(np.arange(n_sensors - 1), len(turns))
    places = np.r_[0, (step + 1) * np.exp(2j * np.pi * turns[arm])] * rng.uniform(0.3, 0.48)
    return np.column_stack([places.real, places.imag])


def _scattered(rng: np.random.Generator, n_sensors: int) -> NDArray:
    thinning = rng.uniform(1, 2.5) if n_sensors < 12 or rng.random() < 0.7 else rng.uniform(3, 10)
    side = int(np.ceil(np.sqrt(n_sensors * thinning)))
    places = rng.permutation(_lattice(side, side))[:n_sensors]
    return 0.42 * (places + rng.uniform(-0.3, 0.3, places.shape))


def _solid(rng: np.random.Generator, n_sensors: int) -> NDArray:
    side = int(np.ceil((max(n_sensors, 4) * rng.uniform(1, 2.5)) ** (1 / 3)))
    places = rng.permutation(_lattice(side, side, side))[: max(n_sensors, 4)]
    return rng.uniform(0.3, 0.45) * (places + rng.uniform(-0.25, 0.25, places.shape))
