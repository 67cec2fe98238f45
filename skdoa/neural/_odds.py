"""The odds that a disputed direction holds a point source, and not spread interference.

A short scene proves neither, so the two are weighed by their marginal likelihoods. A source's
envelope is mostly Gaussian, or of one level that may be keyed, and its wavefront is off by
calibrated channels' errors at most. Interference is the paper's, and may be narrower or come in
bursts. Neither has a model of its phase from one snapshot to the next, since real clutter is
coherent too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammainc, i0e

from .._algebra import adjoint, diagonal, power, quadratic_form, unmixing
from .._validation import chunks
from ..diagnostics._allowances import CALIBRATED, NARROWEST, PERFECT, Geometry
from ..diagnostics._moments import ROUNDING, Moments

# Each unknown is summed over a few values. The noise's are closest where a long scene needs it.
_LOG_NOISE = np.array([-2, -1.3, -0.8, -0.45, -0.25, -0.12, -0.05, 0, 0.15, 0.4, 0.8])[:, None]
_NOISE, _NOISE_PRIOR = np.exp(_LOG_NOISE), np.log(np.gradient(_LOG_NOISE, axis=0))
_SCALES = 2 ** np.arange(-1, 1.1, 0.5)[:, None]
_ERRORS = np.array([0, np.sqrt(PERFECT * CALIBRATED), CALIBRATED])
_CORRELATIONS = (0.7, 0.85, NARROWEST, 0.995)
_SHAPES = np.array([0.15, 0.4, 1, 1.5])
# A texture's powers over the beam's mean, and their chances for each shape and true mean.
_EDGES = 10 ** np.arange(-3, 1.6, 0.25)
_POWERS = np.r_[_EDGES, _EDGES[-1] * 10**0.25] / 10**0.125
_RATES = _SHAPES[:, None, None] / 10 ** np.arange(-0.25, 0.6, 0.25)[:, None]
_CHANCES = np.diff(gammainc(_SHAPES[:, None, None], _RATES * np.r_[0, _EDGES, np.inf]))
_CHANCES = _CHANCES.reshape(-1, len(_POWERS))
# Prior weights: of those correlations; of interference in bursts; and of a source's envelopes,
# which are Gaussian, constant, keyed, in Gaussian bursts and spiky. The small ones were chosen to
# cost under one scene in 1,000 of interference, on other seeds than the benchmarks'.
_WIDTH_PRIOR, _BURSTY = np.array([0.28, 0.28, 0.28, 0.16]), 0.06
_KINDS = np.array([0.33, 0.33, 0.12, 0.03, 0.003])
_PAIRS_AT_ONCE = 16


class _Heard(NamedTuple):
    """What one direction's beam and the noise subspace hold, with the noise at about unit power.

    ``envelope`` is the beam's power, and ``level`` its mean above the noise. ``amplitude`` and
    ``n_on`` fit it as a keyed one.
    """

    weights: NDArray
    outside: NDArray
    beam: NDArray
    leak: NDArray
    size: NDArray
    gain: NDArray
    envelope: NDArray
    level: NDArray
    amplitude: NDArray
    n_on: NDArray


def point_odds(geometry: Geometry, moments: Moments, vectors: NDArray, asked: NDArray) -> NDArray:
    """Return the log odds for each of the sources (n_scenes, width) that is ``asked`` about.

    The others have infinity.
    """
    odds, (scenes, sources) = np.full(asked.shape, np.inf), np.nonzero(asked)
    for part in chunks(len(scenes), 1, _PAIRS_AT_ONCE):
        rows, which = scenes[part], sources[part]
        steering = geometry.unit_steering(vectors[rows])
        heard = _listen(steering, moments.take(rows), which)
        # Both likelihoods are over that of noise alone, at each of its levels.
        total = heard.envelope.sum(axis=1) + power(heard.leak).sum(axis=(1, 2))
        noise = _NOISE_PRIOR - total / _NOISE - (heard.size + 1) * heard.beam.shape[1] * _LOG_NOISE
        own = steering[np.arange(len(rows)), :, which]
        point, spread = _as_point(heard), _as_spread(geometry, heard, own)
        # Nothing there is an answer too, and has not had its pick of the beams.
        rival = np.logaddexp(spread, np.log(geometry.n_beams))
        odds[rows, which] = _log_mean(noise + point, 0) - _log_mean(noise + rival, 0)
    return odds


def _log_mean(logs: NDArray, axis: int) -> NDArray:
    top = logs.max(axis=axis, keepdims=True)
    return np.asarray(np.log(np.exp(logs - top).mean(axis=axis)) + top.squeeze(axis))


def _listen(steering: NDArray, moments: Moments, which: NDArray) -> _Heard:
    n_scenes, n_sensors, width = steering.shape
    samples = moments.outputs(np.eye(n_sensors, dtype=complex))
    unmix, counts = unmixing(steering), steering.any(axis=1).sum(axis=1)
    waves, outside = unmix @ samples, np.eye(n_sensors) - steering @ unmix
    weights = unmix[np.arange(n_scenes), which].conj()
    gain = 1 / power(weights).sum(axis=1)
    weights *= np.sqrt(gain)[:, None]
    beam, leak = weights[:, None].conj() @ samples, outside @ samples
    others = waves * (np.arange(width) != which[:, None])[..., None]

    def without(outputs: NDArray, sources: NDArray, loading: NDArray | float) -> NDArray:
        gram = sources @ adjoint(sources)
        diagonal(gram)[...] += ROUNDING + loading
        return np.asarray(outputs - outputs @ adjoint(sources) @ np.linalg.solve(gram, sources))

    def level(outputs: NDArray, dof: NDArray) -> NDArray:
        return (power(outputs).sum(axis=(1, 2)) / np.maximum(dof, 1) + ROUNDING)[:, None]

    size, dof = n_sensors - counts, samples.shape[2] - counts
    noise = level(without(leak, waves, 0), size * dof)
    # The other sources leak in through the channels' errors: a regression with that prior.
    errors = CALIBRATED / 2 / n_sensors
    beam = without(beam, others, level(without(beam, others, 0), dof + 1) / errors)
    leak = without(leak, others, noise / errors)
    scale = np.sqrt(noise)
    beam, leak = beam[:, 0] / scale, leak / scale[..., None]
    envelope = power(beam)
    excess = np.maximum(envelope.mean(axis=1) - 1, 0.1)
    return _Heard(weights, outside, beam, leak, size, gain, envelope, excess, *_when_on(envelope))


def _gaussian(heard: NDArray, signal: NDArray, noise: NDArray) -> NDArray:
    """Return the log likelihood of a power that is ``heard``, over that in the noise alone."""
    return np.asarray(heard * (signal / (noise * (noise + signal))) - np.log1p(signal / noise))


def _as_point(heard: _Heard) -> NDArray:
    """Return a source's log likelihood, (noise levels, n_scenes)."""
    envelope, n_on, noise = heard.envelope, heard.n_on, _NOISE[..., None]
    energy, n_snapshots = envelope.sum(axis=1), envelope.shape[1]
    coherent = power(heard.leak @ heard.beam[..., None].conj()).sum(axis=(1, 2)) / energy
    errors = _ERRORS[:, None] * energy / (heard.gain * heard.weights.shape[1])
    wavefront = _log_mean(heard.size * _gaussian(coherent / heard.size, errors, noise), 1)
    steady = n_snapshots * _gaussian(energy / n_snapshots, _SCALES * heard.level, noise)

    def one_level(amplitude: NDArray, n_on: NDArray | int) -> tuple[NDArray, NDArray]:
        """Return Rice's likelihoods around a fitted amplitude, and the prior chance of those."""
        step = 1 / np.sqrt(2 * n_on)
        tried = np.abs(amplitude + np.array([[-1], [0], [1]]) * step)[..., None]
        product = 2 * np.sqrt(envelope) * tried / noise[..., None]
        logs = product + np.log(i0e(product)) - tried**2 / noise[..., None]
        return logs, np.log(np.minimum(3 * step / amplitude / np.log(2) / 1.25, 1))

    logs, prior = one_level(np.sqrt(heard.level), n_snapshots)
    constant = _log_mean(logs.sum(axis=3), 1) + prior
    logs, prior = one_level(heard.amplitude, n_on)
    keyed = _log_mean(_switched(logs, n_on), 1) + prior
    powers = (heard.level[:, None] * _POWERS)[..., None]
    spiky, bursts = _textured(_gaussian(envelope[:, None], powers, noise[..., None]), n_on)
    kinds = np.stack([_log_mean(steady, 1), constant, keyed, bursts, spiky])
    return wavefront + _log_mean(kinds + np.log(len(kinds) * _KINDS)[:, None, None], 0)


