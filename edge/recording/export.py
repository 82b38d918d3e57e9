"""A replay as CSV: one line for each cycle, with the recorded and the replayed setpoints side by side."""

import csv
import math
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import TextIO

from akooc._files.cells import inert
from edge.recording.layout import DerRow, SetpointRow
from edge.recording.replay import Step
from edge.site.file import Der
from firmware_bridge.modbus.inverters import Setpoint

_COLUMNS = ("time_s", "utc", "run", "cycle", "from_start", "mode", "replayed_mode", "sent", "events")
_DER_COLUMNS = (
    *("frequency_hz", "voltage_pu", "p_kw", "q_kvar"),
    *("p_set_kw", "q_set_kvar", "replayed_p_set_kw", "replayed_q_set_kvar"),
)


class CsvExport:
    def __init__(self, file: TextIO, der_names: Sequence[str]) -> None:
        self._writer = csv.writer(file)
        self._names = der_names
        headings = [f"{name}.{column}" for name in der_names for column in _DER_COLUMNS]
        self._writer.writerow([*_COLUMNS, *map(inert, headings), *(inert(f"{name}.age_s") for name in der_names)])

    def add(self, step: Step) -> None:
        row, stretch = step.recorded, step.stretch
        ders = zip(stretch.site.ders, row.ders, stretch.as_recorded(step.replayed), strict=True)
        by_name = {der.name: _der_cells(row.now, der, recorded, replayed) for der, recorded, replayed in ders}
        cells = [by_name.get(name, [""] * (len(_DER_COLUMNS) + 1)) for name in self._names]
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
                *(cell for each in cells for cell in each[:-1]),
                *(each[-1] for each in cells),
            ]
        )


def utc(wall_s: float) -> str:
    try:
        return datetime.fromtimestamp(wall_s, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
    except (ValueError, OverflowError, OSError):
        return ""


def _der_cells(now: float, der: Der, recorded: DerRow, replayed: Setpoint | SetpointRow | None) -> list[str]:
    """Those of `_DER_COLUMNS`, and then the age."""
    values = [math.nan] * 4
    if sample := recorded.sample:
        voltage_v = complex(sample.voltage_real_v, sample.voltage_imag_v)
        power_kva = 3 * voltage_v * complex(sample.current_real_a, -sample.current_imag_a) / 1000
        voltage_pu = math.sqrt(3) * math.hypot(voltage_v.real, voltage_v.imag) / der.voltage_v
        values = [sample.frequency_hz, voltage_pu, power_kva.real, power_kva.imag]
    for setpoint in (recorded.setpoint, replayed):
        values += [math.nan] * 2 if setpoint is None else [setpoint.p_w / 1000, setpoint.q_var / 1000]
    age = f"{now - sample.arrived_at:.4f}" if sample else ""
    return [*(f"{value:.6f}" if math.isfinite(value) else "" for value in values), age]
