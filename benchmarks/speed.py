"""Time skdoa beside doa_py, arlpy and pyroomacoustics, after checking that the answers agree.

pip install ".[benchmarks]"
python benchmarks/speed.py paired    # one scene a call, and batches; under a minute
python benchmarks/speed.py large classical sky networks any_array scaling    # on an idle machine
"""

import argparse
import resource
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
from sklearn.base import clone
from threadpoolctl import threadpool_limits

import skdoa
from skdoa.covariance import estimate_covariance
from skdoa.datasets import make_doa, operating_point
from skdoa.metrics import hausdorff_distance, matched_rmse
from skdoa.peaks import find_peaks

GRID = np.linspace(-90, 90, 181)
SCENE = {"doas": [-20.3, 14.6], "clean_share": 1, "snr_db": 10, "random_state": 0}
SKY_SCENE = SCENE | {"doas": [[-50.7, 30.9], [70.4, 55.3]], "elevation": True, "n_snapshots": 200}
# One wavelength is one metre throughout.
HERTZ = 3e8
clock = time.perf_counter


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """Return the shortest of a few runs."""
    times = []
    for _ in range(repeats):
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)


def megabytes(work: Callable[[], np.ndarray]) -> float:
    """Return the most memory that the work holds beyond its result."""
    tracemalloc.start()
    result = work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (peak - result.nbytes) / 1e6


def peers() -> dict[str, dict[str, Callable[[np.ndarray], np.ndarray]]]:
    """Each returns a spectrum over GRID or two angles, for one scene, in skdoa's sign."""
    import arlpy.bf
    import pyroomacoustics
    from doa_py import algorithm, arrays

    line = arrays.UniformLinearArray(16, 0.5)
    delays = arlpy.bf.steering_plane_wave(np.arange(16) / 2, 1.0, np.radians(GRID))
    room = pyroomacoustics.doa.algorithms["MUSIC"](
        skdoa.ULA(16).positions.T, 4, 4, c=1.0, num_src=2, azimuth=np.radians(GRID)
    )

    def room_music(x: np.ndarray) -> np.ndarray:
        room.locate_sources(np.repeat(x[:, None], 3, axis=1), freq_bins=[1])
        return room.grid.values

    return {
        "MUSIC": {
            "doa_py": lambda x: algorithm.music(x, 2, line, HERTZ, -GRID),
            "arlpy": lambda x: arlpy.bf.music(x, 1.0, delays, nsignals=2),
            "pyroomacoustics": room_music,
        },
        "RootMUSIC": {"doa_py": lambda x: -algorithm.root_music(x, 2, line, HERTZ)},
        "ESPRIT": {"doa_py": lambda x: -algorithm.esprit(x, 2, line, HERTZ)},
        "MVDR": {"arlpy": lambda x: arlpy.bf.capon(x, 1.0, delays)},
        "Bartlett": {"arlpy": lambda x: arlpy.bf.bartlett(x, 1.0, delays)},
    }


def one_by_one(locate: Callable[[np.ndarray], np.ndarray], X: np.ndarray) -> list[np.ndarray]:
    return [locate(x) for x in X]


def classical() -> None:
    X, _ = make_doa(20_000, **SCENE)
    # Loading sets our MVDR apart from arlpy's at 16 snapshots, so agreement is checked at 64.
    longer, _ = make_doa(50, n_snapshots=64, **SCENE)
    print(
        "method,peer,skdoa scenes/s,peer scenes/s,ratio,ratio on one thread,"
        "one scene: time over peer's"
    )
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
            with threadpool_limits(1):
                one_thread = len(X) / seconds(
                    partial(clone(ours).set_params(n_jobs=1).fit(X).predict, X), 3
                )
            runs = (partial(one_by_one, work, X[:100]) for work in (ours.predict, locate))
            alone, peer_times = paired_seconds(*runs, 7).T / 100
            peer_time = np.median(peer_times)
            print(
                f"{name},{peer},{rate:.0f},{1 / peer_time:.0f},{rate * peer_time:.1f},"
                f"{one_thread * peer_time:.1f},{np.median(alone / peer_times):.2f}"
            )


def sky() -> None:
    """Two-angle MUSIC on a 4 x 4 grid, against a 2 degree grid over the same hemisphere."""
    import pyroomacoustics

    array = skdoa.URA(4, 4)
    X, y = make_doa(4000, array=array, **SKY_SCENE)
    room = pyroomacoustics.doa.algorithms["MUSIC"](
        array.xyz.T,
        4,
        4,
        c=1.0,
        num_src=2,
        dim=3,
        azimuth=np.radians(np.arange(-180, 180, 2)),
        colatitude=np.radians(np.arange(2, 91, 2)),
    )

    def room_music(x: np.ndarray) -> np.ndarray:
        room.locate_sources(np.repeat(x[:, None], 3, axis=1), freq_bins=[1])
        return np.degrees(np.column_stack([room.azimuth_recon, np.pi / 2 - room.colatitude_recon]))

    ours = skdoa.MUSICEstimator(array=array, elevation=True, n_sources=2).fit(X)
    with threadpool_limits(1):
        errors = [
            matched_rmse(y[:50], found)
            for found in (ours.predict(X[:50]), one_by_one(room_music, X[:50]))
        ]
        rate = len(X) / seconds(partial(ours.predict, X), 3)
        peer_rate = 50 / seconds(partial(one_by_one, room_music, X[:50]), 3)
    print("peer,skdoa scenes/s,peer scenes/s,ratio,skdoa RMSE,peer RMSE")
    print(
        f"pyroomacoustics,{rate:.0f},{peer_rate:.0f},{rate / peer_rate:.0f},"
        f"{errors[0]:.3f},{errors[1]:.3f}"
    )


