"""The commands in a .cfg file of TI's mmWave SDK."""

from __future__ import annotations

import itertools
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

from ..io._lines import read_lines

_MAX_BYTES, _MAX_CHIRP_INDEX = 2**20, 511
# The values of each command, as far as the last that is needed.
_FIELDS = {
    "dfeDataOutputMode": "mode",
    "channelCfg": "receivers transmitters cascading",
    "adcCfg": "bits format",
    "adcbufCfg": "subframe format swap interleave",
    "profileCfg": "id start idle adc_start ramp_end backoff phase slope tx_start samples rate",
    "chirpCfg": "first last profile start slope idle adc_start mask",
    "frameCfg": "first last loops frames period",
    "lvdsStreamCfg": "subframe header format software",
    "bpmCfg": "subframe enabled",
    "advFrameCfg": "",
    "flushCfg": "",
}
_FRACTIONAL = {"start", "idle", "adc_start", "ramp_end", "slope", "tx_start", "rate", "period"}
# For a command's value: those that are supported, what any other means, and what to set.
_SUPPORTED = (
    ("dfeDataOutputMode", "mode", (1,), "continuous or advanced frames", "mode 1"),
    ("channelCfg", "cascading", (0,), "cascading", "one chip"),
    ("adcCfg", "bits", (0, 1, 2), "an unknown sample size", "0, 1 or 2 (12, 14 or 16 bits)"),
    ("adcCfg", "format", (1, 2), "real or pseudo-real samples", "format 1 (complex)"),
    ("adcbufCfg", "format", (0,), "real samples", "format 0 (complex)"),
    ("adcbufCfg", "swap", (0, 1), "an unknown sample order", "0 (I first) or 1 (Q first)"),
    ("lvdsStreamCfg", "header", (0,), "a header before each chirp", "`lvdsStreamCfg -1 0 1 0`"),
    ("lvdsStreamCfg", "format", (0, 1), "more than ADC data", "`lvdsStreamCfg -1 0 1 0`"),
    ("lvdsStreamCfg", "software", (0,), "software data", "`lvdsStreamCfg -1 0 1 0`"),
    ("bpmCfg", "enabled", (0,), "binary phase modulation", "transmitters that take turns"),
)


class Command(NamedTuple):
    """One line of the file."""

    name: str
    line: int
    values: dict[str, Any]

    def refusal(self, setting: str, remedy: str) -> ValueError:
        """Return the error for a setting that is not supported."""
        return ValueError(
            f"{self.name} on line {self.line} asks for {setting}, which is not supported. "
            f"Record with {remedy}."
        )


class Settings(NamedTuple):
    """A file's meaning: fields of a RadarConfig, and the antennas in use, counted from 0."""

    fields: dict[str, Any]
    transmitters: list[int]
    receivers: list[int]
    ramp_end: float


def read_settings(path: Path, lanes: int) -> Settings:
    """Read a file, or refuse the first setting that is not supported."""
    commands = _read_commands(path)
    # As on the board, a later command replaces an earlier one.
    last = {command.name: command for command in commands}
    if "advFrameCfg" in last:
        raise last["advFrameCfg"].refusal("subframes", "frameCfg")
    for name, field, supported, setting, remedy in _SUPPORTED:
        if name in last and last[name].values[field] not in supported:
            raise last[name].refusal(setting, remedy)
    for name in ("profileCfg", "channelCfg", "chirpCfg", "frameCfg"):
        if name not in last:
            raise ValueError(f"it has no {name} line. Give the .cfg that was sent to the board.")
    buffer, adc = last.get("adcbufCfg"), last.get("adcCfg")
    if buffer and lanes == 2 and not buffer.values["interleave"]:
        raise buffer.refusal(
            "interleaved receivers on two lanes", "interleave 1, or say that there are four lanes"
        )
    chirps = _chirps_of(last["frameCfg"], commands)
    profile, frame = _profile_of(chirps, commands).values, last["frameCfg"].values
    channels = last["channelCfg"]
    if not 0 < channels.values["receivers"] < 16:
        raise channels.refusal("no receiver, or more than four", "a receiver mask from 1 to 15")
    fields = {
        "start_frequency": profile["start"] * 1e9,
        "slope": profile["slope"] * 1e12,
        "sample_rate": profile["rate"] * 1e3,
        "n_samples": profile["samples"],
        "n_loops": frame["loops"],
        "chirp_period": (profile["idle"] + profile["ramp_end"]) / 1e6,
        "adc_start": profile["adc_start"] / 1e6,
        "frame_period": frame["period"] / 1e3,
        "n_frames": frame["frames"] or None,
        "adc_bits": 12 + 2 * adc.values["bits"] if adc else 16,
        "image_band": bool(adc and adc.values["format"] == 2),
        "q_first": bool(buffer and buffer.values["swap"]),
    }
    return Settings(
        fields,
        [_transmitter_of(chirp, channels) for chirp in chirps],
        [bit for bit in range(4) if channels.values["receivers"] >> bit & 1],
        profile["ramp_end"] / 1e6,
    )


