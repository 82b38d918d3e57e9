"""The whole plant as one read-only Modbus device, for a controller that speaks nothing else.

It has each inverter's terminals, each diesel set, PV, grid and load, and every breaker. The values are the plant's true
ones, renewed every 0.2 s, with no noise and no fault; `[meters]` adds real makers' meters, which have both. A value
that the plant does not have reads NaN. Numbers are read with function 3 or 4, and bits with 1 or 2.
"""

import math
from collections.abc import Callable
from functools import partial

from firmware_bridge.modbus.points import TABLES, Point
from hil.devices.modbus.device import Panel
from hil.devices.register_list import Entry
from hil.plant.protocol import Trace
from hil.plant.spec import PlantSpec

_POWERS = ("p_kw", "q_kvar")
_OF_A_DER = ("frequency_hz", "voltage_pu", *_POWERS)
_UNITS = {"s": "s", "hz": "Hz", "pu": "pu", "kw": "kW", "kvar": "kvar", "pct": "%"}
_NOTES = {"time_s": "Since this test began", "islanded": "0 while any inverter is tied to the grid"}


def station(spec: PlantSpec, latest: Callable[[], Trace]) -> Panel:
    """It shows the last row of `latest()`. Its addresses follow from the plant file alone, so all tests share them."""
    ders = spec.names("der")

    def value(name: str, key: str) -> float:
        trace = latest()
        if key == "time_s":
            return float(trace.time_s[-1])
        if key == "islanded":
            return float(not trace.tied[-1].any())
        if name in ders and key in (*_OF_A_DER, "running"):
            return float(getattr(trace, key)[-1, ders.index(name)])
        absent = 0.0 if key in ("running", "closed") else math.nan
        return float(trace.plant.get(f"{name}.{key}", [absent])[-1])

    numbers = [("plant", "time_s")]
    numbers += [(der, key) for der in ders for key in (*_OF_A_DER, "soc_pct")]
    numbers += [(source.name, key) for source in (*spec.diesels, *spec.pvs, *spec.grids) for key in _POWERS]
    numbers += [(load.name, "voltage_pu") for load in spec.loads]
    bits = [("plant", "islanded")]
    bits += [(source.name, "running") for source in (*spec.ders, *spec.diesels, *spec.pvs)]
    bits += [(breaker.name, "closed") for breaker in (*spec.switches, *spec.grids)]
    entries = [
        Entry(name, key, Point(TABLES["input"] + 2 * k, "float32"), _UNITS[key.rpartition("_")[2]], _NOTES.get(key, ""))
        for k, (name, key) in enumerate(numbers)
    ]
    entries += [
        Entry(name, key, Point(TABLES["discrete"] + k), "", _NOTES.get(key, "")) for k, (name, key) in enumerate(bits)
    ]
    return Panel([(entry, partial(value, entry.device, entry.quantity)) for entry in entries])
