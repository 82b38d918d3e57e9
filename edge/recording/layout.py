"""Format 1 of a recording. It is spelt out apart from the controller's own values, which are free to change.

A file is a series of gzip members, each written and synced whole, so a power cut can spoil only the last. Unpacked,
it is lines of JSON: a `Header` as an object, then a `Row` as an array for each cycle. Floats keep every bit, and may
be NaN or Infinity. Times that end in `_at`, and `now`, are on the controller's monotonic clock.
"""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

from edge.cycle.result import Cycle
from edge.sensing.inputs import Inputs, Sample
from firmware_bridge.modbus.inverters import InverterStatus, Readings, Setpoint

FORMAT = 1

_FILE_NAME = re.compile(r"akooc-([0-9]{8,})\.jsonl\.gz")


class Header(NamedTuple):
    format: int
    version: str  # of akooc
    run: str  # the same in all the files from one start of the controller
    started_at: float  # the run's first cycle
    site: dict[str, Any]  # the site file's tables, with the defaults filled in


class SetpointRow(NamedTuple):
    p_w: float
    q_var: float


class SampleRow(NamedTuple):
    time_s: float
    arrived_at: float
    voltage_real_v: float
    voltage_imag_v: float
    current_real_a: float
    current_imag_a: float
    frequency_hz: float
    valid: bool
    synchronised: bool
    configuration: int


class ReadingsRow(NamedTuple):
    read_at: float
    p_w: float
    q_var: float
    frequency_hz: float
    voltage_v: float
    running: bool


class InverterRow(NamedTuple):
    online: bool
    problem: str | None
    setpoint: SetpointRow | None
    written_at: float | None
    readings: ReadingsRow | None
    pace_s: float
    restarts: int
    writes: int
    failures: int
    lacks: tuple[str, ...]


class DerRow(NamedTuple):
    sample: SampleRow | None
    pmu_problem: str | None
    inverter: InverterRow
    setpoint: SetpointRow | None  # what this cycle computed


class EventRow(NamedTuple):
    name: str
    der: str
    detail: str


class Row(NamedTuple):
    cycle: int  # from 0 in each run, so a jump is a gap
    wall_s: float  # Unix time, for people only: it may be wrong, and may step
    now: float
    late_s: float
    stopping: bool
    signals: list[bool | None]
    ders: list[DerRow]
    mode: str
    reason: str
    events: list[EventRow]
    sent: bool


def file_name(number: int) -> str:
    return f"akooc-{number:08d}.jsonl.gz"


def numbered_files(directory: Path) -> list[tuple[int, Path]]:
    """A directory's recordings, oldest first. Only the numbers give the order, since a board's clock cannot."""
    matches = ((_FILE_NAME.fullmatch(path.name), path) for path in directory.iterdir())
    return sorted((int(match[1]), path) for match, path in matches if match)


def to_line(value: Header | Row) -> bytes:
    plain = value._asdict() if isinstance(value, Header) else value
    text = json.dumps(plain, separators=(",", ":"), check_circular=False, default=lambda scalar: scalar.item())
    return text.encode() + b"\n"


def row_of(number: int, wall_s: float, cycle: Cycle) -> Row:
    inputs = cycle.inputs
    ders = zip(inputs.samples, inputs.pmu_problems, inputs.inverters, cycle.setpoints, strict=True)
    return Row(
        cycle=number,
        wall_s=round(wall_s, 3),
        now=inputs.now,
        late_s=inputs.late_s,
        stopping=inputs.stopping,
        signals=list(inputs.signals),
        ders=[
            DerRow(_sample_row(sample) if sample else None, problem, _inverter_row(inverter), _setpoint_row(setpoint))
            for sample, problem, inverter, setpoint in ders
        ],
        mode=cycle.mode.value,
        reason=cycle.reason,
        events=[EventRow(event.name.value, event.der, event.detail) for event in cycle.events],
        sent=cycle.sent,
    )


def inputs_of(row: Row) -> Inputs:
    return Inputs(
        now=row.now,
        late_s=row.late_s,
        stopping=row.stopping,
        samples=tuple(None if der.sample is None else _sample(der.sample) for der in row.ders),
        pmu_problems=tuple(der.pmu_problem for der in row.ders),
        inverters=tuple(_inverter(der.inverter) for der in row.ders),
        signals=tuple(row.signals),
    )


def _setpoint_row(setpoint: Setpoint | None) -> SetpointRow | None:
    return None if setpoint is None else SetpointRow(setpoint.p_w, setpoint.q_var)


def _sample_row(sample: Sample) -> SampleRow:
    return SampleRow(
        sample.time_s,
        sample.arrived_at,
        sample.voltage_v.real,
        sample.voltage_v.imag,
        sample.current_a.real,
        sample.current_a.imag,
        sample.frequency_hz,
        sample.valid,
        sample.synchronised,
        sample.configuration,
    )


def _sample(row: SampleRow) -> Sample:
    return Sample(
        time_s=row.time_s,
        arrived_at=row.arrived_at,
        voltage_v=complex(row.voltage_real_v, row.voltage_imag_v),
        current_a=complex(row.current_real_a, row.current_imag_a),
        frequency_hz=row.frequency_hz,
        valid=row.valid,
        synchronised=row.synchronised,
        configuration=row.configuration,
    )


def _inverter_row(status: InverterStatus) -> InverterRow:
    own = status.readings
    return InverterRow(
        status.online,
        status.problem,
        _setpoint_row(status.setpoint),
        status.written_at,
        ReadingsRow(own.at, own.p_w, own.q_var, own.frequency_hz, own.voltage_v, own.running) if own else None,
        status.pace_s,
        status.restarts,
        status.writes,
        status.failures,
        status.lacks,
    )


def _inverter(row: InverterRow) -> InverterStatus:
    return InverterStatus(
        online=row.online,
        problem=row.problem,
        setpoint=None if row.setpoint is None else Setpoint(p_w=row.setpoint.p_w, q_var=row.setpoint.q_var),
        written_at=row.written_at,
        readings=None if row.readings is None else _readings(row.readings),
        pace_s=row.pace_s,
        restarts=row.restarts,
        writes=row.writes,
        failures=row.failures,
        lacks=row.lacks,
    )


def _readings(row: ReadingsRow) -> Readings:
    return Readings(
        at=row.read_at,
        p_w=row.p_w,
        q_var=row.q_var,
        frequency_hz=row.frequency_hz,
        voltage_v=row.voltage_v,
        running=row.running,
    )
