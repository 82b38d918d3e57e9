"""The points of SunSpec's models that the controller uses.

Offsets count from a model's ID register, and follow the SunSpec Alliance's model definitions.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from firmware_bridge.modbus.points import NumberType, Point, Text


def _point(offset: int, kind: NumberType = "uint16", scale_factor: int | None = None) -> Point:
    return Point(offset, kind, scale_factor=scale_factor)


def _scaled(scale_factor: int, **offsets: int) -> dict[str, Point]:
    return {name: _point(offset, "uint16", scale_factor) for name, offset in offsets.items()}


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
_INTEGER_METER = {
    "PhV": _point(7, "int16", 15),
    "PPV": _point(11, "int16", 15),
    "Hz": _point(16, "int16", 17),
    "W": _point(18, "int16", 22),
    "VAR": _point(28, "int16", 32),
}
_FLOAT_METER = {
    name: _point(at, "float32") for name, at in {"PhV": 10, "PPV": 18, "Hz": 26, "W": 28, "VAR": 44}.items()
}
TEXTS = {"manufacturer": Text(2, 16), "model": Text(18, 16), "serial": Text(50, 16)}  # of model 1
POINTS: dict[int, dict[str, Point]] = {
    **dict.fromkeys((101, 102, 103), _INTEGER_INVERTER),
    **dict.fromkeys((111, 112, 113), _FLOAT_INVERTER),
    **dict.fromkeys((201, 202, 203, 204), _INTEGER_METER),
    **dict.fromkeys((211, 212, 213, 214), _FLOAT_METER),
    120: {**_scaled(4, WRtg=3), **_scaled(6, VARtg=5)},
    124: {
        **_scaled(18, WChaMax=2),
        **_scaled(21, MinRsvPct=7),
        **_scaled(22, ChaState=8),
        "StorCtl_Mod": _point(5),
        "OutWRte": _point(12, "int16", 25),
        "InWRte": _point(13, "int16", 25),
    },
    701: {
        "ACType": _point(2),
        "St": _point(3),
        "InvSt": _point(4),
        "ConnSt": _point(5),
        "DERMode": _point(8, "uint32"),
        "W": _point(10, "int16", 116),
        "Var": _point(12, "int16", 119),
        "LLV": _point(15, "uint16", 114),
        "LNV": _point(16, "uint16", 114),
        "Hz": _point(17, "uint32", 115),
    },
    702: {
        **_scaled(45, WMaxRtg=2, WChaRteMaxRtg=10, WDisChaRteMaxRtg=11, WMax=26, WChaRteMax=34, WDisChaRteMax=35),
        **_scaled(47, VAMaxRtg=7, VAMax=31),
        **_scaled(48, VarMaxInjRtg=8, VarMaxAbsRtg=9, VarMaxInj=32, VarMaxAbs=33),
        **_scaled(49, VNomRtg=14),
    },
    704: {
        **_control("WSet", 22, 24, 55),
        **_control("VarSet", 35, 38, 57),
        **_scaled(54, WMaxLimPct=15),
        **{name: _point(at) for name, at in {"PFWInjEna": 2, "PFWAbsEna": 8, "WMaxLimPctEna": 14}.items()},
        "WRmp": _point(49),
        "VarRmp": _point(51),
    },
    713: {**_scaled(7, WHRtg=2), **_scaled(8, SoC=4)},
    802: {
        **_scaled(53, WHRtg=3),
        **_scaled(54, WChaRteMax=4, WDisChaRteMax=5),
        **_scaled(56, SoCMax=7, SoCMin=8, SocRsvMax=9, SoCRsvMin=10, SoC=11),
        "State": _point(22),
        **_scaled(59, V=34),
        **_scaled(62, AChaMax=45, ADisChaMax=46),
    },
    715: {"LocRemCtl": _point(2), "ControllerHb": _point(5, "uint32")},
}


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
