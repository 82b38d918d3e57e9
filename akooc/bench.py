"""The bench from Python: your own fault tests, and your own control laws. It needs the `hil` extra."""

from hil.commands.main import require as _require

_require("hil")

from hil.api import run, save, scenario  # noqa: E402
from hil.run.runner import run_in_slices  # noqa: E402
from hil.scenario.file import Scenario  # noqa: E402
from hil.verdict.outcome import Check, Outcome  # noqa: E402

__all__ = ["Check", "Outcome", "Scenario", "run", "run_in_slices", "save", "scenario"]
