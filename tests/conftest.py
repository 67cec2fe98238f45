import json
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import skdoa
from skdoa.cli import main

matplotlib.use("agg")
settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=20,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "recordings").is_dir():
        pytest.skip("the measured recordings are not in ../shared/recordings")
    return folder


@pytest.fixture(scope="session")
def sdr_sweep(shared):
    """Each file's one scene, and the angle that its name gives."""
    paths = sorted((shared / "recordings/sdr-sweep").glob("*.dat"))
    phases = np.array([np.loadtxt(path, delimiter=",") for path in paths])
    scenes = np.exp(-1j * np.pad(phases, ((0, 0), (0, 0), (1, 0)))).swapaxes(1, 2)
    assert scenes.shape == (6, 4, 5)
    return scenes, np.array([90 - int(p.name.split("_")[2].removesuffix("deg")) for p in paths])


class Radio:
    """Makes captures from the definitions alone. Frequencies are in cycles a sample."""

    def __init__(self):
        self.rng = np.random.default_rng(0)

    def noise(self, *shape):
        return self.rng.normal(size=(*shape, 2)).view(complex)[..., 0] / 2**0.5

    def signal(self, n, low=-0.5, high=0.5):
        """Unit power, cut from a longer stretch so that its ends do not meet."""
        cycles = np.fft.fftfreq(2 * n)
        s = np.fft.ifft(self.noise(2 * n) * ((cycles >= low) & (cycles <= high)))[:n]
        return s / s.std()

    @staticmethod
    def steer(array, azimuth, elevation=0):
        a, e = np.radians([azimuth, elevation])
        towards = np.array([np.cos(a) * np.cos(e), np.sin(a) * np.cos(e), np.sin(e)])
        positions = array.positions
        return np.exp(2j * np.pi * positions @ towards[: positions.shape[1]])[:, None]

    def hear(self, array, *direction, n=1024, band=(), sigma=0.1):
        heard = self.steer(array, *direction) * self.signal(n, *band)
        return heard + sigma * self.noise(*heard.shape)

    @staticmethod
    def delay(x, samples):
        turns = np.outer(samples, np.fft.fftfreq(x.shape[1]))
        return np.fft.ifft(np.fft.fft(x) * np.exp(-2j * np.pi * turns))


@pytest.fixture(scope="session")
def make_radio():
    return Radio


@pytest.fixture
def radio():
    return Radio()


@pytest.fixture(scope="session")
def beamspace():
    return skdoa.load_pretrained()


@pytest.fixture
def cli(capsys):
    """Run a command in this process, and return its status, standard output and standard error."""

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return (status, *capsys.readouterr())

    return run


@pytest.fixture
def estimate(cli):
    """Run `skdoa estimate`, and return each scene's angles by its number."""

    def run(*arguments):
        status, out, err = cli("estimate", *arguments, "--format", "json")
        assert status == 0, err
        return {row["scene"]: row["angles"] for row in map(json.loads, out.splitlines())}

    return run


@pytest.fixture
def results(cli):
    """Run `skdoa estimate` on a line of words, and return its JSON rows and its warnings."""

    def run(line):
        status, out, err = cli("estimate", *line.split(), "--format", "json")
        assert status == 0, err
        warned = [text for text in err.splitlines() if text.startswith("skdoa: warning")]
        return list(map(json.loads, out.splitlines())), "\n".join(warned)

    return run


@pytest.fixture
def refusal(cli):
    """Run a command that must fail as a user's mistake, and return its one line."""

    def run(*arguments):
        status, out, err = cli(*arguments)
        assert (status, out, len(err.splitlines())) == (2, "", 1), err
        return err

    return run
