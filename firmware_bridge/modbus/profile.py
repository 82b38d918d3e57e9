"""The profile file: a kind of inverter's registers and pace, as its manual gives them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from akooc._files.builtin import locate
from akooc._files.text import read_text
from akooc._files.toml import MAX_MB, Section, load_toml
from firmware_bridge.modbus.points import NumberType, Point

_PREFIXES = {"k": 1e3, "M": 1e6}


class Register(Section):
    address: int = Field(ge=0)  # as in the device's manual; see `address_base`
    type: NumberType = "uint16"  # the number's type
    word_order: Literal["high-first", "low-first"] | None = None  # if it differs from the profile's
    table: Literal["holding", "input"] = "holding"  # the kind of register
    # It is kept in flash. A setpoint, sequence, commit or heartbeat so marked is refused. A start-up value is written
    # only if it differs, and once a run at most.
    flash: bool = False

    @property
    def size(self) -> int:
        return 1 if self.type.endswith("16") else 2

    def point(self, origin: int, word_order: str) -> Point:
        """`origin` is where the file's address 0 stands in `Registers`, and `word_order` is the file's."""
        return Point(origin + self.address, self.type, low_word_first=(self.word_order or word_order) == "low-first")


class Scaled(Register):
    scale: float = Field(1.0, ge=1e-12, le=1e12)  # units for each count
    scale_factor: int | None = Field(None, ge=0)  # the address of a register that holds a power of ten

    def point(self, origin: int, word_order: str) -> Point:
        factor = None if self.scale_factor is None else origin + self.scale_factor
        return replace(super().point(origin, word_order), scale=self.scale, scale_factor=factor)


class Quantity(Scaled):
    """A register with a unit. `%` is of the site file's rating, frequency or voltage.

    A setpoint register that cannot hold the rating, such as an int16 in watts above 32.7 kW, is refused at start-up. So
    is an unsigned one, unless `p_min_kw` or `q_min_kvar` is 0 or more.
    """

    type: NumberType
    invert: bool = False  # the device counts charging or under-excitation as positive
    counts: tuple[int, int] | None = None  # the lowest and highest count that a setpoint may have

    def point(self, origin: int, word_order: str, nominal: float = 100.0) -> Point:
        """In W, var, VA, Hz, line-to-line V, A or Wh. `nominal` is what `%` is of, and what a deviation is from."""
        keys = dict(self)
        unit = nominal / 100 if keys["unit"] == "%" else _PREFIXES.get(keys["unit"][0], 1.0)
        if keys.get("line_to_neutral") and keys["unit"] != "%":
            unit *= math.sqrt(3)
        scale, offset = self.scale * (-unit if self.invert else unit), nominal if keys.get("deviation") else 0.0
        return replace(super().point(origin, word_order), scale=scale, offset=offset, counts=self.counts)

    @model_validator(mode="after")
    def _counts_rise(self) -> Self:
        if self.counts and self.counts[0] >= self.counts[1]:
            raise ValueError("counts is the lowest and then the highest")
        return self


class ActivePower(Quantity):
    unit: Literal["W", "kW", "MW", "%"]  # the register's unit


class ReactivePower(Quantity):
    unit: Literal["var", "kvar", "Mvar", "%"]  # the register's unit


class ApparentPower(Quantity):
    unit: Literal["VA", "kVA", "MVA"]  # the register's unit


class Frequency(Quantity):
    unit: Literal["Hz", "%"]  # the register's unit
    deviation: bool = False  # it is counted from nominal


class Voltage(Quantity):
    unit: Literal["V", "kV", "%"]  # the register's unit
    deviation: bool = False  # it is counted from nominal
    line_to_neutral: bool = False  # it is not line to line


class Charge(Quantity):
    unit: Literal["%"]  # the register's unit


class Current(Quantity):
    unit: Literal["A"]  # the register's unit


class Energy(Quantity):
    unit: Literal["Wh", "kWh", "MWh"]  # the register's unit


AnyQuantity = ActivePower | ReactivePower | ApparentPower | Frequency | Voltage | Charge | Current | Energy


class Quantities(Section):
    p: ActivePower | None = None  # active power
    q: ReactivePower | None = None  # reactive power
    frequency: Frequency | None = None  # the frequency
    voltage: Voltage | None = None  # the voltage


class Commands(Quantities):
    """Give `p` or `frequency`, and `q` or `voltage`. Both forms give the same closed loop.

    The driver writes f₀ + σf · (P* − fallback P) and V₀ + σV · (Q* − fallback Q), with the site file's droops σf and
    σV. So the fallback setpoints must be the power references that are set in the inverter. Values are rounded to the
    register's step, which limits the sharing: at 1 % droop and 60 Hz, 0.01 Hz is 1.7 % of the rating.
    """

    @model_validator(mode="after")
    def _one_for_each_axis(self) -> Self:
        if (self.p is None) == (self.frequency is None) or (self.q is None) == (self.voltage is None):
            raise ValueError("give one of p and frequency, and one of q and voltage")
        return self

    @property
    def axes(self) -> list[AnyQuantity]:
        return [quantity for quantity in (self.p, self.frequency, self.q, self.voltage) if quantity]


class Ratings(Section):
    va: ApparentPower | None = None  # rated apparent power
    p: ActivePower | None = None  # rated active power
    frequency: Frequency | None = None  # nominal frequency
    voltage: Voltage | None = None  # nominal voltage


class String(Section):
    address: int = Field(ge=0)  # the text's first register
    size: int = Field(ge=1, le=125)  # its length in registers
    table: Literal["holding", "input"] = "holding"  # the kind of register


class Identity(Section):
    manufacturer: String | None = None  # the maker's name
    model: String | None = None  # the model's name
    serial: String | None = None  # the serial number


class State(Register):
    bit: int | None = Field(None, ge=0, le=31)  # the flag is this bit
    values: tuple[int, ...] = ()  # or it holds while the register has one of these values
    invert: bool = False  # negates the flag

    @model_validator(mode="after")
    def _bit_or_values(self) -> Self:
        if (self.bit is None) == (not self.values):
            raise ValueError("give exactly one of bit and values")
        if (self.bit or 0) >= 16 * self.size:
            raise ValueError(f"a {self.type} has no bit {self.bit}")
        return self


class Limits(Section):
    """What the device says that it can give now, as positive sizes. Set `invert` on one that it counts as negative."""

    present: State | None = None  # a flag; the others are read only while it holds
    soc: Charge | None = None  # the state of charge
    energy: Energy | None = None  # the energy of a full battery
    charge: ActivePower | None = None  # the most that it can charge
    discharge: ActivePower | None = None  # the most that it can discharge
    charge_current: Current | None = None  # the limit on charging as a current, with `dc_voltage`
    discharge_current: Current | None = None  # the limit on discharging as a current, with `dc_voltage`
    dc_voltage: Voltage | None = None  # the battery's voltage
    absorb: ReactivePower | None = None  # the most reactive power that it can absorb
    inject: ReactivePower | None = None  # the most reactive power that it can inject

    @model_validator(mode="after")
    def _currents_have_a_voltage(self) -> Self:
        if bool(self.charge_current or self.discharge_current) != bool(self.dc_voltage):
            raise ValueError("dc_voltage goes with charge_current and discharge_current")
        return self


class Constant(Scaled):
    value: float  # the register's value, in its units


class Commit(Register):
    value: int = Field(1, ge=0, le=0x7FFF)  # the value to write


class Startup(Constant):
    name: str | None = None  # its name in messages
    enables: bool = False  # the setpoints act only while this holds
    after_setpoint: bool = False  # write it after the first setpoint
    verify: bool = True  # read it back


class Beat(Register):
    interval_s: float = Field(1.0, ge=0.01, le=600)  # the time between writes
    values: tuple[int, ...] = ()  # written in turn; without any, it counts up


class Reversion(Section):
    # How long after the last setpoint the device reverts or trips. A written time is raised to three setpoint
    # intervals, and a fixed one under two is refused.
    time_s: float = Field(ge=0.05, le=3600)
    timer: Scaled | None = None  # the register, in seconds, if the controller is to write that time
    fed_by_reads: bool = False  # any request restarts the time, so it keeps its setpoint while anybody polls it
    latches: bool = False  # true says the same as `silence = "trip"`


class SunSpec(Section):
    var_mode: Literal[3, 4] = 4  # the value of `VarSetMod` that means vars
    limits: bool = True  # keep within the limits that the device states


class Profile(Section):
    """An inverter's registers, as its manual gives them. `configs/profiles` has examples."""

    format: Literal[1]  # the version of the file's format
    description: str = ""  # free text
    address_base: int = Field(0, ge=0)  # the manual's number for wire address 0, such as 1 or 40001
    input_address_base: int | None = Field(None, ge=0)  # the same for input registers, if it differs
    word_order: Literal["high-first", "low-first"] = "high-first"  # of 32-bit values
    write_function: Literal[6, 16] = 16  # with 6, each 16-bit value is a request of its own; 32-bit ones use 16
    read_gap: int = Field(0, ge=0, le=123)  # how many unlisted registers a read may span, to save requests
    min_interval_s: float = Field(0.0, ge=0, le=60)  # the shortest time between setpoints; the law is told it
    request_gap_s: float = Field(0.0, ge=0, le=5)  # the shortest time from a reply to the next request
    # The wait for a reply, beyond its time on a serial line. By default 0.8 periods, within 0.05 to 0.1 s.
    timeout_s: PositiveFloat | None = Field(None, le=10)
    # Of the rating. A smaller change is written only to renew the reversion timer.
    dead_band_pct: float = Field(0.0, ge=0, le=10)
    # The setpoint registers read what is in force. Set it to false if they cannot be read, or keep their value when the
    # device reverts.
    read_back: bool = True
    refresh_s: float = Field(1.0, gt=0, le=60)  # the time between new readings, or that they are averaged over
    # What the device does when the setpoints stop: it returns to its own, keeps the last one, or latches a fault. Give
    # the time in `[reversion]`, unless it holds.
    silence: Literal["revert", "hold", "trip"] = "revert"
    reverts: bool = True  # false says the same as `silence = "hold"`
    # What the maker has yet to confirm, such as that a register is not in flash. While any is listed, the device is
    # only read.
    ask: tuple[str, ...] = Field((), max_length=16)
    # Addresses count from the first register after the header of this SunSpec vendor model, wherever it is found.
    sunspec_model: int | None = Field(None, ge=1, le=0xFFFE)
    # Discover the registers. It goes with the keys of pace, `reversion.time_s` and `[[startup]]`.
    sunspec: SunSpec | None = None
    setpoint: Commands | None = None  # the registers that take the setpoints
    in_force: Commands | None = None  # other registers that show the setpoints in force
    sequence: Register | None = None  # a uint16 that counts the setpoints, and is written last
    commit: Commit | None = None  # written after each setpoint, to make it act
    startup: tuple[Startup, ...] = Field((), max_length=64)  # written before the first setpoint
    heartbeat: Beat | None = None  # written regularly, while setpoints are
    reversion: Reversion | None = None  # the timer after which it reverts or trips
    readings: Quantities = Quantities()  # its measurements
    running: State | None = None  # a flag that it is running
    forming: State | None = None  # a flag that it forms the grid; unless that holds, it is not controlled
    islanded: State | None = None  # a flag that only the bench uses; a site names its permissive itself
    uptime: Register | None = None  # a counter that starts again with the device
    signature: tuple[Constant, ...] = Field((), max_length=16)  # values that must be there, or nothing is written
    identity: Identity = Identity()  # its names
    ratings: Ratings = Ratings()  # its nameplate
    limits: Limits = Limits()  # its live limits and its battery

    def base(self, table: str) -> int:
        separate = table == "input" and self.input_address_base is not None
        return (self.input_address_base or 0) if separate else self.address_base

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        """The result says the same of silence in each of the keys for it."""
        reversion = self.reversion
        said = {self.silence} if "silence" in self.model_fields_set else set()
        said |= set() if self.reverts else {"hold"}
        said |= {"trip"} if reversion and reversion.latches else set()
        silence = min(said, default="revert")
        problems = [*self._structure_problems(silence), *self._address_problems(), *self._write_problems()]
        if len(said) > 1:
            problems.append("silence: reverts or reversion.latches contradicts it, so leave those out")
        if problems:
            raise ValueError("\n".join(problems))
        reversion = reversion and reversion.model_copy(update={"latches": silence == "trip"})
        return self.model_copy(update={"silence": silence, "reverts": silence != "hold", "reversion": reversion})

    @property
    def extent(self) -> int:
        """The address after its last register."""
        return max(register.address + register.size for _, register in self._registers()) - self.address_base

    def _structure_problems(self, silence: str) -> Iterator[str]:
        if self.sunspec and self.sunspec_model:
            yield "sunspec_model: it is for a vendor's own registers, so leave out [sunspec]"
        if self.sunspec:
            listed = sorted({key.split(".")[0].split("[")[0] for key, _ in self._registers()} - {"startup"})
            yield from (f"{key}: a SunSpec device's registers are discovered, so leave this out" for key in listed)
        elif self.setpoint is None:
            yield "setpoint: give this table, or [sunspec] for a device that is to be discovered"
        if silence != "hold" and self.reversion is None:
            yield (
                "reversion: give the time after which the device reverts or trips without a setpoint. If it never "
                'does, the last setpoint of a dead controller stays in force; accept that with silence = "hold"'
            )
        if self.reversion and silence == "hold":
            yield "reversion: a device that holds its setpoint has no timer, so leave this table out"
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
            elif isinstance(value, tuple) and name != "ask":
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
