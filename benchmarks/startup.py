"""Time the whole default command against importing scikit-learn, and the network against doa_py.

python benchmarks/startup.py command batch    # on an idle machine; batch needs doa_py
"""

import argparse
import compileall
import importlib.util
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

BASELINE = "import sklearn.base"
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
    # An installed package has its bytecode, as scikit-learn does.
    compileall.compile_dir(Path(importlib.util.find_spec("skdoa").origin).parent, quiet=1)
    estimate = [sys.executable, "-m", "skdoa", "estimate", str(options.file)]
    commands = {
        BASELINE: [sys.executable, "-c", BASELINE],
        "default": estimate,
        "music": [*estimate, "--method", "music", "--sources", "2"],
    }
    rounds = [{n: run_once(w) for n, w in commands.items()} for _ in range(options.repeats)]
    print("command,seconds,CPU seconds,peak MB,time over the import's,CPU over the import's")
    for name in commands:
        seconds, cpu, megabytes = map(
            statistics.median, zip(*(r[name] for r in rounds), strict=True)
        )
        ratios = (statistics.median(r[name][k] / r[BASELINE][k] for r in rounds) for k in (0, 1))
        print(
            f"{name},{seconds:.2f},{cpu:.2f},{megabytes:.0f}",
            *map("{:.2f}".format, ratios),
            sep=",",
        )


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
