"""The files that a run leaves: result.json, trace.csv and report.html."""

import csv
import json
import math
import platform
import shlex
import tempfile
from collections.abc import Sequence
from dataclasses import asdict
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from edge.laws.registry import LAWS
from firmware_bridge.errors import InputError
from firmware_bridge.files.builtin import builtin_files
from firmware_bridge.files.cells import inert
from hil.outcome import Outcome
from hil.scenario import Scenario

FORMAT = 1
FILES = ("report.html", "result.json", "trace.csv")
PICTURE = "overview.png"
EXIT_CODES = {"pass": 0, "fail": 1, "error": 3}
EXTERNAL = "external"  # the name of a controller that the bench did not start

_ROWS_AT_ONCE = 10_000


@cache
def versions() -> dict[str, str]:
    packages = {name: version(name) for name in ("akooc", "numpy", "scipy", "numba", "pymodbus")}
    return {**packages, "python": platform.python_version(), "platform": platform.platform()}


def repeat_command(scenario: Scenario, outcome: Outcome) -> str:
    builtin = builtin_files("scenarios").get(scenario.name) == scenario.path
    words = [scenario.name if builtin else str(scenario.path), "--seed", str(outcome.seed)]
    if outcome.controller not in (*LAWS, "none", EXTERNAL):
        return f"akooc.bench.run({words[0]!r}, controller={outcome.controller}, seed={outcome.seed})"
    if outcome.controller == EXTERNAL:
        words = ["serve", *words]
    else:
        words = ["run", *words, "--controller", outcome.controller, "--clock", outcome.clock]
    options = {f"site.control.options.{key}": value for key, value in outcome.options.items()}
    for key, value in {**scenario.settings, **options}.items():
        words += ["--set", f"{key}={_toml(value)}"]
    return shlex.join(["akooc-hil", *words])


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return tomli_w.dumps({"value": value}).removeprefix("value = ").strip()


def result_tables(scenario: Scenario, outcome: Outcome) -> dict[str, Any]:
    tables = {
        "format": FORMAT,
        "verdict": outcome.verdict,
        "error": outcome.error,
        "scenario": scenario.name,
        "controller": outcome.controller,
        "clock": outcome.clock,
        "seed": outcome.seed,
        "metrics": outcome.metrics,
        "checks": [asdict(check) for check in outcome.checks],
        "not_judged": outcome.not_judged,
        "droop_alone": outcome.droop_alone and {"metrics": outcome.droop_alone.metrics},
        "changes": [asdict(change) for change in outcome.changes],
        "timing": outcome.timing,
        "versions": versions(),
        "repeat": repeat_command(scenario, outcome),
        "files": run_files(scenario, outcome),
    }
    return _strict(tables)


def run_files(scenario: Scenario, outcome: Outcome) -> dict[str, str]:
    """The scenario, its plant and the controller's site file, as TOML text by file name."""
    return {**scenario.files, **({f"{scenario.name}.site.toml": tomli_w.dumps(outcome.site)} if outcome.site else {})}


def _strict(value: Any) -> Any:
    """The same in plain JSON types, which have no NaN."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def prepare_folder(folder: Path, names: Sequence[str] = FILES) -> None:
    """Make sure, before a run, that its results can go there and will replace nothing but earlier results."""
    try:
        existing = next(place for place in (folder, *folder.absolute().parents) if place.exists())
        if not existing.is_dir():
            raise InputError(f"{existing} is a file, not a folder; choose another --out")
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise InputError(f"{folder}: results cannot be written there: {error.strerror}") from None
    taken = [name for name in names if (folder / name).exists()]
    if taken and not _holds_a_result(folder):
        raise InputError(
            f"{folder / taken[0]} is not from an earlier run, so it will not be replaced; choose another --out"
        )


def _holds_a_result(folder: Path) -> bool:
    try:
        return {"format", "verdict", "metrics"} <= json.loads((folder / "result.json").read_bytes()).keys()
    except (OSError, ValueError, AttributeError):
        return False


def write_results(scenario: Scenario, outcome: Outcome, folder: Path, picture: bool = False) -> None:
    # The report shows `versions` and `repeat_command`, so it imports this module.
    from hil.report.plots import save_overview
    from hil.report.run import write_report

    try:
        folder.mkdir(parents=True, exist_ok=True)
        text = json.dumps(result_tables(scenario, outcome), indent=2, allow_nan=False)
        (folder / "result.json").write_text(text + "\n", encoding="utf-8")
        write_trace(outcome, folder / "trace.csv")
        write_report(scenario, outcome, folder / "report.html")
        if picture:
            save_overview(scenario, outcome, folder / PICTURE)
    except OSError as error:
        raise InputError(f"{error.filename or folder}: results cannot be written: {error.strerror}") from None


def write_trace(outcome: Outcome, path: Path) -> None:
    trace = outcome.trace
    groups: tuple[dict[str, Any], ...] = (
        {
            "frequency_hz": trace.frequency_hz,
            "voltage_pu": trace.voltage_pu,
            "p_kw": trace.p_kw,
            "q_kvar": trace.q_kvar,
        },
        {"p_set_kw": outcome.p_set_kw, "q_set_kvar": outcome.q_set_kvar, "running": trace.running},
    )
    columns = [("time_s", trace.time_s)] + [
        (f"{der}.{quantity}", values[:, index])
        for group in groups
        for index, der in enumerate(outcome.ders)
        for quantity, values in group.items()
    ]
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(inert(name) for name, _ in columns)
        for start in range(0, len(trace.time_s), _ROWS_AT_ONCE):
            rows = np.column_stack([values[start : start + _ROWS_AT_ONCE] for _, values in columns])
            np.savetxt(file, rows, fmt="%.8g", delimiter=",")
