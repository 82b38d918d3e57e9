"""A replay as CSV: one line for each cycle, with the recorded and the replayed setpoints side by side."""

import csv
import math
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from functools import cache
from typing import TextIO

from akooc._files.cells import inert
from edge.cycle.stated import FIGURES, GENSET_STATES, stated_figures
from edge.recording.replay import Step
from edge.sensing.inputs import Sample
from edge.site.file import Site
from edge.site.meters import GensetMeter
from firmware_bridge.modbus.inverters import Setpoint

_COLUMNS = ("time_s", "utc", "run", "cycle", "from_start", "mode", "replayed_mode", "sent", "events")
_MEASURED = ("age_s", "frequency_hz", "voltage_pu", "p_kw", "q_kvar")
_SET = ("p_set_kw", "q_set_kvar", "replayed_p_set_kw", "replayed_q_set_kvar")


class CsvExport:
    def __init__(self, file: TextIO, sites: Sequence[Site]) -> None:
        ders = [der.name for site in sites for der in site.ders]
        gensets = [genset for site in sites for genset in site.gensets]
        groups = (
            (ders, (*_MEASURED[1:], *_SET)),
            (ders, ("age_s",)),
            ([f"meter.{meter.name}" for site in sites for meter in site.meters], (*_MEASURED[1:], "age_s")),
            ([f"genset.{genset.name}" for genset in gensets if genset.running], ("running",)),
            ([f"genset.{genset.name}" for genset in gensets], ("state", "loading_pu")),
            (ders, tuple(FIGURES)),
        )
        self._headings = [h for names, columns in groups for name in dict.fromkeys(names) for h in _of(name, columns)]
        self._writer = csv.writer(file)
        self._writer.writerow([*_COLUMNS, *map(inert, self._headings)])

    def add(self, step: Step) -> None:
        row, header = step.recorded, step.file.header
        when = f"{row.now - header.started_at:.4f}", utc(row.wall_s), inert(header.run), row.cycle
        events = "; ".join(f"{event.name} {event.der}".strip() for event in row.events)
        state = int(step.stretch.from_start), inert(row.mode), step.replayed.mode, int(row.sent), inert(events)
        self._writer.writerow([*when, *state, *map(dict(_cells(step)).get, self._headings)])


def utc(wall_s: float) -> str:
    try:
        return datetime.fromtimestamp(wall_s, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
    except (ValueError, OverflowError, OSError):
        return ""


@cache
def _of(name: str, columns: tuple[str, ...]) -> list[str]:
    return [f"{name}.{column}" for column in columns]


def _cells(step: Step) -> Iterator[tuple[str, str]]:
    """Each with its heading. A genset's state and loading, and an inverter's figures, are the replayed controller's."""
    row, site, cycle = step.recorded, step.stretch.site, step.replayed
    for der, recorded, replayed, stated in zip(
        site.ders, row.ders, step.setpoints, stated_figures(site, cycle), strict=True
    ):
        yield from zip(_of(der.name, _MEASURED), _measured(row.now, recorded.sample, der.voltage_v), strict=False)
        yield from zip(_of(der.name, _SET), _set(recorded.setpoint) + _set(replayed), strict=True)
        for column, value in stated.current.items():
            yield f"{der.name}.{column}", _number(value)
    for meter, given, metered in zip(site.meters, row.meters, cycle.meters, strict=False):
        values = _measured(row.now, given.sample, meter.voltage_v)
        yield from zip(_of(f"meter.{meter.name}", _MEASURED), values, strict=False)
        if isinstance(meter, GensetMeter):
            yield f"genset.{meter.name}.loading_pu", _number(metered.apparent * site.base_va / 1000 / meter.rating_kva)
    bits = iter(row.signals[len(site.breakers) :])
    for genset, running in zip(site.gensets, cycle.running, strict=True):
        yield f"genset.{genset.name}.state", GENSET_STATES[running]
        if genset.running and (bit := next(bits)) is not None:
            yield f"genset.{genset.name}.running", str(int(bit))


def _measured(now: float, sample: Sample | None, nominal_v: float) -> list[str]:
    if sample is None:
        return []
    power_va = sample.power_va
    voltage_pu = math.sqrt(3) * math.hypot(sample.voltage_v.real, sample.voltage_v.imag) / nominal_v
    values = (sample.frequency_hz, voltage_pu, power_va.real / 1000, power_va.imag / 1000)
    return [f"{now - sample.arrived_at:.4f}", *map(_number, values)]


def _set(setpoint: Setpoint | None) -> list[str]:
    return ["", ""] if setpoint is None else [_number(setpoint.p_w / 1000), _number(setpoint.q_var / 1000)]


def _number(value: float) -> str:
    return f"{value:.6f}" if math.isfinite(value) else ""
