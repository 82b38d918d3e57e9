"""Telling one kind of file from another, so that the wrong kind gets one message and not one for each key."""

from collections.abc import Mapping
from pathlib import Path

from akooc._files.errors import InputError

# The keys that mark each kind, and what takes it.
_KINDS = {
    "suite": ({"scenarios"}, "`akooc-hil campaign` runs it"),
    "scenario": ({"plant", "based_on"}, "`akooc-hil run` plays it"),
    "plant file": ({"bus"}, "`akooc-hil validate` tests it, and `akooc-hil site` writes a site file for it"),
    "site file": ({"der"}, "`akooc check` and `akooc run` take it, and so does `akooc-hil validate PLANT --site`"),
}
_INSTEAD = {
    ("plant file", "scenario"): 'write a scenario with plant = "{}" and a duration_s',
    ("scenario", "plant file"): "give the plant file that it names",
}


def refuse_other_kind(wanted: str, tables: Mapping[str, object], path: Path) -> None:
    kinds = [kind for kind, (marks, _) in _KINDS.items() if marks & tables.keys()]
    if kinds and wanted not in kinds:
        advice = _INSTEAD.get((kinds[0], wanted), _KINDS[kinds[0]][1]).format(path.name)
        raise InputError(f"{path}: this is a {kinds[0]}, not a {wanted}; {advice}")
