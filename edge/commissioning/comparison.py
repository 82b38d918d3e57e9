"""What a PMU or a meter measures at one place, against the inverter there, the other DERs and the site file."""

import cmath
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from edge.commissioning.findings import Finding, failed, passed, power_words, skipped, warned
from edge.commissioning.metering import LIGHT_LOAD, Metered, same_power, tolerance_va
from edge.sensing.witness import TOLERANCE
from edge.site.file import Der, Site
from edge.site.guards import STRAY
from edge.site.meters import GensetMeter, Measurement, Meter
from firmware_bridge.modbus.meters import MeterSettings

LOWEST_PU, LOWEST_AT_A_LOAD_PU, HIGHEST_PU = 0.85, 0.75, 1.15
OVERLOAD = 1.5  # of the rating; no source gives more for long
BY_STEPS = "`--active` compares it with the inverters' steps"
COARSE_HZ = 0.05  # a register's step
_SLIPS = {
    math.sqrt(3): "line-to-line volts, where line to neutral is meant",
    1 / math.sqrt(3): "a division by √3 too many",
    math.sqrt(2): "peak values, where RMS is meant",
    0.001: "kilovolts",
}
_ALONE = (
    "it is measured only by itself, so an error in the scale of its voltage or power goes unseen, here and in "
    "operation. Compare its readings once with a portable meter"
)


@dataclass(frozen=True, slots=True)
class Instrument:
    metered: Metered
    corrections: Measurement | MeterSettings  # the table that has its ratios and its sign

    @property
    def kind(self) -> str:
        return "PMU" if isinstance(self.corrections, Measurement) else "meter"

    def setting(self, text: str) -> str:
        return text if isinstance(self.corrections, Measurement) else f"{text} in meter[{self.corrections.name}]"

    @property
    def reversal(self) -> str:
        key = f"reverse_current = {str(not self.corrections.reverse_current).lower()}"
        return f"turn the CTs round, or set {self.setting(key)}"


def compare(
    site: Site, place: Der | Meter, found: Instrument, inverters: Mapping[str, Metered], phases_right: bool
) -> Iterator[Finding]:
    """In order, since each mistake spoils the checks after it. `inverters` has their plausible readings, by DER."""
    metered, own = found.metered, inverters.get(place.name) if isinstance(place, Der) else None
    scale = (
        _scaling(site, place, found, own, inverters)
        if phases_right
        else skipped("scaling", "put the phases right first")
    )
    yield from (scale, _frequency(site, place, metered, own, inverters))
    if not isinstance(place, Der | GensetMeter):  # the controller uses no other place's power
        return
    if scale.result in ("fail", "skip"):
        yield from (skipped(check, "put the phases and the voltage right first") for check in ("polarity", "power"))
    elif math.isnan(metered.power_va.real):
        yield from (skipped(check, "no current is measured") for check in ("polarity", "power"))
    elif isinstance(place, GensetMeter) or own is None or not own.has_power:
        yield from _unwitnessed(place, found)
    else:
        if not metered.has_power:  # a meter without Q is judged by its P
            found = replace(found, metered=replace(metered, power_va=complex(metered.power_va.real, own.power_va.imag)))
        yield from _against_inverter(site, place, found, own, inverters)


def compare_alone(site: Site, der: Der, inverters: Mapping[str, Metered]) -> Iterator[Finding]:
    """For a DER that runs on its inverter's readings."""
    if (own := inverters.get(der.name)) and own.voltage_v > 0:
        yield _voltage_among(site, der, own, inverters)
        yield from [_frequency(site, der, own, None, inverters)] if math.isfinite(own.frequency_hz) else ()
    yield skipped("witness", _ALONE)


def check_resolution(step_hz: float, finer: str | None) -> Finding:
    """Of the frequency that a DER is steered on. `finer` names a meter that would do."""
    if step_hz < COARSE_HZ:
        return passed("resolution", f"its frequency comes {f'in steps of {step_hz:g} Hz' if step_hz else 'as a float'}")
    detail = (
        f"its frequency comes in steps of {step_hz:g} Hz, which is too coarse to steer on. The controller then "
        f"restores by the power alone, and cannot correct an error of under {step_hz / 2:g} Hz"
    )
    key = f'frequency = {{ meter = "{finer or "NAME"}" }}'
    return warned("resolution", detail, f"give this DER {key}: a finer meter, or a PMU, that is always in its island")


def _peers(site: Site, place: Der | Meter, inverters: Mapping[str, Metered]) -> list[tuple[Der, Metered]]:
    pairs = [(der, inverters[der.name]) for der in site.ders if der is not place and der.name in inverters]
    return [(der, metered) for der, metered in pairs if metered.voltage_v > 0]


