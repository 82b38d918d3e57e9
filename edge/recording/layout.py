"""The format of a recording. It is spelt out apart from the controller's own values, which are free to change.

A file is a series of gzip members, each written and synced whole, so a power cut can spoil only the last. Unpacked,
it is lines of JSON: a `Header` as an object, then a `Row` for each cycle. A line is one row as an array or, from
format 2, several as columns (see columns.py). Inputs keep every bit, and may be NaN or Infinity. Times that end in
`_at`, and `now`, are on the controller's monotonic clock.
"""

import json
import math
import re
from array import array
from collections.abc import Callable
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

from edge.cycle.result import Cycle
from edge.sensing.inputs import Inputs, Sample
from edge.site.file import Site
from edge.site.orders import NO_ORDERS, Order, Orders, restored
from firmware_bridge.modbus.inverters import Capability, InverterStatus, Readings, Resolution, Setpoint

FORMAT = 3  # each adds fields at the ends of rows, whose defaults read the earlier ones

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


class ResolutionRow(NamedTuple):
    refresh_s: float
    step_hz: float
    step_v: float
    step_va: float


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
    resolution: ResolutionRow | None = None  # from format 3


class ReadingsRow(NamedTuple):
    read_at: float
    p_w: float
    q_var: float
    frequency_hz: float
    voltage_v: float
    running: bool
    resolution: ResolutionRow = ResolutionRow(1.0, 0.0, 0.0, 0.0)  # from format 3


class CapabilityRow(NamedTuple):
    charge_w: float
    discharge_w: float
    absorb_var: float
    inject_var: float
    apparent_va: float
    soc_pct: float | None
    soc_min_pct: float | None
    soc_max_pct: float | None
    energy_wh: float | None
    at: float = math.inf  # from format 3
    problem: str | None = None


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
    foreign_writes: int = 0  # from format 2
    capability: CapabilityRow | None = None


class DerRow(NamedTuple):
    sample: SampleRow | None
    pmu_problem: str | None
    inverter: InverterRow
    setpoint: SetpointRow | None  # what this cycle computed; from format 2, in single precision


class EventRow(NamedTuple):
    name: str
    der: str
    detail: str


class MeterRow(NamedTuple):
    sample: SampleRow | None
    problem: str | None


class OrderRow(NamedTuple):
    key: str
    value: bool | float | str
    origin: str
    serial: int


class OrdersRow(NamedTuple):
    serial: int
    origin: str
    given: list[OrderRow]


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
    orders: OrdersRow | None = None  # all that stand, in every row, since older files are rotated away
    meters: tuple[MeterRow, ...] = ()


_ENCODER = json.JSONEncoder(separators=(",", ":"), check_circular=False, default=lambda scalar: scalar.item())
_OF_A_STATUS, _OF_A_CAPABILITY = attrgetter(*InverterRow._fields), attrgetter(*CapabilityRow._fields)
_OF_A_RESOLUTION = attrgetter(*ResolutionRow._fields)


def file_name(number: int) -> str:
    return f"akooc-{number:08d}.jsonl.gz"


def numbered_files(directory: Path) -> list[tuple[int, Path]]:
    """A directory's recordings, oldest first. Only the numbers give the order, since a board's clock cannot."""
    matches = ((_FILE_NAME.fullmatch(path.name), path) for path in directory.iterdir())
    return sorted((int(match[1]), path) for match, path in matches if match)


def to_line(value: Header | Row | dict[str, Any], pause: Callable[[], None] = lambda: None) -> bytes:
    return _json(value._asdict() if isinstance(value, Header) else value, pause).encode() + b"\n"


