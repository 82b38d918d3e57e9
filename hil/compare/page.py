"""The report of a comparison."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from itertools import cycle
from pathlib import Path

import numpy as np

from hil.compare.overall import conclusion, conclusions, overall
from hil.compare.runs import Entry
from hil.compare.summary import COLUMNS, by_scenario, scenario_tables
from hil.metrics.figures import METRICS
from hil.report import page
from hil.report.charts import COLOURS, Chart, Series, charts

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
    runs = [run for entry in entries for run in entry.runs]
    yield page.paragraph(conclusion(entries), page.note(entries[0].scenario.description))
    yield charts(*(Chart(title, [*_series(entries, title)]) for title in {t: None for run in runs for t in run.curves}))
    yield from (table.html() for table in scenario_tables(entries))
    results = (run.result for run in runs)
    rows = [
        (each["label"], str(each["seed"]), page.badge(each["verdict"]), page.code(each["repeat"])) for each in results
    ]
    yield page.folded("Every run", page.table(["Controller", "Seed", "Verdict", "Command"], rows))


def _series(entries: Sequence[Entry], title: str) -> Iterator[Series]:
    for entry, colour in zip(entries, cycle(COLOURS)):
        if curves := [run.curves[title] for run in entry.runs if title in run.curves and len(run.curves[title][0])]:
            # The cycles of two runs need not fall on the same times.
            time_s = max((time_s for time_s, _ in curves), key=len)
            rows = np.array([np.interp(time_s, *curve, np.nan, np.nan) for curve in curves])
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # where no run has a value
                median, low, high = np.nanmedian(rows, axis=0), np.nanmin(rows, axis=0), np.nanmax(rows, axis=0)
            yield Series(entry.variant.label, time_s, median, low, high, colour)
