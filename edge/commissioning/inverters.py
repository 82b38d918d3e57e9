"""Checks of one inverter: whether it answers, what it is, and whether it can be controlled safely."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from akooc._files.errors import LinkError
from edge.commissioning.control import check_control, check_limits, check_setpoints
from edge.commissioning.findings import REACHABILITY, Finding, failed, passed, power_words, skipped, warned
from edge.commissioning.metering import Metered
from edge.site.file import Der, Site
from edge.site.guards import FREQUENCY_RANGE, POWER_RANGE
from firmware_bridge.modbus.meter_probe import MeterProbe
from firmware_bridge.modbus.probe import Probe, WrongDevice
from firmware_bridge.modbus.profile import load_profile

NAMEPLATE = 0.02  # how far the site file may be from the device's own figures
# How far from its droop line an inverter may read: of its rating, and for its meter's error.
OFF_DROOP, METER_HZ, METER_PU = 0.05, 0.02, 0.01
GROSS = 0.05  # of the rating, beyond that
TABLE = "its [der.inverter]"
NAMEPLATE_FIRST = "put the nameplate right first"
PROFILE_FIX = "compare the profile's address base, type, word order and scale with the maker's register map"


@dataclass(frozen=True, slots=True)
class Driven:
    """How a device fared with the controller's own driver."""

    unreached: str | None = None  # why it never came online
    dropped: str | None = None  # why it went offline again
    commanded: bool = False  # a controller is running


def check_inverter(
    site: Site,
    der: Der,
    found: Probe | LinkError,
    own: Metered | None,
    everyone: Mapping[str, Probe | LinkError],
    driven: Driven,
) -> Iterator[Finding]:
    if isinstance(found, LinkError):
        yield from check_reach(found, TABLE)
    else:
        nameplate = _nameplate(site, der, found)
        yield from check_reach(None if nameplate.result == "fail" else driven.unreached, TABLE)
        yield from (_identity(der, found, everyone), nameplate)
        yield from (check_latency(found, driven.dropped, TABLE), _rate(site, found))
        if nameplate.result == "fail":
            yield from (skipped(check, NAMEPLATE_FIRST) for check in ("readings", "control", "droop"))
        else:
            yield from (_readings(site, der, found, own), _control(der, found), _limits(der, found))
            yield from () if found.lacks else (check_setpoints(site, der, found),)
            yield _droop(site, der, found, own, driven.commanded)


def check_reach(trouble: LinkError | str | None, table: str) -> Iterator[Finding]:
    """`trouble` is a patient reader's error, or else why the controller's driver got no reply."""
    if isinstance(trouble, WrongDevice):
        yield passed(REACHABILITY, "it answers")
        yield failed("identity", str(trouble), f"name the right profile and unit, or {PROFILE_FIX}")
    elif isinstance(trouble, LinkError):
        yield failed(REACHABILITY, str(trouble), "check url and unit, and that Modbus is switched on in the device")
    elif trouble:
        fix = f"raise timeout_s in {table} or the profile's request_gap_s, and look for a second Modbus client"
        yield failed(REACHABILITY, f"it answers a patient reader, but not the controller: {trouble}", fix)
    else:
        yield passed(REACHABILITY, "it answers")


def implausible(site: Site, der: Der, own: Metered) -> list[str]:
    """The readings that no working inverter of this size could give. One that is stopped may read zero."""
    wrong = [power_words(own.power_va)] if abs(own.power_va) > POWER_RANGE.limit * 1000 * der.rating_kva else []
    if own.frequency_hz and abs(own.frequency_hz / site.nominal_hz - 1) > 2 * FREQUENCY_RANGE.limit:
        wrong.append(f"{own.frequency_hz:.4g} Hz")
    if own.voltage_v and abs(own.voltage_v / der.voltage_v - 1) > 0.35:
        wrong.append(f"{own.voltage_v:.4g} V")
    return wrong


