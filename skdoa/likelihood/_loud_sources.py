"""What a scene's loudest sources show before the robust fit: channel errors, pulses and coherence.

That fit discounts loud snapshots, and gives them to the interferer. A pulse differs from a spike of
interference in being one plane wave: while it lasts, nothing rises in the other directions.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._algebra import adjoint, power
from .._validation import take_sources
from ._channel_gains import GAIN_VARIANCE, estimate_gains
from ._coherent_pair import find_coherent_pair
from ._manifold import Manifold
from ._points import LOWEST_NOISE, KnownSources, PointFit, fit_point_sources, model_covariance
from ._snapshots import Snapshots

MOST_KNOWN = 3
# Minus the logarithm of the correlation, over half a wavelength, of the narrowest interferer.
LEAST_SPREAD = 0.03
# A waveform is a pulse if its median power is below this share of its mean. Noise has 0.69.
_QUIET_SHARE = 0.2
# In radians of RMS phase.
_SAME_PULSE = 0.3
# Snapshots. Spiky interference fills fewer than this in a short record.
_LONG_PULSE = 8
# A coherent pair is sought in an eigenvector whose value is this many times the next one,
_DOMINANT = 4
# and whose signal-to-noise ratio over the whole record shows departures of 3%.
_PRECISE = 1000


class LoudSources(NamedTuple):
    """What `find_loud_sources` returns.

    Attributes
    ----------
    gains : ndarray of shape (n_scenes, n_sensors)
        The channels' complex gains, which are 1 unless the scene shows errors.
    known : KnownSources
        The pulses once those gains are divided out, or a coherent pair.
    coherent : bool ndarray of shape (n_scenes,)
        Whether they are a coherent pair.
    """

    gains: NDArray
    known: KnownSources
    coherent: NDArray

    @classmethod
    def none(cls, snapshots: Snapshots) -> LoudSources:
        """Return gains of 1, and no sources."""
        n_scenes, n_sensors = snapshots.columns.shape[:2]
        gains = np.ones((n_scenes, n_sensors), complex)
        return cls(gains, KnownSources.none(n_scenes, MOST_KNOWN), np.zeros(n_scenes, bool))


class Eigen(NamedTuple):
    """Covariances, with their ascending eigenvalues and their eigenvectors."""

    covariance: NDArray
    values: NDArray
    vectors: NDArray

    @classmethod
    def of(cls, covariance: NDArray) -> Eigen:
        """Decompose a batch of covariances."""
        return cls(covariance, *np.linalg.eigh(covariance))

    def take(self, rows: NDArray) -> Eigen:
        """Return some of the scenes."""
        return Eigen(*(part[rows] for part in self))


def find_loud_sources(
    manifold: Manifold, groups: Snapshots, singles: Snapshots, eigen: Eigen | None = None
) -> LoudSources:
    """Examine those scenes of `condense` that hold something far above their noise.

    ``eigen`` is that of the groups' covariance, if it is at hand.
    """
    found, count = LoudSources.none(groups), groups.credited
    if count.max() <= 2:
        return found
    covariance, values, vectors = eigen or Eigen.of(groups.covariance())
    n_sensors = manifold.n_sensors
    # Half of a short record's eigenvalues are too low to stand for its noise.
    rank = n_sensors - 1 - np.minimum(count // 2, n_sensors - 1).astype(int)
    noise = np.maximum(values[np.arange(len(rank)), rank], LOWEST_NOISE * values[:, -1])
    eigen = Eigen(covariance, np.maximum(values, noise[:, None]), vectors)
    snr, second = values[:, -1] / n_sensors / noise, eigen.values[:, -2]
    # One spike of interference is a plane wave with errors too, so a source must last to count.
    envelope = groups.per_group(power(adjoint(vectors[..., -1:]) @ groups.columns))
    duty = _duty(groups, envelope)[:, 0]
    lasting = count * duty >= np.minimum(np.maximum(count / 3, 2), 4)

    alone = lasting & (values[:, -1] > _DOMINANT * second) & (snr * count > _PRECISE)
    if len(rows := np.flatnonzero(alone)):
        response = vectors[rows, :, -1:] * np.sqrt(values[rows, -1:, None])
        # An uncorrelated source leaves more in the second eigenvector than it mixes into this one.
        # Each other dimension mixes in its sampling error.
        mixing = np.maximum(second - 1.5 * noise, 0) + 3 * eigen.values[:, :-1].sum(axis=1) / count
        pair = find_coherent_pair(manifold, response, mixing[rows])
        found.known.directions[rows, :2] = pair.directions
        found.known.powers[rows, :2] = pair.powers / duty[rows, None]
        found.coherent[rows] = pair.powers[:, 0] > 0

    # Would the prior's errors leave more than the noise, steadily or during a long pulse?
    loud = GAIN_VARIANCE * snr > np.where(count * duty > _LONG_PULSE, duty, 1)
    if len(rows := np.flatnonzero(loud & (count > 2) & ~found.coherent)):
        views = (
            [groups.take(rows)] if singles is groups else [groups.take(rows), singles.take(rows)]
        )
        gains, pulses = _gains_and_pulses(manifold, views, eigen.take(rows), lasting[rows])
        found.gains[rows], width = gains, pulses.powers.shape[1]
        found.known.directions[rows, :width], found.known.powers[rows, :width] = pulses
    return found


def _gains_and_pulses(
    manifold: Manifold, views: list[Snapshots], eigen: Eigen, lasting: NDArray
) -> tuple[NDArray, KnownSources]:
    """Fit the plain covariance. Groups show the shortest pulses, and single snapshots the rest."""
    n_sensors = manifold.n_sensors
    points = fit_point_sources(manifold, eigen.covariance, min(max(n_sensors - 2, 2), 4), 2)
    order = np.argsort(-points.powers, axis=1)
    powers = take_sources(points.powers, order)
    points = points._replace(directions=take_sources(points.directions, order), powers=powers)
    # Errors that lie below the scene's background hide nothing, and are as likely its echoes.
    exposed = GAIN_VARIANCE * powers[:, 0] > eigen.values[:, (n_sensors - 1) // 2]
    weights = (lasting & exposed)[:, None] / eigen.values
    precision = (eigen.vectors * weights[:, None]) @ adjoint(eigen.vectors)
    gains, directions = estimate_gains(manifold, points, precision, views[0].credited)

    points = points._replace(directions=directions)
    on_power = np.max([_pulse_power(manifold, v.calibrated(gains), points) for v in views], axis=0)
    order = np.argsort(-on_power, axis=1, kind="stable")[:, :MOST_KNOWN]
    return gains, KnownSources(take_sources(directions, order), take_sources(on_power, order))


def _duty(snapshots: Snapshots, envelopes: NDArray) -> NDArray:
    """Return the share of the record that each envelope, (n_scenes, n, n_groups), fills."""
    shares = snapshots.shares[..., None]
    return ((envelopes @ shares) ** 2 / (envelopes**2 @ shares + 1e-300))[..., 0]


def _pulse_power(manifold: Manifold, snapshots: Snapshots, points: PointFit) -> NDArray:
    """Return each source's power while it is on, or 0 if it is no pulse."""
    steering, shares = manifold.steering(points.directions), snapshots.shares[..., None]
    weights = np.linalg.solve(model_covariance(steering, points.powers, points.noise), steering)
    weights /= (weights.conj() * steering).sum(axis=1, keepdims=True).real
    envelopes = snapshots.per_group(power(adjoint(weights) @ snapshots.columns))
    mean = envelopes @ shares
    pulsed = (
        np.stack([snapshots.median(each) for each in envelopes.swapaxes(0, 1)], axis=1)
        < _QUIET_SHARE * mean
    )

    # Regress the power outside the sources' span on each envelope.
    span = np.linalg.qr(steering)[0]
    outside = snapshots.columns - span @ (adjoint(span) @ snapshots.columns)
    rest = snapshots.per_group(power(outside).sum(axis=1, keepdims=True))
    rest /= steering.shape[1] - steering.shape[2]
    rest, swing = rest - rest @ shares, envelopes - mean
    variance = swing**2 @ shares + 1e-300
    slope = (swing * rest) @ shares / variance
    error = np.sqrt(rest**2 @ shares / (variance * np.count_nonzero(shares, axis=1)[:, None]))
    # The narrowest interferer spills at least its covariance's lowest eigenvalue.
    least_spill = np.linalg.eigvalsh(manifold.taper(np.array([LEAST_SPREAD])))[0, 0]
    pulsed &= slope + 2 * error < least_spill / 2

    places = points.directions @ manifold.metric
    close = np.linalg.norm(places[:, :, None] - places[:, None], axis=3) < _SAME_PULSE
    pulsed[np.tril(close, -1).any(axis=2)] = False
    return (pulsed * (variance / (mean + 1e-300) + mean))[..., 0]
