"""Whether ``skdoa estimate`` keeps up with a live receiver, in level memory.

    python benchmarks/streaming.py [--seconds 60] [--only scan] [--output FILE]

Five channels at 2.4 million samples a second, with five radio channels in use, go through a pipe
as fast as it takes them. Speed is seconds of signal for each second of the clock, from the first
row on. Short scenes have 4,096 samples, and the last line gives the share of framing and checks in
their cost. Memory is the command's resident set, which needs Linux.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from _report import write_rows
from numpy.typing import NDArray

import skdoa

RATE, CARRIER, RADIUS = 2_400_000, 433e6, 0.2
RING = skdoa.UCA(5, RADIUS * CARRIER / 299_792_458)
ON_RING = f"--circle {RADIUS} --frequency {CARRIER}"
USERS = {-700e3: -10, -306e3: -40, 100e3: 20, 500e3: 55, 900e3: -62}
DELAYS = np.array([0, 37.4, -112, 260.5, 3])
SHORT_SCENE = 4096
BAND = "--band 94e3 106e3"
# The array, the flags, the users on the air, and the angles of a scene's rows.
CASES = {
    "band, line": (skdoa.ULA(5, 0.4), f"--spacing 0.4 {BAND}", USERS, [20]),
    "band, ring": (RING, f"{ON_RING} {BAND}", USERS, [20]),
    "band, ring, delays": (RING, f"{ON_RING} {BAND} --calibration", USERS, [20]),
    "scan, line": (skdoa.ULA(5, 0.4), "--spacing 0.4 --scan", USERS, [*USERS.values()]),
    "scan, ring": (RING, f"{ON_RING} --scan", USERS, [*USERS.values()]),
    "every sample, ring": (RING, ON_RING, {100e3: 20}, [20]),
    "short scenes, line": (skdoa.ULA(5, 0.4), "--spacing 0.4", {100e3: 20}, [20]),
    "short scenes, ring": (RING, ON_RING, {100e3: 20}, [20]),
    "short scenes, ring, noise": (RING, ON_RING, {}, [None]),
}


def one_second(array: skdoa.SensorArray, users: dict[float, int], delays: NDArray) -> bytes:
    """Return cf32 samples that repeat without a seam."""
    rng, hertz = np.random.default_rng(0), np.fft.fftfreq(RATE, 1 / RATE)
    spectra = rng.standard_normal((5, 2 * RATE), np.float32).view(np.complex64)
    for centre, angle in users.items():
        inside = np.abs(hertz - centre) < 6e3
        signal = 14 * rng.normal(size=2 * inside.sum()).view(complex)
        late = np.exp(-2j * np.pi * np.outer(delays, hertz[inside] / RATE))
        spectra[:, inside] += array.steering([angle]) * signal * late
    return np.fft.ifft(spectra, norm="ortho").T.astype("<c8").tobytes()


def save_calibration(path: Path) -> None:
    """Calibrate the ring's delays on a noise source."""
    beacon = np.random.default_rng(1).normal(size=2**15).view(complex)
    late = np.exp(-2j * np.pi * np.outer(DELAYS, np.fft.fftfreq(len(beacon))))
    heard = RING.steering([0]) * np.fft.ifft(beacon * late)
    skdoa.Calibrator(angle=0, array=RING, sample_rate=RATE).fit(heard).save(path)


def feed(pipe: IO[bytes], samples: bytes, seconds: int) -> None:
    """Write the signal, and end it."""
    with suppress(BrokenPipeError), pipe:
        for _ in range(seconds):
            pipe.write(samples)


def usage(pid: int) -> tuple[float, float]:
    """Return a process's peak megabytes and its processor seconds so far."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    peak = next((int(line.split()[1]) for line in lines if line.startswith("VmHWM")), 0)
    ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return peak / 1024, sum(map(int, ticks)) / 100


def measure(name: str, seconds: int, snapshots: int, folder: Path) -> dict[str, Any]:
    """Pipe the signal through one command."""
    array, flags, users, truth = CASES[name]
    snapshots = SHORT_SCENE if name.startswith("short") else snapshots
    words = f"estimate - --dtype cf32 --sensors 5 --sample-rate {RATE} --snapshots {snapshots}"
    command = [sys.executable, "-m", "skdoa", *words.split(), "--format", "json", *flags.split()]
    if calibrated := flags.endswith("--calibration"):
        save_calibration(folder / "cal.json")
        command.append(str(folder / "cal.json"))
    samples, marks, n_right = one_second(array, users, DELAYS * calibrated), [], 0
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdin and process.stdout
        threading.Thread(target=feed, args=(process.stdin, samples, seconds)).start()
        for index, row in enumerate(map(json.loads, process.stdout)):
            expected = truth[index % len(truth)]
            errors = [abs(angle - expected) for angle in row["angles"] if expected is not None]
            n_right += row["count"] == (expected is not None) and max(errors, default=0) < 2
            if not marks or row["time"] >= marks[-1][0] + 0.25:
                marks.append((row["time"], time.perf_counter(), *usage(process.pid)))
    if process.returncode:
        sys.exit(f"{name}: the command failed")
    signal, clock, megabytes, processor = np.transpose(marks)
    return {
        "case": name,
        "times real time": round(float(np.ptp(signal) / np.ptp(clock)), 2),
        "processor seconds a second": round(float(np.ptp(processor) / np.ptp(signal)), 2),
        "MB after a quarter": round(megabytes[len(marks) // 4]),
        "MB at the end": round(megabytes.max()),
        "rows right": round(n_right / (seconds * RATE // snapshots * len(truth)), 4),
    }


def overhead() -> None:
    """Print the processor time that the finder adds to its estimator's, in short scenes."""
    second = np.frombuffer(one_second(RING, {100e3: 20}, 0 * DELAYS), "<c8").reshape(-1, 5).T
    samples = np.tile(np.ascontiguousarray(second), 3)
    recording = skdoa.io.Recording(
        lambda _, part: samples[None, :, part], (1, *samples.shape), True, "samples"
    )
    finder = skdoa.DirectionFinder(RING).fit(samples[:, :SHORT_SCENE])
    batches = [batch.X for batch in recording.batches(SHORT_SCENE)]
    healthy = [np.full(X.shape[:2], "") for X in batches]
    shares = []
    for _ in range(3):
        start = time.process_time()
        list(finder.stream(recording, SHORT_SCENE))
        middle = time.process_time()
        list(map(finder.estimator_._detections, batches, [None] * len(batches), healthy))
        shares.append((middle - start, time.process_time() - middle))
    whole, estimator = np.median(shares, axis=0) / 3
    print(f"processor seconds a second: {estimator:.2f} to estimate, {whole - estimator:.2f} more")


def main() -> None:
    """Run the cases."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=60, help="of signal in each case")
    parser.add_argument("--snapshots", type=int, default=2**18, help="samples in a scene")
    parser.add_argument("--only", default="", help="the cases whose names hold this")
    parser.add_argument("--output", type=Path, default=Path("docs/results/streaming.csv"))
    options, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as folder:
        for name in (name for name in CASES if options.only in name):
            rows.append(measure(name, options.seconds, options.snapshots, Path(folder)))
            print(rows[-1], flush=True)
    write_rows(options.output, rows)
    overhead()


if __name__ == "__main__":
    main()
