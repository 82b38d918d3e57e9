"""The folder that a run leaves, with its report."""

import json
import tempfile
from collections.abc import Sequence
from pathlib import Path

from akooc._files.errors import InputError
from akooc._files.json_text import holds_keys
from akooc._files.text import write_text, writing
from hil.report.run import report_html
from hil.run.results import result_tables, write_plant, write_trace
from hil.scenario.file import Scenario
from hil.verdict.outcome import Outcome

FILES = ("report.html", "result.json", "trace.csv", "plant.csv")
_SIGNS = {  # the file and its keys by which earlier results are known
    "run": ("result.json", "verdict", "metrics"),
    "comparison": ("comparison.json", "controllers", "runs"),
}


def prepare_folder(folder: Path, names: Sequence[str] = FILES, kind: str = "run") -> None:
    """Make sure, before a run, that its results can go there and will replace nothing but earlier results."""
    with writing(folder):
        existing = next(place for place in (folder, *folder.absolute().parents) if place.exists())
        if not existing.is_dir():
            raise InputError(f"{existing} is a file, not a folder; choose another --out")
        tempfile.TemporaryFile(dir=existing).close()
    taken = [name for name in names if (folder / name).exists()]
    record, *keys = _SIGNS[kind]
    if taken and not holds_keys(folder / record, "format", *keys):
        raise InputError(
            f"{folder / taken[0]} is not from an earlier {kind}, so it will not be replaced; choose another --out"
        )


def write_results(scenario: Scenario, outcome: Outcome, folder: Path) -> None:
    write_text(folder / "result.json", json.dumps(result_tables(scenario, outcome), indent=2, allow_nan=False) + "\n")
    for name, write in (("trace.csv", write_trace), ("plant.csv", write_plant)):
        with writing(folder / name), (folder / name).open("w", encoding="utf-8", newline="") as file:
            write(outcome, file)
    write_text(folder / "report.html", report_html(scenario, outcome))
