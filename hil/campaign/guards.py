"""Showing that a suite can fail: with each guard switched off in turn, one of its scenarios has to notice."""

import re
from collections.abc import Sequence

from edge.site.guards import Guard
from hil.campaign.cases import Case
from hil.campaign.worker import Done, attempt
from hil.scenario.file import load_scenario


def find_failure(guard: Guard, cases: Sequence[Case]) -> Done:
    """Each of `cases` passes with the guard on. The search passes at the first that fails without it."""
    # Scenarios that speak of the guard come first. The order saves time, and cannot change a verdict.
    mentions = {source: _mentions(guard, source) for source in {case.source for case in cases}}
    for tried, case in enumerate(sorted(cases, key=lambda case: -mentions[case.source]), 1):
        already = case.scenario().site.get("safety", {}).get("disabled_guards", [])
        run = attempt(case.varied({"site.safety.disabled_guards": [*already, guard.value]}))
        if run.outcome.verdict == "fail":
            return Done({"guard": guard.value, "verdict": "pass", "tried": tried, "run": run.result()}, run.drawings())
    return Done({"guard": guard.value, "verdict": "fail", "tried": len(cases), "run": None})


def _mentions(guard: Guard, source: str) -> int:
    scenario = load_scenario(source)
    words = re.compile("|".join(rf"\b{word.removesuffix('s')}" for word in guard.split("-")), re.IGNORECASE)
    events = [event for expect in scenario.expectations if not expect.absent for event in expect.event]
    return sum(len(set(words.findall(text))) for text in (scenario.name, scenario.description, " ".join(events)))
