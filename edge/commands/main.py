"""The `akooc` command, and the dispatcher that `akooc-hil` shares."""

import ast
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.resources import files
from typing import Annotated

import typer

from akooc._files.errors import InputError, LinkError

COMMANDS = ("run", "set", "init", "check", "pmu", "scan", "status", "replay", "benchmark")
_RUNNING = ("demo", "validate", "run", "serve", "compare", "campaign", "boundary", "tune")
BENCH_COMMANDS = (*_RUNNING, "inspect", "site", "import-pandapower", "import-recording", "list")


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

    # Loading only the chosen command keeps the controller's memory and start-up small, and the list of commands quick.
    chosen = next((word for word in sys.argv[1:] if not word.startswith("-")), "")
    try:
        if chosen in commands:
            app.command(chosen)(import_module(f"{package}.{chosen.replace('-', '_')}").command)
        elif chosen in (*COMMANDS, *BENCH_COMMANDS):
            other = "akooc" if chosen in COMMANDS else "akooc-hil"
            raise InputError(f"'{chosen}' is a command of {other}; run `{other} {chosen}`")
        else:
            for name in commands:
                app.command(name, help=_help(package, name.replace("-", "_")))(lambda: None)
        app(prog_name=program)
    except KeyboardInterrupt:
        sys.exit(130)
    except (InputError, LinkError) as error:
        print(f"{program}: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 3)


def _help(package: str, module: str) -> str | None:
    """The docstring of its function `command`, read without importing it."""
    body = ast.parse(files(package).joinpath(f"{module}.py").read_bytes()).body
    return next(ast.get_docstring(f) for f in body if isinstance(f, ast.FunctionDef) and f.name == "command")


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version  # slow to load

        print(f"akooc {version('akooc')}")
        raise typer.Exit
