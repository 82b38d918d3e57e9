"""`akooc scan`.

It also recognises akooc's own map. `--json` prints `manufacturer`, `model`, `models`, `p_w`, `q_var`, `frequency_hz`,
`voltage_v`, `rating_va`, `lacks`, `state`, `grid_forming` and the limits, with `null` for what the device does not
implement.
"""

import json
import math
from dataclasses import asdict
from typing import Annotated

import typer

from akooc._files.errors import LinkError
from edge.commissioning.findings import capability_words
from firmware_bridge.modbus.inverters import Capability
from firmware_bridge.modbus.probe import TIMEOUT_S, Probe, WrongDevice, identify


def command(
    url: Annotated[str, typer.Argument(help="tcp://HOST[:PORT], rtu+tcp://HOST:PORT or serial:///dev/PORT?baud=RATE.")],
    unit: Annotated[int, typer.Option(min=0, max=255, help="The Modbus unit number.")] = 1,
    timeout: Annotated[float, typer.Option(min=0.01, max=60, help="Seconds to wait for each reply.")] = TIMEOUT_S,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Show what a SunSpec device offers. Writes nothing to it."""
    try:
        found = identify(url, unit, timeout if math.isfinite(timeout) else TIMEOUT_S)
    except WrongDevice as error:
        raise LinkError(f"{error}\nIt does answer, so it needs a profile of its maker's own registers.") from None
    print(json.dumps(_fields(found)) if as_json else _text(found))


def _fields(found: Probe) -> dict[str, object]:
    readings, limits = found.readings, asdict(found.capability or Capability())
    return {
        "manufacturer": found.manufacturer,
        "model": found.model,
        "models": list(found.models),
        "p_w": _number(readings.p_w),
        "q_var": _number(readings.q_var),
        "frequency_hz": _number(readings.frequency_hz),
        "voltage_v": _number(readings.voltage_v),
        "rating_va": _number(found.rating_va),
        "lacks": list(found.lacks),
        "state": _state(found),
        "grid_forming": found.forming,
        **{name: _number(value) for name, value in limits.items() if name not in ("at", "problem")},
    }


def _state(found: Probe) -> str:
    return "unknown" if not found.state_known else "running" if found.readings.running else "stopped"


def _number(value: float | None) -> float | None:
    """Rid of the rounding that a power of ten leaves."""
    return None if value is None or not math.isfinite(value) else float(f"{value:.12g}")


def _text(found: Probe) -> str:
    def shown(value: float | None, unit: str, scale: float = 1.0) -> str:
        return "not given" if value is None or math.isnan(value) else f"{value / scale:.6g} {unit}"

    readings = found.readings
    rows = {
        "Device": found.identity or "no name given",
        "Models": ", ".join(map(str, found.models)) or "none",
        "Rating": shown(found.rating_va, "kVA", 1000),
        "State": _state(found),
        "Mode": {True: "grid forming", False: "grid following", None: "not given"}[found.forming],
        "Limits": (found.capability and found.capability.problem) or capability_words(found.capability) or "not given",
        "P": shown(readings.p_w, "kW", 1000),
        "Q": shown(readings.q_var, "kvar", 1000),
        "Frequency": shown(readings.frequency_hz, "Hz"),
        "Voltage": shown(readings.voltage_v, "V"),
        "Answers in": f"{1000 * found.round_trip_s:.1f} ms, beyond any time on a serial line",
        "Control": "it lacks " + "; ".join(found.lacks)
        if found.lacks
        else "not while it follows the grid"
        if found.forming is False
        else f'possible, with profile = "{found.profile}"',
    }
    return "\n".join(f"{name:<12}{value}" for name, value in rows.items())
