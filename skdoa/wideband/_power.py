"""The power of each source, within the band."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._algebra import quadratic_form
from ._layout import Layout
from ._patches import single_spectra
from ._stft import hann


def source_powers(
    scene: NDArray, layout: Layout, vectors: NDArray, noise: NDArray | None = None
) -> NDArray:
    """Return the mean square at a sensor of each source, from vectors (n_heights, n, 3).

    Each cell goes to the source whose beam is strongest in it. Only products of different sensors
    count, so their own noise does not. A source is taken at the height at which it is strongest.
    ``noise`` is a background's covariance in each bin, which does not count either.
    """
    n_sensors, n_samples = scene.shape
    n_heights, n_sources, _ = vectors.shape
    beams = layout.phases(vectors.reshape(-1, 3)).conj().swapaxes(1, 2).astype(np.complex64)
    totals = np.zeros((n_heights, n_sources))
    blocks, scale = single_spectra(scene, layout)
    held: NDArray | int = 0
    if noise is not None:
        apart = noise * ~np.eye(n_sensors, dtype=bool) / scale**2
        held = quadratic_form(apart, beams.conj().swapaxes(1, 2))[..., None]
    for spectra, _ in blocks:
        cells = np.ascontiguousarray(spectra.transpose(2, 0, 1))
        shared = np.abs(beams @ cells) ** 2 - (np.abs(cells) ** 2).sum(axis=1, keepdims=True)
        shared -= held
        shared = shared.reshape(len(cells), n_heights, n_sources, -1)
        if n_sources > 1:
            best = shared.max(axis=1, keepdims=True)
            shared *= best == best.max(axis=2, keepdims=True)
        totals += shared.sum(axis=3).sum(axis=0, dtype=float)
    overlap = (hann(layout.n_fft) ** 2).sum() / layout.hop
    n_terms = n_sensors * (n_sensors - 1) * n_samples * layout.n_fft * overlap / 2
    # Chance can leave a faint source less than nothing.
    return np.maximum(totals.max(axis=0), 1e-6 * np.abs(totals).max()) / n_terms * scale**2
