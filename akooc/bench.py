"""The bench from Python: your own fault tests, and your own control laws. It needs the `hil` extra."""

from hil.cli import require as _require

_require("hil")

from hil.api import run, save, scenario  # noqa: E402
from hil.outcome import Check, Outcome  # noqa: E402
from hil.runner import run_in_slices  # noqa: E402
from hil.scenario import Scenario  # noqa: E402

__all__ = ["Check", "Outcome", "Scenario", "run", "run_in_slices", "save", "scenario"]
