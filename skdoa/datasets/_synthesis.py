"""From a scene's parameters to its snapshots: sources, interference, then the receivers."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from . import _signals
from ._fields import Sector, Sky
from ._options import SceneOptions
from ._ranges import draw, ends


def synthesise(
    options: SceneOptions,
    rng: np.random.Generator,
    region: Sector | Sky,
    doas: NDArray,
    snr_db: NDArray,
    interferers: dict[str, NDArray],
) -> NDArray:
    """Return the snapshots of scenes with these sources and interferers."""
    field = _sources(options, rng, region, doas, snr_db)
    for column, present in enumerate(~np.isnan(interferers["inr_db"]).T):
        one = {name: values[present, column] for name, values in interferers.items()}
        if (elevation := one.pop("interference_elevation", None)) is not None:
            one["interference_doa"] = np.column_stack([one["interference_doa"], elevation])
        field[present] += _signals.interference(
            rng, region.array, options.n_snapshots, options.texture, **one
        )
    return _receive(options, rng, field, np.nansum(10 ** (snr_db / 10), axis=1))


def _sources(
    options: SceneOptions,
    rng: np.random.Generator,
    region: Sector | Sky,
    doas: NDArray,
    snr_db: NDArray,
) -> NDArray:
    """Return the sources' field, with their echoes."""
    n_scenes, shape = len(doas), (*snr_db.shape, options.n_snapshots)
    steering, level = region.steering(np.nan_to_num(doas)), _signals.amplitude(snr_db)[:, None]
    on = np.ones((), bool)
    if min(ends(options.duty_cycle)) < 1:
        on = _signals.bursts(rng, shape, draw(rng, options.duty_cycle, snr_db.shape))
    diffuse = []
    if options.multipath_db is not None:
        for _ in range(2):
            echo = _signals.amplitude(draw(rng, options.multipath_db, snr_db.shape))
            echo = echo * _signals.random_phase(rng, snr_db.shape)
            path = echo[:, None] * region.steering(region.draw(rng, snr_db.shape))
            if min(ends(options.multipath_coherence)) < 1:
                coherence = draw(rng, options.multipath_coherence, (n_scenes, 1, 1))
                own = (path * level * np.sqrt(1 - coherence)).astype(np.complex64)
                diffuse.append(own @ (on * _signals.complex_normal(rng, shape)))
                path *= np.sqrt(coherence)
            steering += path
    waveforms = _signals.waveforms(
        rng,
        shape,
        correlation=draw(rng, options.correlation, n_scenes),
        constant=rng.random(n_scenes) < options.constant_modulus_share,
    )
    return sum(diffuse, (steering * level).astype(np.complex64) @ (on * waveforms))


def _receive(
    options: SceneOptions, rng: np.random.Generator, field: NDArray, source_power: NDArray
) -> NDArray:
    """Pass the field through the receivers' faults, and add their noise."""
    n_scenes, n_sensors, n_snapshots = field.shape
    each_scene, each_sensor = (n_scenes, 1, 1), (n_scenes, n_sensors, 1)
    if np.any(options.gain_error_db) or np.any(options.phase_error_deg):
        errors = _signals.complex_normal(rng, each_sensor) * 2**0.5
        _signals.correlate_neighbours(errors, draw(rng, options.error_correlation, n_scenes))
        gain_db = draw(rng, options.gain_error_db, each_scene) * errors.real
        phase = draw(rng, options.phase_error_deg, each_scene) * errors.imag
        field *= _signals.amplitude(gain_db) * np.exp(1j * np.radians(phase))
    if np.any(options.jitter_deg):
        jitter = draw(rng, options.jitter_deg, each_scene) * rng.standard_normal(field.shape)
        field *= np.exp(1j * np.radians(jitter))
    if options.spur_db is not None:
        level = _signals.amplitude(draw(rng, options.spur_db, n_scenes)) * np.sqrt(source_power)
        signature = level[:, None, None] * _signals.complex_normal(rng, each_sensor)
        field += signature * _signals.random_phase(rng, (n_scenes, 1, n_snapshots))
    noise = _signals.complex_normal(rng, field.shape)
    if np.any(options.noise_spread_db):
        spread = draw(rng, options.noise_spread_db, each_scene)
        noise *= _signals.amplitude(spread * rng.standard_normal(each_sensor))
    return field + noise
