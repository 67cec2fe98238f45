import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import skdoa


@pytest.fixture(scope="session")
def physics():
    """The benchmark's models of installed arrays and a rigid ball, which do not use skdoa."""
    path = Path(__file__).parents[2] / "benchmarks/_installed.py"
    return SimpleNamespace(**runpy.run_path(str(path), run_name=__name__))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def ring(physics):
    """A ring of five with coupling and metal nearby, a sweep of it, and what that teaches."""
    nominal, angles = skdoa.UCA(5, 0.34), np.arange(-180, 180, 10.0)
    truth = physics.Installed.draw(nominal.xyz, 21)
    sweep = truth.hear(np.random.default_rng(1), angles)
    measured = skdoa.MeasuredArray.from_sweep(sweep, angles, nominal)
    return SimpleNamespace(
        nominal=nominal, angles=angles, truth=truth, sweep=sweep, measured=measured
    )


@pytest.fixture(scope="session")
def error_of():
    """The RMS sine of the angle between an array's steering vectors and the true ones."""

    def error(array, true_steering, *directions):
        directions = directions or (np.arange(-180, 180, 0.7),)
        a, b = array.steering(*directions), true_steering(*directions)
        cosines = abs((a.conj() * b).sum(0)) / np.linalg.norm(a, axis=0) / np.linalg.norm(b, axis=0)
        return np.sqrt(max(np.mean(1 - cosines**2), 0))

    return error
