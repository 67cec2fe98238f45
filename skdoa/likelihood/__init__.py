"""Maximum-likelihood fits of directions, for any geometry, batched over scenes."""

from ._algebra import adjoint, diagonal, power
from ._deterministic import DeterministicFit, polish_deterministic
from ._interference import TEXTURE_LEVELS, InterferenceFit, Whitening, fit_with_interference, settle
from ._manifold import Local, Manifold
from ._points import PointFit, fit_point_sources
from ._projection import Projection
from ._snapshots import Snapshots, condense

__all__ = [
    "TEXTURE_LEVELS",
    "DeterministicFit",
    "InterferenceFit",
    "Local",
    "Manifold",
    "PointFit",
    "Projection",
    "Snapshots",
    "Whitening",
    "adjoint",
    "condense",
    "diagonal",
    "fit_point_sources",
    "fit_with_interference",
    "polish_deterministic",
    "power",
    "settle",
]
