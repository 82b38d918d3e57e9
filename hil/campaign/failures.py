"""Running a campaign's case and, if it fails, finding the faults that it needs and whether it was avoidable."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import tomli_w

from akooc._files.builtin import builtin_files
from hil.campaign.cases import Case
from hil.campaign.worker import Attempt, Done, attempt
from hil.faults.base import Fault
from hil.run.results import repeat_command
from hil.run.runner import run_with_fixed_setpoints
from hil.scenario.file import Scenario
from hil.verdict.limits import JUMP
from hil.verdict.outcome import Outcome

MAX_TRIALS = 100
SHORT = 5  # a list of up to so many faults loses them one by one from the start

T = TypeVar("T")


def run_case(case: Case, report: bool) -> Done:
    """A run that does not pass gets a `report` in any case."""
    run = attempt(case)
    if run.outcome.verdict == "pass":
        return Done(run.result(), run.drawings() if report else {})
    run = run.beside_droop_alone()  # the cause depends on it
    result, files, small = run.result(), run.drawings(), run.scenario
    if case.clock == "lockstep" and (cut := _cut_down(run)):
        small = cut.scenario()
        result |= {"repeat": repeat_command(small, run.outcome), "fewest_faults": cut.settings["fault"]}
        plant = small.tables["plant"]
        tables = small.tables | {
            "plant": plant if plant in builtin_files("plants") else str(small.plant_path.resolve())
        }
        files["toml"] = f"# Found by a campaign, with --seed {case.seed}.\n" + tomli_w.dumps(tables)
    if at_s := unavoidable_from(run.scenario, run.outcome, small.faults):
        result["unavoidable"] = {"at_s": at_s}
    return Done(result, files)


def _cut_down(run: Attempt) -> Case | None:
    """The case without the faults that it does not need to miss all the same limits, if there are any."""
    tables, symptoms = run.scenario.tables, _symptoms(run.outcome)
    faults, expect = tables.get("fault", []), tables.get("expect", [])
    # Without its fault, an expected reaction is missed as a matter of course, which would prove nothing.
    kept = [table for table in expect if table.get("absent")]
    fixed = {key: value for key, value in run.case.settings.items() if key.partition(".")[0] not in ("fault", "expect")}
    fixed |= ({} if "event_s" in tables else {"event_s": run.scenario.event_s}) | ({"expect": kept} if expect else {})

    def having(part: list[Any]) -> Case:
        return replace(run.case, settings=fixed | {"fault": part})

    if faults and kept != expect:
        symptoms &= _symptoms(attempt(having(faults)).outcome)
    if not symptoms:
        return None
    part = fewest(faults, lambda part: symptoms <= _symptoms(attempt(having(part)).outcome))
    return having(part) if len(part) < len(faults) else None


def _symptoms(outcome: Outcome) -> set[str]:
    """A bump is none, since a load step by itself makes one."""
    if outcome.error:
        return {re.split(r"[:\d]", outcome.error)[0]}
    return {check.name for check in outcome.failures if not check.name.startswith(JUMP)}


def fewest(faults: Sequence[T], fails: Callable[[list[T]], bool]) -> list[T]:
    """A part of `faults`, which fail as a whole, without each of which the failure was seen to go.

    A long list first loses halves, then quarters and so on, as in Zeller and Hildebrandt's delta debugging.
    """
    kept, trials, chunk = list(faults), MAX_TRIALS, len(faults)
    while chunk:
        chunk, start = (chunk + 1) // 2 if len(kept) > SHORT else 1, 0
        while start < len(kept) and trials:
            trials -= 1
            if fails(rest := kept[:start] + kept[start + chunk :]):
                kept = rest
            else:
                start += chunk
        if chunk == 1:
            break
    return kept


def unavoidable_from(scenario: Scenario, outcome: Outcome, needed: Sequence[Fault]) -> float | None:
    """The instant from which both frozen setpoints and the fallback ones do harm too, if they do.

    It is the last start or end of a fault before the harm shows. Only the faults that the failure `needed` count, so
    that one which happens to come just before cannot excuse what the controller had been building up.
    """
    began_s = [check.from_s for check in outcome.harms if check.from_s is not None]
    only_harm = outcome.verdict == "fail" and len(began_s) == len(outcome.failures)
    if not (only_harm and scenario.limits.no_harm and outcome.clock == "lockstep"):
        return None
    edges_s = [time_s for fault in needed for time_s in (fault.start_s, fault.end_s) if time_s <= min(began_s)]
    runs = (run_with_fixed_setpoints(scenario, outcome, max(edges_s), fallback) for fallback in (True, False))
    return round(max(edges_s), 6) if edges_s and all(run.harms for run in runs) else None
