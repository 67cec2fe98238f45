"""Time the whole default command against --method music, and the network against doa_py.

python benchmarks/startup.py command batch    # on an idle machine; batch needs doa_py
"""

import argparse
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

RADAR = Path(__file__).parents[2] / "shared/recordings/radar/realData_demo.mat"


def run_once(words: list[str]) -> tuple[float, float, float]:
    """Return a command's seconds, CPU seconds and peak megabytes."""
    start = time.perf_counter()
    child = subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(words)} failed")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, megabytes


def command(options: argparse.Namespace) -> None:
    """Run this part first: a child's peak memory starts from its parent's."""
    words = [sys.executable, "-m", "skdoa", "estimate", str(options.file)]
    flags = {"default": [], "music": ["--method", "music", "--sources", "2"]}
    runs: dict[str, list[tuple[float, float, float]]] = {name: [] for name in flags}
    for _ in range(options.repeats):
        for name in flags:
            runs[name].append(run_once(words + flags[name]))
    medians = {name: list(map(statistics.median, zip(*runs[name], strict=True))) for name in runs}
    print("method,seconds,CPU seconds,peak MB,time over MUSIC's")
    for name, (seconds, cpu, megabytes) in medians.items():
        print(f"{name},{seconds:.2f},{cpu:.2f},{megabytes:.0f},{seconds / medians['music'][0]:.2f}")


def batch(options: argparse.Namespace) -> None:
    import numpy as np
    from doa_py import algorithm, arrays

    import skdoa
    from skdoa.datasets import make_doa

    X, _ = make_doa(5000, random_state=0)
    network, grid = skdoa.load_pretrained(), np.linspace(-90, 90, 181)
    line = arrays.UniformLinearArray(16, 0.5)
    work: dict[str, Callable[[], object]] = {
        "doa_py MUSIC": lambda: [algorithm.music(x, 2, line, 3e8, grid) for x in X],
        "beamspace": lambda: network.predict(X),
    }
    best = dict.fromkeys(work, float("inf"))
    for _ in range(options.repeats):
        for name in work:
            start = time.perf_counter()
            work[name]()
            best[name] = min(best[name], time.perf_counter() - start)
    print("method,scenes/s,rate over doa_py's")
    for name, seconds in best.items():
        print(f"{name},{len(X) / seconds:.0f},{best['doa_py MUSIC'] / seconds:.2f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (command, batch)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--file", default=RADAR, help="default: the radar snapshot in ../shared")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    for name, part in parts.items():
        if name in arguments.parts:
            part(arguments)
