"""The flags, and the one place that words them as warnings."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from .._validation import ChannelWarning
from .._wording import either, warn
from ..arrays import AmbiguityWarning
from ..directions import ElevationWarning
from ._channels import describe_faults
from ._detections import Detections

# A batch with more kinds of faulty channel than this has made its point.
_MOST_PATTERNS = 3


class Flag(NamedTuple):
    """What a flag says of a scene, and what to do: in Python and, if it differs, in the command."""

    meaning: str
    remedy: str
    command_remedy: str = ""
    category: type[Warning] = UserWarning


FLAGS: dict[str, Flag] = {
    "channel": Flag("a channel is faulty", "Check the receiver.", category=ChannelWarning),
    "polarity": Flag(
        "a microphone is wired in reverse, and was inverted",
        "Exchange its wires, or negate its channel.",
        category=ChannelWarning,
    ),
    "delay": Flag(
        "the channels hold the same signal at different times, so counts and angles are wrong",
        "If no samples were lost, fit a Calibrator on a wide signal, and pass it as calibrator.",
        "If no samples were lost, run `skdoa calibrate` on a wide signal, and give --calibration.",
    ),
    "clock": Flag(
        "the channels drift apart in phase, so counts and angles are wrong",
        "Run all the receivers from one clock and one local oscillator.",
    ),
    "mirrored": Flag(
        "some channels have a mirrored spectrum, so counts and angles are wrong",
        "Exchange I and Q on those channels.",
    ),
    "offset": Flag(
        "a constant in the samples explains a reported source",
        "If it is the receiver's DC offset, and not a still target, set remove_dc=True.",
        "If it is the receiver's DC offset, and not a still target, give --remove-dc.",
    ),
    "bands": Flag(
        "separate frequency bands give other directions apart than they do together",
        'Set band="scan" for an answer for each band, or band=(low, high) for one.',
        "Give --scan for a row for each band, or --band LOW HIGH for one.",
    ),
    "elevation": Flag(
        "a direction at another elevation fits clearly better, so the azimuths may be wrong",
        "Search both angles, with elevation=True. If the sources are level, check the geometry.",
        "Search both angles, with --elevation. If the sources are level, check the geometry.",
        ElevationWarning,
    ),
    "mismatch": Flag(
        "a strong signal fits no direction, so the angles may be wrong",
        "Calibrate the array, and check the geometry, the wavelength, the order of the channels "
        "and that the source is far away.",
        "Check the geometry, the wavelength, the order of the channels and that the source is "
        "far away, and then run `skdoa calibrate`.",
    ),
    "missed": Flag(
        "a plane wave is left that no reported source explains",
        "If it is a source, give n_sources, or try another estimator.",
        "If it is a source, give --sources, or try another --method.",
    ),
    "crowded": Flag(
        "there may be more sources than the answer holds",
        "Raise max_sources. In interference the any-array network finds 8 at most, and "
        "MLEstimator more.",
        "Give --sources, with --method ml or music for more than 8.",
    ),
    "ambiguous": Flag(
        "another direction looks alike to this array (aliasing)",
        "If you know the sector that holds the sources, pass it as the grid.",
        "If you know the sector that holds the sources, give it as --grid LOW HIGH.",
        AmbiguityWarning,
    ),
    "aliased": Flag(
        "a narrow sound is too high for the microphones' spacing, so it has aliases",
        "Use a lower or a wider sound, or set the band or the grid.",
        "Use a lower or a wider sound, or give --band or --grid.",
        AmbiguityWarning,
    ),
    "side": Flag(
        "a flat array hears its two sides alike, and a source may be on the other side",
        "Set elevation=(low, high) to say where the sources are.",
        "Give --elevation LOW HIGH to say where the sources are.",
        AmbiguityWarning,
    ),
    "near": Flag(
        "a source is too near for plane waves, so its direction differs along the array",
        "Use fewer, neighbouring sensors.",
        "Choose fewer, neighbouring --channels.",
    ),
    "uncovered": Flag(
        "a source lies where the array's sweep has no data, so its angle may be wrong",
        "Extend the sweep to that direction.",
    ),
    "background": Flag(
        "the background no longer matches, so counts and angles may be wrong",
        "Record the background again, at the same gain and tuning.",
    ),
    "unresolved": Flag(
        "a detected cell is not explained by the targets found in it",
        "It may hold more targets than the array resolves, or the board may need calibrating.",
    ),
}
"""Every word that can stand in `Detections.flags`."""


def warn_of_flags(found: Detections, said: set[Any] | None = None) -> None:
    """Give one warning for each flag in these detections, at the caller's line.

    Parameters
    ----------
    found : Detections
        As ``detect`` returns them.
    said : set, optional
        Pass the same set, at first empty, for each batch of a stream, to hear of each thing once.
    """
    if not any(found.flags):
        return
    for word, flag in FLAGS.items():
        rows = [row for row, words in enumerate(found.flags) if word in words]
        for key, some, clause in _findings(found, word, rows):
            if said is not None:
                if key in said:
                    continue
                said.add(key)
            n_others = len(set(found.scene[some].tolist())) - 1
            others = f" and {n_others} other{'s' * (n_others > 1)}" if n_others else ""
            remedy = either(flag.remedy, flag.command_remedy or flag.remedy)
            warn(f"In scene {found.scene[some[0]]}{others}, {clause}. {remedy}", flag.category)


def _findings(
    found: Detections, word: str, rows: list[int]
) -> Iterator[tuple[str, list[int], str]]:
    """Yield what tells a finding from others, its rows, and the clause that states it."""
    if word != "channel" or found.faults is None:
        if rows:
            yield word, rows, found.details[rows[0]].get(word, FLAGS[word].meaning)
        return
    patterns: dict[bytes, list[int]] = {}
    for row in rows:
        patterns.setdefault(found.faults[row].tobytes(), []).append(row)
    numbers = found.numbers_of_channels()
    for some in list(patterns.values())[:_MOST_PATTERNS]:
        faults = found.faults[some[0]]
        used = slice(None) if found.channels is None else found.channels[some[0]]
        named = describe_faults(faults, numbers.tolist())
        if (faults[used] != "").any():
            outcome = "so counts and angles may be wrong"
        else:
            outcome = "so the result comes from the working channels alone"
        advice = found.details[some[0]].get(word)
        yield named, some, f"{named}, {outcome}" + (f". {advice}" if advice else "")