def _identity(der: Der, found: Probe, everyone: Mapping[str, Probe | LinkError]) -> Finding:
    if not found.identity:
        return skipped("identity", "its profile has no register that names the device")
    twins = [n for n, o in everyone.items() if n != der.name and isinstance(o, Probe) and o.identity == found.identity]
    if found.serial and twins:
        fix = "two addresses may lead to one device, as when a gateway ignores the unit number; check url and unit"
        return failed("identity", f"{found.identity} is also the inverter of {twins[0]}", fix)
    return passed("identity", found.identity)


def _nameplate(site: Site, der: Der, found: Probe) -> Finding:
    figures = (
        ("rating_kva", der.rating_kva, found.rating_va and found.rating_va / 1000, "kVA"),
        ("voltage_v", der.voltage_v, found.nominal_v, "V"),
        ("nominal_hz", site.nominal_hz, found.nominal_hz, "Hz"),
    )
    stated = [(key, ours, theirs, unit) for key, ours, theirs, unit in figures if theirs]
    if not stated:
        return skipped("nameplate", "the device does not state its ratings")
    # A voltage may be stated from line to neutral.
    apart = [f for f in stated if all(abs(k * f[2] / f[1] - 1) > NAMEPLATE for k in (1, 3**0.5 if f[3] == "V" else 1))]
    if not apart:
        return passed("nameplate", ", ".join(f"{theirs:g} {unit}" for _, _, theirs, unit in stated))
    detail = "; ".join(f"it says {theirs:g} {unit}, and {key} is {ours:g}" for key, ours, theirs, unit in apart)
    fix = "set " + " and ".join(f"{key} = {theirs:g}" for key, _, theirs, _ in apart)
    derated = all(key == "rating_kva" and ours < theirs for key, ours, theirs, _ in apart)
    fix += "; to hold it below its rating, use p_max_kw" if derated else ""
    return (warned if derated else failed)("nameplate", detail, f"{fix}. Or this is another DER's inverter")


def _control(der: Der, found: Probe) -> Finding:
    if questions := load_profile(der.inverter.profile).ask:
        fix = "copy the profile, and delete from ask each question that the maker has confirmed"
        return failed("control", f"it is only read, until its maker has answered: {' '.join(questions)}", fix)
    return check_control(found)


def _limits(der: Der, found: Probe) -> Finding:
    if found.capability and found.capability.problem:
        return warned("limits", f"a figure cannot be used: {found.capability.problem}", PROFILE_FIX)
    return check_limits(der, found)


def check_latency(found: Probe | MeterProbe, dropped: str | None, table: str) -> Finding:
    detail = f"it answers in {1000 * found.round_trip_s:.1f} ms, of {1000 * found.timeout_s:.0f} ms allowed"
    if dropped and found.round_trip_s < 0.7 * found.timeout_s:
        fix = f"raise timeout_s in {table}, and check the link and the other units on it"
        return failed("latency", f"{detail}, but the controller's driver lost it: {dropped}", fix)
    if found.round_trip_s < 0.7 * found.timeout_s:
        return passed("latency", detail)
    slow = round(2 * found.round_trip_s, 2)
    pace = f" and min_interval_s = {slow:g}" if isinstance(found, Probe) else ""
    fix = f"if the device is that slow, set timeout_s = {slow:g}{pace} in {table}"
    return (failed if found.round_trip_s > found.timeout_s else warned)("latency", detail, fix)


def _rate(site: Site, found: Probe) -> Finding:
    if found.pace_s <= site.control.period_s:
        return passed("rate", f"it is set to get a setpoint in every cycle of {1000 * site.control.period_s:g} ms")
    return passed("rate", f"it is set to get a setpoint every {1000 * found.pace_s:g} ms, which the law allows for")


