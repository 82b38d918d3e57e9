"""Where the site file's claims differ from the plant file's truth."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from edge.site.file import Der
from firmware_bridge.modbus.device import load_device
from firmware_bridge.modbus.meter_profile import load_meter_profile
from firmware_bridge.modbus.profile import AnyQuantity, Commands, load_profile
from hil.plant.build import initial_setpoints
from hil.plant.elements import Inverter
from hil.plant.site import site_tables
from hil.scenario.instruments import instrument, misreading
from hil.validate.meters import Meters
from hil.validate.subject import Subject
from hil.validate.wiring import profile_name

SAME = 0.02  # figures that differ by less than this share are the same, as far as nameplates and transformers go
GRAVE_VOLTAGE = 0.05  # a voltage that reads further off is restored to outside range A of ANSI C84.1
GRAVE_RATIO = 1.5  # of a current or a setpoint's scale: no tolerance, but a wrong tap or unit
GRAVE_DEG = 20.0  # between voltage and current; the least that a wrong phase or winding gives is 30


@dataclass(frozen=True, slots=True)
class Difference:
    text: str
    change: str
    grave: bool  # a mistake, whatever the tests show


def differences(subject: Subject) -> list[Difference]:
    site, spec = subject.site, subject.spec
    found = []
    if site.nominal_hz != spec.nominal_hz:
        text = f"The site file says {site.nominal_hz} Hz, and the plant runs at {spec.nominal_hz} Hz."
        found.append(Difference(text, "Correct nominal_hz.", True))
    if site.permissive is None and spec.grids:
        text = f"The plant can be tied to {spec.grids[0].name}, and the site file has no permissive."
        found.append(Difference(text, "Add a [permissive] that is on while the site is an island.", False))
    if (permissive := subject.base.site.get("permissive")) and permissive["invert"]:
        text = "The permissive is inverted, so control would run on the grid and stop in the island."
        found.append(Difference(text, "Remove invert from [permissive].", True))
    for breaker in subject.base.site["breaker"]:
        if breaker["invert"]:
            text = f"The bit of the breaker {breaker['name']} is inverted, so it reads open while it is closed."
            found.append(Difference(text, "Remove invert from that [[breaker]].", True))
    found += _sources(subject)
    for claimed, true in zip(site.ders, spec.ders, strict=True):
        found += [*_setpoints(claimed, subject), *_nameplate(claimed, true, subject)]
    for name in subject.measured:
        found += _metering(name, subject)
    found += [*_polling(subject), *_fallbacks(subject)]
    return sorted(found, key=lambda difference: not difference.grave)


def _sources(subject: Subject) -> Iterator[Difference]:
    site, listed = subject.site, {genset.name: genset for genset in subject.site.gensets}
    if not site.control.all_sources_listed:
        text = "The site file does not say that every source is listed, so as it stands it writes no setpoint."
        yield Difference(text, "The tests ran as if it had all_sources_listed = true under [control]. Add that.", False)
    for true in site_tables(subject.spec).get("genset", ()):
        if (genset := listed.get(name := true["name"])) is None:
            yield Difference(f"The site file leaves out the diesel set {name}.", f"Add a [[genset]] for {name}.", True)
            continue
        for key, holding in (("governor", "isochronous"), ("regulator", "constant-voltage")):
            if (claimed := getattr(genset, key)) not in (None, true[key]):
                text = f"The {key} of {name} is {true[key]}, and the site file says {claimed}."
                yield Difference(text, f"Correct {key} of {name}.", true[key] == holding)
    for table in subject.base.site["genset"]:
        if table.get("running", {}).get("invert"):
            text = f"The running bit of {table['name']} is inverted, so the set counts as stopped while it runs."
            yield Difference(text, "Remove invert from that bit.", True)


def _setpoints(der: Der, subject: Subject) -> Iterator[Difference]:
    device = subject.base.inverters.of(der.name)
    claimed, true = (load_profile(name).setpoint for name in (der.inverter.profile, device.profile))
    file = Path(profile_name(der.inverter.profile)).name
    if _registers(claimed) != _registers(true):
        text = f"{der.name} has the registers of the profile {Path(device.profile).name}, and not those of {file}."
        yield Difference(text, "Name the inverter's real profile in both files.", True)
        return
    factors = [device.p_scale, device.q_scale]
    for index, (ours, theirs) in enumerate(zip(claimed.axes, true.axes, strict=True) if claimed and true else ()):
        factors[index] *= _worth(theirs, der) / _worth(ours, der)
    for axis, factor in zip(("active", "reactive"), factors, strict=True):
        if factor < 0:
            text = f"The {axis}-power setpoint of {der.name} has the wrong sign: the inverter does the opposite."
            change = f"Correct invert under [setpoint] in the profile {file}."
            if "profile" not in str(subject.spec.inverters):
                change += " If the inverter does count that way, name that profile under [inverters] in the plant file."
            yield Difference(text, change, True)
        elif abs(factor - 1) > SAME:
            text = f"{der.name} gives {factor:.3g} times the {axis} power that its profile asks for."
            yield Difference(text, f"Correct the setpoint's unit or scale in the profile {file}.", _far(factor))


def _registers(points: Commands | None) -> list[tuple[type, int, int]]:
    """Tells one map from another, whatever number its manual counts the addresses from."""
    axes = points.axes if points else []
    return [(type(axis), axis.address - axes[0].address, axis.size) for axis in axes]


def _worth(axis: AnyQuantity, der: Der) -> float:
    """Of one count, in W or var; or in proportion, for a frequency or a voltage."""
    unit = {"k": 1e3, "M": 1e6, "%": 10 * der.rating_kva}.get(axis.unit[0], 1.0)
    return axis.scale * unit * (-1 if axis.invert else 1)


def _metering(name: str, subject: Subject) -> Iterator[Difference]:
    claimed = subject.measured[name]
    if not (claimed.pmu or name in subject.base.instruments):  # it shares another's meter
        return
    voltage, current, off_deg = misreading(instrument(subject.base, name), subject.site, claimed)

    def correct(key: str) -> str:
        if claimed.own:
            return f"Correct [readings] in the profile of {name}, or give it a [[meter]]."
        where = f"the [[meter]] {claimed.meter}" if claimed.meter else f"the measurement of {name}"
        table = "[meters]" if claimed.meter else "wiring"
        return f"Correct {key} in {where}, or state the instrument's own under {table} in the plant file."

    if abs(voltage - 1) > SAME:
        text = f"The voltage of {name} reads {voltage:.3g} times its true value."
        yield Difference(text, correct("voltage_ratio"), abs(voltage - 1) > GRAVE_VOLTAGE)
    if not (claimed.has_power and name in (*subject.spec.names("der"), *subject.spec.names("diesel"))):
        return
    if abs(current - 1) > SAME:
        text = f"The current of {name} reads {current:.3g} times its true value."
        yield Difference(text, correct("current_ratio"), _far(current))
    if off_deg > 180 - GRAVE_DEG:
        text = f"The measured power of {name} has the wrong sign: its current is reversed."
        yield Difference(text, correct("reverse_current"), True)
    elif off_deg > GRAVE_DEG:
        text = f"The current of {name} reads {off_deg:.0f}° off its voltage."
        yield Difference(text, correct("current_shift_deg or voltage_shift_deg"), True)


def _polling(subject: Subject) -> Iterator[Difference]:
    site, instruments, claimed_s = subject.site, subject.base.instruments, {}
    for der, inverter in zip(site.ders, site.inverters(), strict=True):
        if der.measurement.own:
            claimed_s[der.name] = load_device(inverter, site.control.period_s).refresh_s
    for name, meter in Meters(site, subject.measured).at.items():
        claimed, true = load_meter_profile(meter.profile), load_meter_profile(by := instruments[name].by)
        claimed_s[name] = meter.refresh_s or claimed.refresh_s
        if any(getattr(claimed, key) != getattr(true, key) for key in ("sunspec", "word_order", "readings")):
            text = f"The meter of {name} has the registers of {Path(by).stem}, and not of {Path(meter.profile).stem}."
            yield Difference(text, "Name the meter's real profile in both files.", True)
    for name, refresh_s in claimed_s.items():
        if _far(refresh_s / (true_s := instruments[name].refresh_s)):
            text = f"The readings of {name} are renewed every {true_s:g} s, and the site file says {refresh_s:g} s."
            yield Difference(text, f"Correct refresh_s for {name}.", False)


def _fallbacks(subject: Subject) -> Iterator[Difference]:
    """An inverter that does not revert by itself is sent its fallback in place of its own setpoints."""
    for der, own in zip(subject.site.ders, initial_setpoints(subject.spec), strict=True):
        p_kw, q_kvar = own.p_w / 1000, own.q_var / 1000
        apart_kva = abs(complex(der.fallback_p_kw - p_kw, der.fallback_q_kvar - q_kvar))
        if apart_kva > SAME * der.rating_kva and load_profile(der.inverter.profile).silence != "revert":
            text = (
                f"{der.name} is left at its fallback of {der.fallback_p_kw:g} kW and {der.fallback_q_kvar:g} kvar, "
                f"and droop alone has {p_kw:.3g} kW and {q_kvar:.3g} kvar."
            )
            yield Difference(text, f"Make fallback_p_kw and fallback_q_kvar of {der.name} fit the plant file.", False)


def _nameplate(claimed: Der, true: Inverter, subject: Subject) -> Iterator[Difference]:
    name, hz = claimed.name, subject.spec.nominal_hz
    ratio = claimed.rating_kva / true.rating_kva
    if abs(ratio - 1) > SAME:
        text = f"{name} is rated {true.rating_kva:g} kVA, and the site file says {claimed.rating_kva:g}."
        yield Difference(text, f"Correct rating_kva of {name}. To use less of it, set p_max_kw.", ratio > 1)
    if abs(claimed.voltage_v / true.voltage_v - 1) > SAME:
        text = f"{name} runs at {true.voltage_v:g} V, and the site file says {claimed.voltage_v:g}."
        yield Difference(
            text, f"Correct voltage_v of {name}.", abs(claimed.voltage_v / true.voltage_v - 1) > GRAVE_VOLTAGE
        )
    kva, volts = true.rating_kva, true.voltage_v
    for what, factor in (
        ("frequency", claimed.droop.rated_rad_s(kva, hz) / true.droop.rated_rad_s(kva, hz)),
        ("voltage", claimed.droop.rated_pu(kva, volts) / true.droop.rated_pu(kva, volts)),
    ):
        if abs(factor - 1) > SAME:
            text = f"The site file gives {name} {factor:.3g} times its true {what} droop."
            yield Difference(text, f"Copy the droop of {name} from the inverter's settings.", False)


def _far(factor: float) -> bool:
    return not 1 / GRAVE_RATIO <= factor <= GRAVE_RATIO
