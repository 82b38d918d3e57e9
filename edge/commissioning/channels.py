"""Telling from a station's channel names which of them could measure a DER."""

import itertools
import re
from collections.abc import Sequence

from firmware_bridge.c37118.frames import PhasorChannel, StationConfig

MAX_CHOICES = 64  # of one station

Names = tuple[str, ...]

_PHASE_MARKS = ("ABC", "123", "RST", "RYB", "UVW", "XYZ")
_POSITIVE = re.compile(r"POS|\+|^[VUI][ _]?1")


def choices(station: StationConfig) -> list[tuple[Names, Names]]:
    """Each pairing of voltage channels with current channels. The currents are empty if the station has none."""
    voltages, currents = (_groups([c for c in station.phasors if c.kind == kind]) for kind in ("voltage", "current"))
    return list(itertools.islice(itertools.product(voltages, currents or [()]), MAX_CHOICES))


def _groups(channels: Sequence[PhasorChannel]) -> list[Names]:
    """Sets of three phases, which let the phase order be checked; or failing those, positive sequences."""
    declared = [[channel.name for channel in channels if channel.component == phase] for phase in "abc"]
    if declared[0] and len(set(map(len, declared))) == 1:
        return list(zip(*declared, strict=True))
    names = {channel.name.upper(): channel.name for channel in channels}
    for marks in _PHASE_MARKS:
        triples = [
            [name[:at] + mark + name[at + 1 :] for mark in marks]
            for name in names
            for at, character in enumerate(name)
            if character == marks[0]
        ]
        if found := [tuple(names[name] for name in triple) for triple in triples if set(triple) <= names.keys()]:
            return found
    positive = [
        c for c in channels if c.component == "positive" or (not c.component and _POSITIVE.search(c.name.upper()))
    ]
    return [(channel.name,) for channel in positive or (channels if len(channels) == 1 else ())]
