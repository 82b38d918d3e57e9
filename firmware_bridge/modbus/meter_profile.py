"""The profile file of a meter or a genset's controller."""

from collections.abc import Iterator, Mapping
from typing import Literal, Self

from pydantic import Field, model_validator

from akooc._files.builtin import locate
from akooc._files.toml import Section, load_toml
from firmware_bridge.modbus.addresses import Bit
from firmware_bridge.modbus.messages import MAX_READ
from firmware_bridge.modbus.points import TABLES, NumberType, Text
from firmware_bridge.modbus.profile import Quantities

_HIGHEST = {"int16": 0x7FFF, "uint16": 0xFFFF, "int32": 0x7FFFFFFF, "uint32": 0xFFFFFFFF}


class Status(Bit):
    invert: bool = False  # the bit has the opposite sense


class Mark(Section):
    """What a device of this kind holds in some registers. Give `value` or `text`."""

    address: int = Field(ge=0, le=0xFFFF)  # the first register
    table: Literal["holding", "input"] = "holding"  # the kind of register
    size: int = Field(1, ge=1, le=MAX_READ)  # how many registers the text has
    value: int | None = Field(None, ge=0, le=0xFFFF)  # the first register's value
    text: str | None = Field(None, min_length=1)  # how the text begins

    @property
    def span(self) -> Text:
        return Text(TABLES[self.table] + self.address, self.size)

    def contradiction(self, registers: Mapping[int, int]) -> str | None:
        if self.text:
            found = self.span.decode(registers)
            return None if found.startswith(self.text) else f"'{found}' and not '{self.text}'"
        word = registers[self.span.address]
        return None if word == self.value else f"{word} and not {self.value}"

    @model_validator(mode="after")
    def _value_or_text(self) -> Self:
        if (self.value is None) == (self.text is None):
            raise ValueError("give exactly one of value and text")
        if len((self.text or "").encode()) > 2 * self.size:
            raise ValueError("size is too small for the text; a register holds two characters")
        return self


class MeterProfile(Section):
    """The registers of a meter or a genset's controller. Addresses are those on the wire, which count from 0.

    `configs/meters` has the built-in ones. None of them has been tried on a real device.
    """

    format: Literal[1]  # the version of the file's format
    description: str = ""  # free text
    source: str = ""  # where its facts come from
    tried: bool = False  # it has been checked on a real device
    ask: tuple[str, ...] = Field((), max_length=32)  # what is not known, as questions for the maker
    # A genset's controller measures on the set's side of the breaker, so it serves only a `[[genset]]`.
    kind: Literal["meter", "genset"] = "meter"
    refresh_s: float = Field(ge=0.01, le=60)  # the time between new values in its registers
    timeout_s: float = Field(0.1, gt=0, le=10)  # the wait for a reply, beyond its time on a serial line
    request_gap_s: float = Field(0.0, ge=0, le=5)  # the shortest time from a reply to the next request
    word_order: Literal["high-first", "low-first"] = "high-first"  # of 32-bit values
    read_gap: int = Field(0, ge=0, le=123)  # how many unlisted registers a read may span, to save requests
    largest_read: int = Field(MAX_READ, ge=2, le=MAX_READ)  # the most registers that it gives in one reply
    # How many of each integer type's highest counts mean "no value". So do a signed type's lowest count, an unsigned
    # one's highest, and a float that is not finite, on any device.
    error_counts: int = Field(0, ge=0, le=256)
    no_value: tuple[int, ...] = Field((), max_length=32)  # other bit patterns that mean "no value", such as 0x8000
    sunspec: bool = False  # discover the readings, in one of SunSpec's models 201 to 204 and 211 to 214
    readings: Quantities = Quantities()  # its totals over the phases; only `q` may be left out
    running: Status | None = None  # on while the engine runs
    # On while the set's breaker is closed. A `[[genset]]` without `running` takes this bit, or else the one above.
    breaker: Status | None = None
    signature: tuple[Mark, ...] = Field((), max_length=16)  # what must be there, or its readings are not used

    def no_values(self, kind: NumberType) -> tuple[int, ...]:
        """The bit patterns that mean "no value" on this device."""
        highest = _HIGHEST.get(kind)
        return (*(range(highest, highest - self.error_counts, -1) if highest else ()), *self.no_value)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if problems := list(self._problems()):
            raise ValueError("\n".join(problems))
        return self

    def _problems(self) -> Iterator[str]:
        for name, reading in self.readings:
            if reading is None:
                if name != "q" and not self.sunspec:
                    yield f"readings.{name}: missing"
            elif self.sunspec:
                yield f"readings.{name}: a SunSpec device's registers are discovered, so leave this out"
            elif reading.unit == "%" or getattr(reading, "deviation", False):
                yield f"readings.{name}: a meter has no rating or nominal value to count from; give a unit and a scale"
            elif max(reading.address + reading.size - 1, reading.scale_factor or 0) > 0xFFFF:
                yield f"readings.{name}: it lies beyond register 65535; give the address on the wire, from 0"
        for number, mark in enumerate(self.signature, 1):
            if mark.size > min(self.largest_read, 0x10000 - mark.address):
                yield f"signature[{number}].size: it is more than largest_read, or passes register 65535"
        if self.kind == "meter" and (self.running or self.breaker):
            yield 'kind: running and breaker are for kind = "genset"'


def load_meter_profile(name_or_path: str) -> MeterProfile:
    return load_toml(MeterProfile, locate("meters", name_or_path))