def _when_on(envelope: NDArray) -> tuple[NDArray, NDArray]:
    """Return the amplitude and the number of snapshots that best fit a keyed envelope."""
    counts = np.arange(1, envelope.shape[1] + 1)
    sums = np.cumsum(np.sqrt(np.sort(envelope)[:, ::-1]), axis=1)
    n_on = (sums**2 / counts).argmax(axis=1) + 1
    level = (sums[np.arange(len(sums)), n_on - 1] / n_on) ** 2
    # The noise adds half its power to the squared mean of Rice's amplitude.
    return np.sqrt(np.maximum(level - 0.5, 0.1)), n_on


def _switched(logs: NDArray, n_on: NDArray) -> NDArray:
    """Sum likelihoods (..., n_scenes, n_snapshots) over the ways to be on for about ``n_on``.

    This is the forward pass of two Markov chains, of a pulse or two and of a train of short ones.
    A run has two snapshots or more, since a single one is what a spike looks like.
    """
    duty = np.clip(n_on, 2, 0.9 * logs.shape[-1]) / logs.shape[-1]
    stop = 1 / np.maximum(np.array([[1 / 2], [1 / 8]]) * n_on - 1, [[1.5], [1.2]])
    start = np.minimum(duty / (1 - duty) / (1 + 1 / stop), 0.9)
    logs = np.stack([logs, logs], axis=-3)
    top = np.maximum(logs, 0)
    ons, offs = (np.moveaxis(np.exp(part) + 1e-200, -1, 0) for part in (logs - top, -top))
    totals = np.empty_like(ons)
    off, fresh, on = 1 - duty, duty / 2, duty / 2
    for total, if_on, if_off in zip(totals, ons, offs, strict=True):
        off, fresh, on = off * if_off, fresh * if_on, on * if_on
        total[...] = off + fresh + on
        off, fresh, on = off / total, fresh / total, on / total
        off, fresh, on = off * (1 - start) + on * stop, off * start, fresh + on * (1 - stop)
    return _log_mean(np.log(totals).sum(axis=0) + top.sum(axis=-1), -2)


