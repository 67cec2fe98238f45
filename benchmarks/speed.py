"""Time skdoa beside doa_py, arlpy and pyroomacoustics, after checking that the answers agree.

pip install ".[benchmarks]"
python benchmarks/speed.py streaming classical scaling networks    # on an idle machine
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np

import skdoa
from skdoa.datasets import make_doa
from skdoa.metrics import hausdorff_distance
from skdoa.peaks import find_peaks

GRID = np.linspace(-90, 90, 181)
SCENE = {"doas": [-20.3, 14.6], "clean_share": 1, "snr_db": 10, "random_state": 0}


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """Return the shortest of a few runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def peers() -> dict[str, dict[str, Callable[[np.ndarray], np.ndarray]]]:
    """Each returns a spectrum over GRID or two angles, for one scene, in skdoa's sign."""
    import arlpy.bf
    import pyroomacoustics
    from doa_py import algorithm, arrays

    # One wavelength is one metre throughout.
    line, hertz = arrays.UniformLinearArray(16, 0.5), 3e8
    delays = arlpy.bf.steering_plane_wave(np.arange(16) / 2, 1.0, np.radians(GRID))
    room = pyroomacoustics.doa.algorithms["MUSIC"](
        skdoa.ULA(16).positions.T, 4, 4, c=1.0, num_src=2, azimuth=np.radians(GRID)
    )

    def room_music(x: np.ndarray) -> np.ndarray:
        room.locate_sources(np.repeat(x[:, None], 3, axis=1), freq_bins=[1])
        return room.grid.values

    return {
        "MUSIC": {
            "doa_py": lambda x: algorithm.music(x, 2, line, hertz, -GRID),
            "arlpy": lambda x: arlpy.bf.music(x, 1.0, delays, nsignals=2),
            "pyroomacoustics": room_music,
        },
        "RootMUSIC": {"doa_py": lambda x: -algorithm.root_music(x, 2, line, hertz)},
        "ESPRIT": {"doa_py": lambda x: -algorithm.esprit(x, 2, line, hertz)},
        "MVDR": {"arlpy": lambda x: arlpy.bf.capon(x, 1.0, delays)},
        "Bartlett": {"arlpy": lambda x: arlpy.bf.bartlett(x, 1.0, delays)},
    }


def one_by_one(locate: Callable[[np.ndarray], np.ndarray], X: np.ndarray) -> list[np.ndarray]:
    return [locate(x) for x in X]


def classical() -> None:
    X, _ = make_doa(20_000, **SCENE)
    # Loading sets our MVDR apart from arlpy's at 16 snapshots, so agreement is checked at 64.
    longer, _ = make_doa(50, n_snapshots=64, **SCENE)
    print("method,peer,skdoa scenes/s,peer scenes/s,ratio,one scene: time over peer's")
    for name, others in peers().items():
        ours = getattr(skdoa, f"{name}Estimator")(n_sources=2, grid=GRID, n_jobs=-1).fit(X)
        for peer, locate in others.items():
            theirs = np.array(one_by_one(locate, longer)).real
            if theirs.shape[1] == len(GRID):
                theirs = find_peaks(theirs, GRID, 2)[0]
            gap = hausdorff_distance(theirs, ours.predict(longer)).max()
            if gap > 0.6:
                raise SystemExit(f"{name} differs from {peer} by {gap:.2f} degrees")
            rate = len(X) / seconds(partial(ours.predict, X))
            peer_time = seconds(partial(one_by_one, locate, X[:100])) / 100
            alone = seconds(partial(one_by_one, ours.predict, X[:100])) / 100
            print(
                f"{name},{peer},{rate:.0f},{1 / peer_time:.0f},{rate * peer_time:.1f},"
                f"{alone / peer_time:.2f}"
            )


def scaling() -> None:
    X, _ = make_doa(100_000, **SCENE)
    print("method,scenes,microseconds a scene,MB beyond the result")
    for name in ("MUSIC", "RootMUSIC", "ESPRIT", "MVDR"):
        ours = getattr(skdoa, f"{name}Estimator")(n_sources=2, grid=GRID, n_jobs=-1).fit(X)
        for n_scenes in (10_000, 100_000):
            taken = seconds(partial(ours.predict, X[:n_scenes]), 1)
            tracemalloc.start()
            result = ours.predict(X[:n_scenes])
            extra = tracemalloc.get_traced_memory()[1] - result.nbytes
            tracemalloc.stop()
            print(f"{name},{n_scenes},{taken / n_scenes * 1e6:.1f},{extra / 1e6:.1f}")


def networks() -> None:
    print("network,scenes,snapshots,seconds,scenes/s")
    sizes = {
        "dafc": [(500, 16)],
        "beamspace": [(500, 16), (5000, 16), (20, 2000), (20, 20_000)],
    }
    for name, shapes in sizes.items():
        network = skdoa.load_pretrained(name)
        for n_scenes, n_snapshots in shapes:
            X, _ = make_doa(n_scenes, n_snapshots=n_snapshots, random_state=0)
            taken = seconds(partial(network.predict, X), 3)
            print(f"{name},{n_scenes},{n_snapshots},{taken:.3f},{n_scenes / taken:.0f}")


def streaming() -> None:
    """Run this part first or alone: a child's peak memory starts from its parent's."""
    block = make_doa(1, n_sensors=8, n_snapshots=312_500, **SCENE)[0][0].T.tobytes()
    print("MB of cf32,snapshots,seconds,peak MB")
    with tempfile.NamedTemporaryFile(suffix=".cf32") as file:
        for size in (200e6, 2000e6):
            while file.tell() < size:
                file.write(block)
            file.flush()
            command = [sys.executable, "-m", "skdoa", "estimate", file.name, "--sensors", "8"]
            for framing in (["--snapshots", "1024"], []):
                start = time.perf_counter()
                quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
                child = subprocess.Popen([*command, "--method", "music", *framing], **quiet)
                _, status, usage = os.wait4(child.pid, 0)
                if status:
                    raise SystemExit(f"skdoa estimate failed with status {status}")
                taken, length = time.perf_counter() - start, framing[-1] if framing else "all"
                print(f"{size / 1e6:.0f},{length},{taken:.1f},{usage.ru_maxrss / 1e3:.0f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (classical, scaling, networks, streaming)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="+", choices=parts)
    for chosen in parser.parse_args().parts:
        parts[chosen]()
