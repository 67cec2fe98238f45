"""The steps from frames to points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..diagnostics._margin_interval import to_degrees
from ..likelihood import Scan, power
from ..preprocessing import usable_channels
from ._cells import (
    MOST_MISFIT,
    Cells,
    extract_cells,
    frequency_offsets,
    migration_misfit,
)
from ._channels import find_faults, find_unplugged
from ._cloud import PointCloud
from ._config import RadarConfig
from ._counting import Waves, cancel_out, resolve
from ._detection import find_peaks, range_doppler, summed_power, wrapped
from ._repeats import find_repeats
from ._waves import WaveModel

# Minus the log of the odds against a target that is one alias faster, before any evidence.
_FASTER = 1.0
_FLAG_WORDS = ("unresolved", "ambiguous", "channel")


class Chain(NamedTuple):
    """A fitted `PointCloudEstimator`'s settings, and what it does with them."""

    config: RadarConfig
    scan: Scan
    gains: NDArray
    false_alarm_rate: float
    remove_clutter: bool
    max_sources: int
    check_input: bool
    estimator: Any

    def detect_cells(self, frame: NDArray, number: int) -> tuple[Cells, NDArray]:
        """Return a frame's detected cells, and its channels' faults."""
        config = self.config
        spectrum = range_doppler(frame, config, self.remove_clutter)
        faults = np.full(config.n_channels, "", "U10")
        if self.check_input:
            faults = find_faults(frame, config, spectrum)
        working = usable_channels(faults, least=1)
        spectrum[:, ~working] = 0
        peaks = find_peaks(
            summed_power(spectrum), int(working.sum()), self.false_alarm_rate, self.remove_clutter
        )
        # The floor is summed over the working channels, and will be shared among them all.
        peaks = peaks._replace(floor=peaks.floor / working.mean())
        if self.check_input:
            faults[find_unplugged(spectrum, peaks, config) & (faults == "")] = "unplugged"
        cells = extract_cells(spectrum, peaks, config, number)
        # Range bin 0 holds the converter's offset.
        return cells.take((peaks.range_bin > 0) & (peaks.range_bin < config.n_range_bins)), faults

    def locate(self, frames: Sequence[tuple[Cells, NDArray]], first: int) -> list[PointCloud]:
        """Return a cloud for each frame. Frames with the same channels are fitted together."""
        groups: dict[bytes, list[int]] = {}
        for place, (_, faults) in enumerate(frames):
            groups.setdefault(faults.tobytes(), []).append(place)
        clouds = {}
        for places in groups.values():
            faults = frames[places[0]][1]
            cells = Cells(*map(np.concatenate, zip(*(frames[p][0] for p in places), strict=True)))
            cloud = self._points(cells, faults)
            for place in places:
                clouds[place] = cloud.take(cloud.frame == first + place)
        return [clouds[place] for place in range(len(frames))]

    def alias_velocities(self, doppler: NDArray) -> NDArray:
        """Return the velocity, within ``max_speed``, of each alias of these Doppler bins."""
        config = self.config
        folds = doppler[:, None] + config.n_loops * np.arange(config.n_transmitters)
        return wrapped(folds, config.n_loops * config.n_transmitters) * config.velocity_resolution

    def _points(self, cells: Cells, faults: NDArray) -> PointCloud:
        config, space = self.config, self.scan.space
        if not len(cells.frame):
            return PointCloud(cells.frame, *np.empty((8, 0)), [], faults[None])  # type: ignore
        working = usable_channels(faults)
        model = WaveModel(self.scan, self.gains * working, config.n_transmitters)
        snapshots = cells.snapshots * working / np.sqrt(cells.noise)[:, None]
        velocities = self.alias_velocities(cells.doppler)
        misfit = migration_misfit(cells, velocities, config)
        alias_costs = misfit + _FASTER * abs(velocities) / (2 * config.unambiguous_speed)
        frames, curvature = cells.frame - cells.frame.min(), self._curvature(cells.range)
        waves = resolve(model, snapshots, frames, curvature, alias_costs, self.max_sources)
        snapshots = snapshots / waves.gains
        moments = cells.moments / waves.gains[..., None]
        if self.estimator is not None and working.all():
            waves = self._ask_estimator(model, snapshots, waves)

        present = ~np.isnan(waves.directions[..., 0])
        amplitudes, margins = np.zeros(present.shape, complex), np.zeros(present.shape)
        offsets, counts = np.zeros((*present.shape, 2)), present.sum(axis=1)
        for count in np.unique(counts):
            rows = np.flatnonzero(counts == count)
            directions = waves.directions[rows, :count]
            fit = model.solve(snapshots[rows], directions, waves.aliases[rows, :count])
            amplitudes[rows, :count] = fit.amplitudes
            offsets[rows, :count] = frequency_offsets(fit.unmixing @ moments[rows])
            covariance = model.covariance(snapshots[rows], fit, waves.variance[rows])
            margins[rows, :count] = self._margins(directions, covariance)
        unresolved = waves.unresolved | cancel_out(amplitudes, snapshots)

        cell = np.nonzero(present)[0]
        doppler, range_ = offsets[present].T
        velocity = velocities[cell, waves.aliases[present]] + doppler * config.velocity_resolution
        # The beat frequency holds the range at the frame's middle, and the Doppler shift too.
        lag = config.frame_duration / 2 + config.carrier / config.slope
        metres = np.maximum(
            (cells.range[cell] + range_) * config.range_resolution - velocity * lag, 0
        )
        angles = space.to_angles(waves.directions[present]).reshape(len(cell), -1)
        snr = power(amplitudes[present]) + 1e-30
        # Several slow echoes can mimic a fast one, but then they do not migrate like one.
        unconfirmed = (misfit >= MOST_MISFIT) & (abs(velocities) > config.unambiguous_speed)
        ambiguous = waves.ambiguous[cell] | unconfirmed[cell, waves.aliases[present]]
        marks = zip(unresolved[cell].tolist(), ambiguous.tolist(), strict=True)
        faulty = bool((faults != "").any())
        cloud = PointCloud(
            frame=cells.frame[cell],
            time=cells.frame[cell] * (config.frame_period or config.frame_duration),
            range=metres,
            velocity=velocity,
            azimuth=angles[:, 0],
            elevation=angles[:, 1]
            if space.n_angles == 2
            else np.full(len(cell), space.elevations[0]),
            power_db=10 * np.log10(snr * cells.noise[cell]),
            snr_db=10 * np.log10(snr * (cells.noise / cells.moment_noise)[cell]),
            margin=margins[present],
            flags=[
                {w for w, on in zip(_FLAG_WORDS, (*m, faulty), strict=True) if on} for m in marks
            ],
            faults=faults[None],
        )
        bins = np.column_stack([cells.doppler, cells.range])[cell] + offsets[present]
        kept = []
        for number in np.unique(cloud.frame):
            rows = np.flatnonzero(cloud.frame == number)
            rows = rows[~find_repeats(cloud.take(rows), cell[rows], bins[rows], config, space)]
            kept.append(rows[cloud.range[rows].argsort(stable=True)])
        return cloud.take(np.concatenate(kept))

    def _curvature(self, range_bins: NDArray) -> NDArray:
        """Return the RMS phase by which a wavefront from this near departs from a plane."""
        config = self.config
        ends = [np.array(antennas) for antennas in (config.transmitters, config.receivers)]
        spread = sum(((xyz - xyz.mean(axis=0)) ** 2).sum(axis=1).var() for xyz in ends)
        return np.pi * np.sqrt(spread) * config.wavelength / (range_bins * config.range_resolution)

    def _margins(self, directions: NDArray, covariance: NDArray) -> NDArray:
        space, (n_cells, n_waves) = self.scan.space, directions.shape[:2]
        blocks = covariance.reshape(n_cells, *[n_waves, space.n_angles] * 2)
        blocks = np.einsum("niaib->niab", blocks)[:, :, None]
        return to_degrees(space, directions, np.ones(1), np.zeros(blocks.shape[:-1]), blocks)

    def _ask_estimator(self, model: WaveModel, snapshots: NDArray, waves: Waves) -> Waves:
        """Let the user's estimator place the waves of the cells that one wave does not explain."""
        several = ~np.isnan(waves.directions[:, 1:, 0]).all(axis=1)
        rows = np.flatnonzero(several | waves.unresolved)
        if not len(rows):
            return waves
        scenes = (snapshots[rows] / model.rotations[waves.aliases[rows, 0]])[..., None]
        counts = (~np.isnan(waves.directions[rows, :, 0])).sum(axis=1)
        angles = self.estimator._detections(scenes, counts).angles
        vectors = self.estimator.space_.to_vectors(angles)[:, : waves.directions.shape[1]]
        answered = ~np.isnan(vectors[:, 0, 0])
        directions, aliases = waves.directions.copy(), waves.aliases.copy()
        directions[rows[answered]] = np.nan
        directions[rows[answered], : vectors.shape[1]] = vectors[answered]
        aliases[rows[answered]] = aliases[rows[answered], :1]
        return waves._replace(directions=directions, aliases=aliases)
