"""The profile file: a kind of inverter's registers and pace, as its manual gives them."""

from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from akooc._files.builtin import locate
from akooc._files.text import read_text
from akooc._files.toml import MAX_MB, Section, load_toml
from firmware_bridge.modbus.points import NumberType


class Register(Section):
    address: int = Field(ge=0)
    type: NumberType = "uint16"
    word_order: Literal["high-first", "low-first"] | None = None  # None: the profile's
    table: Literal["holding", "input"] = "holding"
    flash: bool = False

    @property
    def size(self) -> int:
        return 1 if self.type.endswith("16") else 2


class Scaled(Register):
    scale: float = Field(1.0, ge=1e-12, le=1e12)  # units for each count
    scale_factor: int | None = Field(None, ge=0)  # the address of a power of ten


class Quantity(Scaled):
    type: NumberType
    invert: bool = False
    counts: tuple[int, int] | None = None  # of a setpoint: the lowest and highest that the device takes

    @model_validator(mode="after")
    def _counts_rise(self) -> Self:
        if self.counts and self.counts[0] >= self.counts[1]:
            raise ValueError("counts is the lowest and then the highest")
        return self


class ActivePower(Quantity):
    unit: Literal["W", "kW", "MW", "%"]


class ReactivePower(Quantity):
    unit: Literal["var", "kvar", "Mvar", "%"]


class ApparentPower(Quantity):
    unit: Literal["VA", "kVA", "MVA"]


class Frequency(Quantity):
    unit: Literal["Hz", "%"]
    deviation: bool = False  # from nominal


class Voltage(Quantity):
    unit: Literal["V", "kV", "%"]
    deviation: bool = False
    line_to_neutral: bool = False


class Charge(Quantity):
    unit: Literal["%"]


class Current(Quantity):
    unit: Literal["A"]


class Energy(Quantity):
    unit: Literal["Wh", "kWh", "MWh"]


AnyQuantity = ActivePower | ReactivePower | ApparentPower | Frequency | Voltage | Charge | Current | Energy


class Quantities(Section):
    p: ActivePower | None = None
    q: ReactivePower | None = None
    frequency: Frequency | None = None
    voltage: Voltage | None = None


class Commands(Quantities):
    @model_validator(mode="after")
    def _one_for_each_axis(self) -> Self:
        if (self.p is None) == (self.frequency is None) or (self.q is None) == (self.voltage is None):
            raise ValueError("give one of p and frequency, and one of q and voltage")
        return self

    @property
    def axes(self) -> list[AnyQuantity]:
        return [quantity for quantity in (self.p, self.frequency, self.q, self.voltage) if quantity]


class Ratings(Section):
    va: ApparentPower | None = None
    p: ActivePower | None = None
    frequency: Frequency | None = None
    voltage: Voltage | None = None


class String(Section):
    address: int = Field(ge=0)
    size: int = Field(ge=1, le=125)  # in registers
    table: Literal["holding", "input"] = "holding"


class Identity(Section):
    manufacturer: String | None = None
    model: String | None = None
    serial: String | None = None


class State(Register):
    bit: int | None = Field(None, ge=0, le=31)
    values: tuple[int, ...] = ()
    invert: bool = False

    @model_validator(mode="after")
    def _bit_or_values(self) -> Self:
        if (self.bit is None) == (not self.values):
            raise ValueError("give exactly one of bit and values")
        if (self.bit or 0) >= 16 * self.size:
            raise ValueError(f"a {self.type} has no bit {self.bit}")
        return self


class Limits(Section):
    present: State | None = None  # the others are read only while it holds
    soc: Charge | None = None
    energy: Energy | None = None
    charge: ActivePower | None = None
    discharge: ActivePower | None = None
    charge_current: Current | None = None
    discharge_current: Current | None = None
    dc_voltage: Voltage | None = None
    absorb: ReactivePower | None = None
    inject: ReactivePower | None = None

    @model_validator(mode="after")
    def _currents_have_a_voltage(self) -> Self:
        if bool(self.charge_current or self.discharge_current) != bool(self.dc_voltage):
            raise ValueError("dc_voltage goes with charge_current and discharge_current")
        return self


class Constant(Scaled):
    value: float


class Commit(Register):
    value: int = Field(1, ge=0, le=0x7FFF)


class Startup(Constant):
    name: str | None = None
    enables: bool = False  # the setpoints act only while this holds
    after_setpoint: bool = False
    verify: bool = True


class Beat(Register):
    interval_s: float = Field(1.0, ge=0.01, le=600)
    values: tuple[int, ...] = ()  # written in turn; a counter if there are none


class Reversion(Section):
    time_s: float = Field(ge=0.05, le=3600)
    timer: Scaled | None = None  # in seconds; None if the time is set on the device
    fed_by_reads: bool = False  # any request restarts the time
    latches: bool = False  # when the time runs out, the device latches a fault


class SunSpec(Section):
    var_mode: Literal[3, 4] = 4  # the value of VarSetMod that means vars
    limits: bool = True  # keep within those that the device states


