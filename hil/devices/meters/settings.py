"""The `[meters]` table of a plant or a scenario."""

import os
from collections.abc import Iterator, Sequence
from typing import Literal

from pydantic import Field, PositiveFloat, field_validator

from akooc._files.builtin import builtin_files
from akooc._files.errors import InputError
from akooc._files.hints import nearest
from akooc._files.toml import Section
from firmware_bridge.modbus.meter_profile import load_meter_profile
from hil.devices.inverters.settings import MEASURING_WINDOW_S, InverterBench, Response
from hil.plant.spec import PlantSpec

PMU, INVERTER = "pmu", "inverter"
USUAL_METER = "janitza-umg"


class MeterDevice(Section):
    """How one DER, diesel set or load is measured. Each device refreshes on a clock of its own, which the seed sets.

    Values are rounded to the steps of the profile's registers. A genset's controller reads 0 V and 0 Hz, and shows its
    set as stopped, while the breaker is open.
    """

    # `"pmu"`; `"inverter"`, for the inverter's own readings; or a meter's profile, by its name or its path. Where there
    # is no inverter, `"inverter"` stands for `janitza-umg`.
    by: str = PMU
    # the time between new values; by default the profile's, or the inverter's `refresh_s`. The site file is told it
    refresh_s: float | None = Field(None, ge=0.02, le=60)
    window_s: float = Field(
        0.2, ge=0.01, le=60
    )  # each value is the mean over this time, or the refresh time if shorter
    noise: float = Field(0.0005, ge=0, le=1)  # the standard deviation, as a part of the voltage or the apparent power
    frequency_noise_hz: float = Field(0.001, ge=0, le=10)  # the same for the frequency
    voltage_ratio: PositiveFloat = 1.0  # the voltage that it reads, over the true one; the site file is not told
    current_ratio: PositiveFloat = 1.0  # the same for the current
    reversed_current: bool = False  # likewise, its current transformers are reversed
    transport: Literal["tcp", "rtu", "rtu-tcp"] = "tcp"  # as for an inverter
    bus: str | None = None  # meters and inverters that name the same one share it; by default only RTU ones share
    baud: int = Field(115200, ge=300, le=4_000_000)  # the line's speed
    parity: Literal["N", "E", "O"] = "N"  # the line's parity

    @field_validator("by")
    @classmethod
    def _in_any_case(cls, by: str) -> str:
        return by.lower() if by.lower() in (PMU, INVERTER) else by


class Instrument(MeterDevice):
    """With its defaults worked out."""

    refresh_s: float
    mean_s: float  # its true window


def unused_readings(response: Response) -> Instrument:
    """Those of an inverter that has another instrument. They have no noise, and their window may outlast a refresh."""
    refresh_s = max(response.refresh_s, 0.01) if response.refresh_s else MEASURING_WINDOW_S * bool(response.window_s)
    mean_s = max(response.window_s, MEASURING_WINDOW_S)
    return Instrument(by=INVERTER, refresh_s=refresh_s, mean_s=mean_s, noise=0, frequency_noise_hz=0)


class MeterBench(MeterDevice):
    """`by` is for every DER, and for the diesel sets and loads in `pmus.also`. The grid's breaker keeps its PMUs.

    With no PMU left, the permissive, the breakers and the running bits are discrete inputs of one more Modbus device.
    """

    # what differs for one DER, diesel set or load, by its name; one that is named here is measured
    der: dict[str, MeterDevice] = Field(default_factory=dict)
    gensets: str | None = None  # the profile through which every diesel set is read, such as `deif-agc-150`
    frequency: str | None = None  # the DER whose PMU or meter gives the frequency for all others that have no PMU

    def instruments(self, spec: PlantSpec, also: Sequence[str], inverters: InverterBench) -> dict[str, Instrument]:
        """For all that is read over Modbus, by name. Raises InputError for a name or a profile that is wrong."""
        if problems := list(self._problems(spec)):
            raise InputError("\n".join(problems))
        ders, diesels, found = spec.names("der"), spec.names("diesel"), {}
        for name in spec.names("reading"):
            by = (self.gensets if name in diesels else None) or (self.by if name in (*ders, *also, *self.der) else PMU)
            own = self.der[name].model_dump(exclude_unset=True) if name in self.der else {}
            if (by := own.get("by", by)) == PMU:
                continue
            keys = self.model_dump(include=set(MeterDevice.model_fields)) | own
            keys["by"] = USUAL_METER if by == INVERTER and name not in ders else by
            usual_s = _refresh_s(name, keys["by"], name in diesels, inverters)
            if keys["by"] == INVERTER and "window_s" not in self.model_fields_set | own.keys():
                keys["window_s"] = max(keys["window_s"], inverters.of(name).window_s)
            if keys["by"] not in (INVERTER, *builtin_files("meters")):
                keys["by"] = os.path.abspath(os.path.expanduser(keys["by"]))
            keys["refresh_s"] = keys["refresh_s"] or max(usual_s, 0.02)
            found[name] = Instrument(**keys, mean_s=min(keys["window_s"], keys["refresh_s"]))
        return found

    def _problems(self, spec: PlantSpec) -> Iterator[str]:
        names, ders = spec.names("reading"), spec.names("der")
        for name in self.der:
            if name not in names:
                yield f"meters.der.{name}: the plant has no such DER, diesel set or load{nearest(name, names)}"
        if self.frequency and self.frequency not in ders:
            yield f"meters.frequency: the plant has no DER named '{self.frequency}'{nearest(self.frequency, ders)}"


def _refresh_s(name: str, by: str, is_genset: bool, inverters: InverterBench) -> float:
    if by == INVERTER:
        return inverters.of(name).stated_refresh_s
    try:
        profile = load_meter_profile(by)
    except InputError as error:
        raise InputError(f"meters: {name} cannot be measured by {error}") from None
    if profile.kind == "genset" and not is_genset:
        raise InputError(f"meters: {name} cannot be measured by {by}, which is a genset's controller")
    return profile.refresh_s
