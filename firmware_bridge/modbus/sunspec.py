"""SunSpec: the chain of models, and the points in it that control uses.

Offsets count from a model's ID register, and follow the SunSpec Alliance's model definitions.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from firmware_bridge.modbus.inverters import Setpoint
from firmware_bridge.modbus.messages import MAX_READ, READ_HOLDING, Conversation, Failure, Request
from firmware_bridge.modbus.points import Flag, NumberType, Point, Registers, Text, fetch, plan_reads, put
from firmware_bridge.modbus.register_map import Axis, Heartbeat, RegisterMap, Setting

BASES = (40000, 0, 50000)
MARKER = (0x5375, 0x6E53)  # "SunS"
END = 0xFFFF
MAX_MODELS = 256
WATTS = 1  # WSetMod


def _point(offset: int, kind: NumberType = "uint16", scale_factor: int | None = None) -> Point:
    return Point(offset, kind, scale_factor=scale_factor)


def _control(prefix: str, enable: int, setpoint: int, scale_factor: int) -> dict[str, Point]:
    return {
        f"{prefix}Ena": _point(enable),
        f"{prefix}Mod": _point(enable + 1),
        prefix: _point(setpoint, "int32", scale_factor),
        f"{prefix}Rvrt": _point(setpoint + 2, "int32", scale_factor),
        f"{prefix}EnaRvrt": _point(setpoint + 6),
        f"{prefix}RvrtTms": _point(setpoint + 7, "uint32"),
        f"{prefix}RvrtRem": _point(setpoint + 9, "uint32"),
    }


_INTEGER_INVERTER = {
    "PPVphAB": _point(7, "uint16", 13),
    "PhVphA": _point(10, "uint16", 13),
    "W": _point(14, "int16", 15),
    "Hz": _point(16, "uint16", 17),
    "VAr": _point(20, "int16", 21),
    "St": _point(38),
}
_FLOAT_INVERTER = {
    **{name: _point(at, "float32") for name, at in {"PPVphAB": 10, "PhVphA": 16, "W": 22, "Hz": 24, "VAr": 28}.items()},
    "St": _point(48),
}
TEXTS = {"manufacturer": Text(2, 16), "model": Text(18, 16), "serial": Text(50, 16)}  # of model 1
POINTS: dict[int, dict[str, Point]] = {
    **dict.fromkeys((101, 102, 103), _INTEGER_INVERTER),
    **dict.fromkeys((111, 112, 113), _FLOAT_INVERTER),
    701: {
        "InvSt": _point(4),
        "W": _point(10, "int16", 116),
        "Var": _point(12, "int16", 119),
        "LLV": _point(15, "uint16", 114),
        "LNV": _point(16, "uint16", 114),
        "Hz": _point(17, "uint32", 115),
    },
    702: {"WMaxRtg": _point(2, "uint16", 45), "VAMaxRtg": _point(7, "uint16", 47), "VNomRtg": _point(14, "uint16", 49)},
    704: {**_control("WSet", 22, 24, 55), **_control("VarSet", 35, 38, 57)},
    715: {"LocRemCtl": _point(2), "ControllerHb": _point(5, "uint32")},
}
_MEASURING = (701, 103, 113, 102, 112, 101, 111)  # in order of preference
_STOPPED = {"InvSt": (0, 1, 2, 5, 6, 7), "St": (1, 2, 3, 6, 7, 8)}  # all states but running and throttled


@dataclass(frozen=True, slots=True)
class Model:
    id: int
    address: int  # of its ID register
    length: int  # without the ID and length registers

    def points(self) -> dict[str, Point]:
        """Its known points at their addresses, but for any that a short model cuts off."""
        return {
            name: replace(
                point,
                address=self.address + point.address,
                scale_factor=point.scale_factor and self.address + point.scale_factor,
            )
            for name, point in POINTS.get(self.id, {}).items()
            if max(point.address + point.size - 1, point.scale_factor or 0) < self.length + 2
        }

    def texts(self) -> dict[str, Text]:
        fitting = {name: t for name, t in TEXTS.items() if self.id == 1 and t.address + t.size <= self.length + 2}
        return {name: Text(self.address + text.address, text.size) for name, text in fitting.items()}


@dataclass(frozen=True, slots=True)
class Chain:
    models: tuple[Model, ...]
    registers: Mapping[int, int] | None  # None: take every point as implemented

    def first(self, *ids: int) -> Model | None:
        return next((model for wanted in ids for model in self.models if model.id == wanted), None)

    def points(self, *ids: int) -> dict[str, Point]:
        model = self.first(*ids)
        return model.points() if model else {}

    def has(self, point: Point | None) -> bool:
        return point is not None and (self.registers is None or not math.isnan(point.decode(self.registers)))

    def can_write(self, point: Point | None) -> bool:
        """A setpoint may read "not implemented" until it is first written, so its scale factor decides."""
        if point is None or point.scale_factor is None or self.registers is None:
            return self.has(point)
        return not math.isnan(point.step(self.registers))


COMPLETE = Chain((Model(701, 40070, 153), Model(704, 40277, 65), Model(715, 40344, 7)), None)


def discover(registers: Registers) -> Conversation[Chain]:
    """Walk the chain, and read the known points into `registers`."""
    address = (yield from _find_base(registers)) + 2
    models: list[Model] = []
    while address < 0xFFFF:
        try:
            model_id, length = yield Request(READ_HOLDING, address, 2)
        except Failure as failure:
            if not _absent(failure):
                raise
            break  # some devices have no end marker, or no length after it
        if model_id in (END, 0):
            break
        if len(models) == MAX_MODELS or address + 2 + length > 0x10000:
            raise Failure("refused", f"its chain of SunSpec models does not end (model {model_id} at {address})")
        models.append(Model(model_id, address, length))
        address += 2 + length
    chain = Chain(tuple(models), registers)
    for model in (chain.first(*_MEASURING), chain.first(702), chain.first(704), chain.first(715)):
        if model:
            yield from fetch(plan_reads(model.points().values(), MAX_READ), registers)
    return chain


def _find_base(registers: Registers) -> Conversation[int]:
    """A base that is known from an earlier visit is the only one tried, so that a dead unit costs one timeout."""
    known, unanswered = [base for base in BASES if registers.get(base) == MARKER[0]], []
    for base in known or BASES:
        try:
            if (yield Request(READ_HOLDING, base, 2)) == MARKER:
                put(registers, base, MARKER)
                return base
        except Failure as failure:
            # Some devices stay silent about an address that they do not have.
            if failure.kind == "silent" and not failure.code:
                unanswered.append(failure)
            elif not _absent(failure):
                raise
    if len(unanswered) == len(known or BASES):
        raise unanswered[0]
    for base in known:
        del registers[base]
    raise Failure("refused", 'it is not a SunSpec device: there is no "SunS" at register 40000, 0 or 50000')


def _absent(failure: Failure) -> bool:
    """Whether a refusal is about the address, and not about the device's state."""
    return failure.code in (1, 2, 3)


