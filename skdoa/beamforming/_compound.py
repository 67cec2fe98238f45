"""The compound-Gaussian model: snapshot k has the covariance ``steady + texture_k * clutter``.

The texture is hidden. It takes one of a few levels, and one basis diagonalises them all.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..likelihood import Snapshots, adjoint, diagonal

LEVELS = np.geomspace(1e-3, 1e2, 12)


class CompoundPrecision(NamedTuple):
    """The inverse covariance at level t, ``basis^H diag(shrinkage[..., t]) basis``."""

    basis: NDArray
    shrinkage: NDArray
    log_determinant: NDArray

    @classmethod
    def of(cls, steady: NDArray, clutter: NDArray) -> CompoundPrecision:
        """Diagonalise two batches of covariances at once."""
        whitener = np.linalg.inv(np.linalg.cholesky(steady))
        values, vectors = np.linalg.eigh(whitener @ clutter @ adjoint(whitener))
        shrinkage = 1 / (1 + np.maximum(values, 0)[..., None] * LEVELS)
        volume = 2 * np.log(diagonal(whitener)).sum(axis=1, keepdims=True)
        return cls(adjoint(vectors) @ whitener, shrinkage, np.log(shrinkage).sum(axis=1) + volume)

    def posterior(self, energy: NDArray, prior: NDArray) -> tuple[NDArray, NDArray]:
        """Return each snapshot's probability of each level, and its log-likelihood.

        ``energy`` holds the snapshots' squared magnitudes in this basis.
        """
        odds = (self.log_determinant + np.log(prior + 1e-9))[..., None]
        odds = odds - self.shrinkage.swapaxes(1, 2) @ energy
        top = odds.max(axis=1, keepdims=True)
        posterior = np.exp(np.maximum(odds - top, -60))
        total = posterior.sum(axis=1, keepdims=True)
        return posterior / total, (top + np.log(total))[:, 0]

    def score_terms(
        self, snapshots: Snapshots, rotated: NDArray, posterior: NDArray, weights: NDArray | float
    ) -> tuple[NDArray, NDArray]:
        """Return the means of ``w P x x^H P`` and of ``w P``, for a weight ``w`` on each level.

        Their difference is the gradient of the log-likelihood: by ``steady`` for a weight of 1,
        and by ``clutter`` for `LEVELS`.
        """
        factors, back = self.shrinkage * np.sqrt(weights), adjoint(self.basis)
        mean = factors @ posterior
        deviation = np.sqrt(np.maximum(factors**2 @ posterior - mean**2, 0))
        root = np.sqrt(snapshots.shares)[:, None]
        parts = (rotated * snapshots.per_column(root * moment) for moment in (mean, deviation))
        observed = back @ sum(part @ adjoint(part) for part in parts) @ self.basis
        usual = (self.shrinkage * weights) @ (posterior @ snapshots.shares[..., None])
        return observed, (back * usual.swapaxes(1, 2)) @ self.basis


def outer_sum(vectors: NDArray, powers: NDArray) -> NDArray:
    """Return ``V diag(powers) V^H``."""
    return (vectors * powers[..., None, :]) @ adjoint(vectors)


def rescaled(powers: NDArray, vectors: NDArray, observed: NDArray, expected: NDArray) -> NDArray:
    """Take a fixed-point step towards the maximum-likelihood power along each vector."""
    over, under = ((vectors.conj() * (m @ vectors)).real.sum(axis=1) for m in (observed, expected))
    return powers * np.clip(over / (under + 1e-100), 0.05, 20)
