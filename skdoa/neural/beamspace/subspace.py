"""Features from the covariance's eigenvalues, for records of more snapshots than sensors.

They show what beam powers hide: a source far below another or far below the noise, and that a
source with its echoes, through any sensor errors, is still one eigenvalue. Each is a smooth
function of the covariance, so that equal eigenvalues leave nothing to rounding.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from ..._algebra import adjoint
from ...arrays import lag_sums

N_BEAM_SPECTRA, N_CELL_SPECTRA, N_SUMMARIES = 3, 1, 7

# Single precision blurs whatever lies further below the covariance's trace.
_LOWEST_NOISE = 2e-6


def subspace_features(
    covariance: NDArray, n_effective: NDArray, beams: NDArray, cells: NDArray
) -> list[NDArray]:
    """Return spectra over ``beams``, a spectrum over ``cells``, and a row of summaries a scene.

    ``n_effective``, of shape (n_scenes, 1), is how many snapshots the covariance is worth.
    """
    n_sensors = covariance.shape[1]
    values, vectors = np.linalg.eigh(covariance)
    values = np.maximum(values, 0)
    values = values / (values.mean(axis=1, keepdims=True) + 1e-30) + _LOWEST_NOISE * n_sensors
    # White noise's eigenvalues spread this far round its power (Marchenko and Pastur).
    spread = np.sqrt(n_sensors / n_effective).astype(np.float32)
    noise = values[:, : n_sensors // 2].mean(axis=1, keepdims=True) * np.exp(spread)
    level = np.log(values / noise)
    excess = level / np.log1p(spread) - 2
    is_noise = expit(-3 * excess)

    def scan(response: NDArray, steering: NDArray) -> NDArray:
        matrices = (vectors * response[:, None]) @ adjoint(vectors)
        return (lag_sums(matrices) @ steering).real / n_sensors

    def log_scan(response: NDArray, steering: NDArray) -> NDArray:
        return 0.4 * np.log(np.maximum(scan(response, steering), 0) + np.float32(1e-4))

    summaries = [
        0.5 * np.arcsinh(excess[:, -4:]),
        0.2 * np.log(noise),
        np.log1p((1 - is_noise).sum(axis=1, keepdims=True)),
        np.log1p(spread),
    ]
    return [
        0.7 * np.arcsinh(scan(level, beams) * n_sensors**0.5 / (2 * spread)),
        log_scan(noise / values, beams),
        3 * scan((values / values[:, -1:]) ** 2, beams),
        log_scan(is_noise, cells),
        np.hstack(summaries),
    ]
