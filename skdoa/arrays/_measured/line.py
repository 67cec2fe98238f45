"""The matrix that turns a measured line's snapshots into an ideal line's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..._sphere import unit_vectors
from ..._validation import chunks
from .._geometries import ULA, SensorArray
from .learning import common_gains
from .regression import fit_scales, misfit

# The variance of a misfit over that of a coupling. A smaller one fits better and adds more noise.
_RIDGE = 0.03


@dataclass(frozen=True)
class Decoupling:
    """Undoes gains and coupling, for methods that need an ideal line.

    Attributes
    ----------
    line : ULA
        The line that the corrected snapshots seem to come from.
    matrix : ndarray of shape (n_sensors, n_sensors)
        What to multiply them by.
    gains : ndarray of shape (n_sensors,)
        The channels' gains, which the matrix takes out too.
    error : float
        The relative RMS error that it leaves in the response.
    noise_spread : float
        The ratio of its largest power gain to its smallest, once the channels' gains are out.
    sines : ndarray of shape (2, n)
        Of true angles, and of where the error that is left makes them appear.
    """

    line: ULA
    matrix: NDArray
    gains: NDArray
    error: float
    noise_spread: float
    sines: NDArray

    def apparent(self, angles: NDArray) -> NDArray:
        """Return the degrees from which sources at these seem to come, once corrected."""
        return _shifted(angles, *self.sines)

    def actual(self, angles: NDArray) -> NDArray:
        """Undo `apparent`."""
        return _shifted(angles, *self.sines[::-1])

    def transform(self, scenes: NDArray) -> NDArray:
        """Correct scenes of shape (n_scenes, n_sensors, n_snapshots), and keep their noise white.

        The matrix colours the noise, which a long record would show as sources. So it acts only on
        the eigenvalues that stand above the noise, and the nearest rotation acts on the rest.
        """
        n_scenes, n_sensors, n_snapshots = scenes.shape
        if n_snapshots <= 2 * n_sensors:
            return self.matrix.astype(scenes.dtype) @ scenes
        corrected = np.empty_like(scenes)
        for rows in chunks(n_scenes, n_sensors * n_snapshots):
            matrices = self._whitening(scenes[rows]) @ self.matrix
            np.matmul(matrices.astype(scenes.dtype), scenes[rows], out=corrected[rows])
        return corrected

    def _whitening(self, scenes: NDArray) -> NDArray:
        """Return what takes each corrected covariance to the one whose noise is white."""
        identity, covariance = np.eye(scenes.shape[1]), np.zeros((), complex)
        peak = np.abs(scenes[:, 0]).max(axis=1)[:, None, None].astype(float)
        for columns in chunks(scenes.shape[2], scenes[..., 0].size):
            part = scenes[..., columns] / np.where(peak > 0, peak, 1)
            covariance = covariance + part @ part.conj().swapaxes(1, 2)
        trace = np.einsum("nii->n", covariance).real[:, None, None]
        covariance = covariance / np.where(trace > 0, trace, 1) + 1e-13 * identity
        # The noise may have come before the gains or after. The higher floor is the one that fits.
        shapes = np.stack([np.ones(len(identity)), np.abs(self.gains)])
        shapes /= np.exp(np.log(shapes).mean(axis=1, keepdims=True))
        scaled = covariance[:, None] / (shapes[:, None] * shapes[..., None])
        which = np.linalg.eigvalsh(scaled)[..., 0].argmax(axis=1)
        powers, axes = np.linalg.eigh(scaled[np.arange(len(scenes)), which])
        powers = np.maximum(powers, 1e-14)
        # Noise's eigenvalues span (1 -+ root)**2 times its power (Marchenko and Pastur).
        root = np.sqrt(scenes.shape[1] / scenes.shape[2])
        floor = powers[:, :1] / (1 - root) ** 2
        noise = np.where(powers > floor * (1 + root) ** 2, floor, powers)
        mixing = self.matrix * shapes[:, None]
        left, sizes, right = np.linalg.svd(mixing)
        rotation = left @ right * np.exp(np.log(sizes).mean(axis=1))[:, None, None]
        mixed, turned = mixing[which] @ axes, rotation[which] @ axes
        before = _covariance(mixed, powers)
        after = _covariance(mixed, powers - noise) + _covariance(turned, noise)
        return np.linalg.cholesky(after) @ np.linalg.inv(np.linalg.cholesky(before))


def _covariance(axes: NDArray, powers: NDArray) -> NDArray:
    return axes * powers[:, None] @ axes.conj().swapaxes(1, 2)


def _shifted(angles: NDArray, old: NDArray, new: NDArray) -> NDArray:
    sines = np.sin(np.radians(angles))
    return np.degrees(np.arcsin(np.clip(sines + np.interp(sines, old, new - old), -1, 1)))


def decouple(array: SensorArray, line: ULA) -> Decoupling:
    """Fit ``c(u) response(u) = gains * (I + coupling) @ a(u)``, where the array has data.

    The factor ``c`` is free. It takes up what the coupling does to every sensor alike, so that
    the least coupling is left, and the noise stays nearly white.
    """
    edge = np.sin(np.radians(line.field_of_view[1]))
    sines = np.linspace(-edge, edge, 3 * line.n_sensors + 50)
    vectors = unit_vectors(np.degrees(np.arcsin(sines)))
    covered = array.covers(vectors)
    vectors = vectors[covered] if covered.any() else vectors
    waves, values = line.response(vectors), array.response(vectors)
    gains = common_gains(values * waves.conj(), np.ones(len(vectors)))[0]
    values = values / gains
    values /= np.sqrt((np.abs(values) ** 2).mean(axis=0))
    values *= np.exp(-1j * np.angle((values * waves.conj()).sum(axis=0)))

    ridge = _RIDGE * len(sines) / line.n_sensors * np.eye(len(vectors))
    precision = np.linalg.inv(waves.T @ waves.conj() + ridge)
    pull = (values.conj() * (waves @ precision.T)).sum(axis=0)
    scales = fit_scales(np.linalg.inv(precision * (values.conj().T @ values)), pull, None)
    mixing = np.eye(line.n_sensors) + (values * scales - waves) @ precision.T @ waves.conj().T
    matrix = np.linalg.pinv(mixing) / gains.T
    left = matrix @ (gains * values) * waves.conj()
    error = float(np.sqrt(misfit(left, np.ones_like(left)).mean()))
    # One Gauss-Newton step to the beam's peak.
    rates = 2 * np.pi * (line.xyz[:, 1] - line.xyz[:, 1].mean())
    shifts = (rates @ left / left.mean(axis=0)).imag / (rates @ rates)
    pairs = np.stack([vectors[:, 1], np.maximum.accumulate(vectors[:, 1] + shifts)])
    return Decoupling(line, matrix, gains[:, 0], error, float(np.linalg.cond(mixing) ** 2), pairs)
