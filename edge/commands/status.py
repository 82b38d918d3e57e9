"""`akooc status`.

Given a site file, it asks through the order socket, and then at `status.listen`. With no `[status]`, it exits 2 if no
controller runs on that file. The status server answers these paths:

- `/`: The page, with the last 40 changes. It loads nothing from elsewhere. The files that it loads, `/page.*`, are its
  own and may change.
- `/health`: 200 while cycles run in `shadow`, `control` or `degraded`, and otherwise 503. It is 503 too with
  `der-limited` or `batteries-low`, while listed gensets hold every regulated axis, and if the site file asks for
  control but does not list its sources. The body is the mode, or `stale` after 1 s (or five periods, if longer)
  without a cycle.
- `/status.json`: What `akooc status --json` prints, with `"format": 1`. Unknown values are `null`.
- `/metrics`: Prometheus text.

A DER's values are means over the last half second. A place whose measurement is missing or rejected shows none, since
the controller's stand-ins are not measurements. The site's own means leave out an inverter that is out of service.
The JSON has three lists of members:

- `ders`: States of charge and limits are the screened ones. One that has gone missing is `null`, and its last value is
  in `last_known`. Only a DER with a PMU has `pmu`.
- `gensets`: `running` is `null` if nothing shows it. `holds` has each axis that the set holds, or may be holding.
- `meters`: The load buses, the sources of frequency, and the tie's sides.

Each member's `measurement` says what it is measured `by`, whether that is `usable`, and how coarse it is. Its `age_s`
counts from the last frame or reply, and a Modbus device's values may be older by `refresh_s`.

A learned response "follows in" its time constant, "after" its dead time. The JSON's `model` also has figures for
studying an algorithm: its errors of prediction, and for the paper's, the size of the largest pole (`spectral_radius`)
and margins. They describe the model, not the plant.

The server is read-only, and has no TLS or password. One thread serves all clients, and only between cycles. It holds 32
connections (a new one displaces the oldest), gives each 10 s, takes at most 200 requests a second of 16 kB each, and
renders each path at most four times a second.
"""

import json
import os
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from akooc._files.errors import InputError, LinkError
from akooc._files.text import printable
from akooc._files.toml import read_toml, validate
from edge.orders.client import MAX_REPLY_BYTES, NoControllerError, ask
from edge.site.service_tables import DEFAULT_LISTEN, StatusSettings, split_address

_TIMEOUT_S = 5.0
_RECENT = 8
_FIGURES = {  # by their heading: the key, and its format
    "Loading": ("loading_pu", ".0%"),
    "V pu": ("voltage_pu", ".3f"),
    "Hz": ("frequency_hz", ".3f"),
    "kW": ("p_kw", ".1f"),
    "kvar": ("q_kvar", ".1f"),
    "Set kW": ("p_set_kw", ".1f"),
    "Set kvar": ("q_set_kvar", ".1f"),
    "SoC %": ("soc_pct", ".0f"),
    "Age s": ("age_s", ".2f"),
}
_LOOPBACK_OF = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def command(
    where: Annotated[str, typer.Argument(help="A site file, or the HOST:PORT of the status page.")] = DEFAULT_LISTEN,
    as_json: Annotated[bool, typer.Option("--json", help="Print the whole status as JSON.")] = False,
) -> None:
    """Show what a running controller is doing. Exits 1 if it is not healthy, and 3 if it does not answer."""
    try:
        status = _of_site(Path(where)) if where.endswith(".toml") or os.path.isfile(where) else _at_address(where)
        healthy = status["healthy"]
        # Names come from files and devices, so they must carry no terminal codes.
        lines = [json.dumps(status)] if as_json else [printable(line, limit=1000) for line in _lines(status)]
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise LinkError(f"{where} answers, but not with the status of a controller of this version of akooc") from None
    print("\n".join(lines))
    if not healthy:
        raise typer.Exit(1)


def _of_site(path: Path) -> Any:
    try:
        return ask(path, {})["status"]
    except LinkError as error:
        if "status" in (tables := read_toml(path)):
            return _at_address(validate(StatusSettings, tables["status"], f"{path} [status]").listen)
        if isinstance(error, NoControllerError):
            raise InputError(f"{path}: has no [status] table, and no controller runs on it on this machine") from None
        raise


