"""The library's messages, with flags in place of Python's parameters."""

from __future__ import annotations

import re

_PHRASES = (
    (r"elevation=True or --elevation", "--elevation"),
    (r"elevation=True", "--elevation"),
    (r"elevation=\(low, high\)", "--elevation LOW HIGH"),
    (r"elevation=\((\S+), (\S+)\) or \((\S+), (\S+)\)", r"--elevation \1 \2, or \3 \4"),
    (r"elevation=(?=-?\d)", "--elevation "),
    (r"Leave elevation unset", "Leave --elevation out"),
    (r"^(elevation|threshold) must", r"--\1 must"),
    (r"pass it as the grid", "give it as --grid LOW HIGH"),
    (r"Narrow the grid", "Narrow the --grid"),
    (r"Leave the name out", "Leave out --method"),
    (r"Refit from scratch, or use load_pretrained.*", "Leave out --method and --model."),
    (r"the carrier's frequency\.$", "the carrier. Give --frequency."),
    (r"BartlettEstimator\(n_sources=1\)", "--method bartlett --sources 1"),
    (r"\bMLEstimator\(model=.deterministic.\)", "--method ml"),
    (r"\b(ML|MUSIC|MVDR|SBL|ESPRIT|Bartlett|RootMUSIC)Estimator\b", r"\1"),
    (r"ULA\(n_sensors=(\d+), spacing=([\d.]+)\)", r"a line of \1 sensors \2 wavelengths apart"),
    (r"but got a SensorArray", "and this is another geometry"),
    (r"Set n_snapshots, or give n_sources as a number", "Give --sources"),
    (r"Give the number of sources", "Give --sources"),
    (r"(?<![(=] |.[(=])\bn_sources\b(?!\))", "--sources"),
    (r"\bsubarray_size\b", "--subarray"),
    (r"a classical estimator with covariance='precomputed'", "--covariance precomputed"),
    (r"the axes are \(n_scenes, n_sensors, n_snapshots\)", "--axes or --sensor-axis is right"),
    (r"Raise max_iter or tol", "Compare them with another --method"),
    (r", or raise n_fft", ""),
    (r"DCRemover or ", ""),
    (r"Transform the record before cutting it into scenes", "Use longer scenes"),
)


def in_flags(message: object) -> str:
    """Return a message as a user of ``skdoa estimate`` or ``skdoa calibrate`` can act on it."""
    text = str(message)
    for python, flags in _PHRASES:
        text = re.sub(python, flags, text)
    return text
