"""MUSIC, and the signal subspace that it shares with root-MUSIC and ESPRIT."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._algebra import adjoint, diagonal
from .._wording import either, option, warn
from ._base import SpectralEstimator
from ._docstrings import documented_like
from ._eigen import leading_eigenpairs
from ._enumerators import RANK_TOLERANCE
from ._spectra import QuadraticSpectrum, Spectrum


def signal_subspace(covariance: NDArray, counts: NDArray) -> NDArray:
    """Return orthonormal columns, which are zero past each scene's dimension."""
    eigenvalues, vectors = leading_eigenpairs(covariance, max(1, counts.max()))
    wanted = np.arange(vectors.shape[2]) < counts[:, None]
    missing = wanted & (eigenvalues <= RANK_TOLERANCE * eigenvalues[:, :1])
    if np.count_nonzero(missing):
        warn(
            "The covariance's rank is below the number of sources: there are too few snapshots, "
            "the sources are coherent, or there are fewer of them. The weaker angles are "
            f"unreliable. Set {option('subarray_size')} to smooth a line's covariance, or use "
            + either("MLEstimator(model='deterministic').", "--method ml.")
        )
    return vectors * (wanted ^ missing)[:, None]


def noise_projector(covariance: NDArray, counts: NDArray, scale: float = 1) -> NDArray:
    """Return the projector on each scene's noise subspace, times ``scale``."""
    signal = signal_subspace(covariance, counts)
    projector = (signal * -scale) @ adjoint(signal)
    diagonal(projector)[...] += scale
    return projector


@documented_like(SpectralEstimator)
class MUSICEstimator(SpectralEstimator):
    """Multiple signal classification.

    Where ``E_n`` spans the covariance's noise subspace and ``a`` is the steering vector, the
    pseudo-spectrum is::

        P = n_sensors / |E_n^H a|^2

    It assumes white noise, and sources that are not coherent.

    See Also
    --------
    RootMUSICEstimator : The same on a ULA, without a grid.
    MLEstimator : For coherent sources, or more sources than sensors.

    References
    ----------
    R. Schmidt, "Multiple emitter location and signal parameter estimation", IEEE Transactions on
    Antennas and Propagation 34(3), 1986.

    Examples
    --------
    >>> from skdoa import MUSICEstimator
    >>> from skdoa.datasets import make_doa
    >>> X, _ = make_doa(1, doas=[10, 14], clean_share=1, snr_db=30, random_state=0)
    >>> MUSICEstimator(n_sources=2).fit(X).predict(X)[0, :2].round()
    array([10., 14.])

    Both angles, on a grid of sensors:

    >>> from skdoa import URA
    >>> x = URA(4, 4).steering([70], elevation=45)
    >>> music = MUSICEstimator(array=URA(4, 4), elevation=True, n_sources=1)
    >>> music.fit(x).predict(x)[0, 0].round()
    array([70., 45.])
    """

    def make_spectrum(
        self, covariance: NDArray, n_sources: NDArray, n_snapshots: NDArray | None
    ) -> Spectrum:
        """Return ``n_sensors / |E_n^H a|^2`` as a function of the steering vectors."""
        projector = noise_projector(covariance, n_sources, 1 / covariance.shape[1])
        return QuadraticSpectrum(projector, reciprocal=True)
