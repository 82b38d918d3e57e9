"""`akooc status`.

Given a site file with no `[status]`, it asks through the order socket, and exits 2 if no controller runs on that file.
It also tries that socket if the site file's page does not answer.
The status server answers these paths:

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
studying a control law: its errors of prediction, and for the paper's laws a spectral radius and margins. They describe
the model, not the plant.

The server is read-only, and has no TLS or password. One thread serves all clients, and only between cycles. It holds 32
connections (a new one displaces the oldest), gives each 10 s, takes at most 200 requests a second of 16 kB each, and
renders each path at most four times a second.
"""

import http.client
import json
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.table import Table
from rich.text import Text

from akooc._files.errors import InputError, LinkError
from akooc._files.text import printable
from akooc._files.toml import read_toml, validate
from edge.orders.client import NoControllerError, ask
from edge.site.service_tables import DEFAULT_LISTEN, StatusSettings, split_address

_TIMEOUT_S = 5.0
_MAX_BYTES = 10_000_000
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
    address = _address(where)
    try:
        status, healthy, parts = _read(address or Path(where))
    except LinkError as failure:
        if not (address and Path(where).is_file()):
            raise
        try:  # the page may have lost its port, and the status then says so
            status, healthy, parts = _read(Path(where))
        except (InputError, LinkError):
            raise failure from None
    if as_json:
        print(json.dumps(status))
    else:
        console = Console()
        for part in parts:
            console.print(part, soft_wrap=isinstance(part, Text))
    if not healthy:
        raise typer.Exit(1)


def _read(source: str | Path) -> tuple[dict[str, Any], bool, list[Text | Table]]:
    """From the page's address, or through the order socket of a site file."""
    try:
        status = json.loads(_fetch(source)) if isinstance(source, str) else _by_socket(source)
        return status, status["healthy"], _parts(status)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, RecursionError, http.client.HTTPException):
        raise LinkError(f"{source} answers, but not with the status of an akooc controller") from None


def _address(where: str) -> str | None:
    """None for a site without a status page."""
    address = where.removeprefix("http://").rstrip("/")
    try:
        split_address(address)
    except ValueError as error:
        if not where.endswith(".toml") and not Path(where).is_file():
            raise InputError(f"{error}, and is not a site file") from None
    else:
        return address
    if "status" not in (tables := read_toml(Path(where))):
        return None
    return validate(StatusSettings, tables["status"], f"{where} [status]").listen


def _by_socket(site_file: Path) -> Any:
    try:
        return ask(site_file, {})["status"]
    except NoControllerError:
        raise InputError(f"{site_file}: has no [status] table, and no controller runs on it on this machine") from None


def _fetch(address: str) -> bytes:
    host, port = split_address(address)
    try:
        connection = http.client.HTTPConnection(_LOOPBACK_OF.get(host, host), port, timeout=_TIMEOUT_S)
        try:
            connection.request("GET", "/status.json")
            return connection.getresponse().read(_MAX_BYTES)
        finally:
            connection.close()
    except OSError as error:
        raise LinkError(
            f"no controller answers at {address} ({error.strerror or error}). "
            "Is it running, with a [status] table in its site file?"
        ) from None


def _parts(status: dict[str, Any]) -> list[Text | Table]:
    lines = [f"STALE: no cycle for {status['cycle_age_s']:.0f} s, so these values are old"] if status["stale"] else []
    reason = f" ({status['reason']})" if status["reason"] else ""
    qualifier = f", {status['qualifier']}" if status.get("qualifier") else ""
    mode = "standing by" if status.get("standing_by") and not qualifier else status["mode"]
    lines += [
        f"{status['site']}: {mode} for {status['mode_age_s']:.0f} s{qualifier}{reason}",
        f"{_shown(status['frequency_hz'], '.3f')} Hz, {_shown(status['voltage_pu'], '.3f')} pu",
    ]
    ders, gensets, meters = (status.get(kind, []) for kind in ("ders", "gensets", "meters"))
    measured = [member for member in (*ders, *gensets, *meters) if member.get("measurement")]
    tables = (map(_der_row, ders), map(_genset_row, gensets), map(_meter_row, meters), map(_measurement_row, measured))
    return [*map(_text, lines), *(_table(rows) for rows in map(list, tables) if rows), *map(_text, _notes(status))]


def _table(rows: list[dict[str, str]]) -> Table:
    """Each row is by heading."""
    table = Table(box=None, pad_edge=False, collapse_padding=True)
    for heading in rows[0]:
        figure = heading in _FIGURES
        table.add_column(heading, justify="right" if figure else "left", no_wrap=figure, overflow="fold")
    for row in rows:
        table.add_row(*map(_text, row.values()))
    return table


def _figures(member: dict[str, Any], *headings: str) -> dict[str, str]:
    return {heading: _shown(member.get(_FIGURES[heading][0]), _FIGURES[heading][1]) for heading in headings}


def _der_row(der: dict[str, Any]) -> dict[str, str]:
    figures = _figures(der, "Loading", "V pu", "kW", "kvar", "Set kW", "Set kvar", "SoC %")
    return {"Inverter": der["name"], **figures, "Link": "ok" if der["inverter"]["online"] else "offline"}


def _genset_row(genset: dict[str, Any]) -> dict[str, str]:
    return {
        "Genset": genset["name"],
        "State": genset["state"],
        **_figures(genset, "Loading", "kW", "kvar"),
        "Holds": ", ".join(axis for axis, held in genset["holds"].items() if held) or "nothing",
    }


def _meter_row(meter: dict[str, Any]) -> dict[str, str]:
    return {"Place": meter["name"], "Role": meter["role"], **_figures(meter, "V pu", "Hz")}


def _measurement_row(member: dict[str, Any]) -> dict[str, str]:
    measurement = member["measurement"]
    return {
        "Measured": member["name"],
        "By": measurement["by"],
        "Health": "ok" if measurement["usable"] else "not used",
        **_figures(measurement, "Age s"),
        "Detail": measurement["problem"] or (measurement["resolution"] if measurement["usable"] else "see the events"),
    }


def _notes(status: dict[str, Any]) -> list[str]:
    lines = [f"Order: {order['text']}" for order in status.get("orders", ())]  # an older controller takes none
    lines += [f"{der['name']}: {note}" for der in status["ders"] for note in der.get("notes", ())]
    lines += [f"Response: {finding}" for finding in (status["model"] or {}).get("findings", ())]
    for event in status["events"]:
        lines.append(f"Now: {_event(event)}")
        if "cause" in event:  # an older controller gives none
            lines.append("     [{level}] {cause} Next step: {next_step}".format(**event))
    lines += [f"{c['age_s']:6.0f} s ago  {c['kind']} {_event(c)}" for c in status["recent"][:_RECENT]]
    return lines


def _event(event: dict[str, Any]) -> str:
    return ": ".join(filter(None, (" at ".join(filter(None, (event["name"], event["der"]))), event["detail"])))


def _shown(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def _text(line: str) -> Text:
    """Names come from files and devices, so they carry no markup or terminal codes."""
    return Text(printable(line, limit=1000))
