"""Sounds separated by time and frequency: masks from the directions, then a beamformer for each.

The masks come from a mixture of complex angular central Gaussians, with a class for each source
and one for diffuse noise. The directions are its prior, so the classes keep their order across
frequency, while it learns each source's echoes and the microphones' errors.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ..arrays import SensorArray
from ..likelihood import adjoint, diagonal, power

# These were chosen on simulated rooms, other than the benchmark's.
_FRAME_SECONDS = 0.064
_LEAST_FRAMES, _BLOCK_FRAMES, _FADE_FRAMES = 6, 64, 2
_N_ITERATIONS = 3
# The prior: its weight in frames, the share of a source that is echoes, and the sensors' errors.
_PRIOR_FRAMES, _ECHO_SHARE, _ERROR_VARIANCE = 4.0, 0.2, 0.007
# A patch that two sources contest goes to neither.
_SHARPNESS = 4
# The weight of the other sources against distortion, in the Wiener filter.
_SUPPRESSION = 4.0
_LOADING, _LEAST_GAIN = 1e-3, 0.1
# The relative error below which plain unmixing does better than the masks.
_MASKING_ERROR = 0.05


def separate_sounds(
    array: SensorArray, sample_rate: float, scenes: NDArray, vectors: NDArray
) -> NDArray:
    """Estimate each sound as the first sensor hears it, without the others and the steady noise.

    Parameters
    ----------
    array : SensorArray
        Positions in seconds of travel: metres over the speed of sound.
    sample_rate : float
        In hertz.
    scenes : real ndarray of shape (n_scenes, n_sensors, n_samples)
        Finite samples. Sources are taken to be still for a few seconds at a time.
    vectors : ndarray of shape (n_scenes, width, 3)
        Unit vectors towards all the sources, NaN where absent. A source that is not listed is
        shared out among those that are.

    Returns
    -------
    real ndarray of shape (n_scenes, width, n_samples)
        NaN where a source is absent.
    """
    n_samples, present = scenes.shape[2], ~np.isnan(vectors[..., 0])
    sounds = np.zeros((*present.shape, n_samples), np.result_type(scenes, np.float32))
    length = min(sample_rate * max(_FRAME_SECONDS, 8 * array.aperture), n_samples / _LEAST_FRAMES)
    n_fft = 2 ** int(np.clip(np.rint(np.log2(length)), 4, 20))
    edges = np.linspace(0, n_samples, 1 - (-n_samples // (_BLOCK_FRAMES * n_fft))).astype(int)
    fade = _FADE_FRAMES * n_fft
    for index in np.flatnonzero(present.any(axis=1)):
        for start, stop in pairwise(edges):
            span = slice(max(start - fade, 0), min(stop + fade, n_samples))
            found = _separate(
                array, sample_rate, n_fft, scenes[index, :, span], vectors[index, present[index]]
            )
            ramp = (np.arange(2 * fade) + 0.5) / (2 * fade)
            if start:
                found[:, : 2 * fade] *= ramp
            if stop < n_samples:
                found[:, -2 * fade :] *= ramp[::-1]
            sounds[index, present[index], span] += found
    sounds[~present] = np.nan
    return sounds


def _separate(
    array: SensorArray, sample_rate: float, n_fft: int, block: NDArray, vectors: NDArray
) -> NDArray:
    from scipy.signal import istft, stft

    block = block - block.mean(axis=1, keepdims=True)
    n_samples, scale = block.shape[1], np.abs(block).max()
    if not scale:
        return np.zeros((len(vectors), n_samples))
    block = np.pad(block / scale, ((0, 0), (0, max(n_fft - n_samples, 0))))
    frames = {"nperseg": n_fft, "noverlap": n_fft - n_fft // 4}
    hertz, _, spectra = stft(block, sample_rate, **frames)
    spectra = np.ascontiguousarray(spectra.swapaxes(0, 1), complex)

    # Distant sounds reach all sensors equally loud, so a difference is the sensors' own.
    levels = power(spectra).mean(axis=2, keepdims=True)
    gains = np.sqrt(np.median(levels / (levels.mean(axis=1, keepdims=True) + 1e-60), axis=0))
    levelled, steering = spectra / (gains + 1e-3), array.response(vectors, hertz)
    steering = steering / (np.linalg.norm(steering, axis=1, keepdims=True) + 1e-30)
    classes = _posteriors(levelled, _prior_covariances(array, hertz, steering))
    # Echoes are diffuse too. Only what is no louder than a bin's quiet frames counts as noise.
    energy = power(spectra).mean(axis=1) + 1e-60
    noise = classes[-1] * np.minimum(3 * np.quantile(energy, 0.1, axis=1)[:, None] / energy, 1)
    shares = classes[:-1] + 1e-20
    masks = (shares / shares.sum(axis=0)) ** _SHARPNESS * (1 - noise)
    outputs = _wiener(spectra, masks, noise)
    if len(vectors) < array.n_sensors:
        unmixed, errors = _zero_forcing(levelled, steering)
        outputs += (unmixed * (gains[0] + 1e-3) - outputs) / (1 + (errors / _MASKING_ERROR) ** 2)
    return istft(outputs, **frames)[1][:, :n_samples] * scale


def _zero_forcing(spectra: NDArray, steering: NDArray) -> tuple[NDArray, NDArray]:
    """Unmix in each bin's signal subspace, and estimate the relative error of doing so.

    Without echoes this separates sounds that share their patches, which no mask can.
    """
    n_sensors, n_sources = steering.shape[1:]
    values, vectors = np.linalg.eigh(spectra @ adjoint(spectra))
    basis = vectors[..., -n_sources:]
    projected = basis @ (adjoint(basis) @ steering)
    unmixing = np.linalg.pinv(projected, 1e-8)
    noise = np.abs(values[:, -n_sources - 1]) / (np.abs(values[:, -n_sources]) + 1e-60)
    mismatch = power(steering - projected).sum(axis=(1, 2)) / (n_sensors - n_sources)
    # A bin with too few frames, or in which the sources look alike, cannot show its errors.
    blind = (spectra.shape[2] < 3 * n_sensors) | (diagonal(unmixing @ projected).min(axis=1) < 0.9)
    leakage = (mismatch + 1e-3)[:, None] * power(unmixing).sum(axis=2)
    errors = (noise + blind)[:, None] + leakage
    unmixed = projected[:, 0, :, None] * (unmixing @ spectra)
    return unmixed.swapaxes(0, 1), errors.T[..., None]


def _prior_covariances(array: SensorArray, hertz: NDArray, steering: NDArray) -> NDArray:
    """Return each class's covariance in each bin, with a diagonal of about 1."""
    steering = steering.transpose(2, 0, 1)[..., None] * np.sqrt(array.n_sensors)
    gaps = np.linalg.norm(array.xyz[:, None] - array.xyz, axis=2)
    diffuse = np.sinc(2 * hertz[:, None, None] * gaps)
    sources = (1 - _ECHO_SHARE) * steering * adjoint(steering) + _ECHO_SHARE * diffuse
    return np.concatenate([sources, diffuse[None]]) + _ERROR_VARIANCE * np.eye(len(gaps))


