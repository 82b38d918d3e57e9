"""The format of a recording.

A file is a series of gzip members, each written and synced whole, so a power cut can spoil only the last. Unpacked,
it is lines of JSON: a `Header` as an object, then a `Row` for each cycle, as columns.py describes. Inputs keep every
bit, and may be NaN or Infinity. `now`, `at` and times that end in `_at` are on the controller's monotonic clock.

Fields are stored by their place. So every class that a `Row` holds, here or elsewhere, may only gain fields at its
end, with defaults that read the earlier formats. A test pins them.
"""

import re
from array import array
from pathlib import Path
from typing import Any, NamedTuple

from edge.cycle.result import Cycle
from edge.sensing.inputs import Inputs, Sample
from edge.site.orders import NO_ORDERS, Order, Orders
from firmware_bridge.modbus.inverters import InverterStatus, Setpoint

FORMAT = 3
GZIP = 31  # zlib's code for that container

_FILE_NAME = re.compile(r"akooc-([0-9]{8,})\.jsonl\.gz")


class Header(NamedTuple):
    format: int
    version: str  # of akooc
    run: str  # the same in all the files from one start of the controller
    started_at: float  # the run's first cycle
    site: dict[str, Any]  # the site file's tables, with the defaults filled in


class DerRow(NamedTuple):
    sample: Sample | None
    pmu_problem: str | None
    inverter: InverterStatus
    setpoint: Setpoint | None  # what this cycle computed; from format 2, in single precision


class EventRow(NamedTuple):
    name: str
    der: str
    detail: str


class MeterRow(NamedTuple):
    sample: Sample | None
    problem: str | None


class OrdersRow(NamedTuple):
    serial: int
    origin: str
    given: tuple[Order, ...]


class Row(NamedTuple):
    cycle: int  # from 0 in each run, so a jump is a gap
    wall_s: float  # Unix time, for people only: it may be wrong, and may step
    now: float
    late_s: float
    stopping: bool
    signals: tuple[bool | None, ...]
    ders: tuple[DerRow, ...]
    mode: str
    reason: str
    events: tuple[EventRow, ...]
    sent: bool
    orders: OrdersRow | None = None  # all that stand, in every row, since older files are rotated away
    meters: tuple[MeterRow, ...] = ()


def file_name(number: int) -> str:
    return f"akooc-{number:08d}.jsonl.gz"


def numbered_files(directory: Path) -> list[tuple[int, Path]]:
    """A directory's recordings, oldest first. Only the numbers give the order, since a board's clock cannot."""
    matches = ((_FILE_NAME.fullmatch(path.name), path) for path in directory.iterdir())
    return sorted((int(match[1]), path) for match, path in matches if match)


def row_of(number: int, wall_s: float, cycle: Cycle) -> Row:
    inputs, orders = cycle.inputs, cycle.inputs.orders
    setpoints = map(in_single_precision, cycle.setpoints)
    ders = tuple(map(DerRow, inputs.samples, inputs.pmu_problems, inputs.inverters, setpoints))
    events = tuple([EventRow(event.name, event.der, event.detail) for event in cycle.events])
    standing = OrdersRow(orders.serial, orders.origin, orders.given) if orders.serial else None
    meters = tuple([MeterRow(m, None) if isinstance(m, Sample) else MeterRow(None, m) for m in inputs.meters])
    began = number, round(wall_s, 3), inputs.now, inputs.late_s, inputs.stopping
    return Row(*began, inputs.signals, ders, cycle.mode, cycle.reason, events, cycle.sent, standing, meters)


def inputs_of(row: Row, orders: Orders = NO_ORDERS) -> Inputs:
    samples, problems, inverters, _ = zip(*row.ders, strict=True)
    meters = tuple([meter.sample or meter.problem for meter in row.meters])
    return Inputs(row.now, row.late_s, row.stopping, samples, problems, inverters, row.signals, orders, meters)


def in_single_precision(setpoint: Setpoint | None) -> Setpoint | None:
    return setpoint and Setpoint(*array("f", (setpoint.p_w, setpoint.q_var)))
