"""Why a run did not pass, in a power engineer's words, and what to change."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from edge.site.laws import LAWS
from edge.status.advice import ADVICE
from hil.report.criteria import excess, finding_words
from hil.run.results import controller_name
from hil.verdict.expectations import NOT_BACK
from hil.verdict.judge import LAW_FAILED
from hil.verdict.outcome import Change, Check, Outcome, periods


@dataclass(frozen=True, slots=True)
class Kind:
    title: str
    change: str
    checks: str  # how the names of its checks begin, as a pattern
    on_droop_too: bool = False  # only if droop alone misses the same check


# The gravest first. A run's cause is the first of these that one of its missed checks fits.
KINDS = {
    "bug": Kind(
        "The controller itself fails",
        "Keep this report, and report it as a bug.",
        "controller errors",
    ),
    "law": Kind("Your own law fails", "Correct the error in it.", "(?!)"),  # in place of "bug"
    "site": Kind("The site file does not fit the plant", "", "(?!)"),  # found in the files, and by no check of a run
    "weak": Kind(
        "The plant is too weak for its load",
        "Add supply, strengthen the cables or shed load. Droop alone does as badly, so no setting can help.",
        r"(steady_|peak_|diesel_)?loading_|shed_pct",
        on_droop_too=True,
    ),
    "collapse": Kind(
        "The plant cannot hold its voltage or frequency",
        "Strengthen the cables or the sources, or lessen the disturbance. Droop alone does as badly.",
        r"IEEE 1547|(steady_|final_)?load_voltage",
        on_droop_too=True,
    ),
    "trip": Kind(
        "Control leads to a trip",
        "Check the site file's limits against the protection, and what each inverter does when commands stop.",
        "no harm: (trips|load shed)|trip curves|IEEE 1547|shed_pct",
    ),
    "excursion": Kind(
        "Control causes an excursion that droop alone does not have",
        "See how far the setpoints were from the inverters' own when it began, and narrow the site file's limits.",
        "no harm: (under-|over-|voltage dip|voltage swell|overload|reverse power)",
    ),
    "swing": Kind(
        "Control makes the site swing",
        "Check the site file's droops and the inverters' delay. Try the gentler control.law = \"tracking\".",
        r"no harm: \w+ swing",
    ),
    "breaker": Kind(
        "Control keeps a breaker from closing",
        "Bring the two sides into step before closing, or close it with the controller in shadow mode.",
        "no harm: breaker",
    ),
    "harm": Kind(
        "Control leaves the site worse off than droop alone",
        "See in the report where the two runs part. akooc-hil validate --site says whether the site file is at fault.",
        "no harm: (?!time under control)",
    ),
    "overload": Kind(
        "A source or a setpoint goes beyond its limits",
        "Check the site file's ratings and power limits against the equipment.",
        r"(steady_|peak_|diesel_)?loading_|setpoints not finite",
    ),
    "stuck": Kind(
        "An inverter keeps its last setpoint after commands stop",
        "Turn on the command timeout of each inverter, and state it under [reversion] in its profile.",
        "own setpoints",
    ),
    "stands-down": Kind(
        "The controller does not take or keep control",
        "Read its log in the run's report: the last event says what it lacks.",
        r"mode control.* at the end",
    ),
    "alarm": Kind(
        "The controller reports an event that the test rules out",
        "Read its log in the run's report, which says when and why.",
        "no event ",
    ),
    "unrestored": Kind(
        "Frequency or voltage is not restored well enough",
        "Look for an inverter at its limit, slow or coarse setpoints, or a wrong droop in the site file.",
        r"settling_s|(steady_|final_)\w*(frequency|voltage)_|(frequency|voltage)_rms|load_voltage_pu|rs_mean|ANSI",
    ),
    "outside": Kind(
        "Frequency or voltage goes outside its limits",
        "The first swing after an event comes before any setpoint can act. If droop alone has it too, use a stiffer "
        "droop, more inertia or a smaller step.",
        r"(load_)?(frequency|voltage)_|rs_peak",
    ),
    "reaction": Kind(
        "The controller does not react as the scenario expects",
        "Compare its log with the expectation. Slower equipment needs a longer within_s.",
        "(no )?(mode|event|own setpoints) |writes from",
    ),
    "limit": Kind("A limit of the scenario is missed", "See the run's table of limits.", ""),
    "error": Kind("The bench gives no verdict", "Remove what stopped the bench, and run it again.", ""),
}
COLLAPSED_PU = 0.8  # far below what any droop gives at its rating
_OF_THE_PLANT = ("weak", "collapse", "stuck", "outside")  # whose advice holds under any controller
_ADVISED = ("harm", "stands-down", "alarm", "unrestored")  # where the controller's own account says more than the kind


@dataclass(frozen=True, slots=True)
class Cause:
    kind: str
    title: str
    evidence: str
    change: str
    excess: float  # how far past its limit the evidence is, as a share of the limit


def cause_of(outcome: Outcome) -> Cause | None:
    if outcome.verdict == "pass":
        return None
    if outcome.error:
        return Cause("error", KINDS["error"].title, outcome.error, KINDS["error"].change, 0.0)
    inevitable = {check.name for check in outcome.droop_alone.failures} if outcome.droop_alone else set()
    name, kind, checks = next(
        (name, kind, fitting)
        for name, kind in KINDS.items()
        if (fitting := [check for check in outcome.failures if _fits(check, kind, inevitable)])
    )
    worst = max(checks, key=excess)
    evidence, change = finding_words(worst), kind.change
    if name == "bug" and LAW_FAILED in worst.detail and outcome.controller not in LAWS:
        return Cause("law", KINDS["law"].title, evidence, KINDS["law"].change, excess(worst))
    if name == "stuck" and NOT_BACK in worst.detail:
        change = change.replace("each inverter", worst.detail.partition(NOT_BACK)[0])
    if name not in ("bug", "weak") and (collapse := _collapse(outcome)):
        return collapse
    if outcome.outside and name not in _OF_THE_PLANT:
        change = f"See the run's report, and check the settings of {controller_name(outcome)} against registers.csv."
    if outcome.real_devices and name not in ("bug", "weak", "collapse", "stuck"):
        change = f"Repeat it with emulated inverters. If that passes, the cause is in a real device. If not: {change}"
    if name in _ADVISED and not outcome.real_devices and (event := _complaint(outcome)):
        evidence += f" The controller reports {event.name}{f' at {event.der}' * bool(event.der)}"
        evidence += f": {event.detail}." if event.detail else "."
        change = ADVICE[event.name].next_step
    return Cause(name, kind.title, evidence, change, excess(worst))


def _collapse(outcome: Outcome) -> Cause | None:
    """A plant that ends collapsed either way misses every limit, and none of them is the cause."""
    ours, alone = (run and run.metrics["steady_voltage_min_pu"] for run in (outcome, outcome.droop_alone))
    if not (isinstance(ours, float) and isinstance(alone, float) and max(ours, alone) < COLLAPSED_PU):
        return None
    evidence = f"It ends with an inverter at {ours:.2f} pu, and at {alone:.2f} pu on droop alone."
    return Cause("collapse", KINDS["collapse"].title, evidence, KINDS["collapse"].change, 1 - ours)


def _fits(check: Check, kind: Kind, inevitable: set[str]) -> bool:
    return bool(re.match(kind.checks, check.name)) and (check.name in inevitable or not kind.on_droop_too)


def _complaint(outcome: Outcome) -> Change | None:
    """The oldest event that still stands at the end, and that asks something of the operator."""
    off = {der for k, der in enumerate(outcome.ders) if not outcome.trace.running[:, k].any()}  # by design
    standing = (change for change, end_s in periods(outcome.changes) if end_s == math.inf and change.der not in off)
    return next((c for c in standing if c.name in ADVICE and ADVICE[c.name].level != "normal"), None)


def by_cause(results: Iterable[Mapping[str, Any]]) -> list[list[Mapping[str, Any]]]:
    """The results that have a cause, in groups by its kind. The gravest group leads, and in each the worst run."""
    failed = sorted(
        (r for r in results if "cause" in r),
        key=lambda r: (list(KINDS).index(r["cause"]["kind"]), -r["cause"]["excess"]),
    )
    return [list(group) for _, group in groupby(failed, lambda result: result["cause"]["kind"])]
