"""The `akooc-hil` command."""

import signal
import sys
from importlib.util import find_spec

from edge.commands.main import dispatch

COMMANDS = (
    "demo",
    "run",
    "serve",
    "compare",
    "campaign",
    "boundary",
    "tune",
    "inspect",
    "site",
    "import-pandapower",
    "list",
)

# The extra that brings each package
EXTRAS = {
    "numba": "hil",
    "matplotlib": "hil",
    "jinja2": "hil",
    "tomli_w": "hil",
    "dask": "cluster",
    "distributed": "cluster",
}


def main() -> None:
    # Unwinding, as for Ctrl-C, is what ends child processes and removes temporary files.
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, lambda received, _: sys.exit(128 + received))
    try:
        require("hil")
        dispatch("akooc-hil", "The hardware-in-the-loop bench for akooc.", "hil.commands", COMMANDS)
    except ModuleNotFoundError as error:
        if (package := (error.name or "").partition(".")[0]) not in EXTRAS:
            raise
        print(f"akooc-hil: {install_hint(package)}", file=sys.stderr)
        sys.exit(2)


def require(extra: str) -> None:
    """Raise ModuleNotFoundError, with what to install, unless all of an extra's packages are there."""
    for package in (package for package, its_extra in EXTRAS.items() if its_extra == extra):
        if find_spec(package) is None:
            raise ModuleNotFoundError(install_hint(package), name=package)


def install_hint(package: str) -> str:
    extra = EXTRAS[package]
    return (
        f"{package} is not installed. It comes with the '{extra}' extra; add that the way you installed akooc:\n"
        f'  from a checkout:  pip install ".[{extra}]"\n'
        f'  from a wheel:     pip install "PATH/TO/WHEEL.whl[{extra}]"\n'
        f'  from a git URL:   pip install "akooc[{extra}] @ git+URL"'
    )
