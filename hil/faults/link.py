"""Faults on the link from a PMU to the controller. Aimed at a DER behind a concentrator, they hit its whole stream."""

import random
from dataclasses import dataclass, replace
from typing import ClassVar

from pydantic import Field

from hil.faults.base import Fault


@dataclass(frozen=True, slots=True)
class Parcel:
    """Bytes on their way."""

    data: bytes
    delay_s: float = 0.0  # later parcels queue behind this
    overtaken_s: float = 0.0  # a further delay, during which later parcels pass


class LinkFault(Fault):
    where = "link"
    aimed_at = "der"

    def carry(self, parcel: Parcel, dice: random.Random, interval_s: float) -> list[Parcel]:
        """What becomes of a data frame. `interval_s` is the time between frames. By default it is lost."""
        return []


class Delay(LinkFault, kind="link-delay", words="PMU frames from {} come late"):
    """Every frame arrives later."""

    severity: ClassVar = {"delay_s": (0.01, 0.5)}

    delay_s: float = Field(0.1, ge=0, le=60)  # how much later

    def carry(self, parcel: Parcel, dice: random.Random, interval_s: float) -> list[Parcel]:
        return [replace(parcel, delay_s=parcel.delay_s + self.delay_s)]


class Jitter(LinkFault, kind="link-jitter", words="PMU frames from {} come unevenly"):
    """Each frame is delayed by a random time up to `jitter_s`. Frames keep their order."""

    severity: ClassVar = {"jitter_s": (0.005, 0.2)}

    jitter_s: float = Field(0.04, ge=0, le=60)  # the longest delay

    def carry(self, parcel: Parcel, dice: random.Random, interval_s: float) -> list[Parcel]:
        return [replace(parcel, delay_s=parcel.delay_s + dice.uniform(0, self.jitter_s))]


class _Occasional(LinkFault):
    severity: ClassVar = {"probability": (0.05, 0.9)}

    probability: float = Field(0.2, ge=0, le=1)  # the chance for each frame

    def carry(self, parcel: Parcel, dice: random.Random, interval_s: float) -> list[Parcel]:
        return self._strike(parcel, dice, interval_s) if dice.random() < self.probability else [parcel]

    def _strike(self, parcel: Parcel, dice: random.Random, interval_s: float) -> list[Parcel]:
        return []


class Loss(_Occasional, kind="link-loss", words="PMU frames from {} are lost"):
    """Frames are lost at random."""


class Duplicate(_Occasional, kind="link-duplicate", words="PMU frames from {} come twice"):
    """Frames arrive twice."""

    def _strike(self, parcel: Parcel, dice: random.Random, interval_s: float) -> list[Parcel]:
        return [parcel, parcel]


class Reorder(_Occasional, kind="link-reorder", words="PMU frames from {} come out of order"):
    """Frames are overtaken by the next one to three."""

    def _strike(self, parcel: Parcel, dice: random.Random, interval_s: float) -> list[Parcel]:
        return [replace(parcel, overtaken_s=(dice.randint(1, 3) + 0.5) * interval_s)]


class Corrupt(_Occasional, kind="link-corrupt", words="PMU frames from {} are corrupted"):
    """One byte of a frame is wrong, be it in the sync word, the size, the data or the CRC."""

    def _strike(self, parcel: Parcel, dice: random.Random, interval_s: float) -> list[Parcel]:
        data = bytearray(parcel.data)
        data[dice.randrange(len(data))] ^= dice.randrange(1, 256)
        return [replace(parcel, data=bytes(data))]


class Disconnect(LinkFault, kind="link-disconnect", words="The link to the PMU of {} is down"):
    """The link is down: connections are reset and refused, and nothing passes either way."""
