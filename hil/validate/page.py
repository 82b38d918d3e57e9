"""The report of a validation."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hil.compare.summary import COLUMNS
from hil.report import page
from hil.report.acceptance import Tables, first_few, named, write_acceptance
from hil.report.charts import Chart, Interval, Series, charts
from hil.report.plots import MEANS
from hil.report.winner import FIGURES
from hil.validate.answer import amount


def write_validation(tables: Tables, folder: Path) -> None:
    differences = (page.paragraph(each["text"], page.note(each["change"])) for each in tables["differences"])
    analysis = [
        page.paragraph(_allowances(tables["limits"]) if tables["limits"] else ""),
        page.section("Against droop alone and a tuned PI", *_comparison(tables) if tables["comparison"] else ()),
        _margins(tables),
        page.section("Where the site file differs from the plant", *differences),
        page.section("Taken on trust", *map(page.paragraph, tables["assumed"])),
    ]
    write_acceptance(tables, folder, _answer(tables), analysis)


def _answer(tables: Tables) -> Iterator[str]:
    answer, runs = tables["answer"], {run["name"]: run for run in tables["runs"]}
    if tables["partial"] and tables["verdict"] == "pass":
        yield page.banner("error", answer["headline"], "Partial pass")
    else:
        yield page.banner(tables["verdict"], answer["headline"])
    yield from map(page.paragraph, (*answer["caveats"], answer["tested"]))
    for finding in (findings := answer["findings"]):
        links = first_few([named(runs[name]) for name in finding["tests"] if "report" in runs[name]])
        words = finding["title"], finding["evidence"], finding["change"]
        yield page.finding("fail" if finding["fails"] else "error", *words, links)
    facts = {"Margins": answer["margins"], "Compared": answer["comparison"]}
    if tables["verdict"] == "pass" and not (findings or tables["not_run"] or tables["unfinished"]):
        facts["To change"] = "Nothing."
    if assumed := tables["assumed"]:
        facts["On trust"] = assumed[0] + f" {len(assumed) - 1} more such points are listed below." * (len(assumed) > 1)
    yield page.facts(facts)
    yield page.note("The answer is as good as the plant file.")


def _allowances(limits: Tables) -> str:
    return (
        f"The slowest loop takes {limits['loop_s']:.2g} s. So faults of devices last {limits['hold_s']:g} s, and "
        f"{limits['settle_s']:g} s after an event the site must be within {limits['frequency_hz']:g} Hz and "
        f"{100 * limits['voltage_pu']:.2g} % of nominal. No test may leave it worse off than droop alone."
    )


def _comparison(tables: Tables) -> Iterator[str]:
    entries = {entry["label"]: entry for entry in tables["comparison"]}
    sketches = {label: entry["sketch"] for label, entry in entries.items()}
    moves = [Interval(*move) for sketch in sketches.values() for move in sketch["moves"]]
    lines = {key: [Series(n, np.array(s["time_s"]), np.array(s[key])) for n, s in sketches.items()] for key in MEANS}
    yield charts(*(Chart(title, lines[key], periods=moves) for key, title in MEANS.items()))
    rows = [[label, *(c.text(entry["metrics"][c.metric]) for c in COLUMNS[:3])] for label, entry in entries.items()]
    yield page.table(
        ["Controller", *(f"{FIGURES[c.metric].capitalize()} ({c.unit})" for c in COLUMNS[:3])], rows, (1, 2, 3)
    )
    yield page.note("One load step, on the seed of the tests. Each PI loop was tuned for that very step, on others.")
    yield page.folded("Commands, with the gains", *(page.code(entry["repeat"]) for entry in entries.values()))


def _margins(tables: Tables) -> str:
    rows = []
    for each in tables["margins"]:
        beyond = f"Beyond it: {each['cause']['evidence']}" if "cause" in each else "No more was tried."
        rows.append((each["title"] + page.note(beyond), amount(each, "passes_at"), amount(each, "fails_at")))
    about = "The load step was run again under each stress, with the same limits, until it failed."
    return page.section("Margins", page.table(("Stress", "Passes at", "Fails at"), rows, (1, 2)), about=about)
