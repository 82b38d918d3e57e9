"""The report of one run."""

import base64
import hashlib
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, groupby

from edge.status.advice import ADVICE
from hil.metrics.figures import METRICS, name_and_unit
from hil.plant.view.tables import profile_facts
from hil.report import page, plots
from hil.report.causes import cause_of
from hil.report.charts import charts
from hil.report.criteria import allowed, criteria_table, deciding, finding_words, is_idle, limit_words, used
from hil.report.procedure import procedure
from hil.report.winner import against
from hil.run import results
from hil.scenario.file import Scenario
from hil.scenario.limits import LimitsTable
from hil.verdict.harm.sources import DEAD_PU
from hil.verdict.outcome import Change, Outcome

MAX_ROWS = 100  # of the log
MAX_PRINTED_LINES = 80  # of the scenario file

SIMULATION = (
    "This is a simulation. The plant and all devices but those under test are models, which leave out unbalance, "
    "harmonics, switching and protection. It is no type test, and shows conformance to no standard."
)
_MARKS = (
    "The plant's true values at the grid-forming inverters' terminals. Numbers mark the steps of the procedure, shaded "
    "while they last. The bar above a plot shows the controller's mode."
)
_MODEL = (
    "It was in use in {:.0%} of the cycles. These figures describe the controller's model, and not the plant. It helps "
    "where it predicts better than assuming no change."
)
_LOCKSTEP = "On a simulated clock the controller's computing takes no plant time. Only a real-time run tests it."


def report_html(scenario: Scenario, outcome: Outcome) -> str:
    metrics = [name for name, value in outcome.metrics.items() if value is not None or name == "settling_s"]
    learned = outcome.model.learned.mean() if outcome.model and len(outcome.model.learned) else 0
    timing = [(*name_and_unit(key), value) for key, value in outcome.timing.items() if value is not None]
    times = page.facts({name.capitalize(): page.number(value, unit) for name, unit, value in timing})
    blocks = [
        *_answer(scenario, outcome),
        page.section("Procedure", page.steps(procedure(scenario))),
        page.section("Response", charts(*chain(*plots.whole_run(scenario, outcome, True))), about=_MARKS),
        page.section("The rest of the plant", *(charts(*pair) for pair in plots.whole_run(scenario, outcome, False))),
        page.section("Around the event", charts(*plots.close_up(scenario, outcome))),
        page.section("Limits", *_limits(outcome), *map(page.paragraph, notes(scenario, outcome))),
        page.section("Metrics", metrics_table(outcome, metrics).html() if metrics[1:] else ""),
        page.section("Controller's log", *_log(outcome)),
        page.section("Learned model", charts(*plots.model_health(outcome)), about=_MODEL.format(learned)),
        page.section("Timing", times, about=_LOCKSTEP * (outcome.clock == "lockstep")),
        page.section("To repeat it", *_repeat(scenario, outcome)),
    ]
    return page.page_html(f"Bench report: {scenario.name}", blocks)


def metrics_table(outcome: Outcome, names: Iterable[str]) -> page.Table:
    runs = {results.controller_name(outcome): outcome}
    runs |= {"droop alone": outcome.droop_alone} if outcome.droop_alone else {}
    limits, rows = {check.name: allowed(check) for check in outcome.checks}, []
    for name in names:
        absent, values = "never" if name == "settling_s" else "–", (run.metrics[name] for run in runs.values())
        cells = (absent if value is None else page.number(round(value, 9), name_and_unit(name)[1]) for value in values)
        rows.append([METRICS[name], *cells, limits.get(name, "")])
    return page.Table(["Metric", *runs, "Allowed"], rows)


def notes(scenario: Scenario, outcome: Outcome) -> Iterator[str]:
    """What the verdict does not show."""
    if (lowest := outcome.metrics["final_load_voltage_min_pu"]) is not None and lowest < DEAD_PU:
        yield f"A load is left at {lowest:.2f} pu; limits.final_load_voltage_min_pu judges that."
    for shed in results.load_shedding(outcome.trace):
        yield "{shed_pct:g} % of {load} is shed from {time_s:.2f} s.".format(**shed)
    if scenario.limits == LimitsTable():
        yield "The scenario states no [limits], so its frequency and voltage were not judged."
    if outcome.not_judged:
        why = "since they are akooc's own modes and events" if outcome.outside else "for want of a controller's log"
        left_out = "; ".join(map(limit_words, outcome.not_judged))
        yield f"Not judged, {'since the run was cut short' if outcome.stopped_by else why}: {left_out}."


