"""Small operations on batches of complex matrices."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray


def adjoint(matrices: NDArray) -> NDArray:
    """Return the conjugate transposes."""
    return matrices.conj().swapaxes(-1, -2)


def power(values: NDArray) -> NDArray:
    """Return squared magnitudes."""
    return values.real**2 + values.imag**2


def diagonal(matrices: NDArray) -> NDArray:
    """Return a view of the real diagonals, which can be written to."""
    return np.einsum("...ii->...i", matrices).real
