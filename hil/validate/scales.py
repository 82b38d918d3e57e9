"""The sizes, times and tolerances of a site's tests. They follow from its files, and from no run."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from edge.site.file import Site
from edge.site.meters import AXES
from firmware_bridge.modbus.device import Device, load_device
from hil.devices.meters.settings import Instrument
from hil.metrics.figures import SETTLED_HZ, SETTLED_PU, WINDOW_S
from hil.plant.build import steady_state
from hil.plant.elements import Load
from hil.scenario.instruments import instrument, misreading, reading_steps
from hil.validate.subject import Subject, frequency_place
from hil.verdict.harm.margins import LASTING_S, MEAN_S

STEP_PU = 0.2  # the usual load step, of the DERs' rating
RESUME_S = 3.0  # to notice that a fault has gone and to ramp back in, besides the site file's own waits
LOOPS = 6.0  # an integral loop with a safe gain has a time constant of two of its lags, and settles in three of those
MOST_PU = 0.04  # added to the settled band, this is the edge of range A of ANSI C84.1
NEAR_END_PCT = 10.0  # from an end of a battery's or a genset's range: the controller may be sparing it
LONGEST_S = 60.0  # of any one wait
BORNE = 0.5  # of its timer: the silence that an inverter that trips must be brought through


@dataclass(frozen=True, slots=True)
class Scales:
    load: Load | None  # the largest that is on from the start
    step_kva: complex  # negative where the DERs have more room downwards
    loop_s: float  # from a change in the plant to the setpoint's effect on it, by the slowest path
    settle_s: float
    hold_s: float  # of a fault: long enough for harm to last, and for a dead controller's setpoints to expire
    expiry_s: float  # until the last inverter is back on its own setpoints
    reverting: tuple[str, ...]  # the DERs that go back to droop when their setpoints stop
    borne_s: dict[str, float]  # for those that trip instead: the longest silence that a fault may cause
    frequency_hz: float  # the error that counts as restored
    voltage_pu: float
    widened: dict[str, str]  # for each of these that is not the usual one: how it differs, and why


def scales_of(subject: Subject) -> Scales:
    base, site, spec = subject.base, subject.site, subject.spec
    loops_s, expiries_s = [], [0.0]
    more_hz, more_pu = [(0.0, "")], [(0.0, "")]  # what is added to each limit, with the reason
    devices = {inverter.name: load_device(inverter, site.control.period_s) for inverter in site.inverters()}
    for der, claimed in zip(spec.ders, site.ders, strict=True):
        device, model = devices[der.name], base.inverters.of(der.name)
        source = frequency_place(claimed, subject.measured)
        droop_hz = der.droop.rated_hz(der.rating_kva, spec.nominal_hz)
        droop_pu = der.droop.rated_pu(der.rating_kva, der.voltage_v)
        ramps = (
            (100, model.ramp_pct_per_s),
            (droop_hz, model.ramp_hz_per_s),
            (droop_pu * der.voltage_v, model.ramp_v_per_s),
        )
        rated_ramp_s = max((span / rate for span, rate in ramps if rate), default=0.0)
        seeing_s = max(_seeing_s(subject, der.name), _seeing_s(subject, source))
        acting_s = device.interval_s + model.delay_s + sum(model.lags_s) + 1 / der.power_filter_rad_s
        loops_s.append(seeing_s + acting_s + STEP_PU * rated_ramp_s / 2)
        if math.isfinite(device.reversion_s):
            expiries_s.append(device.reversion_s + 100 / model.revert_pct_per_s + acting_s)
        step_hz = model.step_hz or droop_hz * (model.step_pct or 0) / 100
        step_pu = (model.step_v or 0) / der.voltage_v or droop_pu * (model.step_pct or 0) / 100
        misread_pu = abs(misreading(instrument(base, der.name), site, claimed.measurement).voltage - 1)
        read_hz = reading_steps(base, site, source).get("frequency", 0.0)
        read_pu = reading_steps(base, site, der.name).get("voltage", 0.0) / der.voltage_v
        coarse = f"the setpoints of {der.name} move in steps"
        of_hz = {coarse: step_hz, f"{source}'s frequency is read in steps": _hidden(read_hz, SETTLED_HZ)}
        of_pu = {coarse: step_pu, f"{der.name}'s voltage is read in steps": _hidden(read_pu, SETTLED_PU)}
        of_pu[f"{der.name}'s voltage reads {100 * misread_pu:.2g} % off"] = misread_pu
        for more, causes, most in ((more_hz, of_hz, math.inf), (more_pu, of_pu, MOST_PU)):
            more.append((min(sum(causes.values()), most), " and ".join(why for why in causes if causes[why])))
    steering, given = site.steering, "the site file lets the controller give up that much"
    given_hz = spec.nominal_hz * steering.frequency_pct / 100
    loads_kw = {diesel.name: diesel.p_kw for diesel in spec.diesels}  # to which nominal frequency brings a set on droop
    for genset in (genset for genset in site.gensets if genset.measurement and genset.governor == "droop"):
        load_pct = 100 * loads_kw[genset.name] / genset.rating_kva
        if not genset.min_load_pct + NEAR_END_PCT < load_pct < genset.max_load_pct - NEAR_END_PCT:
            why = f"{given} to keep {genset.name} within its load limits (steering.frequency_pct)"
            more_hz.append((given_hz, why))
    for der in spec.ders if steering.batteries else ():
        if (
            der.battery
            and not steering.empty_pct + NEAR_END_PCT < der.battery.soc_pct < steering.full_pct - NEAR_END_PCT
        ):
            more_hz.append(
                (given_hz, f"{given} for {der.name}, which is nearly full or empty (steering.frequency_pct)")
            )
    for bus in site.load_buses:
        more_pu.append((steering.der_voltage_pct / 100, f"{given} to hold {bus.name} (steering.der_voltage_pct)"))
    (extra_hz, why_hz), (extra_pu, why_pu) = (max(more, key=lambda each: each[0]) for more in (more_hz, more_pu))
    limit_hz, limit_pu = round(SETTLED_HZ + extra_hz, 3), round(SETTLED_PU + extra_pu, 4)
    widened = {}
    if limit_hz > SETTLED_HZ:
        widened["frequency_hz"] = f"The limit on frequency is {limit_hz:g} Hz, not {SETTLED_HZ:g} Hz, as {why_hz}."
    if limit_pu > SETTLED_PU:
        widened["voltage_pu"] = (
            f"The limit on voltage is {100 * limit_pu:g} %, not {100 * SETTLED_PU:g} %, as {why_pu}."
        )
    machines_s = max((diesel.governor_s + diesel.regulator_s / 2 for diesel in spec.diesels), default=0.0)
    settle_s = RESUME_S + site.safety.resume_s + site.control.start_after_s + LOOPS * max(loops_s) + machines_s
    # What a genset's controller or a load's meter shows is waited for once, since no quick loop runs through it.
    refreshes_s = {name: each.refresh_s for name, each in base.instruments.items()}
    settle_s += max((refresh_s for name, refresh_s in refreshes_s.items() if name not in devices), default=0.0)
    if refreshes_s:
        slowest = max(refreshes_s, key=refreshes_s.__getitem__)
        widened["settle_s"] = (
            f"The site has {math.ceil(min(settle_s, LONGEST_S))} s to be restored. That allows for the readings of "
            f"{slowest}, which are renewed only every {refreshes_s[slowest]:g} s."
        )
    borne_s = {name: BORNE * each.reversion_s for name, each in devices.items() if each.profile.silence == "trip"}
    if silences := " ".join(_silences(devices, borne_s)):
        widened["hold_s"] = silences
    load = max((load for load in spec.loads if not load.motor), key=lambda load: load.p_kw, default=None)
    expiry_s = min(max(expiries_s), LONGEST_S)
    return Scales(
        load=load,
        step_kva=_step_kva(subject, load),
        loop_s=max(loops_s),
        settle_s=math.ceil(min(settle_s, LONGEST_S)),
        hold_s=math.ceil(max(LASTING_S + MEAN_S + max(loops_s), expiry_s + WINDOW_S, min(settle_s, LONGEST_S))),
        expiry_s=round(expiry_s, 1),
        reverting=tuple(name for name, each in devices.items() if each.profile.silence == "revert"),
        borne_s=borne_s,
        frequency_hz=limit_hz,
        voltage_pu=limit_pu,
        widened=widened,
    )


def held_axes(site: Site, running: Collection[str]) -> dict[str, str]:
    """Why an axis is left to a genset or to droop alone while these sets run. No test asks that it is restored."""
    held = {axis: why for axis in AXES if (why := site.control.why_unregulated(axis))}
    for genset in site.gensets:
        seen = bool(genset.running or genset.measurement)
        for axis, may_hold in zip(AXES, genset.may_hold, strict=True):
            if may_hold and (genset.name in running or not seen):
                held.setdefault(axis, genset.why_held(axis, seen))
    return held


def _seeing_s(subject: Subject, name: str) -> float:
    """From a change at this place until the controller has it, at worst."""
    device, hz = instrument(subject.base, name), subject.spec.nominal_hz
    if isinstance(device, Instrument):
        return device.mean_s / 2 + device.refresh_s
    return device.window(hz) / 2 + device.latency_s + 1 / device.rate(hz)


def _hidden(step: float, band: float) -> float:
    """The error that rounding can hide. The usual band has room for a step of half its size."""
    return step / 2 if step > band / 2 else 0.0


def _silences(devices: dict[str, Device], borne_s: dict[str, float]) -> Iterator[str]:
    if holding := [name for name, each in devices.items() if each.profile.silence == "hold"]:
        yield f"A dead controller's last setpoint stays in {', '.join(holding)}, so no test asks that it expires."
    if borne_s:
        yield (
            f"Silence trips {', '.join(borne_s)}. So faults that cause it last half of the timer, from "
            f"{min(borne_s.values()):g} s, and only controller-kill shows what a longer one does."
        )


def _step_kva(subject: Subject, load: Load | None) -> complex:
    """At most half of the DERs' room, since a restored frequency puts all of a step on them."""
    if load is None:
        return 0j
    spec, circuit = subject.spec, steady_state(subject.spec)
    island = circuit.islands()
    near = island[circuit.inverters["bus"]] == island[circuit.bus_index[load.bus]]
    up = down = rating = 0.0
    for der, claimed, record, joined in zip(spec.ders, subject.site.ders, circuit.inverters, near, strict=True):
        if joined and der.running:
            p_kw, q_kvar = (float(record[key]) * circuit.base_kva for key in "pq")
            most = math.sqrt(max(der.rating_kva**2 - q_kvar**2, 0))
            charge, discharge = (der.battery.charge_kw, der.battery.discharge_kw) if der.battery else (None, None)
            up += min(most, claimed.p_range_kw[1], math.inf if discharge is None else discharge) - p_kw
            down += p_kw + min(most, -claimed.p_range_kw[0], math.inf if charge is None else charge)
            rating += der.rating_kva
    up, down = (min(STEP_PU * rating, room / 2) for room in (up, min(down, load.p_kw)))
    p_kw = up if up >= down / 2 else -down
    return complex(p_kw, p_kw * max(-1, min(load.q_kvar / (load.p_kw or math.inf), 1)))