def _answer(scenario: Scenario, outcome: Outcome) -> Iterator[str]:
    total, failed = len(outcome.checks), [limit_words(check.name) for check in outcome.failures]
    judged = f"Judged against {total} limit{'s' * (total != 1)}, stated before the run."
    missed = f"It missed {len(failed)}: {'; '.join(failed[:2])}{'; …' if failed[2:] else '.'}"
    yield page.banner(outcome.verdict, outcome.error or f"{judged} {missed if failed else 'None was missed.'}")
    yield page.paragraph(scenario.description)
    facts, nearest, alone = {}, deciding(outcome.checks), outcome.droop_alone
    if cause := cause_of(outcome):
        yield page.finding(outcome.verdict, cause.title, cause.evidence, cause.change)
    elif nearest and used(nearest):
        facts["Nearest limit"] = finding_words(nearest)
    # Better figures do not make up for harm, so a run that does harm is not said to win.
    if alone and not (outcome.error or alone.error or outcome.harms):
        facts["Compared"] = against(results.controller_name(outcome), outcome.metrics, "droop alone", alone.metrics)
    facts |= {"Site": results.plant_words(scenario), "Plant model": results.model_words(scenario)}
    facts |= profile_facts(scenario.spec) | {"Device under test": results.device_under_test(outcome)}
    yield page.facts(
        facts | {"Run": f"{scenario.duration_s:g} s, seed {outcome.seed}, event at {scenario.event_s:g} s"}
    )
    yield page.note(SIMULATION)


def _limits(outcome: Outcome) -> Iterator[str]:
    idle = list(filter(is_idle, outcome.checks))
    yield criteria_table((check for check in outcome.checks if not is_idle(check)), outcome.verdict)
    summary = f"{len(idle)} limit{'s' * (len(idle) > 1)} met with a value of zero"
    yield page.folded(summary, criteria_table(idle, outcome.verdict))


def _log(outcome: Outcome) -> Iterator[str]:
    """The same change at several inverters at once takes one line."""

    def words(change: Change) -> str:
        return f"mode {change.name}" if change.kind == "mode" else f"{change.name} {change.kind}"

    lines = [list(same) for _, same in groupby(outcome.changes, lambda change: (change.time_s, words(change)))]
    if len(lines) > MAX_ROWS:
        counts = Counter(words(change) for change in outcome.changes if change.kind != "cleared")
        yield page.table(("Over the whole run", "Times"), ((what, f"{n:,}") for what, n in counts.most_common()), [1])
        yield page.note(f"Below are the first {MAX_ROWS} of {len(lines):,} lines.")
    rows = []
    for first, *others in lines[:MAX_ROWS]:
        meaning = ADVICE[first.name].cause if first.kind == "raised" and first.name in ADVICE else ""
        detail = f"{first.der}: {first.detail}" if others and first.detail else first.detail
        where = ", ".join(c.der for c in (first, *others[:3])) + f" and {len(others) - 3} more" * (len(others) > 3)
        rows.append((f"{first.time_s:.3f}\xa0s", words(first) + page.note(meaning) + page.note(detail), where))
    yield page.table(("Time", "Change", "At"), rows)


def _repeat(scenario: Scenario, outcome: Outcome) -> Iterator[str]:
    files, rows = results.run_files(scenario, outcome), []
    first = next(iter(files))
    yield page.code(results.repeat_command(scenario, outcome))
    yield page.paragraph(", ".join(map(" ".join, results.versions().items())))
    yield page.paragraph(
        f"The files are inside this page. Save them in one folder, and give the command ./{first} as its scenario. "
        "The site file is what the controller was told; the bench generates it again."
    )
    for name, text in files.items():
        address = f"data:application/octet-stream;base64,{base64.b64encode(text.encode()).decode()}"
        rows.append((page.tag("a", name, download=name, href=address), hashlib.sha256(text.encode()).hexdigest()[:16]))
    yield page.table(("File", "SHA-256 begins"), rows)
    if files[first].count("\n") <= MAX_PRINTED_LINES:
        yield page.folded(first, page.code(files[first]))
