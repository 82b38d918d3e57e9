"""Faults of a Modbus measurement. They are aimed at what is measured, and act from the device's next refresh."""

import math
from dataclasses import replace
from typing import ClassVar, Literal

from pydantic import Field, NonNegativeFloat

from firmware_bridge.value import value
from hil.faults.base import Fault


@value
class Values:
    """What a device is about to show: W, var, Hz, and volts between lines."""

    p: float
    q: float
    frequency: float
    voltage: float


class MeterFault(Fault):
    where = "meter"
    aimed_at: ClassVar[Literal["reading", "meter"]] = "reading"

    def distort(self, values: Values) -> Values:
        return values


class Frozen(MeterFault, kind="meter-frozen", words="The readings of {} freeze"):
    """A meter, or an inverter that measures itself, goes on answering with the same values."""


class Late(MeterFault, kind="meter-late", words="The readings of {} come late"):
    """It answers on time, but shows each value delay_s late."""

    severity: ClassVar = {"delay_s": (0.1, 3.0)}

    delay_s: float = Field(1.0, gt=0, le=60)  # how late


class NoValue(MeterFault, kind="meter-no-value", words='The readings of {} say "no value"'):
    """Its registers hold the count that means "no value"."""

    channel: Literal["all", "voltage", "power", "frequency"] = "all"  # which values

    def distort(self, values: Values) -> Values:
        names = {"all": ("p", "q", "frequency", "voltage"), "power": ("p", "q")}.get(self.channel, (self.channel,))
        return replace(values, **dict.fromkeys(names, math.nan))


class WrongSign(MeterFault, kind="meter-wrong-sign", words="The power of {} is read with the wrong sign"):
    """Its P and Q have the wrong sign, as with reversed current transformers."""

    def distort(self, values: Values) -> Values:
        return replace(values, p=-values.p, q=-values.q)


class WrongScale(MeterFault, kind="meter-wrong-scale", words="The readings of {} have a ratio error"):
    """Its current or its voltage is off by a factor, as with a wrong transformer ratio. The powers follow both."""

    severity: ClassVar = {"gain": (0.5, 1.5)}

    channel: Literal["current", "voltage"] = "current"  # which of them
    gain: NonNegativeFloat = 0.5  # the factor

    def distort(self, values: Values) -> Values:
        voltage = values.voltage * (self.gain if self.channel == "voltage" else 1)
        return Values(self.gain * values.p, self.gain * values.q, values.frequency, voltage)


class Silent(MeterFault, kind="meter-silent", words="The meter of {} does not answer"):
    """A meter or a genset's controller does not answer."""

    aimed_at = "meter"
    severity: ClassVar = {"probability": (0.2, 1.0)}

    probability: float = Field(1.0, gt=0, le=1)  # the chance for each request


class ContactsSilent(Fault, kind="contacts-silent", words="The module that gives the status bits does not answer"):
    """The I/O module that gives the status bits of a site without PMUs does not answer."""

    where = "meter"
    aimed_at = "site"
    drawn = False  # most plants have no such module
