"""What a PMU or a meter measures at one place, against the inverter there, the other DERs and the site file."""

import cmath
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from edge.commissioning.findings import Finding, failed, passed, power_words, skipped, warned
from edge.commissioning.metering import LIGHT_LOAD, Metered, same_power, tolerance_va
from edge.sensing.witness import TOLERANCE
from edge.site.file import Der, Site
from edge.site.guards import STRAY
from edge.site.meters import GensetMeter, Meter

LOWEST_PU, LOWEST_AT_A_LOAD_PU, HIGHEST_PU = 0.85, 0.75, 1.15
OVERLOAD = 1.5  # of the rating; no source gives more for long
BY_STEPS = "`--active` compares it with the inverters' steps"
_SLIPS = {
    math.sqrt(3): "line-to-line volts, where line to neutral is meant",
    1 / math.sqrt(3): "a division by √3 too many",
    math.sqrt(2): "peak values, where RMS is meant",
    0.001: "kilovolts",
}
_TURNS = {120: "each CT is on the next phase's input", 60: "each CT is reversed and on the next phase's input"}


class Comparison:
    def __init__(self, site: Site, place: Der | Meter, metered: Metered, inverters: Mapping[str, Metered]) -> None:
        """`inverters` has their plausible readings, by DER."""
        self._site, self._place, self._metered = site, place, metered
        self._witness = inverters.get(place.name) if isinstance(place, Der) and not place.measurement.own else None
        self._others = [(der, inverters[der.name]) for der in site.ders if der is not place and der.name in inverters]
        self._live = [(der, other) for der, other in self._others if other.voltage_v > 0]
        meter = next((meter for meter in site.modbus_meters if meter.name == place.measurement.meter), None)
        self._corrections = meter or place.measurement  # the table that has its ratios and its sign
        self._kind, self._table = ("meter", f" in meter[{meter.name}]") if meter else ("PMU", "")
        reverse = str(not self._corrections.reverse_current).lower()
        self._reversal = f"turn the CTs round, or set reverse_current = {reverse}{self._table}"
        self._voltage_pu = metered.voltage_v / place.voltage_v
        self._voltage = f"{metered.voltage_v:.5g} V line to line, or {self._voltage_pu:.3f} pu"

    def findings(self, phases_right: bool) -> Iterator[Finding]:
        """In order, since each mistake spoils the checks after it."""
        scaling = self._scaling() if phases_right else skipped("scaling", "put the phases right first")
        yield from (scaling, self.frequency())
        if not isinstance(self._place, Der | GensetMeter):  # the controller uses no other place's power
            return
        if scaling.result in ("fail", "skip"):
            yield from (skipped(each, "put the phases and the voltage right first") for each in ("polarity", "power"))
        elif math.isnan(self._metered.power_va.real):
            yield from (skipped(each, "no current is measured") for each in ("polarity", "power"))
        elif self._witness and self._witness.has_power:
            yield from self._against(self._witness, 1000 * self._place.rating_kva)
        else:
            yield from self._unwitnessed(1000 * self._place.rating_kva)

    def voltage_among_others(self) -> Finding:
        """A feeder's own drop hides a small error."""
        if not (others := [other.voltage_v / der.voltage_v for der, other in self._live]):
            return passed("scaling", self._voltage)
        detail = f"{self._voltage}; the inverters elsewhere read {min(others):.3f} to {max(others):.3f} pu"
        if min(others) - STRAY.limit <= self._voltage_pu <= max(others) + STRAY.limit:
            return passed("scaling", detail)
        fix = "unless a long feeder or a tap explains that, check voltage_v and the VT ratio"
        return warned("scaling", detail, fix)

    def frequency(self) -> Finding:
        hz, witness = self._metered.frequency_hz, self._witness

        def differs(other: Metered) -> bool:
            return abs(hz - other.frequency_hz) > TOLERANCE[0] / math.tau + (self._metered.step_hz + other.step_hz) / 2

        if witness and witness.frequency_hz and differs(witness):
            fix = "check that both are on the same bus, the frequency's scale in each profile, and a PMU's clock"
            return failed("frequency", f"{hz:.3f} Hz, but the inverter reads {witness.frequency_hz:.3f} Hz", fix)
        if not abs(hz / self._site.nominal_hz - 1) < 0.05:
            detail = f"{hz:.3f} Hz, but nominal_hz is {self._site.nominal_hz}"
            return failed("frequency", detail, "check nominal_hz, and the load on the island")
        if not witness and self._live and all(differs(other) for _, other in self._live):
            der, other = self._live[0]
            fix = "unless the site is split or this set is off the bus, check the frequency's scale in its profile"
            return warned("frequency", f"{hz:.3f} Hz, but {der.name} reads {other.frequency_hz:.3f} Hz", fix)
        return passed("frequency", f"{hz:.3f} Hz")

    def _scaling(self) -> Finding:
        place, volts = self._place, self._metered.voltage_v
        witness_v = self._witness.voltage_v if self._witness and self._witness.voltage_v > 0 else None
        detail = f"{self._voltage}; the inverter reads {witness_v:.5g} V" if witness_v else self._voltage
        lowest_pu = LOWEST_PU if isinstance(place, Der | GensetMeter) else LOWEST_AT_A_LOAD_PU
        in_range = lowest_pu <= self._voltage_pu <= HIGHEST_PU
        if in_range and not witness_v:
            return self.voltage_among_others()
        if witness_v and abs(volts - witness_v) <= TOLERANCE[1] * place.voltage_v:
            fix = f"the two agree, so is voltage_v = {place.voltage_v:g} this bus's nominal?"
            return passed("scaling", detail) if in_range else failed("scaling", detail, fix)
        return failed("scaling", detail, self._rescaling(volts / (witness_v or place.voltage_v)))

    def _rescaling(self, factor: float) -> str:
        """The fix for a voltage that is `factor` times the true one."""
        if not factor > 0:
            return f"check that the {self._kind}'s voltage inputs are connected, and live"
        slip = next((size for size in _SLIPS if abs(factor / size - 1) < 0.06), None)
        ratio = f"voltage_ratio = {self._corrections.voltage_ratio / (slip or factor):.4g}{self._table}"
        if slip:  # a meter's ratio would also scale its powers, which are likely right
            cure = "check the meter's wiring mode and profile" if self._kind == "meter" else f"set {ratio}"
            return f"this looks like {_SLIPS[slip]}; {cure}"
        fix = f"check the VT ratio in the {self._kind}, or set it from the VT's nameplate: about {ratio}"
        if factor < 0.2 and len(self._place.measurement.voltage) == 1:
            fix += ". Or two phases are swapped at the PMU, or this channel is not the positive sequence"
        return fix

    def _unwitnessed(self, rating_va: float) -> Iterator[Finding]:
        """A battery may absorb power, but an engine does not."""
        power_va, is_set = self._metered.power_va, isinstance(self._place, GensetMeter)
        why = BY_STEPS if is_set else "the inverter gives no power to compare with"
        absorbs = f"seems to absorb {-power_va.real / 1000:.1f} kW"
        if power_va.real < -LIGHT_LOAD * rating_va and is_set:
            yield failed("polarity", f"the set {absorbs}", f"unless it is truly being motored, {self._reversal}")
        elif power_va.real < -LIGHT_LOAD * rating_va:
            yield warned("polarity", f"the DER {absorbs}", f"unless it is charging, {self._reversal}")
        elif is_set and power_va.real > LIGHT_LOAD * rating_va:
            yield passed("polarity", "the power flows out of the set")
        else:
            yield skipped("polarity", "there is too little load to tell" if is_set else why)
        words = power_words(power_va)
        if abs(power_va.real) > OVERLOAD * rating_va or abs(power_va) > OVERLOAD * rating_va:
            yield failed("power", f"{words} is far above the rating", "check the CT ratio and rating_kva")
        else:
            yield skipped("power", f"{words}; {why}")

    def _against(self, witness: Metered, rating_va: float) -> tuple[Finding, Finding]:
        metered, theirs = self._metered, witness.power_va
        if not metered.has_power:  # a meter without Q is judged by its P
            metered = replace(metered, power_va=complex(metered.power_va.real, theirs.imag))
        ours, light_va = metered.power_va, LIGHT_LOAD * rating_va
        both = f"the {self._kind} has {power_words(ours)}, and the inverter {power_words(theirs)}"
        if max(abs(ours), abs(theirs)) < light_va:
            fix = f"check again with at least {light_va / 1000:.3g} kVA on this DER"
            return warned("polarity", "there is too little load to tell", fix), skipped("power", both)
        if same_power(metered, witness, rating_va):
            return passed("polarity", "the current flows as the inverter says"), passed("power", both)
        if fix := ". Or ".join(self._turns(ours, theirs, tolerance_va(metered, witness, rating_va))):
            return failed("polarity", both, fix), skipped("power", "put the polarity right first")
        factor = abs(theirs) / max(abs(ours), 1e-9)
        ratio = f"current_ratio = {self._corrections.current_ratio * factor:.3g}{self._table}"
        fix = f"check the CT ratio in the {self._kind}, or set it from the CT's nameplate: about {ratio}"
        if factor > 20:
            fix = f"look for CTs that are shorted or in the wrong order. Else {fix}"
        alike = [der.name for der, other in self._others if same_power(metered, other, 1000 * der.rating_kva)]
        if names := " or ".join(alike[:4]):
            fix = f"that is the power of {names}, so {self._kind}s or inverters may be crossed. Else {fix}"
        elif min(abs(ours), abs(theirs)) > light_va and abs(cmath.phase(ours / theirs)) > 0.15:
            fix = "check that the CTs carry this inverter's current alone, and that url and unit lead to this inverter"
        return skipped("polarity", "put the power right first"), failed("power", both, fix)

    def _turns(self, ours: complex, theirs: complex, tolerance: float) -> Iterator[str]:
        """Each mistake of sign or of phase that would turn the inverter's power into the instrument's."""
        if abs(ours + theirs) <= tolerance:
            yield f"the current is reversed: {self._reversal}"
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
            yield f"the current is reversed: {self._reversal}"
        elif turn_deg and abs(angle_deg - turn_deg) < 6 and abs(abs(ours) - abs(theirs)) <= tolerance:
            cause = _TURNS.get(abs(turn_deg), "a delta-wye transformer or a line-to-line VT shifts the phase")
            fix = f"the current is turned by {-turn_deg}°, as when {cause}: rewire it"
            shift_deg = (self._place.measurement.current_shift_deg + turn_deg + 180) % 360 - 180
            yield f"{fix}, or set current_shift_deg = {shift_deg:g}" if self._kind == "PMU" else fix
