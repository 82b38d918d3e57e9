"""The site file: all that the controller knows besides what arrives on the wire."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

import numpy as np
from pydantic import Field, PositiveFloat, ValidationInfo, field_validator, model_validator

from akooc._files.builtin import builtin_files, locate
from akooc._files.errors import InputError, refuse
from akooc._files.hints import nearest
from akooc._files.kinds import refuse_other_kind
from akooc._files.toml import Section, read_toml, validate
from edge.site.droop import Droop
from edge.site.fleet import Fleet, Floats
from edge.site.guards import Guard
from edge.site.laws import LAWS, found_in, why_no_law
from edge.site.meters import FrequencySource, Genset, Measurement, Meter, Name, Tie
from edge.site.period import USUAL_S, fitting_period_s
from edge.site.service_tables import OrderSettings, ProcessSettings, RecorderSettings, ScadaSettings, StatusSettings
from edge.site.signals import RunningBit, Signal
from firmware_bridge.modbus.addresses import RegisterBit
from firmware_bridge.modbus.bus import Buses
from firmware_bridge.modbus.device import Device
from firmware_bridge.modbus.inverters import Inverter, InverterSettings, Setpoint
from firmware_bridge.modbus.meter_profile import MeterProfile, load_meter_profile
from firmware_bridge.modbus.meters import MeterSettings
from firmware_bridge.modbus.profile import load_profile
from firmware_bridge.pmu.source import PmuSettings

Settings = TypeVar("Settings", InverterSettings, MeterSettings)

MAX_DERS = 256
LIST_THE_SOURCES = "give each genset a [[genset]], and then put all_sources_listed = true under [control]"


class Control(Section):
    mode: Literal["shadow", "control"] = "shadow"  # "shadow" computes and writes nothing; "control" writes
    # States that every source that can hold the frequency or the voltage is in this file: as a `[[der]]`, a
    # `[[genset]]`, or a grid behind the `[permissive]`. Without it, no setpoint is written.
    all_sources_listed: bool = False
    regulate: Literal["both", "frequency", "voltage"] = "both"  # an axis that is left out stays on droop alone
    # The control law; `akooc-hil list` names the others. `"module:Class"` is your own, from `module.py` beside this
    # file or else installed, and is built as `Class(fleet, **options)`. Its code runs with the controller's rights.
    law: str = "akooc"
    # With PMUs, each cycle starts with the set of frames nearest its deadline. Give the frame interval, such as 0.02 at
    # 50 frames a second, to run on every frame. Without PMUs at the DERs, the default is a third of their quickest
    # refresh time, from 0.06 to 0.5 s, and at most a third of any reversion time. It is longer where a serial line
    # needs that for its measurements.
    period_s: float = Field(USUAL_S, ge=0.005, le=2.0)
    start_after_s: float = Field(0.5, ge=0.0)  # how long the data must be good before control begins
    # the law's own; the default needs none
    options: dict[str, bool | float | str | list[dict[str, Any]]] = Field(default_factory=dict)

    @field_validator("law")
    @classmethod
    def _known(cls, law: str, info: ValidationInfo) -> str:
        if why := why_no_law(law):
            raise ValueError(why)
        return found_in(info.context["path"].parent, law) if info.context else law

    def why_unregulated(self, axis: str) -> str:
        """Empty if it is regulated."""
        return "" if self.regulate in ("both", axis) else f'[control] has regulate = "{self.regulate}"'


class Safety(Section):
    stale_s: float = Field(0.25, gt=0.0, le=10.0)  # the age at which PMU data is no longer used
    hold_s: float = Field(1.0, ge=0.0, le=60.0)  # how long the last setpoints are held without data
    resume_s: float = Field(0.5, ge=0.0, le=600.0)  # how long all must be well before control resumes
    slew_pct_per_s: PositiveFloat = 600.0  # the rate limit in control, in percent of the rating
    ramp_pct_per_s: PositiveFloat = 50.0  # the rate at which control begins and ends
    missing_pmu: Literal["mean", "random"] = "mean"  # how neighbours stand in for a PMU; "random" is the paper's mix
    disabled_guards: tuple[Guard, ...] = ()  # for the bench only, to show that its scenarios can fail


class SteeringSettings(Section):
    share_by: Literal["droop", "rating"] = "droop"  # what the DERs' shares of the load follow
    batteries: bool = True  # act on the states of charge; live power limits are kept to in any case
    # A battery counts as full here, or 2 % inside the range that it states if that is narrower.
    full_pct: float = Field(95.0, ge=60, le=100)
    empty_pct: float = Field(10.0, ge=0, le=45)  # and as empty here, in the same way
    frequency_pct: float = Field(1.5, ge=0, le=4)  # how far from nominal batteries and gensets may take the frequency
    # how far from nominal a load bus, the tie or the unloading of an inverter may take any DER's voltage
    der_voltage_pct: float = Field(5.0, ge=0, le=10)


class Breaker(Signal):
    """Its signal is true while the breaker is closed and joins its two zones."""

    name: Name  # its name in events and in `[tie]`
    zones: tuple[Name, Name]  # the two zones that it joins; each DER then needs a `zone`


class Der(Section):
    name: Name  # its name in orders, events and recordings
    rating_kva: float = Field(ge=0.1, le=1e6)  # no setpoint lies outside this circle; active power comes first
    voltage_v: float = Field(ge=50, le=1e6)  # nominal, line to line, where it is measured; it is restored
    droop: Droop  # the droop that is set in the inverter
    p_min_kw: float | None = None  # the lowest P setpoint, or else minus the rating; generation is positive
    p_max_kw: float | None = None  # the highest P setpoint, or else the rating
    q_min_kvar: float | None = None  # the lowest Q setpoint, or else minus the rating
    q_max_kvar: float | None = None  # the highest Q setpoint, or else the rating
    fallback_p_kw: float = 0.0  # its P setpoint on droop alone, to which the controller ramps before it stops
    fallback_q_kvar: float = 0.0  # the same for Q
    neighbours: tuple[str, ...] = ()  # the DERs whose PMUs stand in for this one's; by default, all the others
    zone: Name | None = None  # the part of the site that it is in; needed with `[[breaker]]`
    # Its meter, or its PMU and channels. Without it, the DER runs on its inverter's own readings, which no second
    # instrument then checks.
    measurement: Measurement = Measurement()
    frequency: FrequencySource | None = None  # a better source of its frequency, which other DERs may share
    inverter: InverterSettings  # its Modbus address and register map

    @property
    def p_range_kw(self) -> tuple[float, float]:
        return self._range(self.p_min_kw, self.p_max_kw)

    @property
    def q_range_kvar(self) -> tuple[float, float]:
        return self._range(self.q_min_kvar, self.q_max_kvar)

    def _range(self, low: float | None, high: float | None) -> tuple[float, float]:
        return -self.rating_kva if low is None else low, self.rating_kva if high is None else high

    def droop_pu(self, nominal_hz: float) -> tuple[float, float]:
        """The falls in frequency and in voltage at rated power, per unit of nominal."""
        hz = self.droop.rated_hz(self.rating_kva, nominal_hz)
        return hz / nominal_hz, self.droop.rated_pu(self.rating_kva, self.voltage_v)

    @field_validator("droop")
    @classmethod
    def _in_a_likely_unit(cls, droop: Droop, info: ValidationInfo) -> Droop:
        if info.context and info.context["nominal_hz"] in (50, 60) and {"rating_kva", "voltage_v"} <= info.data.keys():
            droop.check_units(info.data["rating_kva"], info.context["nominal_hz"], info.data["voltage_v"])
        return droop

    @field_validator("inverter")
    @classmethod
    def _profile_found(cls, inverter: InverterSettings, info: ValidationInfo) -> InverterSettings:
        return _with_profile_path(inverter, "profiles", info.context["path"]) if info.context else inverter

    @model_validator(mode="after")
    def _limits_fit(self) -> Self:
        for axis, unit, (low, high), fallback in (
            ("p", "kw", self.p_range_kw, self.fallback_p_kw),
            ("q", "kvar", self.q_range_kvar, self.fallback_q_kvar),
        ):
            if not -self.rating_kva <= low <= fallback <= high <= self.rating_kva:
                raise ValueError(
                    f"{axis}_min_{unit} ({low:g}), fallback_{axis}_{unit} ({fallback:g}) and {axis}_max_{unit} "
                    f"({high:g}) must be in that order and within the rating of {self.rating_kva:g} kVA"
                )
        if math.hypot(self.fallback_p_kw, self.fallback_q_kvar) > self.rating_kva:
            raise ValueError(f"fallback_p_kw and fallback_q_kvar together exceed the {self.rating_kva:g} kVA rating")
        return self


class Site(Section):
    """All that the controller knows besides what arrives on the wire. `configs/sites/example.toml` is an example."""

    format: Literal[1]  # the version of the file's format
    name: Name = "site"  # shown on the status page
    nominal_hz: Literal[50, 60]  # the nominal frequency
    control: Control = Control()  # the mode, the law and the period
    safety: Safety = Safety()  # the times and rates of the safety behaviour
    steering: SteeringSettings = SteeringSettings()  # how load is shared, and batteries and gensets are looked after
    permissive: Signal | None = None  # a bit that is on while the site is islanded; control runs only then
    recorder: RecorderSettings | None = None  # without this table, nothing is recorded
    status: StatusSettings | None = None  # without this table, there is no status page
    process: ProcessSettings = ProcessSettings()  # real-time scheduling and the hardware watchdog
    orders: OrderSettings = OrderSettings()  # what orders may ask for
    scada: ScadaSettings | None = None  # without this table, there is no SCADA server
    # the PMU streams, which may have different rates
    pmus: tuple[PmuSettings, ...] = Field((), alias="pmu", max_length=MAX_DERS)
    # power meters and genset controllers
    modbus_meters: tuple[MeterSettings, ...] = Field((), alias="meter", max_length=2 * MAX_DERS)
    ders: tuple[Der, ...] = Field(alias="der", min_length=1, max_length=MAX_DERS)  # the grid-forming inverters
    # Breakers that can split the site. Without them, a split is found from the PMUs.
    breakers: tuple[Breaker, ...] = Field((), alias="breaker", max_length=MAX_DERS)
    gensets: tuple[Genset, ...] = Field((), alias="genset", max_length=MAX_DERS)  # every genset, even a standby
    # buses at which the target voltage is to hold
    load_buses: tuple[Meter, ...] = Field((), alias="load_bus", max_length=MAX_DERS)
    tie: Tie | None = None  # the breaker to the grid, for the order `resync`

    @property
    def base_va(self) -> float:
        """The base of per-unit power inside the controller: the mean rating."""
        return 1000 * sum(der.rating_kva for der in self.ders) / len(self.ders)

    @property
    def may_write(self) -> bool:
        return self.control.all_sources_listed and (self.control.mode == "control" or self.orders.allow_control)

    @property
    def usual_mode(self) -> Literal["shadow", "control"]:
        """The mode while no order gives another."""
        return self.control.mode if self.may_write else "shadow"

    @property
    def meters(self) -> tuple[Meter, ...]:
        """The measured gensets, the load buses, the DERs' sources of frequency, and the tie's two sides."""
        of_gensets = [genset.meter for genset in self.gensets if genset.meter]
        return (*of_gensets, *self.load_buses, *self._frequency_sources(), *(self.tie.sides() if self.tie else ()))

    @property
    def frequency_meters(self) -> tuple[int | None, ...]:
        """For each DER, where its `frequency` stands in `meters`."""
        index = {meter.name: i for i, meter in enumerate(self.meters)}
        return tuple(index[der.frequency.name] if der.frequency else None for der in self.ders)

    @property
    def points(self) -> tuple[Measurement, ...]:
        """How each DER is measured, and then each of `meters`."""
        return (*(der.measurement for der in self.ders), *(meter.measurement for meter in self.meters))

    def _frequency_sources(self) -> list[Meter]:
        places: list[Der | Meter] = [*self.ders, *self.load_buses, *(g.meter for g in self.gensets if g.meter)]
        sources: dict[str, Meter] = {}
        for der in self.ders:
            if (source := der.frequency) and source.name not in sources:
                place = next((place for place in places if source.is_at(place.measurement)), der)
                volts = source.voltage_v or place.voltage_v
                sources[source.name] = Meter.model_construct(name=source.name, voltage_v=volts, measurement=source)
        return list(sources.values())

    @property
    def signals(self) -> tuple[Signal, ...]:
        running = [genset.running for genset in self.gensets if genset.running]
        return (*self.breakers, *running, *([self.permissive] if self.permissive else []))

    @property
    def register_bits(self) -> tuple[RegisterBit, ...]:
        return tuple(signal.modbus for signal in self.signals if signal.modbus)

    def fallback(self) -> Floats:
        """The setpoints of droop alone, as rows of P and Q."""
        return np.array([(d.fallback_p_kw, d.fallback_q_kvar) for d in self.ders]).T * (1000 / self.base_va)

    def fleet(self) -> Fleet:
        ders = self.ders
        rating = np.array([1000 * der.rating_kva / self.base_va for der in ders])
        p_min, p_max, q_min, q_max = np.array([d.p_range_kw + d.q_range_kvar for d in ders]).T * 1000 / self.base_va
        return Fleet(
            period_s=self.control.period_s,
            rating=rating,
            frequency_droop=np.array([d.droop.rated_rad_s(d.rating_kva, self.nominal_hz) for d in ders]) / rating,
            voltage_droop=np.array([d.droop.rated_pu(d.rating_kva, d.voltage_v) for d in ders]) / rating,
            angle_tau_s=np.array([d.droop.angle_tau_s or math.inf for d in ders]),
            voltage_tau_s=np.array([d.droop.voltage_tau_s or 0.0 for d in ders]),
            p_range=(p_min, p_max),
            q_range=(q_min, q_max),
        )

    def inverters(self) -> tuple[Inverter, ...]:
        return tuple(
            Inverter(
                name=der.name,
                settings=der.inverter,
                rating_va=1000 * der.rating_kva,
                nominal_hz=self.nominal_hz,
                nominal_v=der.voltage_v,
                hz_per_w=der.droop.rated_hz(der.rating_kva, self.nominal_hz) / (1000 * der.rating_kva),
                v_per_var=der.droop.rated_pu(der.rating_kva, der.voltage_v) * der.voltage_v / (1000 * der.rating_kva),
                fallback=Setpoint(1000 * der.fallback_p_kw, 1000 * der.fallback_q_kvar),
                lowest=Setpoint(1000 * der.p_range_kw[0], 1000 * der.q_range_kvar[0]),
            )
            for der in self.ders
        )

    def buses(self, period_s: float | None = None) -> Buses:
        """The drivers of all its Modbus devices. Raises InputError for a plan that cannot work; opens nothing."""
        own = {der.name for der in self.ders if der.measurement.own}
        return Buses(self.inverters(), self.register_bits, period_s or self.control.period_s, self.modbus_meters, own)

    def quickest(self) -> tuple[float, str]:
        """The shortest of the times that the period should follow, and what it is. That of a PMU is zero."""
        meters = {m.name: m.refresh_s or load_meter_profile(m.profile).refresh_s for m in self.modbus_meters}
        times = []
        for der, inverter in zip(self.ders, self.inverters(), strict=True):
            device = Device(inverter, load_profile(der.inverter.profile), self.control.period_s)
            times.append((device.reversion_s, f"the reversion time of {der.name}"))
            for point in filter(None, (der.measurement, der.frequency)):
                refresh_s = 0.0 if point.pmu else meters[point.meter] if point.meter else device.refresh_s
                times.append((refresh_s, f"the refresh time of {point.meter or der.name}"))
        return min(times)

    @model_validator(mode="after")
    def _has_the_angles(self) -> Self:
        without, law = [der for der in self.ders if der.measurement.pmu is None], self.control.law
        problems = [
            f"der[{der.name}].droop.angle_rad: angle droop is restored by its angle, so this DER needs a PMU"
            for der in without
            if der.droop.angle_rad
        ]
        if without and law in LAWS and LAWS[law].needs_angles:
            problems.append(f"control.law: {law} needs the angle of every DER, and {without[0].name} has no PMU")
        if problems:
            raise ValueError("\n".join(problems))
        return self


def load_site(path: Path) -> Site:
    return site_from(read_toml(path), path)


def site_from(tables: Mapping[str, Any], path: Path) -> Site:
    """Check a site's tables. `path` names them in messages, and profiles are found beside it.

    The site has all that the cycle needs of the profiles, so that a recording replays without them.
    """
    refuse_other_kind("site file", tables, path)
    site = validate(Site, tables, path, path=path, nominal_hz=tables.get("nominal_hz"))
    meters, profiles, problems = {}, {}, []
    for meter in site.modbus_meters:
        try:
            meters[meter.name] = _with_profile_path(meter, "meters", path)
            profiles[meter.name] = load_meter_profile(meters[meter.name].profile)
        except InputError as error:
            problems += [f"meter[{meter.name}].profile: {line}" for line in str(error).splitlines()]
    refuse(path, [*problems, *_reference_problems(site), *_instrument_problems(site, profiles)])
    gensets = tuple(_with_state(genset, meters, profiles) for genset in site.gensets)
    site = site.model_copy(update={"modbus_meters": tuple(meters.values()), "gensets": gensets})
    if "period_s" in site.control.model_fields_set or not (meters or any(der.measurement.own for der in site.ders)):
        return site
    control = site.control.model_copy(update={"period_s": fitting_period_s(site.quickest()[0], site.buses)})
    return site.model_copy(update={"control": control})


def _with_profile_path(device: Settings, folder: str, site_path: Path) -> Settings:
    path = builtin_files(folder).get(device.profile) or locate(folder, device.profile, beside=site_path).resolve()
    return device.model_copy(update={"profile": str(path)})


def _with_state(genset: Genset, meters: Mapping[str, MeterSettings], profiles: Mapping[str, MeterProfile]) -> Genset:
    name = genset.measurement.meter if genset.measurement else None
    if genset.running or not name or not (state := profiles[name].breaker or profiles[name].running):
        return genset
    bit = RegisterBit(url=meters[name].url, unit=meters[name].unit, **state.model_dump(exclude={"invert"}))
    return genset.model_copy(update={"running": RunningBit(modbus=bit, invert=state.invert)})


def _reference_problems(site: Site) -> Iterator[str]:
    pmus, ders = [pmu.name for pmu in site.pmus], [der.name for der in site.ders]
    meters = [meter.name for meter in site.meters] + [genset.name for genset in site.gensets if not genset.meter]
    devices = [meter.name for meter in site.modbus_meters]
    for table, names in (("pmu", pmus), ("meter", devices), ("der", ders), ("genset and load_bus", meters)):
        yield from (f"{table}: the name '{name}' is used {n} times" for name, n in Counter(names).items() if n > 1)
    for place in filter(None, (*site.gensets, *site.load_buses, site.tie)):
        if place.beside not in (None, *ders):
            yield f"{place.name}: beside: no DER is named '{place.beside}'{nearest(str(place.beside), ders)}"
    if site.tie and site.tie.breaker not in [b.name for b in site.breakers] + [None] * bool(site.permissive):
        yield "tie.breaker: name a [[breaker]], or leave it out and have a [permissive], to show that it has closed"
    for bit in (signal.digital for signal in site.signals if signal.digital):
        if not pmus:
            yield f"digital: the site has no [[pmu]] to send '{bit.channel}'; read this bit with modbus instead"
        elif bit.pmu and bit.pmu not in pmus:
            yield f"digital.pmu: no [[pmu]] is named '{bit.pmu}'{nearest(bit.pmu, pmus)}"
    low, high = site.orders.frequency_range_hz(site.nominal_hz)
    least, most = OrderSettings().frequency_range_hz(site.nominal_hz)
    if not least <= low <= site.nominal_hz <= high <= most:
        yield f"orders: frequency_min_hz and frequency_max_hz must enclose nominal_hz, within {least:g} to {most:g}"
    users: dict[object, str] = {}
    for der in site.ders:
        for name in der.neighbours:
            if name not in ders or name == der.name:
                yield f"der[{der.name}].neighbours: no other DER is named '{name}'"
        if site.breakers and der.zone is None:
            yield f"der[{der.name}].zone: every DER needs a zone once the site has a [[breaker]]"
        # A table that was copied for the next DER and not finished.
        inverter, measurement = der.inverter, der.measurement
        if (first := users.setdefault((inverter.url, inverter.unit), der.name)) != der.name:
            yield f"der[{der.name}].inverter: {first} has the same inverter, at the same url and unit"
        channels = (measurement.pmu, measurement.station, measurement.current)
        if measurement.current and (first := users.setdefault(channels, der.name)) != der.name:
            yield f"der[{der.name}].measurement: {first} has the same current channels"


def _instrument_problems(site: Site, profiles: Mapping[str, MeterProfile]) -> Iterator[str]:
    known = {"pmu": [pmu.name for pmu in site.pmus], "meter": [meter.name for meter in site.modbus_meters]}
    # Each key, what it names, and whether that is the power of a genset or a DER.
    uses = [(f"der[{der.name}].measurement.", der.measurement, "der") for der in site.ders if not der.measurement.own]
    uses += [(f"der[{der.name}].frequency.", der.frequency, "") for der in site.ders if der.frequency]
    uses += [(f"{each.name}: ", each.measurement, "genset") for each in site.gensets if each.measurement]
    uses += [
        (f"{bus.name}: ", bus.measurement, "") for bus in (*site.load_buses, *(site.tie.sides() if site.tie else ()))
    ]
    taken: set[str] = set()
    for key, point, source in uses:
        table, name = ("meter", point.meter) if point.pmu is None else ("pmu", point.pmu)
        if name is None:
            yield f"{key}meter: missing; name a [[meter]] or a [[pmu]]"
        elif name not in known[table]:
            yield f"{key}{table}: no [[{table}]] is named '{name}'{nearest(name, known[table])}"
        elif table == "meter" and source != "genset" and name in profiles and profiles[name].kind == "genset":
            yield f"{key}meter: '{name}' is a genset's controller, which does not see the bus while its set is off"
        elif table == "meter" and source:
            if name in taken:
                yield f"{key}meter: '{name}' already gives the power of another DER or genset"
            taken.add(name)
    for der, inverter in zip(site.ders, site.inverters(), strict=True):
        if der.measurement.own:
            readings = Device(inverter, load_profile(der.inverter.profile), USUAL_S).expected_map().readings
            if lacking := sorted(({"voltage"} if der.frequency else {"voltage", "frequency"}) - readings.keys()):
                yield f"der[{der.name}].measurement: missing, and its profile reads no {' or '.join(lacking)}"
