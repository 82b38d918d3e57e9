"""The report of one run."""

import hashlib
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path

from edge.site.events import EventName
from hil.metrics.figures import METRICS
from hil.plant.view.tables import profile_facts
from hil.report import page, plots
from hil.report.causes import cause_of
from hil.report.charts import charts
from hil.report.criteria import criteria_table, deciding, used
from hil.report.procedure import procedure
from hil.report.winner import against
from hil.report.words import METRIC_WORDS, PLANT_WORDS, is_idle, limit_words, name_and_unit
from hil.run import results
from hil.scenario.file import Scenario
from hil.verdict.outcome import Change, Outcome

MAX_ROWS = 100  # of the log
MAX_PRINTED_LINES = 80  # of the scenario file

SIMULATION = (
    "This is a simulation. The plant and all devices but those under test are models, which leave out unbalance, "
    "harmonics, switching and protection. It is no type test, and shows conformance to no standard."
)


def write_report(scenario: Scenario, outcome: Outcome, path: Path) -> None:
    page.save(path, report_html(scenario, outcome))


def report_html(scenario: Scenario, outcome: Outcome) -> str:
    sections = (_verdict, _procedure, _response, _limits, _metrics, _log, _model, _timing, _repeat)
    blocks = [block for section in sections for block in section(scenario, outcome)]
    return page.page_html(f"Bench report: {scenario.name}", blocks)


def procedure_blocks(lines: Sequence[str]) -> list[str]:
    return [page.paragraph(lines[0]), page.numbered(lines[1:])]


def repeat_blocks(command: str) -> list[str]:
    return [page.heading("To repeat it"), page.code(command)]


def why_not_judged(outcome: Outcome) -> str:
    if outcome.stopped_by:
        return "since the run was cut short"
    return "since they are akooc's own modes and events" if outcome.outside else "for want of a controller's log"


def _verdict(scenario: Scenario, outcome: Outcome) -> Iterator[str]:
    total, failed = len(outcome.checks), [limit_words(check.name) for check in outcome.failures]
    judged = f"Judged against {total} limit{'' if total == 1 else 's'}, stated before the run."
    missed = f"It missed {len(failed)}: {'; '.join(failed[:2])}{'; …' if failed[2:] else '.'}"
    summaries = {"pass": f"{judged} None was missed.", "fail": f"{judged} {missed}", "error": outcome.error or ""}
    yield page.banner(outcome.verdict, summaries[outcome.verdict])
    if scenario.description:
        yield page.paragraph(scenario.description)
    if cause := cause_of(outcome):
        yield page.finding(outcome.verdict, cause.title, cause.evidence, cause.change)
    yield page.facts(
        {
            **_standing(outcome),
            "Site": results.plant_words(scenario),
            "Plant model": results.model_words(scenario),
            **profile_facts(scenario.spec),
            "Device under test": results.device_under_test(outcome),
            "Run": f"{scenario.duration_s:g} s, seed {outcome.seed}, event at {scenario.event_s:g} s",
        }
    )
    yield page.note(SIMULATION)


def _standing(outcome: Outcome) -> dict[str, str]:
    """What limits a run that passed, and what control gained."""
    facts = {}
    nearest = deciding(outcome.checks)
    if outcome.verdict == "pass" and nearest and (share := used(nearest)):
        value, limit = (page.number(x, nearest.unit, digits=3) for x in (nearest.value, nearest.high))
        facts["Nearest limit"] = f"{limit_words(nearest.name)}: {value}, or {100 * share:.0f} % of the {limit} allowed"
        facts["To change"] = "Nothing"
    # Better figures do not make up for harm, so a run that does harm is not said to win.
    if outcome.droop_alone and not (outcome.error or outcome.droop_alone.error or outcome.harms):
        facts["Compared"] = against(outcome.controller, outcome.metrics, "droop alone", outcome.droop_alone.metrics)
    return facts


def _limits(_: Scenario, outcome: Outcome) -> Iterator[str]:
    idle = [check for check in outcome.checks if is_idle(check)]
    if outcome.checks:
        yield page.heading("Limits")
    if len(idle) < len(outcome.checks):
        yield criteria_table((check for check in outcome.checks if check not in idle), outcome.verdict)
    if idle:
        summary = f"{len(idle)} limit{'s' * (len(idle) > 1)} met with a value of zero"
        yield page.folded(summary, criteria_table(idle, outcome.verdict))
    if outcome.not_judged:
        left_out = "; ".join(map(limit_words, outcome.not_judged))
        yield page.paragraph(f"Not judged, {why_not_judged(outcome)}: {left_out}.")


