"""The registers that an emulated inverter holds when it starts."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

from firmware_bridge.modbus import sunspec
from firmware_bridge.modbus.device import Device
from firmware_bridge.modbus.inverters import Inverter
from firmware_bridge.modbus.points import Flag, Point, Registers, Text, first_address, put
from firmware_bridge.modbus.register_map import Limit, RegisterMap
from firmware_bridge.modbus.sunspec_models import Chain, Model
from hil.devices.inverters.settings import InverterModel
from hil.devices.modbus.device import addresses, fit, set_flag

SPARE_ISLANDED = Flag(Point(65000), bit=0)  # for a map that has no such bit of its own

DERATED = 0.5  # of the rating
DC_VOLTS = 800.0
AXES = ("WSet", "VarSet")  # in SunSpec

_LENGTHS = {1: 66, 103: 50, 120: 26, 124: 24, 701: 153, 702: 50, 704: 65, 713: 7, 715: 7, 802: 62}
# Points that the emulator leaves out read 0xFFFF, but for these: signed words, signed pairs, and those that read 0.
_INT16 = {
    1: (67,),
    103: (6, *range(13, 16), *range(17, 24), 26, 28, 30, *range(31, 38)),
    120: (4, *range(6, 12), *range(13, 19), 20, 22, 24, 26, 27),
    124: (12, 13, *range(18, 26)),
    701: (*range(10, 15), *range(35, 46), *range(64, 69), *range(87, 92), *range(113, 123)),
    702: tuple(range(45, 52)),
    704: (28, 29, 42, 43, *range(53, 59)),
    713: (7, 8),
    802: (44, 47, 49, *range(52, 64)),
}
_ZERO = {1: range(2, 66), 103: (24, 25, *range(40, 44)), 701: range(123, 155)}


@dataclass(slots=True)
class Image:
    map: RegisterMap
    registers: Registers
    writable: set[int] = field(default_factory=set)
    inner: set[int] = field(default_factory=set)  # addresses that are not the first of their point
    controls: dict[str, Point] = field(default_factory=dict)  # SunSpec model 704, by name
    gauges: tuple[Limit, ...] = ()  # what follows the battery


def build_image(device: Device, model: InverterModel, energy_wh: float | None) -> Image:
    """`energy_wh` is that of its battery, if it has one."""
    image = _sunspec_image(device, model, energy_wh) if device.profile.sunspec else _listed_image(device, energy_wh)
    found, registers, inverter = image.map, image.registers, device.inverter
    if found.islanded is None:
        found = image.map = replace(found, islanded=SPARE_ISLANDED)
        registers.setdefault(SPARE_ISLANDED.point.address, 0)
    texts = {"manufacturer": "akooc-hil", "model": "Emulated inverter", "serial": inverter.name}
    for name, text in found.identity.items():
        text.store(texts[name], registers)
    rated = {"va": inverter.rating_va, "p": inverter.rating_va, "voltage": inverter.nominal_v}
    for name, point in found.ratings.items():
        point.store(rated.get(name, inverter.nominal_hz), registers)
    image.writable = written_addresses(found)
    image.inner.update(
        address for part in _parts(found) for address in range(part.address + 1, part.address + part.size)
    )
    return image


def written_addresses(found: RegisterMap) -> set[int]:
    others = [each.point for each in (*found.startup, found.commit, found.heartbeat) if each]
    return addresses(found.sequence, *others, *(axis.command for axis in found.axes))


def _parts(found: RegisterMap) -> list[Point | Text]:
    parts: list[Point | Text] = [*found.command_points, *found.readings.values(), *found.ratings.values()]
    parts += found.identity.values()
    parts += [axis.command for axis in found.axes] + [entry.point for entry in (*found.startup, *found.signature)]
    parts += [point for limit in found.limits for point in limit.factors]
    others = (*found.running, found.forming, found.islanded, found.heartbeat, found.commit, found.has_limits)
    return parts + [part.point for part in others if part]


def _fit_all(found: RegisterMap, inverter: Inverter, registers: Registers) -> None:
    largest = {"frequency": 2 * inverter.nominal_hz, "voltage": 2 * inverter.nominal_v}
    for name, point in (*found.ratings.items(), *found.readings.items()):
        fit(point, largest.get(name, 2 * inverter.rating_va), registers)
    for axis in found.axes:
        fit(axis.command, 2 * inverter.rating_va, registers)


def _listed_image(device: Device, energy_wh: float | None) -> Image:
    found, fallback = device.expected_map(), device.inverter.fallback
    registers = {
        first_address(read) + i: 0 for read in (*found.reads(_parts(found)), *found.poll) for i in range(read.size)
    }
    if model := device.profile.sunspec_model:
        length = device.profile.extent
        put(registers, device.origin - 4, (*sunspec.MARKER, model, length, *[0] * length, sunspec.END, 0))
    _fit_all(found, device.inverter, registers)
    if found.forming:
        set_flag(found.forming, True, registers)
    for mark in found.signature:
        mark.point.store(mark.value, registers)
    for axis, own in zip(found.axes, (fallback.p_w, fallback.q_var), strict=True):
        for point in filter(None, (axis.command, axis.in_force)):
            point.store(own, registers)
        if axis.timer:
            axis.timer.store(device.reversion_s, registers)
    if found.has_limits:
        set_flag(found.has_limits, energy_wh is not None, registers)
    return Image(found, registers, gauges=_prepare_gauges(found.limits, device.inverter, energy_wh, registers))


def _prepare_gauges(
    limits: Sequence[Limit], inverter: Inverter, energy_wh: float | None, registers: Registers
) -> tuple[Limit, ...]:
    """Scale their points. Without a battery they read "not implemented"."""
    for limit in limits:
        point, *others = limit.factors
        largest = 100.0 if limit.name.endswith("_pct") else inverter.rating_va
        for other in others:
            reference = DC_VOLTS if limit.by_dc_voltage else inverter.rating_va
            fit(other, reference, registers)
            other.store(reference, registers)
            largest /= reference
        fit(point, (energy_wh or 1.0) if limit.name == "energy_wh" else largest, registers)
        point.store(math.nan, registers)
    return () if energy_wh is None else tuple(limits)


def _sunspec_image(device: Device, settings: InverterModel, energy_wh: float | None) -> Image:
    quirks = settings.quirks
    base = 0 if "base-0" in quirks else 50000 if "base-50000" in quirks else 40000
    ids = [1, 103 if "model-103" in quirks else 701, 120 if "model-120" in quirks else 702]
    ids += () if "no-controls" in quirks else (704, 715)
    ids += () if energy_wh is None else (124,) if "model-124" in quirks else (713, 802)
    registers: Registers = {}
    put(registers, base, sunspec.MARKER)
    models, address = [], base + 2
    for model_id in ids:
        length = _LENGTHS[model_id] - (model_id == 1 and "short-common-model" in quirks)
        signed, zero = _INT16.get(model_id, ()), _ZERO.get(model_id, ())
        body = (0x8000 if i in signed else 0 if i in zero else 0xFFFF for i in range(2, length + 2))
        put(registers, address, (model_id, length, *body))
        models.append(Model(model_id, address, length))
        address += 2 + length
    put(registers, address, (sunspec.END, 0))
    chain = Chain(tuple(models), None)
    inverter, var_mode = device.inverter, 3 if "old-var-mode" in quirks else 4
    found = sunspec.register_map(chain, inverter.fallback, 1.0, var_mode)
    _fit_all(found, inverter, registers)
    registers[models[0].address + 66] = inverter.settings.unit
    if model := chain.first(701):
        # Three-phase, on, running, connected, no alarm, grid-forming.
        put(registers, model.address + 2, (2, 1, 3, 1, 0, 0, 0, 1 if "grid-following" in quirks else 2))
    if model := chain.first(715):
        put(registers, model.address + 2, (0, 0, 0, 0, 0))
    if "derated" in quirks:
        for name, point in chain.points(702).items():
            if name in ("WMax", "WChaRteMax", "VarMaxInj", "VarMaxAbs"):
                fit(point, 2 * inverter.rating_va, registers)
                point.store(DERATED * inverter.rating_va, registers)
    if model := chain.first(124):
        registers[model.address + 5] = 0b11  # both of its limits act
    batteries = {point.address for model in (124, 713, 802) for point in chain.points(model).values()}
    live = [limit for limit in found.limits if limit.factors[0].address in batteries]
    live = [limit for limit in live if len(limit.factors) > 1 or not limit.name.endswith("_w")]
    image = Image(found, registers, controls=chain.points(704))
    image.gauges = _prepare_gauges(live, inverter, energy_wh, registers)
    if image.controls:
        _preset_controls(image, inverter, quirks)
        for name in ("WRmp", "VarRmp") if settings.ramp_pct_per_s else ():
            image.controls[name].store(math.ceil(settings.ramp_pct_per_s or 0), registers)
    return image


def _preset_controls(image: Image, inverter: Inverter, quirks: Collection[str]) -> None:
    # As an earlier controller left it: a second after it is enabled, it goes to a tenth of its rating for good.
    stale, on = "stale-timer" in quirks, "left-enabled" in quirks
    own = (inverter.fallback.p_w, inverter.fallback.q_var)
    for name, axis, own_value in zip(AXES, image.map.axes, own, strict=True):
        assert axis.mode
        left = inverter.rating_va / 10 * stale
        values = {"Ena": 0, "Mod": axis.mode.value, "": left, "Rvrt": left, "EnaRvrt": stale, "RvrtTms": stale}
        values["RvrtRem"] = 0
        if on:
            values.update({"Ena": 1, "EnaRvrt": 1, "": own_value, "Rvrt": own_value})
        if "no-reversion" in quirks:
            values.update(dict.fromkeys(("Rvrt", "EnaRvrt", "RvrtTms", "RvrtRem"), math.nan))
        for suffix, value in values.items():
            point = image.controls[name + suffix]
            point.store(value, image.registers)
            image.inner.update(range(point.address + 1, point.address + point.size))
