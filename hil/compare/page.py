"""The report of a comparison."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from hil.compare.overall import conclusion, conclusions, overall
from hil.compare.runs import Entry
from hil.compare.summary import COLUMNS, by_scenario, scenario_tables
from hil.metrics.figures import METRICS
from hil.report import page
from hil.report.charts import Chart, Series, charts
from hil.report.plots import MEANS

_METHOD = (
    "Every controller ran on the same seeds, with the same measurements and limits. Lines are medians, and shading "
    "reaches from the lowest seed to the highest. All figures come from the simulated plant's true values. A "
    "controller's name leads to its first run."
)


def write_comparison(entries: Sequence[Entry], described: Mapping[str, str], command: str, path: Path) -> None:
    found = overall(entries)
    blocks = [
        *(page.paragraph(sentence, class_="banner lead") for sentence in conclusions(entries)),
        page.facts(described),
        page.paragraph(_METHOD),
        page.section("Over all", found.table().html() if found else ""),
        *(page.section(group[0].scenario.name, *_scenario(group)) for group in by_scenario(entries)),
        page.section("The columns", page.facts({column.title: METRICS[column.metric] for column in COLUMNS})),
        page.section("To repeat it", page.code(command)),
    ]
    page.write_page(path, "Controllers compared", blocks)


def _scenario(entries: Sequence[Entry]) -> Iterator[str]:
    yield page.paragraph(conclusion(entries), page.note(entries[0].scenario.description))
    yield charts(*(Chart(title, [_series(e, row) for e in entries]) for row, title in enumerate(MEANS.values(), 1)))
    yield from (table.html() for table in scenario_tables(entries))
    results = (run.result for entry in entries for run in entry.runs)
    rows = [(r["label"], str(r["seed"]), page.badge(r["verdict"]), page.code(r["repeat"])) for r in results]
    yield page.folded("Every run", page.table(["Controller", "Seed", "Verdict", "Command"], rows))


def _series(entry: Entry, row: int) -> Series:
    """Of the runs that did not break off early."""
    time_s = max((run.means[0] for run in entry.runs), key=len)
    lines = np.array([run.means[row] for run in entry.runs if len(run.means[0]) == len(time_s)])
    return Series(entry.variant.label, time_s, np.median(lines, axis=0), lines.min(axis=0), lines.max(axis=0))
