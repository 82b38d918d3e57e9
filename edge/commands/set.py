"""`akooc set`.

An order stands in every mode, and moves power only while the controller regulates. A fixed power must lie within the
DER's `p_min_kw` and `p_max_kw`, and a share from 0.01 to 100. Each replaces the other. At least one inverter must stay
in service without a fixed power. Exit code 3 also means that you may not open the socket. A controller that stood still
for 3 s discards the order when it wakes.

The controller makes a socket, `NAME-HASH.sock`, that only its user and group can open. It takes the first of these
folders that it can write to, and `akooc set` looks in the same ones:

1. The site file's own, with symbolic links followed.
2. `/var/lib/akooc`, as under the systemd unit.
3. `/var/tmp/akooc-UID`. It warns of this, since some systems tidy that folder.

Orders survive a restart in `NAME-HASH.orders.json` beside the socket, which has `"format": 1`. They belong to that site
file's name, so a renamed file starts with none. The file is replaced whole, so a kill leaves the old orders or the new.
At the start each is checked against the site file as it is then. One that no longer fits is left out, and
`orders-dropped` is raised.

The controller starts in shadow mode, and raises `orders-unknown`, if:

- the file is damaged, of another format or writable by others, or `orders.directory` is absent;
- an order that no longer fits took a DER out of service;
- an order could not be saved. That leaves an empty `NAME-HASH.unsaved-N` in each of those folders that takes one;
- the last run's socket lies in a folder that can no longer be written to.

A file that was not taken in whole is kept as `.orders.old`, then `.orders.old-2`, and so on. With no file and none of
these signs, it is a first start, and the site file decides.

Clients are served between cycles, under the status server's limits. A call may take up 200 kB.
"""

import sys
import unicodedata
from pathlib import Path
from typing import Annotated

import typer

from akooc._files.errors import InputError
from akooc._files.text import is_legacy, one_line, printable
from edge.orders.client import NoControllerError, ask


def command(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml")],
    orders: Annotated[list[str], typer.Argument(metavar="KEY=VALUE...", help="They act together or not at all.")],
) -> None:
    """Give orders to the running controller.

    \b
    mode=shadow, mode=control   Ramp out of control, or into it
    frequency_hz=50.2           The targets
    voltage_pu=1.02
    der.NAME.in_service=false   Unload an inverter, and hold it at zero
    der.NAME.p_kw=20            A fixed power
    der.NAME.share=2            A weight in the sharing
    resync=true                 Synchronise to the far side of a breaker
    KEY=default, all=default    Take one order back, or all

    Exits 0 once they are in force and saved, 1 if they are in force but not saved,
    2 for a bad order, and 3 if no controller answers.
    """
    settings = _settings(orders)
    try:
        try:
            reply = ask(site_file, {"set": settings})
        except NoControllerError:
            _check(site_file, settings)
            raise
    except InputError as error:
        raise InputError("\n".join(map(one_line, str(error).splitlines()))) from None
    lines = [f"  {order['text']}" for order in reply["orders"]]
    print("\n".join(["In force:", *map(one_line, lines)]) if lines else "No order stands, so the site file decides.")
    for reason in reply.get("waiting", ()):
        print(f"Waiting: {one_line(reason)}")
    if reply["unsaved"]:
        print(f"akooc: in force, but a restart would lose this: {one_line(reply['unsaved'])}", file=sys.stderr)
        raise typer.Exit(1)


def _settings(orders: list[str]) -> dict[str, str]:
    settings: dict[str, str] = {}
    for order in orders:
        key, equals, value = (part.strip() for part in unicodedata.normalize("NFC", order).rpartition("="))
        if not (key and equals) or is_legacy(order):
            raise InputError(f"'{printable(order)}': write KEY=VALUE, with no space around the =")
        if key in settings:
            raise InputError(f"{printable(key, 150)}: it is given twice")
        settings[key] = value.strip("\"'")
    return settings


def _check(site_file: Path, settings: dict[str, str]) -> None:
    """A bad order is bad whether or not a controller runs. These imports take longer than all the rest."""
    from edge.site.file import load_site
    from edge.site.orders import NO_ORDERS, give

    give(load_site(site_file), NO_ORDERS, settings, "")
