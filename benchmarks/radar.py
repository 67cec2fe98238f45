"""The radar chain beside OpenRadar, on the same simulated frames.

    pip install openradar pyserial
    python benchmarks/radar.py [--frames 100] [--output FILE]

Frames are an AWR1843BOOST's: 12 channels x 64 loops x 256 samples, read from a DCA1000 file. Each
target is 14 to 4 dB under the noise in a sample, and up to 1.8 times as fast as the unambiguous
speed. For accuracy a frame has six lone targets and a pair in one cell, 6, 12 or 24 degrees apart.
For speed it has 50 targets. A point matches within 0.15 m, 0.3 m/s, 3 degrees of azimuth and 5
of elevation.

OpenRadar 1.0.1 supplies the reader, the transforms, the CFAR, the beamformer and the peak search.
Its Doppler compensation does not run, and it has no working step for aliasing, so this script adds
both: it keeps the alias with the highest beam. It also keeps only the map's local maxima.
"""

import argparse
import itertools
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from _report import write_rows
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter
from threadpoolctl import threadpool_limits

import skdoa
from skdoa import radar

CONFIG = radar.RadarConfig(
    start_frequency=77e9,
    slope=30e12,
    sample_rate=5.209e6,
    adc_start=6e-6,
    n_samples=256,
    n_loops=64,
    chirp_period=64e-6,
    transmitters=[[0, 0, 0], [0, 2, 0], [0, 1, 0.5]],
    receivers=[0, 0.5, 1, 1.5],
)
TOLERANCE = (0.15, 0.3, 3, 5)
# OpenRadar's CFAR margin in dB, and the share of the highest beam that a second peak needs. On
# another seed, 5 dB or a share of 0.25 gave twice the false points or more, and no more targets.
CFAR_DB, SECOND_PEAK = 7, 0.5

Method = Callable[[Path], Iterator[NDArray]]


def ours(path: Path, **params: object) -> Iterator[NDArray]:
    estimator = radar.PointCloudEstimator(CONFIG, **params)
    return (cloud.points for cloud in estimator.stream(radar.read_dca1000(path, CONFIG)))


def openradar(path: Path, several: bool) -> Iterator[NDArray]:
    # It was written for a NumPy that had this alias.
    np.__dict__.setdefault("complex", complex)
    from mmwave import dsp
    from mmwave.dataloader import DCA1000

    loops, channels, samples = CONFIG.frame_shape
    n_angles, steering = dsp.gen_steering_vec(90, 1, 8)
    margin = channels * CFAR_DB / (20 * np.log10(2))
    for words in np.memmap(path, "<i2", "r").reshape(-1, 2 * loops * channels * samples):
        cube = dsp.range_processing(
            DCA1000.organize(words, 3 * loops, 4, samples), dsp.Window.HANNING
        )
        levels, cells = dsp.doppler_processing(cube, 3, window_type_2d=dsp.Window.HANNING)
        detected = levels == maximum_filter(levels, 3, mode="wrap")
        for axes in ((0, 1), (1, 0)):
            threshold = dsp.ca_(levels.transpose(axes), 4, 16, l_bound=margin)[0]
            detected &= levels > threshold.transpose(axes)
        ranges, dopplers = np.nonzero(detected)
        bins = (dopplers[:, None] + loops * np.arange(3) + 1.5 * loops) % (3 * loops) - 1.5 * loops
        turns = np.exp(-2j * np.pi * bins[..., None] / (3 * loops) * np.arange(3).repeat(4))
        snapshots = cells[ranges, :, dopplers][:, None] * turns
        beams = dsp.aoa_bartlett(steering, snapshots[..., :8], axis=2)
        cell = np.arange(len(beams))
        alias = beams.max(axis=2).argmax(axis=1)
        beams, snapshots, bins = beams[cell, alias], snapshots[cell, alias], bins[cell, alias]
        peak = beams.argmax(axis=1)
        if several:
            found = [dsp.peak_search_full_variance(b, n_angles, SECOND_PEAK)[0] for b in beams]
            cell = cell.repeat(list(map(len, found)))
            peak = np.array([each["peakLoc"] for some in found for each in some], int)
        weights = steering[peak, :4].conj()
        lower, upper = ((snapshots[cell, at : at + 4] * weights).sum(axis=1) for at in (2, 8))
        elevation = np.arcsin(np.angle(lower * upper.conj()) / np.pi)
        azimuth = np.arcsin((np.sin(np.radians(peak - 90)) / np.cos(elevation)).clip(-1, 1))
        velocity = bins[cell] * CONFIG.velocity_resolution
        lag = CONFIG.frame_duration / 2 + CONFIG.carrier / CONFIG.slope
        metres = ranges[cell] * CONFIG.range_resolution - velocity * lag
        yield np.column_stack([metres, velocity, np.degrees(azimuth), np.degrees(elevation)])