def _procedure(scenario: Scenario, _: Outcome) -> Iterator[str]:
    yield page.heading("Procedure")
    yield from procedure_blocks(procedure(scenario))


def _response(scenario: Scenario, outcome: Outcome) -> Iterator[str]:
    if len(outcome.trace.time_s) < 2:
        return
    yield page.heading("Response")
    yield page.paragraph(
        "The plant's true values at the inverters' terminals. Numbers mark the steps of the procedure, shaded while "
        "they last. The bar above a plot shows the controller's mode."
    )
    yield charts(*(chart for quantity in plots.QUANTITIES for chart in plots.whole_run(scenario, outcome, quantity)))
    if rest := [
        charts(*pair) for quantity in plots.PLANT if (pair := plots.whole_run(scenario, outcome, quantity, False))
    ]:
        yield page.heading("The rest of the plant")
        yield from rest
    if close := plots.close_up(scenario, outcome):
        yield page.heading("Around the event")
        yield charts(*close)


def _metrics(_: Scenario, outcome: Outcome) -> Iterator[str]:
    runs = {outcome.controller: outcome} | ({"Droop alone": outcome.droop_alone} if outcome.droop_alone else {})
    if any(value is not None for value in outcome.metrics.values()):
        yield page.heading("Metrics")
        shown = METRIC_WORDS | {key: words for key, words in PLANT_WORDS.items() if outcome.metrics[key] is not None}
        rows = [(words, *(_metric(run, name) for run in runs.values())) for name, words in shown.items()]
        yield page.table(("Metric", *runs), rows, numeric=(1, 2))


def _metric(outcome: Outcome, name: str) -> str:
    value = outcome.metrics.get(name)
    return "never" if value is None and name == "settling_s" else page.number(value, METRICS[name])


def _log(_: Scenario, outcome: Outcome) -> Iterator[str]:
    """The same change at several inverters at once takes one line."""
    lines = [list(same) for _, same in groupby(outcome.changes, lambda change: (change.time_s, _words(change)))]
    if not lines:
        return
    yield page.heading("Controller's log")
    if len(lines) > MAX_ROWS:
        counts = Counter(_words(change) for change in outcome.changes if change.kind != "cleared")
        yield page.table(("Over the whole run", "Times"), counts.most_common())
        yield page.note(f"Below are the first {MAX_ROWS} of {len(lines):,} lines.")
    rows = [
        (
            f"{first.time_s:.3f}\N{NO-BREAK SPACE}s",
            _words(first) + page.note(f"{first.der}: {first.detail}" if others and first.detail else first.detail),
            ", ".join(c.der for c in (first, *others[:3])) + (f" and {len(others) - 3} more" if others[3:] else ""),
        )
        for first, *others in lines[:MAX_ROWS]
    ]
    yield page.table(("Time", "Change", "At"), rows)


def _words(change: Change) -> str:
    name = "trial (a test for an unlisted source)" if change.name == EventName.TRIAL else change.name
    return f"mode {name}" if change.kind == "mode" else f"{name} {change.kind}"


def _model(_: Scenario, outcome: Outcome) -> Iterator[str]:
    if outcome.model and (health := plots.model_health(outcome)):
        yield page.heading("Learned model")
        yield page.paragraph(
            f"It was in use in {100 * outcome.model.learned.mean():.0f} % of the cycles. These figures describe the "
            "controller's model, and not the plant. It helps where it predicts better than assuming no change."
        )
        yield charts(*health)


def _timing(_: Scenario, outcome: Outcome) -> Iterator[str]:
    if not outcome.timing:
        return
    yield page.heading("Timing")
    if outcome.clock == "lockstep":
        yield page.paragraph(
            "In lockstep the controller's computing takes no plant time. Only a real-time run tests it."
        )
    shown = {}
    for key, value in outcome.timing.items():
        name, unit = name_and_unit(key)
        if value is not None:
            shown[name.capitalize()] = page.number(value, unit)
    yield page.facts(shown)


def _repeat(scenario: Scenario, outcome: Outcome) -> Iterator[str]:
    yield from repeat_blocks(results.repeat_command(scenario, outcome))
    yield page.paragraph(page.versions(results.versions()))
    files = results.run_files(scenario, outcome)
    first = next(iter(files))
    yield page.paragraph(
        f"The files are inside this page. Save them in one folder, and give the command ./{first} as its scenario. "
        "The site file is what the controller was told; the bench generates it again."
    )
    rows = [(page.download(name, text), hashlib.sha256(text.encode()).hexdigest()[:16]) for name, text in files.items()]
    yield page.table(("File", "SHA-256 begins"), rows)
    if files[first].count("\n") <= MAX_PRINTED_LINES:
        yield page.folded(first, page.code(files[first]))
