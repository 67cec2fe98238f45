"""Options that are a number, or a pair to draw between."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._validation import check_number

Range = float | tuple[float, float]


def ends(value: Any) -> tuple[Any, Any]:
    """Return the low and high ends, which for a number are both itself."""
    return (value[0], value[1]) if np.ndim(value) else (value, value)


def draw(rng: np.random.Generator, value: Range, shape: int | tuple[int, ...]) -> NDArray:
    """Draw uniformly between the ends."""
    return rng.uniform(*ends(value), shape)


def log_uniform(rng: np.random.Generator, low: float, high: float) -> int:
    """Draw a whole number, evenly on a logarithmic scale."""
    return round(float(np.exp(rng.uniform(np.log(low), np.log(high)))))


def check_range(value: Any, name: str, low: float, high: float, whole: bool = False) -> None:
    """Refuse what is no number or ascending pair from ``low`` to ``high``."""
    if np.shape(value) not in ((), (2,)):
        raise ValueError(f"{name} must be a number or a (low, high) pair, got {value!r}.")
    start, stop = ends(value)
    check_number(start, name, low, high, whole=whole)
    check_number(stop, f"The upper end of {name}", start, high, whole=whole)
