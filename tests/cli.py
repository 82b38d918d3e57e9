"""Running a command inside the test's process, which spares it the time to start Python."""

import contextlib
import io
import signal
import sys
from unittest import mock

import pytest

from edge.commands.main import main as akooc_main
from hil.commands.main import main as hil_main


def akooc(*arguments):
    return _run(akooc_main, "akooc", arguments)


def akooc_hil(*arguments):
    return _run(hil_main, "akooc-hil", arguments)


def _run(main, program, arguments):
    """The exit code, and all that was printed."""
    output = io.StringIO()
    with (
        mock.patch.object(sys, "argv", [program, *map(str, arguments)]),
        mock.patch.object(signal, "signal"),
        contextlib.redirect_stdout(output),
        contextlib.redirect_stderr(output),
        pytest.raises(SystemExit) as ended,
    ):
        main()
    return ended.value.code, output.getvalue()