class Profile(Section):
    format: Literal[1]
    description: str = ""
    address_base: int = Field(0, ge=0)  # the manual's number for the holding register at wire address 0
    input_address_base: int | None = Field(None, ge=0)  # None: the same
    word_order: Literal["high-first", "low-first"] = "high-first"
    write_function: Literal[6, 16] = 16
    read_gap: int = Field(0, ge=0, le=123)
    min_interval_s: float = Field(0.0, ge=0, le=60)
    request_gap_s: float = Field(0.0, ge=0, le=5)
    timeout_s: PositiveFloat | None = Field(None, le=10)
    dead_band_pct: float = Field(0.0, ge=0, le=10)
    read_back: bool = True  # the setpoint registers read what is in force
    reverts: bool = True
    sunspec: SunSpec | None = None
    setpoint: Commands | None = None
    in_force: Commands | None = None
    sequence: Register | None = None
    commit: Commit | None = None
    startup: tuple[Startup, ...] = Field((), max_length=64)
    heartbeat: Beat | None = None
    reversion: Reversion | None = None
    readings: Quantities = Quantities()
    running: State | None = None
    islanded: State | None = None
    uptime: Register | None = None
    signature: tuple[Constant, ...] = Field((), max_length=16)
    identity: Identity = Identity()
    ratings: Ratings = Ratings()
    limits: Limits = Limits()

    def base(self, table: str) -> int:
        separate = table == "input" and self.input_address_base is not None
        return (self.input_address_base or 0) if separate else self.address_base

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        problems = [*self._structure_problems(), *self._address_problems(), *self._write_problems()]
        if problems:
            raise ValueError("\n".join(problems))
        return self

    def _structure_problems(self) -> Iterator[str]:
        if self.sunspec:
            listed = sorted({key.split(".")[0].split("[")[0] for key, _ in self._registers()} - {"startup"})
            yield from (f"{key}: a SunSpec device's registers are discovered, so leave this out" for key in listed)
        elif self.setpoint is None:
            yield "setpoint: give this table, or [sunspec] for a device that is to be discovered"
        if self.reverts and self.reversion is None:
            yield (
                "reversion: give the time after which the device drops a setpoint that is not renewed. If it never "
                "does, a dead controller's last setpoint stays in force; accept that with reverts = false"
            )
        if self.reversion and not self.reverts:
            yield "reverts: it is false, so leave out [reversion]"
        if self.heartbeat and self.reversion and 2 * self.heartbeat.interval_s > self.reversion.time_s:
            yield "heartbeat.interval_s: it must be at most half of reversion.time_s"
        if self.sequence and self.sequence.type != "uint16":
            yield "sequence.type: it must be uint16"
        for index, entry in enumerate(self.startup, 1):
            if (entry.flash or entry.enables) and not entry.verify:
                yield f"startup[{index}].verify: a register that is in flash or enables the setpoints must be readable"

    def _address_problems(self) -> Iterator[str]:
        for key, register in self._registers():
            base = self.base(register.table)
            addresses = [("address", register.address, register.size)]
            if isinstance(register, Scaled) and register.scale_factor is not None:
                addresses.append(("scale_factor", register.scale_factor, 1))
            for name, address, size in addresses:
                if not 0 <= address - base <= 0x10000 - size:
                    yield f"{key}.{name}: {address} is outside {base} to {base + 0x10000 - size}; check address_base"

    def _write_problems(self) -> Iterator[str]:
        owners: dict[int, str] = {}
        for key, register in self._registers():
            group = key.split(".")[0].split("[")[0]
            each_cycle = group in ("setpoint", "sequence", "commit", "heartbeat")
            if isinstance(register, String) or not (each_cycle or group in ("startup", "reversion")):
                continue
            if register.table == "input":
                yield f"{key}.table: input registers cannot be written"
            if register.flash and each_cycle:
                yield (
                    f"{key}.flash: the cycle refuses to write a register that is kept in flash, since a 60 ms period "
                    "makes 1.44 million writes a day. Use the device's volatile register"
                )
            for address in range(register.address, register.address + register.size):
                if owners.setdefault(address, key) != key:
                    yield f"{key}.address: register {address} is also written as {owners[address]}"
                    break

    def _registers(self) -> Iterator[tuple[str, Register | String]]:
        for name, value in self:
            if isinstance(value, Register):
                yield name, value
            elif isinstance(value, tuple):
                yield from ((f"{name}[{index}]", entry) for index, entry in enumerate(value, 1))
            elif isinstance(value, Section):
                yield from ((f"{name}.{key}", part) for key, part in value if isinstance(part, Register | String))


def load_profile(name_or_path: str) -> Profile:
    path = locate("profiles", name_or_path)
    return _parsed(path, read_text(path, MAX_MB))


@lru_cache(maxsize=32)
def _parsed(path: Path, text: str) -> Profile:
    """`text` is here so that a file which has changed is read again."""
    return load_toml(Profile, path)