def _readings(site: Site, der: Der, found: Probe, own: Metered | None) -> Finding:
    if not found.readings.running:
        return warned("readings", "it says that it is not running", "start it, and check again")
    if own is None or not (own.has_power or math.isfinite(own.voltage_v)):
        fix = "add its measurement registers to the profile, so that a faulty meter can be told from a true change"
        return (failed if der.measurement.own else warned)("readings", "it offers none", fix)
    if der.measurement.own and math.isnan(own.voltage_v + (0 if der.frequency else own.frequency_hz)):
        return failed("readings", 'it gives "no value" for its voltage or frequency', "give this DER a [[meter]]")
    if wrong := implausible(site, der, own):
        return failed("readings", f"it reads {', '.join(wrong)}, which does not fit the site file", PROFILE_FIX)
    parts = [power_words(own.power_va)] if own.has_power else []
    parts += [f"{v:.5g} {unit}" for v, unit in ((own.voltage_v, "V"), (own.frequency_hz, "Hz")) if math.isfinite(v)]
    return passed("readings", ", ".join(parts))


def _droop(site: Site, der: Der, found: Probe, own: Metered | None, commanded: bool) -> Finding:
    """One operating point cannot tell a wrong droop from a wrong setpoint, but it shows that one of them is wrong."""
    if own is None or not (own.has_power and found.readings.running) or implausible(site, der, own):
        return skipped("droop", "there are no readings to go by")
    rating, droop = der.rating_kva, der.droop
    hz_per_kw = droop.rated_rad_s(rating, site.nominal_hz) / math.tau / rating
    pu_per_kvar = droop.rated_pu(rating, der.voltage_v) / rating
    off_hz = math.nan if droop.angle_rad else own.frequency_hz - site.nominal_hz  # an angle droop holds no offset
    meter_hz = max(METER_HZ, own.step_hz)
    axes = (
        ("p_kw", own.power_va.real / 1000 + off_hz / hz_per_kw, der.fallback_p_kw, meter_hz / hz_per_kw),
        (
            "q_kvar",
            own.power_va.imag / 1000 + (own.voltage_v / der.voltage_v - 1) / pu_per_kvar,
            der.fallback_q_kvar,
            METER_PU / pu_per_kvar,
        ),
    )
    if not any(math.isfinite(implied) for _, implied, _, _ in axes):
        return skipped("droop", "there are no readings to go by")
    slack = OFF_DROOP * rating + own.unrest_va / 1000
    implied = "its readings imply " + " and ".join(
        f"{key} = {now:.1f} ± {slack + meter:.1f}" for key, now, _, meter in axes if math.isfinite(now)
    )
    # Where its setpoints are switched off, the driver reports the fallback values, which say nothing new.
    read_back = (found.setpoint.p_w / 1000, found.setpoint.q_var / 1000) if found.setpoint else ()
    for (key, now, stated, meter), read in zip(axes, read_back, strict=False):
        if not commanded and not math.isclose(read, stated) and abs(now - read) > slack + meter:
            detail = f"its setpoint reads back as {key} = {read:.4g}, but {implied}"
            return failed("droop", detail, "check the unit, scale and sign of the profile's setpoint, and the droop")
    if commanded:
        return skipped("droop", f"{implied}, but a controller is running, so its own setpoints may not be in force")
    if on := [name for name in found.switched_on if not name.startswith("PF")]:
        fix = f"if no controller runs, write 0 to {' and '.join(on)}, and check again"
        return warned("droop", f"{implied}, but it is under remote control, which hides its own setpoints", fix)
    if off := {
        key: (now, abs(now - stated) - meter) for key, now, stated, meter in axes if abs(now - stated) > slack + meter
    }:
        values = " and ".join(f"fallback_{key} = {now:.1f}" for key, (now, _) in off.items())
        gross = site.control.mode == "control" and any(by > slack + GROSS * rating for _, by in off.values())
        detail = f"{implied}, which is not on the droop line through the fallback setpoints"
        fix = f"look both up in the inverter. If the droop is right and no controller runs, set {values}"
        return (failed if gross else warned)("droop", detail, fix)
    if abs(off_hz) < 2 * meter_hz:
        return skipped("droop", f"no frequency droop shows at nominal frequency, though {implied}; try another load")
    return passed("droop", f"{implied}, which lies on the droop line through the fallback setpoints")