def _json(value: object, pause: Callable[[], None]) -> str:
    """Column by column, since no cycle can run while the encoder does."""
    match value:
        case {"rows": rows, "columns": columns}:
            return f'{{"rows":{rows},"columns":{_json(columns, pause)}}}'
        case {"parts": parts}:
            pause()
            return f'{{"parts":[{",".join([_json(part, pause) for part in parts])}]}}'
    return _ENCODER.encode(value)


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
            DerRow(_sample_row(sample) if sample else None, problem, _inverter_row(inverter), computed_row(setpoint))
            for sample, problem, inverter, setpoint in ders
        ],
        mode=cycle.mode.value,
        reason=cycle.reason,
        events=[EventRow(event.name.value, event.der, event.detail) for event in cycle.events],
        sent=cycle.sent,
        orders=_orders_row(inputs.orders),
        meters=tuple(map(_meter_row, inputs.meters)),
    )


def inputs_of(row: Row, orders: Orders = NO_ORDERS) -> Inputs:
    return Inputs(
        now=row.now,
        late_s=row.late_s,
        stopping=row.stopping,
        samples=tuple(None if der.sample is None else _sample(der.sample) for der in row.ders),
        pmu_problems=tuple(der.pmu_problem for der in row.ders),
        inverters=tuple(_inverter(der.inverter) for der in row.ders),
        signals=tuple(row.signals),
        orders=orders,
        meters=tuple(_sample(meter.sample) if meter.sample else meter.problem for meter in row.meters),
    )


def computed_row(setpoint: Setpoint | None) -> SetpointRow | None:
    return None if setpoint is None else SetpointRow(*array("f", (setpoint.p_w, setpoint.q_var)))


def orders_of(row: OrdersRow | None, site: Site) -> Orders:
    """A replay on a changed site leaves out those that it would not allow."""
    return restored(site, [Order(*order) for order in row.given], row.serial, row.origin)[0] if row else NO_ORDERS


def _meter_row(meter: Sample | str | None) -> MeterRow:
    return MeterRow(_sample_row(meter), None) if isinstance(meter, Sample) else MeterRow(None, meter)


def _orders_row(orders: Orders) -> OrdersRow | None:
    given = [OrderRow(order.key, order.value, order.origin, order.serial) for order in orders.given]
    return OrdersRow(orders.serial, orders.origin, given) if orders.serial else None


def _setpoint_row(setpoint: Setpoint | None) -> SetpointRow | None:
    return None if setpoint is None else SetpointRow(setpoint.p_w, setpoint.q_var)


def _sample_row(sample: Sample) -> SampleRow:
    volts, amperes = sample.voltage_v, sample.current_a
    values = (volts.real, volts.imag, amperes.real, amperes.imag, sample.frequency_hz)
    state = (sample.valid, sample.synchronised, sample.configuration)
    resolution = ResolutionRow(*_OF_A_RESOLUTION(sample.resolution)) if sample.resolution else None
    return SampleRow(sample.time_s, sample.arrived_at, *values, *state, resolution)


def _sample(row: SampleRow) -> Sample:
    volts, amperes = complex(row.voltage_real_v, row.voltage_imag_v), complex(row.current_real_a, row.current_imag_a)
    resolution = Resolution(*row.resolution) if row.resolution else None
    return Sample(
        *row[:2], volts, amperes, row.frequency_hz, row.valid, row.synchronised, row.configuration, resolution
    )


def _readings_row(own: Readings) -> ReadingsRow:
    resolution = ResolutionRow(*_OF_A_RESOLUTION(own.resolution))
    return ReadingsRow(own.at, own.p_w, own.q_var, own.frequency_hz, own.voltage_v, own.running, resolution)


def _inverter_row(status: InverterStatus) -> InverterRow:
    online, problem, setpoint, written_at, own, *rest = _OF_A_STATUS(status)
    row = InverterRow(online, problem, _setpoint_row(setpoint), written_at, own and _readings_row(own), *rest)
    return row._replace(capability=CapabilityRow(*_OF_A_CAPABILITY(row.capability))) if row.capability else row


def _inverter(row: InverterRow) -> InverterStatus:
    fields = row._asdict()
    fields["setpoint"] = row.setpoint and Setpoint(*row.setpoint)
    fields["readings"] = row.readings and Readings(*row.readings[:6], Resolution(*row.readings.resolution))
    fields["capability"] = row.capability and Capability(*row.capability)
    return InverterStatus(**fields)