def _at_address(where: str) -> Any:
    try:
        host, port = split_address(address := where.removeprefix("http://").rstrip("/"))
        with socket.create_connection((_LOOPBACK_OF.get(host, host), port), _TIMEOUT_S) as connection:
            connection.sendall(f"GET /status.json HTTP/1.0\r\nHost: {address}\r\n\r\n".encode())
            with connection.makefile("rb") as stream:
                reply = stream.read(MAX_REPLY_BYTES)
    except ValueError as error:
        raise InputError(f"{error}, and is not a site file") from None
    except OSError as error:
        raise LinkError(f"no controller answers at {address} ({error.strerror or error}). Is it running?") from None
    return json.loads(reply.partition(b"\r\n\r\n")[2])


def _lines(status: dict[str, Any]) -> Iterator[str]:
    if status["stale"]:
        yield f"STALE: no cycle for {status['cycle_age_s']:.0f} s, so these values are old"
    reason = f" ({status['reason']})" if status["reason"] else ""
    qualifier = f", {status['qualifier']}" if status["qualifier"] else ""
    mode = "standing by" if status["standing_by"] and not qualifier else status["mode"]
    yield f"{status['site']}: {mode} for {status['mode_age_s']:.0f} s{qualifier}{reason}"
    yield "{Hz} Hz, {V pu} pu".format_map(_figures(status, "Hz", "V pu"))
    ders, gensets, meters = status["ders"], status["gensets"], status["meters"]
    yield from _table([_der_row(der) for der in ders])
    yield from _table([_genset_row(genset) for genset in gensets])
    yield from _table([{"Place": m["name"], "Role": m["role"], **_figures(m, "V pu", "Hz")} for m in meters])
    yield from _table([_measurement_row(member) for member in (*ders, *gensets, *meters) if member["measurement"]])
    yield from (f"Order: {order['text']}" for order in status["orders"])
    yield from (f"{der['name']}: {note}" for der in ders for note in der["notes"])
    yield from (f"Step response: {finding}" for finding in (status["model"]["findings"] if status["model"] else ()))
    for event in status["events"]:
        yield f"Now: {_event(event)}"
        yield "     [{level}] {cause} Next step: {next_step}".format_map(event)
    for change in status["recent"][:_RECENT]:
        yield f"{change['age_s']:6.0f} s ago  {change['kind']} {_event(change)}"


def _table(rows: list[dict[str, str]]) -> Iterator[str]:
    """Each row is by heading."""
    rows = [{heading: heading for heading in rows[0]}, *rows] if rows else []
    widths = [max(map(len, column)) for column in zip(*(row.values() for row in rows), strict=True)]
    for row in rows:
        cells = zip(row.items(), widths, strict=True)
        yield "  ".join(f"{text:{'>' if head in _FIGURES else '<'}{width}}" for (head, text), width in cells).rstrip()


def _figures(member: dict[str, Any], *headings: str) -> dict[str, str]:
    values = {heading: member[_FIGURES[heading][0]] for heading in headings}
    return {heading: "-" if value is None else format(value, _FIGURES[heading][1]) for heading, value in values.items()}


def _der_row(der: dict[str, Any]) -> dict[str, str]:
    figures = _figures(der, "Loading", "V pu", "kW", "kvar", "Set kW", "Set kvar", "SoC %")
    return {"Inverter": der["name"], **figures, "Link": "ok" if der["inverter"]["online"] else "offline"}


def _genset_row(genset: dict[str, Any]) -> dict[str, str]:
    holds = ", ".join(axis for axis, held in genset["holds"].items() if held) or "neither"
    figures = _figures(genset, "Loading", "kW", "kvar")
    return {"Genset": genset["name"], "State": genset["state"], **figures, "Holds f or V": holds}


def _measurement_row(member: dict[str, Any]) -> dict[str, str]:
    measurement = member["measurement"]
    return {
        "Measured": member["name"],
        "By": measurement["by"],
        "Health": "ok" if measurement["usable"] else "not used",
        **_figures(measurement, "Age s"),
        "Detail": measurement["problem"] or (measurement["resolution"] if measurement["usable"] else "see the events"),
    }


def _event(event: dict[str, Any]) -> str:
    return ": ".join(filter(None, (" at ".join(filter(None, (event["name"], event["der"]))), event["detail"])))
