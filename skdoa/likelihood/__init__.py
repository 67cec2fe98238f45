"""Maximum-likelihood fits of directions, for any geometry, batched over scenes."""

from .._algebra import adjoint, diagonal, power
from ._coarray import matched_powers
from ._deterministic import DeterministicFit, polish_deterministic, residual_derivatives
from ._interference import TEXTURE_LEVELS, InterferenceFit, Whitening, fit_with_interference
from ._loud_sources import Eigen, LoudSources, find_loud_sources
from ._manifold import Local, Manifold
from ._maximum import (
    MODELS,
    LikelihoodFit,
    check_identifiable,
    maximize_likelihood,
    most_sources,
)
from ._points import PointFit, fit_point_sources
from ._projection import Projection, unit_trace
from ._robust import robust_covariance
from ._scan import Scan
from ._settling import settle
from ._snapshots import Snapshots, condense
from ._spectrum import likelihood_spectrum

__all__ = [
    "MODELS",
    "TEXTURE_LEVELS",
    "DeterministicFit",
    "Eigen",
    "InterferenceFit",
    "LikelihoodFit",
    "Local",
    "LoudSources",
    "Manifold",
    "PointFit",
    "Projection",
    "Scan",
    "Snapshots",
    "Whitening",
    "adjoint",
    "check_identifiable",
    "condense",
    "diagonal",
    "find_loud_sources",
    "fit_point_sources",
    "fit_with_interference",
    "likelihood_spectrum",
    "matched_powers",
    "maximize_likelihood",
    "most_sources",
    "polish_deterministic",
    "power",
    "residual_derivatives",
    "robust_covariance",
    "settle",
    "unit_trace",
]
