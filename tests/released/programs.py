"""The console scripts, found as an installer finds them, so that no test here names a private module."""

import contextlib
import io
import os
import pkgutil
import signal
import subprocess
import sys
import tomllib
from pathlib import Path
from unittest import mock

import akooc

ROOT = Path(akooc.__file__).parents[1]
SCRIPTS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]


def call(line, codes=(0,)):
    """The standard output of a command that must exit with one of `codes`. It runs in this process, for speed."""
    words, out, err = line.split(), io.StringIO(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", words),
        mock.patch.object(signal, "signal"),
        mock.patch.dict(os.environ),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            code = pkgutil.resolve_name(SCRIPTS[words[0]])()
        except SystemExit as ended:
            code = ended.code
    assert (code or 0) in codes, f"{line} exited with {code}:\n{out.getvalue()}{err.getvalue()}"
    return out.getvalue()


@contextlib.contextmanager
def started(line):
    program, *arguments = line.split()
    module, function = SCRIPTS[program].split(":")
    # A shell's background job ignores Ctrl-C, and its children would inherit that.
    code = f"import signal; signal.signal(2, signal.default_int_handler); from {module} import {function} as f; f()"
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    with subprocess.Popen(
        [sys.executable, "-c", code, *arguments], stdout=subprocess.PIPE, text=True, env=env
    ) as child:
        try:
            yield child
        finally:
            child.kill()
