"""The estimators of the accuracy tables, by name, and which of them a run asks for."""

import argparse
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import skdoa
from skdoa.datasets import Simulator

# Used for nothing else: not in training, and not in choosing the design.
SEED = 20_260
TOLD = ", told the count"
NETWORKS = ("Beamspace", "Any-array", "DAFC", "CNN", "FC")
ROBUST_ROOT_MUSIC = "Root-MUSIC, Tyler and forward-backward"
SMOOTHED_ROOT_MUSIC = "Root-MUSIC, smoothed over 6 and forward-backward"
_CLASSICAL = {
    "MUSIC with MDL": skdoa.MUSICEstimator,
    "Bartlett": skdoa.BartlettEstimator,
    "MVDR": skdoa.MVDREstimator,
    "MUSIC": skdoa.MUSICEstimator,
    "Root-MUSIC": skdoa.RootMUSICEstimator,
    "ESPRIT": skdoa.ESPRITEstimator,
    "Sign-MUSIC": partial(skdoa.MUSICEstimator, covariance="sign"),
    "Tyler-MUSIC": partial(skdoa.MUSICEstimator, covariance="tyler"),
    ROBUST_ROOT_MUSIC: partial(skdoa.RootMUSICEstimator, covariance="tyler", forward_backward=True),
    SMOOTHED_ROOT_MUSIC: partial(skdoa.RootMUSICEstimator, subarray_size=6, forward_backward=True),
    "ML": skdoa.MLEstimator,
    "Robust ML": partial(skdoa.MLEstimator, loss="robust"),
    "Deterministic ML": partial(skdoa.MLEstimator, model="deterministic"),
    "Student-t SBL": partial(skdoa.SBLEstimator, loss="student-t"),
}


def told(*names: str) -> list[str]:
    return [name + TOLD for name in names]


def make(name: str, array: Any = None, elevation: bool = False) -> Any:
    """Return a pretrained network, or an unfitted classical estimator."""
    method = name.removesuffix(TOLD)
    params = ({} if array is None else {"array": array}) | (
        {"elevation": True} if elevation else {}
    )
    if method in NETWORKS:
        return skdoa.load_pretrained(method.lower(), **params)
    return _CLASSICAL[method](**params)


def make_for(name: str, simulator: Simulator) -> Any:
    return make(name, simulator.geometry, simulator.searched_elevation is not None)


def predict(name: str, estimator: Any, X: Any, n_sources: Any) -> Any:
    """Return the angles, with the count only if the name says so."""
    if name.removesuffix(TOLD) not in NETWORKS:
        estimator.fit(X)
    return estimator.predict(X, n_sources if name.endswith(TOLD) else None)


@dataclass
class Run:
    """What the command line asked for."""

    only: str
    skip: str | None
    output: Path
    trials: int | None = None
    jobs: int | None = None
    cache: Path | None = None

    def wants(self, name: str) -> bool:
        return bool(re.search(self.only, name)) and not (self.skip and re.search(self.skip, name))

    def wanted(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if self.wants(name)]


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--only", default="", metavar="REGEX", help="remake only the estimators that match")
    add("--skip", metavar="REGEX", help="leave the estimators that match as they are")
    add("--output", type=Path, default=Path("results"), help="tables here are updated in place")