def large() -> None:
    """Both angles on a 32 x 32 grid. Run this part first: the peak is the whole process's."""
    array = skdoa.URA(32, 32)
    X, y = make_doa(1, array=array, **SKY_SCENE)
    print("method,seconds to predict,RMSE,seconds for the spectrum,peak MB so far")
    for name in ("Bartlett", "MVDR", "MUSIC"):
        ours = getattr(skdoa, f"{name}Estimator")(array=array, elevation=True, n_sources=2).fit(X)
        start = clock()
        error = matched_rmse(y, ours.predict(X))
        taken, drawn = clock() - start, seconds(partial(ours.spectrum, X), 1)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak /= 1e6 if sys.platform == "darwin" else 1e3
        print(f"{name},{taken:.1f},{error:.4f},{drawn:.1f},{peak:.0f}")


def paired_seconds(
    ours: Callable[[], object], peer: Callable[[], object], n_pairs: int
) -> np.ndarray:
    """Return both times for runs that take turns, so that a change in load meets both alike."""
    ours(), peer()
    return np.array([[seconds(ours, 1), seconds(peer, 1)] for _ in range(n_pairs)])


def paired() -> None:
    """Time ``predict`` on 16 x 16 scenes against doa_py's MUSIC spectrum for a given count."""
    from doa_py import algorithm, arrays

    line, circle = operating_point("mix"), operating_point("circle-16")
    peer_line = arrays.UniformLinearArray(16, 0.5), HERTZ, GRID
    peer_ring = (
        arrays.UniformCircularArray(16, circle.geometry.radius),
        HERTZ,
        np.arange(-180.0, 180),
    )
    pairs = make_doa(1000, **SCENE)[0]
    cases = {
        "MUSIC": (skdoa.MUSICEstimator(n_sources=2, grid=GRID).fit(pairs), pairs, peer_line),
        "default on a line": (skdoa.load_pretrained(), line.sample(1000, 0).X, peer_line),
        "default on a ring": (
            skdoa.load_pretrained(array=circle.geometry),
            circle.sample(500, 0).X,
            peer_ring,
        ),
    }
    print(
        "method,one scene: ms,doa_py: ms,one scene: time over doa_py's,"
        "batch: rate over doa_py's,the same on two threads"
    )
    for name, (ours, X, setting) in cases.items():
        music = partial(one_by_one, lambda x, setting=setting: algorithm.music(x, 2, *setting))
        # The peer's small products are fastest on one thread.
        with threadpool_limits(1):
            few = X[:30]
            times = paired_seconds(partial(one_by_one, ours.predict, few), partial(music, few), 15)
            ratios = [np.median(times[:, 0] / times[:, 1])]
            for n_jobs in (1, 2):
                batch = partial(ours.set_params(n_jobs=n_jobs).predict, X)
                taken, peer_taken = paired_seconds(batch, partial(music, X[:250]), 5).T
                ratios.append(np.median(peer_taken / 250 * len(X) / taken))
        cells = [*1e3 * np.median(times, axis=0) / len(few), *ratios]
        print(name, *(f"{cell:.2f}" for cell in cells), sep=",")


def networks() -> None:
    print("network,scenes,snapshots,seconds,scenes/s")
    for name, n_scenes, n_snapshots in [
        ("dafc", 500, 16),
        ("beamspace", 20, 2000),
        ("beamspace", 20, 20_000),
    ]:
        X, _ = make_doa(n_scenes, n_snapshots=n_snapshots, random_state=0)
        taken = seconds(partial(skdoa.load_pretrained(name).predict, X), 3)
        print(f"{name},{n_scenes},{n_snapshots},{taken:.3f},{n_scenes / taken:.0f}")


def any_array() -> None:
    ring, sample_rate = skdoa.UCA(5, 0.3), 2.4e6
    network = skdoa.load_pretrained("any-array", array=ring, n_jobs=2)
    signal = make_doa(1, array=ring, n_snapshots=2**21, **SCENE)[0][0]
    print("five channels at 2.4 million samples a second: snapshots a scene,times real time")
    for n_snapshots in (2**12, 2**15, 2**18):
        X = np.ascontiguousarray(signal.reshape(5, -1, n_snapshots).swapaxes(0, 1))
        taken = seconds(partial(network.predict, X), 2)
        print(f"{n_snapshots},{signal.shape[1] / sample_rate / taken:.2f}")


def scaling() -> None:
    many = make_doa(20_000, **SCENE)[0]
    long = make_doa(1, n_sensors=8, n_snapshots=800_000, **SCENE)[0]
    jobs = {
        name: partial(estimate_covariance, method=name) for name in ("sample", "huber", "tyler")
    }
    print("job,ten times the,seconds,times as long,MB of data,MB beyond the result")
    for axis, X, tenth in (("scenes", many, many[:2000]), ("snapshots", long, long[..., :80_000])):
        for name in ("MUSIC", "RootMUSIC", "ESPRIT", "MVDR"):
            jobs[name] = getattr(skdoa, f"{name}Estimator")(n_sources=2).fit(X).predict
        for name, job in jobs.items():
            short, taken = (seconds(partial(job, part), 2) for part in (tenth.copy(), X))
            print(
                f"{name},{axis},{taken:.3f},{taken / short:.1f},{X.nbytes / 1e6:.0f},"
                f"{megabytes(partial(job, X)):.1f}"
            )


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (large, paired, classical, sky, networks, any_array, scaling)
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument(
        "--cpu-time",
        action="store_true",
        help="count processor time, for a busy machine; a second thread then shows no gain",
    )
    options = parser.parse_args()
    if options.cpu_time:
        clock = time.process_time
    for chosen in options.parts:
        parts[chosen]()
