"""Whether a serial line can carry its traffic.

A request occupies the line for its bytes, two pauses and the device's turnaround. Setpoints and heartbeats come first,
and readings take what is left of 90 %. If that is less than one poll a second, the controller does not start, and
prints the sum. A dead unit costs the line one timeout a second. Limits are read at most every fourth poll, outside this
budget.

With no parity and a turnaround of 5 ms, this many inverters fit on a line at 9600, 19200, 38400 and 115200 baud:

- At a period of 60 ms: 1, 2, 3 and 4 with the profile `akooc`, or 0, 1, 1 and 2 with `sunspec`.
- At 200 ms: 3, 6, 9 and 13 with `akooc`, or 1, 2, 3 and 5 with `sunspec`.
"""

from collections.abc import Sequence

from akooc._files.errors import InputError
from firmware_bridge.modbus.endpoint import Endpoint, Line, frame_sizes
from firmware_bridge.modbus.messages import READ_HOLDING, WRITE_MANY, Request
from firmware_bridge.modbus.unit import Unit

MAX_LOAD = 0.9
SLOWEST_POLL_S = 1.0


def poll_interval_s(endpoint: Endpoint, units: Sequence[Unit], period_s: float) -> float:
    """How often the units can be polled in the time that setpoints leave. Raises InputError if that is too seldom."""
    line = endpoint.line
    if line is None:
        return 0.0
    rows: list[tuple[str, Sequence[Request], float]] = []  # what, its requests, and the time between them
    polls: list[Request] = []
    for unit in units:
        session = unit.session
        polls += [Request(READ_HOLDING, a, 1) for a in unit.watched if not (session and a in session.polled)]
        if session:
            name, beat = session.device.inverter.name, session.map.heartbeat
            polls += session.map.poll + session.map.ping
            rows.append((f"{name} setpoint", session.map.setpoint_writes, max(period_s, session.pace_s)))
            if beat:
                rows.append((f"{name} heartbeat", [Request(WRITE_MANY, 0, beat.point.size)], beat.interval_s))
    spare = MAX_LOAD - sum(_time_s(line, requests) / interval_s for _, requests, interval_s in rows)
    if _time_s(line, polls) > spare * SLOWEST_POLL_S:
        raise InputError(_arithmetic(endpoint, line, [*rows, ("readings", polls, SLOWEST_POLL_S)]))
    return _time_s(line, polls) / spare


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
