"""The report of a validation."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hil.compare.summary import COLUMNS
from hil.report import page
from hil.report.acceptance import Tables, first_few, named, write_acceptance
from hil.report.charts import Chart, Interval, Series, charts
from hil.validate.answer import amount, label_of
from hil.verdict.outcome import Verdict


def write_validation(tables: Tables, folder: Path) -> None:
    analysis = [block for part in (_allowances, _comparison, _margins, _files) for block in part(tables)]
    write_acceptance(tables, folder, _answer(tables), analysis)


def _answer(tables: Tables) -> Iterator[str]:
    answer, runs = tables["answer"], {run["name"]: run for run in tables["runs"]}
    yield page.banner(tables["verdict"], answer["headline"])
    yield from map(page.paragraph, (*answer["caveats"], answer["tested"]))
    for finding in (findings := answer["findings"]):
        links = first_few([named(runs[name]) for name in finding["tests"] if "report" in runs[name]])
        tone: Verdict = "fail" if finding["fails"] else "error"
        yield page.finding(tone, finding["title"], finding["evidence"], finding["change"], links)
    facts = {"Margins": answer["margins"], "Compared": answer["comparison"]}
    if tables["verdict"] == "pass" and not (findings or tables["not_run"] or tables["unfinished"]):
        facts["To change"] = "Nothing."
    if assumed := tables["assumed"]:
        facts["On trust"] = assumed[0] + f" {len(assumed) - 1} more such points are listed below." * (len(assumed) > 1)
    yield page.facts(facts)
    yield page.note("The answer is as good as the plant file.")


def _allowances(tables: Tables) -> Iterator[str]:
    if limits := tables["limits"]:
        yield page.paragraph(
            f"The slowest loop takes {limits['loop_s']:.2g} s. So faults of devices last {limits['hold_s']:g} s, and "
            f"{limits['settle_s']:g} s after an event the site must be within {limits['frequency_hz']:g} Hz and "
            f"{100 * limits['voltage_pu']:.2g} % of nominal. No test may leave it worse off than droop alone."
        )


def _comparison(tables: Tables) -> Iterator[str]:
    if not (entries := tables["comparison"]):
        return
    yield page.heading("Against droop alone and a tuned PI")
    sketches = {label_of(entry): entry["sketch"] for entry in entries}
    moves = [Interval(*move) for sketch in sketches.values() for move in sketch["moves"]]
    titles = {"frequency_hz": "Mean frequency of the inverters (Hz)", "voltage_pu": "Their mean voltage (pu)"}
    lines = {key: [Series(n, np.array(s["time_s"]), np.array(s[key])) for n, s in sketches.items()] for key in titles}
    yield charts(*(Chart(title, lines[key], moves=moves) for key, title in titles.items()))
    rows = [
        [
            label_of(entry),
            *(column.text(np.inf if (x := entry["metrics"][column.metric]) is None else x) for column in COLUMNS[:3]),
        ]
        for entry in entries
    ]
    yield page.table(["Controller", *(f"{c.title} ({c.unit})" for c in COLUMNS[:3])], rows, numeric=(1, 2, 3))
    yield page.note("One load step, on the seed of the tests. Each PI loop was tuned for that very step, on others.")
    yield page.folded("Commands, with the gains", *(page.code(entry["repeat"]) for entry in entries))


def _margins(tables: Tables) -> Iterator[str]:
    if not tables["margins"]:
        return
    yield page.heading("Margins")
    yield page.paragraph("The load step was run again under each stress, with the same limits, until it failed.")
    rows = [
        (
            each["title"]
            + page.note(f"Beyond it: {each['cause']['evidence']}" if "cause" in each else "No more was tried."),
            amount(each, "passes_at"),
            amount(each, "fails_at"),
        )
        for each in tables["margins"]
    ]
    yield page.table(("Stress", "Passes at", "Fails at"), rows, numeric=(1, 2))


def _files(tables: Tables) -> Iterator[str]:
    if tables["differences"]:
        yield page.heading("Where the site file differs from the plant")
        yield from (page.paragraph(each["text"], page.note(each["change"])) for each in tables["differences"])
    if tables["assumed"]:
        yield page.heading("Taken on trust")
        yield from map(page.paragraph, tables["assumed"])
