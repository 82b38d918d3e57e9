"""Showing that a suite can fail: with each guard switched off in turn, one of its scenarios has to notice."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from edge.site.guards import Guard
from hil.campaign.cases import Case, digest
from hil.campaign.worker import Done, attempt, check_code, drawings, result_of
from hil.scenario.file import load_scenario


@dataclass(frozen=True, slots=True)
class Search:
    guard: Guard
    cases: Sequence[Case]  # each passes with the guard on
    code: str | None

    @property
    def name(self) -> str:
        return f"without-guard-{self.guard}"

    @property
    def key(self) -> str:
        return digest(self.guard, [case.key for case in self.cases])


def find_failure(search: Search) -> Done:
    """The search passes at the first case that fails without the guard."""
    check_code(search.code)
    guard = search.guard
    result = {"name": search.name, "guard": guard.value}
    for tried, case in enumerate(_likeliest_first(guard, search.cases), 1):
        already = case.scenario().site.get("safety", {}).get("disabled_guards", [])
        unguarded = case.varied({"site.safety.disabled_guards": [*already, guard.value]})
        scenario = unguarded.scenario()
        outcome = attempt(unguarded, scenario)
        if outcome.verdict == "fail":
            found = {"verdict": "pass", "tried": tried, "run": result_of(unguarded, scenario, outcome)}
            return Done(result | found, drawings(scenario, outcome))
    return Done(result | {"verdict": "fail", "tried": len(search.cases), "run": None}, {})


def _likeliest_first(guard: Guard, cases: Sequence[Case]) -> list[Case]:
    """Scenarios that speak of the guard come first. The order saves time, and cannot change a verdict."""
    words = re.compile("|".join(rf"\b{word.removesuffix('s')}" for word in guard.split("-")), re.IGNORECASE)
    mentions = {}
    for source in {case.source for case in cases}:
        scenario = load_scenario(source)
        events = [event for expect in scenario.expectations if not expect.absent for event in expect.event]
        texts = (scenario.name, scenario.description, " ".join(events))
        mentions[source] = sum(len(set(words.findall(text))) for text in texts)
    return sorted(cases, key=lambda case: -mentions[case.source])
