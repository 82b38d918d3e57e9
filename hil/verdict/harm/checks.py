"""All the parts of `no_harm`."""

from collections.abc import Mapping
from typing import Any

from hil.verdict.harm import margins
from hil.verdict.harm.pair import PREFIX, Pair
from hil.verdict.harm.quality import error_checks, swing_checks
from hil.verdict.harm.sources import range_checks, shift_checks, windup_check
from hil.verdict.harm.switching import reclosing_check, trip_check
from hil.verdict.outcome import Check
from hil.verdict.record import Record


def harm_checks(pair: Pair, record: Record, site: Mapping[str, Any], control_start_s: float) -> list[Check]:
    """`site` has the tables of the controller's site file, for the limits of its setpoints."""
    checks = [
        *error_checks(pair),
        *range_checks(pair),
        *shift_checks(pair),
        *swing_checks(pair),
        windup_check(pair, record, site),
        trip_check(pair),
        reclosing_check(pair),
    ]
    if (controlled_s := float(pair.time_s[-1]) - control_start_s) < margins.LASTING_S:
        why = "the run is too short for any harm to last; raise duration_s"
        checks.append(Check(PREFIX + "time under control", False, controlled_s, margins.LASTING_S, None, "s", why))
    return checks