def _read_commands(path: Path) -> list[Command]:
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError("it is over 1 MiB, so it is no .cfg. Check that it is not the capture.")
    names = {name.lower(): name for name in _FIELDS}
    commands: list[Command] = []
    for number, line in itertools.chain.from_iterable(read_lines(path)):
        # A copy from a terminal has the board's prompt before each command.
        text = re.sub(r"^\s*\w+:/>", "", re.split(r"%|#|//", line)[0])
        first, *words = text.replace('"', " ").split() or [""]
        name = names.get(first.lower())
        if name == "flushCfg":
            commands = [c for c in commands if c.name not in ("profileCfg", "chirpCfg")]
        elif name:
            commands.append(Command(name, number, _values(name, number, words)))
    return commands


def _values(name: str, line: int, words: list[str]) -> dict[str, Any]:
    fields = _FIELDS[name].split()
    if len(words) < len(fields):
        raise ValueError(
            f"{name} on line {line} has {len(words)} values, and needs {len(fields)} or more. "
            "Only the commands of mmWave SDK 1 to 3 are read."
        )
    values = {}
    for field, word in zip(fields, words, strict=False):
        try:
            value = int(word, 16) if word.lower().startswith("0x") else float(word)
        except ValueError:
            value = math.nan
        whole = field not in _FRACTIONAL
        if not math.isfinite(value) or (whole and value % 1):
            wanted = "a whole number" if whole else "a number, such as 57.14"
            raise ValueError(f"{name} on line {line} has {word[:40]!r} where it needs {wanted}.")
        values[field] = int(value) if whole else value
    return values


def _chirps_of(frame: Command, commands: list[Command]) -> list[Command]:
    """Return the command behind each chirp of a loop."""
    first, last = frame.values["first"], frame.values["last"]
    if not 0 <= first <= last <= _MAX_CHIRP_INDEX:
        raise ValueError(
            f"frameCfg on line {frame.line} fires chirps {first} to {last}, which must rise and "
            f"lie within 0 to {_MAX_CHIRP_INDEX}."
        )
    latest_first, chirps = [c for c in reversed(commands) if c.name == "chirpCfg"], []
    for index in range(first, last + 1):
        covering = (c for c in latest_first if c.values["first"] <= index <= c.values["last"])
        if (chirp := next(covering, None)) is None:
            raise ValueError(f"frameCfg fires chirp {index}, which no chirpCfg defines. Add it.")
        if any(chirp.values[name] for name in ("start", "slope", "idle", "adc_start")):
            raise chirp.refusal("an offset of frequency, slope or timing", "offsets of 0")
        chirps.append(chirp)
    return chirps


def _profile_of(chirps: list[Command], commands: list[Command]) -> Command:
    used = chirps[0].values["profile"]
    for chirp in chirps:
        if chirp.values["profile"] != used:
            raise chirp.refusal("a second profile", "one profile for all chirps")
    for command in reversed(commands):
        if command.name == "profileCfg" and command.values["id"] == used:
            return command
    raise ValueError(f"chirpCfg uses profile {used}, which no profileCfg defines. Add it.")


def _transmitter_of(chirp: Command, channels: Command) -> int:
    mask = chirp.values["mask"]
    if mask < 1 or mask.bit_count() != 1:
        setting = "several transmitters at once" if mask else "no transmitter"
        raise chirp.refusal(setting, "one transmitter a chirp: mask 1, 2 or 4")
    if not mask & channels.values["transmitters"]:
        raise ValueError(
            f"chirpCfg on line {chirp.line} fires TX{mask.bit_length()}, which channelCfg on line "
            f"{channels.line} leaves off. Give the .cfg that was sent to the board."
        )
    return mask.bit_length() - 1
