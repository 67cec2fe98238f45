"""Options that the other options leave with little or no effect."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from .._wording import warn
from ._options import SceneOptions
from ._ranges import ends

_INTERFERENCE = ("sir_db", "inr_db", "rho", "nu", "texture", "n_interferers")
_INTERFERENCE_DIRECTION = ("interference_doa", "interference_elevation")
_NEAR = ("near_share", "near_width", "near_phase")
_PAIR = ("pair_share", "pair_separation")
_SOURCES = (
    *("doas", "snr_db", "sir_db", "boost_db", "power_offsets_db", "constant_modulus_share"),
    *("duty_cycle", "multipath_db", "spur_db", *_NEAR),
)
_stated: ContextVar[Collection[str] | None] = ContextVar("stated", default=None)


class IdleOptionWarning(UserWarning):
    """A simulator's option changes few of its scenes, or none."""


@contextmanager
def stated(names: Collection[str]) -> Iterator[None]:
    """Tell the simulators made in this block which options a user gave; the rest are inherited."""
    token = _stated.set(names)
    try:
        yield
    finally:
        _stated.reset(token)


def warn_of_idle_options(options: SceneOptions) -> None:
    """Warn once for each reason that leaves an option which the user changed idle."""
    given = _stated.get()
    if given is not None and not given:
        return
    changed = options._changed()
    if not options._states_field_of_view:
        changed = [name for name in changed if name != "field_of_view"]
    chosen = {*changed, *(given or ())}
    unexplained = [name for name in changed if given is None or name in given]
    for holds, names, reason in _reasons(options, chosen):
        if holds and (idle := [name for name in unexplained if name in names]):
            unexplained = [name for name in unexplained if name not in idle]
            verb = "has" if len(idle) == 1 else "have"
            warn(f"{' and '.join(idle)} {verb} {reason}", IdleOptionWarning)


def _reasons(
    options: SceneOptions, chosen: Collection[str]
) -> list[tuple[bool, Collection[str], str]]:
    """List each condition, the options that it leaves idle, and what to say of them."""
    most = options._source_counts()[1] * (options.empty_share < 1)
    clean, fixed = options.clean_share == 1, options.doas is not None
    aimed = options.interference_doa is not None and ends(options.n_interferers)[1] == 1
    interferer_roams = not aimed and (options.relative or not clean)
    sources_roam = most > 0 and (not fixed or options.multipath_db is not None)
    return [
        (most == 0, _SOURCES, "no effect, since no scene has a source."),
        (most < 2, ("correlation", *_PAIR), "no effect with fewer than two sources."),
        (
            clean,
            (*_INTERFERENCE, *_NEAR, *(() if options.relative else _INTERFERENCE_DIRECTION)),
            "no effect, since clean_share=1 leaves out the interference. snr_db sets the power "
            "of sources in white noise.",
        ),
        (
            options.clean_share == 0,
            ("snr_db",),
            "no effect, since every scene has interference, where sir_db sets the power. For "
            "sources in white noise, pass clean_share=1.",
        ),
        (
            "clean_share" not in chosen and "sir_db" not in chosen,
            ("snr_db",),
            "an effect only on the scenes without interference, which are a tenth. Pass "
            "clean_share=1 for sources in white noise, or sir_db for the other scenes.",
        ),
        (fixed, (*_NEAR, *_PAIR), "no effect, since doas fixes the directions."),
        (
            not (sources_roam or interferer_roams),
            ("field_of_view",),
            "no effect, since no direction is drawn from it.",
        ),
        (options.near_share == 0, _NEAR[1:], "no effect while near_share is 0."),
        (options.near_phase is not None, ("near_width",), "no effect, since near_phase is given."),
        (options.pair_share == 0, ("pair_separation",), "no effect while pair_share is 0."),
        (options.texture == "gaussian", ("nu",), "no effect on a Gaussian texture."),
        (options.n_snapshots == 1, ("duty_cycle",), "no effect on a single snapshot."),
        (options.multipath_db is None, ("multipath_coherence",), "no effect without multipath_db."),
        (
            not (np.any(options.gain_error_db) or np.any(options.phase_error_deg)),
            ("error_correlation",),
            "no effect without gain_error_db or phase_error_deg.",
        ),
    ]
