"""One controller for each site file. The kernel drops both locks however the process ends."""

import errno
import fcntl
import hashlib
import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from akooc._files.errors import InputError


class TakenError(InputError):
    """A controller holds the site file."""


@contextmanager
def only_controller(site_file: Path) -> Iterator[None]:
    """Lock the file, which holds across containers, and its path, which outlasts an editor that replaces the file."""
    with ExitStack() as stack:
        try:
            fcntl.flock(stack.enter_context(site_file.open("rb")), fcntl.LOCK_EX | fcntl.LOCK_NB)
            name = hashlib.sha256(os.fsencode(site_file.resolve())).hexdigest()
            stack.enter_context(socket.socket(socket.AF_UNIX)).bind(f"\0akooc-{name}")
        except OSError as error:
            if error.errno not in (errno.EWOULDBLOCK, errno.EADDRINUSE):
                raise InputError(f"{site_file}: it cannot be locked: {error.strerror}") from None
            raise TakenError(f"{site_file}: another controller is already running on this site file") from None
        yield
