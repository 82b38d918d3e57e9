"""Checks of whether an inverter can do what the controller will ask of it."""

import math

from edge.commissioning.findings import PROFILE_FIX, Finding, capability_words, failed, passed, skipped, warned
from edge.site.file import Der, Site
from firmware_bridge.modbus.probe import Probe
from firmware_bridge.modbus.profile import load_profile

LONG_REVERSION_S = 10.0
COARSE, TOO_COARSE = 0.02, 0.2  # one step of a setpoint, as a share of the rating
ROUNDING = 0.01  # of the rating


def check_control(der: Der, found: Probe) -> Finding:
    if questions := load_profile(der.inverter.profile).ask:
        fix = "copy the profile, and delete from ask each question that the maker has confirmed"
        return failed("control", f"it is only read, until its maker has answered: {' '.join(questions)}", fix)
    if found.lacks:
        fix = "switch that on in the device, or use a profile of the maker's own registers"
        return failed("control", f"it lacks {'; '.join(found.lacks)}", fix)
    if found.forming is False:
        fix = "put it in its grid-forming mode; if it changes by itself, check again while the site is islanded"
        return failed("control", "it says that it is grid following, and the controller moves a forming droop", fix)
    if rivals := [name for name in found.switched_on if name.startswith("PF")]:
        fix = "switch it off in the device, unless its manual says that VarSet comes first"
        return warned("control", f"{rivals[0]} is on, so a fixed power factor may overrule the Q setpoint", fix)
    if found.latches:
        fix = "switch its watchdog off or to reverting, or plan to clear the fault after each stop"
        detail = f"it latches a fault {found.reversion_s:g} s after the controller ends, however that ends"
        return warned("control", detail, fix)
    if found.reversion_s > LONG_REVERSION_S:
        lasts = "for ever" if math.isinf(found.reversion_s) else f"for {found.reversion_s:g} s"
        fix = "give the profile a heartbeat or a reversion timer of a few seconds"
        return warned("control", f"the last setpoint of a dead controller would stay {lasts}", fix)
    return passed("control", f"by its profile, it reverts {found.reversion_s:g} s after the last setpoint")


def check_limits(der: Der, found: Probe) -> Finding:
    stated = found.capability
    if stated is None:
        return skipped("limits", "the device states none")
    if stated.problem:
        return warned("limits", f"a figure cannot be used: {stated.problem}", PROFILE_FIX)
    p_kw, q_kvar = min(stated.discharge_w, stated.apparent_va) / 1000, min(stated.inject_var, stated.apparent_va) / 1000
    low_kw, low_kvar = (-min(size, stated.apparent_va) / 1000 for size in (stated.charge_w, stated.absorb_var))
    (p_min, p_max), (q_min, q_max) = der.p_range_kw, der.q_range_kvar
    ends = (
        ("p_max_kw", p_kw, p_max - p_kw),
        ("p_min_kw", low_kw, low_kw - p_min),
        ("q_max_kvar", q_kvar, q_max - q_kvar),
        ("q_min_kvar", low_kvar, low_kvar - q_min),
    )
    if tighter := [f"{key} = {end + 0.0:.4g}" for key, end, excess in ends if excess > ROUNDING * der.rating_kva]:
        fix = f"the controller keeps within them. If they are lasting, set {' and '.join(tighter)}"
        return warned("limits", f"it can give less than the site file allows: {capability_words(stated)}", fix)
    return passed("limits", capability_words(stated))


def check_setpoints(site: Site, der: Der, found: Probe) -> Finding:
    """How finely and how fast they move."""
    steps = [step / 1000 for step in found.steps]
    detail = f"they move in steps of {steps[0]:.3g} kW and {steps[1]:.3g} kvar" if any(steps) else "they are floats"
    coarse = "that is the least error in sharing. A steeper droop makes a frequency or voltage step finer"
    if max(steps) > TOO_COARSE * der.rating_kva:
        return failed("setpoints", detail, f"check the profile's scale; {coarse}")
    needed = site.safety.ramp_pct_per_s
    if slow := [f"{name} is {rate:g} % a second" for name, rate in found.ramps_pct_per_s.items() if rate < needed]:
        fix = f"raise it in the device to {needed:g} or more, or expect frequency and voltage to recover that slowly"
        return warned("setpoints", f"it limits their ramps: {', '.join(slow)}", fix)
    if max(steps) > COARSE * der.rating_kva:
        return warned("setpoints", detail, coarse)
    return passed("setpoints", detail)