def draw_targets(rng: np.random.Generator, n_targets: int, apart: float) -> NDArray:
    """Return targets at separate ranges, but for the last two, which share a cell."""
    n = n_targets - 1
    metres = rng.permutation(np.linspace(2, 24, n) + rng.uniform(-5, 5, n) / n)
    others = rng.uniform(-1, 1, (n, 3)) * [1.8 * CONFIG.unambiguous_speed, 45, 12]
    rows = np.column_stack([metres, others])
    return np.vstack([rows, rows[-1] + [0, 0, apart, 0]])


def record(path: Path, scenes: list[NDArray], rng: np.random.Generator, repeats: int = 1) -> Path:
    frames = (
        radar.simulate_frames(CONFIG, t, snr_db=rng.uniform(-14, -4, len(t)), random_state=rng)[0]
        for t in scenes
    )
    radar.write_dca1000(path, frames, CONFIG)
    path.write_bytes(path.read_bytes() * repeats)
    return path


def accuracy(method: Method, path: Path, scenes: list[NDArray]) -> tuple[float, float, float]:
    """Return the shares of lone targets and of pairs that are matched, and false points a frame."""
    clouds = list(method(path))
    matches = [radar.match_targets(*both, TOLERANCE) for both in zip(scenes, clouds, strict=True)]
    found = np.array(matches) >= 0
    n_false = (sum(map(len, clouds)) - found.sum()) / len(scenes)
    return float(found[:, :-2].mean()), float(found[:, -2:].all(axis=1).mean()), float(n_false)


def speed(method: Method, path: Path) -> tuple[float, float]:
    """Return frames for each second of the clock, and of the processor."""
    clock, processor = time.perf_counter(), time.process_time()
    n_frames = sum(1 for _ in method(path))
    return n_frames / (time.perf_counter() - clock), n_frames / (time.process_time() - processor)


def peak_memory(path: Path, n_frames: int) -> float:
    """Return the most MiB allocated while a stream of this length goes by."""
    frames = itertools.chain.from_iterable(itertools.repeat(radar.read_dca1000(path, CONFIG)))
    tracemalloc.start()
    for _ in radar.PointCloudEstimator(CONFIG).stream(itertools.islice(frames, n_frames)):
        pass
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--frames", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path)
    options = parser.parse_args()
    network = skdoa.load_pretrained(array=CONFIG.array, elevation=True, n_jobs=1)
    methods: dict[str, Method] = {
        "skdoa, two threads": ours,
        "skdoa, one thread": partial(ours, n_jobs=1),
        "skdoa with the any-array network": partial(ours, n_jobs=1, estimator=network),
        "OpenRadar, peak search": partial(openradar, several=True),
        "OpenRadar, highest beam": partial(openradar, several=False),
    }
    rng, rows = np.random.default_rng(options.seed), []
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        sets = {}
        for apart in (24, 12, 6):
            scenes = [draw_targets(rng, 8, apart) for _ in range(options.frames)]
            sets[apart] = record(Path(folder, f"{apart}.bin"), scenes, rng), scenes
        crowds = [draw_targets(rng, 50, 12) for _ in range(8)]
        busy = record(Path(folder, "busy.bin"), crowds, rng, repeats=max(options.frames // 8, 1))
        for name, method in methods.items():
            scores = {apart: accuracy(method, *frames) for apart, frames in sets.items()}
            clock, processor = speed(method, busy)
            rows.append(
                {
                    "Method": name,
                    "Lone targets": round(scores[12][0], 3),
                    **{f"Pairs at {apart}°": score[1] for apart, score in scores.items()},
                    "False points a frame": scores[12][2],
                    "Frames a second": round(clock),
                    "Frames a CPU second": round(processor),
                }
            )
            print(rows[-1], flush=True)
        for n_frames in (options.frames // 2, 3 * options.frames):
            print(f"peak memory over {n_frames} frames: {peak_memory(busy, n_frames):.0f} MiB")
    if options.output:
        write_rows(options.output, rows)


if __name__ == "__main__":
    main()
