"""A replay as CSV: one line for each cycle, with the recorded and the replayed setpoints side by side."""

import csv
import math
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import TextIO

from akooc._files.cells import inert
from edge.cycle.result import Cycle
from edge.cycle.stated import FIGURES, GENSET_STATES, stated_figures
from edge.recording.layout import SetpointRow
from edge.recording.replay import Step
from edge.sensing.inputs import Sample
from edge.site.file import Site
from edge.site.meters import GensetMeter
from firmware_bridge.modbus.inverters import Setpoint

_COLUMNS = ("time_s", "utc", "run", "cycle", "from_start", "mode", "replayed_mode", "sent", "events")
_MEASURED = ("frequency_hz", "voltage_pu", "p_kw", "q_kvar")
_DER_COLUMNS = (*_MEASURED, "p_set_kw", "q_set_kvar", "replayed_p_set_kw", "replayed_q_set_kvar")
_METER_COLUMNS = (*_MEASURED, "age_s")


class CsvExport:
    def __init__(self, file: TextIO, sites: Sequence[Site]) -> None:
        self._writer = csv.writer(file)
        ders = dict.fromkeys(der.name for site in sites for der in site.ders)
        meters = dict.fromkeys(meter.name for site in sites for meter in site.meters)
        gensets = dict.fromkeys(genset.name for site in sites for genset in site.gensets if genset.running)
        self._headings = [f"{name}.{column}" for name in ders for column in _DER_COLUMNS]
        self._headings += [f"{name}.age_s" for name in ders]
        self._headings += [f"meter.{name}.{column}" for name in meters for column in _METER_COLUMNS]
        self._headings += [f"genset.{name}.running" for name in gensets]
        listed = dict.fromkeys(genset.name for site in sites for genset in site.gensets)
        self._headings += [f"genset.{name}.{column}" for name in listed for column in ("state", "loading_pu")]
        self._headings += [f"{name}.{column}" for name in ders for column in FIGURES]
        self._writer.writerow([*_COLUMNS, *map(inert, self._headings)])

    def add(self, step: Step) -> None:
        row, stretch, cells = step.recorded, step.stretch, _cells(step)
        self._writer.writerow(
            [
                f"{row.now - stretch.header.started_at:.4f}",
                utc(row.wall_s),
                inert(stretch.header.run),
                row.cycle,
                int(stretch.from_start),
                inert(row.mode),
                step.replayed.mode,
                int(row.sent),
                inert("; ".join(f"{event.name} {event.der}".strip() for event in row.events)),
                *(cells.get(heading, "") for heading in self._headings),
            ]
        )


def utc(wall_s: float) -> str:
    try:
        return datetime.fromtimestamp(wall_s, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
    except (ValueError, OverflowError, OSError):
        return ""


def _cells(step: Step) -> dict[str, str]:
    """By heading."""
    row, site, inputs, cells = step.recorded, step.stretch.site, step.replayed.inputs, dict[str, str]()
    ders = zip(site.ders, inputs.samples, row.ders, step.stretch.as_recorded(step.replayed), strict=True)
    for der, sample, recorded, replayed in ders:
        *measured, cells[f"{der.name}.age_s"] = _measured(row.now, sample, der.voltage_v)
        values = [*measured, *_set(recorded.setpoint), *_set(replayed)]
        cells |= {f"{der.name}.{column}": value for column, value in zip(_DER_COLUMNS, values, strict=True)}
    for meter, given in zip(site.meters, inputs.meters, strict=False):
        values = _measured(row.now, given, meter.voltage_v)
        cells |= {f"meter.{meter.name}.{column}": value for column, value in zip(_METER_COLUMNS, values, strict=True)}
    bits = inputs.signals[len(site.breakers) :]
    for genset, running in zip((genset for genset in site.gensets if genset.running), bits, strict=False):
        cells[f"genset.{genset.name}.running"] = "" if running is None else str(int(running))
    return cells | _screened(site, step.replayed)


def _screened(site: Site, cycle: Cycle) -> dict[str, str]:
    """What the replayed controller made of the gensets, and of the inverters' limits and batteries."""
    states = zip(site.gensets, cycle.running, strict=True)
    cells = {f"genset.{genset.name}.state": GENSET_STATES[running] for genset, running in states}
    for meter, metered in zip(site.meters, cycle.meters, strict=False):
        if isinstance(meter, GensetMeter):
            loading_pu = metered.apparent * site.base_va / 1000 / meter.rating_kva
            cells[f"genset.{meter.name}.loading_pu"] = _number(loading_pu)
    names = [der.name for der in site.ders]
    for name, stated in zip(names, stated_figures(cycle, names), strict=True):
        cells |= {f"{name}.{column}": _number(value) for column, value in stated.current.items()}
    return cells


def _measured(now: float, sample: Sample | str | None, nominal_v: float) -> list[str]:
    """Those of `_MEASURED`, and then the age."""
    if not isinstance(sample, Sample):
        return [""] * (len(_MEASURED) + 1)
    voltage_pu = math.sqrt(3) * math.hypot(sample.voltage_v.real, sample.voltage_v.imag) / nominal_v
    values = (sample.frequency_hz, voltage_pu, sample.power_va.real / 1000, sample.power_va.imag / 1000)
    return [*map(_number, values), f"{now - sample.arrived_at:.4f}"]


def _set(setpoint: Setpoint | SetpointRow | None) -> list[str]:
    return ["", ""] if setpoint is None else [_number(setpoint.p_w / 1000), _number(setpoint.q_var / 1000)]


def _number(value: float) -> str:
    return f"{value:.6f}" if math.isfinite(value) else ""