def _posteriors(spectra: NDArray, priors: NDArray) -> NDArray:
    """Return each class's probability in each patch, as (n_classes, n_bins, n_frames)."""
    n_bins, n_sensors, _ = spectra.shape
    length = np.sqrt(power(spectra).sum(axis=1))
    unit = (spectra / (length[:, None] + 1e-30)).astype(np.complex64)
    unit_adjoint = np.ascontiguousarray(adjoint(unit))
    # Loud, high patches tell who is sounding in a frame, which then guides the low ones.
    telling = length * np.arange(n_bins)[:, None] + 1e-30
    telling = (telling / telling.sum(axis=0)).astype(np.float32)
    shapes, activity = priors, np.ones(1, np.float32)
    for step in range(_N_ITERATIONS + 1):
        whiteners = np.linalg.inv(np.linalg.cholesky(shapes)).astype(np.complex64)
        distance = np.array([power(whitener @ unit).sum(axis=1) for whitener in whiteners]) + 1e-12
        odds = 2 * np.log(diagonal(whiteners)).sum(axis=-1, keepdims=True)
        odds = odds - n_sensors * np.log(distance)
        posteriors = activity * np.exp(odds - odds.max(axis=0))
        posteriors /= posteriors.sum(axis=0)
        if step == _N_ITERATIONS:
            break
        activity = (posteriors * telling).sum(axis=1, keepdims=True) + 1e-3
        scatter = np.array([(unit * w[:, None]) @ unit_adjoint for w in posteriors / distance])
        scatter /= diagonal(scatter).mean(axis=-1)[..., None, None] + 1e-30
        count = posteriors.sum(axis=2)[..., None, None]
        # A noise class that learnt freely would take over a steady source.
        count[-1] *= 0.05
        shapes = (count * scatter + _PRIOR_FRAMES * priors) / (count + _PRIOR_FRAMES)
        shapes += 1e-5 * np.eye(n_sensors)
    return posteriors.astype(float)


def _wiener(spectra: NDArray, masks: NDArray, noise: NDArray) -> NDArray:
    """Apply each source's speech-distortion-weighted Wiener filter, and then its mask."""
    spectra_adjoint = np.ascontiguousarray(adjoint(spectra))

    def scatter(weights: NDArray) -> NDArray:
        return (spectra * weights[:, None]) @ spectra_adjoint

    steady, sounding = scatter(noise), scatter(1 - noise)
    level = diagonal(steady + sounding).mean(axis=1)[:, None, None]
    steady += (_LOADING * level + 1e-60) * np.eye(spectra.shape[1])
    outputs = []
    for mask in masks:
        own = scatter(mask)
        weights = np.linalg.solve(own + _SUPPRESSION * (sounding - own) + steady, own[..., :1])
        outputs.append((adjoint(weights) @ spectra)[:, 0] * np.maximum(np.sqrt(mask), _LEAST_GAIN))
    return np.array(outputs)
