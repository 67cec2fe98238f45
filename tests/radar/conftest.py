import numpy as np
import pytest

from skdoa.radar import RadarConfig

CFG = """% A small profile
sensorStop
flushCfg
dfeDataOutputMode 1
channelCfg 15 7 0
adcCfg 2 1
adcbufCfg -1 0 1 1 1
profileCfg 0 77 30 5 34.5 0 0 60 1 64 2500 0 0 30
chirpCfg 0 0 0 0 0 0 0 1
chirpCfg 1 1 0 0 0 0 0 4
chirpCfg 2 2 0 0 0 0 0 2
frameCfg 0 2 32 0 100 1 0
guiMonitor -1 1 1 0 0 0 1
lvdsStreamCfg -1 0 1 0
sensorStart
"""


@pytest.fixture
def cfg(tmp_path):
    """Writes the profile, with pieces of its text replaced."""

    def write(*replacements, encoding="utf-8"):
        text = CFG
        for old, new in replacements:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "profile.cfg").write_bytes(text.encode(encoding))
        return tmp_path / "profile.cfg"

    return write


@pytest.fixture
def config(cfg):
    """Bins of 0.098 m and 0.31 m/s, out to 6.2 m; the Doppler spectrum aliases at 5 m/s."""
    return RadarConfig.from_cfg(cfg(), "awr1843")


@pytest.fixture
def mix():
    """Mixes a ramp with its echoes, from the antennas' exact distances and none of our code."""

    def frame(config, targets, amplitude=30.0, seed=0):
        rng, light = np.random.default_rng(seed), 299_792_458
        t = config.adc_start + np.arange(config.n_samples) / config.sample_rate
        wavelength = light / (config.start_frequency + config.slope * t.mean())
        tx, rx = (wavelength * np.array(xyz) for xyz in (config.transmitters, config.receivers))
        tx, rx = tx - tx.mean(axis=0), rx - rx.mean(axis=0)
        chirps = np.arange(config.n_loops * len(tx)).reshape(-1, len(tx), 1, 1)

        def cycles(time):
            return config.start_frequency * time + config.slope * time**2 / 2

        z = 20 * rng.normal(size=(config.n_loops, len(tx), len(rx), 2 * len(t))).view(complex)
        sizes = np.broadcast_to(amplitude, len(targets))
        for (metres, speed, *angles), size in zip(targets, sizes, strict=True):
            a, e = np.radians(angles)
            towards = np.array([np.cos(a) * np.cos(e), np.sin(a) * np.cos(e), np.sin(e)])
            place = (metres + speed * (chirps * config.chirp_period + t))[..., None] * towards
            path = sum(np.linalg.norm(place - p, axis=-1) for p in (tx[:, None, None], rx[:, None]))
            z += size * np.exp(2j * np.pi * (cycles(t) - cycles(t - path / light) + rng.random()))
        signs = np.array(config.receiver_signs or [1])[:, None]
        return (z * signs).reshape(config.frame_shape)

    return frame
