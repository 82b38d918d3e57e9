"""The whole plant as one read-only Modbus device, for a controller that speaks nothing else.

It has each inverter's terminals, each diesel set, PV, grid and load, and every breaker. The values are the plant's true
ones, renewed every 0.2 s, with no noise and no fault; `[meters]` adds real makers' meters, which have both. A value
that the plant does not have reads NaN. Numbers are read with function 3 or 4, and bits with 1 or 2.
"""

import math
from collections.abc import Iterator

from firmware_bridge.modbus.messages import BIT_READS, ILLEGAL_ADDRESS, ILLEGAL_FUNCTION, Request
from firmware_bridge.modbus.points import TABLES, Point
from hil.devices.inverters.emulator import Answer
from hil.devices.register_list import Entry
from hil.plant.protocol import Trace
from hil.plant.spec import PlantSpec

_POWERS = ("p_kw", "q_kvar")
_OF_A_DER = ("frequency_hz", "voltage_pu", *_POWERS)
_UNITS = {"s": "s", "hz": "Hz", "pu": "pu", "kw": "kW", "kvar": "kvar", "pct": "%"}
_NOTES = {"time_s": "Since this test began", "islanded": "0 while any inverter is tied to the grid"}
_FLOAT = Point(0, "float32")


class Station:
    """A `Responder`. Its addresses follow from the plant file alone, so they are the same in every test."""

    def __init__(self, spec: PlantSpec) -> None:
        self._ders = spec.names("der")
        self._numbers, self._bits = list(_numbers(spec)), list(_bits(spec))
        self._trace: Trace | None = None
        self._words: list[int] = []
        self._states: list[int] = []

    def show(self, trace: Trace) -> None:
        """Take its last row."""
        if len(trace.time_s):
            self._trace = trace

    def answer(self, request: Request, now: float) -> Answer:
        if request.values:
            return Answer("reply", ILLEGAL_FUNCTION)
        if trace := self._trace:
            self._words = [word for key in self._numbers for word in _FLOAT.encode(self._value(trace, *key), {})]
            self._states, self._trace = [int(self._value(trace, *key) > 0) for key in self._bits], None
        table = self._states if request.function in BIT_READS else self._words
        asked = tuple(table[request.address : request.address + request.size])
        return Answer("reply", asked if len(asked) == request.size else ILLEGAL_ADDRESS)

    def entries(self) -> Iterator[Entry]:
        for index, (name, key) in enumerate(self._numbers):
            unit = _UNITS[key.rpartition("_")[2]]
            yield Entry(name, key, Point(TABLES["input"] + 2 * index, "float32"), unit, _NOTES.get(key, ""))
        for index, (name, key) in enumerate(self._bits):
            yield Entry(name, key, Point(TABLES["discrete"] + index), note=_NOTES.get(key, ""))

    def _value(self, trace: Trace, name: str, key: str) -> float:
        if key == "time_s":
            return float(trace.time_s[-1])
        if key == "islanded":
            return float(not trace.tied[-1].any())
        if name in self._ders and key in (*_OF_A_DER, "running"):
            return float(getattr(trace, key)[-1, self._ders.index(name)])
        return float(trace.plant[f"{name}.{key}"][-1]) if f"{name}.{key}" in trace.plant else math.nan


def _numbers(spec: PlantSpec) -> Iterator[tuple[str, str]]:
    yield "plant", "time_s"
    yield from ((der.name, key) for der in spec.ders for key in (*_OF_A_DER, "soc_pct"))
    yield from ((source.name, key) for source in (*spec.diesels, *spec.pvs, *spec.grids) for key in _POWERS)
    yield from ((load.name, "voltage_pu") for load in spec.loads)


def _bits(spec: PlantSpec) -> Iterator[tuple[str, str]]:
    yield "plant", "islanded"
    yield from ((source.name, "running") for source in (*spec.ders, *spec.diesels, *spec.pvs))
    yield from ((breaker.name, "closed") for breaker in (*spec.switches, *spec.grids))
