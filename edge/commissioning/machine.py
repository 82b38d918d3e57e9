"""Whether this machine can give the controller the folder and the ports that the site file asks for."""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from edge.commissioning.findings import Finding, passed, skipped, warned
from edge.orders.places import SERVICE_FOLDER
from edge.site.file import Site
from edge.site.service_tables import beside
from edge.status.bounded import tcp_listener


def check_machine(site: Site, site_path: Path, running: bool) -> Iterator[Finding]:
    """None of it stops control, so it only warns. A controller that is `running` on this file holds the ports."""
    if site.recorder:
        yield _folder(beside(site_path, site.recorder.directory))
    for check, server in (("status", site.status), ("scada", site.scada)):
        if server:
            yield skipped(check, "the controller is running") if running else _port(check, server.listen)


def _folder(folder: Path) -> Finding:
    """The recorder makes an absent folder. The check leaves that to it, since the service may be another user."""
    nearest = next(each for each in (folder, *folder.parents) if os.path.lexists(each))
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        detail = f"nothing would be recorded in {folder}: {str(error.strerror).lower()}"
        return warned("recorder", detail, "give recorder.directory a folder that the controller may write to")
    return passed("recorder", f"this user can write to {folder}; the systemd unit can only in {SERVICE_FOLDER}")


def _port(check: str, address: str) -> Finding:
    try:
        tcp_listener(address).close()
    except OSError as error:
        return warned(check, str(error), f"give {check}.listen a free port, on an address of this machine")
    return passed(check, f"it can listen on {address}")