def register_map(chain: Chain, fallback: Setpoint, reversion_s: float, var_mode: int) -> RegisterMap:
    common, rated = chain.first(1), chain.points(702)
    ratings = {"va": rated.get("VAMaxRtg"), "p": rated.get("WMaxRtg"), "voltage": rated.get("VNomRtg")}
    found = RegisterMap(
        **_measurements(chain),
        identity=common.texts() if common else {},
        ratings={name: point for name, point in ratings.items() if point},
        read_gap=MAX_READ,
        fences=tuple(model.address for model in chain.models),
        models=tuple(model.id for model in chain.models),
        lacks=_lacks(chain, reverts=math.isfinite(reversion_s)),
    )
    if found.lacks:
        return found
    points, beat = chain.points(704), chain.points(715).get("ControllerHb")
    hint = "for a device built before July 2021 use the profile sunspec-2020" if var_mode == 4 else ""
    axes, startup = [], []
    for name, own, mode, why in (("WSet", fallback.p_w, WATTS, ""), ("VarSet", fallback.q_var, var_mode, hint)):
        # The function is switched on after the first setpoint, so that a value left in it never acts.
        enable = Setting(f"{name}Ena", points[f"{name}Ena"], 1, after_setpoint=True)
        in_units = Setting(f"{name}Mod", points[f"{name}Mod"], mode, after_setpoint=True, hint=why)
        # An earlier controller may have left any of these set. Without reversion, its timer is cleared.
        wanted = {"Rvrt": own, "EnaRvrt": 1, "RvrtTms": reversion_s} if math.isfinite(reversion_s) else {"RvrtTms": 0}
        for suffix, value in wanted.items():
            if chain.can_write(points[name + suffix]):
                startup.append(Setting(name + suffix, points[name + suffix], value))
        startup += [enable, in_units]
        axes.append(Axis(points[name], points[name], (enable,), in_units, points[f"{name}RvrtTms"]))
    heartbeat = Heartbeat(beat, 1.0) if beat and chain.has(beat) else None
    return replace(found, axes=tuple(axes), startup=tuple(startup), heartbeat=heartbeat)


def _measurements(chain: Chain) -> dict[str, Any]:
    model = chain.first(*_MEASURING)
    if model is None:
        return {}
    points = model.points()
    between_lines = points.get("LLV") or points.get("PPVphAB")
    voltage, to_neutral = between_lines, points.get("LNV") or points.get("PhVphA")
    if to_neutral and not chain.has(between_lines):
        voltage = replace(to_neutral, scale={1: 1.0, 2: 2.0}.get(model.id % 10 if model.id < 700 else 3, math.sqrt(3)))
    readings = {
        "p": points.get("W"),
        "q": points.get("Var") or points.get("VAr"),
        "frequency": points.get("Hz"),
        "voltage": voltage,
    }
    states = [Flag(points[name], values=stopped, invert=True) for name, stopped in _STOPPED.items() if name in points]
    return {
        "readings": {name: point for name, point in readings.items() if point},
        "running": states[0] if states else None,
    }


def _lacks(chain: Chain, reverts: bool) -> tuple[str, ...]:
    if chain.first(704) is None:
        return ("model 704, for active and reactive power setpoints",)
    points, lacks = chain.points(704), []
    for name, what in (("WSet", "an active power setpoint in watts"), ("VarSet", "a reactive power setpoint in vars")):
        if not all(chain.can_write(points.get(name + suffix)) for suffix in ("", "Ena", "Mod")):
            lacks.append(f"{what} ({name} in model 704)")
        elif reverts and not chain.has(points[f"{name}RvrtTms"]):
            lacks.append(f"a reversion timer ({name}RvrtTms in model 704)")
    control = chain.points(715).get("LocRemCtl")
    if control and chain.registers is not None and control.decode(chain.registers) == 1:
        lacks.append("remote control (LocRemCtl in model 715 says local)")
    return tuple(lacks)
