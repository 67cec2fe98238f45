"""From a scene's parameters to its snapshots: sources, interference, then the receivers."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..arrays import SensorArray
from . import _signals
from ._ranges import draw, ends

if TYPE_CHECKING:
    from ._simulator import Simulator


def synthesise(
    simulator: Simulator,
    rng: np.random.Generator,
    array: SensorArray,
    doas: NDArray,
    snr_db: NDArray,
    interferers: dict[str, NDArray],
) -> NDArray:
    """Return the snapshots of scenes with these sources and interferers."""
    field = _sources(simulator, rng, array, doas, snr_db)
    for column, present in enumerate(~np.isnan(interferers["inr_db"]).T):
        one = {name: values[present, column] for name, values in interferers.items()}
        field[present] += _signals.interference(
            rng, array, simulator.n_snapshots, simulator.texture, **one
        )
    return _receive(simulator, rng, field, np.nansum(10 ** (snr_db / 10), axis=1))


def _sources(
    simulator: Simulator,
    rng: np.random.Generator,
    array: SensorArray,
    doas: NDArray,
    snr_db: NDArray,
) -> NDArray:
    """Return the sources' field, with their echoes."""
    n_scenes, shape = len(doas), (*doas.shape, simulator.n_snapshots)
    steering, level = array.steering(np.nan_to_num(doas)), _signals.amplitude(snr_db)[:, None]
    on = np.ones((), bool)
    if min(ends(simulator.duty_cycle)) < 1:
        on = _signals.bursts(rng, shape, draw(rng, simulator.duty_cycle, doas.shape))
    diffuse = []
    if simulator.multipath_db is not None:
        for _ in range(2):
            echo = _signals.amplitude(draw(rng, simulator.multipath_db, doas.shape))
            echo = echo * _signals.random_phase(rng, doas.shape)
            path = echo[:, None] * array.steering(draw(rng, simulator.field_of_view, doas.shape))
            if min(ends(simulator.multipath_coherence)) < 1:
                coherence = draw(rng, simulator.multipath_coherence, (n_scenes, 1, 1))
                own = (path * level * np.sqrt(1 - coherence)).astype(np.complex64)
                diffuse.append(own @ (on * _signals.complex_normal(rng, shape)))
                path *= np.sqrt(coherence)
            steering += path
    waveforms = _signals.waveforms(
        rng,
        shape,
        correlation=draw(rng, simulator.correlation, n_scenes),
        constant=rng.random(n_scenes) < simulator.constant_modulus_share,
    )
    return sum(diffuse, (steering * level).astype(np.complex64) @ (on * waveforms))


def _receive(
    simulator: Simulator, rng: np.random.Generator, field: NDArray, source_power: NDArray
) -> NDArray:
    """Pass the field through the receivers' faults, and add their noise."""
    n_scenes, n_sensors, n_snapshots = field.shape
    each_scene, each_sensor = (n_scenes, 1, 1), (n_scenes, n_sensors, 1)
    if np.any(simulator.gain_error_db) or np.any(simulator.phase_error_deg):
        errors = _signals.complex_normal(rng, each_sensor) * 2**0.5
        _signals.correlate_neighbours(errors, draw(rng, simulator.error_correlation, n_scenes))
        gain_db = draw(rng, simulator.gain_error_db, each_scene) * errors.real
        phase = draw(rng, simulator.phase_error_deg, each_scene) * errors.imag
        field *= _signals.amplitude(gain_db) * np.exp(1j * np.radians(phase))
    if np.any(simulator.jitter_deg):
        jitter = draw(rng, simulator.jitter_deg, each_scene) * rng.standard_normal(field.shape)
        field *= np.exp(1j * np.radians(jitter))
    if simulator.spur_db is not None:
        level = _signals.amplitude(draw(rng, simulator.spur_db, n_scenes)) * np.sqrt(source_power)
        signature = level[:, None, None] * _signals.complex_normal(rng, each_sensor)
        field += signature * _signals.random_phase(rng, (n_scenes, 1, n_snapshots))
    noise = _signals.complex_normal(rng, field.shape)
    if np.any(simulator.noise_spread_db):
        spread = draw(rng, simulator.noise_spread_db, each_scene)
        noise *= _signals.amplitude(spread * rng.standard_normal(each_sensor))
    return field + noise