def _voltage_words(place: Der | Meter, metered: Metered) -> str:
    return f"{metered.voltage_v:.5g} V line to line, or {metered.voltage_v / place.voltage_v:.3f} pu"


def _voltage_among(site: Site, place: Der | Meter, metered: Metered, inverters: Mapping[str, Metered]) -> Finding:
    """A feeder's own drop hides a small error."""
    detail, pu = _voltage_words(place, metered), metered.voltage_v / place.voltage_v
    if not (others := [other.voltage_v / der.voltage_v for der, other in _peers(site, place, inverters)]):
        return passed("scaling", detail)
    detail += f"; the inverters elsewhere read {min(others):.3f} to {max(others):.3f} pu"
    if min(others) - STRAY.limit <= pu <= max(others) + STRAY.limit:
        return passed("scaling", detail)
    return warned("scaling", detail, "unless a long feeder or a tap explains that, check voltage_v and the VT ratio")


def _scaling(
    site: Site, place: Der | Meter, found: Instrument, own: Metered | None, inverters: Mapping[str, Metered]
) -> Finding:
    volts, reference_v = found.metered.voltage_v, own.voltage_v if own and own.voltage_v > 0 else math.nan
    detail = _voltage_words(place, found.metered)
    detail += f"; the inverter reads {reference_v:.5g} V" if reference_v > 0 else ""
    lowest_pu = LOWEST_PU if isinstance(place, Der | GensetMeter) else LOWEST_AT_A_LOAD_PU
    apart_pu = abs(volts - reference_v) / place.voltage_v
    if lowest_pu <= volts / place.voltage_v <= HIGHEST_PU and not apart_pu > TOLERANCE[0]:
        return passed("scaling", detail) if reference_v > 0 else _voltage_among(site, place, found.metered, inverters)
    if apart_pu <= TOLERANCE[0]:
        return failed("scaling", detail, f"the two agree, so is voltage_v = {place.voltage_v:g} this bus's nominal?")
    factor = volts / (reference_v if reference_v > 0 else place.voltage_v)
    if not factor > 0:
        return failed("scaling", detail, f"check that the {found.kind}'s voltage inputs are connected, and live")
    slip = next((size for size in _SLIPS if abs(factor / size - 1) < 0.06), None)
    ratio = found.setting(f"voltage_ratio = {found.corrections.voltage_ratio / (slip or factor):.4g}")
    if slip and found.kind == "meter":  # its ratio would also scale its powers, which are likely right
        return failed("scaling", detail, f"this looks like {_SLIPS[slip]}; check the meter's wiring mode and profile")
    if slip:
        return failed("scaling", detail, f"this looks like {_SLIPS[slip]}; set {ratio}")
    fix = f"check the VT ratio in the {found.kind}, or set it from the VT's nameplate: about {ratio}"
    if factor < 0.2 and len(place.measurement.voltage) == 1:
        fix += ". Or two phases are swapped at the PMU, or this channel is not the positive sequence"
    return failed("scaling", detail, fix)


def _frequency(
    site: Site, place: Der | Meter, metered: Metered, own: Metered | None, inverters: Mapping[str, Metered]
) -> Finding:
    def differs(other: Metered) -> bool:
        rounding_hz = (metered.step_hz + other.step_hz) / 2
        return abs(metered.frequency_hz - other.frequency_hz) > TOLERANCE[1] / math.tau + rounding_hz

    detail = f"{metered.frequency_hz:.3f} Hz"
    if own and own.frequency_hz and differs(own):
        fix = "check that both are on the same bus, the frequency's scale in each profile, and a PMU's clock"
        return failed("frequency", f"{detail}, but the inverter reads {own.frequency_hz:.3f} Hz", fix)
    if not abs(metered.frequency_hz / site.nominal_hz - 1) < 0.05:
        return failed("frequency", detail, "check nominal_hz, and the load on the island")
    if own is None and (peers := _peers(site, place, inverters)) and all(differs(other) for _, other in peers):
        fix = "unless the site is split or this set is off the bus, check the frequency's scale in its profile"
        return warned("frequency", f"{detail}, but {peers[0][0].name} reads {peers[0][1].frequency_hz:.3f} Hz", fix)
    return passed("frequency", detail)


