"""The `akooc` command, and the dispatcher that `akooc-hil` shares."""

import importlib
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import Annotated

import typer

from akooc._files.errors import InputError, LinkError

COMMANDS = ("run", "set", "init", "check", "pmu", "scan", "status", "replay", "benchmark")


def main() -> None:
    dispatch("akooc", "Secondary voltage and frequency control for islanded microgrids.", "edge.commands", COMMANDS)


def dispatch(program: str, summary: str, package: str, commands: Sequence[str]) -> None:
    """Run the function `command` of the module in `package` that the arguments name."""
    # The matrices are small, so more BLAS threads only add jitter. This has to precede numpy's import.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"
    app = typer.Typer(
        help=summary,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["--help", "-h"]},
    )

    @app.callback()
    def _options(_: Annotated[bool, typer.Option("--version", callback=_print_version, is_eager=True)] = False) -> None:
        pass

    # Loading only the chosen command keeps the controller's memory and start-up small.
    try:
        for name in [name for name in commands if [name] == sys.argv[1:2]] or commands:
            app.command(name)(importlib.import_module(f"{package}.{name.replace('-', '_')}").command)
        app(prog_name=program)
    except KeyboardInterrupt:
        sys.exit(130)
    except (InputError, LinkError) as error:
        print(f"{program}: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 3)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"akooc {version('akooc')}")
        raise typer.Exit
