"""The control laws that a site file can name. A new law needs its module in `edge/laws` and one line here."""

import os
from dataclasses import dataclass
from pathlib import Path

from akooc._files.hints import nearest
from akooc._files.own_code import why_malformed


@dataclass(frozen=True, slots=True)
class Entry:
    builder: str  # in edge.laws: a class of (fleet, settings), or a function of (fleet, options); imported when wanted
    summary: str
    needs_angles: bool = False  # it cannot run on a frequency alone


LAWS = {
    "akooc": Entry(
        "default.Akooc", "The default: a sharing baseline, an ensemble of learned models and optimal control"
    ),
    "tracking": Entry("default.Tracking", "The default's baseline alone"),
    "koopman-ensemble": Entry(
        "paper.law.build_repaired", "The paper's method, with the repairs that make it work", True
    ),
    "akooc-paper": Entry("paper.law.build", "The paper's method as printed; for study only", True),
    "koopman-linear": Entry("paper.law.build_linear", "LQR on a learned model with the linear basis", True),
    "koopman-full": Entry("paper.law.build_full", "LQR on a learned model with the full basis and no ensemble", True),
    "pi": Entry("pi.Pi", "PI control around fixed setpoints"),
    "pi-tracking": Entry("pi.TrackingPi", "PI control around a baseline that follows the measured power"),
    "consensus": Entry("consensus.Consensus", "Distributed averaging integral control"),
}


def is_own(law: str) -> bool:
    """Whether it names a user's class, as `module:Class` or `folder/module:Class`."""
    return ":" in law


def short_name(law: str) -> str:
    return law.rpartition("/")[2]


def why_no_law(law: str) -> str:
    """Empty if the name is well formed. Nothing is imported."""
    if is_own(law):
        return why_malformed(law, "my_law")
    known = f"The laws are: {', '.join(LAWS)}, or your own as module:Class"
    return "" if law in LAWS else f"no control law is named '{law}'. {known}{nearest(law, LAWS)}"


def found_in(folder: Path, law: str) -> str:
    """With its whole path, if its module is in `folder` or has a path from there. Otherwise it is an installed one."""
    place = folder.absolute() / os.path.expanduser(law.rpartition(":")[0])
    top = place.parent / place.name.partition(".")[0]
    if is_own(law) and ("/" in law or os.path.isfile(f"{top}.py") or os.path.isfile(top / "__init__.py")):
        return f"{place}:{law.rpartition(':')[2]}"
    return law
