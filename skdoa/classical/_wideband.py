"""The names by which older pickles and programs know `skdoa.wideband`."""

import sys

from ..wideband import METHODS, WidebandEstimator

__all__ = ["METHODS", "WidebandEstimator"]


class Layout:
    """Stands in for the pickled tables, which the estimator discards and rebuilds."""


Ballot = BinSpectra = Listener = Layout
for _name in ("_ballot", "_bins", "_estimator", "_evidence", "_layout"):
    sys.modules[f"{__name__}.{_name}"] = sys.modules[__name__]
