"""Checks of one inverter: whether it answers, what it is, and whether it can be controlled safely."""

import math
from collections.abc import Iterator, Mapping

from akooc._files.errors import LinkError
from edge.commissioning.findings import REACHABILITY, Finding, failed, passed, power_words, skipped, warned
from edge.commissioning.metering import Metered
from edge.site.file import Der, Site
from edge.site.guards import Range
from firmware_bridge.modbus.probe import Probe, WrongDevice

NAMEPLATE = 0.02  # how far the site file may be from the device's own figures
# How far from its droop line an inverter may read: of its rating, and for its meter's error.
OFF_DROOP, METER_HZ, METER_PU = 0.05, 0.02, 0.01
LONG_REVERSION_S = 10.0
NAMEPLATE_FIRST = "put the nameplate right first"
_PROFILE_FIX = "compare the profile's address base, type, word order and scale with the maker's register map"


def check_inverter(
    site: Site, der: Der, found: Probe | LinkError, own: Metered | None, everyone: Mapping[str, Probe | LinkError]
) -> Iterator[Finding]:
    if isinstance(found, WrongDevice):
        yield passed(REACHABILITY, "it answers")
        yield failed("identity", str(found), f"name the right profile and unit, or {_PROFILE_FIX}")
    elif isinstance(found, LinkError):
        yield failed(REACHABILITY, str(found), "check url and unit, and that Modbus is switched on in the inverter")
    else:
        yield passed(REACHABILITY, "it answers")
        yield _identity(der, found, everyone)
        yield (nameplate := _nameplate(site, der, found))
        yield _latency(found)
        yield _rate(site, found)
        if nameplate.result == "fail":
            yield from (skipped(check, NAMEPLATE_FIRST) for check in ("readings", "control", "droop"))
        else:
            yield from (_readings(site, der, found, own), _control(found), _droop(site, der, found, own))


def implausible(site: Site, der: Der, own: Metered) -> list[str]:
    """The readings that no working inverter of this size could give. One that is stopped may read zero."""
    wrong = [power_words(own.power_va)] if abs(own.power_va) > Range.power * 1000 * der.rating_kva else []
    if own.frequency_hz and abs(own.frequency_hz / site.nominal_hz - 1) > 2 * Range.frequency_pu:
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


def _latency(found: Probe) -> Finding:
    detail = f"it answers in {1000 * found.round_trip_s:.1f} ms, of {1000 * found.timeout_s:.0f} ms allowed"
    if found.round_trip_s < 0.7 * found.timeout_s:
        return passed("latency", detail)
    slow = round(2 * found.round_trip_s, 2)
    fix = f"if the device is that slow, set timeout_s = {slow:g} and min_interval_s = {slow:g} in its [der.inverter]"
    return (failed if found.round_trip_s > found.timeout_s else warned)("latency", detail, fix)


def _rate(site: Site, found: Probe) -> Finding:
    if found.pace_s <= site.control.period_s:
        return passed("rate", f"it is set to get a setpoint in every cycle of {1000 * site.control.period_s:g} ms")
    return passed("rate", f"it is set to get a setpoint every {1000 * found.pace_s:g} ms, which the law allows for")


def _readings(site: Site, der: Der, found: Probe, own: Metered | None) -> Finding:
    if not found.readings.running:
        return warned("readings", "it says that it is not running", "start it, and check again")
    if own is None or not (own.has_power or math.isfinite(own.voltage_v)):
        fix = "add its measurement registers to the profile, so that a faulty PMU can be told from a true change"
        return warned("readings", "it offers none", fix)
    if wrong := implausible(site, der, own):
        return failed("readings", f"it reads {', '.join(wrong)}, which does not fit the site file", _PROFILE_FIX)
    parts = [power_words(own.power_va)] if own.has_power else []
    parts += [f"{v:.5g} {unit}" for v, unit in ((own.voltage_v, "V"), (own.frequency_hz, "Hz")) if math.isfinite(v)]
    return passed("readings", ", ".join(parts))


def _control(found: Probe) -> Finding:
    if found.lacks:
        fix = "switch that on in the device, or use a profile of the maker's own registers"
        return failed("control", f"it lacks {'; '.join(found.lacks)}", fix)
    if found.reversion_s > LONG_REVERSION_S:
        lasts = "for ever" if math.isinf(found.reversion_s) else f"for {found.reversion_s:g} s"
        fix = "give the profile a heartbeat or a reversion timer of a few seconds"
        return warned("control", f"the last setpoint of a dead controller would stay {lasts}", fix)
    return passed("control", f"by its profile, it reverts {found.reversion_s:g} s after the last setpoint")


def _droop(site: Site, der: Der, found: Probe, own: Metered | None) -> Finding:
    """One operating point cannot tell a wrong droop from a wrong setpoint, but it shows that one of them is wrong."""
    if own is None or not (own.has_power and found.readings.running) or implausible(site, der, own):
        return skipped("droop", "there are no readings to go by")
    rating, droop = der.rating_kva, der.droop
    hz_per_kw = droop.rated_rad_s(rating, site.nominal_hz) / math.tau / rating
    pu_per_kvar = droop.rated_pu(rating, der.voltage_v) / rating
    off_hz = math.nan if droop.angle_rad else own.frequency_hz - site.nominal_hz  # an angle droop holds no offset
    axes = (
        ("p_kw", own.power_va.real / 1000 + off_hz / hz_per_kw, der.fallback_p_kw, METER_HZ / hz_per_kw),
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
    # Where its setpoints are switched off, the driver reports the fallback values, which say nothing new.
    read_back = (found.setpoint.p_w / 1000, found.setpoint.q_var / 1000) if found.setpoint else ()
    for (key, now, stated, meter), read in zip(axes, read_back, strict=False):
        if not math.isclose(read, stated) and abs(now - read) > slack + meter:
            detail = f"its setpoint reads back as {key} = {read:.4g}, but its readings imply {now:.1f}"
            return failed("droop", detail, "check the unit, scale and sign of the profile's setpoint, and the droop")
    if off := [f"fallback_{key} = {now:.1f}" for key, now, stated, meter in axes if abs(now - stated) > slack + meter]:
        fix = f"look both up in the inverter. If the droop is right and no controller runs, set {' and '.join(off)}"
        return warned("droop", "its readings do not lie on the droop line through the fallback setpoints", fix)
    if abs(off_hz) < 2 * METER_HZ:
        return skipped("droop", "no frequency droop shows at nominal frequency; check again under another load")
    return passed("droop", "its readings lie on the droop line through the fallback setpoints")
