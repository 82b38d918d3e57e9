"""Checks of one inverter: whether it answers, what it is, and whether it can be controlled safely."""

import math
from collections.abc import Iterator

import numpy as np

from akooc._files.errors import LinkError
from edge.commissioning.control import check_control, check_limits, check_setpoints
from edge.commissioning.findings import PROFILE_FIX, REACHABILITY, Finding, failed, passed, power_words, skipped, warned
from edge.commissioning.metering import Metered
from edge.commissioning.refresh import check_refresh
from edge.commissioning.survey import Polled, Survey
from edge.site.file import Der, Site
from edge.site.guards import FREQUENCY_RANGE, POWER_RANGE
from firmware_bridge.modbus.meter_probe import MeterProbe
from firmware_bridge.modbus.probe import Probe, WrongDevice

NAMEPLATE = 0.02  # how far the site file may be from the device's own figures
# How far from its droop line an inverter may read: of its rating, and for its meter's error.
OFF_DROOP, METER_HZ, METER_PU = 0.05, 0.02, 0.01
GROSS = 0.05  # of the rating, beyond that
NAMEPLATE_FIRST = "put the nameplate right first"


def check_inverter(site: Site, der: Der, polled: Polled[Probe], survey: Survey) -> Iterator[Finding]:
    found, table = polled.probe, "its [der.inverter]"
    if isinstance(found, LinkError):
        yield from check_reach(found, table)
        return
    nameplate, own = _nameplate(site, der, found), polled.metered
    yield from check_reach(None if nameplate.result == "fail" else polled.unreached, table)
    yield from (_identity(site, found, survey), nameplate)
    yield from (check_latency(found, polled.dropped, table), _rate(site, found))
    if nameplate.result == "fail":
        yield from (skipped(check, NAMEPLATE_FIRST) for check in ("readings", "control", "droop"))
    else:
        yield from (_readings(site, der, found, own), check_control(der, found), check_limits(der, found))
        yield from () if found.lacks else (check_setpoints(site, der, found),)
        yield _droop(site, der, found, own, polled.commanded)
    yield check_refresh(polled.readings, found.readings.resolution.refresh_s, table, polled.relied_on, survey.swing_hz)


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


def _identity(site: Site, found: Probe, survey: Survey) -> Finding:
    if not found.identity:
        return skipped("identity", "its profile has no register that names the device")
    for der, other in zip(site.ders, (polled.probe for polled in survey.inverters), strict=True):
        if found.serial and other is not found and isinstance(other, Probe) and other.identity == found.identity:
            fix = "two addresses may lead to one device, as when a gateway ignores the unit number; check url and unit"
            return failed("identity", f"{found.identity} is also the inverter of {der.name}", fix)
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


def _readings(site: Site, der: Der, found: Probe, own: Metered) -> Finding:
    if not found.readings.running:
        return warned("readings", "it says that it is not running", "start it, and check again")
    if not (own.has_power or math.isfinite(own.voltage_v)):
        fix = "add its measurement registers to the profile, so that a faulty meter can be told from a true change"
        return (failed if der.measurement.own else warned)("readings", "it offers none", fix)
    if der.measurement.own and math.isnan(own.voltage_v + (0 if der.frequency else own.frequency_hz)):
        return failed("readings", 'it gives "no value" for its voltage or frequency', "give this DER a [[meter]]")
    if wrong := implausible(site, der, own):
        return failed("readings", f"it reads {', '.join(wrong)}, which does not fit the site file", PROFILE_FIX)
    parts = [power_words(own.power_va)] if own.has_power else []
    parts += [f"{v:.5g} {unit}" for v, unit in ((own.voltage_v, "V"), (own.frequency_hz, "Hz")) if math.isfinite(v)]
    return passed("readings", ", ".join(parts))


def _droop(site: Site, der: Der, found: Probe, own: Metered, commanded: bool) -> Finding:
    """One operating point cannot tell a wrong droop from a wrong setpoint, but it shows that one of them is wrong."""
    off_hz = math.nan if der.droop.angle_rad else own.frequency_hz - site.nominal_hz  # an angle droop holds no offset
    meter_hz = max(METER_HZ, own.step_hz)
    # Each array has P in kW, and Q in kvar.
    keys, stiffness = ("p_kw", "q_kvar"), der.rating_kva / np.array(der.droop_pu(site.nominal_hz))
    power = np.array([own.power_va.real, own.power_va.imag]) / 1000
    fallback = np.array([der.fallback_p_kw, der.fallback_q_kvar])
    implied = power + stiffness * (off_hz / site.nominal_hz, own.voltage_v / der.voltage_v - 1)
    error = OFF_DROOP * der.rating_kva + own.unrest_va / 1000 + stiffness * (meter_hz / site.nominal_hz, METER_PU)
    known, beyond = np.flatnonzero(np.isfinite(implied)), abs(implied - fallback) - error
    if not (own.has_power and found.readings.running and known.size) or implausible(site, der, own):
        return skipped("droop", "there are no readings to go by")
    says = "its readings imply " + " and ".join(f"{keys[k]} = {implied[k]:.1f} ± {error[k]:.1f}" for k in known)
    if commanded:
        return skipped("droop", f"{says}, but a controller is running, so its own setpoints may not be in force")
    for k, read in enumerate((found.setpoint.p_w / 1000, found.setpoint.q_var / 1000) if found.setpoint else ()):
        # Where its setpoints are switched off, the driver reports the fallback values, which say nothing new.
        if not math.isclose(read, fallback[k]) and abs(implied[k] - read) > error[k]:
            detail = f"its setpoint reads back as {keys[k]} = {read:.4g}, but {says}"
            return failed("droop", detail, "check the unit, scale and sign of the profile's setpoint, and the droop")
    if on := [name for name in found.switched_on if not name.startswith("PF")]:
        fix = f"if no controller runs, write 0 to {' and '.join(on)}, and check again"
        return warned("droop", f"{says}, but it is under remote control, which hides its own setpoints", fix)
    if values := " and ".join(f"fallback_{keys[k]} = {implied[k]:.1f}" for k in known if beyond[k] > 0):
        gross = site.control.mode == "control" and (beyond > GROSS * der.rating_kva).any()
        detail = f"{says}, which is not on the droop line through the fallback setpoints"
        fix = f"look both up in the inverter. If the droop is right and no controller runs, set {values}"
        if math.hypot(*np.where(beyond > 0, implied, fallback)) > der.rating_kva:
            fix = f"no setpoint within its {der.rating_kva:g} kVA explains that; check droop, voltage_v and nominal_hz"
        return (failed if gross else warned)("droop", detail, fix)
    if abs(off_hz) < 2 * meter_hz:
        return skipped("droop", f"no frequency droop shows at nominal frequency, though {says}; try another load")
    return passed("droop", f"{says}, which lies on the droop line through the fallback setpoints")