def _as_spread(geometry: Geometry, heard: _Heard, steering: NDArray) -> NDArray:
    """Return interference's log likelihood, (noise levels, n_scenes)."""
    weights = heard.weights[..., None]
    within = heard.outside + weights @ adjoint(weights)
    tapers = geometry.taper ** (np.log(_CORRELATIONS) / np.log(NARROWEST))[:, None, None, None]
    shapes = within @ (steering[..., None] * steering[:, None].conj() * tapers) @ within
    values, axes = np.linalg.eigh(shapes / quadratic_form(shapes, weights)[..., None])
    parts = power(adjoint(axes) @ (heard.leak + weights * heard.beam[:, None]))
    powers = heard.level[:, None] * _POWERS
    signal = powers[..., None] * np.maximum(values, 0)[:, :, None]
    noise = _NOISE[..., None, None, None]
    # Noise levels, correlations, scenes, the texture's powers, snapshots.
    logs = (signal / (noise * (noise + signal))) @ parts
    logs -= np.log1p(signal / noise).sum(axis=-1, keepdims=True)
    spiky, bursts = _textured(logs, heard.n_on)
    either = np.logaddexp(spiky + np.log(1 - _BURSTY), bursts + np.log(_BURSTY))
    return _log_mean(either + np.log(len(_WIDTH_PRIOR) * _WIDTH_PRIOR)[:, None], 1)


def _textured(logs: NDArray, n_on: NDArray) -> tuple[NDArray, NDArray]:
    """Sum likelihoods (..., n_scenes, powers, n_snapshots) over spiky textures, and over bursts."""
    top = logs.max(axis=-2, keepdims=True)
    spiky = (np.log(_CHANCES @ np.exp(logs - top) + 1e-300) + top).sum(axis=-1)
    nearest = np.abs(np.log(_POWERS * n_on[:, None] / logs.shape[-1])).argmin(axis=1)
    return _log_mean(spiky, -1), _switched(logs[..., np.arange(len(n_on)), nearest, :], n_on)
