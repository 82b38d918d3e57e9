"""Whether a serial line can carry its traffic.

A request occupies the line for its bytes, two pauses and the device's turnaround. Setpoints and heartbeats come first,
and readings take what is left of 90 %. If that is less than one poll a second, the controller does not start, and
prints the sum. A dead unit costs the line one timeout a second. Limits are read at most every fourth poll, outside this
budget.

With no parity and a turnaround of 5 ms, this many inverters fit on a line at 9600, 19200, 38400 and 115200 baud:

- At a period of 60 ms: 1, 2, 3 and 4 with the profile `akooc`, or 0, 1, 1 and 2 with `sunspec`.
- At 200 ms: 3, 6, 9 and 13 with `akooc`, or 1, 2, 3 and 5 with `sunspec`.

A USB adapter is asked for low latency. If an FTDI port's `latency_timer` stays at 16 ms, set `turnaround_ms=21`.

Meters and status bits count as readings. On a line or gateway that carries both setpoints and measurements, a read
waits if it would still be running when the next setpoints are due. One that is too long for any such gap goes straight
after them, and does delay the next: leave `control.period_s` out, and it is chosen long enough.
"""

import math
from collections.abc import Sequence

from akooc._files.errors import InputError
from firmware_bridge.modbus.endpoint import Endpoint, Line, frame_sizes
from firmware_bridge.modbus.messages import WRITE_MANY, Request
from firmware_bridge.modbus.unit import Unit

MAX_LOAD = 0.9
SLOWEST_POLL_S = 1.0


def reads_yield(units: Sequence[Unit]) -> bool:
    """Whether a bus carries both setpoints and measurements."""
    return any(unit.session for unit in units) and any(unit.measures for unit in units)


def roomy_period_s(endpoint: Endpoint, units: Sequence[Unit]) -> float:
    """The shortest period at which no measurement delays a setpoint, and measurements get half of the line."""
    if not (endpoint.line and reads_yield(units)):
        return 0.0
    writes = [request for unit in units if unit.session for request in unit.session.map.setpoint_writes]
    longest_s = max(map(endpoint.line.exchange_s, _polls(units)), default=0.0)
    return (2 * _time_s(endpoint.line, writes) + longest_s) / MAX_LOAD


def poll_interval_s(endpoint: Endpoint, units: Sequence[Unit], period_s: float) -> float:
    """How often the units can be polled in the time that setpoints leave. Raises InputError if that is too seldom."""
    line = endpoint.line
    if line is None:
        return 0.0
    rows: list[tuple[str, Sequence[Request], float]] = []  # what, its requests, and the time between them
    polls = _polls(units)
    for unit in units:
        if session := unit.session:
            name, beat = session.device.inverter.name, session.map.heartbeat
            rows.append((f"{name} setpoint", session.map.setpoint_writes, max(period_s, session.pace_s)))
            if beat:
                rows.append((f"{name} heartbeat", [Request(WRITE_MANY, 0, beat.point.size)], beat.interval_s))
    spare = MAX_LOAD - sum(_time_s(line, requests) / interval_s for _, requests, interval_s in rows)
    if _time_s(line, polls) > spare * SLOWEST_POLL_S:
        raise InputError(_arithmetic(endpoint, line, [*rows, ("readings", polls, SLOWEST_POLL_S)]))
    interval_s = _time_s(line, polls) / spare
    if not reads_yield(units):
        return interval_s
    # Up to the longest read is lost at the end of each period, but each period has at least one read.
    usable = spare - max(map(line.exchange_s, polls)) / period_s
    return max(interval_s, min(_time_s(line, polls) / usable if usable > 0 else math.inf, len(polls) * period_s))


def _polls(units: Sequence[Unit]) -> list[Request]:
    return [request for unit in units for request in (*unit.reader.bit_reads(), *unit.reader.reads)]


def _time_s(line: Line, requests: Sequence[Request]) -> float:
    return sum(line.exchange_s(request) for request in requests)


def _arithmetic(endpoint: Endpoint, line: Line, rows: Sequence[tuple[str, Sequence[Request], float]]) -> str:
    text = [
        f"{endpoint} cannot carry its traffic at {line.baud} baud. A byte takes {1000 * line.byte_s:.3g} ms, and a "
        f"request adds {1000 * (2 * line.pause_s + line.turnaround_s):.1f} ms (two pauses of "
        f"{1000 * line.pause_s:.2f} ms and a turnaround of {1000 * line.turnaround_s:g} ms):"
    ]
    load = 0.0
    for what, requests, interval_s in rows:
        time_s, size = _time_s(line, requests), sum(sum(frame_sizes(request)) for request in requests)
        load += time_s / interval_s
        text.append(
            f"  {what}: {size} bytes in {len(requests)} request{'s' * (len(requests) != 1)} = {1000 * time_s:.1f} ms "
            f"every {1000 * interval_s:g} ms = {100 * time_s / interval_s:.0f} %"
        )
    text.append(
        f"That is {100 * load:.0f} % of the line, and the limit is {100 * MAX_LOAD:.0f} %. Raise the baud rate, split "
        "the bus, or lengthen control.period_s or the inverters' min_interval_s."
    )
    return "\n".join(text)