def _unwitnessed(place: Der | GensetMeter, found: Instrument) -> Iterator[Finding]:
    """A battery may absorb power, but an engine does not."""
    power_va, rating_va, is_set = found.metered.power_va, 1000 * place.rating_kva, isinstance(place, GensetMeter)
    why = BY_STEPS if is_set else "the inverter gives no power to compare with"
    absorbs = f"seems to absorb {-power_va.real / 1000:.1f} kW"
    if power_va.real < -LIGHT_LOAD * rating_va and is_set:
        yield failed("polarity", f"the set {absorbs}", f"unless it is truly being motored, {found.reversal}")
    elif power_va.real < -LIGHT_LOAD * rating_va:
        yield warned("polarity", f"the DER {absorbs}", f"unless it is charging, {found.reversal}")
    elif is_set and power_va.real > LIGHT_LOAD * rating_va:
        yield passed("polarity", "the power flows out of the set")
    else:
        yield skipped("polarity", "there is too little load to tell" if is_set else why)
    if abs(power_va.real) > OVERLOAD * rating_va or abs(power_va) > OVERLOAD * rating_va:
        yield failed("power", f"{power_words(power_va)} is far above the rating", "check the CT ratio and rating_kva")
    else:
        yield skipped("power", f"{power_words(power_va)}; {why}")


def _against_inverter(
    site: Site, der: Der, found: Instrument, own: Metered, inverters: Mapping[str, Metered]
) -> Iterator[Finding]:
    rating_va, theirs, ours = 1000 * der.rating_kva, own.power_va, found.metered.power_va
    both = f"the {found.kind} has {power_words(ours)}, and the inverter {power_words(theirs)}"
    if max(abs(ours), abs(theirs)) < LIGHT_LOAD * rating_va:
        fix = f"check again with at least {LIGHT_LOAD * der.rating_kva:.3g} kVA on this DER"
        yield warned("polarity", "there is too little load to tell", fix)
        yield skipped("power", both)
        return
    if same_power(found.metered, own, rating_va):
        yield from (passed("polarity", "the current flows as the inverter says"), passed("power", both))
        return
    if fix := ". Or ".join(_turns(found, ours, theirs, tolerance_va(found.metered, own, rating_va))):
        yield from (failed("polarity", both, fix), skipped("power", "put the polarity right first"))
        return
    factor = abs(theirs) / max(abs(ours), 1e-9)
    ratio = found.setting(f"current_ratio = {found.corrections.current_ratio * factor:.3g}")
    fix = f"check the CT ratio in the {found.kind}, or set it from the CT's nameplate: about {ratio}"
    if factor > 20:
        fix = f"look for CTs that are shorted or in the wrong order. Else {fix}"
    rest = [other for other in site.ders if other is not der and other.name in inverters]
    if others := [o.name for o in rest if same_power(found.metered, inverters[o.name], 1000 * o.rating_kva)]:
        fix = (
            f"that is the power of {' or '.join(others[:4])}, so {found.kind}s or inverters may be crossed. Else {fix}"
        )
    elif min(abs(ours), abs(theirs)) > LIGHT_LOAD * rating_va and abs(cmath.phase(ours / theirs)) > 0.15:
        fix = "check that the CTs carry this inverter's current alone, and that url and unit are this DER's inverter"
    yield from (skipped("polarity", "put the power right first"), failed("power", both, fix))


def _turns(found: Instrument, ours: complex, theirs: complex, tolerance: float) -> Iterator[str]:
    """Each mistake of sign or of phase that would turn the inverter's power into the instrument's."""
    if abs(ours + theirs) <= tolerance:
        yield f"the current is reversed: {found.reversal}"
        yield "the profile counts charging as positive, and does not say so"
        return
    for mirrored, what in ((theirs.conjugate(), "reactive"), (-theirs.conjugate(), "active")):
        if abs(ours - mirrored) <= tolerance:
            yield f"the sign of the {what} power differs: check that sign in the profile, for setpoints too"
    if not 0.1 < abs(ours) / max(abs(theirs), 1e-9) < 10:
        return
    angle_deg = math.degrees(cmath.phase(ours / theirs))
    turn_deg = 30 * round(angle_deg / 30)
    if abs(turn_deg) == 180:
        yield f"the current is reversed: {found.reversal}"
    elif turn_deg and abs(angle_deg - turn_deg) < 6 and abs(abs(ours) - abs(theirs)) <= tolerance:
        causes = {120: "each CT is on the next phase's input", 60: "each CT is reversed and on the next phase's input"}
        cause = causes.get(abs(turn_deg), "a delta-wye transformer or a line-to-line VT shifts the phase")
        fix = f"the current is turned by {-turn_deg}°, as when {cause}: rewire it"
        if isinstance(found.corrections, Measurement):
            fix += (
                f", or set current_shift_deg = {(found.corrections.current_shift_deg + turn_deg + 180) % 360 - 180:g}"
            )
        yield fix
