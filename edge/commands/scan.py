"""`akooc scan`.

It recognises SunSpec inverters, akooc's own map, and the meters and genset controllers that have a built-in profile.
Most meters do not say what they are, and are known only by a plausible voltage and frequency, so their bus must be
live. Give `--meter` for one that stays silent when it is asked for an inverter's registers.

`--json` prints `kind` (`inverter`, `meter` or `genset`), `profile`, `p_w`, `q_var`, `frequency_hz` and `voltage_v`,
with `null` for what the device does not implement. An inverter also has `manufacturer`, `model`, `models`, `rating_va`,
`lacks`, `state`, `grid_forming` and the limits. The others have `fits`, with every profile that does, `refresh_s` and
`step_hz`, and a genset has `state`.
"""

import json
import math
from dataclasses import asdict
from typing import Annotated

import typer

from akooc._files.errors import LinkError
from edge.commissioning.findings import COARSE_HZ, capability_words
from firmware_bridge.modbus.inverters import Capability, Readings
from firmware_bridge.modbus.meter_probe import MeterProbe, identify_meter, recognise
from firmware_bridge.modbus.probe import TIMEOUT_S, Probe, WrongDevice


def command(
    url: Annotated[str, typer.Argument(help="tcp://HOST[:PORT], rtu+tcp://HOST:PORT or serial:///dev/PORT?baud=RATE.")],
    unit: Annotated[int, typer.Option(min=0, max=255, help="The Modbus unit number.")] = 1,
    timeout: Annotated[float, typer.Option(min=0.01, max=60, help="Seconds to wait for each reply.")] = TIMEOUT_S,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    meter: Annotated[bool, typer.Option("--meter", help="Try only meters and genset controllers.")] = False,
) -> None:
    """Show what an inverter, a meter or a genset's controller offers. Writes nothing to it."""
    own = "It does answer, so it needs a profile of its maker's own registers, unless it is a meter on a dead bus."
    try:
        found = (identify_meter if meter else recognise)(url, unit, timeout if math.isfinite(timeout) else TIMEOUT_S)
    except WrongDevice as error:
        raise LinkError(f"{error}\n{own}") from None
    if isinstance(found, Probe):
        fields, rows = _fields(found), _rows(found)
    elif found:
        fields, rows = _meter_fields(found), _meter_rows(found)
    else:
        raise LinkError(f"{url}, unit {unit}: no built-in profile of a meter fits it\n{own}")
    print(json.dumps(fields) if as_json else "\n".join(f"{name:<12}{value}" for name, value in rows.items()))


def _measured_fields(readings: Readings) -> dict[str, object]:
    return {name: _number(getattr(readings, name)) for name in ("p_w", "q_var", "frequency_hz", "voltage_v")}


def _meter_fields(fits: list[MeterProbe]) -> dict[str, object]:
    found, resolution = fits[0], fits[0].readings.resolution
    state = {"state": "running" if found.readings.running else "stopped"} if found.profile.kind == "genset" else {}
    return {
        "kind": found.profile.kind,
        "profile": found.name,
        "fits": [fit.name for fit in fits],
        **_measured_fields(found.readings),
        "refresh_s": resolution.refresh_s,
        "step_hz": _number(resolution.step_hz),
        **state,
    }


def _fields(found: Probe) -> dict[str, object]:
    limits = asdict(found.capability or Capability())
    return {
        "kind": "inverter",
        "profile": found.profile,
        "manufacturer": found.manufacturer,
        "model": found.model,
        "models": list(found.models),
        **_measured_fields(found.readings),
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


def _shown(value: float | None, unit: str, scale: float = 1.0) -> str:
    return "not given" if value is None or math.isnan(value) else f"{value / scale:.6g} {unit}"


def _measured_rows(found: Probe | MeterProbe) -> dict[str, str]:
    readings = found.readings
    coarse = f", in steps of {readings.resolution.step_hz:g} Hz, which is too coarse to steer on"
    return {
        "P": _shown(readings.p_w, "kW", 1000),
        "Q": _shown(readings.q_var, "kvar", 1000),
        "Frequency": _shown(readings.frequency_hz, "Hz") + coarse * (readings.resolution.step_hz >= COARSE_HZ),
        "Voltage": _shown(readings.voltage_v, "V"),
        "Answers in": f"{1000 * found.round_trip_s:.1f} ms, plus the time on the wire if the line is serial",
    }


def _meter_rows(fits: list[MeterProbe]) -> dict[str, str]:
    found, others = fits[0], ", ".join(fit.name for fit in fits[1:])
    rows = {"Device": found.profile.description}
    rows["Known by"] = "its signature" if found.signed else "its readings alone, so compare them with its display"
    if found.profile.kind == "genset":
        rows["State"] = "running" if found.readings.running else "stopped"
    use = f'in a [[meter]], with profile = "{found.name}"' + (f"; these fit too: {others}" if others else "")
    return rows | _measured_rows(found) | {"Use it": use}


def _rows(found: Probe) -> dict[str, str]:
    limits = found.capability or Capability()
    use = "not while it follows the grid" if found.forming is False else f'possible, with profile = "{found.profile}"'
    return {
        "Device": found.identity or "no name given",
        "Models": ", ".join(map(str, found.models)) or "none",
        "Rating": _shown(found.rating_va, "kVA", 1000),
        "State": _state(found),
        "Mode": {True: "grid forming", False: "grid following", None: "not given"}[found.forming],
        "Limits": limits.problem or capability_words(limits) or "not given",
        **_measured_rows(found),
        "Control": f"it lacks {'; '.join(found.lacks)}" if found.lacks else use,
    }
